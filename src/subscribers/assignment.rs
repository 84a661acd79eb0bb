//! What a row says of its identities: a target and a priority.

use std::num::NonZeroU32;

use super::error::quoted;

const LOWEST_PRIORITY: u8 = 15;
const NO_PRIORITY: u8 = u8::MAX;

/// The target's index plus one, above a byte of priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Assignment(NonZeroU32);

impl Assignment {
    /// In a layer of changes, hides the row beneath.
    pub const DELETED: Assignment = Assignment(NonZeroU32::MAX);

    pub fn new(target: usize, priority: Option<u8>) -> Assignment {
        let bits = (target as u32) << 8 | u32::from(priority.unwrap_or(NO_PRIORITY));
        Assignment(const { NonZeroU32::new(1 << 8).unwrap() }.saturating_add(bits))
    }

    #[inline]
    pub fn from_bits(bits: u32) -> Option<Assignment> {
        NonZeroU32::new(bits).map(Assignment)
    }

    pub fn bits(self) -> u32 {
        self.0.get()
    }

    #[inline]
    pub fn target(self) -> usize {
        (self.bits() >> 8) as usize - 1
    }

    #[inline]
    pub fn priority(self) -> Option<u8> {
        Some(self.bits() as u8).filter(|&level| level != NO_PRIORITY)
    }

    /// Lower for a more important priority, and highest for none.
    pub fn importance(self) -> u8 {
        self.bits() as u8
    }

    /// What two rows for the same identities come to, unless their targets differ.
    pub fn join(self, other: Assignment) -> Option<Assignment> {
        (self.target() == other.target()).then(|| self.min(other))
    }
}

/// The names that a row may give as its target.
#[derive(Clone, Debug)]
pub(super) struct Targets {
    names: Vec<String>,
    /// By the name as configured, and in lower case.
    indices: foldhash::HashMap<String, usize>,
}

impl Targets {
    pub fn new(names: &[String]) -> Targets {
        let mut indices = foldhash::HashMap::default();
        for (index, name) in names.iter().enumerate() {
            let first = *indices.entry(name.to_lowercase()).or_insert(index);
            indices.entry(name.clone()).or_insert(first);
        }
        Targets { names: names.to_vec(), indices }
    }

    pub fn name(&self, assignment: Assignment) -> &str {
        &self.names[assignment.target()]
    }

    #[inline]
    pub fn assign(&self, target: &str, priority: &str) -> Result<Assignment, String> {
        let index = self.indices.get(target).or_else(|| self.indices.get(&target.to_lowercase()));
        Ok(Assignment::new(*index.ok_or_else(|| self.unknown(target))?, parse_priority(priority)?))
    }

    #[cold]
    fn unknown(&self, target: &str) -> String {
        if target.is_empty() {
            return "the target is missing; give a pool's name or a server's host".into();
        }
        match crate::nearest::nearest(target, self.names.iter().map(String::as_str)) {
            Some((nearest, _)) => {
                format!("unknown target {}; the nearest pool or server is {}", quoted(target), quoted(nearest))
            }
            None => format!("unknown target {}; no pool is configured", quoted(target)),
        }
    }
}

fn parse_priority(text: &str) -> Result<Option<u8>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    // Spreadsheets and data frames write 10 as 10.0, 10,00 or 1.0E+01. With three zeros it could be ten thousand.
    let decimal = || {
        let value: f64 = text.replace(',', ".").parse().ok().filter(|_| !text.ends_with("000"))?;
        (0..=LOWEST_PRIORITY).find(|&level| f64::from(level) == value)
    };
    match text.parse().ok().or_else(decimal) {
        Some(level @ 0..=LOWEST_PRIORITY) => Ok(Some(level)),
        _ => Err(format!("the priority {} is not a whole number from 0 (first) to {LOWEST_PRIORITY}", quoted(text))),
    }
}
