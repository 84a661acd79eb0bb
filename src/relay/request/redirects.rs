//! Redirects in both directions: giving them as an SLF does, and following another SLF's (TS 29.228 §6.4).

use crate::relay::observe::stats::{Reason, ServerEvent};
use crate::relay::plan::PoolPlan;
use crate::relay::request::choose::Fitness;
use crate::relay::request::store::Held;
use crate::relay::request::ticket::{Request, Target};
use crate::relay::{Relay, Turn};
use crate::routing::{
    Action, Balance, Redirect, RedirectKeys, RedirectUsage, ServerId, ServerList, identities, rendezvous,
};
use crate::wire::Header;
use crate::wire::codes::avp;

const MAX_HOPS: u8 = 3;

impl Relay {
    /// Answers 3006 if that is the action for this request, and says whether it did.
    #[inline]
    pub(in crate::relay) fn answer_with_redirect(&mut self, turn: Turn, pool: &PoolPlan, request: &Request) -> bool {
        let route = request.ticket.route.and_then(|route| turn.plan.settings.routes.get(usize::from(route)));
        let Some(route) =
            route.filter(|route| request.ticket.sender.action.unwrap_or(route.action) == Action::Redirect)
        else {
            return false;
        };
        let Some(servers) = self.servers_best_first(turn, pool, request) else { return false };
        self.answer(turn, request, Reason::Redirected, |avps| {
            for id in servers {
                avps.bytes(avp::REDIRECT_HOST, &turn.plan.servers[id].settings.uri);
            }
            if route.redirect_usage != RedirectUsage::DontCache {
                avps.u32(avp::REDIRECT_HOST_USAGE, route.redirect_usage as u32);
                avps.u32(avp::REDIRECT_MAX_CACHE_TIME, route.redirect_cache_time.as_secs() as u32);
            }
        });
        true
    }

    /// `None` if all are down, which is then answered as it is for a proxy.
    fn servers_best_first(&mut self, turn: Turn, pool: &PoolPlan, request: &Request) -> Option<Vec<ServerId>> {
        let (user, application) = (self.user_key(pool, request), Header::of(request.message).application);
        let mut ranked = Vec::with_capacity(pool.servers.len());
        for (listed, &id) in pool.servers.iter().enumerate().filter(|(_, id)| !self.servers[**id].drained) {
            let server = &self.servers[id];
            let rank = match (pool.settings.balance, user) {
                (Balance::Failover, _) => listed as f64,
                (_, Some(user)) => rendezvous::distance(user, server.plan.hash_seed, server.plan.settings.weight),
                // A weighted draw: were the least loaded always first, every CSCF would turn to it at once.
                _ => -(1.0 - self.rng.f64()).ln() * server.stride,
            };
            let is_other = request.ticket.target != Target::Preferred(id);
            let overloaded = is_other && user.is_none() && server.reports.is_limiting(application, turn.now);
            ranked.push((self.fitness(turn, id, request), is_other, overloaded, rank, id));
        }
        ranked.sort_by(|a, b| (a.0, a.1, a.2).cmp(&(b.0, b.1, b.2)).then(a.3.total_cmp(&b.3)));
        ranked.first().filter(|best| best.0 < Fitness::Unusable)?;
        Some(ranked.into_iter().map(|entry| entry.4).collect())
    }

    /// Returns whether the request is taken care of.
    #[cold]
    pub(in crate::relay) fn follow_redirect(&mut self, turn: Turn, from: ServerId, held: &Held, answer: &[u8]) -> bool {
        let server = &mut self.servers[from];
        if !server.plan.pool.settings.follow_redirects {
            return false;
        }
        let request = &mut held.request();
        let configured = |host: &[u8]| {
            turn.plan.server_named(host).filter(|&id| id != from && !turn.plan.servers[id].pool.is_instances)
        };
        let redirect = Redirect::parse(answer, configured);
        if redirect.servers.as_slice().is_empty() || request.ticket.redirects.followed >= MAX_HOPS {
            self.refuse(turn, request, Reason::RedirectFailed);
            return true;
        }
        server.count(ServerEvent::RedirectFollowed);
        if let Some(pool) = self.pools.get_mut(server.plan.pool.id) {
            pool.redirects.insert(cache_keys(request, Some(from)), &redirect, turn.now);
        }
        request.ticket.redirects.cached_by = None;
        self.take_redirect(turn, request, redirect.servers)
    }

    /// `slf` is the server that would be asked. Returns whether the request is taken care of.
    pub(in crate::relay) fn follow_cached_redirect(
        &mut self,
        turn: Turn,
        pool: &PoolPlan,
        request: &mut Request,
        slf: Option<ServerId>,
    ) -> bool {
        let (cache, keys) = (&mut self.pools[pool.id].redirects, cache_keys(request, slf));
        let redirects = &mut request.ticket.redirects;
        if redirects.cache_failed {
            // §6.13: an entry for a host that cannot be reached is deleted.
            cache.remove(keys);
            return false;
        }
        let Some(servers) = cache.get(keys, turn.now).filter(|_| redirects.followed == 0) else { return false };
        redirects.cached_by = Some(pool.id);
        self.servers[slf.unwrap_or(pool.servers[0])].count(ServerEvent::RedirectCacheHit);
        self.take_redirect(turn, request, servers)
    }

    fn take_redirect(&mut self, turn: Turn, request: &mut Request, servers: ServerList) -> bool {
        request.ticket.redirects.followed += 1;
        request.ticket.redirects.remaining = servers;
        self.try_next_redirect_host(turn, request)
    }

    /// The hosts of a redirect are tried in order. Returns whether there was anything left to try.
    pub(in crate::relay) fn try_next_redirect_host(&mut self, turn: Turn, request: &mut Request) -> bool {
        let ticket = &mut request.ticket;
        let remaining = ticket.redirects.remaining;
        if let Some((&next, rest)) = remaining.as_slice().split_first() {
            (ticket.target, ticket.redirects.remaining) = (Target::Named(next), rest.iter().copied().collect());
        } else if let Some(slf) = ticket.redirects.cached_by.take() {
            (ticket.target, ticket.redirects.cache_failed) = (Target::Pool(slf), true);
        } else {
            return false;
        }
        (ticket.keeps_host, ticket.tried, ticket.retried) = (false, ServerList::default(), false);
        self.dispatch(turn, request);
        true
    }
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
