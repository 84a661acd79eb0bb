//! Where a request is to go: by its Destination-Host, or by realm, application and subscriber (RFC 6733 §6.1).

use super::addressee::Addressee;
use super::back;
use super::path::Next;
use super::ticket::{Request, Ticket};
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::Role;
use crate::relay::plan::hosts::{Host, Lookups};
use crate::relay::plan::{Plan, Target};
use crate::relay::turn::Turn;
use crate::routing::{NoRoute, PoolId, find_route, identities};
use crate::subscribers::{Found, Key, Scratch, Table};
use crate::wire::codes::application;
use crate::wire::{Direction, Header, Kind, RequestScan, flags};

/// What is known before a table is touched.
#[derive(Clone, Copy)]
pub struct Routing {
    route: Result<usize, NoRoute>,
    table: Option<usize>,
    /// For the main identities, if the route has a table.
    keys: [Key; 2],
}

impl Default for Routing {
    fn default() -> Routing {
        Routing { route: Err(NoRoute::Realm), table: None, keys: Default::default() }
    }
}

impl Routing {
    /// Touches the table's cache lines.
    #[inline]
    pub fn warm(&self, plan: &Plan) -> u64 {
        self.table.map_or(0, |index| plan.tables[index].warm(self.keys[0]) ^ plan.tables[index].warm(self.keys[1]))
    }
}

#[derive(Default)]
pub struct Router {
    scratch: Scratch,
    lookups: Lookups,
}

impl Router {
    #[inline(always)]
    pub fn prepare(&mut self, plan: &Plan, sender: &[u8], kind: Kind, message: &[u8], scan: &RequestScan) -> Routing {
        let realm = scan.destination_realm.of(message);
        let route =
            find_route(&plan.settings.routes, realm, Header::of(message).application, |_, route| route.serves(sender));
        let Some((index, table)) = table_of(plan, route) else { return Routing { route, ..Routing::default() } };
        let mut prepare = |identity| table.prepare(identity, &mut self.scratch);
        let keys = identities::main(kind, message, scan).map(|identity| identity.map(&mut prepare).unwrap_or_default());
        Routing { route, table: Some(index), keys }
    }

    /// Sets the ticket's target. The user's row is looked up even if the request names its host, for its priority.
    #[inline(always)]
    pub fn route(
        &mut self,
        turn: &mut Turn,
        request: &mut Request,
        routing: &Routing,
    ) -> (Option<Found>, Result<(), Reason>) {
        let row = self.look_up(turn, request, routing);
        request.ticket.tie = row.and_then(|row| row.tie);
        request.ticket.generation = turn.plan.generation;
        match check(turn.plan, request) {
            Ok(()) => (row, self.set_target(turn.plan, request, routing.route, row)),
            refusal => (row, refusal),
        }
    }

    /// For a request that needs a server after a reload.
    #[cold]
    pub fn route_again(&mut self, turn: &mut Turn, request: &mut Request) -> Next {
        let routing = self.prepare(turn.plan, request.sender(), request.ticket.kind, request.message, request.scan);
        request.ticket.redirects.cached_by = None;
        self.route(turn, request, &routing).1.map_or_else(Next::from, |()| Next::Locate)
    }

    #[inline(always)]
    fn set_target(
        &mut self,
        plan: &Plan,
        request: &mut Request,
        route: Result<usize, NoRoute>,
        row: Option<Found>,
    ) -> Result<(), Reason> {
        let (name, ticket) = (request.scan.destination_host.of(request.message), &mut request.ticket);
        let host = if name.is_empty() { Some(Host::Relay) } else { self.lookups.host(plan, name) };
        let role = ticket.sender.role;
        (ticket.addressee, ticket.keeps_host) = match host {
            Some(Host::Relay) => (Addressee::Realm, false),
            Some(Host::Server(_)) => (Addressee::Server, true),
            Some(Host::Replicas(_)) => (Addressee::Replicas, false),
            Some(Host::Alias(_)) => (Addressee::Alias, false),
            Some(Host::Client(_)) => (Addressee::Client, true),
            None => (Addressee::Unknown, true),
        };
        ticket.avoids_hss |= match ticket.direction {
            Direction::FromHss => true,
            Direction::ToHss => false,
            Direction::Unknown => role == Role::Server && host.is_none(),
        };
        request.ticket.target = match host {
            Some(Host::Client(address)) => Target::Client(address),
            None | Some(Host::Relay) if ticket.avoids_hss || role == Role::Instance => back::find(plan, request)?,
            _ if role == Role::Instance => return Err(Reason::HostUnreachable),
            Some(Host::Server(server)) => Target::Named(server),
            None if role == Role::Agent && ticket.direction == Direction::Unknown => match back::learned(plan, request)
            {
                Some(way) => way,
                None => by_realm(plan, &mut request.ticket, route, row)?,
            },
            Some(Host::Replicas(Some(pool)) | Host::Alias(Some(pool))) => within(plan, pool, ticket, route, row),
            // An unknown host may lie behind one of our servers (RFC 6733 §6.1).
            _ => by_realm(plan, ticket, route, row)?,
        };
        Ok(())
    }

    #[inline(always)]
    fn look_up(&mut self, turn: &mut Turn, request: &Request, routing: &Routing) -> Option<Found> {
        let (index, table) = routing.table.map(|index| (index, &*turn.plan.tables[index]))?;
        let (kind, scratch) = (request.ticket.kind, &mut self.scratch);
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
        turn.observer.count_lookup(index, best.is_some());
        best
    }
}

#[inline]
fn table_of(plan: &Plan, route: Result<usize, NoRoute>) -> Option<(usize, &Table)> {
    let index = plan.settings.routes[route.ok()?].table?;
    Some((index, &plan.tables[index]))
}

/// Whether it can be relayed at all.
#[inline(always)]
fn check(plan: &Plan, request: &Request) -> Result<(), Reason> {
    let (message, scan) = (request.message, request.scan);
    let header = Header::of(message);
    if header.has(flags::ERROR) {
        return Err(Reason::InvalidHeader);
    } else if scan.has_visited(message, &plan.settings.host) {
        return Err(Reason::Loop);
    } else if !header.has(flags::PROXIABLE)
        && (request.ticket.sender.require_proxiable || header.application == application::BASE)
    {
        return Err(Reason::NotRelayable);
    } else if !scan.destination_realm.is_present() {
        let for_another = scan.destination_host.get(message).is_some_and(|host| !plan.is_own_name(host));
        return Err(if for_another { Reason::NoRealm } else { Reason::NotRelayable });
    }
    Ok(())
}

/// For a request that names several servers of this pool. The user's row still says which of them comes first.
fn within(plan: &Plan, pool: PoolId, ticket: &mut Ticket, route: Result<usize, NoRoute>, row: Option<Found>) -> Target {
    let routed = by_realm(plan, ticket, route, row).ok();
    routed.filter(|&target| plan.pool_of(target).is_some_and(|own| own.id == pool)).unwrap_or_else(|| {
        ticket.route = None;
        Target::Pool(pool)
    })
}

#[inline(always)]
fn by_realm(
    plan: &Plan,
    ticket: &mut Ticket,
    route: Result<usize, NoRoute>,
    row: Option<Found>,
) -> Result<Target, Reason> {
    let index = route.map_err(|miss| match miss {
        NoRoute::Realm => Reason::RealmNotServed,
        NoRoute::Application => Reason::ApplicationNotServed,
    })?;
    ticket.route = Some(index as u16);
    let otherwise = plan.route_pools[index].map(Target::Pool);
    Ok(match (row, table_of(plan, route)) {
        (Some(row), _) => plan.target_of(index, row).ok_or(Reason::UnusableRow)?,
        (None, None) => otherwise.ok_or(Reason::NoServer)?,
        (None, Some(_)) if ticket.user.is_none() => {
            otherwise.filter(|_| !ticket.kind.is_cx() && !ticket.kind.is_sh()).ok_or(Reason::NoIdentity)?
        }
        (None, Some((_, table))) if !table.is_complete() => return Err(Reason::TableUnavailable),
        (None, Some(_)) => otherwise.ok_or(Reason::UserUnknown)?,
    })
}
