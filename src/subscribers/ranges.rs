//! Ranges of numbers, cut into pieces that do not overlap.

use std::collections::BTreeMap;

use super::assignment::Assignment;
use super::number::Number;
use super::place::Line;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Range {
    pub first: Number,
    pub last: Number,
    pub assignment: Assignment,
    pub line: Line,
}

#[derive(Debug, Default)]
pub(super) struct Ranges {
    /// Where each piece starts, in order. It ends where the next one starts, or where its range does.
    starts: Vec<Number>,
    owners: Vec<Range>,
}

impl Ranges {
    /// Where ranges overlap, the most important priority wins, and then the narrowest range.
    /// `disagree` hears of those that overlap with different targets.
    pub fn new(mut rows: Vec<Range>, mut disagree: impl FnMut(&Range, &Range)) -> Ranges {
        rows.sort_unstable();
        let mut bounds: Vec<_> = rows.iter().flat_map(|row| [row.first, Number(row.last.0 + 1)]).collect();
        bounds.sort_unstable();
        bounds.dedup();

        let (mut ranges, mut waiting) = (Ranges::default(), rows.into_iter().peekable());
        let mut open: BTreeMap<_, Range> = BTreeMap::new();
        for start in bounds {
            while open.first_key_value().is_some_and(|(_, best)| best.last < start) {
                open.pop_first();
            }
            while let Some(row) = waiting.next_if(|row| row.first == start) {
                if let Some(best) = open.values().next().filter(|best| best.assignment.join(row.assignment).is_none()) {
                    disagree(best, &row);
                }
                open.entry((row.assignment.importance(), row.last.0 - row.first.0, row.first)).or_insert(row);
            }
            if let Some(best) = open.values().next().filter(|&best| ranges.owners.last() != Some(best)) {
                ranges.starts.push(start);
                ranges.owners.push(*best);
            }
        }
        ranges
    }

    pub fn get(&self, number: Number) -> Option<&Range> {
        let index = self.starts.partition_point(|&start| start <= number).checked_sub(1)?;
        Some(&self.owners[index]).filter(|range| number <= range.last)
    }

    pub fn memory_bytes(&self) -> usize {
        self.starts.len() * (size_of::<Number>() + size_of::<Range>())
    }
}
