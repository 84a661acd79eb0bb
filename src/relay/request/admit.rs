//! Whether a routed request is sent now, waits, or is refused.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::overload::Pacer;
use crate::relay::observe::stats::Reason;
use crate::relay::plan::PoolPlan;
use crate::relay::request::ticket::{Place, Request, Target};
use crate::relay::{Relay, Turn};
use crate::routing::ServerId;
use crate::wire::Header;

/// How many times `queue_wait` a patient request may expect to wait.
const PATIENCE: u32 = 4;
/// A limit that starts low needs this many round trips to grow.
const GROWTH_ROUND_TRIPS: u32 = 16;

impl Relay {
    /// Takes a request to its target, or to the worker that owns that.
    #[inline]
    pub(in crate::relay) fn dispatch(&mut self, turn: Turn, request: &mut Request) {
        if let Target::Client(place) = request.ticket.target {
            return self.admit_to_client(turn, request, place);
        }
        match turn.plan.pool_of(request.ticket.target) {
            Some(pool) if pool.worker == self.worker => self.admit(turn, pool, request),
            Some(pool) => self.outboxes[pool.worker].push_request(request),
            None => self.route_again(turn, request),
        }
    }

    fn admit_to_client(&mut self, turn: Turn, request: &mut Request, place: Place) {
        if usize::from(place.worker) != self.worker {
            return self.outboxes[usize::from(place.worker)].push_request(request);
        }
        let limits = &turn.plan.settings.limits;
        let client = self.connections.get(place.connection).filter(|client| {
            client.session.takes_requests() && client.peer.as_ref().is_some_and(|peer| !request.has_visited(&peer.name))
        });
        match client {
            None => self.refuse(turn, request, Reason::HostUnreachable),
            Some(client)
                if client.pending.len() >= limits.max_pending as usize
                    || client.pending.bytes >= limits.max_buffered
                    || client.is_backed_up() =>
            {
                self.refuse(turn, request, Reason::Overload);
            }
            Some(_) => {
                request.ticket.start_clock(Duration::from_millis(request.ticket.sender.timeout_millis.into()));
                let key = self.store.hold(request);
                self.forward(turn, key, place.connection);
            }
        }
    }

    #[inline]
    fn admit(&mut self, turn: Turn, pool: &PoolPlan, request: &mut Request) {
        let is_new = request.ticket.deadline.is_none();
        if turn.now >= request.ticket.start_clock(pool.settings.timeout) {
            return self.refuse(turn, request, Reason::Timeout);
        }
        self.timers.keep_ticking(turn.now);
        if is_new && self.answer_with_redirect(turn, pool, request) {
            return;
        }
        let state = &mut self.pools[pool.id];
        state.requests = state.requests.saturating_add(1);
        if is_new {
            state.retries.earn();
        }
        let has_redirects = !state.redirects.is_unused();
        let chosen = self.choose(turn, pool, request);
        if has_redirects && self.follow_cached_redirect(turn, pool, request, chosen) {
            return;
        }
        let Some(mut id) = chosen else { return self.handle_no_server(turn, pool, request) };
        if turn.plan.shared.has_realm_reports.load(Relaxed) || !self.servers[id].reports.is_empty() {
            match self.obey_reports(turn, pool, request, id, is_new) {
                Ok(allowed) => id = allowed,
                Err(reason) => return self.refuse(turn, request, reason),
            }
        }
        self.place(turn, request, id);
    }

    /// Sends the request to this server, queues it there or refuses it.
    #[inline]
    pub(in crate::relay) fn place(&mut self, turn: Turn, request: &mut Request, id: ServerId) {
        let (server, ticket) = (&mut self.servers[id], &mut request.ticket);
        if ticket.target != Target::Named(id) && matches!(ticket.target, Target::Named(_)) {
            (ticket.keeps_host, ticket.target) = (false, Target::Pool(server.plan.pool.id));
        }
        let has_room = server.has_room(&self.connections, turn.plan.settings.limits.max_buffered, turn.now);
        match server.connection {
            Some(connection) if has_room => {
                let key = self.store.hold(request);
                self.forward(turn, key, connection);
            }
            _ => self.enqueue(turn, request, id),
        }
    }

    fn enqueue(&mut self, turn: Turn, request: &Request, id: ServerId) {
        let (server, ticket) = (&mut self.servers[id], &request.ticket);
        let (applicant, settings) = (ticket.applicant(), &server.plan.pool.settings);
        if server.queue.is_empty() {
            server.hitch.handle_empty_queue(turn.now);
        }
        let is_hitch = server.hitch.explains(server.queue.len(), turn.now);
        let is_catching_up = self.pools.get(server.plan.pool.id).is_some_and(|pool| turn.now < pool.catching_up_until);
        let patience = match ticket.lane.is_presumed() {
            _ if ticket.is_patient() || is_hitch || is_catching_up => PATIENCE * settings.queue_wait,
            true => PATIENCE / 2 * settings.queue_wait,
            false => settings.queue_wait,
        };
        // A server that has stopped is not overloaded: its queue is about to move to another.
        if !is_hitch
            && server.is_saturated(turn.now)
            && server.queue.has_known_rate(server.limit.usual_latency(), patience, turn.now)
            && server.queue.is_too_slow(applicant, patience, turn.now)
            && (!is_catching_up || server.queue.is_too_long(applicant, patience, turn.now))
            && !server.may_have_stopped(turn.now)
        {
            return self.refuse(turn, request, Reason::Overload);
        }
        let longest = (2 * patience).max(GROWTH_ROUND_TRIPS * server.limit.base_latency()).min(settings.timeout / 2);
        let expires = ticket.deadline.map_or(turn.now, |deadline| deadline.min(turn.now + longest));
        if server.pacer.is_some() {
            self.timers.tick_by(turn.now + Pacer::TICK);
        }
        while self.servers[id].queue.is_full_for(applicant, turn.plan.settings.limits.max_buffered) {
            match self.servers[id].queue.evict_for(applicant) {
                Some(evicted) => self.refuse_held(turn, evicted, Reason::Overload),
                None => return self.refuse(turn, request, Reason::Overload),
            }
        }
        let key = self.store.hold(request);
        self.servers[id].queue.push(applicant, key, expires, turn.now);
        if ticket.protected {
            self.serve_queue(turn, id);
        }
    }

    /// Sends as much of the server's queue as it has room for.
    #[inline]
    pub(in crate::relay) fn serve_queue(&mut self, turn: Turn, id: ServerId) {
        let settings = &turn.plan.settings;
        while let Some(server) = self.servers.get_mut(id)
            && let Some(protected) = server.queue.first_level().map(|level| settings.priority.is_protected(level))
            && server.can_send(&self.connections, settings.limits.max_buffered, protected, turn.now)
            && let (Some(connection), Some(key)) = (server.connection, server.queue.pop(turn.now))
        {
            let ticket = &self.store.held[key].ticket;
            if protected || ticket.lane.is_presumed() {
                server.limit.handle_urgent_wait(turn.now - ticket.received);
            }
            self.forward(turn, key, connection);
        }
    }

    #[cold]
    fn handle_no_server(&mut self, turn: Turn, pool: &PoolPlan, request: &mut Request) {
        if self.try_next_redirect_host(turn, request) {
            return;
        }
        self.hurry_dialling(turn, pool);
        let peers = pool.servers.iter().filter_map(|&id| self.servers[id].open(&self.connections)?.peer.clone());
        let peers: Vec<_> = peers.collect();
        let application = Header::of(request.message).application;
        if !peers.is_empty() && !peers.iter().any(|peer| peer.capabilities.supports(application)) {
            let supported = peers.iter().flat_map(|peer| peer.capabilities.applications().iter().copied());
            self.refuse_application(turn, request, supported.collect());
        } else if pool.is_instances || matches!(request.ticket.target, Target::Named(_)) {
            self.refuse(turn, request, Reason::HostUnreachable);
        } else {
            self.refuse(turn, request, Reason::NoServer);
        }
    }
}
