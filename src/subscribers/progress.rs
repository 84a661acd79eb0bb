//! Signs of life during a long load.

use std::fmt;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(2);

/// Logs every two seconds, and at the end if it has logged before.
pub(super) struct Progress {
    activity: String,
    expected: u64,
    done: u64,
    started: Instant,
    logged: Instant,
}

impl Progress {
    /// `expected` is 0 if it is not known.
    pub fn new(activity: impl fmt::Display, expected: usize) -> Progress {
        let now = Instant::now();
        Progress { activity: activity.to_string(), expected: expected as u64, done: 0, started: now, logged: now }
    }

    #[inline]
    pub fn advance(&mut self, rows: usize) {
        let before = self.done;
        self.done += rows as u64;
        // Reading the clock costs a good part of a row.
        if before >> 12 != self.done >> 12 && self.logged.elapsed() >= INTERVAL {
            self.logged = Instant::now();
            let percent = (self.done * 100).checked_div(self.expected).map(|percent| percent.min(99));
            tracing::info!(rows = self.done, percent, "{}", self.activity);
        }
    }

    pub fn finish(self) {
        if self.logged != self.started {
            tracing::info!(rows = self.done, seconds = self.started.elapsed().as_secs(), "finished {}", self.activity);
        }
    }
}
