//! When a snapshot is written.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::replica::State;
use super::{Address, snapshot};
use crate::lock::lock;

/// A table that keeps changing is written once a second, and a second later for each so many rows: 1 MB a second.
const ROWS_PER_SECOND: u64 = 50_000;
const AFTER_FAILURE: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct Saver {
    source: String,
    work: Mutex<Work>,
    /// Held while writing. Whether the last attempt failed.
    writer: Mutex<bool>,
}

#[derive(Debug)]
struct Work {
    path: Option<PathBuf>,
    latest: Option<State>,
    is_saved: bool,
    due: Instant,
}

impl Saver {
    pub fn new(address: &Address, path: Option<PathBuf>) -> Saver {
        let work = Work { path, latest: None, is_saved: true, due: Instant::now() };
        Saver { source: address.to_string(), work: Mutex::new(work), writer: Mutex::new(false) }
    }

    pub fn set_path(&self, path: Option<PathBuf>) {
        let mut work = lock(&self.work);
        if work.path != path {
            (work.path, work.is_saved, work.due) = (path, false, Instant::now());
        }
    }

    pub fn offer(&self, state: State) {
        let mut work = lock(&self.work);
        (work.latest, work.is_saved) = (Some(state), false);
    }

    /// On a thread of its own, so that changes keep flowing.
    pub fn save_if_due(self: &Arc<Saver>) {
        let work = lock(&self.work);
        if work.path.is_some() && !work.is_saved && work.due <= Instant::now() && self.writer.try_lock().is_ok() {
            let saver = self.clone();
            // If it cannot start, the work is still due next time.
            let _ = std::thread::Builder::new().name("table-save".into()).spawn(move || saver.save());
        }
    }

    pub fn save(&self) {
        let mut has_failed = lock(&self.writer);
        let (path, state) = match &mut *lock(&self.work) {
            Work { path: Some(path), latest: Some(state), is_saved: is_saved @ false, .. } => {
                *is_saved = true;
                (path.clone(), state.clone())
            }
            _ => return,
        };
        let outcome = snapshot::write(&path, &self.source, &state);
        if let (Err(error), false) = (&outcome, *has_failed) {
            tracing::warn!(table = self.source, "the snapshot {} cannot be written: {error}", path.display());
        }
        *has_failed = outcome.is_err();
        let pause = Duration::from_secs(1 + state.table.rows() / ROWS_PER_SECOND);
        let mut work = lock(&self.work);
        work.is_saved &= !*has_failed;
        work.due = Instant::now() + if *has_failed { pause.max(AFTER_FAILURE) } else { pause };
    }
}
