//! What a request's Destination-Host stands for, and whether the server that is chosen gets to see it.

use super::back;
use super::ticket::{Request, Ticket};
use crate::relay::peers::connection::{Connection, Peer};
use crate::relay::peers::server::Server;
use crate::relay::plan::{Plan, Target};
use crate::wire::{Header, name};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Addressee {
    /// It has none, or names the relay.
    #[default]
    Realm,
    Server,
    /// The servers that share this Origin-Host.
    Replicas,
    Alias,
    Client,
    /// A node whose requests have come through a client or an agent.
    Behind,
    /// No peer has the name. It may lie behind a server, or be out of date.
    Unknown,
}

impl Addressee {
    /// For traces.
    pub fn label(self) -> Option<&'static str> {
        Some(match self {
            Addressee::Realm => return None,
            Addressee::Server => "a server",
            Addressee::Replicas => "replicas",
            Addressee::Alias => "an alias",
            Addressee::Client => "a client",
            Addressee::Behind => "a node behind a peer",
            Addressee::Unknown => "no peer",
        })
    }
}

/// Whether the request goes to the server with the Destination-Host that it has, which is `host`.
///
/// An HSS refuses any name but its own (RFC 6733 §6.1.4). So another name stays only for a server that is a relay by
/// its entry or its own word, or that has answered under that name.
#[inline]
pub fn stays(plan: &Plan, ticket: &Ticket, host: &[u8], server: &Server, peer: &Peer) -> bool {
    let lies_behind = || peer.capabilities.is_relay() || server.has_answered_as(plan.hash_name(host));
    ticket.keeps_host
        && (server.plan.settings.agent
            || is_spelled_as(host, &peer.capabilities.host)
            || ticket.addressee == Addressee::Unknown && lies_behind())
}

/// Whether a [particular](Ticket::is_particular) request may go to the server, whose connection this is.
#[cold]
pub fn may_go_to(plan: &Plan, request: &Request, server: &Server, connection: Option<&Connection>) -> bool {
    let (ticket, pool) = (&request.ticket, &server.plan.pool);
    let is_redirected = ticket.redirects.followed > 0;
    let is_among_replicas = || {
        let host = request.scan.destination_host.of(request.message);
        let own = connection.and_then(|open| open.peer.as_ref()).map_or(&server.plan.settings.host, |peer| &peer.name);
        [Some(host), name::without_port(host)]
            .into_iter()
            .flatten()
            .any(|host| name::same_identity(own.as_bytes(), host))
    };
    // A CSCF or an MME that cannot dial is listed as a server. No route leads to it, or it asks an HSS itself.
    let is_dialled_client = || {
        let application = Header::of(request.message).application;
        let is_routed = pool.routed.as_ref().is_none_or(|routed| routed.contains(&application));
        connection.is_some_and(|open| open.inbound.has_asked_hss)
            || !is_routed && !back::is_senders(plan, request, pool)
    };
    let is_named = ticket.target == Target::Named(server.plan.id) && !is_redirected;
    let is_no_hss = || server.plan.settings.agent || pool.is_instances || is_named && is_dialled_client();
    (!ticket.avoids_hss || is_no_hss())
        && (ticket.addressee != Addressee::Replicas || is_redirected || pool.settings.divert || is_among_replicas())
}

/// To freeDiameter, a name with a final dot is another name.
#[inline]
pub fn is_spelled_as(given: &[u8], own: &str) -> bool {
    given == own.as_bytes() || given.eq_ignore_ascii_case(own.as_bytes())
}
