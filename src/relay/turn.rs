//! What every part of the relay is handed while it works: the plan, the time, and where to leave things for later.

use std::collections::VecDeque;
use std::time::Duration;

use super::observe::Observer;
use super::observe::stats::Reason;
use super::peers::connection::ConnectionId;
use super::plan::Plan;
use crate::rewrite::Rewriter;
use crate::routing::ServerId;
use crate::time::Time;

const TICK: Duration = Duration::from_millis(10);
/// A review or a search for expired requests walks everything, so they are at least this far apart.
const WALK_GAP: Duration = Duration::from_millis(20);

/// One `handle_*` call.
pub struct Turn<'a> {
    pub plan: &'a Plan,
    pub now: Time,
    pub worker: usize,
    pub observer: &'a mut Observer,
    pub timers: &'a mut Timers,
    pub agenda: &'a mut Agenda,
    pub rewriter: &'a mut Rewriter,
    pub rng: &'a mut fastrand::Rng,
}

impl Turn<'_> {
    /// Applies the rules to the last message in `out`, which begins at `start`. Returns the number of changes.
    #[inline]
    pub fn rewrite(&mut self, rules: &[u16], out: &mut Vec<u8>, start: usize) -> u8 {
        if rules.is_empty() { 0 } else { self.rewriter.apply(rules, out, start, self.plan.settings.limits.max_message) }
    }
}

/// What is to be done with held requests before the turn ends. It lets a connection or a server say what has
/// happened without touching a request.
pub type Agenda = VecDeque<Task>;

/// A `key` belongs to the task alone: its request is in no queue and on no connection's books.
#[derive(Clone, Copy, Debug)]
pub enum Task {
    /// The server may have room for what is in its queue.
    Serve(ServerId),
    Refuse {
        key: usize,
        reason: Reason,
    },
    /// It was queued at a server that is no longer fit for it.
    Requeue {
        key: usize,
    },
    /// It was pending on a connection that is gone. `from` is `None` for a client's.
    Lost {
        key: usize,
        from: Option<ServerId>,
    },
    /// It is still pending there.
    Overdue {
        connection: ConnectionId,
        hop_by_hop: u32,
        why: Overdue,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Overdue {
    /// The server has answered later requests.
    PassedOver,
    /// It has answered none.
    Silent,
    Ejected,
    /// The connection moves to another worker, and cannot take it along.
    LeftBehind,
}

/// There is no timer per message: three deadlines cover all.
pub struct Timers {
    /// Servers and their queues are looked after. Off while there is no traffic.
    tick: Time,
    had_traffic: bool,
    /// No sent request times out before this.
    expiry: Time,
    /// No connection or dialler needs attention before this.
    review: Time,
    last_review: Option<Time>,
}

impl Default for Timers {
    fn default() -> Timers {
        Timers { tick: Time::NEVER, had_traffic: false, expiry: Time::NEVER, review: Time::NEVER, last_review: None }
    }
}

impl Timers {
    #[inline]
    pub fn deadline(&self) -> Time {
        self.tick.min(self.expiry).min(self.review)
    }

    pub fn is_idle(&self) -> bool {
        self.tick == Time::NEVER
    }

    #[inline]
    pub fn keep_ticking(&mut self, now: Time) {
        self.had_traffic = true;
        self.tick_by(now + TICK);
    }

    #[inline]
    pub fn tick_by(&mut self, time: Time) {
        self.tick = self.tick.min(time);
    }

    /// Whether a tick is due. If so, the next one is set.
    pub fn take_tick(&mut self, has_requests: bool, now: Time) -> bool {
        let is_due = now >= self.tick;
        if is_due {
            self.tick = if std::mem::take(&mut self.had_traffic) || has_requests { now + TICK } else { Time::NEVER };
        }
        is_due
    }

    #[inline]
    pub fn expire_by(&mut self, time: Time) {
        self.expiry = self.expiry.min(time);
    }

    pub fn is_expiry_due(&self, now: Time) -> bool {
        now >= self.expiry
    }

    pub fn set_expiry(&mut self, next: Time, now: Time) {
        self.expiry = next.max(now + WALK_GAP);
    }

    #[inline]
    pub fn review_by(&mut self, time: Time) {
        self.review = self.review.min(self.last_review.map_or(time, |last| time.max(last + WALK_GAP)));
    }

    /// Whether a review is due. If so, it asks anew for each later one.
    pub fn take_review(&mut self, now: Time) -> bool {
        let is_due = now >= self.review;
        if is_due {
            (self.review, self.last_review) = (Time::NEVER, Some(now));
        }
        is_due
    }
}
