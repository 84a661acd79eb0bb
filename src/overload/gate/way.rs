//! Making way for a priority request that the server keeps failing or dropping. Sending it again is no use while other
//! requests take each bit of room that comes free.

use std::time::Duration;

use crate::time::Time;

/// Another instance asks at each of its ticks. This outlasts the last, and the try that follows.
const YIELDING: Duration = Duration::from_millis(25);

#[derive(Debug, Default)]
pub struct Way {
    /// Nothing is sent until then.
    closed_until: Time,
    /// The same for another instance's request or a sibling's drain, which holds back only ordinary traffic.
    yields_until: Time,
    /// Until then no more may be in progress than when that was first asked.
    level_until: Time,
    level: Option<u32>,
    has_lost: bool,
    /// For the last part of a sibling's drain, or another instance's. Priority traffic alone can keep a jammed server or
    /// database from its late requests.
    pub is_halted: bool,
    /// So many priority requests may be in progress all the same.
    pub trickle: u32,
    silence_until: Time,
}

impl Way {
    #[inline]
    pub fn is_open(&mut self, is_protected: bool, in_progress: impl Fn() -> u32, now: Time) -> bool {
        now >= self.closed_until
            && (!self.is_halted || is_protected && in_progress() < self.trickle)
            && (now >= self.yields_until || is_protected)
            && (now >= self.level_until || in_progress() < *self.level.get_or_insert(in_progress().max(1)))
    }

    /// It has failed again.
    pub fn close_until(&mut self, time: Time) {
        self.closed_until = time;
    }

    /// The server has served a request, and so has room for another.
    #[inline]
    pub fn open(&mut self) {
        self.closed_until = Time::ZERO;
    }

    /// It has been passed over again.
    pub fn handle_loss(&mut self) {
        self.has_lost = true;
    }

    /// For this long, requests only take the places of those that are served. Failed or dropped ones free theirs at
    /// a moment when the server has no room, and a request that is sent again would always meet that moment.
    pub fn hold_level(&mut self, length: Duration, now: Time) {
        if now >= self.level_until {
            (self.level_until, self.level) = (now + length, None);
        }
    }

    /// Whether other instances should make way too.
    pub fn poll_wish(&mut self, now: Time) -> bool {
        std::mem::take(&mut self.has_lost) || now < self.closed_until
    }

    pub fn is_yielding(&self, now: Time) -> bool {
        now < self.yields_until
    }

    pub fn handle_wish(&mut self, now: Time) {
        self.yields_until = now + YIELDING;
    }

    pub fn is_asked_for_silence(&self, now: Time) -> bool {
        now < self.silence_until
    }

    pub fn handle_wish_for_silence(&mut self, now: Time) {
        self.silence_until = now + YIELDING;
    }
}
