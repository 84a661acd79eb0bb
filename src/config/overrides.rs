//! `--set KEY=VALUE`: values that replace the file's before anything is checked.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue};

use super::outline::NAMING_KEYS;

/// The sections that are lists of entries.
const LISTS: [&str; 7] = ["listen", "client", "pool", "server", "instance", "route", "rewrite"];

#[derive(Clone, Debug)]
pub struct Override {
    key: String,
    value: String,
}

impl FromStr for Override {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Override, Self::Err> {
        let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, as in node.host=dra7.example")?;
        if key.trim().split('.').any(str::is_empty) || !key.contains('.') {
            return Err("write the key with its section, as in node.host or pool.east.timeout");
        }
        Ok(Override { key: key.trim().into(), value: value.into() })
    }
}

/// Without the value, which may be a password.
impl fmt::Display for Override {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "--set {}", self.key)
    }
}

impl Override {
    /// All that it adds gets `span`, so that a fault in it can be traced back.
    pub(super) fn apply<'a>(&'a self, file: &mut DeTable<'a>, span: &Range<usize>) -> Result<(), String> {
        let (mut table, mut rest) = (file, self.key.as_str());
        while let Some((section, after)) = rest.split_once('.') {
            if LISTS.contains(&section) && !table.contains_key(section) {
                return Err(format!("the file has no [[{section}]], and --set adds none"));
            }
            let empty = || Spanned::new(span.clone(), DeValue::Table(DeTable::new()));
            (table, rest) =
                match table.entry(Spanned::new(span.clone(), section.into())).or_insert_with(empty).get_mut() {
                    DeValue::Table(inner) => (inner, after),
                    DeValue::Array(entries) => find_entry(entries, section, after)?,
                    _ => return Err(format!("`{section}` is a value, and has no keys")),
                };
        }
        let key = Spanned::new(span.clone(), Cow::from(rest));
        let was_text = table.remove(&key).is_some_and(|old| old.get_ref().is_str());
        table.insert(key, with_span(self.parsed(was_text), span));
        Ok(())
    }

    /// Text needs no quotes, unless it would be a number and the file does not show that it is text.
    fn parsed(&self, was_text: bool) -> DeValue<'_> {
        let value = DeValue::parse(self.value.trim()).ok().map(Spanned::into_inner);
        let is_meant = |value: &DeValue| value.is_str() || !was_text && !value.is_datetime();
        value.filter(is_meant).unwrap_or(DeValue::String(self.value.as_str().into()))
    }
}

/// The entry that `path` begins with, and the rest of the path. Names hold dots, so the longest one counts.
fn find_entry<'t, 'a, 'p>(
    entries: &'t mut DeArray<'a>,
    section: &str,
    path: &'p str,
) -> Result<(&'t mut DeTable<'a>, &'p str), String> {
    let after = |name: &str| {
        let (start, rest) = path.split_at_checked(name.len())?;
        rest.strip_prefix('.').filter(|_| start.eq_ignore_ascii_case(name))
    };
    let by_name = entries.iter().enumerate().flat_map(|(index, entry)| {
        let names = NAMING_KEYS.iter().filter_map(|key| entry.get_ref().get(*key)?.get_ref().as_str());
        names.filter_map(after).map(str::len).min().map(|left| (left, index))
    });
    let mut named: Vec<_> = by_name.collect();
    named.sort_unstable();
    let by_number = || path.split_once('.').and_then(|(number, rest)| Some((rest.len(), number.parse().ok()?)));
    let (count, last) = (entries.len(), entries.len().saturating_sub(1));
    let found = match named[..] {
        [(first, _), (second, _), ..] if first == second => {
            return Err(format!("several [[{section}]] have that name; give a number from 0 to {last}"));
        }
        [best, ..] => Some(best),
        [] => by_number().or((count == 1 && !path.contains('.')).then_some((path.len(), 0))),
    };
    match found.and_then(|(left, index)| Some((entries.get_mut(index)?.get_mut(), left))) {
        Some((DeValue::Table(entry), left)) => Ok((entry, &path[path.len() - left..])),
        _ => Err(format!(
            "there is no such [[{section}]]; after `{section}.` give its name, or a number from 0 to {last}"
        )),
    }
}

fn with_span<'a>(value: DeValue<'a>, span: &Range<usize>) -> Spanned<DeValue<'a>> {
    let moved = |inner: Spanned<DeValue<'a>>| with_span(inner.into_inner(), span);
    let value = match value {
        DeValue::Array(items) => DeValue::Array(items.into_iter().map(moved).collect()),
        DeValue::Table(table) => DeValue::Table(
            table.into_iter().map(|(key, item)| (Spanned::new(span.clone(), key.into_inner()), moved(item))).collect(),
        ),
        plain => plain,
    };
    Spanned::new(span.clone(), value)
}
