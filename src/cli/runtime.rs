//! The runtime and the signals of a command that waits for the network.

use std::error::Error;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// SIGINT and SIGTERM.
pub struct Interrupts([Signal; 2]);

impl Interrupts {
    pub fn new() -> std::io::Result<Interrupts> {
        Ok(Interrupts([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

/// Runs `work` on the calling thread, with as many file descriptors as the system allows.
pub fn block_on<T>(work: impl Future<Output = Result<T, Box<dyn Error>>>) -> Result<T, Box<dyn Error>> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Without it, connecting fails with a message that says why.
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A table that is still loading, or a name that is still resolving, must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
