//! With another server in the pool that has room, no fault of one server loses a request.

use diagate::internals::routing::Balance;
use diagate::internals::sim::hss::Behaviour;
use diagate::internals::sim::load::{self, Population, Workload};

use crate::setup::{Setup, away, load, seconds, server};
use crate::world::{Condition, World};

/// The fault begins at 1 s, and is over by this time.
const HEALED: f64 = 7.0;
const END: f64 = 16.0;

/// Requests per second, instances, workers and the pool's balance.
const NETWORKS: [(f64, usize, usize, Balance); 4] = [
    (200.0, 1, 1, Balance::Load),
    (2000.0, 1, 2, Balance::Load),
    (1000.0, 1, 1, Balance::Identity),
    (1000.0, 2, 1, Balance::Load),
];

/// Either server alone can carry the load, at 80% of its capacity.
fn setup(rate: f64) -> Setup {
    let server = away(server(rate / 0.8), 0.005, 0.0);
    let population = Population { emergency: 0.02, ..Default::default() };
    let load = load::Settings { population, ..load(Workload::Registration, &[(0.0, rate / 4.0)], END) };
    Setup { step: seconds(0.001), ..Setup::new([server.clone(), server], [load]) }
}

/// `fault` runs the world from the fault's start to its end. `passed_on` is the most errors of the server's own
/// that may reach the clients, as a time's worth of requests.
fn check_with(name: &str, passed_on: f64, fault: impl Fn(&mut World)) {
    for (rate, instances, workers, balance) in NETWORKS {
        let mut setup = Setup { instances, workers, ..setup(rate) };
        setup.relay.pools[0].balance = balance;
        let mut world = World::new(setup);
        world.run_to(1.0);
        fault(&mut world);
        world.run_to(END - 2.0);
        let before = world.counts(0).served;
        let report = world.finish().remove(0);
        let share = (world.counts(0).served - before) as f64 / (2.0 * rate);
        let slowest = report.latency_us.unwrap().max / 1e3;
        println!(
            "{name:<18} {rate:>4}/s, {instances} x {workers} workers, {balance:?}: {} lost, {} refused, slowest {slowest:.0} ms; {:.0}% of the traffic came back",
            report.lost,
            report.refused,
            100.0 * share
        );
        assert!(report.lost == 0 && report.refused as f64 <= passed_on * rate, "{name}\n{report}");
        assert!(share > 0.35, "{name}: the server is not back in use");
    }
}

fn check(name: &str, fault: impl Fn(&mut World)) {
    check_with(name, 0.0, fault);
}

fn until_healed(world: &mut World, condition: Condition) {
    world.set_condition(0, condition);
    world.run_to(HEALED);
    world.set_condition(0, Condition::Running);
}

fn misbehave(world: &mut World, behaviour: Behaviour) {
    world.hss(0).servers[0].behaviour = behaviour;
    world.run_to(HEALED);
    world.hss(0).servers[0].behaviour = Behaviour::Serve;
}

#[test]
fn killed() {
    check("killed", |world| until_healed(world, Condition::Dead));
}

#[test]
fn frozen() {
    check("frozen", |world| until_healed(world, Condition::Frozen));
}

#[test]
fn black_holed() {
    check("black-holed", |world| until_healed(world, Condition::CutOff));
}

#[test]
fn sending_dpr() {
    check("sending DPR", |world| world.hss(0).disconnect(0));
}

#[test]
fn flapping() {
    for down in [Condition::Dead, Condition::Frozen] {
        check(&format!("flapping, {down:?}"), |world| {
            for (time, condition) in [1.9, 2.2, 2.3, 3.5, 4.6, 4.7, 5.0, 5.6, 6.8]
                .into_iter()
                .zip([down, Condition::Running].into_iter().cycle())
            {
                world.set_condition(0, condition);
                world.run_to(time);
            }
            world.set_condition(0, Condition::Running);
        });
    }
}

#[test]
fn restarted_behind_a_half_open_connection() {
    check("half-open", |world| world.restart_silently(0, true));
}

#[test]
fn a_cscf_that_restarts_is_not_locked_out_by_its_half_open_connection() {
    for (resets, workers) in [(true, 1), (false, 1), (false, 2)] {
        let mut world = World::new(Setup { workers, ..setup(1000.0) });
        world.run_to(1.0);
        world.restart_silently(2, resets);
        let report = world.finish().remove(0);
        let last_loss = report.series.iter().rfind(|interval| interval.sum(|activity| activity.lost) > 0).unwrap();
        assert!(report.refused == 0 && last_loss.second <= 2.0, "{last_loss}\n{report}");
    }
}

#[test]
fn sending_bytes_that_cannot_be_framed() {
    check("unframeable", |world| world.inject(0, b"HTTP/1.1 400 Bad Request\r\n\r\n"));
}

#[test]
fn answering_watchdogs_only() {
    check("watchdogs only", |world| misbehave(world, Behaviour::Ignore));
}

#[test]
fn failing_everything() {
    check("always 3002", |world| misbehave(world, Behaviour::Fail(3002)));
    // A 5012 is the server's verdict on one request, and is passed on until the relay sees that all get it.
    check_with("always 5012", 0.15, |world| misbehave(world, Behaviour::Fail(5012)));
}

#[test]
fn a_whole_pool_is_never_ejected() {
    let mut world = World::new(setup(1000.0));
    world.run_to(1.0);
    (0..2).for_each(|server| world.set_condition(server, Condition::Frozen));
    world.run_to(HEALED);
    (0..2).for_each(|server| world.set_condition(server, Condition::Running));
    let report = world.finish().remove(0);
    let last_refusal = report.series.iter().rfind(|interval| interval.sum(|activity| activity.refused) > 0).unwrap();
    assert!(report.lost == 0 && last_refusal.second <= HEALED + 2.0, "{last_refusal}\n{report}");
}

#[test]
fn a_client_of_two_instances_loses_nothing_when_one_is_killed() {
    let mut world = World::new(Setup { instances: 2, ..setup(2000.0) });
    world.run_to(2.0);
    world.kill_instance(0);
    let report = world.finish().remove(0);
    assert!(report.failovers > 0 && report.succeeded == report.requests, "{report}");
}
