//! The reports that the relay sends one client, as a DOIC reporting node (RFC 7683 §5.2.3).

use std::time::Duration;

use super::{Abatement, Report, Scope};
use crate::time::Time;

const PERIOD: Duration = Duration::from_millis(250);
/// Fewer answers than this say little, so the period is stretched, up to [`VALIDITY`].
const MIN_SAMPLES: u32 = 20;
const VALIDITY: Duration = Duration::from_secs(3);
/// The client is asked to leave this much more than is served. The relay then makes the last choice, since it knows
/// whose registration is under way.
const SURPLUS: f32 = 1.25;
/// Growth per period once nothing is refused: from the deepest cut to none in 1.5 s.
const RECOVERY: f32 = 1.5;
/// A client that knows no priorities still lets some emergency requests through.
const LEAST_PASSING: f32 = 0.1;

/// Turns the share of a client's requests that are refused into a reduction to ask for.
#[derive(Debug)]
pub struct Reporter {
    period_start: Time,
    answered: u32,
    refused: u32,
    passing: f32,
    sequence: u64,
    /// Until then, earlier reports may be in force, and answers say that the overload is over (§5.2.1.4).
    announce_until: Time,
}

impl Reporter {
    pub fn new(now: Time) -> Reporter {
        Reporter { period_start: now, answered: 0, refused: 0, passing: 1.0, sequence: 0, announce_until: Time::ZERO }
    }

    /// Sequence numbers are wall-clock milliseconds: they grow across restarts, and should two instances report on
    /// one realm, the later report wins instead of one instance being ignored.
    pub fn count(&mut self, refused: bool, epoch: Duration, now: Time) {
        self.answered += 1;
        self.refused += u32::from(refused);
        let elapsed = now - self.period_start;
        if elapsed < PERIOD || self.answered < MIN_SAMPLES && elapsed < VALIDITY {
            return;
        }
        let served_share = 1.0 - self.refused as f32 / self.answered as f32;
        let was_overloaded = self.reduction() > 0;
        self.passing = match self.refused {
            0 if elapsed >= VALIDITY => 1.0,
            0 => self.passing * RECOVERY,
            _ => self.passing * served_share * SURPLUS,
        }
        .clamp(LEAST_PASSING, 1.0);
        if was_overloaded || self.reduction() > 0 {
            self.sequence = (self.sequence + 1).max((epoch + (now - Time::ZERO)).as_millis() as u64);
            self.announce_until = now + 2 * VALIDITY;
        }
        (self.period_start, self.answered, self.refused) = (now, 0, 0);
    }

    /// The reduction that may be in force at the client, in percent.
    pub fn asked(&self, now: Time) -> u8 {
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
