//! What a request's Destination-Host stands for, and whether the server that is chosen gets to see it.

use super::ticket::{Request, Ticket};
use crate::relay::peers::connection::Peer;
use crate::relay::peers::server::Server;
use crate::relay::plan::Plan;
use crate::wire::name;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Addressee {
    /// It has none, or names the relay.
    #[default]
    Realm,
    Server,
    /// The servers that share this Origin-Host.
    Replicas,
    Client,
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
            Addressee::Client => "a client",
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

/// Whether a [particular](Ticket::is_particular) request may go to the server. `peer` is its own, if it is connected.
#[cold]
pub fn may_go_to(request: &Request, server: &Server, peer: Option<&Peer>) -> bool {
    let (host, is_redirected) =
        (request.scan.destination_host.of(request.message), request.ticket.redirects.followed > 0);
    let own = peer.map_or(&server.plan.settings.host, |peer| &peer.name).as_bytes();
    let is_named =
        [Some(host), name::without_port(host)].into_iter().flatten().any(|host| name::same_identity(own, host));
    is_named || is_redirected || server.plan.pool.settings.divert
}

/// To freeDiameter, a name with a final dot is another name.
#[inline]
pub fn is_spelled_as(given: &[u8], own: &str) -> bool {
    given == own.as_bytes() || given.eq_ignore_ascii_case(own.as_bytes())
}
