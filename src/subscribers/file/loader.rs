//! Makes a table of a file's rows, or says what is wrong with them.

use std::sync::Arc;

use super::at;
use super::rows::{Fatal, Item, Row, Sink};
use crate::subscribers::assignment::Assignment;
use crate::subscribers::builder::{Clash, ExactBuilder};
use crate::subscribers::doubts::is_null;
use crate::subscribers::error::{LoadError, MAX_PROBLEMS, Remark, first_of, personal};
use crate::subscribers::exact::NoMemory;
use crate::subscribers::place::Line;
use crate::subscribers::progress::Progress;
use crate::subscribers::rules::{RulesBuilder, two_targets};
use crate::subscribers::selector::Selector;
use crate::subscribers::table::Table;
use crate::subscribers::targets::{Targets, Untargeted};
use crate::subscribers::ties::{MAX_JOINED, Ties};

/// So many rows show how many identities a row has.
const SAMPLE: usize = 4096;
/// With its delimiter. It bounds what a sample can make us expect.
const SHORTEST_IDENTITY: usize = 8;

/// Is shown each identity of each sound row, and stops the reading by returning false.
pub(in crate::subscribers) trait Visitor: FnMut(&Selector, Assignment) -> bool {}
impl<T: FnMut(&Selector, Assignment) -> bool> Visitor for T {}

pub(in crate::subscribers) struct Loaded {
    pub table: Table,
    pub warnings: Vec<Remark>,
    /// How many rows hold a subscriber each.
    pub subscribers: u64,
    /// If there is one, the table differs for some identities from what the visitor was shown.
    pub settled: Option<Ties>,
}

pub(super) struct Loader<'a, V> {
    name: &'a str,
    /// Lines and bytes, if they are known.
    size: (usize, usize),
    targets: Targets,
    visit: V,
    exact: ExactBuilder,
    rules: RulesBuilder,
    progress: Progress,
    rows: usize,
    identities: usize,
    subscribers: u64,
    problems: Vec<Fatal>,
    warnings: Vec<Fatal>,
    shortage: Option<NoMemory>,
}

impl<'a, V: Visitor> Loader<'a, V> {
    pub fn new(name: &'a str, size: (usize, usize), targets: Targets, visit: V) -> Self {
        Loader {
            name,
            size,
            targets,
            visit,
            exact: ExactBuilder::new(),
            rules: RulesBuilder::default(),
            progress: Progress::new(format_args!("reading {name}"), size.0),
            rows: 0,
            identities: 0,
            subscribers: 0,
            problems: Vec::new(),
            warnings: Vec::new(),
            shortage: None,
        }
    }

    /// Tells whether to go on.
    #[inline]
    pub fn take(&mut self, line: Line, item: Item) -> bool {
        let outcome = match item {
            Item::Row(row) => self.add(line, &row),
            Item::Error(cause) => Err(cause),
            Item::Warning(cause) => {
                self.warnings.extend((self.warnings.len() <= MAX_PROBLEMS).then_some((line, cause)));
                Ok(true)
            }
        };
        let goes_on = outcome.map_err(|cause| self.problems.push((line, cause))) != Ok(false);
        goes_on && self.shortage.is_none() && self.problems.len() + self.exact.clashes.len() <= MAX_PROBLEMS
    }

    #[inline]
    fn add(&mut self, line: Line, row: &Row) -> Result<bool, String> {
        let assignment = assign(&mut self.targets, row)?;
        // The rows of a tie that share no identity are not joined by one.
        if !row.is_subscriber && row.priority.is_some() {
            self.exact.ties.join(assignment, assignment);
        }
        let mut goes_on = true;
        for canonical in row.identities.exact() {
            goes_on &= (self.visit)(&Selector::Exact(canonical), assignment);
            self.identities += 1;
            if let Err(shortage) = self.exact.add(canonical, assignment, line) {
                self.shortage = Some(shortage);
            }
        }
        for rule in &row.identities.rules {
            goes_on &= (self.visit)(&Selector::Rule(rule.clone()), assignment);
            self.rules.add(rule.clone(), assignment, line, &self.targets)?;
        }
        self.progress.advance(1);
        (self.rows, self.subscribers) = (self.rows + 1, self.subscribers + u64::from(row.is_subscriber));
        if self.rows == SAMPLE {
            let (lines, bytes) = self.size;
            // If it is too much, growing may still do.
            let _ = self.exact.expect((lines * self.identities.max(SAMPLE) / SAMPLE).min(bytes / SHORTEST_IDENTITY));
        }
        Ok(goes_on)
    }

    /// The store keeps neither text nor lines, so `read_again` is called if an error needs them.
    pub fn finish(mut self, fatal: Option<Fatal>, read_again: impl FnOnce(&mut dyn Sink)) -> Result<Loaded, LoadError> {
        let name = self.name;
        if let Some(shortage) = self.shortage.or_else(|| self.exact.flush().err()) {
            return Err(LoadError::new(name, shortage));
        }
        let table = self.exact.finish();
        self.rules.change_all(|assignment| self.exact.ties.settle(assignment));
        let rules = self.rules.build(&self.targets, |conflict| {
            self.problems.push((conflict.line, format!("{} on line {}", conflict.cause, conflict.earlier_line)));
        });
        self.problems.extend(fatal);
        self.problems.extend(describe(&self.exact.clashes, &table, &mut self.targets, read_again));
        if !self.problems.is_empty() {
            self.problems.sort();
            return Err(LoadError::list(name, self.problems.into_iter().map(|problem| at(name, problem))));
        }
        self.progress.finish();
        let rules = Arc::new(rules.map_err(|cause| LoadError::new(name, cause))?);
        let table = Table { rules, targets: self.targets.names().into(), ..table };
        let is_empty = (table.rows() == 0).then(|| Remark::new(name, "the table has no rows, so it knows no user"));
        let warnings = is_empty.into_iter().chain(self.warnings.into_iter().map(|warning| at(name, warning)));
        let settled = (self.exact.has_joined || !self.exact.ties.is_empty()).then_some(self.exact.ties);
        Ok(Loaded { table, warnings: first_of(name, "warnings", warnings), subscribers: self.subscribers, settled })
    }
}

#[inline]
fn assign(targets: &mut Targets, row: &Row) -> Result<Assignment, String> {
    let target = match row.target {
        None => targets.otherwise,
        Some(name) => match targets.find(name) {
            Some(index) => index,
            None if is_null(name) && targets.untargeted == Untargeted::Any => targets.otherwise,
            None => targets.index(name)?,
        },
    };
    Ok(Assignment::new(target, row.priority, row.tie))
}

fn describe(clashes: &[Clash], table: &Table, targets: &mut Targets, read: impl FnOnce(&mut dyn Sink)) -> Vec<Fatal> {
    let mut firsts = vec![None; clashes.len()];
    if !clashes.is_empty() {
        read(&mut |line, item: Item| {
            if let Item::Row(row) = item
                && assign(targets, &row).is_ok()
            {
                for canonical in row.identities.exact() {
                    let key = table.secret.key(canonical);
                    for (first, _) in firsts.iter_mut().zip(clashes).filter(|(_, clash)| clash.key == key) {
                        first.get_or_insert_with(|| (Selector::Exact(canonical).to_string(), line));
                    }
                }
            }
            firsts.contains(&None)
        });
    }
    let cause = |clash: &Clash, first: Option<(String, Line)>| match first {
        _ if clash.here.target() == clash.earlier.target() => {
            let identity = first.map_or("an identity of this row".into(), |(identity, _)| personal(&identity));
            format!("{identity} is shared by more than {MAX_JOINED} subscribers; empty the cells if it stands for none")
        }
        Some((identity, line)) => {
            format!("{} on line {line}", two_targets(&identity, clash.here, clash.earlier, targets))
        }
        None => format!("an earlier line gives this identity the target {}", targets.name(clash.earlier)),
    };
    clashes.iter().zip(firsts).map(|(clash, first)| (clash.line, cause(clash, first))).collect()
}
