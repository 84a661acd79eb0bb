//! Sockets and threads: the only code that touches Diameter connections.
//!
//! The control runtime accepts, dials, does TLS handshakes and loads tables. Each worker thread drives one
//! [`crate::relay::Relay`] and the sockets that were handed to it.

mod acceptor;
mod clock;
mod control;
mod copies;
mod dialler;
mod discovery;
mod inbox;
mod load;
mod node;
mod placement;
mod settings;
mod sockets;
mod tables;
mod timer;
pub mod transport;
mod worker;

pub use copies::Copies;
pub use discovery::Discovery;
pub use node::Node;
pub use settings::{Endpoint, Settings};
pub use timer::Timer;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Transport(#[from] transport::Error),
    #[error(transparent)]
    Table(#[from] crate::subscribers::LoadError),
    #[error("cannot start a thread: {0}")]
    Thread(#[source] std::io::Error),
    #[error("no server is named {0:?}")]
    UnknownServer(String),
    #[error("no server is named {0:?}, and no connected client; `diagate status` lists both")]
    UnknownPeer(String),
    #[error("{} traces are running already; wait for one to end", crate::relay::MAX_TRACES)]
    TooManyTraces,
    #[error("{} captures are running already; wait for one to end", crate::relay::capture::MAX_CAPTURES)]
    TooManyCaptures,
}
