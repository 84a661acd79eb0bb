//! Version 1 of the key layout, which docs/redis.md promises to provisioning systems.

use std::time::Duration;

use redis::{Pipeline, Value, cmd, pipe};
use serde::{Deserialize, Serialize};

use super::Address;
use super::link::{Error, Link};

/// Small enough that Redis answers others in between.
pub(super) const BATCH: usize = 5_000;
/// An instance that falls further behind reads the table again.
const CHANGES_KEPT: usize = 1_000_000;
/// After its last write, for an import that was killed.
const DRAFT_SECONDS: u32 = 600;
/// Ends the generation of an import that instances are to take however many rows it has lost.
const FORCED: &str = "-forced";

pub(super) type Bytes = Vec<u8>;
type Batches<'a> = dyn FnMut(&mut Store, &[(Bytes, Bytes)]) -> Result<(), Error> + 'a;
/// An entry of the stream: its id, and names and values in turn.
type Entry = (String, Vec<Bytes>);

/// The two hashes have the same fields, but a row need not have a tie. Release 0.1.0 knows only the rows.
#[derive(Clone, Copy)]
pub(super) enum Hash {
    Rows,
    Ties,
}

/// A field's values in the two hashes.
#[derive(Clone, Default)]
pub(super) struct Stored {
    pub row: Option<Bytes>,
    pub tie: Option<Bytes>,
}

/// How far a reader has got.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Position {
    generation: Bytes,
    last_change: Option<String>,
}

impl Position {
    pub fn is_forced(&self) -> bool {
        self.generation.ends_with(FORCED.as_bytes())
    }
}

pub(super) enum News {
    /// These rows are to be read again, and then the reader is at `next`. `rows` is how many there are now.
    Changed { identities: Vec<Bytes>, is_all: bool, next: Position, rows: usize },
    /// There has been an import.
    Replaced,
    /// The stream was trimmed, or Redis went back to an earlier state.
    Missed,
}

pub(super) struct Store {
    pub link: Link,
    /// By [`Hash`].
    hashes: [String; 2],
    changes: String,
    generation: String,
    /// The hashes of this connection's import, and how many fields each must have.
    drafts: [(String, usize); 2],
}

impl Store {
    pub fn open(address: &Address, timeout: Duration) -> Result<Store, Error> {
        // The braces keep a table's keys in one slot of a Cluster, so that one transaction can change them all.
        let (key, id) = (|name: &str| format!("diagate:v1:{{{}}}:{name}", address.table), unique());
        Ok(Store {
            link: Link::open(address, timeout)?,
            hashes: ["rows", "ties"].map(key),
            changes: key("changes"),
            generation: key("generation"),
            drafts: ["", ":ties"].map(|end| (key(&format!("draft:{id}{end}")), 0)),
        })
    }

    pub fn rows(&mut self) -> Result<usize, Error> {
        self.link.query(cmd("HLEN").arg(&self.hashes[0]))
    }

    pub fn has_ties(&mut self) -> Result<bool, Error> {
        self.link.query(cmd("EXISTS").arg(&self.hashes[1]))
    }

    /// The present end of the stream, and the number of rows.
    pub fn position(&mut self) -> Result<(Position, usize), Error> {
        let mut read = pipe();
        read.get(&self.generation).xrevrange_count(&self.changes, "+", "-", 1).hlen(&self.hashes[0]);
        let (generation, newest, rows): (Option<Bytes>, Vec<Value>, usize) = self.link.transact(&mut read)?;
        let last_change = entries(newest)?.pop().map(|(id, _)| id);
        Ok((Position { generation: generation.ok_or(Error::NoTable)?, last_change }, rows))
    }

    pub fn news(&mut self, position: &Position) -> Result<News, Error> {
        let mut read = pipe();
        // From the last entry seen, inclusive: as long as that is still there, so is everything after it.
        let start = position.last_change.as_deref().unwrap_or("-");
        read.get(&self.generation).xrange_count(&self.changes, start, "+", BATCH).hlen(&self.hashes[0]);
        let (generation, since, rows): (Option<Bytes>, Vec<Value>, usize) = self.link.transact(&mut read)?;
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
        Ok(News::Changed { identities, is_all: since.len() < BATCH, next, rows })
    }

    /// Gives `each` the fields that match a glob with their values, a batch at a time. A field may come twice.
    pub fn scan(
        &mut self,
        hash: Hash,
        glob: &str,
        mut each: impl FnMut(&mut Store, &[(Bytes, Bytes)]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.scan_key(&self.hashes[hash as usize].clone(), glob, &mut each)
    }

    pub fn scan_draft(
        &mut self,
        mut each: impl FnMut(&mut Store, &[(Bytes, Bytes)]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.scan_key(&self.drafts[0].0.clone(), "*", &mut each)
    }

    fn scan_key(&mut self, key: &str, glob: &str, each: &mut Batches) -> Result<(), Error> {
        let mut cursor = 0u64;
        loop {
            let mut scan = cmd("HSCAN");
            scan.arg(key).arg(cursor).arg("MATCH").arg(glob).arg("COUNT").arg(BATCH);
            let rows: Vec<(Bytes, Bytes)>;
            (cursor, rows) = self.link.query(&scan)?;
            each(self, &rows)?;
            if cursor == 0 {
                return Ok(());
            }
        }
    }

    pub fn values(&mut self, identities: &[Bytes]) -> Result<Vec<Stored>, Error> {
        if identities.is_empty() {
            return Ok(Vec::new());
        }
        let mut read = pipe();
        read.exists(&self.generation);
        self.hashes.iter().for_each(|hash| _ = read.cmd("HMGET").arg(hash).arg(identities));
        // In a Redis that has just lost its data, every row would look deleted.
        let (has_table, rows, ties): (bool, Vec<_>, Vec<Option<Bytes>>) = self.link.transact(&mut read)?;
        let stored =
            rows.into_iter().zip(ties).map(|(row, tie)| Stored { row, tie: tie.filter(|tie| !tie.is_empty()) });
        if has_table { Ok(stored.collect()) } else { Err(Error::NoTable) }
    }

    /// Sets and deletes rows, all in one step. They were worked out from the table as it has been `since`.
    pub fn change(&mut self, since: &Position, rows: &[(Bytes, Stored)]) -> Result<(), Error> {
        if self.position()?.0.generation != since.generation {
            return Err(Error::Other("the table was replaced meanwhile; run it again".into()));
        }
        let mut write = pipe();
        for (identity, Stored { row, tie }) in rows {
            for (hash, value) in self.hashes.iter().zip([row, tie]) {
                match value {
                    Some(value) => write.hset(hash, identity, value),
                    None => write.hdel(hash, identity),
                };
            }
            self.announce(&mut write, "identity", identity);
        }
        self.link.transact(&mut write)
    }

    /// Adds to the draft, which nobody reads.
    pub fn draft(&mut self, rows: &[(Bytes, Stored)]) -> Result<(), Error> {
        for (index, (key, count)) in self.drafts.iter_mut().enumerate() {
            let values = rows.iter().filter_map(|(field, own)| Some((field, [&own.row, &own.tie][index].as_ref()?)));
            let (values, mut write) = (values.collect::<Vec<_>>(), pipe());
            if !values.is_empty() {
                write.cmd("HSET").arg(&*key).arg(values).expire(&*key, DRAFT_SECONDS.into());
                *count += self.link.transact(&mut write).map(|(added, ()): (usize, ())| added)?;
            }
        }
        Ok(())
    }

    pub fn drafted(&self) -> u64 {
        self.drafts[0].1 as u64
    }

    pub fn discard_draft(&mut self) -> Result<(), Error> {
        self.link.query(cmd("UNLINK").arg(&self.drafts[0].0).arg(&self.drafts[1].0))
    }

    /// Makes the draft the table in one step.
    pub fn commit_draft(&mut self, is_forced: bool) -> Result<(), Error> {
        let (mut write, generation) = (pipe(), unique() + if is_forced { FORCED } else { "" });
        for (hash, (draft, count)) in self.hashes.iter().zip(&self.drafts) {
            self.link.query::<()>(cmd("WATCH").arg(draft))?;
            if self.link.query::<usize>(cmd("HLEN").arg(draft))? != *count {
                return Err(Error::Other("Redis lost rows during the import".into()));
            }
            // RENAME alone would free the old rows while every client waits.
            write.unlink(hash);
            if *count > 0 {
                write.rename(draft, hash).persist(hash);
            }
        }
        write.set(&self.generation, &generation);
        self.announce(&mut write, "generation", generation.as_bytes());
        self.link.transact(&mut write)
    }

    fn announce(&self, write: &mut Pipeline, name: &str, value: &[u8]) {
        write.cmd("XADD").arg(&self.changes).arg("MAXLEN").arg("~").arg(CHANGES_KEPT).arg("*").arg(name).arg(value);
    }
}

fn entries(values: Vec<Value>) -> Result<Vec<Entry>, Error> {
    values.into_iter().map(|value| Ok(redis::from_redis_value(value)?)).collect()
}

pub(super) fn unique() -> String {
    use std::hash::{BuildHasher, RandomState};
    format!("{:016x}", RandomState::new().hash_one(0))
}
