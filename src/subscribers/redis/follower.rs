//! The thread that keeps a replica up to date, and publishes its snapshots.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::Address;
use super::link::{Credentials, Error};
use super::replica::Replica;
use super::store::{News, Position, Store};
use crate::subscribers::assignment::Targets;
use crate::subscribers::error::LoadError;
use crate::subscribers::progress::Progress;
use crate::subscribers::table::Table;

/// Also the shortest time between two snapshots, each of which makes the relay build a plan.
const POLL: Duration = Duration::from_millis(100);
const RECONNECT: Duration = Duration::from_millis(250);
/// How long a silent Redis is still believed to have no further users.
const TIMEOUT: Duration = Duration::from_secs(2);

/// The thread ends when this is dropped.
#[derive(Debug)]
pub(in crate::subscribers) struct Following {
    _stop: Sender<()>,
    /// What was wrong at the first attempt.
    pub faults: Vec<String>,
}

struct Follower {
    address: Address,
    targets: Targets,
    tables: watch::Sender<Arc<Table>>,
    stop: Receiver<()>,
    first_attempt: Option<Sender<Vec<String>>>,
    /// Kept over a disconnection, so that only the changes have to be read.
    replica: Option<(Replica, Position)>,
    is_down: bool,
}

/// Returns when the table has been read, or the first attempt has failed.
pub(in crate::subscribers) fn follow(
    address: &Address,
    targets: Targets,
    tables: watch::Sender<Arc<Table>>,
) -> Result<Following, LoadError> {
    Credentials::read(address).map_err(|error| LoadError::new(address, error))?;
    let ((stopper, stop), (first_attempt, outcome)) = (mpsc::channel(), mpsc::channel());
    let first_attempt = Some(first_attempt);
    let follower =
        Follower { address: address.clone(), targets, tables, stop, first_attempt, replica: None, is_down: false };
    let thread = std::thread::Builder::new().name("table-redis".into());
    thread.spawn(|| follower.run()).map_err(|error| LoadError::new(address, error))?;
    let faults = outcome.recv().map_err(|_| LoadError::new(address, "the thread that reads it has failed"))?;
    Ok(Following { _stop: stopper, faults })
}

impl Follower {
    fn run(mut self) {
        while let Err(error) = self.follow() {
            if self.check_stop().is_err() {
                return;
            }
            self.doubt();
            if !std::mem::replace(&mut self.is_down, true) {
                tracing::warn!(table = %self.address, cause = ?error.to_string(), "subscriber table unavailable");
            }
            self.tell_opener(vec![error.to_string()]);
            self.pause(RECONNECT);
        }
    }

    /// On one connection. `Ok` when it is told to stop.
    fn follow(&mut self) -> Result<(), Error> {
        let mut store = Store::open(&self.address, TIMEOUT)?;
        while !self.poll(&mut store)? || self.pause(POLL) {}
        Ok(())
    }

    /// Tells whether it has caught up.
    fn poll(&mut self, store: &mut Store) -> Result<bool, Error> {
        self.check_stop()?;
        let Some((replica, position)) = &mut self.replica else {
            let (position, rows) = store.position()?;
            let progress = Progress::new(format_args!("reading {}", self.address), rows);
            self.replica = Some((Replica::load(store, rows, &self.targets, progress, || self.check_stop())?, position));
            // It is published only once the news shows that no import came during the scan.
            return Ok(false);
        };
        let started = Instant::now();
        let is_all = loop {
            match store.news(position)? {
                News::Changed { identities, is_all, next } => {
                    if !identities.is_empty() {
                        let values = store.values(&identities)?;
                        replica.apply(identities.into_iter().zip(values), &self.targets);
                    }
                    *position = next;
                    if is_all || started.elapsed() > POLL {
                        break is_all;
                    }
                }
                // As with a file that is being reloaded, the table before it holds until the new one has been read.
                News::Replaced => return Ok(self.forget("it has been imported")),
                News::Missed => {
                    self.doubt();
                    return Ok(self.forget("changes have been missed"));
                }
            }
        };
        let was_complete = self.tables.borrow().is_complete;
        // In a burst of changes a table that is in good standing is published as it goes. Any other catches up first.
        if was_complete && replica.has_news() || !was_complete && is_all {
            let table = replica.snapshot(&self.targets);
            let faults = std::mem::take(&mut replica.faults);
            self.publish(table, faults);
        }
        Ok(is_all)
    }

    fn publish(&mut self, table: Table, faults: Vec<String>) {
        faults.iter().for_each(|fault| tracing::warn!(table = %self.address, "{fault}"));
        if std::mem::take(&mut self.is_down) {
            tracing::info!(table = %self.address, rows = table.rows(), "subscriber table available");
        }
        self.tables.send_replace(Arc::new(table));
        self.tell_opener(faults);
    }

    fn forget(&mut self, reason: &str) -> bool {
        tracing::info!(table = %self.address, reason, "reading the subscriber table again");
        self.replica = None;
        false
    }

    /// The rows stay in use, but there may be users beyond them.
    fn doubt(&self) {
        self.tables
            .send_if_modified(|table| table.is_complete && std::mem::take(&mut Arc::make_mut(table).is_complete));
    }

    fn tell_opener(&mut self, faults: Vec<String>) {
        if let Some(opener) = self.first_attempt.take() {
            let _ = opener.send(faults);
        }
    }

    /// Tells whether to go on.
    fn pause(&self, duration: Duration) -> bool {
        self.stop.recv_timeout(duration) == Err(RecvTimeoutError::Timeout)
    }

    fn check_stop(&self) -> Result<(), Error> {
        match self.stop.try_recv() {
            Err(TryRecvError::Empty) => Ok(()),
            _ => Err(Error::Other("the table is no longer in use".into())),
        }
    }
}

/// Should the thread ever panic, its last snapshot must not go on denying new users.
impl Drop for Follower {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.doubt();
        }
    }
}
