//! An immutable table, and the order in which its rows are tried.

use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::assignment::{Assignment, Tie};
use super::error::MAX_PROBLEMS;
use super::exact::{Exact, Key, Secret};
use super::identity::Identity;
use super::number::{MAX_DIGITS, Number, Plan};
use super::rules::Rules;
use super::selector::{Rule, Selector, Wildcard};
use super::targets::{Targets, UNUSABLE, name_at};

#[derive(Clone, Debug)]
pub struct Table {
    pub(super) secret: Secret,
    pub(super) exact: Arc<Exact>,
    /// Exact rows that a live source has set or deleted since `exact` was built.
    pub(super) changes: Option<Arc<Exact>>,
    pub(super) exact_rows: usize,
    pub(super) numbered: Numbered,
    pub(super) rules: Arc<Rules>,
    /// The names that rows give, which a later configuration may no longer have.
    pub(super) targets: Arc<[String]>,
    /// How many rows give each. Only a live source counts them: a file is refused for an unknown name.
    pub(super) rows_by_target: Vec<u64>,
    /// The users of a live source's rows that cannot be used. They are not unknown.
    pub(super) unusable: Option<Arc<Table>>,
    pub(super) unusable_rows: u64,
    pub(super) updated_at: SystemTime,
    pub(super) is_complete: bool,
}

/// Whether there may be exact rows of `tel:`, of `imsi:` and of a bare IMSI. Looking for one is a second cache miss.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub(super) struct Numbered {
    plans: [bool; 2],
    bare: bool,
}

impl Numbered {
    #[inline]
    pub fn note(&mut self, exact_row: &[u8]) {
        self.plans[Plan::Tel as usize] |= exact_row.starts_with(b"tel:");
        self.plans[Plan::Imsi as usize] |= exact_row.starts_with(b"imsi:");
        self.bare |= exact_row.len() <= MAX_DIGITS && exact_row.first().is_some_and(u8::is_ascii_digit);
    }
}

/// A thread's room for canonical forms.
#[derive(Default)]
pub struct Scratch(Vec<u8>);

#[derive(Clone, Copy, Debug)]
pub struct Found {
    /// An index into the table's targets, which begin with those that it was loaded with. Or [`super::OF_ROUTE`].
    pub target: usize,
    pub priority: Option<u8>,
    pub tie: Option<Tie>,
    rank: Rank,
}

/// The lowest wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    certainty: Certainty,
    form: Form,
    is_private: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Certainty {
    Sure,
    /// The identity or the row does not say what its digits are.
    Guessed,
    Unusable,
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
    /// Its target's name.
    pub target: String,
}

/// The row that matched.
enum Row<'a> {
    Own,
    Number(Number),
    BareImsi(Number),
    Range(Number, Number),
    Prefix(Number),
    Wildcard(&'a Wildcard),
}

type Match<'a> = (Assignment, Form, Row<'a>);

const IMSI_SCHEME: usize = "imsi:".len();

impl Found {
    #[inline]
    fn new(assignment: Assignment, form: Form, identity: Identity) -> Found {
        let is_private = matches!(identity, Identity::Private(_));
        let rank = Rank { certainty: Certainty::Sure, form, is_private };
        Found { target: assignment.target(), priority: assignment.priority(), tie: assignment.tie(), rank }
    }

    fn only(self, certainty: Certainty) -> Found {
        Found { rank: Rank { certainty, ..self.rank }, ..self }
    }

    /// What two identities of one request come to. On a tie a public one wins, and then `self`.
    #[inline]
    pub fn merge(self, other: Found) -> Found {
        let winner = if other.rank < self.rank { other } else { self };
        Found { priority: self.priority.into_iter().chain(other.priority).min(), ..winner }
    }
}

impl Table {
    /// What stands in for a table that has not been read yet.
    pub(super) fn unavailable() -> Table {
        Table {
            secret: Secret::draw(),
            exact: Arc::default(),
            changes: None,
            exact_rows: 0,
            numbered: Numbered::default(),
            rules: Arc::default(),
            targets: Arc::default(),
            rows_by_target: Vec::new(),
            unusable: None,
            unusable_rows: 0,
            updated_at: SystemTime::now(),
            is_complete: false,
        }
    }

    /// Hashes the identity, without touching the table.
    #[inline]
    pub fn prepare(&self, identity: Identity, scratch: &mut Scratch) -> Key {
        match identity {
            // These nearly always come in canonical form. One that does not equals no row, and `find` tries again.
            Identity::Private(text) | Identity::Public(text @ [b's', b'i', b'p', b':', ..]) => self.secret.key(text),
            _ => self.secret.key(scratch.canonical(identity)),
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

    pub fn look_up(&self, identity: Identity) -> Option<Found> {
        self.search(identity, None, &mut Scratch::default()).map(|(found, _)| found)
    }

    pub fn explain(&self, identity: Identity) -> Option<Explained> {
        let mut scratch = Scratch::default();
        let (found, row) = self.search(identity, None, &mut scratch)?;
        let row = match row {
            Row::Own => Selector::Exact(scratch.canonical(identity)).to_string(),
            Row::Number(number) => number.to_string(),
            Row::BareImsi(number) => number.to_string().split_off(IMSI_SCHEME),
            Row::Range(first, last) => Rule::Range(first, last).to_string(),
            Row::Prefix(start) => Rule::Prefix(start).to_string(),
            Row::Wildcard(wildcard) => Rule::Wildcard(wildcard.clone()).to_string(),
        };
        Some(Explained { found, row, target: self.target_name(found).into() })
    }

    pub(super) fn target_name(&self, found: Found) -> &str {
        name_at(&self.targets, found.target)
    }

    /// For each of its targets, the index among the configured ones.
    pub fn resolve_targets(&self, configured: &[String]) -> Vec<Option<usize>> {
        let configured = Targets::new(configured);
        self.targets.iter().map(|name| configured.find(name)).collect()
    }

    /// The targets that are not configured, and how many rows give each.
    fn strays(&self, configured: &[String]) -> Vec<(&str, u64)> {
        let all = self.targets.iter().zip(&self.rows_by_target).zip(self.resolve_targets(configured));
        all.filter(|((_, rows), index)| **rows > 0 && index.is_none())
            .map(|((name, rows), _)| (&**name, *rows))
            .collect()
    }

    /// Each with a sentence about it.
    pub(super) fn describe_strays(&self, configured: &[String]) -> Vec<(String, String)> {
        let describe = |(name, rows): (&str, u64)| {
            let cause = Targets::new(configured).unknown(name);
            (name.into(), format!("the users of {rows} rows get 3002: {cause}"))
        };
        self.strays(configured).into_iter().take(MAX_PROBLEMS).map(describe).collect()
    }

    /// Those whose users get 3002: their target is not configured, or they cannot be used.
    pub fn unroutable_rows(&self, configured: &[String]) -> u64 {
        self.strays(configured).iter().map(|(_, rows)| rows).sum::<u64>() + self.unusable_rows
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

    pub(super) fn exact_entries(&self) -> impl Iterator<Item = (Key, Assignment)> {
        let changes = self.changes.as_deref();
        let kept = self.exact.iter().filter(move |&(key, _)| changes.is_none_or(|changes| changes.get(key).is_none()));
        kept.chain(changes.into_iter().flat_map(Exact::iter).filter(|&(_, change)| change != Assignment::DELETED))
    }

    #[inline]
    pub(super) fn exact_row(&self, key: Key) -> Option<Assignment> {
        match self.changes.as_ref().and_then(|changes| changes.get(key)) {
            Some(Assignment::DELETED) => None,
            changed => changed.or_else(|| self.exact.get(key)),
        }
    }

    #[inline(never)]
    fn search(&self, identity: Identity, tried: Option<Key>, scratch: &mut Scratch) -> Option<(Found, Row<'_>)> {
        let found = |(assignment, form, row)| (Found::new(assignment, form, identity), row);
        let canonical = scratch.canonical(identity);
        if let Identity::Wildcarded(_) = identity {
            let named = self.rules.wildcards.named(canonical);
            let named = named.map(|(row, assignment)| found((*assignment, Form::NamedWildcard, Row::Wildcard(row))));
            return named.or_else(|| self.among_unusable(identity, scratch));
        }
        let key = Some(self.secret.key(canonical)).filter(|&key| Some(key) != tried);
        if let Some(assignment) = key.and_then(|key| self.exact_row(key)) {
            return Some(found((assignment, Form::Exact, Row::Own)));
        }

        let (number, length) = (Number::of(identity, canonical), canonical.len());
        let is_public = !matches!(identity, Identity::Private(_) | Identity::External(_));
        // A tel URI has just been tried as itself.
        let alias = number.filter(|_| !canonical.starts_with(b"tel:"));
        alias.inspect(|alias| alias.write(&mut scratch.0));
        let (canonical, alias_text) = scratch.0.split_at(length);
        let sure = (alias.and_then(|alias| self.by_exact_number(alias, alias_text)))
            .or_else(|| self.by_range_or_prefix(number?))
            .or_else(|| {
                [canonical, alias_text].into_iter().filter(|_| is_public).find_map(|text| self.by_wildcard(text))
            });
        if let Some(sure) = sure {
            return Some(found(sure));
        }

        let bare = alias.filter(|alias| self.numbered.bare && alias.plan() == Plan::Imsi).and_then(|imsi| {
            Some((self.exact_row(self.secret.key(&alias_text[IMSI_SCHEME..]))?, Form::Exact, Row::BareImsi(imsi)))
        });
        let guess = Number::guess(identity, canonical);
        match bare.or_else(|| self.by_guess(guess?, &mut scratch.0)).map(found) {
            Some((found, row)) => Some((found.only(Certainty::Guessed), row)),
            None => self.among_unusable(identity, scratch),
        }
    }

    /// `text` is the number as a row spells it.
    fn by_exact_number(&self, number: Number, text: &[u8]) -> Option<Match<'_>> {
        let assignment =
            self.numbered.plans[number.plan() as usize].then(|| self.exact_row(self.secret.key(text)))??;
        Some((assignment, Form::Exact, Row::Number(number)))
    }

    fn by_range_or_prefix(&self, number: Number) -> Option<Match<'_>> {
        if let Some(range) = self.rules.ranges.get(number) {
            return Some((range.assignment, Form::Range, Row::Range(range.first, range.last)));
        }
        let (start, assignment) = self.rules.longest_prefix(number)?;
        Some((assignment, Form::Prefix(!(start.length() as u8)), Row::Prefix(start)))
    }

    fn by_wildcard(&self, text: &[u8]) -> Option<Match<'_>> {
        let wildcards = Some(&self.rules.wildcards).filter(|wildcards| !wildcards.is_empty())?;
        wildcards.matching(text).map(|(row, assignment)| (*assignment, Form::Wildcard, Row::Wildcard(row)))
    }

    fn by_guess(&self, number: Number, text: &mut Vec<u8>) -> Option<Match<'_>> {
        text.clear();
        number.write(text);
        let exact = self.by_exact_number(number, text);
        match number.plan() {
            Plan::Tel => exact.or_else(|| self.by_range_or_prefix(number)).or_else(|| self.by_wildcard(text)),
            // An `imsi:` row is for the domains of TS 23.003 alone. A subscriber's row is for all its aliases.
            Plan::Imsi => exact.filter(|(assignment, ..)| assignment.tie().is_some()),
        }
    }

    fn among_unusable(&self, identity: Identity, scratch: &mut Scratch) -> Option<(Found, Row<'_>)> {
        let (found, row) = self.unusable.as_ref()?.search(identity, None, scratch)?;
        Some((Found { target: UNUSABLE, ..found.only(Certainty::Unusable) }, row))
    }
}

impl Scratch {
    fn canonical(&mut self, identity: Identity) -> &[u8] {
        self.0.clear();
        identity.write_canonical(&mut self.0);
        &self.0
    }
}
