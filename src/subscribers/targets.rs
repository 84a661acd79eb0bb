//! The names that rows give as their target.

use super::assignment::Assignment;
use super::error::{personal, quoted};

/// The index for a row that names no target, and goes where its route says.
pub const OF_ROUTE: usize = Assignment::TARGETS - 1;
/// The index for a row that is there, but does not say where its user is.
pub(super) const UNUSABLE: usize = Assignment::TARGETS - 2;
/// Names beyond the configured ones. Whoever writes more has put something else in their place.
const MAX_LEARNED: usize = 4096;
const MAX_NAME: usize = 255;

/// Which rows may go without a target. Each allows more than the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Untargeted {
    #[default]
    None,
    /// Those of a table that has no such column.
    WithoutColumn,
    Any,
}

#[derive(Clone, Debug)]
pub(super) struct Targets {
    names: Vec<String>,
    /// By the name as configured, and in lower case.
    indices: foldhash::HashMap<String, usize>,
    /// How many more names it takes from rows. `None`: they are errors.
    room: Option<usize>,
    pub untargeted: Untargeted,
    /// The index for a row without a target.
    pub otherwise: usize,
}

impl Targets {
    pub fn new(names: &[String]) -> Targets {
        let (names, mut indices) = (&names[..names.len().min(UNUSABLE - MAX_LEARNED)], foldhash::HashMap::default());
        for (index, name) in names.iter().enumerate() {
            let first = *indices.entry(name.to_lowercase()).or_insert(index);
            indices.entry(name.clone()).or_insert(first);
        }
        Targets { names: names.to_vec(), indices, room: None, untargeted: Untargeted::None, otherwise: OF_ROUTE }
    }

    /// Takes any name, for a table that outlives a configuration.
    pub fn open(names: &[String]) -> Targets {
        Targets { room: Some(MAX_LEARNED), ..Targets::new(names) }
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn name(&self, assignment: Assignment) -> &str {
        name_at(&self.names, assignment.target())
    }

    #[inline]
    pub fn find(&self, name: &str) -> Option<usize> {
        self.indices.get(name).or_else(|| self.indices.get(&name.to_lowercase())).copied()
    }

    #[inline]
    pub fn index(&mut self, name: &str) -> Result<usize, String> {
        self.find(name).map_or_else(|| self.learn(name), Ok)
    }

    #[cold]
    fn learn(&mut self, name: &str) -> Result<usize, String> {
        match &mut self.room {
            Some(room @ 1..) if (1..=MAX_NAME).contains(&name.len()) && name.bytes().all(|own| own > b' ') => {
                *room -= 1
            }
            _ => return Err(self.unknown(name)),
        }
        self.indices.insert(name.to_lowercase(), self.names.len());
        self.names.push(name.into());
        Ok(self.names.len() - 1)
    }

    pub fn unknown(&self, name: &str) -> String {
        if name.is_empty() {
            return "the target is missing; give a pool's name or a server's host".into();
        }
        // A row whose columns have slipped has an identity here.
        let is_identity = name.contains(['@', ':']) || name.bytes().filter(u8::is_ascii_digit).count() > 6;
        let shown = if is_identity { personal(name) } else { quoted(name) };
        match crate::nearest::nearest(name, self.names.iter().map(String::as_str)) {
            Some((nearest, _)) => format!("unknown target {shown}; the nearest pool or server is {}", quoted(nearest)),
            None => format!("unknown target {shown}; no pool is configured"),
        }
    }
}

pub(super) fn name_at(names: &[String], index: usize) -> &str {
    names
        .get(index)
        .map_or(if index == OF_ROUTE { "the route's target" } else { "the row cannot be used" }, String::as_str)
}
