//! What changes for users from one table to another.

use foldhash::{HashMap, HashSet};

use super::assignment::Assignment;
use super::error::LoadError;
use super::identity::Identity;
use super::rules::gather;
use super::selector::{Rule, Selector};
use super::source::Location;
use super::table::Table;
use super::targets::{Targets, Untargeted, name_at};
use super::{file, redis};

const EXAMPLES: usize = 10;

#[derive(Default)]
pub struct Comparison {
    pub rows_before: u64,
    pub rows: u64,
    pub added: Difference,
    pub removed: Difference,
    /// To another target.
    pub moved: Difference,
    /// With the same target.
    pub reprioritised: Difference,
}

#[derive(Default)]
pub struct Difference {
    /// Hashes of their spellings, since a row may come twice.
    rows: HashSet<u64>,
    users: HashSet<u64>,
    /// The first few, each with what it is assigned.
    pub examples: Vec<(String, String)>,
}

impl Difference {
    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    /// Rows with one tie count once.
    pub fn users(&self) -> usize {
        self.users.len()
    }

    fn add(&mut self, selector: &Selector, own: &Said, describe: impl FnOnce() -> String) {
        let spelling = selector.to_string();
        let hash = xxhash_rust::xxh3::xxh3_64(spelling.as_bytes());
        self.users.insert(own.tie.unwrap_or(hash));
        if self.rows.insert(hash) && self.examples.len() < EXAMPLES {
            self.examples.push((spelling, describe()));
        }
    }
}

/// What a table says of some identities.
struct Said<'a> {
    target: &'a str,
    priority: Option<u8>,
    tie: Option<u64>,
}

struct Side<'a> {
    location: &'a Location,
    table: Table,
    rules: HashMap<Rule, Assignment>,
    /// For the rows that name none.
    target: Option<&'a str>,
    configured: &'a [String],
}

impl<'a> Side<'a> {
    /// It may name targets that are no longer configured.
    fn open(location: &'a Location, target: Option<&'a str>, configured: &'a [String]) -> Result<Side<'a>, LoadError> {
        let (table, rules) = match location {
            Location::File(path) if std::fs::metadata(path).is_ok_and(|own| !own.is_file() && !own.is_dir()) => {
                return Err(LoadError::new(location, "a comparison reads it twice, so it must be a file"));
            }
            Location::File(path) => {
                let mut rules = HashMap::default();
                let loaded = file::load(path, any_targets(configured), |selector: &Selector, own: Assignment| {
                    if let Selector::Rule(rule) = selector {
                        gather(&mut rules, rule, own);
                    }
                    true
                });
                (loaded?.table, rules)
            }
            Location::Redis(address) => redis::read(address)?,
        };
        Ok(Side { location, table, rules, target, configured })
    }

    fn for_each(&self, mut each: impl FnMut(&Selector, Said)) -> Result<(), LoadError> {
        let mut visit = |selector: &Selector| _ = self.says(selector).map(|said| each(selector, said));
        match self.location {
            Location::Redis(address) => redis::visit(address, visit),
            Location::File(path) => {
                let visit = |selector: &Selector, _| {
                    visit(selector);
                    true
                };
                file::load(path, any_targets(self.configured), visit).map(drop)
            }
        }
    }

    /// An identity counts by whichever row matches it. A range, prefix or wildcard counts by its very own.
    fn says(&self, selector: &Selector) -> Option<Said<'_>> {
        let (target, priority, tie) = match selector {
            Selector::Rule(rule) => self.rules.get(rule).map(|own| (own.target(), own.priority(), own.tie()))?,
            Selector::Exact(canonical) => {
                let found = self.table.look_up(Identity::from_bytes(canonical))?;
                (found.target, found.priority, found.tie)
            }
        };
        let otherwise = self.target.filter(|_| target == super::OF_ROUTE);
        let target = otherwise.unwrap_or_else(|| name_at(&self.table.targets, target));
        Some(Said { target, priority, tie: tie.map(|tie| tie.bits()) })
    }
}

/// A configured name such as `na` must not be taken for an empty cell.
fn any_targets(configured: &[String]) -> Targets {
    let mut targets = Targets::open(configured);
    targets.untargeted = Untargeted::Any;
    targets
}

/// `target` is for rows that name none.
pub fn compare(
    old: &Location,
    new: &Location,
    target: Option<&str>,
    configured: &[String],
) -> Result<Comparison, LoadError> {
    let (old, new) = (Side::open(old, target, configured)?, Side::open(new, target, configured)?);
    let mut found = Comparison { rows_before: old.table.rows(), rows: new.table.rows(), ..Comparison::default() };
    let level = |said: &Said| said.priority.map_or("none".into(), |level| level.to_string());
    let mut note_change = |selector: &Selector, before: &Said, now: &Said| {
        if !before.target.eq_ignore_ascii_case(now.target) {
            found.moved.add(selector, now, || format!("from {} to {}", before.target, now.target));
        } else if before.priority != now.priority {
            found.reprioritised.add(selector, now, || format!("from {} to {}", level(before), level(now)));
        }
    };
    new.for_each(|selector, now| match old.says(selector) {
        Some(before) => note_change(selector, &before, &now),
        None => found.added.add(selector, &now, || now.target.into()),
    })?;
    old.for_each(|selector, before| match new.says(selector) {
        Some(now) => note_change(selector, &before, &now),
        None => found.removed.add(selector, &before, || before.target.into()),
    })?;
    Ok(found)
}
