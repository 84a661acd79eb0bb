//! Wildcard rows. The fixed text at both ends is looked up by hash, and the rows that share it are one automaton,
//! so the work depends on the identity and not on the number of rows.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::assignment::Assignment;
use super::expression::Matcher;
use super::selector::{MAX_IDENTITY, Wildcard};

#[derive(Debug, Default)]
pub(super) struct Wildcards {
    rows: Vec<(Wildcard, Assignment)>,
    by_pattern: HashMap<Vec<u8>, usize>,
    by_start: Ends<Ends<Group>>,
    /// Groups with the same expressions share one.
    matchers: Vec<Matcher>,
}

/// Consecutive rows with the same fixed text.
#[derive(Debug, Default)]
struct Group {
    first_row: usize,
    matcher: usize,
}

/// Texts that an identity may start with, or else end with.
#[derive(Debug, Default)]
struct Ends<T> {
    /// The longest first.
    lengths: Vec<usize>,
    texts: HashMap<Box<[u8]>, T>,
}

impl<T: Default> Ends<T> {
    fn entry(&mut self, text: &[u8]) -> &mut T {
        if let Err(place) = self.lengths.binary_search_by(|length| text.len().cmp(length)) {
            self.lengths.insert(place, text.len());
        }
        self.texts.entry(text.into()).or_default()
    }
}

impl Wildcards {
    pub fn new(mut rows: Vec<(Wildcard, Assignment)>) -> Result<Wildcards, String> {
        fn order(row: &Wildcard) -> impl Ord {
            (&row.before, &row.after, Reverse(row.expression.len()), &row.expression)
        }
        rows.sort_unstable_by(|(a, _), (b, _)| order(a).cmp(&order(b)));
        let (mut wildcards, mut known, mut first_row) = (Wildcards::default(), HashMap::default(), 0);
        for group in rows.chunk_by(|(a, _), (b, _)| a.before == b.before && a.after == b.after) {
            let expressions: Vec<_> = group.iter().map(|(row, _)| &*row.expression).collect();
            let matcher = *known.entry(expressions.clone()).or_insert(wildcards.matchers.len());
            if matcher == wildcards.matchers.len() {
                wildcards.matchers.push(Matcher::new(&expressions)?);
            }
            let (Wildcard { before, after, .. }, _) = &group[0];
            *wildcards.by_start.entry(before).entry(after) = Group { first_row, matcher };
            first_row += group.len();
        }
        let by_pattern = rows.iter().enumerate().map(|(index, (row, _))| (row.canonical(), index)).collect();
        Ok(Wildcards { rows, by_pattern, ..wildcards })
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// The row with this very pattern.
    pub fn named(&self, pattern: &[u8]) -> Option<&(Wildcard, Assignment)> {
        self.by_pattern.get(pattern).map(|&index| &self.rows[index])
    }

    /// Of several, the one with the longest fixed start, then the longest fixed end, then the longest expression.
    pub fn matching(&self, identity: &[u8]) -> Option<&(Wildcard, Assignment)> {
        if identity.len() > MAX_IDENTITY {
            return None;
        }
        self.by_start.lengths.iter().find_map(|&length| {
            let (start, rest) = identity.split_at_checked(length)?;
            let by_end = self.by_start.texts.get(start)?;
            by_end.lengths.iter().find_map(|&length| {
                let (middle, end) = rest.split_at(rest.len().checked_sub(length)?);
                let group = by_end.texts.get(end)?;
                Some(&self.rows[group.first_row + self.matchers[group.matcher].find(middle)?])
            })
        })
    }

    /// An estimate: each row's text is held three times, in maps with room to spare.
    pub fn memory_bytes(&self) -> usize {
        let row = |(row, _): &(Wildcard, _)| 3 * (row.before.len() + row.expression.len() + row.after.len()) + 400;
        self.rows.iter().map(row).chain(self.matchers.iter().map(Matcher::memory_bytes)).sum()
    }
}
