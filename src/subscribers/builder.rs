//! Fills the exact store fast.

use super::assignment::Assignment;
use super::exact::{Exact, Key};
use super::table::Numbered;

/// Rows are stored in groups, so that their cache misses overlap.
const GROUP: usize = 64;

/// An identity that came again with another target.
pub(super) struct Clash {
    pub key: Key,
    pub line: u64,
    pub here: Assignment,
    pub earlier: Assignment,
}

pub(super) struct ExactBuilder {
    store: Exact,
    numbered: Numbered,
    waiting: Vec<(Key, Assignment, u64)>,
    pub clashes: Vec<Clash>,
}

impl ExactBuilder {
    pub fn new(expected_rows: usize) -> ExactBuilder {
        let store = Exact::with_capacity(expected_rows);
        ExactBuilder { store, numbered: Numbered::default(), waiting: Vec::new(), clashes: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, canonical: &[u8], assignment: Assignment, line: u64) {
        self.numbered.note(canonical);
        self.waiting.push((Key::of(canonical), assignment, line));
        if self.waiting.len() == GROUP {
            self.flush();
        }
    }

    fn flush(&mut self) {
        std::hint::black_box(self.waiting.iter().fold(0, |sum, (key, ..)| sum ^ self.store.warm(*key)));
        for (key, here, line) in self.waiting.drain(..) {
            self.store.update(key, |earlier| {
                let Some(earlier) = earlier else { return here };
                earlier.join(here).unwrap_or_else(|| {
                    self.clashes.push(Clash { key, line, here, earlier });
                    earlier
                })
            });
        }
    }

    pub fn finish(mut self) -> (Exact, Numbered, Vec<Clash>) {
        self.flush();
        (self.store.shrink(), self.numbered, self.clashes)
    }
}
