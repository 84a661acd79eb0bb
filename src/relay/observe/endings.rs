//! How requests end for their senders, whoever answers: by exact result, and by whether they succeed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::stats::Reason;
use crate::overload::PriorityPolicy;
use crate::relay::request::ticket::{Ticket, Verdict};
use crate::time::Time;
use crate::wire::{Code, Kind};

/// The coarse groups in which dashboards and alerts speak of priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Emergency,
    /// More important than any unmarked request: MPS, and whatever else a peer or a table marks.
    Priority,
    #[default]
    Ordinary,
}

impl Class {
    pub const ALL: [Class; 3] = [Class::Emergency, Class::Priority, Class::Ordinary];

    #[inline]
    pub fn of(level: u8, policy: &PriorityPolicy) -> Class {
        match policy.is_protected(level) {
            _ if level == policy.emergency => Class::Emergency,
            true => Class::Priority,
            false => Class::Ordinary,
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Class::Emergency => "emergency",
            Class::Priority => "priority",
            Class::Ordinary => "ordinary",
        }
    }
}

/// Why a request did not succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Failure {
    Refused(Reason),
    /// By a peer.
    Answered(Code),
    /// The sender left before the answer was ready.
    Abandoned,
}

impl Failure {
    const COUNT: usize = Reason::ALL.len() + Code::COUNT + 1;

    /// Each that can occur.
    pub fn all() -> impl Iterator<Item = Failure> {
        let refusals = Reason::ALL.iter().copied().filter(|&reason| reason != Reason::Redirected);
        let answers = Code::all().filter(|code| code.may_be_failure());
        refusals.map(Failure::Refused).chain(answers.map(Failure::Answered)).chain([Failure::Abandoned])
    }

    #[inline]
    fn index(self) -> usize {
        match self {
            Failure::Refused(reason) => reason as usize,
            Failure::Answered(code) => Reason::ALL.len() + code.index(),
            Failure::Abandoned => Failure::COUNT - 1,
        }
    }

    pub fn label(self) -> String {
        match self {
            Failure::Refused(reason) => reason.label().into(),
            Failure::Answered(code) => format!("answered_{}", code.label()),
            Failure::Abandoned => "abandoned".into(),
        }
    }

    pub fn describe(self) -> String {
        match self {
            Failure::Refused(reason) => format!("refused by the relay ({})", reason.label().replace('_', " ")),
            Failure::Answered(code) => format!("answered by a peer with {}", code.describe()),
            Failure::Abandoned => "the sender left before the answer".into(),
        }
    }
}

/// Who made an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Peer,
    Relay,
}

/// One worker's counters.
pub struct Endings {
    /// By kind, source and code.
    results: Box<[[[u64; Code::COUNT]; 2]; Kind::ALL.len()]>,
    /// How many, and when the last one was. By class and failure.
    failures: Box<[[(u64, Time); Failure::COUNT]; Class::ALL.len()]>,
    /// Redirects included.
    successes: [u64; Class::ALL.len()],
    registrations: [u64; Class::ALL.len()],
}

impl Default for Endings {
    fn default() -> Endings {
        Endings {
            results: Box::new([[[0; _]; _]; _]),
            failures: Box::new([[(0, Time::ZERO); _]; _]),
            successes: [0; _],
            registrations: [0; _],
        }
    }
}

impl Endings {
    #[inline]
    pub fn count_answer(&mut self, ticket: &Ticket, verdict: Verdict, now: Time) {
        let code = Code::of(verdict.outcome);
        self.results[ticket.kind as usize][usize::from(verdict.refusal.is_some())][code.index()] += 1;
        if verdict.is_failure() {
            self.count_failure(ticket.class, verdict.refusal.map_or(Failure::Answered(code), Failure::Refused), now);
        } else {
            self.successes[ticket.class as usize] += 1;
            let has_registered = ticket.completes_registration && verdict.outcome.is_success();
            self.registrations[ticket.class as usize] += u64::from(has_registered);
        }
    }

    #[inline]
    pub fn count_failure(&mut self, class: Class, failure: Failure, now: Time) {
        let (count, last) = &mut self.failures[class as usize][failure.index()];
        (*count, *last) = (*count + 1, now);
    }

    pub fn snapshot(&self, now: Time) -> EndingsSnapshot {
        let mut snapshot =
            EndingsSnapshot { successes: self.successes, registrations: self.registrations, ..Default::default() };
        for (kind, by_source) in Kind::ALL.into_iter().zip(self.results.iter()) {
            for (source, counts) in [Source::Peer, Source::Relay].into_iter().zip(by_source) {
                let seen = Code::all().zip(counts).filter(|&(_, &count)| count > 0);
                snapshot.results.extend(seen.map(|(code, &count)| ((kind, source, code), count)));
            }
        }
        for (class, failures) in Class::ALL.into_iter().zip(self.failures.iter()) {
            for failure in Failure::all() {
                if let (count @ 1.., last) = failures[failure.index()] {
                    snapshot.failures.insert((class, failure), Failures { count, since_last: now - last });
                }
            }
        }
        snapshot
    }
}

/// The counters that are not zero.
#[derive(Clone, Debug, Default)]
pub struct EndingsSnapshot {
    pub results: BTreeMap<(Kind, Source, Code), u64>,
    pub failures: BTreeMap<(Class, Failure), Failures>,
    /// By class.
    pub successes: [u64; Class::ALL.len()],
    pub registrations: [u64; Class::ALL.len()],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Failures {
    pub count: u64,
    pub since_last: Duration,
}

impl EndingsSnapshot {
    /// Adds another worker's.
    pub fn add(&mut self, other: &EndingsSnapshot) {
        for (&key, count) in &other.results {
            *self.results.entry(key).or_default() += count;
        }
        for (&key, &more) in &other.failures {
            let sum = self.failures.entry(key).or_insert(Failures { count: 0, ..more });
            *sum = Failures { count: sum.count + more.count, since_last: sum.since_last.min(more.since_last) };
        }
        for class in 0..Class::ALL.len() {
            self.successes[class] += other.successes[class];
            self.registrations[class] += other.registrations[class];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overload::Rule;

    #[test]
    fn classes_follow_the_configured_levels() {
        let mut policy = PriorityPolicy::default();
        let classes = |policy: &PriorityPolicy| [0, 2, 5, 8, 9, 15].map(|level| Class::of(level, policy).label());
        assert_eq!(classes(&policy), ["priority", "emergency", "priority", "priority", "ordinary", "ordinary"]);
        policy.emergency = 0;
        policy.set_rule(Rule::Lir, 5);
        assert_eq!(classes(&policy), ["emergency", "priority", "ordinary", "ordinary", "ordinary", "ordinary"]);
    }
}
