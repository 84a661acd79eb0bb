//! What the owning worker keeps for each pool and server.

use std::sync::Arc;
use std::time::Duration;

use crate::overload::load::ReportedLoad;
use crate::overload::{Hitch, Limit, Pacer, Queue, Reports, RetryBudget};
use crate::relay::observe::stats::{Histogram, ServerEvent};
use crate::relay::peers::connection::{Connection, ConnectionId, Connections};
use crate::relay::peers::dialling::Dialler;
use crate::relay::plan::{PoolPlan, ServerPlan};
use crate::relay::request::ticket::Ticket;
use crate::routing::{Health, RedirectCache, ServerId};
use crate::time::Time;

pub struct Pool {
    pub plan: Arc<PoolPlan>,
    pub retries: RetryBudget,
    pub redirects: RedirectCache,
    /// The position of the last server chosen by load. See [`Server::position`].
    pub position: f64,
    /// The server that is taking a run of requests, and how many more it gets.
    pub run: (ServerId, u32),
    pub run_length: u32,
    /// Since the last tick.
    pub requests: u32,
    /// The usual latency of its slowest server.
    pub latency: Duration,
    /// Until then its queues hold what a failed server left, which is no overload.
    pub catching_up_until: Time,
}

impl Pool {
    pub fn new(plan: Arc<PoolPlan>) -> Pool {
        let (retries, redirects, run, latency, catching_up_until) = Default::default();
        Pool { plan, retries, redirects, position: 0.0, run, run_length: 0, requests: 0, latency, catching_up_until }
    }
}

pub struct Server {
    pub plan: Arc<ServerPlan>,
    /// Once capabilities are exchanged.
    pub connection: Option<ConnectionId>,
    pub dialler: Dialler,
    pub health: Health,
    /// By the operator's command.
    pub drained: bool,
    /// It left the configuration, and is finishing what it has.
    pub removed: bool,

    pub limit: Limit,
    pub max_pending: usize,
    pub pacer: Option<Pacer>,
    pub queue: Queue,
    pub hitch: Hitch,
    /// Its host and peer reports.
    pub reports: Reports,
    pub load: Option<ReportedLoad>,
    /// When it last came back from a failure.
    pub recovered: Option<Time>,
    /// Stride scheduling: each request moves a server on by its stride, and the hindmost server is chosen.
    pub position: f64,
    pub stride: f64,

    pub latency: Histogram,
    pub events: [u64; ServerEvent::ALL.len()],
}

impl Server {
    pub fn new(plan: Arc<ServerPlan>, max_pending: u32, epoch: Duration, now: Time) -> Server {
        let mut server = Server {
            connection: None,
            dialler: Dialler::new(now),
            health: Health::default(),
            drained: false,
            removed: false,
            limit: Limit::new(max_pending, epoch, now),
            max_pending: 0,
            pacer: None,
            queue: Queue::default(),
            hitch: Hitch::default(),
            reports: Reports::default(),
            load: None,
            recovered: None,
            position: 0.0,
            stride: 1.0,
            latency: Histogram::default(),
            events: Default::default(),
            plan: plan.clone(),
        };
        server.configure(plan, max_pending);
        server
    }

    pub fn configure(&mut self, plan: Arc<ServerPlan>, max_pending: u32) {
        let max_pending = plan.settings.max_pending.map_or(max_pending, |own| own.min(max_pending));
        self.max_pending = max_pending as usize;
        self.limit.set_ceiling(max_pending);
        if self.pacer.is_none() || plan.settings.max_rate != self.plan.settings.max_rate {
            self.pacer = plan.settings.max_rate.map(Pacer::new);
        }
        if !plan.settings.trust_reports {
            (self.reports, self.load) = Default::default();
        }
        self.plan = plan;
    }

    pub fn host(&self) -> &str {
        &self.plan.settings.host
    }

    /// Its connection, if requests may be sent on it.
    #[inline]
    pub fn open<'a>(&self, connections: &'a Connections) -> Option<&'a Connection> {
        let connection = connections.get(self.connection?)?;
        (connection.session.takes_requests() && (connection.leaving_since.is_none() || self.removed))
            .then_some(connection)
    }

    /// Whether one more request may be sent now. If the adaptive limit says no, it takes note.
    #[inline]
    pub fn can_send(&mut self, connections: &Connections, max_bytes: usize, protected: bool, now: Time) -> bool {
        let Some(connection) = self.open(connections) else { return false };
        if connection.pending.awaited() >= self.limit.get() {
            self.limit.handle_held_back();
            if !protected || connection.pending.awaited() >= self.limit.for_priority(now) {
                return false;
            }
        }
        connection.pending.len() < self.max_pending
            && connection.pending.bytes < max_bytes
            && !connection.is_backed_up()
            && self.pacer.as_ref().is_none_or(|pacer| pacer.is_ready(now))
    }

    /// Whether a new request would go out at once.
    #[inline]
    pub fn has_room(&mut self, connections: &Connections, max_bytes: usize, now: Time) -> bool {
        self.can_send(connections, max_bytes, false, now) && self.queue.is_empty()
    }

    /// How long the request would queue here, for comparing with a sibling.
    #[inline]
    pub fn relative_wait(&self, ticket: &Ticket) -> f64 {
        self.queue.place_for(ticket.applicant()) as f64 / self.limit.get() as f64
    }

    /// Whether a lack of room means overload, rather than a limit that is still growing.
    #[inline]
    pub fn is_saturated(&self, now: Time) -> bool {
        self.limit.is_settled(now) || self.pacer.as_ref().is_some_and(|pacer| !pacer.is_ready(now))
    }

    /// With this many requests now awaited.
    #[inline]
    pub fn handle_sent(&mut self, awaited: usize, now: Time) {
        self.limit.handle_sent(awaited);
        self.hitch.handle_sent();
        self.health.handle_sent(now);
        if let Some(pacer) = &mut self.pacer {
            pacer.count(now);
        }
    }

    /// Starts slowly: with a low limit, and a share that grows.
    pub fn recover(&mut self, now: Time) {
        self.limit.restart(now);
        self.recovered = Some(now);
    }

    #[inline]
    pub fn count(&mut self, event: ServerEvent) {
        self.events[event as usize] += 1;
    }
}
