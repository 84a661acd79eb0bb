//! A request arrives: how important it is, and where it is to go (RFC 6733 §6.1).

use std::time::Duration;

use crate::overload::doic::Features;
use crate::overload::{Lane, Marks, Progress, Rule, Stage};
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::{ConnectionId, Peer};
use crate::relay::request::ticket::{Doic, Place, Request, Role, Target, Ticket};
use crate::relay::{Relay, Turn};
use crate::routing::{NoRoute, find_route, identities};
use crate::subscribers::{Found, Key, Table};
use crate::wire::codes::feature;
use crate::wire::{BadAvp, Header, Kind, RequestScan, flags};

/// Requests are taken in groups, so that their cache misses in the big tables overlap.
pub const GROUP: usize = 32;

/// When a connection has been read too slowly for this long, the relay's CPU is the bottleneck. Refusing is cheaper
/// than relaying, so it catches up by refusing new requests, and then also registrations under way.
const LAG_TO_REFUSE_NEW: Duration = Duration::from_millis(200);
const LAG_TO_REFUSE_UNDER_WAY: Duration = Duration::from_secs(1);
/// Clients that repeat at once can keep the lag up whatever is refused, so one request in this many always passes.
const PASS_DESPITE_LAG: u64 = 8;
/// How long a client that we want to leave is still served, in the hope of a moment with nothing in flight.
const LEAVING_GRACE: Duration = Duration::from_millis(200);

/// All that can be worked out without touching a big table.
#[derive(Clone, Copy, Default)]
pub struct Arrival {
    scan: RequestScan,
    malformed: Option<BadAvp>,
    kind: Kind,
    user: Option<u64>,
    routing: Routing,
}

#[derive(Clone, Copy)]
struct Routing {
    route: Result<usize, NoRoute>,
    /// For the main identities, if the route has a table.
    keys: [Key; 2],
}

impl Default for Routing {
    fn default() -> Routing {
        Routing { route: Err(NoRoute::Realm), keys: Default::default() }
    }
}

impl Relay {
    /// At most [`GROUP`] of them.
    pub(in crate::relay) fn receive_requests(&mut self, turn: Turn, id: ConnectionId, peer: &Peer, messages: &[&[u8]]) {
        let mut arrivals = std::mem::take(&mut self.arrivals);
        let group = &mut arrivals[..messages.len()];
        for (arrival, message) in group.iter_mut().zip(messages) {
            arrival.scan = RequestScan::default();
            arrival.malformed = arrival.scan.read(message).err();
            arrival.kind = Kind::of(&Header::of(message));
            arrival.user = identities::user(arrival.kind, message, &arrival.scan).map(|user| turn.plan.hash(user));
            arrival.routing = self.prepare_routing(turn, arrival.kind, message, &arrival.scan);
        }
        if group.len() > 1 {
            std::hint::black_box(group.iter().fold(0, |sum, arrival| sum ^ warm(turn, arrival)));
        }
        for (arrival, message) in group.iter().zip(messages) {
            self.receive_request(turn, id, peer, message, arrival);
        }
        self.arrivals = arrivals;
    }

    #[inline]
    fn receive_request(&mut self, turn: Turn, id: ConnectionId, peer: &Peer, message: &[u8], arrival: &Arrival) {
        let ticket = Ticket {
            origin: Place { worker: self.worker as u16, connection: id },
            sender: peer.terms,
            received: turn.now,
            size: message.len() as u32,
            kind: arrival.kind,
            user: arrival.user,
            ..Ticket::default()
        };
        let request = &mut Request { message, route_record: &peer.route_record, scan: &arrival.scan, ticket };
        self.traffic[peer.traffic].1.inbound.requests[arrival.kind as usize] += 1;
        if self.traces.is_active() {
            request.ticket.traces = self.traces.matching(request, &mut self.scratch);
        }

        let found = self.look_up(turn, request, &arrival.routing);
        let routed = route(turn, request, arrival.routing.route, found);
        classify(turn, request, found);
        if peer.terms.send_reports && arrival.scan.supported_features.is_present() {
            read_doic(turn, request, peer);
        }
        let admitted = self.charge_sender(turn, &request.ticket);
        match (arrival.malformed, routed.and(admitted)) {
            (Some(bad), _) => self.refuse_malformed(turn, request, bad),
            (None, Err(reason)) => self.refuse(turn, request, reason),
            (None, Ok(())) => self.dispatch(turn, request),
        }
    }

    /// For a request whose pool or server has left the configuration since it arrived.
    #[cold]
    pub(in crate::relay) fn route_again(&mut self, turn: Turn, request: &mut Request) {
        let routing = self.prepare_routing(turn, request.ticket.kind, request.message, request.scan);
        let found = self.look_up(turn, request, &routing);
        request.ticket.redirects.cached_by = None;
        match route(turn, request, routing.route, found) {
            Ok(()) => self.dispatch(turn, request),
            Err(reason) => self.refuse(turn, request, reason),
        }
    }

    #[inline]
    fn prepare_routing(&mut self, turn: Turn, kind: Kind, message: &[u8], scan: &RequestScan) -> Routing {
        let realm = scan.destination_realm.of(message);
        let route = find_route(&turn.plan.settings.routes, realm, Header::of(message).application);
        let keys = table_of(turn, route).map_or_else(Default::default, |(_, table)| {
            let mut prepare = |identity| table.prepare(identity, &mut self.lookup_scratch);
            identities::main(kind, message, scan).map(|identity| identity.map(&mut prepare).unwrap_or_default())
        });
        Routing { route, keys }
    }

    #[inline]
    fn look_up(&mut self, turn: Turn, request: &Request, routing: &Routing) -> Option<Found> {
        let (index, table) = table_of(turn, routing.route)?;
        let (kind, scratch) = (request.ticket.kind, &mut self.lookup_scratch);
        let mut best: Option<Found> = None;
        let mut consider =
            |found: Option<Found>| best = found.map(|new| best.map_or(new, |old| old.merge(new))).or(best);
        for (identity, key) in identities::main(kind, request.message, request.scan).into_iter().zip(routing.keys) {
            consider(identity.and_then(|identity| table.find(key, identity, scratch)));
        }
        if request.scan.more_identities {
            for identity in identities::further(kind, request.message, request.scan) {
                consider(table.find(table.prepare(identity, scratch), identity, scratch));
            }
        }
        let lookups = &mut self.lookups[index];
        *if best.is_some() { &mut lookups.hits } else { &mut lookups.misses } += 1;
        best
    }

    /// Counts the request against its sender until it is answered, and applies the sender's limits.
    #[inline]
    fn charge_sender(&mut self, turn: Turn, ticket: &Ticket) -> Result<(), Reason> {
        let Some(connection) = self.connections.get_mut(ticket.origin.connection) else { return Ok(()) };
        let (inbound, limits) = (&mut connection.inbound, &turn.plan.settings.limits);
        inbound.requests += 1;
        inbound.unanswered += 1;
        inbound.unanswered_bytes += ticket.size as usize;

        // A sender's ordinary requests must not use up the room of its important ones.
        let (eighths, tolerated_lag) = match (ticket.protected, ticket.lane.is_under_way()) {
            (true, _) => (10, Duration::MAX),
            (false, true) => (9, LAG_TO_REFUSE_UNDER_WAY),
            (false, false) => (8, LAG_TO_REFUSE_NEW),
        };
        let still_open = || connection.session.liveness().is_some();
        if inbound.unanswered > limits.max_pending as usize * eighths / 8
            || inbound.unanswered_bytes > limits.max_buffered * eighths / 8
        {
            Err(Reason::ClientPending)
        } else if connection.backlog_since.is_some_and(|since| turn.now - since > tolerated_lag)
            && !inbound.requests.is_multiple_of(PASS_DESPITE_LAG)
        {
            Err(Reason::RelayBusy)
        } else if connection.leaving_since.is_some_and(|since| turn.now - since > LEAVING_GRACE && still_open()) {
            Err(Reason::Disconnecting)
        } else if inbound.rate.as_mut().is_some_and(|rate| !rate.admit(ticket.lane, turn.now)) {
            Err(Reason::ClientRate)
        } else {
            Ok(())
        }
    }
}

#[inline]
fn table_of<'a>(turn: Turn<'a>, route: Result<usize, NoRoute>) -> Option<(usize, &'a Table)> {
    let index = turn.plan.settings.routes[route.ok()?].table?;
    Some((index, &turn.plan.tables[index]))
}

#[inline]
fn warm(turn: Turn, arrival: &Arrival) -> u64 {
    let [public, private] = arrival.routing.keys;
    let rows = table_of(turn, arrival.routing.route).map_or(0, |(_, table)| table.warm(public) ^ table.warm(private));
    rows ^ turn.plan.shared.users.warm(arrival.user.unwrap_or(0))
}

/// Sets the ticket's target.
#[inline]
fn route(turn: Turn, request: &mut Request, route: Result<usize, NoRoute>, found: Option<Found>) -> Result<(), Reason> {
    let (plan, message, scan) = (turn.plan, request.message, request.scan);
    let header = Header::of(message);
    if header.has(flags::ERROR) {
        return Err(Reason::InvalidHeader);
    } else if scan.has_visited(message, &plan.settings.host) {
        return Err(Reason::Loop);
    } else if !header.has(flags::PROXIABLE) {
        return Err(Reason::NotRelayable);
    } else if !scan.destination_realm.is_present() {
        let for_another = scan.destination_host.get(message).is_some_and(|host| !plan.is_own_name(host));
        return Err(if for_another { Reason::NoRealm } else { Reason::NotRelayable });
    }

    let ticket = &mut request.ticket;
    let named = scan.destination_host.get(message).filter(|host| !host.is_empty() && !plan.is_own_name(host));
    let server = named.and_then(|host| plan.server_named(host));
    // Instances are interchangeable, so a CSCF may name any of them.
    let named = named.filter(|_| server.is_none_or(|server| !plan.servers[server].pool.is_instances));
    (ticket.host_routed, ticket.keeps_host) = (named.is_some(), named.is_some());
    if let Some(host) = named
        && let Some(target) = route_by_host(turn, ticket, host, server.map(Target::Named))?
    {
        ticket.target = target;
        return Ok(());
    } else if ticket.sender.role == Role::Instance || ticket.kind.is_from_hss() {
        return Err(Reason::HostUnreachable);
    }

    let index = route.map_err(|miss| match miss {
        NoRoute::Realm => Reason::RealmNotServed,
        NoRoute::Application => Reason::ApplicationNotServed,
    })?;
    ticket.route = Some(index as u16);
    let otherwise = plan.route_pools[index].map(Target::Pool);
    ticket.target = match (found, table_of(turn, route)) {
        (Some(found), _) => plan.targets[found.target],
        (None, None) => otherwise.ok_or(Reason::NoServer)?,
        (None, Some(_)) if ticket.user.is_none() => {
            otherwise.filter(|_| !ticket.kind.is_cx() && !ticket.kind.is_sh()).ok_or(Reason::NoIdentity)?
        }
        (None, Some((_, table))) if !table.is_complete() => return Err(Reason::TableUnavailable),
        (None, Some(_)) => otherwise.ok_or(Reason::UserUnknown)?,
    };
    Ok(())
}

/// `None` leaves it to the realm: the host may lie behind one of our servers (RFC 6733 §6.1).
fn route_by_host(turn: Turn, ticket: &Ticket, host: &[u8], server: Option<Target>) -> Result<Option<Target>, Reason> {
    let role = ticket.sender.role;
    if server.is_some() && role != Role::Instance {
        return Ok(server);
    }
    // PyHSS takes the name from the S-CSCF's SIP URI, port included.
    let without_port = &host[..memchr::memchr(b':', host).unwrap_or(host.len())];
    if let Some(place) = turn.plan.client_named(without_port) {
        return Ok(Some(Target::Client(place)));
    }
    match role {
        // Never from one instance on to a third, which rules out loops.
        Role::Instance => Err(Reason::HostUnreachable),
        Role::Client | Role::Agent if !ticket.kind.is_from_hss() => Ok(None),
        _ => turn.plan.instances.map(|pool| Some(Target::Pool(pool))).ok_or(Reason::HostUnreachable),
    }
}

/// Sets the ticket's lane.
#[inline]
fn classify(turn: Turn, request: &mut Request, found: Option<Found>) {
    let (policy, users, ticket) = (&turn.plan.settings.priority, &turn.plan.shared.users, &mut request.ticket);
    let rule = Rule::of(ticket.kind, request.scan.purpose.u32(request.message));
    let own = if ticket.sender.trust_priority {
        policy.marks(ticket.kind, request.message, request.scan)
    } else {
        Marks::default()
    };
    let mut marks = own.with(found.and_then(|found| found.priority));
    let (mut stage, mut progress) = (Stage::New, Progress::default());
    if let Some(user) = ticket.user {
        if marks.emergency {
            users.mark_emergency(user, policy.emergency_memory, turn.now);
        }
        marks.emergency |= users.is_in_emergency(user, turn.now);
        (stage, progress) = users.begin_step(user, rule, turn.now);
    }
    let level = policy.level(marks, rule);
    (ticket.lane, ticket.progress, ticket.protected) = (Lane::new(level, stage), progress, policy.is_protected(level));
}

fn read_doic(turn: Turn, request: &mut Request, peer: &Peer) {
    let (message, scan, ticket) = (request.message, request.scan, &mut request.ticket);
    let features = Features::parse(scan.supported_features.of(message));
    ticket.doic = Doic {
        reacts: true,
        knows_rate: features.vector & feature::RATE != 0,
        takes_peer_reports: features.offers_peer_reports(&peer.name),
    };
    let destination = if ticket.host_routed { scan.destination_host } else { scan.destination_realm };
    ticket.destination = turn.plan.hash_name(destination.of(message));
}
