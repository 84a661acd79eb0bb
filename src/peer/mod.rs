//! The peer layer of RFC 6733 §5 and the watchdog of RFC 3539. No I/O; the time is passed in.

mod backoff;
mod capabilities;
mod local;
mod session;
mod watchdog;

pub use backoff::Backoff;
pub use capabilities::{Capabilities, Rejection};
pub use local::LocalNode;
pub use session::{Ending, Event, Session};
pub use watchdog::Liveness;

/// Whether `local` keeps the connection that `remote` opened, when both dialled at once (RFC 6733 §5.6.4).
pub fn wins_election(local: &str, remote: &str) -> bool {
    local.to_ascii_lowercase() > remote.to_ascii_lowercase()
}
