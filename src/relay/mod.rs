//! One worker's share of the relay. No I/O; the time is passed in.
//!
//! [`Relay`] only joins its parts. `peers` owns the connections and servers, `request` the requests on their way,
//! `observe` the counters, and `plan` what the configuration says.

mod input;
mod observe;
mod peers;
mod plan;
mod request;
mod turn;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use observe::log::LogLimit;
pub use observe::trace::{MAX_TRACES, Traces};
pub use observe::{capture, endings, incidents, snapshot, stats};
pub use peers::connection::{ConnectionId, Link};
pub use peers::{Effect, Parcel};
pub use plan::Plan;
pub use plan::settings::{ClientSettings, PoolSettings, Resend, ServerSettings, Settings};
pub use request::batch::Batch;

use self::capture::{Filter, Tap};
use self::incidents::IncidentsSnapshot;
use self::observe::Observer;
use self::peers::Peers;
use self::request::Requests;
use self::snapshot::{TraceEvent, WorkerSnapshot};
use self::turn::{Agenda, Timers, Turn};
use crate::rewrite::Rewriter;
pub use crate::routing::ServerId;
use crate::time::Time;

/// Its driver says what happened through the `handle_*` methods. After any number of those it carries out each
/// [`Relay::poll_effect`], writes the [`Relay::output`] of each [`Relay::poll_writable`] connection, hands each
/// [`Relay::outbox`] to its worker, and arranges to call [`Relay::handle_timeout`] at [`Relay::poll_deadline`].
pub struct Relay {
    plan: Arc<Plan>,
    worker: usize,
    peers: Peers,
    requests: Requests,
    observer: Observer,
    timers: Timers,
    agenda: Agenda,
    rewriter: Rewriter,
    rng: fastrand::Rng,
}

pub struct Start {
    pub worker: usize,
    pub seed: u64,
    /// The wall-clock time at [`Time::ZERO`].
    pub unix_time: Duration,
}

impl Relay {
    pub fn new(plan: Arc<Plan>, start: Start, now: Time) -> Relay {
        let mut rng = fastrand::Rng::with_seed(start.seed);
        let mut relay = Relay {
            worker: start.worker,
            peers: Peers::new(&plan, start.unix_time, &mut rng),
            requests: Requests::new(&plan, start.unix_time),
            observer: Observer::default(),
            timers: Timers::default(),
            agenda: Agenda::default(),
            rewriter: Rewriter::default(),
            rng,
            plan,
        };
        relay.rewriter.configure(&relay.plan.settings.rewrites);
        relay.handle_load(0.0);
        relay.turn(now, |peers, _, turn| peers.adopt_plan(turn, None));
        relay
    }

    /// Its CER follows like any other input.
    pub fn handle_accepted(&mut self, link: Link, now: Time) -> ConnectionId {
        self.turn(now, |peers, _, turn| peers.accept(turn, link))
    }

    /// The result of an [`Effect::Dial`]. `None` means that the connection is not wanted after all.
    pub fn handle_dialled(&mut self, id: ServerId, result: Result<Link, String>, now: Time) -> Option<ConnectionId> {
        self.turn(now, |peers, _, turn| peers.finish_dialling(turn, id, result))
    }

    /// Our end of a connection and the name of its transport, which only captures show.
    pub fn handle_socket(&mut self, id: ConnectionId, local: SocketAddr, transport: &'static str) {
        if let Some(connection) = self.peers.connections.get_mut(id) {
            connection.socket = (local, transport);
        }
    }

    /// The transport has ended. An [`Effect::Close`] follows all the same.
    pub fn handle_closed(&mut self, id: ConnectionId, why: &str, now: Time) {
        self.turn(now, |peers, _, turn| peers.lose(turn, id, why));
    }

    /// Takes over a server from another worker's [`Effect::HandOver`]. Returns the new id of its connection.
    pub fn handle_parcel(&mut self, parcel: Parcel, now: Time) -> Option<ConnectionId> {
        self.turn(now, |peers, _, turn| peers.take_over(turn, parcel))
    }

    /// Empties the batch. This worker's plan must be at least as new as the one that the sender had.
    pub fn handle_batch(&mut self, batch: &mut Batch, now: Time) {
        self.turn(now, |peers, requests, turn| requests.receive_batch(turn, peers, batch));
    }

    /// Peers that the new plan still has stay connected. The others finish what they have, and are sent DPR.
    pub fn handle_plan(&mut self, plan: Arc<Plan>, now: Time) {
        let previous = std::mem::replace(&mut self.plan, plan);
        // A live subscriber table gives a new plan for every change, and those must be cheap.
        if !self.plan.has_settings_of(&previous) {
            self.rewriter.configure(&self.plan.settings.rewrites);
            self.turn(now, |peers, _, turn| peers.adopt_plan(turn, Some(&previous)));
        }
    }

    /// Does nothing unless this worker has the server.
    pub fn handle_drain(&mut self, name: &str, drained: bool, now: Time) {
        self.turn(now, |peers, _, turn| peers.drain(turn, name, drained));
    }

    /// Disconnects from a peer once nothing is in flight, so that it connects anew. Returns how many connections
    /// this worker has with it.
    pub fn handle_reset(&mut self, name: &str, now: Time) -> usize {
        self.turn(now, |peers, _, turn| peers.reset(turn, name))
    }

    /// Clients are left first, each once its requests are answered, and then the servers.
    pub fn handle_shutdown(&mut self, now: Time) {
        self.turn(now, |peers, _, turn| peers.shut_down(turn));
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.timers.take_tick(self.requests.in_flight() > 0, now) {
            self.turn(now, |peers, requests, turn| {
                peers.tick(turn);
                requests.end_rests(turn, peers);
                requests.exchange_wishes(turn, peers);
            });
        }
        if self.timers.is_expiry_due(now) {
            self.turn(now, |peers, requests, turn| requests.expire(turn, peers));
        }
        if self.timers.take_review(now) {
            self.turn(now, |peers, _, turn| peers.review(turn));
            if self.timers.is_idle() {
                self.requests.shrink();
                self.peers.connections.shrink();
            }
        }
    }

    /// The share of recent time that this worker spent working, for its load reports.
    pub fn handle_load(&mut self, load: f64) {
        self.observer.load = load.clamp(0.0, 1.0);
        self.requests.set_load(self.observer.load, &self.plan);
    }

    pub fn handle_traces(&mut self, traces: Traces, now: Time) {
        self.observer.traces.update(traces, now);
    }

    /// Starts a capture of the requests that arrive from that time on, or with `None` ends it.
    pub fn handle_capture(&mut self, slot: usize, capture: Option<(Filter, Time)>) {
        self.observer.taps.set(slot, capture);
    }

    /// To be emptied before each [`Relay::outbox`] is handed on, so that a transaction's copies stay in order.
    #[inline]
    pub fn taps(&mut self) -> &mut [Tap] {
        &mut self.observer.taps.all
    }

    pub fn incidents(&self) -> IncidentsSnapshot {
        self.requests.incidents.snapshot(self.worker, &self.peers.connections)
    }

    #[inline]
    pub fn poll_deadline(&self) -> Time {
        self.timers.deadline()
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.peers.poll_effect()
    }

    /// An event, with a bit for each slot that wants it.
    #[inline]
    pub fn poll_trace(&mut self) -> Option<(u8, TraceEvent)> {
        self.observer.trace_events.pop_front()
    }

    /// What is to be handed to another worker's [`Relay::handle_batch`].
    pub fn outbox(&mut self, worker: usize) -> &mut Batch {
        self.requests.outbox(worker)
    }

    pub fn snapshot(&self, now: Time) -> WorkerSnapshot {
        let (held, rewrites) =
            (self.requests.in_flight(), self.rewriter.counts().map(|(rule, counts)| (rule.to_string(), counts)));
        let described = observe::describe::worker(&self.plan, self.worker, &self.peers, &self.observer, held, now);
        WorkerSnapshot { rewrites: rewrites.collect(), ..described }
    }

    pub fn is_finished(&self) -> bool {
        self.peers.is_finished() && self.requests.in_flight() == 0
    }

    /// Runs `work`, and then whatever it has left on the agenda.
    #[inline]
    fn turn<T>(&mut self, now: Time, work: impl FnOnce(&mut Peers, &mut Requests, &mut Turn) -> T) -> T {
        let Relay { plan, worker, peers, requests, observer, timers, agenda, rewriter, rng } = self;
        let turn = &mut Turn { plan, now, worker: *worker, observer, timers, agenda, rewriter, rng };
        let result = work(peers, requests, turn);
        requests.work_off(turn, peers);
        peers.connections.release_portions(turn);
        result
    }
}
