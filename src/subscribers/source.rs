//! Where a table comes from.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::watch;

use super::assignment::Targets;
use super::error::LoadError;
use super::file;
use super::table::Table;

#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    File(PathBuf),
}

impl Location {
    /// Relative paths start at `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Location, String> {
        Ok(Location::File(base.join(text)))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Location::File(path) = self;
        path.display().fmt(f)
    }
}

#[derive(Debug)]
pub struct Source(watch::Sender<Arc<Table>>);

impl Source {
    /// Blocks while it loads. `targets` are the names that rows may give, and [`Found::target`](super::Found) indexes them.
    pub fn open(location: &Location, targets: &[String]) -> Result<Source, LoadError> {
        let Location::File(path) = location;
        Ok(Source(watch::Sender::new(Arc::new(file::load(path, &Targets::new(targets))?))))
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Table>> {
        self.0.subscribe()
    }

    /// Whether it publishes changes by itself.
    pub fn is_live(&self) -> bool {
        false
    }
}
