//! The signs that a server has jammed. It then gives too few answers to end a stint, so each sign cuts the limit at once.
//! They differ with the order of service: the requests that suffer may be answered in turn, too late, or not at all.

use super::gauge::{Gauge, Strain};
use super::tally::Tally;
use super::{Gate, Place};
use crate::time::Time;
use crate::wire::Kind;

/// A server that takes this share of the timeout over requests in their turn has jammed.
const SLOW: f32 = 0.3;
/// No queue that a limit is meant to leave has all of these: so many late requests for each answer, answers that take so
/// many times their cost, and so many places for each request that is worked on.
const SWAMPED: (f32, f32, f32) = (0.15, 4.0, 8.0);

impl Gate {
    /// Of an answer that is still awaited.
    #[inline(never)]
    pub(super) fn brake_if_slow(&mut self, place: &Place, now: Time) {
        let latency = now - place.sent;
        let was_in_turn = || !self.places.has_passed_over(place) && !self.places.sat_through_pause(place);
        if latency.as_secs_f32() > SLOW * self.settings.timeout.as_secs_f32() && was_in_turn() && self.is_pressed(now) {
            self.limit.handle_jam(latency, now);
        }
    }

    /// Of an answer to a request that was released.
    pub(super) fn brake_if_stuck(&mut self, kind: Kind, now: Time) {
        let timeout = self.settings.timeout;
        // A longer silence is a pause.
        if self.is_pressed(now) && self.places.is_stuck_on(kind) && self.places.unanswered_for(now) < timeout {
            self.limit.handle_jam(timeout / 2, now);
        }
    }
}

impl Gauge {
    /// Whether it has jammed under this limit, although the newest requests are still answered soon.
    pub fn is_swamped(&self, round: &Tally, places: u32) -> bool {
        let (late, stretch, surplus) = SWAMPED;
        self.strain != Strain::Calm
            && !self.drops
            && round.late > late * round.answers
            && self.stretch() > stretch
            && places as f32 > surplus * self.delivered()
    }
}

#[cfg(test)]
mod tests {
    use super::super::tally::Class;
    use super::*;

    #[test]
    fn only_a_server_that_is_slow_starves_requests_and_has_far_too_many_is_swamped() {
        let is_swamped = |(latency, late, places)| {
            let (mut gauge, class) = (Gauge::default(), Class::new(Kind::Mar, true));
            gauge.strain = Strain::Outrun;
            gauge.count(class, 0.01, 1, true, false);
            (0..50).for_each(|_| gauge.recent.count(class, latency, false));
            (gauge.recent.time, gauge.recent.late) = (1.0, late);
            gauge.is_swamped(&gauge.recent, places)
        };
        let cases = [(0.1, 20.0, 10), (0.02, 20.0, 10), (0.1, 2.0, 10), (0.1, 20.0, 3)];
        assert_eq!(cases.map(is_swamped), [true, false, false, false]);
    }
}
