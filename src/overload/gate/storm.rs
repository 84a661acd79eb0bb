//! Telling a storm from a burst, by how long a server's queue goes on overflowing.

use std::time::Duration;

use super::queue::Queue;
use crate::overload::Lane;
use crate::time::Time;

/// How long a new request may expect to wait in a storm. It is short, so that its client still wants the answer.
pub const STORM_WAIT: Duration = Duration::from_millis(250);
/// A storm is over when nothing has been refused for the first time. Waits stay short for the second, in case it is
/// only that clients are obeying a report.
const STORM_MEMORY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(5));
/// An overflow is no burst if it goes on this long while the queue grows, or twice as long.
const PROOF: Duration = Duration::from_millis(600);
/// Another instance tells of its storm at each tick. This outlasts several.
const HEARD: Duration = Duration::from_millis(100);

/// Whether requests have just been refused, and for longer than a burst lasts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    #[default]
    Bearable,
    Overflow,
    Storm,
}

#[derive(Clone, Copy, Debug)]
struct Overflow {
    /// The most important lane that has overflowed, and when it last did.
    lane: Lane,
    latest: Time,
    since: Time,
    is_proven: bool,
}

#[derive(Debug, Default)]
pub struct Storm {
    overflow: Option<Overflow>,
    /// Until when another instance's word counts that it is in a storm.
    heard_until: Time,
}

impl Storm {
    #[inline]
    pub fn pressure(&self, now: Time) -> Pressure {
        match self.overflow.filter(|overflow| now < overflow.latest + STORM_MEMORY.0) {
            None => Pressure::Bearable,
            Some(Overflow { is_proven: false, .. }) => Pressure::Overflow,
            Some(_) => Pressure::Storm,
        }
    }

    #[inline]
    pub fn is_on(&self, now: Time) -> bool {
        self.pressure(now) != Pressure::Bearable
    }

    #[inline]
    pub fn is_remembered(&self) -> bool {
        self.overflow.is_some()
    }

    /// The most important lane whose new requests may wait only briefly.
    #[inline]
    pub fn hurried_from(&self, queue: &Queue, now: Time) -> Option<Lane> {
        let hurries = |overflow: &Overflow| overflow.is_proven || self.is_on(now) && queue.is_growing(now);
        self.overflow.filter(hurries).map(|overflow| overflow.lane)
    }

    /// A request of this lane is refused.
    pub fn handle_overflow(&mut self, lane: Lane, queue: &mut Queue, now: Time) {
        let is_fresh = self.is_on(now);
        let overflow = self.overflow.get_or_insert(Overflow { lane, latest: now, since: now, is_proven: false });
        // A lane that is refused for good must not keep a more important one in its storm.
        if !is_fresh || lane <= overflow.lane {
            (overflow.lane, overflow.latest) = (lane, now);
        }
        if now > overflow.since + PROOF * if queue.is_growing(now) { 1 } else { 2 } {
            self.prove(queue, now);
        }
    }

    /// Another instance has found the server to be in a storm.
    pub fn handle_note(&mut self, now: Time) {
        self.heard_until = now + HEARD;
    }

    /// `in_pool` is the highest on any server of the pool, as this instance sees them.
    pub fn highest_pressure(&self, in_pool: Pressure, now: Time) -> Pressure {
        if now < self.heard_until { Pressure::Storm } else { in_pool }
    }

    pub fn handle_tick(&mut self, highest: Pressure, queue: &mut Queue, now: Time) {
        self.overflow = self.overflow.filter(|overflow| now < overflow.latest + STORM_MEMORY.1);
        // Only the server with the shortest queue is offered more, and so only that one has the proof. Nor do the
        // queues of several instances grow alike.
        if highest == Pressure::Storm
            && let Some(lane) = queue.last_lane().filter(|_| queue.is_longer_than(2 * STORM_WAIT, now))
        {
            self.handle_overflow(lane, queue, now);
            self.prove(queue, now);
        }
    }

    /// What was let in as a burst would hold up all that follows for seconds.
    fn prove(&mut self, queue: &mut Queue, now: Time) {
        if let Some(overflow) = self.overflow.as_mut().filter(|overflow| !overflow.is_proven) {
            overflow.is_proven = true;
            queue.hasten(overflow.lane, STORM_WAIT, now);
        }
    }
}
