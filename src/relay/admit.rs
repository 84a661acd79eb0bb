//! Whether a routed request is sent now, waits, or is refused.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::choose::may_divert;
use super::plan::PoolPlan;
use super::stats::{Reason, ServerEvent};
use super::ticket::{Place, Request, Target};
use super::{Relay, Turn};
use crate::overload::doic::Scope;
use crate::overload::{Passage, Subject};
use crate::routing::ServerId;
use crate::wire::{Header, same_identity};

/// How many times `queue_wait` a patient request may expect to wait.
const PATIENCE: u32 = 4;
/// A limit that starts low needs this many round trips to grow.
const GROWTH_ROUND_TRIPS: u32 = 10;

impl Relay {
    /// Takes a request to its target, or to the worker that owns that.
    #[inline]
    pub(super) fn dispatch(&mut self, turn: Turn, request: &mut Request) {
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
    pub(super) fn place(&mut self, turn: Turn, request: &mut Request, id: ServerId) {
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
        let is_catching_up = self.pools.get(server.plan.pool.id).is_some_and(|pool| turn.now < pool.catching_up_until);
        let patience = settings.queue_wait * if ticket.is_patient() || is_catching_up { PATIENCE } else { 1 };
        // A server that has stopped is not overloaded: its queue is about to move to another.
        if server.is_saturated(turn.now)
            && server.queue.is_too_slow(applicant, patience, turn.now)
            && !server.may_have_stopped(turn.now)
        {
            return self.refuse(turn, request, Reason::Overload);
        }
        let longest = (2 * patience).max(GROWTH_ROUND_TRIPS * server.limit.base_latency()).min(settings.timeout / 2);
        let expires = ticket.deadline.map_or(turn.now, |deadline| deadline.min(turn.now + longest));
        if server.pacer.is_some() {
            self.timers.tick_by(turn.now + crate::overload::Pacer::TICK);
        }
        while self.servers[id].queue.is_full_for(applicant, turn.plan.settings.limits.max_buffered) {
            match self.servers[id].queue.evict_for(applicant) {
                Some(evicted) => self.refuse_held(turn, evicted, Reason::Overload),
                None => return self.refuse(turn, request, Reason::Overload),
            }
        }
        let key = self.store.hold(request);
        self.servers[id].queue.push(applicant, key, expires, turn.now);
    }

    /// Sends as much of the server's queue as it has room for.
    #[inline]
    pub(super) fn serve_queue(&mut self, turn: Turn, id: ServerId) {
        while let Some(server) = self.servers.get_mut(id).filter(|server| !server.queue.is_empty())
            && server.can_send(&self.connections, turn.plan.settings.limits.max_buffered, turn.now)
            && let (Some(connection), Some(key)) = (server.connection, server.queue.pop(turn.now))
        {
            let ticket = &self.store.held[key].ticket;
            if ticket.protected || !ticket.lane.is_new() {
                server.limit.handle_urgent_wait(turn.now - ticket.received);
            }
            self.forward(turn, key, connection);
        }
    }

    /// Enforces the reports that the sender does not enforce itself, so that each thins a request once
    /// (RFC 7683 §5.2.2). Returns the server to use.
    fn obey_reports(
        &mut self,
        turn: Turn,
        pool: &PoolPlan,
        request: &Request,
        id: ServerId,
        is_new: bool,
    ) -> Result<ServerId, Reason> {
        let (plan, message, scan, ticket) = (turn.plan, request.message, request.scan, &request.ticket);
        let application = Header::of(message).application;
        let subject = |scope, name| Subject { scope, application, name };
        let (server, passage) = (&mut self.servers[id], &mut Passage::new(ticket.lane));
        let is_agent = server.plan.settings.agent;

        if is_new && !ticket.host_routed && plan.shared.has_realm_reports.load(Relaxed) {
            let addressed = scan.destination_realm.of(message);
            let peer = server.open(&self.connections).and_then(|connection| connection.peer.as_ref());
            let realm = peer.filter(|_| !is_agent).map_or(addressed, |peer| peer.capabilities.realm.as_bytes());
            // The sender can only apply a report on the realm that it addressed.
            if !(ticket.doic.reacts && same_identity(realm, addressed)) {
                let mut reports = plan.shared.realm_reports();
                let originator = || plan.hash_name(scan.origin_realm.of(message));
                if !reports.admit(
                    subject(Scope::Realm, plan.hash_name(realm)),
                    originator,
                    passage,
                    turn.now,
                    &mut self.rng,
                ) {
                    return Err(Reason::RealmReport);
                }
            }
        }

        let names_it = ticket.keeps_host && (is_agent || ticket.target == Target::Named(id));
        let host = match is_agent {
            true => ticket.keeps_host.then(|| plan.hash_name(scan.destination_host.of(message))),
            false => Some(0),
        };
        let originator = || plan.hash_name(scan.origin_host.of(message));
        let reason = if let Some(host) = host.filter(|_| !(ticket.doic.reacts && names_it))
            && !server.reports.admit(subject(Scope::Host, host), originator, passage, turn.now, &mut self.rng)
        {
            Reason::HostReport
        } else if !server.reports.admit(subject(Scope::Peer, 0), || 0, passage, turn.now, &mut self.rng) {
            Reason::PeerReport
        } else {
            return Ok(id);
        };

        // Another agent would only lead to the same overloaded host.
        let worth_trying = may_divert(pool, ticket) && !(is_agent && reason == Reason::HostReport);
        let sibling = worth_trying.then(|| self.sibling_with_room(turn, pool, request, id)).flatten().ok_or(reason)?;
        self.servers[id].count(ServerEvent::Diversion);
        Ok(sibling)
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
