//! What an operator sees of a running relay and can do to it: metrics, status, traces, captures and live changes.
//!
//! All of it runs on the control runtime. The traffic threads only hand over a copy of their counters when asked.

mod capture;
mod cause;
mod change;
mod metrics;
mod process;
mod query;
mod reload;
mod reply;
mod routes;
mod server;
mod snapshot;
pub mod status;
mod token;
mod trace;
mod trouble;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use tokio::net::TcpListener;

pub use self::capture::refused::Refused;
pub use self::reload::Reloaded;
use self::reload::Reloader;
use self::snapshot::Camera;
use self::token::Guard;
use crate::config::{Outline, Source};
use crate::net::Node;

#[derive(Default)]
pub struct Options {
    /// `None`: no HTTP listener.
    pub address: Option<SocketAddr>,
    /// `None`: every call that needs a token is refused.
    pub token: Option<String>,
    /// What a reload reads, and what it said at the start. `None`: reloads are refused.
    pub configuration: Option<(Source, Outline)>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} for the admin interface: {cause}")]
pub struct Error {
    address: SocketAddr,
    cause: std::io::Error,
}

/// A handle to the admin interface, which serves for as long as the runtime lives.
#[derive(Clone)]
pub struct Admin(Arc<Shared>);

struct Shared {
    node: Node,
    address: Option<SocketAddr>,
    started: SystemTime,
    guard: Guard,
    reloader: Reloader,
    camera: Camera,
}

impl Admin {
    pub async fn start(node: Node, options: Options) -> Result<Admin, Error> {
        let (listener, address) = match options.address {
            Some(address) => Some(listen(address).await.map_err(|cause| Error { address, cause })?),
            None => None,
        }
        .unzip();
        let admin = Admin(Arc::new(Shared {
            node,
            address,
            started: SystemTime::now(),
            guard: Guard::new(options.token),
            reloader: Reloader::new(options.configuration, options.address),
            camera: Camera::default(),
        }));
        if let Some((listener, address)) = listener.zip(address) {
            tracing::info!(%address, "admin interface listening");
            let admin = admin.clone();
            tokio::spawn(server::serve(listener, move |request, caller| {
                routes::answer(admin.clone(), request, caller)
            }));
        }
        Ok(admin)
    }

    /// As bound, so with port 0 resolved.
    pub fn address(&self) -> Option<SocketAddr> {
        self.0.address
    }

    /// Reads the configuration file again and puts it in force. The outcome is logged and counted.
    /// `is_forced` overrides `max_shrink`.
    pub async fn reload(&self, is_forced: bool) -> Result<Reloaded, String> {
        let Admin(shared) = self.clone();
        // In a task of its own, so that a caller who hangs up cannot leave it half done.
        let task = tokio::spawn(async move { shared.reloader.reload(&shared.node, &shared.guard, is_forced).await });
        task.await.map_err(|error| error.to_string())?
    }
}

async fn listen(address: SocketAddr) -> std::io::Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind(address).await?;
    let bound = listener.local_addr()?;
    Ok((listener, bound))
}
