//! The way back: where a request goes that is meant for a CSCF, an MME or the like, and must not go to an HSS.
//!
//! If the node is not connected here, the way that its own requests came is taken. Failing that the other instances
//! are asked, and last comes a route that ends at agents.

use super::addressee::Addressee;
use super::ticket::{Request, Ticket};
use super::tried::Tried;
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::{Connection, ConnectionId, Connections, Role};
use crate::relay::plan::{Plan, PoolPlan, Target};
use crate::routing::{PoolId, ServerId, find_route};
use crate::wire::{Header, name};

/// For a request that names no peer.
#[cold]
pub fn find(plan: &Plan, request: &mut Request) -> Result<Target, Reason> {
    let is_named = request.ticket.addressee == Addressee::Unknown;
    let found = learned(plan, request).or_else(|| match plan.instances {
        // Never from one instance on to a third, which rules out loops.
        _ if request.ticket.sender.role == Role::Instance => None,
        Some(instances) if is_named => Some(Target::Pool(instances)),
        _ => to_agents(plan, request),
    });
    found.ok_or(Reason::HostUnreachable)
}

pub fn learned(plan: &Plan, request: &mut Request) -> Option<Target> {
    let host = request.scan.destination_host.of(request.message);
    let is_agent = |id: ServerId| {
        plan.servers.get(id).is_some_and(|server| server.settings.agent && !is_senders(plan, request, &server.pool))
            && !request.ticket.tried.has(id)
    };
    let way_to = |host| name::with_canonical(host, |host| plan.shared.directory.way_to(host, is_agent));
    let is_named = request.ticket.addressee == Addressee::Unknown;
    let target = is_named.then(|| way_to(host).or_else(|| way_to(name::without_port(host)?))).flatten()?;
    (request.ticket.addressee, request.ticket.avoids_hss) = (Addressee::Behind, true);
    Some(target)
}

/// Once neither the agent of a learned way nor the rest of its pool can be used. Returns whether the request is to be
/// routed anew.
#[cold]
pub fn beyond_agent(ticket: &mut Ticket) -> bool {
    let (Addressee::Behind, Target::Preferred(agent)) = (ticket.addressee, ticket.target) else { return false };
    ticket.tried.add(agent);
    ticket.target = Target::Unrouted;
    true
}

/// Once no instance has the node. Returns whether the request has a new target.
#[cold]
pub fn beyond_instances(plan: &Plan, request: &mut Request) -> bool {
    let was_with_instances = plan.instances.map(Target::Pool) == Some(request.ticket.target);
    let Some(target) = was_with_instances.then(|| to_agents(plan, request)).flatten() else { return false };
    let ticket = &mut request.ticket;
    (ticket.target, ticket.tried, ticket.tries) = (target, Tried::default(), 0);
    true
}

fn to_agents(plan: &Plan, request: &mut Request) -> Option<Target> {
    let leads_on = |pool: PoolId| plan.pools[pool].has_agent && !is_senders(plan, request, &plan.pools[pool]);
    let (realm, application) =
        (request.scan.destination_realm.of(request.message), Header::of(request.message).application);
    let route = find_route(&plan.settings.routes, realm, application, |index, route| {
        plan.route_pools[index].is_some_and(leads_on) && route.serves(request.sender())
    });
    let index = route.ok()?;
    request.ticket.route = Some(index as u16);
    plan.route_pools[index].map(Target::Pool)
}

/// The sender's siblings lead to where it has come from.
pub fn is_senders(plan: &Plan, request: &Request, pool: &PoolPlan) -> bool {
    request.ticket.sender.server.and_then(|id| plan.servers.get(id)).is_some_and(|sender| sender.pool.id == pool.id)
}

/// Which connection of a client gets the request. `None` if the one that it was routed to has gone.
pub fn connection_for(
    plan: &Plan,
    connections: &Connections,
    request: &Request,
    routed: ConnectionId,
) -> Option<ConnectionId> {
    let client = &connections.clients[connections.get(routed)?.client?];
    let (application, is_behind) =
        (Header::of(request.message).application, request.ticket.addressee == Addressee::Behind);
    let merit = |connection: &&Connection| {
        let is_able = connection.session.takes_requests()
            && connection.peer.as_ref().is_some_and(|peer| peer.capabilities.supports(application));
        let is_ready = connection.leaving_since.is_none() && connection.has_room(plan.settings.limits.max_buffered);
        // The one that was heard last is the least likely to be half-open.
        (is_able, is_behind && connection.id == routed, is_ready, connection.last_heard)
    };
    client.connections.iter().filter_map(|&id| connections.get(id)).max_by_key(merit).map(|best| best.id)
}
