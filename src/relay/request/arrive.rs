//! A request arrives: what it is, how important it is, and whether its sender may send it.

use std::time::Duration;

use super::notes;
use super::route::Routing;
use super::ticket::{Doic, Request, Ticket};
use crate::overload::doic::Features;
use crate::overload::{LAST_LEVEL, Lane, Marks, Progress, Rule, Stage};
use crate::peer::Ending;
use crate::relay::observe::endings::Class;
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::{Address, ConnectionId, Connections, Peer};
use crate::relay::plan::Plan;
use crate::relay::turn::Turn;
use crate::routing::identities;
use crate::subscribers::{Found, Tie};
use crate::wire::codes::feature;
use crate::wire::{BadAvp, Direction, Header, Kind, RequestScan};

/// When a connection has been read too slowly for this long, the relay's CPU is the bottleneck. Refusing is cheaper
/// than relaying, so it catches up by refusing new requests, and then also registrations under way.
const LAG_TO_REFUSE_NEW: Duration = Duration::from_millis(200);
const LAG_TO_REFUSE_UNDER_WAY: Duration = Duration::from_secs(1);
/// Clients that repeat at once can keep the lag up whatever is refused, so one request in this many always passes.
const PASS_DESPITE_LAG: u8 = 8;
/// How long a client that we want to leave is still served, in the hope of a moment with nothing in flight.
const LEAVING_GRACE: Duration = Duration::from_millis(200);

/// All that can be worked out without touching a big table.
#[derive(Clone, Copy, Default)]
pub struct Arrival {
    pub scan: RequestScan,
    pub malformed: Option<BadAvp>,
    pub kind: Kind,
    user: Option<u64>,
    pub routing: Routing,
}

impl Arrival {
    #[inline]
    pub fn read(&mut self, plan: &Plan, message: &[u8]) {
        self.malformed = self.scan.read(message).err();
        self.kind = Kind::of(&Header::of(message));
        self.user = identities::user(self.kind, message, &self.scan).map(|user| plan.hash(user));
    }

    /// Touches the cache lines that it will need.
    #[inline]
    pub fn warm(&self, plan: &Plan) -> u64 {
        self.routing.warm(plan) ^ plan.shared.users.warm(self.user.unwrap_or(0))
    }

    #[inline]
    pub fn request<'a>(
        &'a self,
        turn: &mut Turn,
        id: ConnectionId,
        peer: &'a Peer,
        message: &'a [u8],
        scratch: &mut Vec<u8>,
    ) -> Request<'a> {
        turn.observer.traffic(peer.traffic).inbound.requests[self.kind as usize] += 1;
        let traces = &turn.observer.traces;
        let ticket = Ticket {
            origin: Address::new(turn.worker, id),
            sender: peer.profile,
            received: turn.now,
            size: message.len() as u32,
            kind: self.kind,
            direction: Direction::of(&Header::of(message)),
            user: self.user,
            traces: if traces.is_active() {
                traces.matching(turn.plan, self.kind, message, &self.scan, scratch)
            } else {
                0
            },
            ..Ticket::default()
        };
        Request { message, route_record: &peer.route_record, scan: &self.scan, ticket }
    }
}

/// Sets the ticket's lane, and what its sender knows of DOIC. `row` is the user's in the subscriber table.
#[inline]
pub fn classify(turn: &mut Turn, request: &mut Request, peer: &Peer, row: Option<Found>, notes: &mut Vec<u8>) {
    let (policy, users) = (&turn.plan.settings.priority, &turn.plan.shared.users);
    let Request { message, scan, ticket, .. } = request;
    let purpose = scan.purpose.u32(message);
    let rule = Rule::of(ticket.kind, purpose);
    // REGISTRATION and RE_REGISTRATION (TS 29.229 §6.3.15).
    ticket.completes_registration = ticket.kind == Kind::Sar && matches!(purpose, Some(1 | 2));
    let own = if ticket.sender.trust_priority { policy.marks(ticket.kind, message, scan) } else { Marks::default() };
    let mut marks = own.with(row.and_then(|row| row.priority));
    let (mut stage, mut progress) = (Stage::New, Progress::default());
    if let Some(user) = ticket.user {
        // Under both keys, so that the mark outlasts a change of the table.
        let tie = ticket.tie.map(Tie::key);
        if marks.emergency {
            tie.into_iter().chain([user]).for_each(|key| users.mark_emergency(key, policy.emergency_memory, turn.now));
        }
        marks.emergency |=
            users.is_in_emergency(user, turn.now) || tie.is_some_and(|tie| users.is_in_emergency(tie, turn.now));
        (stage, progress) = users.begin_step(user, rule, turn.now);
    }
    let mut level = policy.level(marks, rule);
    ticket.protected = policy.is_protected(level);
    if ticket.protected || marks.emergency {
        ticket.class = if marks.emergency { Class::Emergency } else { Class::of(level, policy) };
    }
    if ticket.protected && ticket.user.is_some_and(|user| !users.spend(user, rule, policy.allowance, turn.now)) {
        (level, ticket.protected) = (LAST_LEVEL, false);
        turn.observer.totals.demoted += 1;
    }
    (ticket.lane, ticket.progress) = (Lane::new(level, stage), progress);
    if own.emergency && ticket.protected && turn.plan.instances.is_some() {
        notes::write(notes, notes::Note::Emergency, request);
    }
    if peer.profile.send_reports && request.scan.supported_features.is_present() {
        read_doic(turn.plan, request, peer);
    }
}

fn read_doic(plan: &Plan, Request { message, scan, ticket, .. }: &mut Request, peer: &Peer) {
    let features = Features::parse(scan.supported_features.of(message));
    let destination = if ticket.is_host_routed() { scan.destination_host } else { scan.destination_realm };
    ticket.doic = Doic {
        reacts: true,
        knows_rate: features.vector & feature::RATE != 0,
        takes_peer_reports: features.offers_peer_reports(&peer.name),
        destination: plan.hash_name(destination.of(message)),
    };
}

/// Counts the request against its sender until it is answered, and applies the sender's limits.
#[inline]
pub fn charge(turn: &Turn, connections: &mut Connections, ticket: &mut Ticket) -> Result<(), Reason> {
    let Some((connection, mut client)) = connections.with_client(ticket.origin.connection) else { return Ok(()) };
    let (inbound, limits) = (&mut connection.inbound, &turn.plan.settings.limits);
    inbound.requests += 1;
    let mut unanswered = inbound.unanswered.add(ticket.size);
    match &mut client {
        Some(client) => unanswered = client.unanswered.add(ticket.size),
        None => inbound.has_asked_hss |= ticket.direction == Direction::ToHss,
    }

    // A sender's ordinary requests must not use up the room of its important ones.
    let (eighths, tolerated_lag) = match (ticket.protected, ticket.lane.is_under_way()) {
        (true, _) => (10, Duration::MAX),
        (false, true) => (9, LAG_TO_REFUSE_UNDER_WAY),
        (false, false) => (8, LAG_TO_REFUSE_NEW),
    };
    let is_lagging = connection.backlog_since.is_some_and(|since| turn.now - since > tolerated_lag);
    // After our DPR the peer may close at any moment, so only an answer given at once is sure to reach it.
    let has_left = |since| turn.now - since > LEAVING_GRACE || connection.session.ending() == Some(&Ending::WeLeft);
    if unanswered.count > limits.max_pending as usize * eighths / 8
        || unanswered.bytes > limits.max_buffered * eighths / 8
    {
        Err(Reason::ClientPending)
    } else if is_lagging && inbound.refused_for_lag + 1 < PASS_DESPITE_LAG {
        inbound.refused_for_lag += 1;
        Err(Reason::RelayBusy)
    } else if connection.leaving_since.is_some_and(has_left) {
        Err(Reason::Disconnecting)
    } else if client.and_then(|client| client.rate.as_mut()).is_some_and(|rate| !rate.admit(ticket.lane, turn.now)) {
        Err(Reason::ClientRate)
    } else {
        if is_lagging {
            ticket.stands_for = std::mem::take(&mut inbound.refused_for_lag);
        }
        Ok(())
    }
}
