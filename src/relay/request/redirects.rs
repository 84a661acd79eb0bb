//! Redirects in both directions: giving them as an SLF does, and following another SLF's (TS 29.228 §6.4).

use std::borrow::Cow;

use super::addressee::Addressee;
use super::hide;
use super::ticket::{Request, Ticket};
use super::tried::Tried;
use crate::relay::ServerSettings;
use crate::relay::observe::stats::ServerEvent;
use crate::relay::peers::Peers;
use crate::relay::plan::{Plan, PoolPlan, Target};
use crate::relay::turn::Turn;
use crate::routing::{Action, Redirect, RedirectKeys, ServerId, ServerList, identities};
use crate::wire::codes::avp;
use crate::wire::{Avps, Header, Writer};

const MAX_HOPS: u8 = 3;

/// Whether the request is to be answered with 3006.
#[inline]
pub fn is_action_for(plan: &Plan, ticket: &Ticket) -> bool {
    let route = ticket.route.and_then(|route| plan.settings.routes.get(usize::from(route)));
    route.is_some_and(|route| ticket.sender.action.unwrap_or(route.action) == Action::Redirect)
        // It would be told the name that it has already, or that of an HSS.
        && !(ticket.is_particular() || ticket.addressee == Addressee::Alias)
}

/// The Redirect-Hosts for these servers of one pool, encoded. One whose name is not known yet is left out.
pub fn hosts(peers: &Peers, servers: &[ServerId]) -> Vec<u8> {
    let mut out = Vec::new();
    for server in servers.iter().map(|&id| &peers.servers[id]) {
        if let Some(alias) = &server.plan.pool.settings.alias {
            return Writer::encode(|avps| hide::write_redirect(avps, alias));
        }
        let ServerSettings { host, uri, .. } = &server.plan.settings;
        let peer = server.open(&peers.connections).and_then(|connection| connection.peer.as_ref());
        let uri = match peer {
            _ if !uri.contains('*') => Cow::from(uri),
            Some(peer) => uri.replacen(host, &peer.capabilities.host, 1).into(),
            None => continue,
        };
        if !(server.plan.is_replica && Avps::new(&out).any(|listed| listed.data == uri.as_bytes())) {
            Writer::new(&mut out).bytes(avp::REDIRECT_HOST, &*uri);
        }
    }
    out
}

/// Only hosts that are configured as servers count.
pub fn read(plan: &Plan, from: ServerId, answer: &[u8]) -> Redirect {
    let is_other = |&id: &ServerId| id != from && !plan.servers[id].pool.is_instances;
    Redirect::parse(answer, |host| plan.servers_with_host(host).into_iter().filter(is_other))
}

/// Returns whether the request has a new target.
pub fn follow(turn: &Turn, peers: &mut Peers, request: &mut Request, from: ServerId, redirect: &Redirect) -> bool {
    if redirect.servers.as_slice().is_empty() || request.ticket.redirects.followed >= MAX_HOPS {
        return false;
    }
    if let Some(pool) = peers.pools.get_mut(peers.servers[from].plan.pool.id) {
        pool.redirects.insert(cache_keys(request, Some(from)), redirect, turn.now);
    }
    request.ticket.redirects.cached_by = None;
    take(&mut request.ticket, redirect.servers)
}

/// `slf` is the server that would be asked. Returns whether the request has a new target.
#[inline]
pub fn follow_cached(
    turn: &Turn,
    peers: &mut Peers,
    pool: &PoolPlan,
    request: &mut Request,
    slf: Option<ServerId>,
) -> bool {
    let cache = &mut peers.pools[pool.id].redirects;
    if cache.is_unused() {
        return false;
    }
    let (keys, redirects) = (cache_keys(request, slf), &mut request.ticket.redirects);
    if redirects.cache_failed {
        // RFC 6733 §6.13: an entry for a host that cannot be reached is deleted.
        cache.remove(keys);
        return false;
    }
    let Some(servers) = cache.get(keys, turn.now).filter(|_| redirects.followed == 0) else { return false };
    redirects.cached_by = Some(pool.id);
    peers.servers[slf.unwrap_or(pool.servers[0])].count(ServerEvent::RedirectCacheHit);
    take(&mut request.ticket, servers)
}

fn take(ticket: &mut Ticket, servers: ServerList) -> bool {
    ticket.redirects.followed += 1;
    ticket.redirects.remaining = servers;
    take_next(ticket)
}

/// The hosts of a redirect are tried in order. Returns whether there was anything left to try.
pub fn take_next(ticket: &mut Ticket) -> bool {
    let remaining = ticket.redirects.remaining;
    if let Some((&next, rest)) = remaining.as_slice().split_first() {
        (ticket.target, ticket.redirects.remaining) = (Target::Named(next), rest.iter().copied().collect());
    } else if let Some(slf) = ticket.redirects.cached_by.take() {
        (ticket.target, ticket.redirects.cache_failed) = (Target::Pool(slf), true);
    } else {
        return false;
    }
    (ticket.keeps_host, ticket.tried, ticket.tries) = (false, Tried::default(), 0);
    true
}

fn cache_keys<'a>(request: &Request<'a>, server: Option<ServerId>) -> RedirectKeys<'a> {
    let (message, scan) = (request.message, request.scan);
    RedirectKeys {
        session: scan.session_id.get(message),
        user: scan.user_name.get(message).or_else(|| identities::user(request.ticket.kind, message, scan)),
        realm: scan.destination_realm.of(message),
        application: Header::of(message).application,
        server,
    }
}
