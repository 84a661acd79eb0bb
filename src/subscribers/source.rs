//! Where a table comes from.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::watch;

use super::error::{LoadError, Remark, first_of};
use super::identity::begins_with;
use super::shrink::MaxShrink;
use super::table::Table;
use super::targets::{Targets, Untargeted};
use super::{file, redis};

#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    File(PathBuf),
    Redis(Box<redis::Address>),
}

impl Location {
    /// Relative paths start at `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Location, String> {
        if text.contains("://") || begins_with(text, "redis:") || begins_with(text, "rediss:") {
            Ok(Location::Redis(Box::new(redis::Address::parse(text.trim(), base)?)))
        } else if (text.contains(':') && text.contains('@') || text.contains("password=")) && !base.join(text).exists()
        {
            // Errors would show its password as part of a path.
            Err("there is no such file, and a Redis URL starts with redis:// or rediss://".into())
        } else if text.is_empty() {
            Err("a table is the path of a file or a Redis URL, and this is empty".into())
        } else {
            Ok(Location::File(base.join(text)))
        }
    }
}

/// Never shows a password.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Location::File(path) => path.display().fmt(f),
            Location::Redis(address) => address.fmt(f),
        }
    }
}

/// What the routes that use a table say of it. Displays as its location.
#[derive(Clone, Debug, PartialEq)]
pub struct TableSettings {
    pub location: Location,
    pub untargeted: Untargeted,
    pub max_shrink: Option<MaxShrink>,
    pub snapshot: Option<PathBuf>,
}

impl From<Location> for TableSettings {
    fn from(location: Location) -> TableSettings {
        TableSettings { location, untargeted: Untargeted::None, max_shrink: None, snapshot: None }
    }
}

impl fmt::Display for TableSettings {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.location.fmt(f)
    }
}

#[derive(Debug)]
pub struct Source {
    location: Location,
    tables: watch::Sender<Arc<Table>>,
    following: Option<redis::Following>,
    /// Of a file.
    warnings: Vec<Remark>,
    subscribers: u64,
}

impl Source {
    /// Blocks while it loads. `targets` are the names that rows may give.
    ///
    /// A Redis that is down is no error: until it is back the table is incomplete, and holds what its snapshot does.
    pub fn serve(settings: &TableSettings, targets: &[String]) -> Result<Source, LoadError> {
        Source::open(settings, terms(settings, targets, false))
    }

    /// Like [`Source::serve`] for a command: it leaves the snapshot to the relay, and logs no faults.
    pub fn inspect(settings: &TableSettings, targets: &[String]) -> Result<Source, LoadError> {
        Source::open(settings, redis::Terms { targets: targets.into(), ..Default::default() })
    }

    fn open(settings: &TableSettings, terms: redis::Terms) -> Result<Source, LoadError> {
        let (location, tables) = (settings.location.clone(), watch::Sender::new(Arc::new(Table::unavailable())));
        let mut source = Source { location, tables, following: None, warnings: Vec::new(), subscribers: 0 };
        match &settings.location {
            Location::File(path) => {
                let mut targets = Targets::new(&terms.targets);
                targets.untargeted = settings.untargeted;
                let loaded = file::load(path, targets, file::ignore)?;
                source.tables.send_replace(Arc::new(loaded.table));
                (source.warnings, source.subscribers) = (loaded.warnings, loaded.subscribers);
            }
            Location::Redis(address) => source.following = Some(redis::follow(address, terms, source.tables.clone())?),
        }
        Ok(source)
    }

    /// For a live source that outlasts a reload. `is_forced` lets in a table that `max_shrink` is holding back.
    pub fn reconfigure(&self, settings: &TableSettings, targets: &[String], is_forced: bool) {
        self.following.as_ref().inspect(|following| following.set_terms(terms(settings, targets, is_forced)));
    }

    /// Blocks until its snapshot, if it has one, is up to date.
    pub fn save(&self) {
        self.following.as_ref().inspect(|following| following.save());
    }

    /// What opening put up with: a Redis that could not be read, and rows in it that are of no use.
    pub fn check(&self, targets: &[String]) -> Result<(), LoadError> {
        let faults = self.following.iter().flat_map(|following| &following.faults);
        let faults = faults.map(|fault| Remark::new(&self.location, fault));
        match faults.chain(self.strays(targets)).collect::<Vec<_>>() {
            faults if faults.is_empty() => Ok(()),
            faults => Err(LoadError::list(&self.location, faults)),
        }
    }

    /// Like [`Source::check`], but content with a table that could be read.
    pub fn check_loaded(&self) -> Result<(), LoadError> {
        let table = self.table();
        if table.is_complete() || table.rows() > 0 { Ok(()) } else { self.check(&[]) }
    }

    pub fn check_shrink(&self, rows_before: u64, limit: MaxShrink) -> Result<(), LoadError> {
        let refused =
            |cause| LoadError::new(&self.location, format_args!("{cause}; `diagate reload --force` takes it"));
        limit.check(rows_before, self.table().rows()).map_err(refused)
    }

    /// What is doubtful in a file, and the rows of a live source whose target is not among these.
    pub fn warnings(&self, targets: &[String]) -> Vec<Remark> {
        if self.is_live() { first_of(&self.location, "warnings", self.strays(targets)) } else { self.warnings.clone() }
    }

    fn strays(&self, targets: &[String]) -> impl Iterator<Item = Remark> {
        self.table().describe_strays(targets).into_iter().map(|(_, fault)| Remark::new(&self.location, fault))
    }

    /// Such as "9 rows of 3 subscribers".
    pub fn size(&self) -> String {
        describe_size(self.table().rows(), self.subscribers)
    }

    pub fn table(&self) -> Arc<Table> {
        self.tables.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Table>> {
        self.tables.subscribe()
    }

    /// Whether it publishes changes by itself.
    pub fn is_live(&self) -> bool {
        self.following.is_some()
    }
}

/// Each identity of a subscriber counts as a row, as it is one in memory and in Redis.
pub fn describe_size(rows: u64, subscribers: u64) -> String {
    if subscribers == 0 { format!("{rows} rows") } else { format!("{rows} rows of {subscribers} subscribers") }
}

fn terms(settings: &TableSettings, targets: &[String], is_forced: bool) -> redis::Terms {
    let (max_shrink, snapshot) = (settings.max_shrink, settings.snapshot.clone());
    redis::Terms { targets: targets.into(), max_shrink, is_forced, snapshot, logs: true }
}
