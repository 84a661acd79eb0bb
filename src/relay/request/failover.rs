//! Giving a request another chance when its server refuses it, goes away or falls silent (RFC 6733 §5.5.4).

use std::time::Duration;

use crate::relay::observe::stats::{Reason, ServerEvent};
use crate::relay::peers::connection::ConnectionId;
use crate::relay::peers::server::Server;
use crate::relay::request::choose::{Fitness, may_divert, may_fail_over};
use crate::relay::request::store::Held;
use crate::relay::request::ticket::Request;
use crate::relay::{Relay, Resend, Turn};
use crate::routing::ServerId;
use crate::time::Time;

/// A server is quiet when requests have waited this long, and this many times its pool's usual latency, without any
/// answer. That outlasts a TCP retransmission, and leaves a CSCF's 5 s time for two more servers.
const QUIET: Duration = Duration::from_millis(750);
const QUIET_LATENCIES: u32 = 4;
/// A request stops counting against the limit after this long: as the server has gone on to later ones, or is silent.
const OVERTAKEN: Duration = Duration::from_millis(100);
const UNANSWERED: Duration = Duration::from_millis(250);
/// How long the rest of a pool is given to work off what a failed server left.
const CATCHING_UP: Duration = Duration::from_secs(4);

impl Server {
    /// Whether it has been silent for longer than a busy server is, though it is too early to give up on it.
    #[inline]
    pub(in crate::relay) fn may_have_stopped(&self, now: Time) -> bool {
        let (silence, usual) = (self.health.silence(now), QUIET_LATENCIES * self.limit.usual_latency());
        silence > usual.max(OVERTAKEN / 2) && silence <= usual.max(QUIET) + OVERTAKEN
    }
}

impl Relay {
    /// After a 3002, a 3004 or an unreadable answer. T stays clear (§3). Returns whether the request is taken care of.
    #[cold]
    pub(in crate::relay) fn retry(&mut self, turn: Turn, from: ServerId, held: &Held, is_busy: bool) -> bool {
        let request = &mut held.request();
        self.try_next_redirect_host(turn, request)
            || self.retry_on_sibling(turn, from, request, is_busy)
            || is_busy && self.retry_when_there_is_room(turn, from, request)
    }

    fn retry_on_sibling(&mut self, turn: Turn, from: ServerId, request: &mut Request, is_busy: bool) -> bool {
        let pool = self.servers[from].plan.pool.id;
        let may_move = if is_busy { may_divert } else { may_fail_over };
        let Some(pool) = turn.plan.pools.get(pool).filter(|pool| may_move(pool, &request.ticket)) else {
            return false;
        };
        let good_enough = if pool.is_instances { Fitness::Doubtful } else { Fitness::Ready };
        let other = self.best(turn, pool, request, |id| id != from).filter(|(_, fitness)| *fitness <= good_enough);
        let Some((other, _)) = other.filter(|_| !request.ticket.tried.is_full()) else { return false };
        let application = crate::wire::Header::of(request.message).application;
        // A retry must not add to an overload, so only a request that cannot do without it may join a queue.
        let welcome = request.ticket.protected
            || self.can_take_more(turn, other) && !self.servers[other].reports.is_limiting(application, turn.now);
        if !(pool.is_instances || welcome && self.pools[pool.id].retries.spend(request.ticket.protected)) {
            self.servers[from].count(ServerEvent::RetryDenied);
            return false;
        }
        self.servers[from].count(ServerEvent::Retry);
        request.ticket.retried = true;
        self.place(turn, request, other);
        true
    }

    /// A server that is full of our other requests has room for priority traffic as soon as it answers one.
    fn retry_when_there_is_room(&mut self, turn: Turn, id: ServerId, request: &mut Request) -> bool {
        let server = &mut self.servers[id];
        let is_full = server.open(&self.connections).is_some_and(|connection| connection.pending.awaited() > 0);
        let goes_again = is_full && request.ticket.protected && !request.ticket.tried.is_full();
        if goes_again {
            server.count(ServerEvent::Retry);
            self.place(turn, request, id);
        }
        goes_again
    }

    /// For requests that were pending on a connection that is lost or suspect, and are off its books.
    pub(in crate::relay) fn fail_over(&mut self, turn: Turn, from: Option<ServerId>, key: usize) {
        let held = self.store.held.remove(key);
        let request = &mut held.request();
        request.ticket.resent = true;
        match from {
            None => self.refuse(turn, request, Reason::HostUnreachable),
            Some(_) if request.ticket.tried.is_full() => self.refuse(turn, request, Reason::NoServer),
            Some(from) => {
                if self.has_alternative(turn, from, request, Fitness::AlreadyTried) {
                    self.servers[from].count(ServerEvent::Failover);
                }
                self.dispatch(turn, request);
            }
        }
        self.store.recycle(held);
    }

    /// Takes a request off its connection's books, so that an answer to it counts as late.
    pub(in crate::relay) fn withdraw(&mut self, key: usize) {
        let held = &mut self.store.held[key];
        if let Some(sent) = held.sent.take()
            && let Some(connection) = self.connections.get_mut(sent.connection)
        {
            connection.pending.remove(sent.hop_by_hop);
            connection.pending.bytes -= held.ticket.size as usize;
        }
    }

    /// RFC 3539 §3.4.1: a connection that becomes suspect stays open, but its requests move.
    pub(in crate::relay) fn abandon_suspect(&mut self, turn: Turn, id: ConnectionId) {
        let Some(connection) = self.connections.get(id) else { return };
        let server = connection.server;
        for key in connection.pending.keys() {
            self.withdraw(key);
            self.fail_over(turn, server, key);
        }
        if let Some(server) = server {
            self.servers[server].health.handle_nothing_awaited();
            self.move_queue(turn, server);
        }
    }

    /// Routes the server's queued requests anew, since it is no longer fit for them.
    pub(in crate::relay) fn move_queue(&mut self, turn: Turn, id: ServerId) {
        if let Some(pool) = self.pools.get_mut(self.servers[id].plan.pool.id) {
            pool.catching_up_until = turn.now + CATCHING_UP;
        }
        let queue = &mut self.servers[id].queue;
        for key in std::iter::from_fn(|| queue.pop(turn.now)).collect::<Vec<_>>() {
            let held = self.store.held.remove(key);
            self.dispatch(turn, &mut held.request());
            self.store.recycle(held);
        }
    }

    #[inline]
    pub(in crate::relay) fn after_server_input(&mut self, turn: Turn, id: ServerId, was_usable: bool, is_usable: bool) {
        self.servers[id].health.handle_traffic();
        if was_usable && !is_usable {
            self.move_queue(turn, id);
        } else if self.servers[id].health.is_failing(turn.now) {
            self.eject(turn, id, "fails every request");
        }
        self.serve_queue(turn, id);
    }

    /// Notices requests that will not be answered, and a server that answers none.
    pub(in crate::relay) fn watch_server(&mut self, turn: Turn, id: ServerId, pool_latency: Duration) {
        let server = &mut self.servers[id];
        let Some(connection) = server.connection.and_then(|id| self.connections.get_mut(id)) else { return };
        let (silence, overdue) = (server.health.silence(turn.now), QUIET_LATENCIES * server.limit.usual_latency());
        while let Some((key, overtaken)) = connection.pending.oldest() {
            let age = self.store.held[key].sent.map_or(Duration::ZERO, |sent| turn.now - sent.at);
            let waited = if overtaken { age } else { age.min(silence) };
            if waited < overdue.max(if overtaken { OVERTAKEN } else { UNANSWERED }) {
                break;
            }
            connection.pending.give_up_on_oldest();
            if overtaken && connection.pending.awaited() == 0 {
                server.health.handle_nothing_awaited();
            }
        }
        let quiet = QUIET.max(QUIET_LATENCIES * pool_latency).min(server.plan.pool.settings.timeout / 2);
        if connection.pending.len() == 0 {
            server.health.handle_nothing_awaited();
        } else if server.health.silence(turn.now) > quiet && self.eject(turn, id, "has stopped answering") {
            self.move_unanswered(turn, id);
        }
    }

    /// Does nothing to a pool's last good server: its requests have no better chance anywhere.
    fn eject(&mut self, turn: Turn, id: ServerId, why: &str) -> bool {
        let is_good =
            |other: &Server| !other.drained && !other.health.is_ejected() && other.open(&self.connections).is_some();
        let pool = turn.plan.pools.get(self.servers[id].plan.pool.id);
        if !pool.is_some_and(|pool| pool.servers.iter().any(|&other| other != id && is_good(&self.servers[other]))) {
            return false;
        }
        let server = &mut self.servers[id];
        if !server.health.is_ejected() {
            server.count(ServerEvent::Ejection);
            if self.log.allows(turn.now) {
                tracing::warn!(server = server.host(), "server {why}; it is out of use until a probe succeeds");
            }
        }
        server.health.eject(turn.now, &mut self.rng);
        if let Some(connection) = server.connection.and_then(|id| self.connections.writing(id)) {
            connection.session.probe(&mut self.local, &mut connection.out, turn.now);
        }
        self.move_queue(turn, id);
        true
    }

    /// The server may yet carry these out, so only those move that can stand being done twice.
    fn move_unanswered(&mut self, turn: Turn, id: ServerId) {
        let server = &self.servers[id];
        let resend = server.plan.pool.settings.resend;
        let connection = server.connection.and_then(|id| self.connections.get(id));
        for key in connection.map(|connection| connection.pending.keys()).unwrap_or_default() {
            let held = &self.store.held[key];
            let repeatable = resend == Resend::All || resend == Resend::Safe && held.ticket.kind.is_repeatable();
            if repeatable
                && !held.ticket.tried.is_full()
                && self.has_alternative(turn, id, &held.request(), Fitness::Ready)
            {
                self.withdraw(key);
                self.fail_over(turn, Some(id), key);
            }
        }
    }

    fn has_alternative(&self, turn: Turn, from: ServerId, request: &Request, good_enough: Fitness) -> bool {
        let pool =
            turn.plan.pools.get(self.servers[from].plan.pool.id).filter(|pool| may_fail_over(pool, &request.ticket));
        let is_fit = |&id: &ServerId| id != from && self.fitness(turn, id, request) <= good_enough;
        pool.is_some_and(|pool| pool.servers.iter().any(is_fit))
    }
}
