//! Reading the configuration file again, for SIGHUP and the API alike.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Instant, SystemTime};

use serde::{Deserialize, Serialize};

use super::token::Guard;
use crate::config;
use crate::lock::lock;
use crate::net::{self, Node};

/// A reload that took effect.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    /// The settings whose change was not applied.
    pub needs_restart: Vec<String>,
    /// A line for each thing that is different now, and for each table.
    #[serde(default)]
    pub changes: Vec<String>,
}

#[derive(Clone)]
pub struct History {
    pub succeeded: u64,
    pub failed: u64,
    /// The cause is not kept: it may quote the file, and this is shown without a token.
    pub last_failed: bool,
    pub needs_restart: Vec<String>,
    pub loaded_at: SystemTime,
}

pub struct Reloader {
    file: Option<PathBuf>,
    /// As configured at the start.
    admin_address: Option<SocketAddr>,
    /// Reloads run one after the other, so that the file as read last is the one in force.
    turn: tokio::sync::Mutex<()>,
    history: Mutex<History>,
}

impl Reloader {
    pub fn new(file: Option<PathBuf>, admin_address: Option<SocketAddr>) -> Reloader {
        let loaded_at = SystemTime::now();
        let history = History { succeeded: 0, failed: 0, last_failed: false, needs_restart: Vec::new(), loaded_at };
        Reloader { file, admin_address, turn: tokio::sync::Mutex::new(()), history: Mutex::new(history) }
    }

    pub fn history(&self) -> History {
        lock(&self.history).clone()
    }

    pub async fn reload(&self, node: &Node, guard: &Guard) -> Result<Reloaded, String> {
        let file = self.file.as_deref().ok_or("this relay was not started from a configuration file")?;
        let _turn = self.turn.lock().await;
        let start = Instant::now();
        let outcome = self.apply(file, node, guard, false).await;
        let mut history = lock(&self.history);
        history.last_failed = outcome.is_err();
        match &outcome {
            Ok(Reloaded { needs_restart, .. }) => {
                history.succeeded += 1;
                history.loaded_at = SystemTime::now();
                history.needs_restart.clone_from(needs_restart);
                let milliseconds = start.elapsed().as_millis() as u64;
                tracing::info!(file = %file.display(), milliseconds, "configuration reloaded");
                for setting in needs_restart {
                    tracing::warn!("the change to {setting} needs a restart; until then the old value holds");
                }
            }
            Err(cause) => {
                history.failed += 1;
                tracing::error!("reload failed, so the previous configuration stays in force: {}", cause.for_log());
            }
        }
        outcome.map_err(|cause| cause.to_string())
    }

    async fn apply(&self, file: &Path, node: &Node, guard: &Guard, is_forced: bool) -> Result<Reloaded, Failure> {
        let file = file.to_owned();
        let config = tokio::task::spawn_blocking(move || config::load(&file)).await??;
        let reload = node.reload(config.settings, is_forced).await?;
        let (mut needs_restart, about_tables) = (reload.needs_restart, reload.about_tables);
        let (address, token) = config.admin.map(|admin| (admin.address, admin.token)).unzip();
        if address != self.admin_address {
            needs_restart.push("admin.address");
        }
        guard.set_token(token.flatten());
        Ok(Reloaded { needs_restart: needs_restart.into_iter().map(String::from).collect(), changes: about_tables })
    }
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error(transparent)]
    Node(#[from] net::Error),
    #[error(transparent)]
    Thread(#[from] tokio::task::JoinError),
}

impl Failure {
    fn for_log(&self) -> String {
        if let Failure::Node(error) = self { error.for_log() } else { self.to_string() }
    }
}
