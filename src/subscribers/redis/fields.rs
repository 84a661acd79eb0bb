//! How a row is written in Redis.

use std::fmt::Write;

use super::store::{Bytes, Stored};
use crate::subscribers::assignment::Assignment;
use crate::subscribers::error::personal;
use crate::subscribers::selector::{Selector, holds};
use crate::subscribers::targets::Targets;

pub(super) fn write_row(selector: &Selector, assignment: Assignment, targets: &Targets) -> (Bytes, Stored) {
    let field = match selector {
        Selector::Exact(canonical) if is_own_spelling(canonical) => canonical.to_vec(),
        _ => selector.to_string().into(),
    };
    let row = write_value(targets.name(assignment), assignment.priority());
    (field, Stored { row: Some(row), tie: assignment.tie().map(|tie| tie.to_string().into()) })
}

pub(super) fn write_value(target: &str, priority: Option<u8>) -> Bytes {
    priority.map_or_else(|| target.into(), |priority| format!("{target},{priority}").into())
}

/// Target and priority.
#[inline]
pub(super) fn split_value(value: &str) -> (&str, &str) {
    value.split_once(',').map_or((value.trim(), ""), |(target, priority)| (target.trim(), priority.trim()))
}

/// True for most canonical identities, which then need not be written out to be compared.
#[inline]
fn is_own_spelling(canonical: &[u8]) -> bool {
    let is_escaped = |byte| !(b'#'..=b'~').contains(&byte) | (byte == b'*') | (byte == b'<') | (byte == b'>');
    !holds(canonical, is_escaped) && canonical.iter().fold(0u16, |count, &byte| count + u16::from(byte == b'@')) <= 1
}

/// Reads the fields of the hashes.
#[derive(Default)]
pub(super) struct Fields {
    canonical: Vec<u8>,
    spelling: String,
}

impl Fields {
    /// Takes only a row's one spelling. With two fields for one identity, neither could be said to be the row.
    #[inline]
    pub fn read(&mut self, field: &[u8]) -> Result<Selector<'_>, String> {
        let text = str::from_utf8(field).map_err(|_| "it is not UTF-8")?;
        let selector = Selector::parse(text, &mut self.canonical)?;
        if selector == Selector::Exact(field) && is_own_spelling(field) {
            return Ok(selector);
        }
        self.spelling.clear();
        write!(self.spelling, "{selector}").map_err(|error| error.to_string())?;
        match self.spelling == text {
            true => Ok(selector),
            false => Err(format!("it must be spelt {}", personal(&self.spelling))),
        }
    }
}
