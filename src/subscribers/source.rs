//! Where a table comes from.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::watch;

use super::assignment::Targets;
use super::error::LoadError;
use super::table::Table;
use super::{file, redis};

#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    File(PathBuf),
    Redis(Box<redis::Address>),
}

impl Location {
    /// Relative paths start at `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Location, String> {
        let has_scheme =
            |scheme: &str| text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme));
        if text.contains("://") || has_scheme("redis:") || has_scheme("rediss:") {
            Ok(Location::Redis(Box::new(redis::Address::parse(text.trim(), base)?)))
        } else if text.is_empty() {
            Err("a table is the path of a CSV file or a Redis URL, and this is empty".into())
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

#[derive(Debug)]
pub struct Source {
    location: Location,
    tables: watch::Sender<Arc<Table>>,
    following: Option<redis::Following>,
}

impl Source {
    /// Blocks while it loads. `targets` are the names that rows may give, and `Found::target` indexes them.
    ///
    /// A Redis that is down is no error: the table is empty and incomplete until it is back.
    pub fn open(location: &Location, targets: &[String]) -> Result<Source, LoadError> {
        let (tables, targets) = (watch::Sender::new(Arc::new(Table::unavailable())), Targets::new(targets));
        let following = match location {
            Location::File(path) => {
                tables.send_replace(Arc::new(file::load(path, &targets)?));
                None
            }
            Location::Redis(address) => Some(redis::follow(address, targets, tables.clone())?),
        };
        Ok(Source { location: location.clone(), tables, following })
    }

    /// What [`Source::open`] put up with: a Redis that could not be read, and rows in it that are ignored.
    pub fn check(&self) -> Result<(), LoadError> {
        match self.following.as_ref().map_or(&[][..], |following| &following.faults) {
            [] => Ok(()),
            faults => {
                Err(LoadError::list(&self.location, faults.iter().map(|fault| format!("{}: {fault}", self.location))))
            }
        }
    }

    /// Like [`Source::check`], but content with a table that has some rows ignored.
    pub fn check_loaded(&self) -> Result<(), LoadError> {
        if self.table().is_complete() { Ok(()) } else { self.check() }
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
