//! Random networks with random faults.

use diagate::internals::relay::Resend;
use diagate::internals::relay::snapshot::{ServerState, WorkerSnapshot};
use diagate::internals::routing::Balance;
use diagate::internals::sim::hss::parts::Room;
use diagate::internals::sim::hss::{self, Behaviour, Demand, LoadReport, Overload, Parts, Scope};
use diagate::internals::sim::load::{self, Population, Workload};
use diagate::internals::wire::codes::{application, command};
use diagate::internals::wire::{Header, Writer};
use fastrand::Rng;

use crate::seeds::{for_each_seed, replayed};
use crate::setup::{Setup, load, seconds};
use crate::world::{Condition, World};

const SEEDS: u64 = 2000;
/// How long the faults go on.
const TURMOIL: f64 = 3.0;
/// Long enough for every request to time out, and for the slowest dial and the longest back-off.
const CALM: f64 = 100.0;

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn random_server(random: &mut Rng) -> hss::Settings {
    let scope = pick(random, &[Scope::Host, Scope::Realm, Scope::Peer]);
    let demand = pick(random, &[Demand::Loss(30), Demand::Loss(100), Demand::Rate(20), Demand::AutoLoss]);
    let mut parts = Parts::plain(pick(random, &[20.0, 200.0, 5000.0]));
    parts.latency = seconds(pick(random, &[0.0, 0.01, 0.3]));
    parts.jitter = seconds(pick(random, &[0.0, 0.0, 0.05]));
    parts.stages[0].room = pick(random, &[None, None, Some(Room::Waiting(3))]);
    hss::Settings {
        parts,
        overload: (random.u8(..4) == 0).then_some(Overload { scope, demand, lasts: Some(seconds(2.0)) }),
        load: pick(random, &[None, Some(LoadReport::Real), Some(LoadReport::Fixed(0))]),
        terminate_after: pick(random, &[None, Some(seconds(0.1))]),
        ..Default::default()
    }
}

/// The first load is left alone. The second one's connections suffer faults too.
fn random_setup(random: &mut Rng) -> Setup {
    let servers: Vec<_> = (0..random.usize(1..=3)).map(|_| random_server(random)).collect();
    let loads = [(); 2].map(|()| load::Settings {
        clients: random.usize(1..=2),
        calls: 0.2,
        doic: random.u8(..4) == 0,
        destination_host: (random.u8(..5) == 0).then(|| "hss1.ims.example.org".into()),
        population: Population { users: pick(random, &[20, 1_000_000]), emergency: 0.1, mps: 0.1 },
        interval: seconds(CALM),
        ..load(Workload::Registration, &[(0.0, pick(random, &[5.0, 20.0, 60.0]))], TURMOIL)
    });
    let mut setup = Setup::new(servers, loads);
    (setup.workers, setup.instances) = (random.usize(1..=2), pick(random, &[1, 1, 1, 2]));
    (setup.step, setup.seed) = (seconds(0.005), random.u64(..));
    let pool = &mut setup.relay.pools[0];
    pool.balance = pick(random, &[Balance::Load, Balance::Identity, Balance::Failover]);
    pool.resend = pick(random, &[Resend::Safe, Resend::All, Resend::None]);
    pool.divert = random.bool();
    pool.servers[0].max_pending = pick(random, &[None, None, Some(2)]);
    pool.servers[0].max_rate = pick(random, &[None, None, Some(30)]);
    setup.relay.clients[0].max_rate = pick(random, &[None, None, None, Some(50)]);
    setup
}

/// A UAA that nobody asked for.
fn stray_answer(random: &mut Rng) -> Vec<u8> {
    let (mut bytes, hop_by_hop) = (Vec::new(), random.u32(..));
    let header =
        Header { command: command::USER_AUTHORIZATION, application: application::CX, hop_by_hop, ..Header::default() };
    Writer::message(&mut bytes, header, |_| {});
    bytes
}

/// Returns what it did.
fn cause_fault(world: &mut World, original: &Setup, random: &mut Rng) -> String {
    use Condition::{CutOff, Dead, Frozen, Running};
    let (server, victim) = (random.usize(..original.servers.len()), original.servers.len() + 1);
    let peer = pick(random, &[server, victim]);
    match random.u8(..12) {
        0..=3 => {
            let condition = pick(random, &[Dead, Frozen, CutOff, Running, Running]);
            world.set_condition(server, condition);
            format!("server {server} is {condition:?}")
        }
        4 => {
            let behaviour =
                pick(random, &[Behaviour::Ignore, Behaviour::Fail(3002), Behaviour::Fail(5012), Behaviour::Serve]);
            world.hss(server).servers[0].behaviour = behaviour;
            format!("server {server} turns to {behaviour:?}")
        }
        5 if random.bool() => {
            world.restart_silently(peer, random.bool());
            format!("peer {peer} restarts, leaving its connections half-open")
        }
        5 => {
            world.hss(server).disconnect(0);
            format!("server {server} sends DPR")
        }
        6 => {
            let bytes = if random.bool() { vec![0x7f; 24] } else { stray_answer(random) };
            world.inject(peer, &bytes);
            format!("peer {peer} sends {bytes:02x?}")
        }
        7 => {
            let parity = random.usize(..2);
            world.break_connections(peer, |endpoint| endpoint % 2 == parity);
            format!("peer {peer} loses the connections of parity {parity}")
        }
        8 => {
            let condition = pick(random, &[Frozen, CutOff, Running]);
            world.set_condition(victim, condition);
            format!("the second load is {condition:?}")
        }
        9 => {
            let drained = random.bool();
            world.drain(server, drained);
            format!("server {server} is drained: {drained}")
        }
        _ => {
            world.setup.relay = original.relay.clone();
            let removes = original.servers.len() > 1 && random.bool();
            if removes {
                world.setup.relay.pools[0].servers.remove(server);
            }
            world.reload();
            format!("a reload, which removes server {server}: {removes}")
        }
    }
}

fn heal(world: &mut World, original: &Setup) {
    world.setup.relay = original.relay.clone();
    world.reload();
    for server in 0..original.servers.len() {
        world.hss(server).servers[0].behaviour = Behaviour::Serve;
        world.drain(server, false);
    }
    for peer in 0..original.servers.len() + original.loads.len() {
        world.set_condition(peer, Condition::Running);
    }
}

/// The requests that the relay received, and those whose end it has counted.
fn balance(reports: &[WorkerSnapshot]) -> (u64, u64) {
    let traffic = reports.iter().flat_map(|report| &report.traffic);
    let ended = reports.iter().map(|WorkerSnapshot { totals, .. }| {
        totals.served.iter().chain(totals.refused.as_flattened()).sum::<u64>() + totals.abandoned
    });
    (traffic.flat_map(|(_, traffic)| traffic.inbound.requests).sum(), ended.sum())
}

/// Returns a summary, by which two runs can be compared.
fn simulate(seed: u64, narrate: bool) -> String {
    let random = &mut Rng::with_seed(seed);
    let setup = random_setup(random);
    if narrate {
        println!("{setup:#?}");
    }
    let mut world = World::new(setup.clone());
    world.splits = true;
    let mut time = 0.1;
    while time < TURMOIL {
        world.run_to(time);
        let fault = cause_fault(&mut world, &setup, random);
        if narrate {
            println!("{time:.3} s: {fault}");
        }
        time += random.f64().powi(2);
    }
    // Some faults outlast the pool's timeout.
    world.run_to(TURMOIL + pick(random, &[0.0, 0.0, 5.0]));
    heal(&mut world, &setup);

    let loads = world.finish();
    assert_eq!((loads[0].lost, loads[0].late_answers), (0, 0), "a request went without its answer\n{}", loads[0]);
    world.run_to(CALM);
    let reports = world.snapshots();
    let (received, ended) = balance(&reports);
    assert!(received >= loads[0].requests_with_warmup);
    assert_eq!(received, ended, "the counters do not add up");
    for report in &reports {
        let WorkerSnapshot { held, clients, overload, .. } = report;
        assert!(
            *held == 0 && clients.is_empty() && overload.is_empty(),
            "state is left: {held} {clients:?} {overload:?}"
        );
        for server in &report.servers {
            assert_eq!((server.pending, server.gate.queued), (0, 0), "state is left: {server:?}");
            // Only a request can end an ejection, and none has come.
            assert!(matches!(server.state, ServerState::Up | ServerState::Ejected), "not reconnected: {server:?}");
        }
    }
    assert!(world.shut_down(), "the relay does not finish");
    format!("{}{}{received}", loads[0], loads[1])
}

#[test]
fn every_request_gets_one_answer_and_all_state_is_freed() {
    match replayed() {
        Some(seed) => println!("{}", simulate(seed, true)),
        None => for_each_seed(SEEDS, |seed| drop(simulate(seed, false))),
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        assert_eq!(simulate(seed, false), simulate(seed, false), "seed {seed}");
    }
}
