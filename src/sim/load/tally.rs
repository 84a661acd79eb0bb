//! Counting what becomes of requests and procedures.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::backlog::Backlog;
use super::pending::Flaw;
use super::phone::{Phone, Step};
use super::population::Class;
use super::report::{Activity, ClassReport, Interval, Latency, PerClass, Report};
use super::verdict::Failure;
use crate::time::{Time, nanos};
use crate::wire::Outcome;

/// The most results that are counted apart, as the peer chooses them.
const MAX_FATES: usize = 64;

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Answered(Outcome),
    /// Its answer had a [`Flaw`].
    Wrong,
    TimedOut,
    /// Its connection closed, and the CSCF had no other.
    Disconnected,
    /// The CSCF had no connection, or one that the peer had long stopped reading.
    Unsent,
    /// The CSCF held it back, for an overload report.
    Abated,
}

impl Fate {
    #[inline]
    pub fn is_success(self) -> bool {
        matches!(self, Fate::Answered(outcome) if outcome.is_success())
    }

    pub fn is_refusal(self) -> bool {
        matches!(self, Fate::Answered(Outcome::Result(_) | Outcome::Experimental(_))) && !self.is_success()
    }

    #[inline]
    fn is_lost(self) -> bool {
        matches!(self, Fate::TimedOut | Fate::Disconnected | Fate::Unsent)
    }

    pub fn label(self) -> String {
        match self {
            Fate::Answered(outcome) => outcome.label(),
            Fate::Wrong => "wrong".into(),
            Fate::TimedOut => "timeout".into(),
            Fate::Disconnected => "disconnected".into(),
            Fate::Unsent => "unsent".into(),
            Fate::Abated => "abated".into(),
        }
    }
}

/// In nanoseconds, to within 1%.
fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(nanos(Duration::from_secs(3600)), 2).expect("the bounds are valid")
}

fn merge(total: &mut Histogram<u64>, part: &Histogram<u64>) {
    total.add(part).expect("all histograms have the same bounds");
}

/// Adds one to the count of `key`.
#[inline]
fn count_in<K: PartialEq>(counts: &mut Vec<(K, u64)>, key: K) {
    match counts.iter().position(|(known, _)| *known == key) {
        Some(known) => counts[known].1 += 1,
        None if counts.len() < MAX_FATES => counts.push((key, 1)),
        None => {}
    }
}

/// What follows the warm-up is counted by when its procedure began, so that every procedure is counted whole.
struct ClassTally {
    /// Of the present interval, warm-up or not.
    activity: Activity,
    measured: Activity,
    fates: Vec<(Fate, u64)>,
    /// Of the present interval's successes. It is added to `served` when the interval ends.
    recent: Histogram<u64>,
    served: Histogram<u64>,
    refused: Histogram<u64>,
}

pub struct Tally {
    classes: [ClassTally; Class::ALL.len()],
    series: Vec<Interval>,
    flaws: BTreeMap<&'static str, u64>,
    /// Of the warm-up, and of the time after it.
    failures: [Vec<((Step, Fate), u64)>; 2],
    pub backlog: Backlog,
    start: Time,
    interval: Duration,
    /// Warm-up included, as are those below.
    pub sent: u64,
    pub late_answers: u64,
    pub failovers: u64,
    pub requests_from_peers: u64,
    /// The longest that a request was sent after its time.
    pub lag: Duration,
}

impl Tally {
    pub fn new(interval: Duration) -> Tally {
        let class = |_| ClassTally {
            activity: Activity::default(),
            measured: Activity::default(),
            fates: Vec::new(),
            recent: histogram(),
            served: histogram(),
            refused: histogram(),
        };
        Tally {
            classes: Class::ALL.map(class),
            series: Vec::new(),
            flaws: BTreeMap::new(),
            failures: Default::default(),
            backlog: Backlog::default(),
            start: Time::NEVER,
            interval,
            sent: 0,
            late_answers: 0,
            failovers: 0,
            requests_from_peers: 0,
            lag: Duration::ZERO,
        }
    }

    pub fn begin(&mut self, now: Time) {
        self.start = now;
    }

    /// Adds one to a count of the phone's class.
    #[inline]
    pub fn count(&mut self, phone: &Phone, field: impl Fn(&mut Activity) -> &mut u64) {
        let class = &mut self.classes[phone.class as usize];
        *field(&mut class.activity) += 1;
        *field(&mut class.measured) += u64::from(phone.measured);
    }

    #[inline]
    pub fn count_request(&mut self, phone: &Phone, fate: Fate, elapsed_nanos: u64) {
        match fate {
            _ if fate.is_success() => self.count(phone, |activity| &mut activity.succeeded),
            _ if fate.is_lost() => self.count(phone, |activity| &mut activity.lost),
            _ => self.count(phone, |activity| &mut activity.refused),
        }
        if !fate.is_success() {
            count_in(&mut self.failures[usize::from(phone.measured)], (phone.step, fate));
        }
        if !phone.measured {
            return;
        }
        let class = &mut self.classes[phone.class as usize];
        count_in(&mut class.fates, fate);
        if let Fate::Answered(_) = fate {
            if fate.is_success() { &mut class.recent } else { &mut class.refused }.saturating_record(elapsed_nanos);
        }
    }

    pub fn count_flaw(&mut self, flaw: Flaw) {
        *self.flaws.entry(flaw.label()).or_default() += 1;
    }

    /// When the present interval ends.
    pub fn poll_deadline(&self) -> Time {
        self.start + self.interval * (self.series.len() as u32 + 1)
    }

    pub fn end_interval(&mut self) {
        let end = (self.poll_deadline() - self.start).as_secs_f64();
        let classes = self.classes.each_mut().map(|class| {
            let p99_us = Latency::of(&class.recent).map(|latency| latency.p99);
            merge(&mut class.served, &class.recent);
            class.recent.reset();
            Activity { p99_us, ..std::mem::take(&mut class.activity) }
        });
        self.series.push(Interval { second: end, classes: PerClass::from(classes) });
    }

    /// Ends the last interval, unless nothing happened in it.
    pub fn end(&mut self) {
        if self.classes.iter().any(|class| class.activity != Activity::default()) {
            self.end_interval();
        }
    }

    pub fn series(&self) -> &[Interval] {
        &self.series
    }

    /// `measured` is how long procedures were started for, after the warm-up.
    pub fn report(&self, measured: Duration) -> Report {
        let seconds = measured.as_secs_f64();
        let per_second = |count: u64| if seconds > 0.0 { count as f64 / seconds } else { 0.0 };
        let sum = |field: fn(&ClassTally) -> u64| self.classes.iter().map(field).sum::<u64>();
        let mut served = histogram();
        self.classes.iter().for_each(|class| merge(&mut served, &class.served));
        let classes = self.classes.each_ref().map(|class| ClassReport {
            counts: class.measured,
            completed_per_second: per_second(class.measured.completed),
            results: class.fates.iter().map(|&(fate, count)| (fate.label(), count)).collect(),
            latency_us: Latency::of(&class.served),
            refusal_latency_us: Latency::of(&class.refused),
        });
        // A closed loop that gets no answers may begin nothing after its warm-up.
        let failures = &self.failures[usize::from(sum(|class| class.measured.started) > 0)];
        let commonest = failures.iter().max_by_key(|(_, requests)| requests);
        Report {
            seconds,
            requests: sum(|class| class.measured.requests()),
            succeeded: sum(|class| class.measured.succeeded),
            refused: sum(|class| class.measured.refused),
            lost: sum(|class| class.measured.lost),
            answers_per_second: per_second(sum(|class| class.served.len() + class.refused.len())),
            completed_per_second: per_second(sum(|class| class.measured.completed)),
            latency_us: Latency::of(&served),
            commonest_failure: commonest.map(|&((step, fate), requests)| Failure::new(step, fate, requests)),
            backlog_growth: self.backlog.growth(),
            wrong_answers: self.flaws.values().sum(),
            flaws: self.flaws.clone(),
            late_answers: self.late_answers,
            failovers: self.failovers,
            requests_with_warmup: self.sent,
            requests_from_peers: self.requests_from_peers,
            max_send_lag_us: self.lag.as_secs_f64() * 1e6,
            classes: PerClass::from(classes),
            series: self.series.clone(),
        }
    }
}
