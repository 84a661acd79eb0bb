//! Finding out for certain whether a server has dropped its late requests. It is sent next to nothing until it answers
//! one of them, or falls silent. A wrong guess would bury them under new ones, and a server that slows down when crowded
//! would never recover.

use std::time::Duration;

use crate::time::Time;

/// Priority traffic goes on for this share of the server's longest latency, which mostly brings a late answer.
const SPARED: f32 = 0.3;
/// A server with no more than this share of its room in use has idle threads, and so would take up a late request. A
/// single request is too coarse for that.
const TRICKLE: f32 = 0.4;
const LEAST_TRICKLE: u32 = 2;
/// A silence proves nothing if it is shorter. Other instances need this long to make way, too.
const LEAST_SILENCE: Duration = Duration::from_millis(25);
/// The proof is good for so long, which keeps its cost negligible.
const VALID: Duration = Duration::from_secs(120);
/// One that is in doubt is repeated after so many times what it takes.
const REPEAT: u32 = 15;

/// How many requests may be in progress without breaking the silence, at a server that has threads to spare with `few`.
pub fn trickle(few: f32) -> u32 {
    Some((TRICKLE * few) as u32).filter(|&trickle| trickle >= LEAST_TRICKLE).unwrap_or(0)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Drain {
    #[default]
    Off,
    /// This traffic is held back, since then.
    Ordinary(Time),
    All(Time),
    Proven(Time),
}

impl Drain {
    #[inline]
    pub fn admits(self, is_protected: bool) -> bool {
        !self.is_on() || is_protected && matches!(self, Drain::Ordinary(_))
    }

    #[inline]
    pub fn is_on(self) -> bool {
        matches!(self, Drain::Ordinary(_) | Drain::All(_))
    }

    pub fn has_proof(self) -> bool {
        matches!(self, Drain::Proven(_))
    }

    pub fn is_stale(self, now: Time) -> bool {
        matches!(self, Drain::Proven(at) if now - at > VALID)
    }

    /// Whether a second proof would cost little of the server's time.
    pub fn may_repeat(self, longest: Duration, now: Time) -> bool {
        matches!(self, Drain::Proven(at) if now - at > REPEAT * longest.max(LEAST_SILENCE))
    }

    /// Leaves out the time in which priority traffic is spared.
    pub fn halt(&mut self, now: Time) {
        *self = if matches!(self, Drain::Off | Drain::Ordinary(_)) { Drain::All(now) } else { *self };
    }

    pub fn stop(&mut self) {
        *self = if self.is_on() { Drain::Off } else { *self };
    }

    /// Call it at each tick while the requests seem to be dropped, and until it is over. Returns whether they are.
    pub fn confirms(&mut self, last_answer: Time, longest: Duration, now: Time) -> bool {
        *self = match *self {
            Drain::Off => Drain::Ordinary(now),
            Drain::Ordinary(since) if now - since > longest.mul_f32(SPARED) => Drain::All(now),
            Drain::All(since) if now - since.max(last_answer) > longest.max(LEAST_SILENCE) => Drain::Proven(now),
            unchanged => unchanged,
        };
        self.has_proof()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_silence_is_proof_and_priority_traffic_is_held_back_last() {
        let (mut drain, at) = (Drain::Off, |millis| Time::ZERO + Duration::from_millis(millis));
        let mut tick = |last_answer, now| {
            let is_proven = drain.confirms(at(last_answer), Duration::from_millis(100), at(now));
            (drain.admits(false), drain.admits(true), is_proven)
        };
        assert_eq!([tick(0, 0), tick(20, 20)], [(false, true, false); 2]);
        assert_eq!([tick(40, 40), tick(90, 150)], [(false, false, false); 2]);
        assert_eq!([tick(90, 200), tick(9000, 9000)], [(true, true, true); 2]);
        assert_eq!([drain.is_stale(at(9000)), drain.is_stale(at(200_000))], [false, true]);
    }
}
