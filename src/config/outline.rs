//! A configuration as it was written, kept so that a reload can say what has changed.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use toml::{Table, Value};
use xxhash_rust::xxh3::xxh3_64;

use super::problem::may_hold_a_secret;

/// The first of these that an entry has is what it is called.
pub(super) const NAMING_KEYS: [&str; 3] = ["name", "host", "realm"];
/// The keys that name a file which a reload reads again.
const FILES: [(&str, &str); 4] = [("tls", "certificate"), ("tls", "key"), ("tls", "ca"), ("admin", "token_file")];
const MAX_LINES: usize = 50;

#[derive(Clone, Debug, Default)]
pub struct Outline {
    keys: Table,
    /// A hash of each of [`FILES`].
    contents: [Option<u64>; FILES.len()],
}

impl Outline {
    pub(super) fn new(keys: Table, folder: &Path) -> Outline {
        let hash = |(section, key)| {
            // It has been read once already, which a pipe allows no more.
            let path = Some(folder.join(keys.get(section)?.get(key)?.as_str()?)).filter(|path| path.is_file())?;
            Some(xxh3_64(&std::fs::read(path).ok()?))
        };
        Outline { contents: FILES.map(hash), keys }
    }

    /// A line for each difference. Keys are written as `--set` takes them.
    pub fn changes_since(&self, old: &Outline) -> Vec<String> {
        let mut lines = Vec::new();
        compare_tables("", &old.keys, &self.keys, &mut lines);
        for ((section, key), pair) in FILES.iter().zip(old.contents.iter().zip(&self.contents)) {
            if matches!(pair, (Some(old), Some(new)) if old != new) {
                lines.push(format!("{section}.{key}: the file holds something else"));
            }
        }
        if lines.len() > MAX_LINES {
            let left_out = lines.drain(MAX_LINES..).count();
            lines.push(format!("and {left_out} more changes"));
        }
        lines
    }
}

fn compare_tables(prefix: &str, old: &Table, new: &Table, lines: &mut Vec<String>) {
    let empty = Table::new();
    for key in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
        let (path, sides) = (format!("{prefix}{key}"), [old.get(key), new.get(key)]);
        let is_list_of_entries = |value: &Value| value.as_array().is_some_and(|all| all.iter().any(Value::is_table));
        match sides {
            [old, new] if old == new => {}
            _ if sides.into_iter().flatten().all(Value::is_table) => {
                let [old, new] = sides.map(|side| side.and_then(Value::as_table).unwrap_or(&empty));
                compare_tables(&format!("{path}."), old, new, lines);
            }
            _ if sides.into_iter().flatten().any(is_list_of_entries) => compare_entries(&path, sides.map(named), lines),
            _ => match sides.map(|side| side.map_or("not set".into(), Value::to_string)) {
                texts if texts.iter().any(|text| may_hold_a_secret(text)) => lines.push(format!("{path}: changed")),
                [old, new] => lines.push(format!("{path}: was {old}, is {new}")),
            },
        }
    }
}

fn compare_entries(path: &str, [old, new]: [Vec<(String, &Table)>; 2], lines: &mut Vec<String>) {
    let [before, after] = [&old, &new].map(|all| HashMap::<_, _>::from_iter(all.iter().map(|(name, it)| (name, *it))));
    let (kept, removed): (Vec<_>, Vec<_>) = old.iter().map(|(name, _)| name).partition(|name| after.contains_key(name));
    lines.extend(removed.iter().map(|name| format!("{path}.{name}: removed")));
    for (name, entry) in &new {
        match before.get(name) {
            Some(earlier) => compare_tables(&format!("{path}.{name}."), earlier, entry, lines),
            None => lines.push(format!("{path}.{name}: added")),
        }
    }
    if !new.iter().map(|(name, _)| name).filter(|name| before.contains_key(name)).eq(kept) {
        lines.push(format!("{path}: the order has changed"));
    }
}

/// Each entry under its name, or under its number if it has no name to itself.
fn named(list: Option<&Value>) -> Vec<(String, &Table)> {
    fn name(entry: &Table) -> Option<&str> {
        NAMING_KEYS.iter().find_map(|key| entry.get(*key)?.as_str())
    }
    let entries = || list.and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_table);
    let mut bearers = HashMap::<_, usize>::new();
    entries().filter_map(name).for_each(|name| *bearers.entry(name).or_default() += 1);
    let label =
        |index: usize, entry| name(entry).filter(|name| bearers[name] == 1).map_or(index.to_string(), String::from);
    entries().enumerate().map(|(index, entry)| (label(index, entry), entry)).collect()
}
