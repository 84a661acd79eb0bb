//! How much the limit has been in the way. One that is not used says nothing of what the server could do with it.

use std::mem::take;
use std::time::Duration;

use crate::time::Time;

/// A round shows what a limit is good for only if this share of its requests reached it.
const STEADY: f32 = 0.5;

#[derive(Debug, Default)]
pub struct Demand {
    /// Whether it has held a request back in this round, and whether others waited as the last one was sent.
    has_bound: bool,
    is_pressed: bool,
    /// The requests of this round, and those of them that reached the limit.
    sent: u32,
    at_limit: u32,
    /// When a round last ended in which it bound at all, and one in which it bound steadily.
    last_bound: Time,
    last_steady: Time,
}

/// Of a round that is over.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub has_bound: bool,
    pub is_steady: bool,
    pub since_steady: Duration,
}

impl Demand {
    #[inline]
    pub fn handle_held_back(&mut self) {
        self.has_bound = true;
    }

    #[inline]
    pub fn handle_sent(&mut self, others_wait: bool, fills_limit: bool) {
        (self.is_pressed, self.sent) = (others_wait, self.sent.wrapping_add(1));
        self.at_limit = self.at_limit.wrapping_add((others_wait || fills_limit).into());
    }

    #[inline]
    pub fn wants_more(&self) -> bool {
        self.has_bound || self.is_pressed
    }

    pub fn has_bound_within(&self, time: Duration, now: Time) -> bool {
        self.has_bound || now < self.last_bound + time
    }

    pub fn end_round(&mut self, now: Time) -> Usage {
        let (has_bound, sent, at_limit) = (take(&mut self.has_bound), take(&mut self.sent), take(&mut self.at_limit));
        let is_steady = has_bound && at_limit as f32 >= STEADY * sent as f32;
        self.last_bound = if has_bound { now } else { self.last_bound };
        self.last_steady = if is_steady { now } else { self.last_steady };
        Usage { has_bound, is_steady, since_steady: now - self.last_steady }
    }
}
