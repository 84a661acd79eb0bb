//! What the owning worker keeps for each server.

use std::collections::VecDeque;
use std::sync::Arc;

use super::connection::{Connection, ConnectionId, Connections};
use super::dialling::Dialler;
use super::pool::Share;
use crate::overload::doic::Reports;
use crate::overload::gate::Gate;
use crate::overload::load::ReportedLoad;
use crate::relay::observe::stats::{Histogram, ServerEvent};
use crate::relay::plan::{Plan, ServerPlan};
use crate::relay::turn::{Task, Turn};
use crate::routing::{Balance, Health};
use crate::time::Time;

/// More hosts than stand behind any one front end.
const MAX_OTHER_NAMES: usize = 256;

pub struct Server {
    pub plan: Arc<ServerPlan>,
    /// Once capabilities are exchanged.
    pub connection: Option<ConnectionId>,
    pub dialler: Dialler,
    pub health: Health,
    pub gate: Gate,
    pub tenure: Tenure,
    /// By the operator's command.
    pub drained: bool,
    /// Why it gets no requests although it is connected, as of the last review.
    pub hindrance: Option<String>,
    /// Its host and peer reports.
    pub reports: Reports,
    pub load: Option<ReportedLoad>,
    pub share: Share,
    /// When it last came back into use.
    pub returned: Option<Time>,
    /// Since when it has been sound, after a failure.
    stable_since: Option<Time>,
    /// The newest first.
    other_names: VecDeque<u64>,

    pub latency: Histogram,
    pub events: [u64; ServerEvent::ALL.len()],
}

/// Whether the server belongs to this worker.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tenure {
    Ours,
    /// Its connection is expected from another worker until then.
    Arriving {
        until: Time,
    },
    /// It is finishing what it has, and then goes to another worker.
    Departing,
    /// It has left the configuration, and is finishing what it has.
    Removed,
}

impl Server {
    pub fn new(plan: Arc<ServerPlan>, now: Time) -> Server {
        Server {
            connection: None,
            dialler: Dialler::new(now),
            health: Health::default(),
            gate: Gate::new(plan.gate),
            tenure: Tenure::Ours,
            drained: false,
            hindrance: None,
            reports: Reports::default(),
            load: None,
            share: Share { position: 0.0, stride: 1.0 },
            returned: None,
            stable_since: None,
            other_names: VecDeque::new(),
            latency: Histogram::default(),
            events: Default::default(),
            plan,
        }
    }

    pub fn name(&self) -> &str {
        self.plan.settings.name()
    }

    /// An answer of its had another Origin-Host than its own, of which this is a hash.
    pub fn note_other_name(&mut self, name: u64) {
        if !self.has_answered_as(name) {
            self.other_names.truncate(MAX_OTHER_NAMES - 1);
            self.other_names.push_front(name);
        }
    }

    pub fn has_answered_as(&self, name: u64) -> bool {
        self.other_names.contains(&name)
    }

    #[inline]
    pub fn is_arriving(&self) -> bool {
        matches!(self.tenure, Tenure::Arriving { .. })
    }

    /// Its connection, if requests may be sent on it.
    #[inline]
    pub fn open<'a>(&self, connections: &'a Connections) -> Option<&'a Connection> {
        let connection = connections.get(self.connection?)?;
        let is_wanted = connection.leaving_since.is_none() || self.tenure == Tenure::Removed;
        (connection.session.takes_requests() && is_wanted).then_some(connection)
    }

    /// The same, unless it is full of bytes. Whether the server has room is the gate's to say.
    #[inline]
    pub fn writable<'a>(&self, connections: &'a Connections) -> Option<&'a Connection> {
        self.open(connections).filter(|open| open.has_room(self.plan.gate.max_bytes))
    }

    /// Whether a new request would go out at once.
    #[inline(always)]
    pub fn has_room(&mut self, connections: &Connections, now: Time) -> bool {
        self.writable(connections).is_some() && self.gate.has_room(now)
    }

    /// In a `failover` pool, when it will have been stable for long enough to take its users back.
    #[inline]
    pub fn proven_at(&self) -> Option<Time> {
        let pool = &self.plan.pool;
        let fails_back = pool.settings.balance == Balance::Failover && !pool.is_instances;
        self.stable_since.filter(|_| fails_back).map(|since| since + pool.settings.failback)
    }

    /// After a failure it is connected, or heard from, again.
    pub fn begin_proving(&mut self, now: Time) {
        self.stable_since = Some(now);
    }

    /// Starts slowly: with a low limit, and a share that grows.
    pub fn return_to_use(&mut self, now: Time) {
        self.gate.restart();
        self.returned = Some(now);
    }

    /// Has its queued requests routed anew, since it is no longer fit for them.
    pub fn give_up_queue(&mut self, turn: &mut Turn) {
        turn.agenda.extend(self.gate.take_queue(turn.now).into_iter().map(|key| Task::Requeue { key }));
    }

    /// Its reports end with the trust in it and with its connection. One that still holds comes again in an answer.
    pub fn end_reports(&mut self, plan: &Plan) {
        (self.reports, self.load) = Default::default();
        plan.shared.change_realm_reports(|reports| reports.end_those_of(self.plan.id));
    }

    #[inline]
    pub fn count(&mut self, event: ServerEvent) {
        self.events[event as usize] += 1;
    }
}
