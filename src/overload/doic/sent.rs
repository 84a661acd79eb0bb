//! The reports that the relay sends one client, as a DOIC reporting node (RFC 7683 §5.2.3).
//!
//! A report covers a whole host, realm or peer, and the client may meet it with any of its requests. So the relay asks
//! for no more than it would refuse anyway of the part of that traffic which fares best.

use std::time::Duration;

use super::{Abatement, Report, Scope, Subject};
use crate::overload::Lane;
use crate::time::Time;

const PERIOD: Duration = Duration::from_millis(250);
/// Fewer answers than this say little, so the period is stretched, up to [`VALIDITY`].
const MIN_SAMPLES: u32 = 20;
const VALIDITY: Duration = Duration::from_secs(3);
/// The client is asked to leave this much more than is served. The relay then makes the last choice, since it knows
/// whose registration is under way.
const SURPLUS: f32 = 1.25;
/// And at least this many standard deviations more, or chance would let a small server fall idle.
const DEVIATIONS: f32 = 4.5;
/// One period may refuse the backlog of many, so it cannot lower the share by more than this factor.
const STEEPEST_FALL: f32 = 0.7;
/// Growth per period once nothing is refused: from the deepest cut to none in 1.5 s.
const RECOVERY: f32 = 1.5;
/// Enough must keep coming to show when the overload is over, and what else the client has to send.
const LEAST_PASSING: f32 = 0.1;
/// A group counts for this long after its last request, since emergencies are rare and must not be held back.
const GROUP_MEMORY: Duration = Duration::from_secs(600);
/// A client chooses what it addresses, so these are bounded. Beyond them, nothing is asked of it.
const MAX_SUBJECTS: usize = 64;
const MAX_GROUPS: usize = 64;

/// Requests with the same chance of being served: for one pool or server, and in one lane if that matters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Group {
    pub place: u32,
    pub lane: Option<Lane>,
}

#[derive(Debug, Default)]
pub struct OwnReports {
    /// `None` once a server reports on the subject: two sources would corrupt the client's state (§4.3).
    reporters: Vec<(Subject, Option<Reporter>)>,
}

impl OwnReports {
    pub fn on(&mut self, subject: Subject, server_reports: bool, now: Time) -> Option<&mut Reporter> {
        let index = self.reporters.iter().position(|(known, _)| *known == subject).unwrap_or(self.reporters.len());
        if index == self.reporters.len() && index < MAX_SUBJECTS {
            self.reporters.push((subject, Some(Reporter::new(now))));
        }
        let (_, reporter) = self.reporters.get_mut(index)?;
        reporter.take_if(|_| server_reports);
        reporter.as_mut()
    }

    /// The largest reduction that may be in force at the client, in percent.
    pub fn most_asked(&self, now: Time) -> u8 {
        self.reporters.iter().filter_map(|(_, reporter)| Some(reporter.as_ref()?.asked(now))).max().unwrap_or(0)
    }
}

/// Turns the share of a client's requests that are refused into a reduction to ask for.
#[derive(Debug)]
pub struct Reporter {
    period_start: Time,
    groups: Vec<Tally>,
    passing: f32,
    sequence: u64,
    /// Until then, earlier reports may be in force, and answers say that the overload is over (§5.2.1.4).
    announce_until: Time,
}

#[derive(Debug)]
struct Tally {
    group: Group,
    last_seen: Time,
    answered: u32,
    refused: u32,
    /// The share of its requests that the client should send.
    passing: f32,
}

impl Reporter {
    fn new(now: Time) -> Reporter {
        Reporter { period_start: now, groups: Vec::new(), passing: 1.0, sequence: 0, announce_until: Time::ZERO }
    }

    /// Sequence numbers are wall-clock milliseconds: they grow across restarts, and should two instances report on
    /// one realm, the later report wins instead of one instance being ignored.
    pub fn count(&mut self, group: Group, refused: bool, epoch: Duration, now: Time) {
        let known = self.groups.iter().position(|tally| tally.group == group);
        if known.is_none() && self.groups.len() < MAX_GROUPS {
            self.groups.push(Tally { group, last_seen: now, answered: 0, refused: 0, passing: 1.0 });
        }
        let last = self.groups.len() - 1;
        let tally = &mut self.groups[known.unwrap_or(last)];
        (tally.answered, tally.refused, tally.last_seen) =
            (tally.answered + 1, tally.refused + u32::from(refused), now);
        let elapsed = now - self.period_start;
        if known.is_some() && (elapsed < PERIOD || tally.answered < MIN_SAMPLES && elapsed < VALIDITY) {
            return;
        }
        self.groups.retain(|tally| now < tally.last_seen + GROUP_MEMORY);
        for tally in self.groups.iter_mut().filter(|tally| known.is_some() && tally.answered > 0) {
            let served = (tally.answered - tally.refused) as f32;
            let wanted = (SURPLUS * served).max(served + DEVIATIONS * served.sqrt()) / tally.answered as f32;
            tally.passing = match tally.refused {
                0 if elapsed >= VALIDITY => 1.0,
                0 => self.passing.max(tally.passing) * RECOVERY,
                _ => self.passing * wanted.max(STEEPEST_FALL),
            }
            .min(1.0);
            (tally.answered, tally.refused) = (0, 0);
        }
        let was_overloaded = self.reduction() > 0;
        let least = if self.groups.len() == MAX_GROUPS { 1.0 } else { LEAST_PASSING };
        self.passing = self.groups.iter().map(|tally| tally.passing).fold(least, f32::max);
        if was_overloaded || self.reduction() > 0 {
            self.sequence = (self.sequence + 1).max((epoch + (now - Time::ZERO)).as_millis() as u64);
            self.announce_until = now + 2 * VALIDITY;
        }
        self.period_start = now;
    }

    fn asked(&self, now: Time) -> u8 {
        if now < self.period_start + VALIDITY { self.reduction() } else { 0 }
    }

    fn reduction(&self) -> u8 {
        (100.0 * (1.0 - self.passing)).round() as u8
    }

    pub fn report(&self, scope: Scope, now: Time) -> Option<Report> {
        let validity = if self.reduction() == 0 { Duration::ZERO } else { VALIDITY };
        let abatement = Abatement::Loss(self.reduction());
        (now < self.announce_until).then_some(Report { scope, sequence: self.sequence, validity, abatement })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn asks_an_obedient_client_for_what_fits_and_then_ends_the_report() {
        let (mut reporter, mut rng) = (Reporter::new(Time::ZERO), fastrand::Rng::with_seed(1));
        let mut run = |seconds: std::ops::Range<u64>, capacity: f32| {
            for millis in seconds.start * 1000..seconds.end * 1000 {
                let passing = reporter.passing;
                if rng.f32() < passing {
                    reporter.count(
                        Group { place: 0, lane: None },
                        rng.f32() > capacity / passing,
                        Duration::ZERO,
                        Time::ZERO + Duration::from_millis(millis),
                    );
                }
            }
            reporter.report(Scope::Realm, Time::ZERO + Duration::from_secs(seconds.end))
        };
        assert_eq!(run(0..2, 1.0), None);
        let during = run(2..6, 0.4).unwrap();
        assert!(matches!(during.abatement, Abatement::Loss(40..=60)), "{during:?}");
        let after = run(6..9, 1.0).unwrap();
        assert!(after.validity.is_zero() && after.sequence > during.sequence);
        assert_eq!(run(9..20, 1.0), None);
    }
}
