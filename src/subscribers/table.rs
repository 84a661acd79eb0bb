//! An immutable table, and the order in which its rows are tried.

use std::sync::Arc;
use std::time::SystemTime;

use super::assignment::Assignment;
use super::exact::{Exact, Key};
use super::identity::Identity;
use super::number::{Number, Plan};
use super::rules::Rules;
use super::selector::{Rule, Selector, Wildcard};

#[derive(Clone, Debug)]
pub struct Table {
    pub(super) exact: Arc<Exact>,
    /// Exact rows that a live source has set or deleted since `exact` was built.
    pub(super) changes: Option<Arc<Exact>>,
    pub(super) exact_rows: usize,
    pub(super) numbered: Numbered,
    pub(super) rules: Arc<Rules>,
    pub(super) updated_at: SystemTime,
    pub(super) is_complete: bool,
}

/// Whether there may be exact `tel:` and `imsi:` rows. Looking for one is a second cache miss.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Numbered([bool; 2]);

impl Numbered {
    #[inline]
    pub fn note(&mut self, exact_row: &[u8]) {
        self.0[Plan::Tel as usize] |= exact_row.starts_with(b"tel:");
        self.0[Plan::Imsi as usize] |= exact_row.starts_with(b"imsi:");
    }
}

/// A thread's room for canonical forms.
#[derive(Default)]
pub struct Scratch(Vec<u8>);

#[derive(Clone, Copy, Debug)]
pub struct Found {
    /// An index into the targets that the table was loaded with.
    pub target: usize,
    pub priority: Option<u8>,
    form: Form,
    is_private: bool,
}

/// The first one wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Form {
    Exact,
    Range,
    /// With its length inverted, so that the longest is first.
    Prefix(u8),
    /// The request names the wildcard, and the HSS will go by that (TS 29.228 §6.1.2).
    NamedWildcard,
    Wildcard,
}

#[derive(Clone, Debug)]
pub struct Explained {
    pub found: Found,
    /// The identity column of the row that matched.
    pub row: String,
}

/// The row that matched.
enum Row<'a> {
    Own,
    Number(Number),
    Range(Number, Number),
    Prefix(Number),
    Wildcard(&'a Wildcard),
}

impl Found {
    #[inline]
    fn new(assignment: Assignment, form: Form, identity: Identity) -> Found {
        let is_private = matches!(identity, Identity::Private(_));
        Found { target: assignment.target(), priority: assignment.priority(), form, is_private }
    }

    /// What two identities of one request come to. On a tie a public one wins, and then `self`.
    #[inline]
    pub fn merge(self, other: Found) -> Found {
        let winner = if (other.form, other.is_private) < (self.form, self.is_private) { other } else { self };
        Found { priority: self.priority.into_iter().chain(other.priority).min(), ..winner }
    }
}

impl Table {
    /// What stands in for a table that has not been read yet.
    pub(super) fn unavailable() -> Table {
        Table {
            exact: Arc::new(Exact::with_capacity(0)),
            changes: None,
            exact_rows: 0,
            numbered: Numbered::default(),
            rules: Arc::default(),
            updated_at: SystemTime::now(),
            is_complete: false,
        }
    }

    /// Hashes the identity, without touching the table.
    #[inline]
    pub fn prepare(&self, identity: Identity, scratch: &mut Scratch) -> Key {
        match identity {
            // These nearly always come in canonical form. One that does not equals no row, and `find` tries again.
            Identity::Private(text) | Identity::Public(text @ [b's', b'i', b'p', b':', ..]) => Key::of(text),
            _ => Key::of(scratch.canonical(identity)),
        }
    }

    /// Brings the key's place into the cache. The result only keeps the read from being optimised away.
    #[inline]
    pub fn warm(&self, key: Key) -> u64 {
        self.exact.warm(key) ^ self.changes.as_ref().map_or(0, |changes| changes.warm(key))
    }

    /// `key` is what [`Table::prepare`] gave for `identity`.
    #[inline]
    pub fn find(&self, key: Key, identity: Identity, scratch: &mut Scratch) -> Option<Found> {
        match self.exact_row(key) {
            Some(assignment) if !matches!(identity, Identity::Wildcarded(_)) => {
                Some(Found::new(assignment, Form::Exact, identity))
            }
            _ => self.search(identity, Some(key), scratch).map(|(found, _)| found),
        }
    }

    pub fn explain(&self, identity: Identity) -> Option<Explained> {
        let mut scratch = Scratch::default();
        let (found, row) = self.search(identity, None, &mut scratch)?;
        let row = match row {
            Row::Own => Selector::Exact(scratch.canonical(identity)).to_string(),
            Row::Number(number) => number.to_string(),
            Row::Range(first, last) => Rule::Range(first, last).to_string(),
            Row::Prefix(start) => Rule::Prefix(start).to_string(),
            Row::Wildcard(wildcard) => Rule::Wildcard(wildcard.clone()).to_string(),
        };
        Some(Explained { found, row })
    }

    pub fn rows(&self) -> u64 {
        (self.exact_rows + self.rules.rows) as u64
    }

    pub fn memory_bytes(&self) -> u64 {
        let changes = self.changes.as_ref().map_or(0, |changes| changes.memory_bytes());
        (self.exact.memory_bytes() + changes + self.rules.memory_bytes) as u64
    }

    /// When its rows last changed.
    pub fn updated_at(&self) -> SystemTime {
        self.updated_at
    }

    /// Whether an identity that matches no row is known not to exist.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    #[inline]
    fn exact_row(&self, key: Key) -> Option<Assignment> {
        match self.changes.as_ref().and_then(|changes| changes.get(key)) {
            Some(Assignment::DELETED) => None,
            changed => changed.or_else(|| self.exact.get(key)),
        }
    }

    #[inline(never)]
    fn search(&self, identity: Identity, tried: Option<Key>, scratch: &mut Scratch) -> Option<(Found, Row<'_>)> {
        let found = |assignment, form, row| Some((Found::new(assignment, form, identity), row));
        let (canonical, rules) = (scratch.canonical(identity), &*self.rules);
        if let Identity::Wildcarded(_) = identity {
            let (row, assignment) = rules.wildcards.named(canonical)?;
            return found(*assignment, Form::NamedWildcard, Row::Wildcard(row));
        }
        if let Some(assignment) =
            Some(Key::of(canonical)).filter(|&key| Some(key) != tried).and_then(|key| self.exact_row(key))
        {
            return found(assignment, Form::Exact, Row::Own);
        }

        let (number, length) = (Number::of(identity, canonical), canonical.len());
        // A tel URI has just been tried as itself.
        let alias = number.filter(|_| !canonical.starts_with(b"tel:"));
        if let Some(alias) = alias {
            alias.write(&mut scratch.0);
        }
        let (canonical, alias_text) = scratch.0.split_at(length);
        if let Some(alias) = alias.filter(|alias| self.numbered.0[alias.plan() as usize])
            && let Some(assignment) = self.exact_row(Key::of(alias_text))
        {
            return found(assignment, Form::Exact, Row::Number(alias));
        }
        if let Some(range) = number.and_then(|number| rules.ranges.get(number)) {
            return found(range.assignment, Form::Range, Row::Range(range.first, range.last));
        }
        if let Some((start, assignment)) = number.and_then(|number| rules.longest_prefix(number)) {
            return found(assignment, Form::Prefix(!(start.length() as u8)), Row::Prefix(start));
        }
        if rules.wildcards.is_empty() || matches!(identity, Identity::Private(_) | Identity::External(_)) {
            return None;
        }
        let (row, assignment) = rules.wildcards.matching(canonical).or_else(|| rules.wildcards.matching(alias_text))?;
        found(*assignment, Form::Wildcard, Row::Wildcard(row))
    }
}

impl Scratch {
    fn canonical(&mut self, identity: Identity) -> &[u8] {
        self.0.clear();
        identity.write_canonical(&mut self.0);
        &self.0
    }
}
