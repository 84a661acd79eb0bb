//! Everything that happens because time has passed. There is no timer per message: three deadlines cover all.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::overload::Pacer;
use crate::peer::Liveness;
use crate::relay::observe::stats::{Closure, Reason, ServerEvent};
use crate::relay::peers::connection::ConnectionId;
use crate::relay::{Relay, Turn};
use crate::routing::ServerId;
use crate::time::Time;

const TICK: Duration = Duration::from_millis(10);
/// A review or a search for expired requests walks everything, so they are at least this far apart.
const WALK_GAP: Duration = Duration::from_millis(20);
/// A connection unheard for this long gives back its buffers.
pub(super) const IDLE: Duration = Duration::from_secs(1);

pub(super) struct Timers {
    /// Servers and their queues are looked after. Off while there is no traffic.
    tick: Time,
    had_traffic: bool,
    /// No sent request times out before this.
    expiry: Time,
    /// No connection or dialler needs attention before this.
    review: Time,
    last_review: Option<Time>,
    expired: Vec<usize>,
}

impl Default for Timers {
    fn default() -> Timers {
        let never = Time::NEVER;
        Timers { tick: never, had_traffic: false, expiry: never, review: never, last_review: None, expired: Vec::new() }
    }
}

impl Timers {
    #[inline]
    pub fn keep_ticking(&mut self, now: Time) {
        self.had_traffic = true;
        self.tick_by(now + TICK);
    }

    #[inline]
    pub fn tick_by(&mut self, time: Time) {
        self.tick = self.tick.min(time);
    }

    #[inline]
    pub fn expire_by(&mut self, time: Time) {
        self.expiry = self.expiry.min(time);
    }

    #[inline]
    pub fn review_by(&mut self, time: Time) {
        self.review = self.review.min(self.last_review.map_or(time, |last| time.max(last + WALK_GAP)));
    }
}

impl Relay {
    #[inline]
    pub fn poll_deadline(&self) -> Time {
        self.timers.tick.min(self.timers.expiry).min(self.timers.review)
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.turn(now, |relay, turn| {
            if now >= relay.timers.tick {
                relay.tick(turn);
            }
            if now >= relay.timers.expiry {
                relay.expire_sent(turn);
            }
            if now >= relay.timers.review {
                relay.review(turn);
            }
        });
    }

    fn tick(&mut self, turn: Turn) {
        let is_busy = std::mem::take(&mut self.timers.had_traffic) || !self.store.held.is_empty();
        self.timers.tick = if is_busy { turn.now + TICK } else { Time::NEVER };
        self.timers.review_by(turn.now + IDLE);
        let worker = self.worker;
        for pool in turn.plan.pools.values().filter(|pool| pool.worker == worker) {
            self.reweigh(turn, pool.id);
            let latency = pool.servers.iter().map(|&id| self.servers[id].limit.usual_latency()).max();
            self.pools[pool.id].latency = latency.unwrap_or_default();
        }
        for id in self.servers.ids() {
            if let Some(server) = self.servers.get(id) {
                let latency = self.pools.get(server.plan.pool.id).map(|pool| pool.latency);
                self.watch_server(turn, id, latency.unwrap_or_default());
                self.tend_queue(turn, id);
            }
        }
    }

    fn tend_queue(&mut self, turn: Turn, id: ServerId) {
        self.serve_queue(turn, id);
        let server = &mut self.servers[id];
        if server.queue.is_empty() {
            return server.hitch.handle_empty_queue(turn.now);
        } else if server.may_have_stopped(turn.now) {
            return;
        }
        if server.pacer.is_some() {
            self.timers.tick_by(turn.now + Pacer::TICK);
        }
        let reason = if server.open(&self.connections).is_some() { Reason::QueueTimeout } else { Reason::NoServer };
        let mut expired = std::mem::take(&mut self.timers.expired);
        server.queue.expire(turn.now, &mut expired);
        for key in expired.drain(..) {
            self.refuse_held(turn, key, reason);
        }
        self.timers.expired = expired;
    }

    fn expire_sent(&mut self, turn: Turn) {
        let (mut expired, mut next) = (std::mem::take(&mut self.timers.expired), Time::NEVER);
        for (key, held) in self.store.held.iter().filter(|(_, held)| held.sent.is_some()) {
            match held.ticket.deadline {
                Some(deadline) if deadline > turn.now => next = next.min(deadline),
                _ => expired.push(key),
            }
        }
        self.timers.expiry = next.max(turn.now + WALK_GAP);
        for key in expired.drain(..) {
            let sent = self.store.held[key].sent;
            if let Some(id) = sent.and_then(|sent| self.connections.get(sent.connection)?.server) {
                let server = &mut self.servers[id];
                server.count(ServerEvent::Timeout);
                if server.health.silence(turn.now) >= server.plan.pool.settings.timeout / 2 {
                    server.limit.handle_timeout();
                }
            }
            self.withdraw(key);
            self.refuse_held(turn, key, Reason::Timeout);
        }
        self.timers.expired = expired;
    }

    pub(super) fn review(&mut self, turn: Turn) {
        (self.timers.review, self.timers.last_review) = (Time::NEVER, Some(turn.now));
        let mut index = 0;
        while let Some(id) = self.connections.next_from(index) {
            self.review_connection(turn, id);
            index = id.index() + 1;
        }
        for name in self.contenders.keys().cloned().collect::<Vec<_>>() {
            self.reconsider_contender(turn, &name);
        }
        self.forget_removed_servers();
        for id in self.servers.ids() {
            if let Some(server) = self.servers.get_mut(id) {
                server.reports.forget_old(turn.now);
                self.dial_if_due(turn, id);
            }
        }
        let shared = &turn.plan.shared;
        if shared.has_realm_reports.load(Relaxed) {
            let mut reports = shared.realm_reports();
            reports.forget_old(turn.now);
            shared.has_realm_reports.store(!reports.is_empty(), Relaxed);
        }
        if self.timers.tick == Time::NEVER {
            self.store.shrink();
        }
    }

    fn review_connection(&mut self, turn: Turn, id: ConnectionId) {
        let settings = &turn.plan.settings;
        if self.connections.get(id).is_some_and(|connection| turn.now >= connection.session.deadline())
            && let Some(connection) = self.connections.writing(id)
        {
            let (session, out) = (&mut connection.session, &mut connection.out);
            if let Some(ending) =
                session.handle_timeout(settings.watchdog, &mut self.local, out, turn.now, &mut self.rng)
            {
                return self.end(turn, id, &ending);
            } else if session.liveness() == Some(Liveness::Suspect) {
                self.abandon_suspect(turn, id);
            }
        }
        self.continue_leaving(turn, id);

        let Some(connection) = self.connections.get_mut(id) else { return };
        let limit = |since: Option<Time>| since.map_or(Time::NEVER, |since| since + settings.limits.message_timeout);
        // A message cannot arrive while we are not reading.
        let unfinished = limit(connection.unfinished_since.filter(|_| !connection.is_backed_up()));
        let blocked = limit(connection.blocked_since);
        let idle = if connection.shrunk { Time::NEVER } else { connection.last_heard + IDLE };
        if turn.now >= blocked {
            return self.close(turn, id, Closure::NotReading, "it reads nothing of what waits for it");
        } else if turn.now >= unfinished {
            return self.close(turn, id, Closure::MessageTimeout, "it takes too long to finish a message");
        } else if turn.now >= idle {
            connection.shrink();
        } else if !connection.shrunk {
            self.timers.review_by(turn.now + IDLE);
        }
        self.timers.review_by(connection.session.deadline().min(unfinished).min(blocked));
    }
}
