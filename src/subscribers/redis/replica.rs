//! An instance's own copy of a table in Redis: a large immutable store, under a small layer of changes.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::SystemTime;

use super::link::Error;
use super::store::{Bytes, Fields, Store, read_value};
use crate::subscribers::assignment::{Assignment, Targets};
use crate::subscribers::builder::ExactBuilder;
use crate::subscribers::error::{MAX_PROBLEMS, quoted};
use crate::subscribers::exact::{Exact, Key};
use crate::subscribers::progress::Progress;
use crate::subscribers::rules::RulesBuilder;
use crate::subscribers::selector::{Rule, Selector};
use crate::subscribers::table::Table;

/// The layer is copied for every snapshot, and merged into a new store when it outgrows both of these.
const LAYER_ROWS: usize = 4_096;
const LAYER_SHARE: usize = 256;

pub(super) struct Replica {
    /// Up to date but for `changes` and, while `rules_changed`, `rules`.
    table: Table,
    changes: Exact,
    merging: Option<JoinHandle<Exact>>,
    rules: foldhash::HashMap<Rule, Assignment>,
    rules_changed: bool,
    has_changed: bool,
    /// The first rows that could not be used, since these were last taken.
    pub faults: Vec<String>,
}

impl Replica {
    /// `go_on` is asked between batches.
    pub fn load(
        store: &mut Store,
        expected: usize,
        targets: &Targets,
        mut progress: Progress,
        go_on: impl Fn() -> Result<(), Error>,
    ) -> Result<Replica, Error> {
        let mut replica = Replica {
            table: Table::unavailable(),
            changes: Exact::with_capacity(0),
            merging: None,
            rules: Default::default(),
            rules_changed: true,
            has_changed: true,
            faults: Vec::new(),
        };
        let (mut exact, mut fields) = (ExactBuilder::new(expected), Fields::default());
        // A row that changes during the scan is read again afterwards, so either of its values will do.
        store.scan("*", |rows| {
            for (field, value) in rows {
                match fields.read(field).and_then(|selector| Ok((selector, read_value(value, targets)?))) {
                    Ok((Selector::Exact(canonical), assignment)) => exact.add(canonical, assignment, 0),
                    Ok((Selector::Rule(rule), assignment)) => replica.set_rule(rule, Some(assignment)),
                    Err(cause) => replica.ignore(field, &cause),
                }
            }
            progress.advance(rows.len());
            go_on()
        })?;
        progress.finish();
        let (exact, numbered, _) = exact.finish();
        let (exact_rows, exact, updated_at) = (exact.rows(), Arc::new(exact), SystemTime::now());
        replica.table = Table { exact, exact_rows, numbered, updated_at, is_complete: true, ..replica.table };
        Ok(replica)
    }

    /// A row without a value has been deleted. One that cannot be used counts as deleted too, as it would in a load.
    pub fn apply(&mut self, rows: impl Iterator<Item = (Bytes, Option<Bytes>)>, targets: &Targets) {
        let mut fields = Fields::default();
        for (field, value) in rows {
            let read = |value: &Bytes| read_value(value, targets).map_err(|cause| self.ignore(&field, &cause)).ok();
            let assignment = value.as_ref().and_then(read);
            match fields.read(&field) {
                Ok(Selector::Exact(canonical)) => self.set_exact(canonical, assignment),
                Ok(Selector::Rule(rule)) => self.set_rule(rule, assignment),
                Err(cause) if value.is_some() => self.ignore(&field, &cause),
                Err(_) => {}
            }
        }
        (self.table.updated_at, self.has_changed) = (SystemTime::now(), true);
    }

    fn set_exact(&mut self, canonical: &[u8], assignment: Option<Assignment>) {
        let key = Key::of(canonical);
        let before = self.changes.get(key).or_else(|| self.table.exact.get(key));
        self.table.exact_rows += usize::from(assignment.is_some());
        self.table.exact_rows -= usize::from(before.is_some_and(|before| before != Assignment::DELETED));
        self.table.numbered.note(canonical);
        self.changes.update(key, |_| assignment.unwrap_or(Assignment::DELETED));
    }

    fn set_rule(&mut self, rule: Rule, assignment: Option<Assignment>) {
        let before = match assignment {
            Some(assignment) => self.rules.insert(rule, assignment),
            None => self.rules.remove(&rule),
        };
        self.rules_changed |= before != assignment;
    }

    fn ignore(&mut self, field: &[u8], cause: &str) {
        self.report(format!("the row {} is ignored: {cause}", quoted(&String::from_utf8_lossy(field))));
    }

    fn report(&mut self, fault: String) {
        if self.faults.len() <= MAX_PROBLEMS {
            self.faults.push(fault);
        }
    }

    /// Whether the next snapshot would differ from the last.
    pub fn has_news(&self) -> bool {
        self.has_changed || self.merging.as_ref().is_some_and(JoinHandle::is_finished)
    }

    pub fn snapshot(&mut self, targets: &Targets) -> Table {
        self.finish_merging();
        if std::mem::take(&mut self.rules_changed) {
            self.build_rules(targets);
        }
        self.has_changed = false;
        let changes = (self.changes.rows() > 0).then(|| Arc::new(self.changes.clone()));
        let table = Table { changes, ..self.table.clone() };
        if self.merging.is_none() && self.changes.rows() > LAYER_ROWS.max(self.table.exact_rows / LAYER_SHARE) {
            let table = table.clone();
            // It takes seconds for a large table, and changes must keep flowing. If it cannot start, the layer grows.
            self.merging = std::thread::Builder::new().name("table-merge".into()).spawn(move || merged(&table)).ok();
        }
        table
    }

    fn finish_merging(&mut self) {
        let Some(Ok(exact)) = self.merging.take_if(|merging| merging.is_finished()).map(JoinHandle::join) else {
            return;
        };
        let is_newer = |&(key, change): &_| exact.get(key).unwrap_or(Assignment::DELETED) != change;
        let newer: Vec<_> = self.changes.iter().filter(is_newer).collect();
        self.changes = Exact::collect(newer.len(), newer.into_iter());
        self.table.exact = Arc::new(exact);
    }

    fn build_rules(&mut self, targets: &Targets) {
        let (mut builder, mut refused) = (RulesBuilder::default(), Vec::new());
        self.rules.retain(|rule, &mut assignment| {
            builder
                .add(rule.clone(), assignment, 0, targets)
                .map_err(|cause| refused.push((rule.to_string(), cause)))
                .is_ok()
        });
        refused.iter().for_each(|(rule, cause)| self.ignore(rule.as_bytes(), cause));
        match builder.build(targets, |conflict| self.report(conflict.cause)) {
            Ok(rules) => self.table.rules = Arc::new(rules),
            Err(cause) => self.report(format!("ranges, prefixes and wildcards stay as they were: {cause}")),
        }
    }
}

fn merged(table: &Table) -> Exact {
    let changes = table.changes.as_deref();
    let kept = table.exact.iter().filter(|&(key, _)| changes.is_none_or(|changes| changes.get(key).is_none()));
    let set = changes.into_iter().flat_map(Exact::iter).filter(|&(_, change)| change != Assignment::DELETED);
    Exact::collect(table.exact_rows, kept.chain(set))
}
