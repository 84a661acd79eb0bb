//! A relay with no sockets among named peers, whose every message a test writes itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use diagate::internals::relay::snapshot::ServerSnapshot;
use diagate::internals::relay::*;
use diagate::internals::subscribers::table_from_csv;
use diagate::internals::time::Time;
use diagate::internals::wire::codes::{application, avp, command, feature, result};
use diagate::internals::wire::{AnswerScan, AvpId, Avps, Header, Outcome, Writer, flags, same_identity};

use crate::rig::{self, REALM, messages};

/// The realm of the peers whose names begin with `west`.
pub const WEST: &str = "west.example.org";
pub const SUCCESS: Option<u32> = Some(result::SUCCESS);

#[derive(Default)]
pub struct Peer {
    /// The worker, and its id for the connection.
    pub connection: Option<(usize, ConnectionId)>,
    /// All that it was sent but capabilities and watchdogs, which it answers by itself.
    pub inbox: Vec<Vec<u8>>,
    pub is_frozen: bool,
    /// Its Origin-Host, if that does not follow from its key.
    pub host: Option<String>,
    /// What its CEA lists, if not the relay application.
    pub applications: Option<Vec<u32>>,
    pub ignores_watchdogs: bool,
    /// When it was written to, and how many bytes.
    pub writes: Vec<(Time, usize)>,
    pub watchdogs: Vec<Vec<u8>>,
}

pub struct Scene {
    pub now: Time,
    pub settings: Settings,
    pub peers: BTreeMap<String, Peer>,
    plan: Arc<Plan>,
    workers: Vec<Relay>,
    table: String,
    requests: u32,
}

/// A peer's whole name.
pub fn host(name: &str) -> String {
    format!("{name}.{REALM}")
}

pub fn server(name: &str) -> ServerSettings {
    ServerSettings::new(&host(name), "memory")
}

pub fn link() -> Link {
    Link { remote: ([127, 0, 0, 1], 3868).into(), local_ips: vec![[127, 0, 0, 1].into()], certified: None }
}

/// Its Result-Code or Experimental-Result-Code.
pub fn code(answer: &[u8]) -> u32 {
    match AnswerScan::of(answer).unwrap().outcome {
        Outcome::Result(code) | Outcome::Experimental(code) => code,
        other => panic!("an answer with {other:?}"),
    }
}

/// Of the first such AVP.
pub fn text(message: &[u8], id: AvpId) -> Option<&str> {
    Avps::of(message).get(id).map(|found| str::from_utf8(found.data).unwrap())
}

/// Gives a request this Destination-Host.
pub fn to(name: impl AsRef<[u8]>) -> impl Fn(&mut Writer) {
    move |avps| _ = avps.bytes(avp::DESTINATION_HOST, &name)
}

pub fn plain(_: &mut Writer) {}

pub fn one_server() -> Settings {
    let mut settings = rig::settings();
    settings.pools[0].servers.truncate(1);
    settings
}

/// Servers that advertise just these applications, as end nodes do.
pub fn end_nodes(names: &[&str], applications: &[u32]) -> BTreeMap<String, Peer> {
    names
        .iter()
        .map(|&name| (name.into(), Peer { applications: Some(applications.into()), ..Peer::default() }))
        .collect()
}

pub fn offer(avps: &mut Writer, features: u64) {
    avps.group(avp::OC_SUPPORTED_FEATURES, |group| _ = group.u64(avp::OC_FEATURE_VECTOR, features));
}

/// An overload report: a percentage, or with `feature::RATE` a rate.
#[derive(Clone, Copy, Debug)]
pub struct Report {
    pub scope: u32,
    pub algorithm: u64,
    pub amount: u32,
    pub number: u64,
    pub seconds: u32,
}

impl Report {
    pub fn loss(scope: u32, amount: u32) -> Report {
        Report { scope, algorithm: feature::LOSS, amount, number: 1, seconds: 86_400 }
    }

    pub fn write(self, avps: &mut Writer, source: &str) {
        offer(avps, self.algorithm);
        let amount = if self.algorithm == feature::RATE { avp::OC_MAXIMUM_RATE } else { avp::OC_REDUCTION_PERCENTAGE };
        avps.group(avp::OC_OLR, |report| {
            report.u64(avp::OC_SEQUENCE_NUMBER, self.number).u32(avp::OC_REPORT_TYPE, self.scope);
            report.u32(amount, self.amount).u32(avp::OC_VALIDITY_DURATION, self.seconds);
            report.bytes(avp::SOURCE_ID, host(source));
        });
    }
}

impl Scene {
    /// With the client `cscf` connected, and every server that has an address.
    pub fn new(settings: Settings) -> Scene {
        Scene::with(settings, "", 1)
    }

    /// `rows` are those of a subscriber table.
    pub fn with(settings: Settings, rows: &str, workers: usize) -> Scene {
        Scene::among(BTreeMap::new(), settings, rows, workers)
    }

    /// `peers` are those that differ from the usual.
    pub fn among(peers: BTreeMap<String, Peer>, settings: Settings, rows: &str, workers: usize) -> Scene {
        let table = format!("identity,target\n{rows}");
        let tables = vec![table_from_csv(table.as_bytes(), &settings.targets()).unwrap().into()];
        let (plan, now) = (Plan::repeatable(settings.clone(), tables, workers), Time::ZERO);
        let start = |worker| Relay::new(plan.clone(), Start { worker, seed: 1, unix_time: Duration::ZERO }, now);
        let workers = (0..workers).map(start).collect();
        let mut scene = Scene { now, settings, peers, plan, workers, table, requests: 0 };
        scene.connect("cscf", application::RELAY);
        scene
    }

    pub fn connect(&mut self, name: &str, application: u32) {
        let own = self.host_of(name);
        // As in the running relay, connections of one name meet on one worker.
        let mut namesakes =
            self.peers.iter().filter(|(other, _)| same_identity(self.host_of(other).as_bytes(), own.as_bytes()));
        let beside = namesakes.find_map(|(_, peer)| peer.connection).map(|(worker, _)| worker);
        let worker =
            self.plan.worker_of_caller(&own, &link()).or(beside).unwrap_or(self.peers.len() % self.workers.len());
        let id = self.workers[worker].handle_accepted(link(), self.now);
        self.peers.entry(name.into()).or_default().connection = Some((worker, id));
        let cer = Header { flags: flags::REQUEST, command: command::CAPABILITIES_EXCHANGE, ..Header::default() };
        self.write(name, cer, |avps| _ = avps.u32(avp::AUTH_APPLICATION_ID, application));
    }

    /// A client whose Origin-Host is `host`. Returns whether it is let in.
    pub fn connect_as(&mut self, name: &str, host: &str) -> bool {
        self.peer(name).host = Some(host.into());
        self.connect(name, application::RELAY);
        self.wait(0.6);
        self.peer(name).connection.is_some()
    }

    fn host_of(&self, name: &str) -> String {
        self.peers.get(name).and_then(|peer| peer.host.clone()).unwrap_or_else(|| host(name))
    }

    pub fn hang_up(&mut self, name: &str) {
        if let Some((worker, id)) = self.peer(name).connection.take() {
            self.peer(name).inbox.clear();
            self.workers[worker].handle_closed(id, "it left", self.now);
            self.settle();
        }
    }

    pub fn peer(&mut self, name: &str) -> &mut Peer {
        self.peers.entry(name.into()).or_default()
    }

    pub fn take(&mut self, name: &str) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.peer(name).inbox)
    }

    /// Where `avps` has an AVP that is also added here, the relay reads the first, which is theirs.
    pub fn write(&mut self, name: &str, header: Header, avps: impl FnOnce(&mut Writer)) {
        let mut message = Vec::new();
        Writer::message(&mut message, header, |message| {
            avps(message);
            message
                .bytes(avp::ORIGIN_HOST, self.host_of(name))
                .bytes(avp::ORIGIN_REALM, if name.starts_with("west") { WEST } else { REALM });
        });
        if let Some((worker, id)) = self.peer(name).connection {
            self.workers[worker].handle_input(id, &message, self.now);
            self.settle();
        }
    }

    /// A Cx or Sh request, each for a user of its own. Returns its End-to-End id.
    pub fn request(&mut self, name: &str, command: u32, more: impl FnOnce(&mut Writer)) -> u32 {
        self.requests += 1;
        let (id, application) = (self.requests, if command < 306 { application::CX } else { application::SH });
        self.write(name, rig::request_header(command, application, id), |avps| {
            more(avps);
            avps.bytes(avp::DESTINATION_REALM, REALM).bytes(avp::PUBLIC_IDENTITY, format!("sip:user{id}@{REALM}"));
        });
        id
    }

    /// A request of S6a. Returns as [`Scene::reach`] does.
    pub fn reach_on_s6a(&mut self, name: &str, command: u32, more: impl FnOnce(&mut Writer)) -> String {
        self.write(name, rig::request_header(command, application::S6A, 1), |avps| {
            more(avps);
            avps.bytes(avp::DESTINATION_REALM, REALM).bytes(avp::USER_NAME, "262010000000001");
        });
        self.outcome(name)
    }

    pub fn answer(&mut self, name: &str, request: &[u8], code: u32, more: impl FnOnce(&mut Writer)) {
        self.write(name, Header::of(request).answer((3000..4000).contains(&code)), |avps| {
            more(avps.u32(avp::RESULT_CODE, code));
        });
    }

    /// Every peer answers the requests that it has, unless `reply` gives no code. Returns who had one.
    pub fn serve(&mut self, mut reply: impl FnMut(&str, &[u8], &mut Writer) -> Option<u32>) -> Vec<String> {
        let is_relayed =
            |message: &Vec<u8>| Header::of(message).has(flags::PROXIABLE) && Header::of(message).is_request();
        let mut reached = Vec::new();
        while let Some((name, request)) =
            self.peers.iter_mut().filter(|(_, peer)| !peer.is_frozen).find_map(|(name, peer)| {
                peer.inbox.iter().position(is_relayed).map(|index| (name.clone(), peer.inbox.remove(index)))
            })
        {
            let mut code = None;
            let avps = Writer::encode(|avps| code = reply(&name, &request, avps));
            code.inspect(|&code| self.answer(&name, &request, code, |answer| _ = answer.raw(&avps)));
            reached.push(name);
        }
        reached
    }

    /// Every peer answers 2001, with these AVPs.
    pub fn succeed(&mut self, more: impl Fn(&str, &mut Writer)) -> Vec<String> {
        self.serve(|name, _, avps| {
            more(name, avps);
            SUCCESS
        })
    }

    /// One request, which succeeds wherever it arrives. Returns who had it, or else the result that its sender got.
    pub fn reach(&mut self, name: &str, command: u32, more: impl FnOnce(&mut Writer)) -> String {
        self.request(name, command, more);
        self.outcome(name)
    }

    /// The same for the request that `name` has just sent.
    pub fn outcome(&mut self, name: &str) -> String {
        let reached = self.succeed(|_, _| {});
        let [answer] = &self.take(name)[..] else { panic!("{name} did not get exactly one answer") };
        if reached.is_empty() { code(answer).to_string() } else { reached.join(" ") }
    }

    /// So many requests of the client `cscf`, this many seconds apart. Returns how many succeeded at once.
    pub fn passing(
        &mut self,
        (count, gap): (usize, f64),
        command: u32,
        asked: impl Fn(&mut Writer),
        answered: impl Fn(&str, &mut Writer),
    ) -> usize {
        let one = |_: &usize| {
            self.request("cscf", command, &asked);
            self.succeed(&answered);
            let answers = self.take("cscf");
            self.wait(gap);
            answers.iter().any(|answer| code(answer) == result::SUCCESS)
        };
        (0..count).filter(one).count()
    }

    pub fn wait(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while self.now < end {
            let due = self.workers.iter().map(Relay::poll_deadline).fold(end, Time::min);
            self.now = due.max(self.now + Duration::from_millis(1));
            self.workers.iter_mut().for_each(|worker| worker.handle_timeout(self.now));
            self.settle();
        }
    }

    pub fn reload(&mut self, change: impl FnOnce(&mut Settings)) {
        self.replan(change);
        self.settle();
    }

    /// The workers take the new plan, but nothing passes between them yet.
    pub fn replan(&mut self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.settings);
        let table = table_from_csv(self.table.as_bytes(), &self.settings.targets()).unwrap();
        self.plan = self.plan.succeed(self.settings.clone(), vec![table.into()]);
        self.workers.iter_mut().for_each(|worker| worker.handle_plan(self.plan.clone(), self.now));
    }

    pub fn drain(&mut self, name: &str) {
        self.workers.iter_mut().for_each(|worker| worker.handle_drain(&host(name), true, self.now));
        self.settle();
    }

    pub fn shut_down(&mut self) {
        self.workers.iter_mut().for_each(|worker| worker.handle_shutdown(self.now));
        self.settle();
    }

    pub fn way_count(&self) -> usize {
        self.plan.ways(0, self.now).0
    }

    pub fn is_finished(&self) -> bool {
        self.workers.iter().all(Relay::is_finished)
    }

    /// Panics unless exactly one worker shows the server.
    pub fn server(&self, name: &str) -> ServerSnapshot {
        let servers = self.workers.iter().flat_map(|worker| worker.snapshot(self.now).servers);
        let [server] = servers
            .filter(|server| server.name == host(name) || server.name == name)
            .collect::<Vec<_>>()
            .try_into()
            .unwrap();
        server
    }

    fn settle(&mut self) {
        while (0..self.workers.len()).fold(false, |moved, worker| self.drive(worker) | moved) {}
    }

    /// Returns whether anything happened.
    fn drive(&mut self, worker: usize) -> bool {
        let now = self.now;
        let at = |peers: &BTreeMap<String, Peer>, id| {
            peers.iter().find(|(_, peer)| peer.connection == Some((worker, id))).map(|(name, _)| name.clone())
        };
        if let Some(effect) = self.workers[worker].poll_effect() {
            match effect {
                Effect::Dial { server, host } => {
                    let id = self.workers[worker].handle_dialled(server, Ok(link()), now);
                    self.peer(host.split('.').next().unwrap()).connection = id.map(|id| (worker, id));
                }
                Effect::Close { connection, last_words, .. } => {
                    if let Some(name) = at(&self.peers, connection) {
                        self.peer(&name).connection = None;
                        self.receive(&name, &last_words);
                    }
                }
                Effect::HandOver { worker: to, connection, parcel } => {
                    let name = connection.and_then(|id| at(&self.peers, id));
                    let id = self.workers[to].handle_parcel(parcel, now);
                    name.inspect(|name| self.peer(name).connection = id.map(|id| (to, id)));
                }
            }
        } else if let Some(id) = self.workers[worker].poll_writable() {
            let output = self.workers[worker].output(id).to_vec();
            self.workers[worker].handle_written(id, output.len(), now);
            at(&self.peers, id).inspect(|name| self.receive(name, &output));
        } else if let Some(to) = (0..self.workers.len()).find(|&to| !self.workers[worker].outbox(to).is_empty()) {
            let batch = &mut std::mem::take(self.workers[worker].outbox(to));
            self.workers[to].handle_batch(batch, now);
        } else {
            return false;
        }
        true
    }

    fn receive(&mut self, name: &str, bytes: &[u8]) {
        let write = (self.now, bytes.len());
        self.peer(name).writes.push(write);
        for message in messages(bytes) {
            assert_eq!(Avps::of(message).finish(), Ok(()));
            let header = Header::of(message);
            if !matches!(header.command, command::CAPABILITIES_EXCHANGE | command::DEVICE_WATCHDOG) {
                self.peer(name).inbox.push(message.into());
            } else if header.is_request() && !self.peer(name).is_frozen {
                let (peer, is_watchdog) = (self.peer(name), header.command == command::DEVICE_WATCHDOG);
                peer.watchdogs.extend(is_watchdog.then(|| message.into()));
                let applications = peer.applications.clone().unwrap_or(vec![application::RELAY]);
                if !(is_watchdog && peer.ignores_watchdogs) {
                    self.answer(name, message, result::SUCCESS, |avps| {
                        applications.iter().for_each(|&id| _ = avps.u32(avp::AUTH_APPLICATION_ID, id));
                    });
                }
            }
        }
    }
}
