//! The real binary, and scripted peers to put around it. Another test binary takes it with
//! `#[path = "../e2e/harness/mod.rs"] pub mod harness;`.

mod message;
mod peer;
mod process;
mod relay;
mod simulators;

use std::time::{Duration, Instant};

pub use message::*;
pub use peer::*;
pub use process::*;
pub use relay::*;
pub use simulators::*;

pub const REALM: &str = "ims.example.org";
/// How long anything may take. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// `hss1` becomes `hss1.ims.example.org`. A name with a dot stays as it is.
pub fn host(name: &str) -> String {
    if name.contains('.') { name.into() } else { format!("{name}.{REALM}") }
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
