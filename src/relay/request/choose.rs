//! Which of a pool's servers gets a request.

use std::time::Duration;

use crate::overload::load;
use crate::relay::peers::server::Server;
use crate::relay::plan::PoolPlan;
use crate::relay::request::ticket::{Request, Target, Ticket};
use crate::relay::{Relay, Turn};
use crate::routing::{Balance, PoolId, ServerId, identities, rendezvous};
use crate::wire::{Header, Kind};

/// A server that is back gets its full share after this long.
const SLOW_START: Duration = Duration::from_secs(2);
const SLOW_START_SHARE: f64 = 0.1;
/// A Load-Value of 0 still gets a very small share (RFC 8583 §6.2), which also keeps its reports coming.
const LEAST_LOAD_VALUE: f64 = 128.0;
/// At high rates requests join a write to a server that is due anyway, and their answers share a read. Such a run is
/// at most a 32nd of the requests of one tick, and so never a burst that the server would notice.
const MAX_RUN: u32 = 128;
const RUNS_PER_TICK: u32 = 32;

/// How fit a server is for one request, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fitness {
    Ready,
    /// Ejected, or just being connected.
    Doubtful,
    AlreadyTried,
    Unusable,
}

/// Whether overload may move the request from the server that would get it. A user's state may live in one server.
#[inline]
pub fn may_divert(pool: &PoolPlan, ticket: &Ticket) -> bool {
    pool.settings.divert || matches!(ticket.target, Target::Pool(_)) && pool.settings.balance != Balance::Identity
}

/// Whether its server's failure may move it (RFC 6733 §5.5.4).
pub fn may_fail_over(pool: &PoolPlan, ticket: &Ticket) -> bool {
    pool.settings.divert || !matches!(ticket.target, Target::Named(_))
}

impl Relay {
    #[inline]
    pub(in crate::relay) fn choose(&mut self, turn: Turn, pool: &PoolPlan, request: &Request) -> Option<ServerId> {
        let own = match request.ticket.target {
            Target::Named(id) | Target::Preferred(id) => Some((id, self.fitness(turn, id, request))),
            _ => None,
        };
        let chosen = match own {
            Some((id, Fitness::Ready)) => id,
            Some((id, fitness)) if !may_fail_over(pool, &request.ticket) => {
                return (fitness < Fitness::Unusable).then_some(id);
            }
            None if pool.settings.balance == Balance::Load => return self.choose_by_load(turn, pool, request),
            _ => {
                let other = self.best(turn, pool, request, |_| true);
                own.into_iter()
                    .chain(other)
                    .min_by_key(|(_, fitness)| *fitness)
                    .filter(|best| best.1 < Fitness::Unusable)?
                    .0
            }
        };
        if pool.settings.divert && !self.can_take_more(turn, chosen) {
            let sibling = self.sibling_with_room(turn, pool, request, chosen);
            return sibling.or_else(|| self.shortest_queue(turn, pool, request)).or(Some(chosen));
        }
        Some(chosen)
    }

    /// Only for a request that is worth the search: what a sibling has let in must be able to go on there.
    fn shortest_queue(&self, turn: Turn, pool: &PoolPlan, request: &Request) -> Option<ServerId> {
        let is_fit = |&id: &ServerId| request.ticket.is_patient() && self.fitness(turn, id, request) == Fitness::Ready;
        let wait = |id: ServerId| self.servers[id].relative_wait(&request.ticket);
        pool.servers.iter().copied().filter(is_fit).min_by(|&a, &b| wait(a).total_cmp(&wait(b)))
    }

    #[inline]
    fn choose_by_load(&mut self, turn: Turn, pool: &PoolPlan, request: &Request) -> Option<ServerId> {
        let max_bytes = turn.plan.settings.limits.max_buffered;
        let (running, left) = self.pools[pool.id].run;
        let goes_on = left > 0
            && self.servers[running].connection.is_some_and(|id| !self.output(id).is_empty())
            && self.fitness(turn, running, request) == Fitness::Ready
            && self.servers[running].has_room(&self.connections, max_bytes, turn.now);
        let id = if goes_on { running } else { self.best(turn, pool, request, |_| true)?.0 };
        let (state, server) = (&mut self.pools[pool.id], &mut self.servers[id]);
        if goes_on {
            state.run.1 -= 1;
        } else {
            // A server that was passed over does not get to catch up.
            server.position = server.position.max(state.position);
            (state.position, state.run) = (server.position, (id, state.run_length));
        }
        server.position += server.stride;
        Some(id)
    }

    /// The best server that `eligible` lets through, unless all are unusable.
    pub(in crate::relay) fn best(
        &mut self,
        turn: Turn,
        pool: &PoolPlan,
        request: &Request,
        eligible: impl Fn(ServerId) -> bool,
    ) -> Option<(ServerId, Fitness)> {
        let user = self.user_key(pool, request);
        let mut best: Option<(Fitness, (bool, f64), ServerId)> = None;
        for (listed, &id) in pool.servers.iter().enumerate().filter(|(_, id)| eligible(**id)) {
            let fitness = self.fitness(turn, id, request);
            let server = &mut self.servers[id];
            let rank = match (pool.settings.balance, user) {
                (Balance::Failover, _) => (false, listed as f64),
                (_, Some(user)) => {
                    (false, rendezvous::distance(user, server.plan.hash_seed, server.plan.settings.weight))
                }
                _ if server.has_room(&self.connections, turn.plan.settings.limits.max_buffered, turn.now) => {
                    (false, server.position)
                }
                _ => (true, server.relative_wait(&request.ticket)),
            };
            if fitness < Fitness::Unusable && best.is_none_or(|best| (fitness, rank) < (best.0, best.1)) {
                best = Some((fitness, rank, id));
            }
        }
        best.map(|(fitness, _, id)| (id, fitness))
    }

    /// A server other than `avoid` that is under no overload report and is not full.
    pub(in crate::relay) fn sibling_with_room(
        &mut self,
        turn: Turn,
        pool: &PoolPlan,
        request: &Request,
        avoid: ServerId,
    ) -> Option<ServerId> {
        let application = Header::of(request.message).application;
        // Starting anywhere spreads the diverted requests. A user who is tied to a server keeps the same stand-in.
        let start = match self.user_key(pool, request) {
            _ if pool.settings.balance == Balance::Failover => 0,
            Some(user) => user as usize % pool.servers.len(),
            None => self.rng.usize(..pool.servers.len()),
        };
        pool.servers[start..].iter().chain(&pool.servers[..start]).copied().find(|&id| {
            id != avoid
                && self.fitness(turn, id, request) == Fitness::Ready
                && !self.servers[id].reports.is_limiting(application, turn.now)
                && self.can_take_more(turn, id)
        })
    }

    pub(in crate::relay) fn can_take_more(&mut self, turn: Turn, id: ServerId) -> bool {
        let server = &mut self.servers[id];
        server.has_room(&self.connections, turn.plan.settings.limits.max_buffered, turn.now)
            || !server.is_saturated(turn.now)
    }

    #[inline]
    pub(in crate::relay) fn fitness(&self, turn: Turn, id: ServerId, request: &Request) -> Fitness {
        let (server, ticket) = (&self.servers[id], &request.ticket);
        let peer = server.open(&self.connections).and_then(|connection| connection.peer.as_ref());
        let reachable = peer.map_or_else(
            || server.dialler.is_expected(turn.now),
            |peer| peer.capabilities.supports(Header::of(request.message).application),
        );
        // A request that can go nowhere else still reaches a drained server.
        let withheld = server.drained && (ticket.target != Target::Named(id) || server.plan.pool.settings.divert);
        if !reachable || withheld || request.has_visited(server.host()) {
            Fitness::Unusable
        } else if ticket.tried.as_slice().contains(&id) {
            Fitness::AlreadyTried
        } else if peer.is_none() || server.health.is_ejected() && !is_trial(turn, server, ticket) {
            Fitness::Doubtful
        } else {
            Fitness::Ready
        }
    }

    /// `None` unless the pool balances by identity. A request with no user is hashed by its session.
    pub(in crate::relay) fn user_key(&mut self, pool: &PoolPlan, request: &Request) -> Option<u64> {
        (pool.settings.balance == Balance::Identity).then(|| {
            let session = || crate::subscribers::Identity::Private(request.scan.session_id.of(request.message));
            let identity = identities::all(request.ticket.kind, request.message, request.scan).next();
            rendezvous::user_key(identity.unwrap_or_else(session), &mut self.scratch)
        })
    }

    /// Brings the servers' shares up to date: weight times Load-Value, less while starting slowly.
    pub(in crate::relay) fn reweigh(&mut self, turn: Turn, id: PoolId) {
        let Some(pool) = self.pools.get_mut(id) else { return };
        pool.run_length = (std::mem::take(&mut pool.requests) / RUNS_PER_TICK).min(MAX_RUN - 1);
        // A server that reports nothing is taken to be as loaded as the others.
        let reported = pool.plan.servers.iter().filter_map(|&id| self.servers[id].load?.value(turn.now));
        let (count, sum) = reported.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + f64::from(value)));
        let neutral = if count > 0.0 { sum / count } else { f64::from(load::IDLE) };
        let origin = std::mem::take(&mut pool.position);
        for &id in &pool.plan.servers {
            let server = &mut self.servers[id];
            let spare = server.load.map_or(neutral, |load| load.aged(neutral, turn.now)).max(LEAST_LOAD_VALUE);
            let warmth = server.recovered.map_or(1.0, |at| (turn.now - at).div_duration_f64(SLOW_START));
            server.stride =
                1.0 / (f64::from(server.plan.settings.weight) * spare * warmth.clamp(SLOW_START_SHARE, 1.0));
            server.position = (server.position - origin).clamp(0.0, f64::from(MAX_RUN) * server.stride);
        }
    }
}

/// An ejected server is tried with a request that has little to lose by the wait.
fn is_trial(turn: Turn, server: &Server, ticket: &Ticket) -> bool {
    server.health.wants_trial(turn.now) && !ticket.is_patient() && ticket.kind != Kind::Pur
}
