//! Whether a server's errors are the requests' own fault. One that met a full server mostly succeeds when it is sent
//! again. One whose user has a broken profile never does, and fewer pending requests would not help it.

use super::{Outcome, Place};

/// A request that fails so many times, while most others succeed, would fail in an idle server too.
const STUBBORN: u8 = 4;
/// Most others succeed if so many do for each that fails at first. Longer gaps than the second say no more.
const LEAST_GAP: f32 = 1.5;
const LONG_GAP: f32 = 8.0;
/// The weight of the latest request in the share that were stubborn, and in the gap, which varies more.
const GAIN: f32 = 0.25;
const GAP_GAIN: f32 = GAIN / 4.0;
/// Errors are taken for the requests' own if this share of those that were sent again were stubborn.
const MOSTLY: f32 = 0.6;
/// One in so many is sent again whatever is to blame, to show what is.
const SAMPLE: u32 = 16;

#[derive(Debug, Default)]
pub struct Blame {
    stubborn: f32,
    /// The first tries that were served since one failed, and how many that usually is.
    served: f32,
    gap: f32,
}

impl Blame {
    /// Returns what the answer counts as, which is never [`Outcome::Error`].
    #[inline]
    pub fn handle_answer(&mut self, place: &Place, outcome: Outcome) -> Outcome {
        match outcome {
            Outcome::Success | Outcome::Denial if place.tries == 1 => {
                self.served += 1.0;
                outcome
            }
            _ => self.handle_trouble(place, outcome),
        }
    }

    fn handle_trouble(&mut self, place: &Place, outcome: Outcome) -> Outcome {
        match (outcome, place.tries) {
            (Outcome::Success | Outcome::Denial, _) => self.stubborn -= GAIN * self.stubborn,
            (_, 1) => self.gap += GAP_GAIN * (std::mem::take(&mut self.served).min(LONG_GAP) - self.gap),
            (Outcome::Error, STUBBORN) => self.stubborn += GAIN * (1.0 - self.stubborn),
            _ => {}
        }
        match outcome {
            Outcome::Error if self.is_on_requests() => Outcome::Denial,
            Outcome::Error => Outcome::Failure,
            other => other,
        }
    }

    pub fn are_retries_futile(&self) -> bool {
        self.stubborn > MOSTLY
    }

    pub fn is_on_requests(&self) -> bool {
        self.are_retries_futile() && self.gap > LEAST_GAP
    }

    /// Whether a request that failed is to be sent again for what that shows.
    pub fn is_sample(place: &Place) -> bool {
        place.tries > 1 || place.number.is_multiple_of(SAMPLE)
    }
}

#[cfg(test)]
mod tests {
    use super::super::places::Places;
    use super::*;
    use crate::time::Time;
    use crate::wire::Kind;

    /// What the last error counts as, if twenty requests each get `errors` in a row, with `served` others before each.
    fn verdict(blame: &mut Blame, errors: u8, served: usize) -> Outcome {
        let mut places = Places::default();
        let mut answer =
            |tries, outcome| blame.handle_answer(&places.take(Kind::Uar, tries, false, Time::ZERO), outcome);
        let mut last = Outcome::Success;
        for _ in 0..20 {
            (0..served).for_each(|_| assert_eq!(answer(1, Outcome::Success), Outcome::Success));
            (1..=errors).for_each(|tries| last = answer(tries, Outcome::Error));
            if errors < STUBBORN {
                answer(errors + 1, Outcome::Success);
            }
        }
        last
    }

    #[test]
    fn errors_are_the_requests_own_only_while_no_retry_mends_them() {
        let blame = &mut Blame::default();
        let verdicts = [1, STUBBORN, 2].map(|errors| verdict(blame, errors, 10));
        assert_eq!(verdicts, [Outcome::Failure, Outcome::Denial, Outcome::Failure]);
    }

    #[test]
    fn a_server_that_fails_half_of_all_is_still_taken_for_full() {
        assert_eq!(verdict(&mut Blame::default(), STUBBORN, 1), Outcome::Failure);
    }
}
