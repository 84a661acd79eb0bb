//! The subscriber table: exact rows from a CSV file.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::watch;

#[derive(Clone, Copy, Debug)]
pub enum Identity<'a> {
    Private(&'a [u8]),
    Public(&'a [u8]),
    Wildcarded(&'a [u8]),
    Msisdn(&'a [u8]),
    External(&'a [u8]),
}

impl<'a> Identity<'a> {
    pub fn from_text(text: &'a str) -> Self {
        if text.contains(':') { Identity::Public(text.as_bytes()) } else { Identity::Private(text.as_bytes()) }
    }

    pub fn write_canonical(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.bytes());
    }

    fn bytes(&self) -> &'a [u8] {
        let (Self::Private(bytes)
        | Self::Public(bytes)
        | Self::Wildcarded(bytes)
        | Self::Msisdn(bytes)
        | Self::External(bytes)) = self;
        bytes
    }
}

#[derive(Debug)]
pub struct Table {
    rows: HashMap<Vec<u8>, Found>,
    loaded: SystemTime,
}
#[derive(Clone, Copy, Default)]
pub struct Key;
#[derive(Default)]
pub struct Scratch;
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub target: usize,
    pub priority: Option<u8>,
}
#[derive(Clone, Debug)]
pub struct Explained {
    pub found: Found,
    pub row: String,
}

impl Found {
    pub fn merge(self, other: Found) -> Found {
        Found { priority: self.priority.into_iter().chain(other.priority).min(), ..self }
    }
}

impl Table {
    pub fn prepare(&self, _: Identity, _: &mut Scratch) -> Key {
        Key
    }
    pub fn warm(&self, _: Key) -> u64 {
        0
    }
    pub fn find(&self, _: Key, identity: Identity, _: &mut Scratch) -> Option<Found> {
        self.rows.get(identity.bytes()).copied()
    }
    pub fn explain(&self, identity: Identity) -> Option<Explained> {
        Some(Explained {
            found: *self.rows.get(identity.bytes())?,
            row: String::from_utf8_lossy(identity.bytes()).into(),
        })
    }
    pub fn rows(&self) -> u64 {
        self.rows.len() as u64
    }
    pub fn memory_bytes(&self) -> u64 {
        self.rows.keys().map(|key| (key.len() + size_of::<(Vec<u8>, Found)>()) as u64).sum()
    }
    pub fn updated_at(&self) -> SystemTime {
        self.loaded
    }
    pub fn is_complete(&self) -> bool {
        true
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    File(PathBuf),
}

impl Location {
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

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(String);

impl Source {
    pub fn open(location: &Location, targets: &[String]) -> Result<Source, LoadError> {
        let Location::File(path) = location;
        let failed = |cause: &dyn fmt::Display| LoadError(format!("{location}: {cause}"));
        let mut rows = HashMap::new();
        for row in csv::ReaderBuilder::new().flexible(true).from_path(path).map_err(|error| failed(&error))?.records() {
            let row = row.map_err(|error| failed(&error))?;
            let target = targets
                .iter()
                .position(|name| Some(name.as_str()) == row.get(1))
                .ok_or_else(|| failed(&"unknown target"))?;
            rows.insert(
                row[0].into(),
                Found { target, priority: row.get(2).and_then(|level| level.parse().ok()).filter(|&level| level < 16) },
            );
        }
        Ok(Source(watch::Sender::new(Arc::new(Table { rows, loaded: SystemTime::now() }))))
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Table>> {
        self.0.subscribe()
    }
    pub fn is_live(&self) -> bool {
        false
    }
}
