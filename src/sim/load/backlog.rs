//! Whether a node keeps pace. One that queues can answer every request of a short run, and still be overloaded.

use std::ops::Range;

use crate::time::Time;

/// The fewest unanswered requests in the first and in the last fifth of the measured time. Taking the fewest leaves
/// out bursts and pauses, and keeps the queue that never empties.
#[derive(Default)]
pub struct Backlog {
    early: Option<usize>,
    late: Option<usize>,
}

impl Backlog {
    pub fn sample(&mut self, outstanding: usize, measured: Range<Time>, now: Time) {
        let fifth = (measured.end - measured.start) / 5;
        let fewest = match now {
            _ if !measured.contains(&now) => return,
            _ if now - measured.start < fifth => &mut self.early,
            _ if measured.end - now <= fifth => &mut self.late,
            _ => return,
        };
        *fewest = Some(fewest.map_or(outstanding, |fewest| fewest.min(outstanding)));
    }

    /// How many requests it has grown by, beyond the square root by which random arrivals make it swing.
    pub fn growth(&self) -> u64 {
        self.early.zip(self.late).map_or(0, |(early, late)| late.saturating_sub(early + early.isqrt()) as u64)
    }
}
