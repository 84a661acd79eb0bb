//! What a row's cells say, whichever of the two layouts the table has.

use super::cells::{self, Kind, is_digits, trim};
use super::header::{Column, Header};
use crate::subscribers::assignment::{Tie, parse_priority};
use crate::subscribers::doubts::{NATIONAL, SHORTEST_IMSI, doubt, is_null};
use crate::subscribers::error::personal;
use crate::subscribers::number::{MAX_DIGITS, Plan};
use crate::subscribers::place::Line;
use crate::subscribers::selector::{Rule, Selector};

/// What stops the reading.
pub(super) type Fatal = (Line, String);

/// Takes what is read, and returns false to stop that.
pub(super) trait Sink: FnMut(Line, Item) -> bool {}
impl<T: FnMut(Line, Item) -> bool> Sink for T {}

pub(super) enum Item<'a> {
    Row(Row<'a>),
    Error(String),
    Warning(String),
}

pub(super) struct Row<'a> {
    pub identities: &'a Identities,
    /// `None` if the table has no such column.
    pub target: Option<&'a str>,
    pub priority: Option<u8>,
    pub tie: Option<Tie>,
    /// The row holds all of a subscriber, rather than one identity.
    pub is_subscriber: bool,
}

#[derive(Default)]
pub(super) struct Identities {
    /// The exact ones in canonical form, back to back.
    text: Vec<u8>,
    ends: Vec<usize>,
    pub rules: Vec<Rule>,
}

impl Identities {
    #[inline]
    pub fn exact(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.text[std::mem::replace(&mut start, end)..end])
    }

    #[inline]
    fn push_exact(&mut self, scheme: &str, rest: &[u8]) {
        self.text.extend_from_slice(scheme.as_bytes());
        self.text.extend_from_slice(rest);
        self.ends.push(self.text.len());
    }

    /// By the identity that changes least, so that a new number does not move its subscriber to another server.
    #[inline]
    fn tie(&self) -> Option<Tie> {
        let rank = |identity: &[u8]| match identity {
            [b'i', b'm', b's', b'i', b':', ..] => 0,
            [b't', b'e', b'l', b':', ..] => 2,
            [b's', b'i', b'p', b':', ..] | [b's', b'i', b'p', b's', b':', ..] => 3,
            _ => 1,
        };
        self.exact().min_by_key(|&identity| (rank(identity), identity)).map(Tie::of)
    }
}

pub(super) struct Rows {
    header: Header,
    is_wide: bool,
    identities: Identities,
    doubts: Vec<String>,
    value: String,
    canonical: Vec<u8>,
}

impl Rows {
    pub fn new(mut header: Header, line: Line, sink: &mut impl Sink) -> Rows {
        for warning in header.warnings.drain(..) {
            sink(line, Item::Warning(warning));
        }
        let (is_wide, identities) = (!header.has(Column::Identity), Identities::default());
        Rows { header, is_wide, identities, doubts: Vec::new(), value: String::new(), canonical: Vec::new() }
    }

    pub fn columns(&self) -> usize {
        self.header.columns.len()
    }

    /// Tells whether to go on. Without a `delimiter`, cells beyond the header are notes.
    #[inline]
    pub fn read<'a>(
        &mut self,
        line: Line,
        fields: impl Iterator<Item = &'a str>,
        delimiter: Option<u8>,
        sink: &mut impl Sink,
    ) -> bool {
        let Identities { text, ends, rules } = &mut self.identities;
        text.clear();
        ends.clear();
        rules.clear();
        self.doubts.clear();
        let (mut target, mut priority, mut tie, mut identity) = ("", "", "", "");
        // An empty row, or the header again, where files have been joined.
        let (mut is_empty, mut is_header, mut fault) = (true, true, None);
        let mut moves_priority = false;
        for (index, field) in fields.enumerate() {
            if is_header && !trim(field).is_empty() {
                let is_priority = matches!(self.header.columns.get(index), Some((_, Some(Column::Priority))));
                moves_priority |= is_priority != trim(field).eq_ignore_ascii_case("priority");
            }
            let (name, column) = match (self.header.columns.get(index), delimiter) {
                (Some((name, Some(column))), _) => (name, *column),
                (None, Some(delimiter)) if !trim(field).is_empty() => {
                    return sink(line, Item::Error(surplus(self.header.columns.len(), delimiter)));
                }
                _ => continue,
            };
            let cell = trim(field);
            is_empty &= cell.is_empty();
            is_header &= cell.eq_ignore_ascii_case(name) || matches!(column, Column::Priority | Column::Tie);
            match column {
                Column::Identity => identity = cell,
                Column::Target => target = cell,
                Column::Priority => priority = cell,
                Column::Tie => tie = cell,
                Column::Aliases(kind) => {
                    let added = cells::split(cell, |value| self.add_alias(kind, value));
                    fault = fault.or(added.err());
                }
            }
        }
        if is_empty || is_header && (self.is_wide || !target.is_empty() || !self.header.has(Column::Target)) {
            let doubt = "this header has \"priority\" in another column than the first, which counts";
            return is_empty || !moves_priority || sink(line, Item::Warning(doubt.into()));
        } else if !self.is_wide {
            fault = self.add(identity).err();
        }
        let priority = match fault.map_or_else(|| parse_priority(or_empty(priority)), Err) {
            Ok(priority) => priority,
            Err(cause) => return sink(line, Item::Error(cause)),
        };
        if self.identities.ends.is_empty() && self.identities.rules.is_empty() {
            return sink(line, Item::Warning("the row has no identity, and is left out".into()));
        }
        for doubt in self.doubts.drain(..) {
            sink(line, Item::Warning(doubt));
        }
        let row = Row {
            identities: &self.identities,
            target: (!target.is_empty() || self.header.has(Column::Target)).then_some(target),
            priority,
            tie: if self.is_wide { self.identities.tie() } else { Tie::parse(or_empty(tie).as_bytes()) },
            is_subscriber: self.is_wide,
        };
        sink(line, Item::Row(row))
    }

    #[inline]
    fn add(&mut self, text: &str) -> Result<(), String> {
        let selector = Selector::parse(text, &mut self.canonical)?;
        self.doubts.extend(doubt(text, &selector).map(|doubt| format!("{} {doubt}", personal(text))));
        match selector {
            Selector::Exact(canonical) => self.identities.push_exact("", canonical),
            Selector::Rule(rule) => self.identities.rules.push(rule),
        }
        Ok(())
    }

    #[inline]
    fn add_alias(&mut self, kind: Kind, given: &str) -> Result<(), String> {
        let Some((scheme, value)) = cells::complete(kind, given) else { return Ok(()) };
        let (start, digits) = (self.identities.text.len(), value.strip_prefix('+').filter(|_| scheme == "tel:"));
        let digits = Some(digits.unwrap_or(value)).filter(|digits| digits.len() <= MAX_DIGITS && is_digits(digits));
        match (scheme, digits) {
            ("", _) => return self.add(value),
            ("imsi:", Some(digits)) => self.identities.push_exact(scheme, digits.as_bytes()),
            ("tel:", Some(digits)) => {
                self.doubts.extend(digits.starts_with('0').then(|| format!("{} {NATIONAL}", personal(given))));
                self.identities.push_exact("tel:+", digits.as_bytes());
            }
            _ => {
                let mut text = std::mem::take(&mut self.value);
                text.clear();
                text.extend([scheme, value]);
                let added = self.add(&text);
                self.value = text;
                added?;
            }
        }
        let is_short = match (self.identities.text[start..].strip_prefix(b"imsi:"), self.identities.rules.last()) {
            (Some(digits), _) => cells::has_lost_zeros(digits),
            (None, Some(Rule::Range(first, _))) => {
                scheme == "imsi:" && first.plan() == Plan::Imsi && first.length() < SHORTEST_IMSI
            }
            _ => false,
        };
        if is_short {
            let remedy = "format the column as text and export it again, or write imsi: before one that is this short";
            return Err(format!(
                "{} is too short for an IMSI, as if it had lost a leading zero; {remedy}",
                personal(given)
            ));
        }
        Ok(())
    }
}

#[inline]
fn or_empty(cell: &str) -> &str {
    if is_null(cell) { "" } else { cell }
}

#[cold]
fn surplus(columns: usize, delimiter: u8) -> String {
    let delimiter = char::from(delimiter);
    format!("the row has more fields than the header's {columns}; put a field that holds {delimiter:?} in quotes")
}
