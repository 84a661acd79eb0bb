//! The one way through the stages, which first attempts, retries, failovers and redirects all take.

use super::again::{self, Setback};
use super::answer::Answer;
use super::batch::{Batch, Item};
use super::choose::{Chooser, Detour};
use super::refuse::Refusal;
use super::rest::Retry;
use super::store::Held;
use super::ticket::{Request, Ticket};
use super::{GROUP, Requests, admit, arrive, back, forward, notes, redirects};
use crate::relay::observe::capture::{self, Leg, Way};
use crate::relay::observe::endings::{Class, Failure};
use crate::relay::observe::stats::Reason;
use crate::relay::peers::Peers;
use crate::relay::peers::connection::{Address, Connection, ConnectionId, Peer};
use crate::relay::plan::{Plan, Target};
use crate::relay::turn::Turn;
use crate::routing::ServerId;
use crate::wire::{Code, Header, Kind};

/// What a stage wants to happen.
pub enum Next {
    /// The configuration has changed since it was routed, or its client's connection has gone.
    Route,
    /// Find the worker that has its target.
    Locate,
    Choose,
    Forward(ConnectionId),
    /// It is in a server's queue.
    Wait,
    Refuse(Refusal),
}

impl From<Reason> for Next {
    #[inline]
    fn from(reason: Reason) -> Next {
        Next::Refuse(reason.into())
    }
}

impl Requests {
    /// At most [`GROUP`] of them.
    pub fn receive_requests(
        &mut self,
        turn: &mut Turn,
        peers: &mut Peers,
        id: ConnectionId,
        peer: &Peer,
        messages: &[&[u8]],
    ) {
        let mut arrivals = std::mem::take(&mut self.arrivals);
        let group = &mut arrivals[..messages.len()];
        for (arrival, message) in group.iter_mut().zip(messages) {
            arrival.read(turn.plan, message);
            arrival.routing =
                self.router.prepare(turn.plan, peer.name.as_bytes(), arrival.kind, message, &arrival.scan);
        }
        if group.len() > 1 {
            std::hint::black_box(group.iter().fold(0, |sum, arrival| sum ^ arrival.warm(turn.plan)));
            if !self.store.is_cached() {
                self.store.warm_spares(group.len());
            }
        }
        for (arrival, message) in group.iter().zip(messages) {
            let request = &mut arrival.request(turn, id, peer, message, &mut self.scratch);
            if turn.observer.taps.is_active()
                && let Some(connection) = peers.connections.get(id)
            {
                capture::begin(turn, connection, request, &mut self.scratch);
            }
            let (row, routed) = self.router.route(turn, request, &arrival.routing);
            arrive::classify(turn, request, peer, row, &mut self.notes);
            let charged = arrive::charge(turn, &mut peers.connections, &mut request.ticket);
            let vouched = self.origins.check(turn, id, peer, arrival.scan.origin_host.of(message));
            match (arrival.malformed, vouched.and(routed).and(charged)) {
                (Some(bad), _) => self.refuse(turn, peers, request, Refusal::Malformed(bad)),
                (None, Err(reason)) => self.refuse(turn, peers, request, reason.into()),
                (None, Ok(())) => self.attempt_or_refuse(turn, peers, request),
            }
        }
        self.arrivals = arrivals;
    }

    /// Before the next answers on a connection, of which about so many have been read.
    #[inline]
    pub fn expect_answers(&self, plan: &Plan, connection: &Connection, count: impl FnOnce() -> usize) {
        if !self.store.is_cached() {
            self.store.warm(plan, connection.pending.next_awaited(count().min(GROUP)));
        }
    }

    /// Answers are matched by connection and Hop-by-Hop id alone: some HSSs get the other fields wrong.
    #[inline]
    pub fn receive_answer(
        &mut self,
        turn: &mut Turn,
        peers: &mut Peers,
        id: ConnectionId,
        peer: &Peer,
        message: &[u8],
    ) {
        let hop_by_hop = Header::of(message).hop_by_hop;
        let Some(connection) = peers.connections.get_mut(id) else { return };
        let overtakes = connection.pending.awaits_earlier(hop_by_hop);
        let Some(slot) = connection.pending.remove(hop_by_hop) else {
            if turn.observer.taps.is_active() {
                capture::unrelayed(turn, connection, Way::Received, message, true);
            }
            if let Some(server) = connection.server {
                peers.servers[server].gate.handle_late_answer(Kind::of(&Header::of(message)), turn.now);
            }
            return turn.observer.traffic(peer.traffic).late_answers += 1;
        };
        let server = connection.server;
        let (held, answer) = (self.store.take(slot.key as usize), Answer::new(peer, message, overtakes));
        answer.observe(turn, connection, &held.ticket, &mut self.incidents);
        let server = server.map(|server| &mut peers.servers[server]);
        let setback = answer.learn_from(turn, server, &slot, &held, &mut self.notes);
        let is_handled = setback.is_some_and(|(from, setback)| self.recover(turn, peers, &held, from, setback));
        if !is_handled {
            self.pass_back(turn, peers, &held, &answer, setback.map(|(_, setback)| setback));
        }
        self.store.recycle(held);
    }

    /// What another instance says of its users and servers.
    pub fn receive_notes(turn: &Turn, peer: &Peer, message: &[u8]) {
        notes::read(turn, peer, message);
    }

    pub fn receive_batch(&mut self, turn: &mut Turn, peers: &mut Peers, batch: &mut Batch) {
        self.notes.append(&mut batch.notes);
        batch.drain(|item| match item {
            Item::Request(request) => self.attempt_or_refuse(turn, peers, request),
            Item::Answer(ticket, verdict, bytes) => {
                self.courier.deliver(turn, &mut peers.connections, ticket, verdict, |out| out.extend_from_slice(bytes));
            }
        });
    }

    /// Takes a request from where it is to a connection, a queue or another worker.
    #[inline]
    fn attempt(
        &mut self,
        turn: &mut Turn,
        peers: &mut Peers,
        request: &mut Request,
        mut detour: Detour,
    ) -> Result<(), Refusal> {
        let mut next = Next::Locate;
        // In their usual order, so that a first attempt runs straight through.
        loop {
            if let Next::Route = next {
                next = self.router.route_again(turn, request);
            }
            if let Next::Locate = next {
                next = match turn.plan.worker_of(request.ticket.target) {
                    None => Next::Route,
                    // The pool's name may now stand for other servers.
                    Some(_)
                        if request.ticket.generation < turn.plan.generation
                            && matches!(request.ticket.target, Target::Pool(_)) =>
                    {
                        Next::Route
                    }
                    Some(worker) if worker == turn.worker => Next::Choose,
                    Some(worker) => {
                        // A race is kept by one worker, so the copy that leaves it is the one that counts.
                        if self.store.finish(&request.ticket, true) {
                            request.ticket.runner = None;
                            self.courier.outbox(worker).push_request(request);
                        }
                        return Ok(());
                    }
                };
            }
            if let Next::Choose = next {
                next = match request.ticket.target {
                    Target::Client(Address { connection, .. }) => {
                        match back::connection_for(turn.plan, &peers.connections, request, connection) {
                            Some(id) => {
                                admit::to_client(turn, &peers.connections, request, Address::new(turn.worker, id))
                            }
                            None => Next::Route,
                        }
                    }
                    _ => match Chooser::new(turn, peers, &mut self.scratch).choose(request, &mut detour) {
                        Ok(choice) => admit::to_server(turn, peers, &mut self.store, request, choice, &mut detour),
                        Err(instead) => instead,
                    },
                };
            }
            match next {
                Next::Forward(connection) => {
                    let key = self.store.hold(request);
                    forward::forward(turn, peers, key, self.store.get_mut(key), connection, &mut self.scratch);
                    return Ok(());
                }
                Next::Wait => return Ok(()),
                Next::Refuse(refusal)
                    if refusal.is_for_lack_of_server()
                        && (redirects::take_next(&mut request.ticket)
                            || back::beyond_agent(&mut request.ticket)
                            || back::beyond_instances(turn.plan, request)) =>
                {
                    (detour, next) = (Detour::None, Next::Locate);
                }
                Next::Refuse(refusal) => return Err(refusal),
                Next::Route | Next::Locate | Next::Choose => {}
            }
        }
    }

    #[inline]
    pub(super) fn attempt_or_refuse(&mut self, turn: &mut Turn, peers: &mut Peers, request: &mut Request) {
        if let Err(refusal) = self.attempt(turn, peers, request, Detour::None) {
            self.refuse(turn, peers, request, refusal);
        }
    }

    /// Makes another attempt if the rules allow one. Returns whether the request is taken care of.
    #[cold]
    pub(super) fn recover(
        &mut self,
        turn: &mut Turn,
        peers: &mut Peers,
        held: &Held,
        from: ServerId,
        setback: Setback,
    ) -> bool {
        let request = &mut held.request();
        if self.store.is_superseded(&held.ticket) {
            return false;
        }
        let Some(detour) = again::permit(turn, peers, request, from, setback) else { return false };
        let retry = Retry { from, setback, detour };
        if let Some(rest) = again::rest(peers, &request.ticket, retry, turn.now) {
            self.resting.add(turn.now + rest, self.store.hold(request), retry);
            return true;
        }
        match self.retry(turn, peers, request, retry) {
            Ok(()) => true,
            // The server's own word, or its answer yet to come, is better than ours.
            Err(_) if detour != Detour::None => false,
            Err(refusal) => {
                self.refuse(turn, peers, request, refusal);
                true
            }
        }
    }

    pub(super) fn retry(
        &mut self,
        turn: &mut Turn,
        peers: &mut Peers,
        request: &mut Request,
        retry: Retry,
    ) -> Result<(), Refusal> {
        let result = self.attempt(turn, peers, request, retry.detour);
        again::account(peers, &request.ticket, retry.from, retry.setback, result.is_ok());
        result
    }

    #[inline]
    fn pass_back(
        &mut self,
        turn: &mut Turn,
        peers: &mut Peers,
        held: &Held,
        answer: &Answer,
        setback: Option<Setback>,
    ) {
        let is_good = setback.is_none();
        if let Some(reason) = answer.refusal_for(&held.ticket, setback) {
            return self.refuse(turn, peers, &held.request(), reason.into());
        } else if !self.store.finish(&held.ticket, is_good) {
            return turn.observer.traffic(answer.from.traffic).late_answers += 1;
        } else if held.ticket.is_paid && is_good {
            again::refund(peers, &held.ticket);
        }
        let mut kept = None;
        if held.ticket.class != Class::Ordinary && answer.scan.outcome.is_failure() {
            let failure = Failure::Answered(Code::of(answer.scan.outcome));
            kept = self.incidents.keep_request(&held.request(), failure, || leg_of(turn, peers, &held.ticket));
        }
        let (plan, now, scratch) = (turn.plan, turn.now, &mut self.scratch);
        let pool = |server| peers.pools.get(peers.servers.get(server)?.plan.pool.id);
        let load = answer.from.profile.server.filter(|_| answer.scan.has_load).and_then(|server| pool(server)?.load);
        self.courier.deliver(
            turn,
            &mut peers.connections,
            &held.ticket,
            answer.verdict(),
            #[inline(always)]
            |out| {
                let start = out.len();
                answer.write(out, plan, held, load, scratch);
                kept.into_iter().for_each(|kept| kept.set(&out[start..], now));
            },
        );
    }

    #[inline]
    pub(super) fn refuse(&mut self, turn: &mut Turn, peers: &mut Peers, request: &Request, refusal: Refusal) {
        if self.store.finish(&request.ticket, false) {
            let (plan, now, verdict) = (turn.plan, turn.now, refusal.verdict(request));
            let failure = verdict.refusal.filter(|_| verdict.is_failure()).map(Failure::Refused);
            let leg = || leg_of(turn, peers, &request.ticket);
            let kept = failure.and_then(|failure| self.incidents.keep_request(request, failure, leg));
            self.courier.deliver(turn, &mut peers.connections, &request.ticket, verdict, |out| {
                let start = out.len();
                refusal.write(out, plan, request, verdict.outcome);
                kept.into_iter().for_each(|kept| kept.set(&out[start..], now));
            });
        }
    }
}

/// The connection that a request came on, if this worker has it.
fn leg_of(turn: &Turn, peers: &Peers, ticket: &Ticket) -> Option<Leg> {
    peers.connections.get(ticket.origin.connection).filter(|_| ticket.origin.worker() == turn.worker).map(Leg::of)
}
