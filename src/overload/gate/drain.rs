//! Finding out for certain whether a server has dropped its late requests. It is sent next to nothing until it answers
//! one of them, or falls silent. A wrong guess would bury them under new ones, and a server that slows down when crowded
//! would never recover.

use std::time::Duration;

use super::late::Room;
use super::{Gate, Place, Siblings};
use crate::time::Time;

/// Priority traffic goes on for this share of the server's longest latency, which mostly brings a late answer.
const SPARED: f32 = 0.3;
/// A server with no more than this share of its room in use has idle threads, and so would take up a late request. A
/// single request is too coarse for that.
const TRICKLE: f32 = 0.4;
const LEAST_TRICKLE: u32 = 2;
/// An answer within this many times the cost of the slowest command has not come out of a jam.
const PROMPT: f32 = 2.5;
/// A silence proves nothing if it is shorter. Other instances need this long to make way, too.
const LEAST_SILENCE: Duration = Duration::from_millis(25);
/// The proof is good for so long, which keeps its cost negligible.
const VALID: Duration = Duration::from_secs(120);
/// One that is in doubt is repeated after so many times what it takes.
const REPEAT: u32 = 15;

/// How many requests may be in progress without breaking the silence, at a server that has threads to spare with `few`.
fn trickle(few: f32) -> u32 {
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

impl Gate {
    pub(super) fn join_drains(&mut self, siblings: &Siblings, now: Time) {
        // One that shared a jammed database would have late requests too. A sound server is not held up by a sick one.
        let may_share_jam = self.limit.has_late_requests() || self.places.late().places() > 0;
        // A server that is being drained delivers ever less, and would never get down to a share of that.
        if !self.is_draining() && !self.way.is_halted {
            self.way.trickle = if may_share_jam { trickle(self.limit.signs_of_room().few) } else { 0 };
        }
        self.makes_way = siblings.is_draining && may_share_jam;
        self.way.is_halted = may_share_jam && (siblings.is_halted || self.way.is_asked_for_silence(now));
        if self.makes_way && !self.is_draining() {
            self.way.handle_wish(now);
        }
    }

    pub(super) fn review_places(&mut self, backlog_served: Time, now: Time) {
        if self.limit.seems_buried() {
            self.places.doubt_drops(self.limit.signs_of_room().longest, now);
        }
        let (trickle, had_proof) = (self.way.trickle, self.places.late().has_firm_proof());
        let last_answer = if trickle > 0 { self.backlog.last_served(true) } else { self.places.last_answer() };
        let is_certain = !(self.settings.adaptive && self.is_pressed(now));
        let room = || Room { trickle, is_certain, ..self.limit.signs_of_room() };
        self.places.handle_tick(room, last_answer.max(backlog_served), self.settings.timeout, now);
        if !had_proof && self.places.late().has_firm_proof() {
            self.limit.handle_proof();
        }
    }

    /// Whether an answer leaves a drain's silence unbroken: few requests are in progress, and it has not waited. A trickle
    /// is enough to keep a jammed server busy, so it ends if one of its own answers is slow.
    #[inline(never)]
    pub(super) fn is_trickle(&mut self, place: &Place, now: Time) -> bool {
        let baseline = self.limit.baseline();
        let is_prompt = (now - place.sent).as_secs_f32() < baseline.p99.min(PROMPT * baseline.slowest);
        let are_few = self.places.in_progress() <= self.way.trickle;
        if are_few && !is_prompt && place.is_protected {
            self.way.trickle = 0;
        }
        are_few && is_prompt
    }

    pub(super) fn is_draining(&self) -> bool {
        self.places.late().drain().is_on()
    }

    pub(super) fn needs_silence(&self) -> bool {
        !self.places.late().drain().admits(true)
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
