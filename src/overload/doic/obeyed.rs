//! The overload reports that the relay obeys, as a DOIC reacting node (RFC 7683 §5.2).

use std::collections::HashMap;
use std::time::Duration;

use super::loss::Loss;
use super::{Abatement, Report, Scope};
use crate::overload::{Lane, PriorityBucket};
use crate::time::Time;

/// After a report times out, traffic comes back over this time. For a 100% report that is the probing of §5.2.2.
const RAMP: Duration = Duration::from_secs(3);
/// After a report ends, older ones may still be on their way. Later, a low number means a new overload.
const STRAGGLER_TIME: Duration = Duration::from_secs(2);
/// An ended report is remembered for this long after its last repeat, so that repeats cannot revive it.
const REPEAT_MEMORY: Duration = Duration::from_secs(10);
const MAX_ENTRIES: usize = 4096;

/// What a report is about. Names are hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Subject {
    pub scope: Scope,
    pub application: u32,
    /// The host or realm, where these reports can be about several.
    pub name: u64,
}

/// One request's way past the reports that cover it.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    lane: Lane,
    /// The share of traffic that earlier loss reports let through.
    surviving: f32,
}

impl Passage {
    pub fn new(lane: Lane) -> Passage {
        Passage { lane, surviving: 1.0 }
    }
}

pub struct ActiveReport<'a> {
    pub subject: Subject,
    pub reporter: &'a str,
    pub reduction_percent: Option<f64>,
    pub max_rate: Option<u32>,
    pub time_left: Duration,
}

/// A rate is an allowance for one originator (RFC 8582 §6.3), so rate reports are kept for each. Loss is for all.
type Key = (Subject, Option<u64>);

#[derive(Debug, Default)]
pub struct Reports {
    entries: HashMap<Key, Entry, foldhash::fast::RandomState>,
}

#[derive(Debug)]
struct Entry {
    reporter: String,
    sequence: u64,
    abatement: Abatement,
    expires: Time,
    /// When the ramp after `expires` is over.
    ends: Time,
    last_repeat: Time,
    loss: Loss,
    bucket: PriorityBucket,
}

impl Entry {
    /// 1 while the report is valid, falling to 0.
    fn strength(&self, now: Time) -> f32 {
        if now < self.expires { 1.0 } else { (self.ends - now).as_secs_f32() / RAMP.as_secs_f32() }
    }

    fn is_superseded_by(&self, sequence: u64, now: Time) -> bool {
        const NEAR: u64 = u64::MAX / 100;
        let rolled_over = self.sequence >= u64::MAX - NEAR && sequence <= NEAR;
        let new_overload = sequence < self.sequence && now >= self.expires + STRAGGLER_TIME;
        sequence > self.sequence || rolled_over || new_overload
    }
}

impl Reports {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// `originator` is of the request that was answered. `ordinary` is the lane of unmarked traffic.
    pub fn update(&mut self, subject: Subject, originator: u64, report: Report, by: &str, ordinary: Lane, now: Time) {
        let (for_all, for_one) = ((subject, None), (subject, Some(originator)));
        for key in [for_all, for_one] {
            if let Some(entry) = self.entries.get_mut(&key)
                && !entry.is_superseded_by(report.sequence, now)
            {
                entry.last_repeat = now;
                return;
            }
        }
        let (key, replaced, rate) = match report.abatement {
            Abatement::Rate(rate) => (for_one, for_all, rate),
            Abatement::Loss(_) => (for_all, for_one, 0),
        };
        self.entries.remove(&replaced);
        if self.entries.len() >= MAX_ENTRIES && !self.entries.contains_key(&key) {
            return;
        }
        let entry = self.entries.entry(key).or_insert_with(|| Entry {
            reporter: by.into(),
            sequence: 0,
            abatement: report.abatement,
            expires: now,
            ends: now,
            last_repeat: now,
            loss: Loss::new(ordinary),
            bucket: PriorityBucket::new(rate, ordinary),
        });
        entry.bucket.set_rate(rate);
        (entry.sequence, entry.abatement, entry.last_repeat) = (report.sequence, report.abatement, now);
        entry.expires = now + report.validity;
        entry.ends = if report.validity.is_zero() { now } else { entry.expires + RAMP };
    }

    /// Whether the request survives. A peer report is credited with what the others took (RFC 8581 §5).
    pub fn admit(
        &mut self,
        subject: Subject,
        originator: impl FnOnce() -> u64,
        passage: &mut Passage,
        now: Time,
        rng: &mut fastrand::Rng,
    ) -> bool {
        let key = if self.entries.contains_key(&(subject, None)) { None } else { Some(originator()) };
        let Some(entry) = self.entries.get_mut(&(subject, key)).filter(|entry| now < entry.ends) else { return true };
        let strength = entry.strength(now);
        let percent = match entry.abatement {
            Abatement::Loss(percent) => percent,
            Abatement::Rate(0) => 100,
            Abatement::Rate(_) => return entry.bucket.admit(passage.lane, now) || rng.f32() >= strength,
        };
        let mut passing = 1.0 - strength * f32::from(percent) / 100.0;
        if subject.scope == Scope::Peer {
            passing = (passing / passage.surviving).min(1.0);
        }
        passage.surviving *= passing;
        entry.loss.admit(passage.lane, 1.0 - passing)
    }

    /// Whether any report asks for less of this application.
    pub fn is_limiting(&self, application: u32, now: Time) -> bool {
        self.entries.iter().any(|((subject, _), entry)| {
            subject.application == application && now < entry.ends && entry.abatement != Abatement::Loss(0)
        })
    }

    pub fn forget_old(&mut self, now: Time) {
        self.entries.retain(|_, entry| now < entry.ends.max(entry.last_repeat) + REPEAT_MEMORY);
    }

    pub fn active(&self, now: Time) -> impl Iterator<Item = ActiveReport<'_>> {
        self.entries.iter().filter(move |(_, entry)| now < entry.ends).map(move |((subject, _), entry)| {
            let (reduction_percent, max_rate) = match entry.abatement {
                Abatement::Loss(percent) => (Some(f64::from(entry.strength(now) * f32::from(percent))), None),
                Abatement::Rate(rate) => (None, Some(rate)),
            };
            let time_left = entry.expires - now;
            ActiveReport { subject: *subject, reporter: &entry.reporter, reduction_percent, max_rate, time_left }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOST: Subject = Subject { scope: Scope::Host, application: 1, name: 0 };

    fn at(seconds: f32) -> Time {
        Time::ZERO + Duration::from_secs_f32(seconds)
    }

    fn receive(reports: &mut Reports, sequence: u64, percent: u8, validity: u64, seconds: f32) -> Option<f64> {
        let (validity, abatement) = (Duration::from_secs(validity), Abatement::Loss(percent));
        let report = Report { scope: Scope::Host, sequence, validity, abatement };
        reports.update(HOST, 0, report, "hss", Lane::default(), at(seconds));
        reports.forget_old(at(seconds));
        reports.active(at(seconds)).next().and_then(|active| active.reduction_percent)
    }

    #[test]
    fn a_repeat_never_extends_or_revives_a_report() {
        let mut reports = Reports::default();
        assert_eq!(receive(&mut reports, 5, 60, 10, 0.0), Some(60.0));
        assert_eq!(receive(&mut reports, 4, 90, 10, 1.0), Some(60.0));
        assert_eq!(receive(&mut reports, 5, 60, 10, 11.5), Some(30.0));
        for seconds in 13..100 {
            assert_eq!(receive(&mut reports, 5, 60, 10, seconds as f32), None);
        }
    }

    #[test]
    fn numbers_may_roll_over_and_start_again_after_the_end() {
        let mut reports = Reports::default();
        receive(&mut reports, u64::MAX - 1, 10, 30, 0.0);
        assert_eq!(receive(&mut reports, 7, 20, 30, 1.0), Some(20.0));
        assert_eq!(receive(&mut reports, 8, 0, 0, 2.0), None);
        assert_eq!(receive(&mut reports, 7, 20, 30, 2.5), None);
        assert_eq!(receive(&mut reports, 0, 40, 30, 5.0), Some(40.0));
    }
}
