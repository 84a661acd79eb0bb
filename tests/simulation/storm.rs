//! Registration storms.

use diagate::internals::routing::Balance;
use diagate::internals::sim::hss::parts::Room;
use diagate::internals::sim::hss::{self, Demand, LoadReport, Overload, Scope};
use diagate::internals::sim::load::{self, MpsMark, Pace, Population, Report, Scatter, Workload};

use crate::setup::{Setup, away, completion_rate, during, load, refused_share, seconds, server};
use crate::world::World;

/// The requests of one registration.
const STEPS: f64 = 4.0;
/// Until then the load is half of the capacity.
const ONSET: f64 = 1.0;

/// Two servers, offered a multiple of what they can do together.
#[derive(Clone, Copy, Debug)]
struct Storm {
    /// Requests per second.
    capacity: f64,
    times: f64,
    lasts: f64,
    reports: Option<(Scope, Demand)>,
}

impl Storm {
    /// A small server needs longer to give a telling count, and a mild storm to differ from a burst.
    fn new(capacity: f64, times: f64) -> Storm {
        Storm {
            capacity,
            times,
            lasts: (40_000.0 / capacity).clamp(2.5_f64.max(Storm::sets_in(times) + 1.0), 20.0),
            reports: None,
        }
    }

    /// By then its backlog is more than the timeout allows.
    fn sets_in(times: f64) -> f64 {
        (1.0 + 6.0 / (times - 1.0)).ceil()
    }

    fn setup(&self) -> Setup {
        let server = hss::Settings {
            overload: self.reports.map(|(scope, demand)| Overload { scope, demand, lasts: None }),
            load: self.reports.map(|_| LoadReport::Real),
            ..server(self.capacity / 2.0)
        };
        // 1% each of emergency and MPS users, but no more than fill half the capacity.
        let share = (0.25 / self.times).min(0.01);
        let full = self.capacity / STEPS;
        let load = load::Settings {
            population: Population { emergency: share, mps: share, ..Default::default() },
            warmup: seconds(ONSET),
            ..load(Workload::Registration, &[(0.0, full / 2.0), (ONSET, full * self.times)], self.lasts)
        };
        Setup::new([server.clone(), server], [load])
    }

    /// The p99 of a request, in milliseconds, when the same network has next to nothing to do.
    fn idle_p99(setup: &Setup) -> f64 {
        let loads = vec![load(Workload::Registration, &[(0.0, 5.0)], 2.0)];
        World::new(Setup { loads, table: None, ..setup.clone() }).finish()[0].latency_us.unwrap().p99 / 1e3
    }

    fn check(&self, variant: &str, change: impl FnOnce(&mut Setup)) -> World {
        let mut setup = self.setup();
        change(&mut setup);
        let (idle, mut world) = (Storm::idle_p99(&setup), World::new(setup));
        let prompt = world.prompt_refusals(ONSET + Storm::sets_in(self.times), ONSET + self.lasts);
        let report = world.finish().remove(0);
        self.assert_capacity_is_used(variant, &report, idle);
        assert_priority_is_untouched(&report, idle);
        let refusals = report.classes.ordinary.refusal_latency_us.unwrap();
        assert!(prompt >= 0.9, "only {prompt} of the refusals come at once: {refusals:?}");
        world
    }

    fn assert_capacity_is_used(&self, variant: &str, report: &Report, idle: f64) {
        // The first registrations of the storm take a moment to get through their four steps.
        let completed = completion_rate(during(report, ONSET + 0.5, ONSET + self.lasts)) * STEPS / self.capacity;
        let name = format!("{:>6}/s x{:<2} {variant}", self.capacity, self.times);
        println!("{name:<48} completed {:5.1}% of capacity; {}", 100.0 * completed, describe_priority(report, idle));
        assert!(completed >= 0.95, "{name}\n{report}");
    }
}

fn describe_priority(report: &Report, idle: f64) -> String {
    let classes = [("emergency", &report.classes.emergency), ("MPS", &report.classes.mps)];
    let describe = |(name, class): (&str, &load::ClassReport)| {
        let above = class.latency_us.map_or(f64::NAN, |latency| latency.p99 / 1e3 - idle);
        format!("{name} {}/{}, p99 +{above:.0} ms", class.counts.completed, class.counts.started)
    };
    classes.map(describe).join("; ")
}

fn assert_priority_is_untouched(report: &Report, idle: f64) {
    assert_eq!(report.lost, 0, "{report}");
    for class in [&report.classes.emergency, &report.classes.mps] {
        assert_untouched(class, idle + 50.0, report);
    }
}

fn assert_untouched(class: &load::ClassReport, p99_millis: f64, report: &Report) {
    assert!(class.counts.started > 0, "{report}");
    assert_eq!((class.counts.completed, class.counts.refused), (class.counts.started, 0), "{report}");
    assert!(class.latency_us.unwrap().p99 / 1e3 <= p99_millis, "{report}");
}

/// One test for each capacity and multiple, with silent servers and with reporting ones.
macro_rules! storms {
    ($($name:ident: $capacity:literal, $times:literal;)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn silent() {
                Storm::new($capacity, $times).check("silent", |_| {});
            }

            #[test]
            fn reporting() {
                check_reporting(Storm::new($capacity, $times), Scope::Host, Demand::AutoLoss);
            }
        }
    )*};
}

storms! {
    small_twice: 500.0, 2.0;
    small_ten_times: 500.0, 10.0;
    small_fifty_times: 500.0, 50.0;
    medium_twice: 5000.0, 2.0;
    medium_ten_times: 5000.0, 10.0;
    medium_fifty_times: 5000.0, 50.0;
    large_twice: 50_000.0, 2.0;
    large_ten_times: 50_000.0, 10.0;
    large_fifty_times: 50_000.0, 50.0;
}

fn check_reporting(storm: Storm, scope: Scope, demand: Demand) {
    let storm = Storm { reports: Some((scope, demand)), ..storm };
    storm.check(&format!("{scope:?} {demand:?}"), |_| {});
    // The adaptive limit leaves a server little to report, so it is also run with a backlog of 10 ms.
    let mut world = storm.check(&format!("{scope:?} {demand:?}, fixed cap"), |setup| {
        for server in &mut setup.relay.pools[0].servers {
            (server.adaptive_limit, server.max_pending) =
                (false, Some((0.01 * storm.capacity / 2.0).ceil() as u32 + 1));
        }
    });
    let counts = world.counts(0);
    assert!(counts.overload_reports > counts.served / 4, "the server hardly reported: {counts:?}");
}

#[test]
fn every_other_kind_of_report() {
    for scope in [Scope::Host, Scope::Peer] {
        check_reporting(Storm::new(2000.0, 10.0), scope, Demand::AutoRate);
    }
    check_reporting(Storm::new(2000.0, 10.0), Scope::Peer, Demand::AutoLoss);
}

#[test]
fn servers_that_answer_3004_when_full() {
    for (waiting, balance) in [(50, Balance::Load), (5, Balance::Load), (5, Balance::Identity)] {
        Storm::new(2000.0, 10.0).check(&format!("3004 beyond {waiting} waiting, {balance:?}"), |setup| {
            setup.servers.iter_mut().for_each(|server| server.parts.stages[0].room = Some(Room::Waiting(waiting)));
            setup.relay.pools[0].balance = balance;
        });
    }
}

#[test]
fn however_the_pool_is_balanced() {
    for balance in [Balance::Identity, Balance::Failover] {
        Storm::new(2000.0, 10.0).check(&format!("{balance:?} balance"), |setup| {
            setup.relay.pools[0].balance = balance;
            // Otherwise the second server is only for failures.
            setup.relay.pools[0].divert = balance == Balance::Failover;
        });
    }
}

#[test]
fn servers_of_unequal_size() {
    Storm::new(5000.0, 10.0).check("one server nine times the other", |setup| {
        setup.servers = Setup::new([server(500.0), server(4500.0)], []).servers;
    });
}

#[test]
fn a_storm_from_the_first_request() {
    for capacity in [500.0, 20_000.0] {
        Storm::new(capacity, 10.0).check("cold start", |setup| {
            setup.loads[0].pace =
                Pace::Open { per_second: 10.0 * capacity / STEPS, changes: Vec::new(), poisson: true };
            (setup.loads[0].warmup, setup.loads[0].duration) = (seconds(0.0), setup.loads[0].duration + seconds(ONSET));
        });
    }
}

#[test]
fn refused_phones_retry() {
    for capacity in [500.0, 5000.0] {
        Storm::new(capacity, 10.0).check("three retries", |setup| setup.loads[0].retries = 3);
    }
}

#[test]
fn however_priority_is_marked() {
    let storm = Storm::new(2000.0, 10.0);
    storm.check("first UAR flagged, Session-Priority", |setup| {
        (setup.loads[0].flag_first_only, setup.loads[0].mps_mark) = (true, MpsMark::SessionPriority);
    });
    storm.check("MPS by the table", |setup| {
        (setup.loads[0].mps_mark, setup.loads[0].population.users) = (MpsMark::Table, 100_000);
        setup.table = Some(setup.loads[0].population);
    });
}

#[test]
fn distant_servers() {
    Storm::new(5000.0, 10.0).check("50 ms away", |setup| {
        setup.servers.iter_mut().for_each(|server| *server = away(server.clone(), 0.05, 0.005));
    });
}

#[test]
fn clients_that_obey_the_relays_reports() {
    let report = Storm::new(2000.0, 10.0)
        .check("DOIC clients", |setup| (setup.loads[0].doic, setup.relay.clients[0].abates_by_priority) = (true, true))
        .finish()
        .remove(0);
    assert!(report.classes.ordinary.results["abated"] > report.refused * 3 / 4, "{report}");
}

#[test]
fn two_workers() {
    for (capacity, times) in [(500.0, 50.0), (20_000.0, 10.0)] {
        Storm::new(capacity, times).check("two workers", |setup| setup.workers = 2);
    }
}

#[test]
fn two_instances_share_the_servers() {
    for (capacity, times) in [(500.0, 2.0), (500.0, 50.0), (5000.0, 10.0), (20_000.0, 10.0)] {
        Storm::new(capacity, times).check("two instances", |setup| setup.instances = 2);
    }
    let reporting = Storm { reports: Some((Scope::Host, Demand::AutoLoss)), ..Storm::new(2000.0, 10.0) };
    reporting.check("two instances, reporting", |setup| setup.instances = 2);
}

#[test]
fn the_steps_of_a_registration_take_different_instances() {
    let storm = Storm::new(5000.0, 10.0);
    let mut setup = Setup { instances: 2, linked: true, ..storm.setup() };
    // A user who came twice within seconds would count as repeating.
    (setup.loads[0].scatter, setup.loads[0].population.users) = (Some(Scatter::Next), u32::MAX);
    let (idle, report) = (Storm::idle_p99(&setup), World::new(setup).finish().remove(0));
    storm.assert_capacity_is_used("two instances, scattered", &report, idle);
    assert_priority_is_untouched(&report, idle);
}

#[test]
fn capacity_halves_and_doubles() {
    const CHANGE: f64 = 3.0;
    for (capacity, factor) in [(1000.0, 0.5), (1000.0, 2.0), (10_000.0, 0.5), (10_000.0, 2.0)] {
        for reports in [None, Some((Scope::Host, Demand::AutoLoss))] {
            let storm = Storm { lasts: 9.0, reports, ..Storm::new(capacity, 10.0) };
            let (mut setup, after) = (storm.setup(), capacity * factor);
            setup.servers.iter_mut().for_each(|server| server.capacity_changes = vec![(seconds(CHANGE), after / 2.0)]);
            let (idle, report) = (Storm::idle_p99(&setup), World::new(setup).finish().remove(0));

            let settled = during(&report, CHANGE + 2.0, ONSET + storm.lasts).chunks(4);
            let shares: Vec<f64> = settled.map(|second| completion_rate(second) * STEPS / after).collect();
            let name =
                format!("{capacity:>6}/s to {after}/s, {}", if reports.is_some() { "reporting" } else { "silent" });
            println!("{name:<48} each second from 2 s on: {shares:.2?}; {}", describe_priority(&report, idle));
            assert!(shares.iter().all(|share| (0.9..=1.1).contains(share)), "{name}: {shares:?}");
            assert_priority_is_untouched(&report, idle);
        }
    }
}

#[test]
fn nothing_is_refused_once_the_storm_has_passed() {
    for (reports, doic) in [(None, false), (None, true), (Some((Scope::Host, Demand::AutoLoss)), false)] {
        let mut setup = Storm { reports, ..Storm::new(2000.0, 10.0) }.setup();
        setup.loads[0].doic = doic;
        setup.loads[0].pace = load(Workload::Registration, &[(0.0, 5000.0), (3.0, 400.0)], 0.0).pace;
        setup.loads[0].duration = seconds(9.0);
        assert_eq!(refused_share(during(&World::new(setup).finish()[0], 5.0, 10.0)), 0.0);
    }
}
