//! The rows that stand for many identities: ranges, prefixes and wildcards.

use foldhash::{HashMap, HashSet};

use super::assignment::Assignment;
use super::error::personal;
use super::expression;
use super::number::Number;
use super::place::Line;
use super::ranges::{Range, Ranges};
use super::selector::Rule;
use super::targets::Targets;
use super::wildcards::Wildcards;

#[derive(Debug, Default)]
pub(super) struct Rules {
    pub ranges: Ranges,
    prefixes: HashMap<Number, Assignment>,
    /// A bit for each length that a prefix has.
    prefix_lengths: u16,
    pub wildcards: Wildcards,
    pub rows: usize,
    pub memory_bytes: usize,
}

impl Rules {
    pub fn longest_prefix(&self, number: Number) -> Option<(Number, Assignment)> {
        let mut possible = number.prefixes().filter(|prefix| self.prefix_lengths & 1 << prefix.length() != 0);
        possible.find_map(|prefix| Some((prefix, *self.prefixes.get(&prefix)?)))
    }
}

/// Two rows that send the same identities to different targets.
pub(super) struct Conflict {
    pub line: Line,
    pub earlier_line: Line,
    pub cause: String,
}

#[derive(Default)]
pub(super) struct RulesBuilder {
    ranges: Vec<Range>,
    others: HashMap<Rule, (Assignment, Line)>,
    sound_expressions: HashSet<Box<str>>,
}

impl RulesBuilder {
    pub fn add(&mut self, rule: Rule, assignment: Assignment, line: Line, targets: &Targets) -> Result<(), String> {
        match &rule {
            &Rule::Range(first, last) => {
                self.ranges.push(Range { first, last, assignment, line });
                return Ok(());
            }
            Rule::Wildcard(row) if !self.sound_expressions.contains(&row.expression) => {
                let refused = |cause| format!("the expression {} {cause}", personal(&row.expression));
                expression::check(&row.expression).map_err(refused)?;
                self.sound_expressions.insert(row.expression.clone());
            }
            _ => {}
        }
        let Some((earlier, earlier_line)) = self.others.get_mut(&rule) else {
            self.others.insert(rule, (assignment, line));
            return Ok(());
        };
        *earlier = earlier.join(assignment).ok_or_else(|| {
            format!("{} on line {earlier_line}", two_targets(&rule.to_string(), assignment, *earlier, targets))
        })?;
        Ok(())
    }

    pub fn change_all(&mut self, change: impl Fn(Assignment) -> Assignment) {
        let ranges = self.ranges.iter_mut().map(|range| &mut range.assignment);
        ranges.chain(self.others.values_mut().map(|(own, _)| own)).for_each(|own| *own = change(*own));
    }

    /// The rules can be used in spite of a conflict, and do not depend on the order in which they were added.
    pub fn build(self, targets: &Targets, mut conflict: impl FnMut(Conflict)) -> Result<Rules, String> {
        let mut rules = Rules { rows: self.ranges.len() + self.others.len(), ..Rules::default() };
        rules.ranges = Ranges::new(self.ranges, |a, b| {
            let (earlier, later) = if a.line < b.line { (a, b) } else { (b, a) };
            let describe = |row: &Range| {
                format!(
                    "{} ({})",
                    personal(&Rule::Range(row.first, row.last).to_string()),
                    targets.name(row.assignment)
                )
            };
            let cause = format!("the range {} overlaps {}", describe(later), describe(earlier));
            conflict(Conflict { line: later.line, earlier_line: earlier.line, cause });
        });
        let mut wildcards = Vec::new();
        for (rule, (assignment, _)) in self.others {
            if let Rule::Prefix(start) = rule {
                rules.prefixes.insert(start, assignment);
                rules.prefix_lengths |= 1 << start.length();
            } else if let Rule::Wildcard(row) = rule {
                wildcards.push((row, assignment));
            }
        }
        rules.wildcards = Wildcards::new(wildcards)?;
        let prefix_bytes = rules.prefixes.capacity() * size_of::<(Number, Assignment)>();
        rules.memory_bytes = rules.ranges.memory_bytes() + prefix_bytes + rules.wildcards.memory_bytes();
        Ok(rules)
    }
}

/// Keeps one assignment for a rule that may come in several rows. Loading reports those whose targets differ.
pub(super) fn gather(rules: &mut HashMap<Rule, Assignment>, rule: &Rule, own: Assignment) {
    let kept = rules.entry(rule.clone()).or_insert(own);
    *kept = own.join(*kept).unwrap_or(own);
}

pub(super) fn two_targets(identity: &str, here: Assignment, earlier: Assignment, targets: &Targets) -> String {
    format!("{} has two targets: {} here and {}", personal(identity), targets.name(here), targets.name(earlier))
}
