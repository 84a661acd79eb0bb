//! A request's life: classify, route, admit, forward, answer or fail over. No I/O; the time is passed in.
//!
//! The sender's worker classifies and routes a request (`arrive`) and later passes its answer back (`deliver`).
//! The worker that owns the pool does everything in between (`admit`, `choose`, `forward`, `answer`, `failover`).

mod observe;
mod peers;
mod plan;
mod request;
mod timers;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

pub use observe::log::LogLimit;
pub use observe::trace::{MAX_TRACES, Traces};
pub use observe::{snapshot, stats};
pub use peers::connection::{ConnectionId, Link};
pub use plan::Plan;
pub use plan::settings::{ClientSettings, PoolSettings, Resend, ServerSettings, Settings};
pub use request::batch::Batch;

use crate::overload::load;
use crate::peer::LocalNode;
use crate::routing::PoolId;
pub use crate::routing::ServerId;
use crate::subscribers;
use crate::time::Time;
use crate::wire::Writer;
use observe::snapshot::{Lookups, TraceEvent};
use observe::stats::{Totals, Traffic};
use peers::connection::Connections;
use peers::server::{Pool, Server};
use plan::id_map::IdMap;

/// One worker's share of the relay.
///
/// Its driver reports what happened through the `handle_*` methods. After any number of those it carries out each
/// [`Relay::poll_effect`], writes the [`Relay::output`] of each [`Relay::poll_writable`] connection, hands each
/// [`Relay::outbox`] to its worker, and arranges to call [`Relay::handle_timeout`] at [`Relay::poll_deadline`].
pub struct Relay {
    plan: Arc<Plan>,
    worker: usize,
    /// The wall-clock time at [`Time::ZERO`].
    epoch: Duration,
    local: LocalNode,
    rng: fastrand::Rng,

    connections: Connections,
    /// Connections whose CER waits for another connection to the same peer, by that peer's name.
    contenders: BTreeMap<String, peers::peering::Contender>,
    pools: IdMap<PoolId, Pool>,
    servers: IdMap<ServerId, Server>,
    store: request::store::Store,
    outboxes: Vec<Batch>,
    effects: VecDeque<Effect>,
    timers: timers::Timers,
    shutting_down: bool,

    totals: Totals,
    traffic: Vec<(String, Traffic)>,
    lookups: Vec<Lookups>,
    load: f64,
    /// Our own Load AVP, encoded.
    load_report: Vec<u8>,
    log: LogLimit,
    /// Apart, so that clients and strangers cannot crowd out the news of a server.
    client_log: LogLimit,
    traces: Traces,
    trace_events: VecDeque<(u8, TraceEvent)>,

    arrivals: Vec<request::arrive::Arrival>,
    lookup_scratch: subscribers::Scratch,
    scratch: Vec<u8>,
}

pub struct Start {
    pub worker: usize,
    pub seed: u64,
    /// The wall-clock time at [`Time::ZERO`].
    pub unix_time: Duration,
}

/// What the relay needs its driver to do.
#[derive(Debug)]
pub enum Effect {
    /// To be followed by [`Relay::handle_dialled`].
    Dial { server: ServerId, host: String },
    /// The id is already void. `last_words` are to be written if the socket takes them at once.
    Close { connection: ConnectionId, last_words: Vec<u8>, abort: bool },
}

/// What stays the same throughout one `handle_*` call.
#[derive(Clone, Copy)]
struct Turn<'a> {
    plan: &'a Plan,
    now: Time,
}

impl Relay {
    pub fn new(plan: Arc<Plan>, start: Start, now: Time) -> Relay {
        let mut rng = fastrand::Rng::with_seed(start.seed);
        let mut relay = Relay {
            worker: start.worker,
            epoch: start.unix_time,
            local: LocalNode::new(&plan.settings.host, &plan.settings.realm, start.unix_time, &mut rng),
            rng,
            connections: Connections::default(),
            contenders: BTreeMap::new(),
            pools: IdMap::default(),
            servers: IdMap::default(),
            store: request::store::Store::default(),
            outboxes: (0..plan.workers).map(|_| Batch::default()).collect(),
            effects: VecDeque::new(),
            timers: timers::Timers::default(),
            shutting_down: false,
            totals: Totals::default(),
            traffic: Vec::new(),
            lookups: Vec::new(),
            load: 0.0,
            load_report: Vec::new(),
            log: LogLimit::default(),
            client_log: LogLimit::default(),
            traces: Traces::default(),
            trace_events: VecDeque::new(),
            arrivals: vec![request::arrive::Arrival::default(); request::arrive::GROUP],
            lookup_scratch: subscribers::Scratch::default(),
            scratch: Vec::new(),
            plan: plan.clone(),
        };
        relay.handle_load(0.0);
        relay.handle_plan(plan, now);
        relay
    }

    /// The share of recent time that this worker spent working, for its load reports.
    pub fn handle_load(&mut self, load: f64) {
        self.load = load.clamp(0.0, 1.0);
        self.load_report.clear();
        let spare = (1.0 - self.load) * f64::from(load::IDLE);
        load::write_peer_report(&mut Writer::new(&mut self.load_report), spare as u16, &self.plan.settings.host);
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// What is to be handed to another worker's [`Relay::handle_batch`].
    pub fn outbox(&mut self, worker: usize) -> &mut Batch {
        &mut self.outboxes[worker]
    }

    /// Runs `work` with the present plan, borrowed apart from `self`.
    fn turn<T>(&mut self, now: Time, work: impl FnOnce(&mut Relay, Turn) -> T) -> T {
        let plan = self.plan.clone();
        work(self, Turn { plan: &plan, now })
    }
}
