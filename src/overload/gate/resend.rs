//! When a request that has had no answer is sent again, and whether one that has failed is worth it.

use std::time::Duration;

use super::blame::Blame;
use super::{Bound, Gate, Place};
use crate::time::Time;

/// A request is given another chance when it has waited this long, and this many times its server's usual latency.
/// That outlasts a TCP retransmission, and leaves a CSCF's 5 s time for two more servers.
pub const QUIET: Duration = Duration::from_millis(750);
const QUIET_LATENCIES: u32 = 4;
/// At a server that drops requests, priority traffic waits so many times its p99 and its usual latency, and three ticks.
/// Few of its answers take longer, and a second try is then still within the promise.
const DROPPED: (f32, f32) = (1.1, 2.0);
const LEAST_WAIT: f32 = 0.03;
/// The wait doubles after so many tries, or a quick server would use them all up in one bad moment.
const PROMPT_TRIES: u8 = 3;
/// It is at most this share of the timeout, which leaves time for six tries.
const MOST_WAIT: f32 = 0.15;
/// A request that is put off is looked at again after this.
const PUT_OFF: Duration = Duration::from_millis(100);
/// A server whose late requests take up this share of its limit is no help to a copy either.
const JAMMED: f32 = 0.3;
/// A server that fails fewer requests than this while it has room fails none to speak of.
const RARE: f32 = 0.01;

impl Gate {
    /// How long an ordinary request waits for its answer before it is sent again.
    pub fn quiet(&self) -> Duration {
        QUIET.max(QUIET_LATENCIES * self.usual_latency()).min(self.settings.timeout / 2)
    }

    /// When a request that was given up is to be sent again, if ever.
    pub fn second_chance(&self, place: &Place) -> Option<Time> {
        match place.is_protected {
            // Backing off spares a server that is slow. One that drops requests no longer has the first.
            true if self.places.late().often_vanish() => Some(place.sent),
            true => Some(place.sent + (self.allowed() * (1 << place.tries.clamp(1, 16)) / 2).min(self.quiet())),
            false => (!self.places.is_ignored(place.kind)).then(|| place.sent + self.quiet()),
        }
    }

    /// When to ask again, if it is too soon to repeat a request. While the server probably still has it, a copy may only
    /// join it in a queue that is too long already, and make that grow without end.
    pub fn put_off(&self, place: &Place, now: Time) -> Option<Time> {
        let (late, timeout) = (self.places.late(), self.settings.timeout);
        let longest = match place.is_protected {
            false => timeout / 2,
            // Copies of priority requests alone can keep a server jammed.
            true if late.places() as f32 >= JAMMED * self.size() as f32 && !late.often_vanish() => timeout / 5,
            true => return None,
        };
        (now - place.sent < longest && late.holds(place.number)).then(|| now + PUT_OFF)
    }

    /// How long a priority request waits at most. Giving it up can take its whole timeout, since each pause and each
    /// answer to an earlier request speaks for the server still having it.
    #[cold]
    pub fn priority_wait(&self, tries: u8) -> Duration {
        let timeout = self.settings.timeout;
        if !self.places.late().often_vanish() {
            return self.quiet().max(self.allowed()).min(timeout / 2);
        }
        let wait = (DROPPED.0 * self.limit.baseline().p99).max(DROPPED.1 * self.limit.usual_latency()).max(LEAST_WAIT);
        let backoff = 1 << tries.saturating_sub(PROMPT_TRIES).min(8);
        (backoff * Duration::from_secs_f32(wait)).min(timeout.mul_f32(MOST_WAIT))
    }

    /// Whether a request that failed may well succeed if it is sent again. `is_under_way`: the server has served its user.
    pub fn blames_load(&self, place: &Place, is_under_way: bool, now: Time) -> bool {
        let is_unusual = self.limit.failing() < RARE || self.limit.bound() == Bound::Failures;
        let is_worth_it = is_unusual && !self.blame.is_on_requests() || Blame::is_sample(place);
        let is_vital = is_under_way || place.is_protected && !self.blame.is_on_requests();
        match self.is_pressed(now) {
            // However few are pending, another relay may have filled the server.
            true if is_vital => true,
            false if !self.settings.adaptive => false,
            _ => place.was_crowded() && (is_under_way || is_worth_it),
        }
    }

    /// Whether a failure was in a chance crowd below the limit, at a server that hardly fails otherwise.
    pub(super) fn met_passing_crowd(&self, place: &Place, now: Time) -> bool {
        self.settings.adaptive
            && !self.is_pressed(now)
            && self.limit.failing() < RARE
            && self.limit.is_crowd(place.pending)
    }
}
