//! The overload reports that the relay obeys, as a DOIC reacting node (RFC 7683 §5.2).

use std::collections::HashMap;
use std::time::Duration;

use fastrand::Rng;

use super::loss::Loss;
use super::{Abatement, Report, Scope};
use crate::overload::{Lane, PriorityBucket};
use crate::routing::ServerId;
use crate::time::Time;

/// After a report times out, traffic comes back over this time. For a 100% report that is the probing of §5.2.2.
const RAMP: Duration = Duration::from_secs(3);
/// After a report ends, older ones may still be on their way. Later, any other report is a new overload.
const STRAGGLER_TIME: Duration = Duration::from_secs(2);
/// An ended report is remembered for this long after its last repeat, so that repeats cannot revive it.
const REPEAT_MEMORY: Duration = Duration::from_secs(10);
const MAX_TOPICS: usize = 4096;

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
    protected: bool,
    /// The share of traffic that earlier loss reports let through.
    surviving: f32,
    /// How many like it the relay has refused in its stead, until a loss report is credited with them.
    refused: u8,
}

impl Passage {
    pub fn new(lane: Lane, protected: bool, refused: u8) -> Passage {
        Passage { lane, protected, surviving: 1.0, refused }
    }
}

/// How a report came.
#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub source: ServerId,
    /// Of the request that was answered, and whether that offered the rate algorithm.
    pub originator: u64,
    pub offered_rate: bool,
    /// The lane of unmarked traffic.
    pub ordinary: Lane,
}

pub struct ActiveReport {
    pub subject: Subject,
    pub source: ServerId,
    pub reduction_percent: Option<f64>,
    pub max_rate: Option<u32>,
    pub time_left: Duration,
}

/// A rate is an allowance for one originator (RFC 8582 §6.3), so rate reports are kept for each. Loss is for all.
type Key = (Subject, Option<u64>);

#[derive(Debug, Default)]
pub struct Reports {
    topics: HashMap<Key, Topic, foldhash::fast::RandomState>,
}

/// Several servers may report on one realm, each with numbers of its own. The latest word counts, and only once.
#[derive(Debug)]
struct Topic {
    /// One for each source, the latest last.
    entries: Vec<Entry>,
    loss: Loss,
    bucket: PriorityBucket,
}

#[derive(Debug)]
struct Entry {
    source: ServerId,
    report: Report,
    offered_rate: bool,
    expires: Time,
    /// When the ramp after `expires` is over.
    ends: Time,
    last_repeat: Time,
}

impl Entry {
    /// 1 while the report is valid, falling to 0.
    fn strength(&self, now: Time) -> f32 {
        if now < self.expires { 1.0 } else { (self.ends - now).as_secs_f32() / RAMP.as_secs_f32() }
    }

    /// Whether it is another server's later word.
    fn overrules(&self, other: &Entry) -> bool {
        self.source != other.source && self.expires + other.report.validity > other.expires + self.report.validity
    }

    fn is_superseded_by(&self, new: &Report, now: Time) -> bool {
        const NEAR: u64 = u64::MAX / 100;
        let rolled_over = self.report.sequence >= u64::MAX - NEAR && new.sequence <= NEAR;
        let new_overload = *new != self.report && now >= self.expires + STRAGGLER_TIME;
        new.sequence > self.report.sequence || rolled_over || new_overload
    }
}

impl Topic {
    fn in_force(&self, now: Time) -> Option<&Entry> {
        self.entries.last().filter(|entry| now < entry.ends)
    }
}

impl Reports {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.topics.is_empty()
    }

    pub fn update(&mut self, subject: Subject, report: Report, delivery: Delivery, now: Time) {
        let Delivery { source, originator, offered_rate, ordinary } = delivery;
        let (for_all, for_one) = ((subject, None), (subject, Some(originator)));
        let (key, other, rate) = match report.abatement {
            Abatement::Rate(rate) => (for_one, for_all, rate),
            Abatement::Loss(_) => (for_all, for_one, 0),
        };
        // A server that gives a rate has had the choice, whatever was offered.
        let offered_rate = offered_rate || key == for_one;
        // The server has changed its algorithm only if it had the choice both times. A loss that it gave to a client
        // who knows nothing else leaves another's rate alone.
        let is_rival =
            |entry: &Entry, at: Key| entry.source == source && (at == key || offered_rate && entry.offered_rate);
        let mut is_repeat = false;
        for at in [key, other] {
            let entries = self.topics.get_mut(&at).into_iter().flat_map(|topic| &mut topic.entries);
            match { entries }.find(|entry| is_rival(entry, at)) {
                Some(entry) if !entry.is_superseded_by(&report, now) => {
                    (entry.last_repeat, is_repeat) = (now, true);
                    entry.offered_rate |= offered_rate;
                }
                // Also if the report is known already, from an answer to another originator.
                Some(entry) if at == other => {
                    (entry.expires, entry.ends) = (entry.expires.min(now), entry.ends.min(now))
                }
                _ => {}
            }
        }
        if is_repeat || self.topics.len() >= MAX_TOPICS && !self.topics.contains_key(&key) {
            return;
        }
        let new = || Topic { entries: Vec::new(), loss: Loss::new(), bucket: PriorityBucket::new(rate, ordinary) };
        let (topic, expires) = (self.topics.entry(key).or_insert_with(new), now + report.validity);
        let ends = if report.validity.is_zero() { now } else { expires + RAMP };
        topic.bucket.set_rate(rate, now);
        topic.entries.retain(|entry| entry.source != source);
        topic.entries.push(Entry { source, report, offered_rate, expires, ends, last_repeat: now });
    }

    /// Whether the request survives. A peer report is credited with what the others took (RFC 8581 §5).
    pub fn admit(
        &mut self,
        subject: Subject,
        originator: u64,
        passage: &mut Passage,
        now: Time,
        rng: &mut Rng,
    ) -> bool {
        let in_force = |key: Key| Some((key, self.topics.get(&key)?.in_force(now)?));
        let found = match (in_force((subject, Some(originator))), in_force((subject, None))) {
            (Some((_, rate)), Some(loss)) if loss.1.overrules(rate) => Some(loss),
            (rate, loss) => rate.or(loss),
        };
        let found = found.map(|(key, entry)| (key, entry.report.abatement, entry.strength(now)));
        let Some((topic, (_, abatement, strength))) = found.and_then(|found| self.topics.get_mut(&found.0)).zip(found)
        else {
            return true;
        };
        let percent = match abatement {
            Abatement::Loss(percent) => percent,
            Abatement::Rate(0) => 100,
            Abatement::Rate(_) => return topic.bucket.admit(passage.lane, now) || rng.f32() >= strength,
        };
        let mut passing = 1.0 - strength * f32::from(percent) / 100.0;
        if subject.scope == Scope::Peer {
            passing = (passing / passage.surviving).min(1.0);
        }
        passage.surviving *= passing;
        let refused = std::mem::take(&mut passage.refused).into();
        topic.loss.admit(passage.lane, passage.protected, refused, 1.0 - passing, now)
    }

    /// Whether any report asks for less of this application.
    pub fn is_limiting(&self, application: u32, now: Time) -> bool {
        self.active(now)
            .any(|active| active.subject.application == application && active.reduction_percent != Some(0.0))
    }

    pub fn end_those_of(&mut self, source: ServerId) {
        self.retain(|entry| entry.source != source);
    }

    pub fn forget_old(&mut self, now: Time) {
        self.retain(|entry| now < entry.ends.max(entry.last_repeat) + REPEAT_MEMORY);
    }

    pub fn active(&self, now: Time) -> impl Iterator<Item = ActiveReport> {
        self.topics.iter().filter_map(move |(&(subject, _), topic)| {
            let entry = topic.in_force(now)?;
            let (reduction_percent, max_rate) = match entry.report.abatement {
                Abatement::Loss(percent) => (Some(f64::from(entry.strength(now) * f32::from(percent))), None),
                Abatement::Rate(rate) => (None, Some(rate)),
            };
            Some(ActiveReport {
                subject,
                source: entry.source,
                reduction_percent,
                max_rate,
                time_left: entry.expires - now,
            })
        })
    }

    fn retain(&mut self, keep: impl Fn(&Entry) -> bool) {
        self.topics.retain(|_, topic| {
            topic.entries.retain(&keep);
            !topic.entries.is_empty()
        });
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
        let delivery = Delivery { source: ServerId(0), originator: 0, offered_rate: true, ordinary: Lane::default() };
        reports.update(HOST, report, delivery, at(seconds));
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

    /// Each is the source, the abatement, and whether the rate algorithm was offered. They come 10 ms apart.
    fn passes_after(all: &[(u32, Abatement, bool)]) -> bool {
        let (mut reports, ordinary) = (Reports::default(), Lane::default());
        for (&(source, abatement, offered_rate), n) in all.iter().zip(0..) {
            let sequence = all.iter().position(|earlier| earlier.1 == abatement).unwrap() as u64;
            let report = Report { scope: Scope::Host, sequence, validity: Duration::from_secs(5), abatement };
            let delivery = Delivery { source: ServerId(source), originator: 0, offered_rate, ordinary };
            reports.update(HOST, report, delivery, at(0.01 * n as f32));
        }
        reports.admit(HOST, 0, &mut Passage::new(ordinary, false, 0), at(1.0), &mut Rng::with_seed(1))
    }

    #[test]
    fn the_latest_word_counts_across_algorithms() {
        let (rate, all) = (Abatement::Rate(1000), Abatement::Loss(100));
        assert!(!passes_after(&[(0, rate, false), (0, all, true)]));
        assert!(!passes_after(&[(0, rate, true), (1, all, true)]));
        assert!(passes_after(&[(1, all, true), (0, rate, true)]));
        assert!(passes_after(&[(0, rate, true), (0, all, false)]), "it was for a client that knows only loss");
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
