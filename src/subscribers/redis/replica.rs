//! An instance's own copy of a table in Redis: a large immutable store, under a small layer of changes.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::SystemTime;

use super::fields::{Fields, split_value};
use super::link::Error;
use super::store::{Bytes, Hash, Position, Store, Stored};
use super::unusable::Unusable;
use crate::subscribers::assignment::{Assignment, Tie, parse_priority};
use crate::subscribers::builder::ExactBuilder;
use crate::subscribers::error::{MAX_PROBLEMS, personal};
use crate::subscribers::exact::{Exact, NoMemory};
use crate::subscribers::place::Line;
use crate::subscribers::progress::Progress;
use crate::subscribers::rules::RulesBuilder;
use crate::subscribers::selector::{Rule, Selector};
use crate::subscribers::table::Table;
use crate::subscribers::targets::Targets;

/// The layer is copied for every state, and merged into a new store when it outgrows both of these.
const LAYER_ROWS: usize = 4_096;
const LAYER_SHARE: usize = 256;

/// All that is needed to go on from a point of the stream. It is cheap to clone.
#[derive(Clone, Debug)]
pub(super) struct State {
    pub table: Table,
    pub rules: Arc<foldhash::HashMap<Rule, Assignment>>,
    pub unusable: Arc<Unusable>,
    pub position: Position,
}

pub(super) struct Replica {
    /// Its table is up to date but for `changes`, `targets` and, while `texts_changed`, the rules and unusable rows.
    state: State,
    targets: Targets,
    changes: Exact,
    merging: Option<JoinHandle<Result<Exact, NoMemory>>>,
    texts_changed: bool,
    has_changed: bool,
    /// What is wrong with the first few rows, since these were last taken.
    pub faults: Vec<String>,
}

impl Replica {
    pub fn resume(mut state: State) -> Replica {
        let (targets, table) = (Targets::open(&state.table.targets), &mut state.table);
        table.rows_by_target = vec![0; targets.names().len()];
        let assignments = table.exact.iter().map(|(_, assignment)| assignment).chain(state.rules.values().copied());
        assignments.for_each(|assignment| table.rows_by_target[assignment.target()] += 1);
        let changes = Exact::default();
        Replica { state, targets, changes, merging: None, texts_changed: true, has_changed: true, faults: Vec::new() }
    }

    /// `go_on` is asked between batches.
    pub fn load(
        store: &mut Store,
        name: impl std::fmt::Display,
        targets: &[String],
        go_on: impl Fn() -> Result<(), Error>,
    ) -> Result<Replica, Error> {
        let (position, expected) = store.position()?;
        let table = Table { targets: targets.into(), ..Table::unavailable() };
        let mut replica = Replica::resume(State { table, rules: Arc::default(), unusable: Arc::default(), position });
        let mut progress = Progress::new(format_args!("reading {name}"), expected);
        let (mut exact, mut fields) = (ExactBuilder::new(), Fields::default());
        exact.expect(expected)?;
        // A row that changes during the scan is read again afterwards, so either of its values will do.
        store.scan(Hash::Rows, "*", |_, rows| {
            for (field, value) in rows {
                match replica.read(field, value, &mut fields) {
                    Some((Selector::Exact(canonical), assignment)) => {
                        exact.add(canonical, assignment, Line::default())?
                    }
                    Some((Selector::Rule(rule), own)) => _ = Arc::make_mut(&mut replica.state.rules).insert(rule, own),
                    None => {}
                }
            }
            progress.advance(rows.len());
            go_on()
        })?;
        exact.flush()?;
        let mut table = Table { targets: replica.targets.names().into(), ..exact.finish() };
        let (exact, rules) =
            (Arc::get_mut(&mut table.exact).expect("it is new"), Arc::make_mut(&mut replica.state.rules));
        store.scan(Hash::Ties, "*", |_, ties| {
            let mut tied = Vec::with_capacity(ties.len());
            for (field, tie) in ties {
                match fields.read(field) {
                    Ok(Selector::Exact(canonical)) => tied.push((table.secret.key(canonical), Tie::parse(tie))),
                    Ok(Selector::Rule(rule)) => {
                        _ = rules.entry(rule).and_modify(|own| *own = own.with_tie(Tie::parse(tie)))
                    }
                    Err(_) => {}
                }
            }
            for group in tied.chunks(64) {
                std::hint::black_box(group.iter().fold(0, |sum, (key, _)| sum ^ exact.warm(*key)));
                for &(key, tie) in group {
                    exact.get(key).inspect(|own| exact.update(key, |_| own.with_tie(tie)));
                }
            }
            go_on()
        })?;
        progress.finish();
        Ok(Replica { faults: replica.faults, ..Replica::resume(State { table, ..replica.state }) })
    }

    /// `None` for a row that cannot be used.
    #[inline]
    fn read<'a>(&mut self, field: &[u8], value: &[u8], fields: &'a mut Fields) -> Option<(Selector<'a>, Assignment)> {
        let (target, priority) = split_value(str::from_utf8(value).unwrap_or_default());
        let row = fields.read(field).and_then(|selector| Ok((selector, self.targets.index(target)?)));
        let (selector, target) = row.map_err(|cause| self.ignore(field, &cause)).ok()?;
        let priority = parse_priority(priority).unwrap_or_else(|cause| {
            self.report(format!("the row {} has no priority: {cause}", shown(field)));
            None
        });
        Some((selector, Assignment::new(target, priority, None)))
    }

    pub fn position(&self) -> &Position {
        &self.state.position
    }

    /// Those that can be used.
    pub fn rows(&self) -> u64 {
        (self.state.table.exact_rows + self.state.rules.len()) as u64
    }

    pub fn unusable(&self) -> &Unusable {
        &self.state.unusable
    }

    /// A row without a value has been deleted. The replica is then at `next`.
    pub fn apply(&mut self, rows: impl Iterator<Item = (Bytes, Stored)>, next: Position) -> Result<(), NoMemory> {
        let mut fields = Fields::default();
        for (field, Stored { row, tie }) in rows {
            if self.state.unusable.contains(&field) {
                Arc::make_mut(&mut self.state.unusable).remove(&field);
                self.texts_changed = true;
            }
            let assignment = row.and_then(|value| Some(self.read(&field, &value, &mut fields)?.1));
            let assignment = assignment.map(|own| own.with_tie(tie.as_deref().and_then(Tie::parse)));
            let before = match fields.read(&field) {
                Ok(Selector::Exact(canonical)) => self.set_exact(canonical, assignment)?,
                Ok(Selector::Rule(rule)) => self.set_rule(rule, assignment),
                Err(_) => None,
            };
            self.count(before, assignment);
            (self.state.table.updated_at, self.has_changed) = (SystemTime::now(), true);
        }
        self.state.position = next;
        Ok(())
    }

    fn count(&mut self, before: Option<Assignment>, now: Option<Assignment>) {
        let counts = &mut self.state.table.rows_by_target;
        counts.resize(self.targets.names().len(), 0);
        now.inspect(|now| counts[now.target()] += 1);
        before.inspect(|before| counts[before.target()] -= 1);
    }

    /// Gives what the row was.
    fn set_exact(&mut self, canonical: &[u8], now: Option<Assignment>) -> Result<Option<Assignment>, NoMemory> {
        let table = &mut self.state.table;
        let key = table.secret.key(canonical);
        let before = self.changes.get(key).or_else(|| table.exact.get(key)).filter(|&own| own != Assignment::DELETED);
        self.changes.reserve(self.changes.rows() + 1)?;
        self.changes.update(key, |_| now.unwrap_or(Assignment::DELETED));
        table.exact_rows = table.exact_rows + usize::from(now.is_some()) - usize::from(before.is_some());
        table.numbered.note(canonical);
        Ok(before)
    }

    fn set_rule(&mut self, rule: Rule, now: Option<Assignment>) -> Option<Assignment> {
        let rules = Arc::make_mut(&mut self.state.rules);
        let before = match now {
            Some(now) => rules.insert(rule, now),
            None => rules.remove(&rule),
        };
        self.texts_changed |= before != now;
        before
    }

    #[cold]
    fn ignore(&mut self, field: &[u8], cause: &str) {
        Arc::make_mut(&mut self.state.unusable).insert(field);
        self.texts_changed = true;
        self.report(format!("the row {} is ignored: {cause}", shown(field)));
    }

    fn report(&mut self, fault: String) {
        if self.faults.len() <= MAX_PROBLEMS {
            self.faults.push(fault);
        }
    }

    /// Whether the next state would differ from the last.
    pub fn has_news(&self) -> bool {
        self.has_changed || self.merging.as_ref().is_some_and(JoinHandle::is_finished)
    }

    pub fn state(&mut self) -> Result<State, NoMemory> {
        self.finish_merging()?;
        if self.texts_changed {
            self.build_rules();
            let State { table, unusable, .. } = &mut self.state;
            (table.unusable, table.unusable_rows) = (unusable.table()?, unusable.len() as u64);
        }
        if self.state.table.targets.len() < self.targets.names().len() {
            self.state.table.targets = self.targets.names().into();
        }
        let mut state = self.state.clone();
        state.table.changes = (self.changes.rows() > 0).then(|| self.changes.try_clone().map(Arc::new)).transpose()?;
        if self.merging.is_none() && self.changes.rows() > LAYER_ROWS.max(state.table.exact_rows / LAYER_SHARE) {
            let table = state.table.clone();
            let merge = move || Exact::collect(table.exact_rows, table.exact_entries());
            // It takes seconds for a large table, and changes must keep flowing. If it cannot start, the layer grows.
            self.merging = std::thread::Builder::new().name("table-merge".into()).spawn(merge).ok();
        }
        (self.texts_changed, self.has_changed) = (false, false);
        Ok(state)
    }

    fn finish_merging(&mut self) -> Result<(), NoMemory> {
        let Some(Ok(Ok(exact))) = self.merging.take_if(|merging| merging.is_finished()).map(JoinHandle::join) else {
            return Ok(());
        };
        let is_newer = |&(key, change): &_| exact.get(key).unwrap_or(Assignment::DELETED) != change;
        let newer: Vec<_> = self.changes.iter().filter(is_newer).collect();
        self.changes = Exact::collect(newer.len(), newer.into_iter())?;
        self.state.table.exact = Arc::new(exact);
        Ok(())
    }

    fn build_rules(&mut self) {
        let (mut builder, targets) = (RulesBuilder::default(), self.targets.clone());
        for (rule, &assignment) in &*self.state.rules.clone() {
            if let Err(cause) = builder.add(rule.clone(), assignment, Line::default(), &targets) {
                self.set_rule(rule.clone(), None);
                self.count(Some(assignment), None);
                self.ignore(rule.to_string().as_bytes(), &cause);
            }
        }
        match builder.build(&targets, |conflict| self.report(conflict.cause)) {
            Ok(rules) => self.state.table.rules = Arc::new(rules),
            Err(cause) => self.report(format!("ranges, prefixes and wildcards stay as they were: {cause}")),
        }
    }
}

fn shown(field: &[u8]) -> String {
    personal(&String::from_utf8_lossy(field))
}
