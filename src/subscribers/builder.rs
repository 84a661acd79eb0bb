//! Fills a table fast.

use std::sync::Arc;

use super::assignment::Assignment;
use super::exact::{Exact, Key, NoMemory};
use super::place::Line;
use super::table::Table;
use super::ties::Ties;

/// Rows are stored in groups, so that their cache misses overlap.
const GROUP: usize = 64;

/// An identity that came again with another target, or that joins too many subscribers.
pub(super) struct Clash {
    pub key: Key,
    pub line: Line,
    pub here: Assignment,
    pub earlier: Assignment,
}

pub(super) struct ExactBuilder {
    /// What the rows will be part of.
    table: Table,
    store: Exact,
    waiting: Vec<(Key, Assignment, Line)>,
    pub ties: Ties,
    pub clashes: Vec<Clash>,
    /// Whether any identity came again with another assignment.
    pub has_joined: bool,
}

impl ExactBuilder {
    pub fn new() -> ExactBuilder {
        let (table, store, ties) = (Table::unavailable(), Exact::default(), Ties::default());
        ExactBuilder { table, store, waiting: Vec::new(), ties, clashes: Vec::new(), has_joined: false }
    }

    /// Of rows in all. It saves growing, and may be wrong.
    pub fn expect(&mut self, rows: usize) -> Result<(), NoMemory> {
        self.store.reserve(rows)
    }

    #[inline]
    pub fn add(&mut self, canonical: &[u8], assignment: Assignment, line: Line) -> Result<(), NoMemory> {
        self.table.numbered.note(canonical);
        self.waiting.push((self.table.secret.key(canonical), assignment, line));
        if self.waiting.len() == GROUP { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<(), NoMemory> {
        self.store.reserve(self.store.rows() + self.waiting.len())?;
        std::hint::black_box(self.waiting.iter().fold(0, |sum, (key, ..)| sum ^ self.store.warm(*key)));
        for (key, here, line) in self.waiting.drain(..) {
            self.store.update(key, |earlier| {
                let Some(earlier) = earlier.filter(|&earlier| earlier != here) else { return here };
                self.has_joined = true;
                earlier.join(here).filter(|_| self.ties.join(earlier, here)).unwrap_or_else(|| {
                    self.clashes.push(Clash { key, line, here, earlier });
                    earlier
                })
            });
        }
        Ok(())
    }

    /// After a last [`ExactBuilder::flush`]. The table has no rules, and knows no targets.
    pub fn finish(&mut self) -> Table {
        let mut store = std::mem::take(&mut self.store);
        if !self.ties.is_empty() {
            store.change_all(|assignment| self.ties.settle(assignment));
        }
        Table { exact_rows: store.rows(), exact: Arc::new(store.shrink()), is_complete: true, ..self.table.clone() }
    }
}
