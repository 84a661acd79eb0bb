//! The file that holds a local copy of a table in Redis.
//!
//! Version 1, with numbers in little-endian order: [`MAGIC`], the version in 4 bytes, the length of the head in 8, the
//! head in JSON, [`ENTRY`] bytes for each exact row, and the XXH3 of all that in 8.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use super::replica::State;
use super::store::Position;
use super::unusable::Unusable;
use crate::subscribers::assignment::Assignment;
use crate::subscribers::error::quoted;
use crate::subscribers::exact::{Exact, Key, Secret};
use crate::subscribers::selector::Selector;
use crate::subscribers::table::{Numbered, Table};

const MAGIC: &[u8; 16] = b"diagate snapshot";
const VERSION: u32 = 1;
const PREAMBLE: usize = MAGIC.len() + 4 + 8;
/// A key and an assignment.
const ENTRY: usize = 8 + 4 + 8;
const CHUNK: usize = ENTRY << 13;
const DAMAGED: &str = "it is cut off or damaged";

#[derive(Deserialize, Serialize)]
struct Head {
    /// The table's URL, as it is shown.
    source: String,
    position: Position,
    updated_at: SystemTime,
    secret: Secret,
    numbered: Numbered,
    targets: Vec<String>,
    rules: Vec<(String, u64)>,
    unusable: Unusable,
}

/// What is there stays until the new file is whole and on the disk.
pub(super) fn write(path: &Path, source: &str, state: &State) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        return Err(io::Error::other("it is not a file"));
    }
    // One name, so that writers that were killed leave one file behind at most.
    let partial = path.with_added_extension("partial");
    let _ = fs::remove_file(&partial);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&partial)?;
    let replaced = encode(&mut file, source, state).and_then(|()| file.sync_all()).and_then(|()| {
        set_aside_if_foreign(path)?;
        fs::rename(&partial, path)
    });
    replaced.inspect_err(|_| drop(fs::remove_file(&partial)))
}

/// A wrong path in the configuration must not cost somebody a file.
fn set_aside_if_foreign(path: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    match File::open(path).and_then(|file| file.take(MAGIC.len() as u64).read_to_end(&mut start)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Ok(_) if MAGIC.starts_with(&start) => Ok(()),
        _ => {
            let aside = path.with_added_extension("ignored");
            tracing::warn!("{} is no snapshot, and is kept as {}", path.display(), aside.display());
            fs::rename(path, aside)
        }
    }
}

fn encode(out: &mut impl Write, source: &str, State { table, rules, unusable, position }: &State) -> io::Result<()> {
    let head = serde_json::to_vec(&Head {
        source: source.into(),
        position: position.clone(),
        updated_at: table.updated_at,
        secret: table.secret,
        numbered: table.numbered,
        targets: table.targets.to_vec(),
        rules: rules.iter().map(|(rule, assignment)| (rule.to_string(), assignment.bits())).collect(),
        unusable: Unusable::clone(unusable),
    })?;
    let mut chunk = [MAGIC, &VERSION.to_le_bytes()[..], &(head.len() as u64).to_le_bytes(), &head].concat();
    let mut sum = Xxh3::new();
    for (key, assignment) in table.exact_entries() {
        chunk.extend_from_slice(&key.high.to_le_bytes());
        chunk.extend_from_slice(&key.low.to_le_bytes());
        chunk.extend_from_slice(&assignment.bits().to_le_bytes());
        if chunk.len() >= CHUNK {
            sum.update(&chunk);
            out.write_all(&chunk)?;
            chunk.clear();
        }
    }
    sum.update(&chunk);
    chunk.extend_from_slice(&sum.digest().to_le_bytes());
    out.write_all(&chunk)
}

/// `None` if there is no such file. An error says why the file is of no use.
pub(super) fn read(path: &Path, source: &str) -> Result<Option<State>, String> {
    let unreadable = |error| format!("it cannot be read: {error}");
    let metadata = match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        metadata => metadata.map_err(unreadable)?,
    };
    if !metadata.is_file() {
        return Err("it is not a file".into());
    } else if metadata.mode() & 0o002 != 0 || ![0, rustix::process::geteuid().as_raw()].contains(&metadata.uid()) {
        return Err("another user can write to it".into());
    }
    decode(BufReader::new(File::open(path).map_err(unreadable)?), metadata.len(), source).map(Some)
}

pub(super) fn decode(mut input: impl Read, size: u64, source: &str) -> Result<State, String> {
    let (mut sum, mut buffer) = (Xxh3::new(), Vec::new());
    let mut next = |length: usize, buffer: &mut Vec<u8>| {
        buffer.resize(length, 0);
        let before = sum.digest();
        input.read_exact(buffer).map(|()| sum.update(buffer)).map(|()| before).map_err(|_| DAMAGED)
    };
    next(PREAMBLE, &mut buffer)?;
    let (version, head_length) = (u32::from_le_bytes(bytes(&buffer, 16)), u64::from_le_bytes(bytes(&buffer, 20)));
    if !buffer.starts_with(MAGIC) {
        return Err("it is not a snapshot".into());
    } else if version != VERSION {
        return Err(format!("it has version {version}, and this release reads version {VERSION}"));
    }
    let rest = size.checked_sub(PREAMBLE as u64 + 8).and_then(|rest| rest.checked_sub(head_length));
    let rows = rest.filter(|rest| rest % ENTRY as u64 == 0).ok_or(DAMAGED)? as usize / ENTRY;
    next(head_length as usize, &mut buffer)?;
    let head: Head = serde_json::from_slice(&buffer).map_err(|_| DAMAGED)?;
    if head.source != source {
        return Err(format!("it is a copy of another table, {}", quoted(&head.source)));
    }

    let targets = head.targets.len().min(Assignment::TARGETS / 2);
    let assignment = |bits| Assignment::from_stored(bits).filter(|own| own.target() < targets).ok_or(DAMAGED);
    let mut exact = Exact::with_capacity(rows).map_err(|error| error.to_string())?;
    for start in (0..rows * ENTRY).step_by(CHUNK) {
        next(CHUNK.min(rows * ENTRY - start), &mut buffer)?;
        for entry in buffer.chunks_exact(ENTRY) {
            let key = Key { high: u64::from_le_bytes(bytes(entry, 0)), low: u32::from_le_bytes(bytes(entry, 8)) };
            let own = assignment(u64::from_le_bytes(bytes(entry, 12)))?;
            exact.update(key, |_| own);
        }
    }
    if next(8, &mut buffer)? != u64::from_le_bytes(bytes(&buffer, 0)) {
        return Err(DAMAGED.into());
    }
    let rule = |(text, bits): &(String, u64)| match Selector::parse(text, &mut buffer) {
        Ok(Selector::Rule(rule)) => Ok((rule, assignment(*bits)?)),
        _ => Err(DAMAGED),
    };
    let rules = Arc::new(head.rules.iter().map(rule).collect::<Result<_, _>>()?);
    let Head { position, updated_at, secret, numbered, targets, unusable, .. } = head;
    let (exact_rows, exact, targets) = (exact.rows(), Arc::new(exact), targets.into());
    let table = Table { secret, exact, exact_rows, numbered, targets, updated_at, ..Table::unavailable() };
    Ok(State { table, rules, unusable: Arc::new(unusable), position })
}

fn bytes<const N: usize>(all: &[u8], start: usize) -> [u8; N] {
    *all[start..].first_chunk().expect("the caller has read as many")
}
