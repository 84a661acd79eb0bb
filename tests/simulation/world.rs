//! The pretend network and its clock.

use std::sync::Arc;
use std::time::Duration;

use diagate::internals::relay::snapshot::WorkerSnapshot;
use diagate::internals::relay::stats::Reason;
use diagate::internals::relay::{Batch, Effect, Link, Plan, Relay, ServerId, ServerSettings, Settings, Start};
use diagate::internals::sim::hss::Hss;
use diagate::internals::sim::load::{self, Load, Population};
use diagate::internals::sim::{Model, Side, hss};
use diagate::internals::subscribers::{Table, table_from_csv};
use diagate::internals::time::Time;

use crate::links::Links;
use crate::setup::{REALM, Setup, seconds, server_name};
use crate::wire::{HalfOpen, Wire};

/// When the CSCFs connect. Tests count time from here.
const START: Duration = Duration::from_millis(100);
const REDIAL: Duration = Duration::from_millis(200);
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Running,
    /// Its process is stopped, while its kernel still accepts connections and bytes.
    Frozen,
    /// It runs, but no packet gets through either way.
    CutOff,
    /// Its process is gone, and dials are refused.
    Dead,
}

enum Node {
    Server(Box<Hss>),
    Clients(Box<Load>),
}

struct Peer {
    node: Node,
    condition: Condition,
}

impl Peer {
    fn model(&mut self) -> &mut dyn Model {
        match &mut self.node {
            Node::Server(hss) => &mut **hss,
            Node::Clients(load) => &mut **load,
        }
    }
}

enum Later {
    Connect { peer: usize, endpoint: usize },
    FailDial { worker: usize, server: ServerId },
}

/// The peers are the setup's servers and then its loads. The workers are those of the first instance, and so on.
pub struct World {
    pub setup: Setup,
    pub now: Time,
    /// Whether reads end at random places.
    pub splits: bool,
    /// How far the workers say that they are behind in reading the CSCFs.
    pub lag: Option<Duration>,
    plans: Vec<Arc<Plan>>,
    /// `None` once its instance is killed.
    workers: Vec<Option<Relay>>,
    peers: Vec<Peer>,
    wires: Vec<Wire>,
    links: Links,
    /// Those of one peer's several servers that are gone.
    killed: Vec<usize>,
    later: Vec<(Time, Later)>,
    random: fastrand::Rng,
}

impl World {
    pub fn new(setup: Setup) -> World {
        let mut random = fastrand::Rng::with_seed(setup.seed);
        let tables: Vec<_> = setup.table.iter().map(|users| table(users, &setup.relay)).collect();
        let plan = |instance| Plan::repeatable(instance_settings(&setup, instance), tables.clone(), setup.workers);
        let plans: Vec<_> = (0..setup.instances).map(plan).collect();
        let unix_time = Duration::from_millis(1_800_000_000_000 + random.u64(..60_000));
        let workers = (0..setup.instances * setup.workers).map(|n| {
            let start = Start { worker: n % setup.workers, seed: random.u64(..), unix_time };
            Some(Relay::new(plans[n / setup.workers].clone(), start, Time::ZERO))
        });
        let workers = workers.collect();

        let (mut nodes, mut later) = (Vec::new(), Vec::new());
        for server in &setup.servers {
            nodes.push(Node::Server(Hss::new(&hss::Settings { seed: random.u64(..), ..server.clone() }).into()));
        }
        for load in &setup.loads {
            let settings = load::Settings { relays: setup.instances, seed: random.u64(..), ..load.clone() };
            let connect = |endpoint| (Time::ZERO + START, Later::Connect { peer: nodes.len(), endpoint });
            later.extend((0..settings.clients * settings.relays).map(connect));
            nodes.push(Node::Clients(Load::new(settings, Time::ZERO).into()));
        }
        let peers = nodes.into_iter().map(|node| Peer { node, condition: Condition::Running }).collect();
        World {
            setup,
            now: Time::ZERO,
            splits: false,
            lag: None,
            plans,
            workers,
            peers,
            wires: Vec::new(),
            links: Links::default(),
            killed: Vec::new(),
            later,
            random,
        }
    }

    /// Runs until this many seconds after the CSCFs connected.
    pub fn run_to(&mut self, time: f64) {
        let end = Time::ZERO + START + seconds(time);
        while self.now < end {
            self.step(end);
        }
    }

    /// Runs until the loads have ended, checks what must always hold, and returns their reports.
    pub fn finish(&mut self) -> Vec<load::Report> {
        let limit = self.now + Duration::from_secs(600);
        while self.loads().any(|load| !load.is_finished()) {
            assert!(self.now < limit, "the loads never end");
            self.step(limit);
        }
        // Their processes end.
        (self.setup.servers.len()..self.peers.len()).for_each(|peer| self.break_connections(peer, |_| true));
        let reports: Vec<_> = self.loads().map(|load| load.report().expect("the CSCFs connect")).collect();
        for report in &reports {
            assert_eq!(report.wrong_answers, 0, "{report}");
        }
        reports
    }

    pub fn hss(&mut self, server: usize) -> &mut Hss {
        match &mut self.peers[server].node {
            Node::Server(hss) => hss,
            Node::Clients(_) => panic!("peer {server} is no server"),
        }
    }

    pub fn counts(&mut self, server: usize) -> hss::Counts {
        self.hss(server).servers[0].counts.clone()
    }

    /// One for each worker that lives.
    pub fn snapshots(&self) -> Vec<WorkerSnapshot> {
        self.workers.iter().flatten().map(|relay| relay.snapshot(self.now)).collect()
    }

    /// Runs to the later time. Returns the share of the refusals between the two that came at once.
    pub fn prompt_refusals(&mut self, from: f64, to: f64) -> f64 {
        const CALLS: usize = 9;
        let [before, after] = [from, to].map(|time| {
            self.run_to(time);
            let snapshots = self.snapshots();
            let refused = snapshots.iter().map(|worker| worker.totals.refused);
            let mut levels: Vec<_> = refused.flat_map(|levels| levels.into_iter().enumerate()).collect();
            // A call that its HSS never answers was not refused.
            levels.iter_mut().filter(|(level, _)| *level == CALLS).for_each(|(_, by)| by[Reason::Timeout as usize] = 0);
            let late = levels.iter().map(|(_, by)| by[Reason::QueueTimeout as usize] + by[Reason::Timeout as usize]);
            (late.sum::<u64>(), levels.iter().flat_map(|(_, by)| by).sum::<u64>())
        });
        1.0 - (after.0 - before.0) as f64 / (after.1 - before.1).max(1) as f64
    }

    pub fn set_condition(&mut self, peer: usize, condition: Condition) {
        self.peers[peer].condition = condition;
        if condition == Condition::Dead {
            self.break_connections(peer, |_| true);
        }
    }

    /// Closes those of the peer's connections whose endpoint is chosen, losing whatever is on its way.
    pub fn break_connections(&mut self, peer: usize, chosen: impl Fn(usize) -> bool) {
        for wire in self.wires.iter_mut().filter(|wire| wire.peer == peer && chosen(wire.endpoint)) {
            if wire.at_peer.is_some() && peer >= self.setup.servers.len() {
                self.later.push((self.now + REDIAL, Later::Connect { peer, endpoint: wire.endpoint }));
            }
            wire.close_at_peer(self.peers[peer].model(), self.now);
            wire.to_relay.clear();
        }
    }

    /// The peer forgets its connections without a word, as after a power cut, and a CSCF connects again. The relay
    /// learns of it only by a reset, if `resets`, once it sends something.
    pub fn restart_silently(&mut self, peer: usize, resets: bool) {
        for wire in self.wires.iter_mut().filter(|wire| wire.peer == peer) {
            wire.half_open = Some(HalfOpen { resets });
        }
        self.break_connections(peer, |_| true);
    }

    /// Has the peer send these bytes, after its last whole message, on each of its connections.
    pub fn inject(&mut self, peer: usize, bytes: &[u8]) {
        for id in self.wires.iter().filter(|wire| wire.peer == peer).filter_map(|wire| wire.at_peer) {
            self.peers[peer].model().connections().out(id).extend_from_slice(bytes);
        }
    }

    /// One of the servers that the only HSS of the setup stands for.
    pub fn kill_server(&mut self, server: usize) {
        self.killed.push(server);
        self.break_connections(0, |endpoint| endpoint == server);
    }

    pub fn kill_instance(&mut self, instance: usize) {
        let workers = instance * self.setup.workers..(instance + 1) * self.setup.workers;
        for wire in self.wires.iter_mut().filter(|wire| workers.contains(&wire.worker)) {
            wire.at_relay = None;
        }
        self.workers[workers].fill_with(|| None);
    }

    /// Gives every instance the setup's present settings.
    pub fn reload(&mut self) {
        for (instance, plan) in self.plans.iter_mut().enumerate() {
            *plan = plan.succeed(instance_settings(&self.setup, instance), plan.tables.clone());
        }
        for (worker, relay) in self.workers.iter_mut().enumerate() {
            if let Some(relay) = relay {
                relay.handle_plan(self.plans[worker / self.setup.workers].clone(), self.now);
            }
        }
    }

    pub fn drain(&mut self, server: usize, drained: bool) {
        for relay in self.workers.iter_mut().flatten() {
            relay.handle_drain(&self.setup.servers[server].host, drained, self.now);
        }
    }

    /// Returns whether every worker has finished within a few seconds.
    pub fn shut_down(&mut self) -> bool {
        self.workers.iter_mut().flatten().for_each(|relay| relay.handle_shutdown(self.now));
        let limit = self.now + Duration::from_secs(10);
        while self.now < limit && !self.workers.iter().flatten().all(Relay::is_finished) {
            self.step(limit);
        }
        self.now < limit
    }

    fn loads(&self) -> impl Iterator<Item = &Load> {
        self.peers.iter().filter_map(|peer| if let Node::Clients(load) = &peer.node { Some(&**load) } else { None })
    }

    fn step(&mut self, end: Time) {
        while let Some(due) = self.later.iter().position(|(at, _)| *at <= self.now) {
            match self.later.remove(due).1 {
                Later::Connect { peer, endpoint } => self.connect(peer, endpoint),
                Later::FailDial { worker, server } => self.fail_dial(worker, server),
            }
        }
        let mut next = end;
        for peer in 0..self.peers.len() {
            next = next.min(self.peer_turn(peer));
        }
        for worker in 0..self.workers.len() {
            self.worker_turn(worker);
        }
        let crossed = self.exchange_batches() | self.links.carry(&mut self.workers, self.now);
        self.wires.retain(|wire| !wire.is_dead());

        let moves = |wire: &Wire| wire.is_busy() && self.peers[wire.peer].condition != Condition::CutOff;
        if crossed || self.wires.iter().any(moves) {
            next = self.now;
        }
        let deadlines = self.workers.iter().flatten().map(Relay::poll_deadline);
        next = deadlines.chain(self.later.iter().map(|(at, _)| *at)).fold(next, Time::min);
        self.now = next.max(self.now + self.setup.step);
    }

    /// Returns when the peer next needs a turn.
    fn peer_turn(&mut self, peer: usize) -> Time {
        let (condition, now) = (self.peers[peer].condition, self.now);
        if matches!(condition, Condition::Frozen | Condition::Dead) {
            return Time::NEVER;
        }
        let (model, portion) = (self.peers[peer].model(), &mut portion(self.splits, &mut self.random));
        for wire in self.wires.iter_mut().filter(|wire| wire.peer == peer && condition == Condition::Running) {
            if wire.peer_reads(model, portion, now) && peer >= self.setup.servers.len() {
                self.later.push((now + REDIAL, Later::Connect { peer, endpoint: wire.endpoint }));
            }
        }
        if model.poll_deadline() <= now {
            model.handle_timeout(now);
        }
        while model.connections().poll_writable().is_some() {}
        self.wires.iter_mut().filter(|wire| wire.peer == peer).for_each(|wire| wire.peer_writes(model));
        model.poll_deadline()
    }

    fn worker_turn(&mut self, worker: usize) {
        let (now, Some(relay)) = (self.now, &mut self.workers[worker]) else { return };
        let behind_since = self.lag.map(|lag| Time::ZERO + (now - Time::ZERO).saturating_sub(lag));
        for id in self.wires.iter().filter(|wire| wire.worker == worker).filter_map(|wire| wire.at_relay) {
            relay.handle_backlog(id, behind_since);
        }
        {
            let portion = &mut portion(self.splits, &mut self.random);
            let passes =
                |wire: &&mut Wire| wire.worker == worker && self.peers[wire.peer].condition != Condition::CutOff;
            self.wires.iter_mut().filter(passes).for_each(|wire| wire.relay_reads(relay, portion, now));
        }
        if relay.poll_deadline() <= now {
            relay.handle_timeout(now);
        }
        // As on real sockets, output that the relay does not announce is never written.
        while self.carry_out_effect(worker) || self.write_announced(worker) {}
        let Some(relay) = &mut self.workers[worker] else { return };
        for wire in self.wires.iter_mut().filter(|wire| wire.worker == worker && wire.relay_blocked) {
            wire.relay_writes(relay, now);
        }
    }

    fn write_announced(&mut self, worker: usize) -> bool {
        let Some(relay) = &mut self.workers[worker] else { return false };
        let Some(id) = relay.poll_writable() else { return false };
        if let Some(wire) = self.wires.iter_mut().find(|wire| wire.worker == worker && wire.at_relay == Some(id)) {
            wire.relay_writes(relay, self.now);
        }
        true
    }

    fn carry_out_effect(&mut self, worker: usize) -> bool {
        match self.workers[worker].as_mut().and_then(Relay::poll_effect) {
            None => return false,
            Some(Effect::Dial { server, host }) => self.dial(worker, server, &host),
            Some(Effect::HandOver { worker: to, connection, parcel }) => {
                let to = worker - worker % self.setup.workers + to;
                let id = self.workers[to].as_mut().and_then(|relay| relay.handle_parcel(parcel, self.now));
                let is_moved =
                    |wire: &&mut Wire| wire.worker == worker && connection.is_some() && wire.at_relay == connection;
                self.wires.iter_mut().filter(is_moved).for_each(|wire| (wire.worker, wire.at_relay) = (to, id));
            }
            Some(Effect::Close { connection, last_words, .. }) => {
                for wire in
                    self.wires.iter_mut().filter(|wire| wire.worker == worker && wire.at_relay == Some(connection))
                {
                    wire.to_peer.extend_from_slice(&last_words);
                    wire.at_relay = None;
                }
                self.links.close(&mut self.workers, (worker, connection), &last_words, self.now);
            }
        }
        true
    }

    /// Returns whether anything crossed.
    fn exchange_batches(&mut self) -> bool {
        let (mut crossed, count) = (false, self.setup.workers);
        for workers in self.workers.chunks_mut(count) {
            for (from, to) in (0..count).flat_map(|from| (0..count).map(move |to| (from, to))) {
                let Some(outbox) = workers[from].as_mut().map(|relay| relay.outbox(to)) else { continue };
                if !outbox.is_empty() {
                    let mut batch = Batch::default();
                    batch.append(outbox);
                    workers[to].iter_mut().for_each(|relay| relay.handle_batch(&mut batch, self.now));
                    crossed = true;
                }
            }
        }
        crossed
    }

    fn dial(&mut self, worker: usize, server: ServerId, host: &str) {
        if let Some(instance) = (0..self.setup.instances).find(|&instance| instance_name(instance) == host) {
            let own_name = instance_name(worker / self.setup.workers);
            let other = self.plans[instance].worker_of_server(&own_name).expect("links go both ways");
            let other = instance * self.setup.workers + other;
            return self.links.dial(&mut self.workers, (worker, server), other, self.now);
        }
        let index = (0..).find(|&index| server_name(index) == host).expect("it dials its servers");
        let peer = index.min(self.setup.servers.len() - 1);
        match self.peers[peer].condition {
            _ if self.killed.contains(&index) => self.fail_dial(worker, server),
            Condition::Dead => self.fail_dial(worker, server),
            Condition::CutOff => self.later.push((self.now + DIAL_TIMEOUT, Later::FailDial { worker, server })),
            Condition::Running | Condition::Frozen => {
                let relay = self.workers[worker].as_mut();
                if let Some(at_relay) = relay.and_then(|relay| relay.handle_dialled(server, Ok(link()), self.now)) {
                    let at_peer =
                        self.peers[peer].model().handle_connected(index - peer, Side::Accepted, link().local_ips);
                    self.wires.push(Wire::new(worker, at_relay, peer, index - peer, at_peer));
                }
            }
        }
    }

    fn fail_dial(&mut self, worker: usize, server: ServerId) {
        if let Some(relay) = &mut self.workers[worker] {
            relay.handle_dialled(server, Err("cannot connect".into()), self.now);
        }
    }

    /// The CSCFs take the workers in turn, so that some requests cross to the pool's worker and some do not.
    fn connect(&mut self, peer: usize, endpoint: usize) {
        let (client, instance) = (endpoint / self.setup.instances, endpoint % self.setup.instances);
        let worker = instance * self.setup.workers + (client + 1) % self.setup.workers;
        let model = self.peers[peer].model();
        if let Some(relay) = self.workers[worker].as_mut().filter(|_| !model.is_finished()) {
            let at_peer = model.handle_connected(endpoint, Side::Dialled, link().local_ips);
            self.wires.push(Wire::new(worker, relay.handle_accepted(link(), self.now), peer, endpoint, at_peer));
        }
    }
}

fn portion(splits: bool, random: &mut fastrand::Rng) -> impl FnMut(usize) -> usize {
    move |waiting| if splits && waiting > 0 && random.u8(..4) == 0 { random.usize(1..=waiting) } else { waiting }
}

pub fn link() -> Link {
    Link { remote: ([127, 0, 0, 1], 1).into(), local_ips: vec![[127, 0, 0, 1].into()], certified: None }
}

fn instance_name(instance: usize) -> String {
    format!("dra{}.{REALM}", instance + 1)
}

fn instance_settings(setup: &Setup, instance: usize) -> Settings {
    let mut settings = Settings { host: instance_name(instance), ..setup.relay.clone() };
    let link = |other| ServerSettings {
        from: vec!["127.0.0.0/8".parse().unwrap()],
        agent: true,
        ..ServerSettings::new(&instance_name(other), "tcp://127.0.0.1:3868")
    };
    settings.instances = (0..setup.instances).filter(|&other| setup.linked && other != instance).map(link).collect();
    settings.routes[0].table = setup.table.map(|_| 0);
    settings
}

fn table(users: &Population, settings: &Settings) -> Arc<Table> {
    let mut csv = Vec::new();
    users.write_table(&mut csv, &load::Identities::Numbered, REALM, &["east".into()]).unwrap();
    table_from_csv(&csv[..], &settings.targets()).unwrap().into()
}
