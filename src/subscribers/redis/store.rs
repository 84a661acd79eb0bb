//! Version 1 of the key layout, which docs/redis.md promises to provisioning systems.

use std::fmt::Write;
use std::time::Duration;

use redis::{Pipeline, Value, cmd, pipe};

use super::Address;
use super::link::{Error, Link};
use crate::subscribers::assignment::{Assignment, Targets};
use crate::subscribers::error::quoted;
use crate::subscribers::selector::Selector;

/// Small enough that Redis answers others in between.
pub(super) const BATCH: usize = 5_000;
/// An instance that falls further behind reads the table again.
const CHANGES_KEPT: usize = 1_000_000;
/// After its last write, for an import that was killed.
const DRAFT_SECONDS: u32 = 600;

pub(super) type Bytes = Vec<u8>;
/// An entry of the stream: its id, and names and values in turn.
type Entry = (String, Vec<Bytes>);

/// How far a reader has got.
pub(super) struct Position {
    generation: Bytes,
    last_change: Option<String>,
}

pub(super) enum News {
    /// These rows are to be read again, and then the reader is at `next`.
    Changed { identities: Vec<Bytes>, is_all: bool, next: Position },
    /// There has been an import.
    Replaced,
    /// The stream was trimmed, or Redis went back to an earlier state.
    Missed,
}

pub(super) struct Store {
    link: Link,
    rows: String,
    changes: String,
    generation: String,
    /// The rows of this connection's import.
    draft: String,
    drafted: usize,
}

impl Store {
    pub fn open(address: &Address, timeout: Duration) -> Result<Store, Error> {
        // The braces keep a table's keys in one slot of a Cluster, so that one transaction can change them all.
        let key = |name: &str| format!("diagate:v1:{{{}}}:{name}", address.table);
        let [rows, changes, generation, draft] =
            ["rows", "changes", "generation", &format!("draft:{}", unique())].map(key);
        Ok(Store { link: Link::open(address, timeout)?, rows, changes, generation, draft, drafted: 0 })
    }

    /// The present end of the stream, and the number of rows.
    pub fn position(&mut self) -> Result<(Position, usize), Error> {
        let mut read = pipe();
        read.get(&self.generation).xrevrange_count(&self.changes, "+", "-", 1).hlen(&self.rows);
        let (generation, newest, rows): (Option<Bytes>, Vec<Value>, usize) = self.link.transact(&mut read)?;
        let last_change = entries(newest)?.pop().map(|(id, _)| id);
        Ok((Position { generation: generation.ok_or(Error::NoTable)?, last_change }, rows))
    }

    pub fn news(&mut self, position: &Position) -> Result<News, Error> {
        let mut read = pipe();
        // From the last entry seen, inclusive: as long as that is still there, so is everything after it.
        let start = position.last_change.as_deref().unwrap_or("-");
        read.get(&self.generation).xrange_count(&self.changes, start, "+", BATCH);
        let (generation, since): (Option<Bytes>, Vec<Value>) = self.link.transact(&mut read)?;
        let since = entries(since)?;
        if generation.ok_or(Error::NoTable)? != position.generation {
            return Ok(News::Replaced);
        } else if since.first().map(|(id, _)| id) != position.last_change.as_ref() {
            return Ok(News::Missed);
        }
        let next =
            Position { generation: position.generation.clone(), last_change: since.last().map(|(id, _)| id.clone()) };
        let pairs = since.iter().skip(1).flat_map(|(_, fields)| fields.chunks_exact(2));
        let identities = pairs.filter(|pair| pair[0] == b"identity").map(|pair| pair[1].clone()).collect();
        Ok(News::Changed { identities, is_all: since.len() < BATCH, next })
    }

    /// Gives `each` the rows whose identity matches a glob, a batch at a time. A row may come twice.
    pub fn scan(
        &mut self,
        glob: &str,
        mut each: impl FnMut(&[(Bytes, Bytes)]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut cursor = 0u64;
        loop {
            let mut scan = cmd("HSCAN");
            scan.arg(&self.rows).arg(cursor).arg("MATCH").arg(glob).arg("COUNT").arg(BATCH);
            let rows: Vec<(Bytes, Bytes)>;
            (cursor, rows) = self.link.query(&scan)?;
            each(&rows)?;
            if cursor == 0 {
                return Ok(());
            }
        }
    }

    /// `identities` must not be empty.
    pub fn values(&mut self, identities: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
        let mut read = pipe();
        read.exists(&self.generation).cmd("HMGET").arg(&self.rows).arg(identities);
        // In a Redis that has just lost its data, every row would look deleted.
        let (has_table, values): (bool, _) = self.link.transact(&mut read)?;
        if has_table { Ok(values) } else { Err(Error::NoTable) }
    }

    /// Sets or deletes a row, and tells whether it was there.
    pub fn change(&mut self, identity: &str, value: Option<&str>) -> Result<bool, Error> {
        self.position()?;
        let mut write = pipe();
        write.hexists(&self.rows, identity);
        match value {
            Some(value) => write.hset(&self.rows, identity, value),
            None => write.hdel(&self.rows, identity),
        };
        self.announce(&mut write, "identity", identity);
        self.link.transact(&mut write).map(|(was_there, (), ())| was_there)
    }

    /// Adds to the draft, which nobody reads.
    pub fn draft(&mut self, rows: &[(String, String)]) -> Result<(), Error> {
        if !rows.is_empty() {
            let mut write = pipe();
            write.cmd("HSET").arg(&self.draft).arg(rows).expire(&self.draft, DRAFT_SECONDS.into());
            self.drafted += self.link.transact(&mut write).map(|(added, ()): (usize, ())| added)?;
        }
        Ok(())
    }

    pub fn discard_draft(&mut self) -> Result<(), Error> {
        self.link.query(cmd("UNLINK").arg(&self.draft))
    }

    /// Makes the draft the table in one step, and gives its number of rows.
    pub fn commit_draft(&mut self) -> Result<usize, Error> {
        self.link.query::<()>(cmd("WATCH").arg(&self.draft))?;
        if self.link.query::<usize>(cmd("HLEN").arg(&self.draft))? != self.drafted {
            return Err(Error::Other("Redis lost rows during the import".into()));
        }
        let (mut write, generation) = (pipe(), unique());
        // RENAME alone would free the old rows while every client waits.
        write.unlink(&self.rows);
        if self.drafted > 0 {
            write.rename(&self.draft, &self.rows).persist(&self.rows);
        }
        write.set(&self.generation, &generation);
        self.announce(&mut write, "generation", &generation);
        self.link.transact(&mut write).map(|()| self.drafted)
    }

    fn announce(&self, write: &mut Pipeline, name: &str, value: &str) {
        write.cmd("XADD").arg(&self.changes).arg("MAXLEN").arg("~").arg(CHANGES_KEPT).arg("*").arg(name).arg(value);
    }
}

fn entries(values: Vec<Value>) -> Result<Vec<Entry>, Error> {
    values.into_iter().map(|value| Ok(redis::from_redis_value(value)?)).collect()
}

fn unique() -> String {
    use std::hash::{BuildHasher, RandomState};
    format!("{:016x}", RandomState::new().hash_one(0))
}

pub(super) fn write_value(assignment: Assignment, targets: &Targets) -> String {
    let target = targets.name(assignment);
    assignment.priority().map_or_else(|| target.into(), |priority| format!("{target},{priority}"))
}

/// Target and priority.
pub(super) fn split_value(value: &str) -> (&str, &str) {
    value.split_once(',').map_or((value.trim(), ""), |(target, priority)| (target.trim(), priority.trim()))
}

pub(super) fn read_value(value: &[u8], targets: &Targets) -> Result<Assignment, String> {
    let value = String::from_utf8_lossy(value);
    let (target, priority) = split_value(&value);
    targets.assign(target, priority)
}

/// Reads the fields of the hash.
#[derive(Default)]
pub(super) struct Fields {
    canonical: Vec<u8>,
    spelling: String,
}

impl Fields {
    /// Takes only a row's one spelling. With two fields for one identity, neither could be said to be the row.
    pub fn read(&mut self, field: &[u8]) -> Result<Selector<'_>, String> {
        let selector = Selector::parse(&String::from_utf8_lossy(field), &mut self.canonical)?;
        self.spelling.clear();
        write!(self.spelling, "{selector}").map_err(|error| error.to_string())?;
        match self.spelling.as_bytes() == field {
            true => Ok(selector),
            false => Err(format!("it must be spelt {}", quoted(&self.spelling))),
        }
    }
}
