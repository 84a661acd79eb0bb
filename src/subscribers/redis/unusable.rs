//! Rows in Redis that cannot be used. Somebody meant to provision their users, so those are not "unknown".

use std::sync::Arc;

use super::store::Bytes;
use crate::subscribers::assignment::Assignment;
use crate::subscribers::builder::ExactBuilder;
use crate::subscribers::exact::NoMemory;
use crate::subscribers::expression;
use crate::subscribers::place::Line;
use crate::subscribers::rules::RulesBuilder;
use crate::subscribers::selector::{MAX_IDENTITY, Rule, Selector};
use crate::subscribers::table::Table;
use crate::subscribers::targets::Targets;

/// With more of them, nobody is said to be unknown.
pub(super) const MAX_UNUSABLE: usize = 100_000;

#[derive(Clone, Debug, Default, serde::Deserialize, serde::Serialize)]
pub(super) struct Unusable {
    fields: foldhash::HashSet<Bytes>,
    pub is_overflowing: bool,
}

impl Unusable {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    pub fn contains(&self, field: &[u8]) -> bool {
        self.fields.contains(cut(field))
    }

    pub fn insert(&mut self, field: &[u8]) {
        self.is_overflowing |= self.fields.len() == MAX_UNUSABLE;
        self.fields.extend((!self.is_overflowing).then(|| cut(field).to_vec()));
    }

    pub fn remove(&mut self, field: &[u8]) {
        self.fields.remove(cut(field));
    }

    /// Of what the fields most likely mean.
    pub fn table(&self) -> Result<Option<Arc<Table>>, NoMemory> {
        let (mut exact, mut rules, mut buffer) = (ExactBuilder::new(), RulesBuilder::default(), Vec::new());
        let (any, targets) = (Assignment::new(0, None, None), Targets::new(&[]));
        for field in &self.fields {
            let text = String::from_utf8_lossy(field);
            let is_number = !text.contains(char::is_alphabetic);
            match Selector::parse(&format!("{}{}", if is_number { "tel:" } else { "" }, text.trim()), &mut buffer) {
                Ok(Selector::Exact(canonical)) => exact.add(canonical, any, Line::default())?,
                Ok(Selector::Rule(mut rule)) => {
                    if let Rule::Wildcard(row) = &mut rule
                        && expression::check(&row.expression).is_err()
                    {
                        row.expression = ".*".into();
                    }
                    _ = rules.add(rule, any, Line::default(), &targets);
                }
                Err(_) => {}
            }
        }
        exact.flush()?;
        let table = Table { rules: Arc::new(rules.build(&targets, drop).unwrap_or_default()), ..exact.finish() };
        Ok((table.rows() > 0).then(|| Arc::new(table)))
    }
}

/// A longer field is no identity either way.
fn cut(field: &[u8]) -> &[u8] {
    &field[..field.len().min(2 * MAX_IDENTITY)]
}
