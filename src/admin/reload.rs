//! Reading the configuration file again, for SIGHUP and the API alike.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Instant, SystemTime};

use serde::{Deserialize, Serialize};

use super::token::Guard;
use crate::config::{self, Outline, Source};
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
    #[serde(default)]
    pub warnings: Vec<String>,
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
    source: Option<Source>,
    /// As configured at the start.
    admin_address: Option<SocketAddr>,
    /// Reloads run one after the other, so that the file as read last is the one in force.
    in_force: tokio::sync::Mutex<Outline>,
    history: Mutex<History>,
}

impl Reloader {
    pub fn new(configuration: Option<(Source, Outline)>, admin_address: Option<SocketAddr>) -> Reloader {
        let loaded_at = SystemTime::now();
        let history = History { succeeded: 0, failed: 0, last_failed: false, needs_restart: Vec::new(), loaded_at };
        let (source, outline) = configuration.unzip();
        Reloader { source, admin_address, in_force: outline.unwrap_or_default().into(), history: Mutex::new(history) }
    }

    pub fn history(&self) -> History {
        lock(&self.history).clone()
    }

    pub async fn reload(&self, node: &Node, guard: &Guard, is_forced: bool) -> Result<Reloaded, String> {
        let source = self.source.as_ref().ok_or("this relay was not started from a configuration file")?;
        let mut in_force = self.in_force.lock().await;
        let start = Instant::now();
        let outcome = self.apply(source, &mut in_force, node, guard, is_forced).await;
        let mut history = lock(&self.history);
        history.last_failed = outcome.is_err();
        match &outcome {
            Ok(Reloaded { needs_restart, .. }) => {
                history.succeeded += 1;
                history.loaded_at = SystemTime::now();
                history.needs_restart.clone_from(needs_restart);
                let milliseconds = start.elapsed().as_millis() as u64;
                tracing::info!(file = %source.path.display(), milliseconds, "configuration reloaded");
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

    async fn apply(
        &self,
        source: &Source,
        in_force: &mut Outline,
        node: &Node,
        guard: &Guard,
        is_forced: bool,
    ) -> Result<Reloaded, Failure> {
        let source = source.clone();
        let config = tokio::task::spawn_blocking(move || source.load()).await??;
        let reload = node.reload(config.settings, is_forced).await?;
        let mut needs_restart = reload.needs_restart;
        let mut changes = config.outline.changes_since(in_force);
        *in_force = config.outline;
        if changes.is_empty() {
            changes.push("no setting has changed".into());
        }
        changes.iter().for_each(|change| tracing::info!("reload: {change}"));
        changes.extend(reload.about_tables);
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let (address, token) = config.admin.map(|admin| (admin.address, admin.token)).unzip();
        if address != self.admin_address {
            needs_restart.push("admin.address");
        }
        guard.set_token(token.flatten());
        let needs_restart = needs_restart.into_iter().map(String::from).collect();
        Ok(Reloaded { needs_restart, changes, warnings: config.warnings })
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
