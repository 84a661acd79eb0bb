//! Loads and delays that only look like overload.

use diagate::internals::sim::hss;
use diagate::internals::sim::load::{self, Pace, Report, Workload};

use crate::setup::{Setup, away, distant, load, seconds, server};
use crate::world::{Condition, World};

/// Two such servers, and `rate` requests a second.
fn registrations(server: hss::Settings, rate: f64) -> Setup {
    let duration = (100_000.0 / rate).min(20.0);
    Setup::new([server.clone(), server], [load(Workload::Registration, &[(0.0, rate / 4.0)], duration)])
}

fn assert_nothing_is_refused(name: &str, setup: Setup) -> Report {
    assert_all_succeed(name, World::new(setup))
}

fn assert_all_succeed(name: &str, mut world: World) -> Report {
    let report = world.finish().remove(0);
    let p99 = report.latency_us.unwrap().p99 / 1e3;
    println!("{name:<48} {} of {} refused; p99 {p99:.1} ms", report.refused, report.requests);
    assert_eq!(report.succeeded, report.requests, "{name}\n{report}");
    report
}

#[test]
fn nothing_is_refused_at_80_percent_of_capacity() {
    for capacity in [500.0, 5000.0, 50_000.0] {
        for instances in [1, 2] {
            let setup = Setup { instances, ..registrations(server(capacity / 2.0), 0.8 * capacity) };
            assert_nothing_is_refused(&format!("{capacity:>6}/s at 80%, {instances} instances"), setup);
        }
    }
}

#[test]
fn a_distant_server_is_not_an_overloaded_one() {
    for rate in [100.0, 5000.0, 40_000.0] {
        let setup = Setup::new([distant(0.05)], [load(Workload::Uar, &[(0.0, rate)], 5.0)]);
        let report = assert_nothing_is_refused(&format!("{rate:>6}/s, 50 ms away"), setup);
        assert!(report.latency_us.unwrap().p50 < 52e3, "{report}");
    }
}

#[test]
fn a_fast_pipelined_load_is_not_overload() {
    for (capacity, outstanding) in [(100_000.0, 32), (100_000.0, 1000), (5000.0, 32)] {
        let load = load::Settings { pace: Pace::Closed { outstanding }, duration: seconds(1.5), ..Default::default() };
        let setup = Setup::new([server(capacity / 2.0), server(capacity / 2.0)], [load]);
        let report = assert_nothing_is_refused(&format!("{capacity:>6}/s, 4 x {outstanding} outstanding"), setup);
        assert!(report.answers_per_second > 0.97 * capacity, "{report}");
    }
}

#[test]
fn nor_is_one_whose_latency_varies() {
    for (rate, latency, jitter) in
        [(100.0, 0.0, 0.1), (1000.0, 0.05, 0.05), (1000.0, 0.0, 0.2), (10_000.0, 0.005, 0.03)]
    {
        let uneven = away(hss::Settings::default(), latency, jitter);
        assert_nothing_is_refused(
            &format!("{rate:>6}/s, {latency} s and up to {jitter} s more"),
            registrations(uneven, rate),
        );
    }
}

#[test]
fn nor_is_one_that_moves_further_away() {
    for (rate, later) in [(200.0, 0.05), (5000.0, 0.02), (5000.0, 0.05), (20_000.0, 0.1)] {
        let latency_changes = vec![(seconds(1.0), seconds(later))];
        let moving = hss::Settings { latency_changes, ..distant(0.001) };
        assert_nothing_is_refused(&format!("{rate:>6}/s, from 1 ms to {later} s away"), registrations(moving, rate));
    }
}

#[test]
fn nor_are_servers_that_pause() {
    for (rate, pause) in [(1000.0, 0.03), (1000.0, 0.3), (10_000.0, 0.1)] {
        let mut world = World::new(registrations(server(rate), rate));
        for second in 1..9 {
            for (time, condition) in [(0.0, Condition::Frozen), (pause, Condition::Running)] {
                world.run_to(f64::from(second) + time);
                (0..2).for_each(|server| world.set_condition(server, condition));
            }
        }
        assert_all_succeed(&format!("{rate:>6}/s at 50%, pausing {pause} s each second"), world);
    }
}

#[test]
fn nor_is_a_sudden_rise_that_fits() {
    for (capacity, latency) in [(1000.0, 0.0), (20_000.0, 0.0), (20_000.0, 0.05)] {
        let server = away(server(capacity / 2.0), latency, 0.0);
        let load = load(Workload::Registration, &[(0.0, 25.0), (3.0, 0.8 * capacity / 4.0)], 7.0);
        let name = format!("{capacity:>6}/s, from 100/s to 80%, {latency} s away");
        assert_nothing_is_refused(&name, Setup::new([server.clone(), server], [load]));
    }
}
