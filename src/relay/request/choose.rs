//! Which of a pool's servers gets a request.

use super::path::Next;
use super::refuse::Refusal;
use super::ticket::{Request, Ticket};
use super::{addressee, redirects};
use crate::relay::observe::stats::{Reason, ServerEvent};
use crate::relay::peers::Peers;
use crate::relay::peers::connection::ConnectionId;
use crate::relay::peers::server::Server;
use crate::relay::plan::{PoolPlan, Target};
use crate::relay::turn::Turn;
use crate::routing::{Balance, ServerId, identities, rendezvous};
use crate::subscribers::Identity;
use crate::wire::{Header, Kind};

/// Why a request does not simply get the pool's usual choice. Each names the server that it has come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Detour {
    None,
    /// That server's report has abated it.
    Abated(ServerId, Reason),
    /// It is on its way to a sibling after that, and is not diverted twice.
    Diverted(ServerId),
    /// That server has no room for it.
    Busy(ServerId),
    /// That server cannot serve it.
    Unfit(ServerId),
    /// That server answers nothing at the moment.
    Silent(ServerId),
    /// That server has failed it, but may not do so again.
    Repeat(ServerId),
}

/// How fit a server is for one request, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fitness {
    Ready,
    /// Back after a failure, and too recently to take its users back.
    Unproven,
    /// Ejected, or just being connected.
    Doubtful,
    AlreadyTried,
    Unusable,
}

pub struct Choice {
    pub server: ServerId,
    /// Its connection, if it is known to have room.
    pub room: Option<ConnectionId>,
}

pub struct Chooser<'a, 't> {
    turn: &'a mut Turn<'t>,
    peers: &'a mut Peers,
    scratch: &'a mut Vec<u8>,
    /// A server that was found to have room, and its connection.
    room: Option<(ServerId, ConnectionId)>,
}

/// Whether overload may move the request from the server that would get it. A user's state may live in one server.
#[inline]
fn may_divert(pool: &PoolPlan, ticket: &Ticket) -> bool {
    pool.settings.divert || matches!(ticket.target, Target::Pool(_)) && pool.settings.balance != Balance::Identity
}

/// Whether its server's failure may move it (RFC 6733 §5.5.4).
fn may_fail_over(pool: &PoolPlan, ticket: &Ticket) -> bool {
    pool.settings.divert || !matches!(ticket.target, Target::Named(_))
}

impl<'a, 't> Chooser<'a, 't> {
    #[inline]
    pub fn new(turn: &'a mut Turn<'t>, peers: &'a mut Peers, scratch: &'a mut Vec<u8>) -> Self {
        Chooser { turn, peers, scratch, room: None }
    }

    /// The request's target is one of this worker's pools, or a server of one. An error says what happens instead.
    #[inline]
    pub fn choose(&mut self, request: &mut Request, detour: &mut Detour) -> Result<Choice, Next> {
        let Some(pool) = self.turn.plan.pool_of(request.ticket.target) else { return Err(Next::Route) };
        let is_new = request.ticket.deadline.is_none();
        if self.turn.now >= request.ticket.start_clock(pool.settings.timeout) {
            return Err(Reason::Timeout.into());
        }
        self.turn.timers.keep_ticking(self.turn.now);
        if is_new {
            if redirects::is_action_for(self.turn.plan, &request.ticket)
                && let Some(servers) = self.best_first(pool, request)
                && let hosts = redirects::hosts(self.peers, &servers)
                // While no name is known, the request waits for a server and is relayed.
                && !hosts.is_empty()
            {
                return Err(Next::Refuse(Refusal::Redirect(hosts)));
            }
            self.peers.pools[pool.id].retries.earn();
        }
        let chosen = match *detour {
            _ if pool.is_instances => self.next_instance(pool, request),
            Detour::None | Detour::Diverted(_) => {
                let chosen = self.usual(pool, request);
                if redirects::follow_cached(self.turn, self.peers, pool, request, chosen) {
                    return Err(Next::Locate);
                }
                chosen
            }
            Detour::Abated(from, reason) => match self.diversion(pool, request, from, reason) {
                None => return Err(reason.into()),
                sibling => {
                    *detour = Detour::Diverted(from);
                    sibling
                }
            },
            Detour::Busy(from) | Detour::Unfit(from) | Detour::Silent(from) | Detour::Repeat(from) => {
                match self.after_setback(pool, request, from, *detour) {
                    None => return Err(Reason::Overload.into()),
                    found => found,
                }
            }
        };
        let Some(id) = chosen else { return Err(Next::Refuse(self.explain_lack(pool, request))) };
        let ticket = &mut request.ticket;
        if matches!(ticket.target, Target::Named(named) if named != id) {
            (ticket.keeps_host, ticket.target) = (false, Target::Pool(pool.id));
        }
        ticket.server = Some(id);
        ticket.is_tied = !may_divert(pool, ticket);
        Ok(Choice { server: id, room: self.room.filter(|&(server, _)| server == id).map(|(_, connection)| connection) })
    }

    #[inline]
    fn usual(&mut self, pool: &PoolPlan, request: &Request) -> Option<ServerId> {
        let own = match request.ticket.target {
            Target::Named(id) | Target::Preferred(id) => Some((id, self.fitness(id, request))),
            _ => None,
        };
        let chosen = match own {
            Some((id, Fitness::Ready)) => id,
            Some((id, fitness)) if !may_fail_over(pool, &request.ticket) => {
                return (fitness < Fitness::Unusable).then_some(id);
            }
            None if pool.settings.balance == Balance::Load => return self.by_load(pool, request),
            _ => {
                let candidates = own.into_iter().chain(self.best(pool, request, None));
                candidates.min_by_key(|(_, fitness)| *fitness).filter(|best| best.1 < Fitness::Unusable)?.0
            }
        };
        if pool.settings.divert && !self.can_take_more(chosen) {
            let sibling = self.sibling_with_room(pool, request, chosen);
            return sibling.or_else(|| self.shortest_queue(pool, request)).or(Some(chosen));
        }
        Some(chosen)
    }

    #[inline]
    fn by_load(&mut self, pool: &PoolPlan, request: &Request) -> Option<ServerId> {
        self.room = self.peers.pools[pool.id].running().and_then(|id| {
            let open = self.peers.servers[id].writable(&self.peers.connections)?;
            let (connection, has_batch) = (open.id, !open.output.waiting().is_empty());
            let may_join = has_batch && self.fitness(id, request) == Fitness::Ready;
            (may_join && self.peers.servers[id].gate.has_room(self.turn.now)).then_some((id, connection))
        });
        let running = self.room.map(|(id, _)| id);
        let id = running.or_else(|| self.search_by_load(pool, request))?;
        self.peers.pools[pool.id].count_turn(&mut self.peers.servers[id], running.is_some());
        Some(id)
    }

    fn search_by_load(&mut self, pool: &PoolPlan, request: &Request) -> Option<ServerId> {
        let (is_plain, now) = (!request.ticket.is_patient(), self.turn.now);
        let known = is_plain.then(|| self.peers.pools[pool.id].take_shortest(now)).flatten();
        known.filter(|&id| self.fitness(id, request) == Fitness::Ready).or_else(|| {
            let (id, _) = self.best(pool, request, None)?;
            if is_plain && !self.peers.servers[id].gate.is_idle() {
                self.peers.pools[pool.id].note_shortest(id, now);
            }
            Some(id)
        })
    }

    /// Those that are connected are asked in their order, each once.
    #[cold]
    fn next_instance(&mut self, pool: &PoolPlan, request: &mut Request) -> Option<ServerId> {
        let left = pool.servers.iter().zip(1..).skip(request.ticket.instances_asked.into());
        let ranked = left.map(|(&id, asked)| (self.fitness(id, request), asked, id));
        let (_, asked, id) = ranked.min().filter(|best| best.0 < Fitness::Unusable)?;
        request.ticket.instances_asked = asked;
        Some(id)
    }

    /// For a request that a report has abated (RFC 7683 §5.2.2).
    #[cold]
    fn diversion(&mut self, pool: &PoolPlan, request: &Request, from: ServerId, reason: Reason) -> Option<ServerId> {
        // Another agent would only lead to the same overloaded host.
        let is_same_host = self.peers.servers[from].plan.settings.agent && reason == Reason::HostReport;
        if is_same_host || !may_divert(pool, &request.ticket) {
            return None;
        }
        // A sibling that reports too may have less important requests to take its own share from.
        let sibling = self.sibling_with_room(pool, request, from);
        let sibling =
            sibling.or_else(|| self.fit_sibling(pool, request, from).filter(|_| request.ticket.is_patient()))?;
        self.peers.servers[from].count(ServerEvent::Diversion);
        Some(sibling)
    }

    #[cold]
    fn after_setback(
        &mut self,
        pool: &PoolPlan,
        request: &Request,
        from: ServerId,
        detour: Detour,
    ) -> Option<ServerId> {
        let (ticket, now) = (&request.ticket, self.turn.now);
        let may_move = match detour {
            Detour::Busy(_) => may_divert(pool, ticket),
            Detour::Repeat(_) => may_divert(pool, ticket) && pool.settings.balance == Balance::Load,
            _ => may_fail_over(pool, ticket),
        };
        // A retry must not add to an overload, so only a request that is worth it may join a queue.
        let may_queue =
            ticket.protected || ticket.lane.is_under_way() || matches!(detour, Detour::Silent(_) | Detour::Unfit(_));
        // The last server that priority traffic has tried may be the very one that is stuck.
        let may_return = ticket.protected && !ticket.has_met_unfit;
        let untried = self.fit_sibling(pool, request, from);
        let sibling = if may_return && untried.is_none() { self.tried_sibling(pool, request, from) } else { untried };
        let sibling = sibling.filter(|&id| {
            let is_limited = self.peers.servers[id].reports.is_limiting(Header::of(request.message).application, now);
            may_move && (may_queue || !is_limited && self.can_take_more(id))
        });
        let server = &self.peers.servers[from];
        let stays = server.plan.pool.id == pool.id
            && !server.health.is_ejected()
            && self.fitness(from, request) < Fitness::Unusable
            && match detour {
                // A server that is full of our other requests has room as soon as it answers one. Waiting for
                // another relay's is worth it only for a registration that would be lost half done.
                Detour::Busy(_) => ticket.protected || ticket.lane.is_under_way() || server.gate.is_busy(),
                Detour::Silent(_) => ticket.protected,
                Detour::Repeat(_) => true,
                _ => false,
            };
        // Retries would otherwise pile up at a small server, until it refuses them.
        let is_backed_up = |&id: &ServerId| self.peers.servers[id].gate.is_backed_up(ticket.applicant());
        let is_crowded = matches!(detour, Detour::Busy(_) | Detour::Repeat(_));
        sibling
            .filter(|id| !(stays && is_crowded && is_backed_up(id) && !is_backed_up(&from)))
            .or(stays.then_some(from))
    }

    fn fit_sibling(&mut self, pool: &PoolPlan, request: &Request, from: ServerId) -> Option<ServerId> {
        self.best(pool, request, Some(from)).filter(|(_, fitness)| *fitness <= Fitness::Unproven).map(|(id, _)| id)
    }

    /// The next in the pool's order that has had the request before, and is still in use.
    fn tried_sibling(&self, pool: &PoolPlan, request: &Request, from: ServerId) -> Option<ServerId> {
        let (before, after) = pool.servers.split_at(pool.servers.iter().position(|&id| id == from)?);
        after[1..].iter().chain(before).copied().find(|&id| {
            let server = &self.peers.servers[id];
            self.fitness(id, request) == Fitness::AlreadyTried
                && !server.health.is_ejected()
                && server.open(&self.peers.connections).is_some()
        })
    }

    /// Only for a request that is worth the search: what a sibling has let in must be able to go on there.
    fn shortest_queue(&self, pool: &PoolPlan, request: &Request) -> Option<ServerId> {
        let is_fit = |&id: &ServerId| request.ticket.is_patient() && self.fitness(id, request) == Fitness::Ready;
        let wait = |id: ServerId| self.peers.servers[id].gate.relative_wait(request.ticket.applicant());
        pool.servers.iter().copied().filter(is_fit).min_by(|&a, &b| wait(a).total_cmp(&wait(b)))
    }

    /// The best server but `avoid`, unless all are unusable.
    fn best(&mut self, pool: &PoolPlan, request: &Request, avoid: Option<ServerId>) -> Option<(ServerId, Fitness)> {
        let user = self.user_key(pool, request);
        let mut best: Option<(Fitness, (bool, f64), ServerId)> = None;
        for (listed, &id) in pool.servers.iter().enumerate().filter(|(_, id)| Some(**id) != avoid) {
            let fitness = self.fitness(id, request);
            let server = &mut self.peers.servers[id];
            let rank = match fixed_rank(pool, server, listed, user) {
                Some(rank) => (false, rank),
                None if server.has_room(&self.peers.connections, self.turn.now) => (false, server.share.position),
                None => (true, server.gate.relative_wait(request.ticket.applicant())),
            };
            if fitness < Fitness::Unusable && best.is_none_or(|best| (fitness, rank) < (best.0, best.1)) {
                best = Some((fitness, rank, id));
            }
        }
        best.map(|(fitness, _, id)| (id, fitness))
    }

    /// For a redirect. `None` if all are down, which is then answered as it is for a proxy.
    #[cold]
    fn best_first(&mut self, pool: &PoolPlan, request: &Request) -> Option<Vec<ServerId>> {
        let (user, application) = (self.user_key(pool, request), Header::of(request.message).application);
        let mut ranked = Vec::with_capacity(pool.servers.len());
        for (listed, &id) in pool.servers.iter().enumerate().filter(|(_, id)| !self.peers.servers[**id].drained) {
            let server = &self.peers.servers[id];
            // A weighted draw: were the least loaded always first, every CSCF would turn to it at once.
            let draw = || -(1.0 - self.turn.rng.f64()).ln() * server.share.stride;
            let rank = fixed_rank(pool, server, listed, user).unwrap_or_else(draw);
            let is_other = request.ticket.target != Target::Preferred(id);
            let overloaded = is_other && user.is_none() && server.reports.is_limiting(application, self.turn.now);
            ranked.push((self.fitness(id, request), is_other, overloaded, rank, id));
        }
        ranked.sort_by(|a, b| (a.0, a.1, a.2).cmp(&(b.0, b.1, b.2)).then(a.3.total_cmp(&b.3)));
        ranked.first().filter(|best| best.0 < Fitness::Unusable)?;
        Some(ranked.into_iter().map(|entry| entry.4).collect())
    }

    /// A server other than `avoid` that is under no overload report and is not full.
    fn sibling_with_room(&mut self, pool: &PoolPlan, request: &Request, avoid: ServerId) -> Option<ServerId> {
        let application = Header::of(request.message).application;
        // Starting anywhere spreads the diverted requests. A user who is tied to a server keeps the same stand-in.
        let start = match self.user_key(pool, request) {
            _ if pool.settings.balance == Balance::Failover => 0,
            Some(user) => user as usize % pool.servers.len(),
            None => self.turn.rng.usize(..pool.servers.len()),
        };
        pool.servers[start..].iter().chain(&pool.servers[..start]).copied().find(|&id| {
            id != avoid
                && self.fitness(id, request) <= Fitness::Unproven
                && !self.peers.servers[id].reports.is_limiting(application, self.turn.now)
                && self.can_take_more(id)
        })
    }

    fn can_take_more(&mut self, id: ServerId) -> bool {
        let server = &mut self.peers.servers[id];
        server.writable(&self.peers.connections).is_some() && server.gate.can_take_more(self.turn.now)
    }

    #[inline(always)]
    fn fitness(&self, id: ServerId, request: &Request) -> Fitness {
        let (server, ticket, now) = (&self.peers.servers[id], &request.ticket, self.turn.now);
        let connection = server.open(&self.peers.connections);
        let peer = connection.and_then(|connection| connection.peer.as_ref());
        let reachable = peer.map_or_else(
            || server.dialler.is_expected(now) || server.is_arriving(),
            |peer| peer.capabilities.supports(Header::of(request.message).application),
        );
        // A request that can go nowhere else still reaches a drained server.
        let withheld = server.drained && (ticket.target != Target::Named(id) || server.plan.pool.settings.divert);
        // An ejected server is tried with a request that has little to lose by the wait.
        let is_trial = || server.health.wants_trial(now) && !ticket.is_patient() && ticket.kind != Kind::Pur;
        let is_meant = !ticket.is_particular() || addressee::may_go_to(self.turn.plan, request, server, connection);
        let was_passed = || request.has_visited(peer.map_or(&server.plan.settings.host, |peer| &peer.name));
        if !reachable || withheld || !is_meant || request.may_have_visited() && was_passed() {
            Fitness::Unusable
        } else if ticket.tried.has(id) {
            Fitness::AlreadyTried
        } else if peer.is_none() || server.health.is_ejected() && !is_trial() {
            Fitness::Doubtful
        } else if server.proven_at().is_some_and(|at| now < at) && ticket.target != Target::Named(id) {
            Fitness::Unproven
        } else {
            Fitness::Ready
        }
    }

    /// `None` unless the pool balances by identity. A request with no user is hashed by its session.
    fn user_key(&mut self, pool: &PoolPlan, request: &Request) -> Option<u64> {
        (pool.settings.balance == Balance::Identity).then(|| {
            let session = || Identity::Private(request.scan.session_id.of(request.message));
            let identity = identities::all(request.ticket.kind, request.message, request.scan).next();
            rendezvous::user_key(identity.unwrap_or_else(session), request.ticket.tie, self.scratch)
        })
    }

    #[cold]
    fn explain_lack(&mut self, pool: &PoolPlan, request: &Request) -> Refusal {
        self.peers.hurry_dialling(self.turn, pool);
        let Peers { servers, connections, .. } = &*self.peers;
        let connected = || pool.servers.iter().filter_map(|&id| servers[id].open(connections)?.peer.as_ref());
        let application = Header::of(request.message).application;
        if connected().next().is_some() && !connected().any(|peer| peer.capabilities.supports(application)) {
            Refusal::Application(connected().flat_map(|peer| peer.capabilities.applications()).copied().collect())
        } else if pool.is_instances || matches!(request.ticket.target, Target::Named(_)) {
            Reason::HostUnreachable.into()
        } else {
            Reason::NoServer.into()
        }
    }
}

/// Lower goes first. `None` if the pool balances by load, where the order changes with each request.
#[inline]
fn fixed_rank(pool: &PoolPlan, server: &Server, listed: usize, user: Option<u64>) -> Option<f64> {
    match pool.settings.balance {
        Balance::Failover => Some(listed as f64),
        _ => user.map(|user| rendezvous::distance(user, server.plan.hash_seed, server.plan.settings.weight)),
    }
}
