//! The thread that keeps a replica up to date, and publishes its states.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::Address;
use super::credentials::Credentials;
use super::link::Error;
use super::replica::Replica;
use super::saver::Saver;
use super::snapshot;
use super::store::{News, Store};
use super::unusable::MAX_UNUSABLE;
use crate::lock::lock;
use crate::subscribers::error::{LoadError, Remark};
use crate::subscribers::shrink::MaxShrink;
use crate::subscribers::table::Table;

/// Also the shortest time between two states, each of which makes the relay build a plan.
const POLL: Duration = Duration::from_millis(100);
const RECONNECT: Duration = Duration::from_millis(250);
/// How long a silent Redis is still believed to have no further users.
const TIMEOUT: Duration = Duration::from_secs(2);
/// So many quiet polls in a row that count more rows than we have are no provider caught between two commands.
const POLLS_WITH_SURPLUS: u32 = 5;

/// What a reload can change without reading the table again.
#[derive(Clone, Debug, Default)]
pub(in crate::subscribers) struct Terms {
    pub targets: Vec<String>,
    pub max_shrink: Option<MaxShrink>,
    /// A table that `max_shrink` is holding back is to be taken.
    pub is_forced: bool,
    pub snapshot: Option<PathBuf>,
    /// A command reports for itself.
    pub logs: bool,
}

/// The thread ends when this is dropped.
#[derive(Debug)]
pub(in crate::subscribers) struct Following {
    _stop: Sender<()>,
    terms: Arc<Mutex<Terms>>,
    saver: Arc<Saver>,
    /// What was wrong at the first attempt.
    pub faults: Vec<String>,
}

impl Following {
    pub fn set_terms(&self, terms: Terms) {
        self.saver.set_path(terms.snapshot.clone());
        *lock(&self.terms) = terms;
    }

    /// Blocks until the snapshot is up to date.
    pub fn save(&self) {
        self.saver.save();
    }
}

struct Follower {
    address: Address,
    terms: Arc<Mutex<Terms>>,
    saver: Arc<Saver>,
    tables: watch::Sender<Arc<Table>>,
    stop: Receiver<()>,
    first_attempt: Option<Sender<Vec<String>>>,
    /// Kept over a disconnection, so that only the changes have to be read.
    replica: Option<Replica>,
    /// The replica has been read anew, and not yet published.
    is_new: bool,
    /// That was because of an import.
    is_imported: bool,
    /// It has reached the end of the stream, and missed nothing since.
    is_current: bool,
    polls_with_surplus: u32,
    /// What was logged last: why the table is stale, and the targets that are not configured.
    trouble: Option<String>,
    strays: Vec<String>,
}

/// Returns when the table has been read, from its snapshot or from Redis, or the first attempt has failed.
pub(in crate::subscribers) fn follow(
    address: &Address,
    terms: Terms,
    tables: watch::Sender<Arc<Table>>,
) -> Result<Following, LoadError> {
    Credentials::read(address).map_err(|error| LoadError::new(address, error))?;
    let replica = terms.snapshot.as_ref().and_then(|path| match resume(path, address) {
        Ok(resumed) => resumed.map(|(replica, table)| {
            tracing::info!(table = %address, rows = table.rows(), "subscriber table loaded from its snapshot");
            tables.send_replace(Arc::new(Table { is_complete: false, ..table }));
            replica
        }),
        Err(cause) => {
            tracing::warn!(table = %address, "the snapshot {} is ignored: {cause}", path.display());
            None
        }
    });
    let ((stopper, stop), (first_attempt, outcome)) = (mpsc::channel(), mpsc::channel());
    let (saver, terms) = (Arc::new(Saver::new(address, terms.snapshot.clone())), Arc::new(Mutex::new(terms)));
    let waits = replica.is_none();
    let follower = Follower {
        address: address.clone(),
        terms: terms.clone(),
        saver: saver.clone(),
        tables,
        stop,
        first_attempt: Some(first_attempt),
        replica,
        is_new: false,
        is_imported: false,
        is_current: false,
        polls_with_surplus: 0,
        trouble: None,
        strays: Vec::new(),
    };
    let thread = std::thread::Builder::new().name("table-redis".into());
    thread.spawn(|| follower.run()).map_err(|error| LoadError::new(address, error))?;
    let faults = if waits { outcome.recv() } else { Ok(Vec::new()) };
    let faults = faults.map_err(|_| LoadError::new(address, "the thread that reads it has failed"))?;
    Ok(Following { _stop: stopper, terms, saver, faults })
}

fn resume(path: &std::path::Path, address: &Address) -> Result<Option<(Replica, Table)>, String> {
    let Some(mut replica) = snapshot::read(path, &address.to_string())?.map(Replica::resume) else { return Ok(None) };
    let table = replica.state().map_err(|error| error.to_string())?.table;
    Ok(Some((replica, table)))
}

impl Follower {
    fn run(mut self) {
        while let Err(error) = self.follow() {
            if self.check_stop().is_err() {
                return;
            }
            self.doubt();
            self.complain(error.to_string());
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
        let Some(replica) = &mut self.replica else {
            let targets = lock(&self.terms).targets.clone();
            self.replica = Some(Replica::load(store, &self.address, &targets, || self.check_stop())?);
            self.is_new = true;
            // It is published only once the news shows that no import came during the scan.
            return Ok(false);
        };
        let started = Instant::now();
        let is_all = loop {
            let (identities, is_all, next, rows) = match store.news(replica.position())? {
                News::Changed { identities, is_all, next, rows } => (identities, is_all, next, rows),
                News::Replaced => {
                    self.is_imported = true;
                    return Ok(self.forget("it has been imported"));
                }
                News::Missed => return Ok(self.forget("changes have been missed")),
            };
            if identities.is_empty() && is_all {
                let (beyond_usable, unusable) = (rows.saturating_sub(replica.rows() as usize), replica.unusable());
                if !unusable.is_overflowing {
                    let has_surplus = beyond_usable > unusable.len();
                    self.polls_with_surplus = if has_surplus { self.polls_with_surplus + 1 } else { 0 };
                } else if beyond_usable < MAX_UNUSABLE {
                    return Ok(self.forget("rows that could not be used have been mended"));
                }
            }
            let values = store.values(&identities)?;
            replica.apply(identities.into_iter().zip(values), next)?;
            if is_all || started.elapsed() > POLL {
                break is_all;
            }
        };
        if self.polls_with_surplus == POLLS_WITH_SURPLUS {
            return Ok(self.forget("rows have been added without an entry in the stream"));
        }
        // In a burst of changes a table that is in good standing is published as it goes. Any other catches up first.
        self.is_current |= is_all;
        if self.is_current {
            let lag = store.link.lag()?;
            self.publish(lag)?;
        }
        Ok(is_all)
    }

    fn publish(&mut self, lag: Option<&str>) -> Result<(), Error> {
        let Some(replica) = &mut self.replica else { return Ok(()) };
        let (rows_before, was_complete) = (self.tables.borrow().rows(), self.tables.borrow().is_complete);
        let mut terms = lock(&self.terms);
        let is_forced = std::mem::take(&mut terms.is_forced) || self.is_imported && replica.position().is_forced();
        let (max_shrink, logs) = (terms.max_shrink.filter(|_| self.is_new && !is_forced), terms.logs);
        drop(terms);
        if let Some(Err(cause)) = max_shrink.map(|limit| limit.check(rows_before, replica.rows())) {
            self.complain(format!("{cause}; `diagate reload --force` takes it"));
            return Ok(());
        }
        let flaw = lag.or(replica.unusable().is_overflowing.then_some("too many of its rows cannot be used"));
        if replica.has_news() || was_complete != flaw.is_none() {
            let state = replica.state()?;
            let table = Table { is_complete: flaw.is_none(), ..state.table.clone() };
            self.is_imported = false;
            if std::mem::take(&mut self.is_new) && logs {
                tracing::info!(table = %self.address, rows_before, rows = table.rows(), "subscriber table loaded");
            }
            self.tables.send_replace(Arc::new(table));
            self.saver.offer(state);
        }
        let mut faults = std::mem::take(&mut replica.faults);
        faults.iter().filter(|_| logs).for_each(|fault| self.warn(fault));
        if logs {
            self.log_strays();
        }
        faults.extend(flaw.map(String::from));
        self.tell_opener(faults);
        if let Some(flaw) = flaw {
            self.complain(flaw.into());
        } else if self.trouble.take().is_some() && logs {
            tracing::info!(table = %self.address, rows = self.tables.borrow().rows(), "subscriber table available");
        }
        Ok(())
    }

    fn log_strays(&mut self) {
        let (table, targets) = (self.tables.borrow().clone(), lock(&self.terms).targets.clone());
        let (names, faults): (Vec<_>, Vec<_>) = table.describe_strays(&targets).into_iter().unzip();
        names
            .iter()
            .zip(faults)
            .filter(|(name, _)| !self.strays.contains(name))
            .for_each(|(_, fault)| self.warn(&fault));
        self.strays = names;
    }

    fn warn(&self, fault: &str) {
        tracing::warn!("{}", Remark::new(&self.address, fault).for_log());
    }

    /// Says why the table is stale, unless that is known.
    fn complain(&mut self, cause: String) {
        if self.trouble.as_ref() != Some(&cause) && lock(&self.terms).logs {
            tracing::warn!(table = %self.address, ?cause, "subscriber table unavailable");
        }
        self.tell_opener(vec![cause.clone()]);
        self.trouble = Some(cause);
    }

    fn forget(&mut self, reason: &str) -> bool {
        tracing::info!(table = %self.address, reason, "reading the subscriber table again");
        self.doubt();
        self.replica = None;
        false
    }

    /// The rows stay in use, but there may be users beyond them.
    fn doubt(&mut self) {
        (self.is_current, self.polls_with_surplus) = (false, 0);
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
        self.saver.save_if_due();
        self.stop.recv_timeout(duration) == Err(RecvTimeoutError::Timeout)
    }

    fn check_stop(&self) -> Result<(), Error> {
        match self.stop.try_recv() {
            Err(TryRecvError::Empty) => Ok(()),
            _ => Err(Error::Other("the table is no longer in use".into())),
        }
    }
}

/// Should the thread ever panic, its last table must not go on denying new users.
impl Drop for Follower {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.doubt();
        }
    }
}
