//! All that peers can do to a relay of two workers: bytes, messages, answers, silence and leaving, in any order.
#![no_main]

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use diagate::internals::relay::*;
use diagate::internals::rewrite::{Change, Messages, Path, Rule, Value};
use diagate::internals::routing::{Action, Balance, RouteSettings};
use diagate::internals::subscribers::{Table, table_from_csv};
use diagate::internals::time::Time;
use diagate::internals::wire::codes::{VENDOR_3GPP, application, avp, command, result};
use diagate::internals::wire::{AvpId, Avps, Header, Writer, flags, frame_length};

/// Three servers, another instance, and two clients.
const PEERS: [&str; 6] = ["hss1", "hss2", "slf", "dra2", "cscf1", "cscf2"];
const WORDS: [&str; 14] = [
    "hss",
    "cscf1.:1",
    "hss1",
    "hss2",
    "slf",
    "dra2",
    "cscf1",
    "cscf2",
    "dra",
    "home",
    "away",
    "sip:a@home",
    "tel:+4930",
    "aaa://hss2",
];
const NUMBERS: [u32; 12] = [0, 1, 2, 6, 50, 100, 2001, 3002, 3004, 3006, 5012, u32::MAX];
const BASE_CODES: [u32; 30] = [
    1, 258, 260, 261, 262, 263, 264, 268, 273, 278, 279, 281, 282, 283, 284, 292, 293, 294, 296, 297, 298, 301, 621,
    622, 623, 624, 625, 626, 627, 650,
];
const MORE_CODES: [u32; 5] = [648, 649, 651, 652, 670];
const CODES_3GPP: [u32; 8] = [601, 614, 623, 634, 637, 650, 700, 701];

fn settings() -> Settings {
    let server = |host| ServerSettings { from: vec!["127.0.0.0/8".parse().unwrap()], ..ServerSettings::new(host, "-") };
    let east = vec![ServerSettings { max_pending: Some(2), ..server("hss1") }, server("hss2")];
    let route = |realm: Option<&str>, pool: &str| RouteSettings {
        realm: realm.map(String::from),
        pool: Some(pool.into()),
        ..RouteSettings::default()
    };
    let rule = |to, messages, path, change| {
        Arc::new(Rule::new(to, messages, Vec::new(), Path::parse(path).unwrap(), change).unwrap())
    };
    let second = ClientSettings {
        action: Some(Action::Redirect),
        trust_priority: false,
        speaks_for: Some(vec!["away".into()]),
        ..ClientSettings::new("*")
    };
    let mut settings = Settings {
        clients: vec![ClientSettings { connections: 2, ..ClientSettings::new("cscf1") }, second],
        pools: vec![
            PoolSettings {
                balance: Balance::Identity,
                divert: true,
                alias: Some("hss".into()),
                ..PoolSettings::new("east", east)
            },
            PoolSettings::new("far", vec![ServerSettings { agent: true, ..server("slf") }]),
        ],
        instances: vec![server("dra2")],
        routes: vec![RouteSettings { table: Some(0), ..route(Some("home"), "east") }, route(None, "far")],
        rewrites: vec![
            rule("east", Messages::Requests, "User-Identity/MSISDN", Change::Set(Value::Text("odd".into()))),
            rule(
                "far",
                Messages::Requests,
                "User-Name",
                Change::Replace { pattern: "(.)".into(), text: "$1$1".into() },
            ),
            rule("*", Messages::Answers, "OC-OLR/OC-Sequence-Number", Change::Remove),
        ],
        ..Settings::new("dra", "home")
    };
    (settings.limits.max_message, settings.limits.max_pending) = (4096, 8);
    settings
}

static TABLE: LazyLock<Arc<Table>> = LazyLock::new(|| {
    let rows = "identity,target,priority\nsip:a@home,hss1,1\ntel:+49*,far,\nsip:!.*!@away,east,\n";
    Arc::new(table_from_csv(rows.as_bytes(), &settings().targets()).unwrap())
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut world, script) = (World::new(), &mut Script(data));
    while !script.0.is_empty() {
        world.act(script);
    }
    world.finish();
});

/// Reads as zeros past its end.
struct Script<'a>(&'a [u8]);

impl Script<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()]
    }

    fn bytes(&mut self) -> &[u8] {
        let length = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..length).unwrap()
    }

    /// Mostly AVPs and values that mean something to the relay, which chance alone would seldom find.
    fn avps(&mut self, avps: &mut Writer, depth: u8) {
        for _ in 0..self.byte() % 8 {
            let id = match self.byte() % 4 {
                0 => AvpId::new(VENDOR_3GPP, self.pick(&CODES_3GPP)),
                1 => AvpId::base(self.pick(&MORE_CODES)),
                _ => AvpId::base(self.pick(&BASE_CODES)),
            };
            match self.byte() % 5 {
                0 => avps.bytes(id, self.pick(&WORDS)),
                1 => avps.u32(id, self.pick(&NUMBERS)),
                2 => avps.bytes(id, u64::from(self.pick(&NUMBERS)).to_be_bytes()),
                3 if depth < 3 => avps.group(id, |members| self.avps(members, depth + 1)),
                _ => avps.bytes(id, self.bytes()),
            };
        }
    }
}

#[derive(Default)]
struct Peer {
    worker: usize,
    connection: Option<ConnectionId>,
    unanswered: Vec<Header>,
}

struct World {
    workers: [Relay; 2],
    peers: [Peer; PEERS.len()],
    now: Time,
}

fn link() -> Link {
    let remote = SocketAddr::from((Ipv4Addr::LOCALHOST, 3868));
    Link { remote, local_ips: vec![remote.ip()], certified: None }
}

impl World {
    fn new() -> World {
        let (plan, now) = (Plan::new(settings(), vec![TABLE.clone()], 2), Time::ZERO);
        let start = |worker| Relay::new(plan.clone(), Start { worker, seed: 1, unix_time: Duration::ZERO }, now);
        let peers = std::array::from_fn(|index| Peer {
            worker: plan.worker_of_server(PEERS[index]).unwrap_or(index % 2),
            ..Peer::default()
        });
        let mut world = World { workers: [0, 1].map(start), peers, now };
        world.settle();
        for peer in 0..PEERS.len() {
            world.greet(peer);
        }
        world
    }

    fn act(&mut self, script: &mut Script) {
        let (action, peer) = (script.byte() % 10, usize::from(script.byte()) % PEERS.len());
        match action {
            0 => self.feed(peer, script.bytes()),
            1 => {
                let header =
                    Header { flags: script.byte(), command: script.pick(&[257, 280, 282]), ..Header::default() };
                self.send(peer, header, |avps| script.avps(avps, 0));
            }
            2..=4 => {
                let header = Header {
                    flags: flags::REQUEST | flags::PROXIABLE,
                    command: 300 + u32::from(script.byte() % 10),
                    application: script.pick(&[application::CX, application::CX + 1, 4]),
                    ..Header::default()
                };
                self.send(peer, header, |avps| {
                    script.avps(avps, 0);
                    avps.bytes(avp::DESTINATION_REALM, "home").bytes(avp::USER_NAME, [script.byte()]);
                });
            }
            5 | 6 => {
                let Some(request) = self.peers[peer].unanswered.pop() else { return };
                self.send(peer, request.answer(false), |avps| {
                    script.avps(avps, 0);
                    avps.u32(avp::RESULT_CODE, script.pick(&NUMBERS)).bytes(avp::ORIGIN_HOST, PEERS[peer]);
                });
            }
            7 => self.wait(Duration::from_millis(script.pick(&[1, 20, 300, 1000, 5000, 40_000]))),
            8 => self.hang_up(peer),
            _ => self.greet(peer),
        }
    }

    /// Answers the relay's CER and watchdogs, or else connects.
    fn greet(&mut self, index: usize) {
        let peer = &mut self.peers[index];
        let header = match peer.unanswered.pop_if(|request| request.application == application::BASE) {
            Some(request) => request.answer(false),
            None => {
                peer.connection = Some(self.workers[peer.worker].handle_accepted(link(), self.now));
                Header { flags: flags::REQUEST, command: command::CAPABILITIES_EXCHANGE, ..Header::default() }
            }
        };
        self.send(index, header, |avps| {
            avps.u32(avp::RESULT_CODE, result::SUCCESS).u32(avp::AUTH_APPLICATION_ID, application::RELAY);
            avps.bytes(avp::ORIGIN_HOST, PEERS[index]).bytes(avp::ORIGIN_REALM, "home");
        });
    }

    fn send(&mut self, peer: usize, header: Header, avps: impl FnOnce(&mut Writer)) {
        let mut message = Vec::new();
        Writer::message(&mut message, header, avps);
        self.feed(peer, &message);
    }

    fn feed(&mut self, peer: usize, bytes: &[u8]) {
        if let Peer { worker, connection: Some(id), .. } = self.peers[peer] {
            self.workers[worker].handle_input(id, bytes, self.now);
            self.settle();
        }
    }

    fn hang_up(&mut self, peer: usize) {
        if let Peer { worker, connection: Some(id), .. } = self.peers[peer] {
            self.workers[worker].handle_closed(id, "it left", self.now);
            self.settle();
        }
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        self.workers.iter_mut().for_each(|worker| worker.handle_timeout(self.now));
        self.settle();
    }

    /// Does a driver's work until none is left, which must not take for ever.
    fn settle(&mut self) {
        for _ in 0..100 {
            let mut crossed = false;
            for worker in [0, 1] {
                self.drive(worker);
                let batch = &mut std::mem::take(self.workers[worker].outbox(1 - worker));
                crossed |= !batch.is_empty();
                self.workers[1 - worker].handle_batch(batch, self.now);
            }
            if !crossed {
                return;
            }
        }
        panic!("a message goes back and forth between the workers");
    }

    fn drive(&mut self, worker: usize) {
        let relay = &mut self.workers[worker];
        while let Some(effect) = relay.poll_effect() {
            match effect {
                Effect::Close { last_words, .. } => drop(headers(&last_words)),
                Effect::HandOver { .. } => panic!("only a reload moves a server"),
                Effect::Dial { server, host } => {
                    let connection = relay.handle_dialled(server, Ok(link()), self.now);
                    let peer = PEERS.iter().position(|name| *name == host).unwrap();
                    self.peers[peer] = Peer { worker, connection, unanswered: Vec::new() };
                }
            }
        }
        while let Some(id) = relay.poll_writable() {
            let requests = headers(relay.output(id)).into_iter().filter(Header::is_request);
            if let Some(peer) = self.peers.iter_mut().find(|peer| (peer.worker, peer.connection) == (worker, Some(id)))
            {
                peer.unanswered.extend(requests);
            }
            relay.handle_written(id, relay.output(id).len(), self.now);
        }
    }

    /// Once every timeout has passed, each request has had exactly one outcome, and nothing is kept.
    fn finish(mut self) {
        (0..3).for_each(|_| self.wait(Duration::from_secs(5)));
        let (mut received, mut ended) = (0, 0);
        for snapshot in self.workers.iter_mut().map(|worker| worker.snapshot(self.now)) {
            assert_eq!(snapshot.held, 0);
            assert!(snapshot.servers.iter().all(|server| server.pending + server.gate.queued == 0));
            assert!(snapshot.clients.iter().all(|client| client.pending == 0));
            received += snapshot.traffic.iter().flat_map(|(_, traffic)| traffic.inbound.requests).sum::<u64>();
            let totals = &snapshot.totals;
            ended += totals.served.iter().chain(totals.refused.as_flattened()).sum::<u64>() + totals.abandoned;
        }
        assert_eq!(received, ended);
    }
}

/// Whatever came in, what goes out is whole messages of sound AVPs.
fn headers(mut output: &[u8]) -> Vec<Header> {
    let mut headers = Vec::new();
    while !output.is_empty() {
        let length = frame_length(*output.first_chunk().unwrap(), usize::MAX).unwrap();
        let message = output.split_off(..length).unwrap();
        assert_eq!(Avps::of(message).finish(), Ok(()));
        headers.push(Header::of(message));
    }
    headers
}
