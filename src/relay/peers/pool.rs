//! What the owning worker keeps for each pool: its retry budget, cached redirects, and whose turn it is.

use std::sync::Arc;
use std::time::Duration;

use super::server::Server;
use crate::overload::gate::Siblings;
use crate::overload::{RetryBudget, load};
use crate::relay::plan::PoolPlan;
use crate::relay::plan::id_map::IdMap;
use crate::routing::{RedirectCache, ServerId};
use crate::time::Time;

/// A server that is back gets its full share after this long.
const SLOW_START: Duration = Duration::from_secs(2);
const SLOW_START_SHARE: f64 = 0.1;
/// A Load-Value of 0 still gets a very small share (RFC 8583 §6.2), which also keeps its reports coming.
const LEAST_LOAD_VALUE: f64 = 128.0;
/// At high rates requests join a write to a server that is due anyway, and their answers share a read. Such a run is
/// at most a 32nd of the requests of one tick, and so never a burst that the server would notice.
const MAX_RUN: u32 = 128;
const RUNS_PER_TICK: u32 = 32;
/// When all servers are full, each request searches them for the shortest queue. In a larger pool than this, further
/// requests of the same read join that queue, so that choosing costs no more than it does here.
const SMALL_POOL: usize = 8;

pub struct Pool {
    pub plan: Arc<PoolPlan>,
    pub retries: RetryBudget,
    pub redirects: RedirectCache,
    pub siblings: Siblings,
    /// The mean of its servers' Load-Values, if any reports one.
    pub load: Option<u16>,
    /// The position of the last server chosen by load.
    position: f64,
    /// The server that is taking a run of requests, and how many more it gets.
    run: (ServerId, u32),
    run_length: u32,
    /// The server with the shortest queue, when that was found, and how many more requests join it unsearched.
    shortest: (ServerId, Time, usize),
    /// Since the last tick.
    requests: u32,
}

/// Stride scheduling: each request moves a server on by its stride, and the hindmost server is chosen.
pub struct Share {
    pub position: f64,
    pub stride: f64,
}

impl Pool {
    pub fn new(plan: Arc<PoolPlan>) -> Pool {
        let (retries, redirects, run, shortest) = Default::default();
        Pool {
            plan,
            retries,
            redirects,
            siblings: Siblings::default(),
            load: None,
            position: 0.0,
            run,
            run_length: 0,
            shortest,
            requests: 0,
        }
    }

    pub fn configure(&mut self, plan: Arc<PoolPlan>) {
        if !plan.settings.follow_redirects {
            self.redirects = RedirectCache::default();
        }
        self.plan = plan;
        (self.run, self.shortest) = Default::default();
    }

    /// The server whose run may go on.
    #[inline]
    pub fn running(&self) -> Option<ServerId> {
        (self.run.1 > 0).then_some(self.run.0)
    }

    /// No server has room, and this one has the shortest queue.
    pub fn note_shortest(&mut self, server: ServerId, now: Time) {
        self.shortest = (server, now, self.plan.servers.len().saturating_sub(SMALL_POOL) / 2);
    }

    #[inline]
    pub fn take_shortest(&mut self, now: Time) -> Option<ServerId> {
        let (server, found, left) = &mut self.shortest;
        *left = left.checked_sub(1).filter(|_| *found == now)?;
        Some(*server)
    }

    /// A request goes to this server by load.
    #[inline]
    pub fn count_turn(&mut self, server: &mut Server, continues_run: bool) {
        self.requests = self.requests.saturating_add(1);
        if continues_run {
            self.run.1 -= 1;
        } else {
            // A server that was passed over does not get to catch up.
            server.share.position = server.share.position.max(self.position);
            (self.position, self.run) = (server.share.position, (server.plan.id, self.run_length));
        }
        server.share.position += server.share.stride;
    }

    /// Brings the servers' shares up to date: weight times Load-Value, less while starting slowly.
    pub fn reweigh(&mut self, servers: &mut IdMap<ServerId, Server>, now: Time) {
        self.run_length = (std::mem::take(&mut self.requests) / RUNS_PER_TICK).min(MAX_RUN - 1);
        self.siblings = Siblings::of(self.plan.servers.iter().map(|&id| &servers[id].gate), now);
        // A server that reports nothing is taken to be as loaded as the others.
        let reported = self.plan.servers.iter().filter_map(|&id| servers[id].load?.value(now));
        let (count, sum) = reported.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + f64::from(value)));
        let neutral = if count > 0.0 { sum / count } else { f64::from(load::IDLE) };
        self.load = (count > 0.0).then_some(neutral as u16);
        let origin = std::mem::take(&mut self.position);
        for &id in &self.plan.servers {
            let server = &mut servers[id];
            let spare = server.load.map_or(neutral, |load| load.aged(neutral, now)).max(LEAST_LOAD_VALUE);
            let warmth = server.returned.map_or(1.0, |at| (now - at).div_duration_f64(SLOW_START));
            let stride = 1.0 / (f64::from(server.plan.settings.weight) * spare * warmth.clamp(SLOW_START_SHARE, 1.0));
            let position = (server.share.position - origin).clamp(0.0, f64::from(MAX_RUN) * stride);
            server.share = Share { position, stride };
        }
    }
}
