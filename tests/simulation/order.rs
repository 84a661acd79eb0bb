//! Who is refused first, whatever the bottleneck.

use diagate::internals::sim::hss::{self, Behaviour};
use diagate::internals::sim::load::{self, Population, Report, Workload};

use crate::setup::{Setup, completion_rate, distant, during, load, refused_share, seconds, server};
use crate::world::World;

/// One CSCF, with 1% each of emergency and MPS users.
fn client(workload: Workload, rate: f64) -> load::Settings {
    let population = Population { emergency: 0.01, mps: 0.01, ..Default::default() };
    load::Settings { clients: 1, population, ..load(workload, &[(0.0, rate)], 8.0) }
}

fn priority_refusals(report: &Report) -> u64 {
    report.classes.emergency.counts.refused + report.classes.mps.counts.refused
}

#[test]
fn the_client_over_its_fair_share_is_refused_first() {
    // Together they may have 1,000 registrations a second.
    let client = |rate| load::Settings { population: Population::default(), ..client(Workload::Registration, rate) };
    let reports =
        World::new(Setup::new([server(2000.0), server(2000.0)], [200.0, 2000.0, 8000.0].map(client))).finish();
    let rates: Vec<f64> = reports.iter().map(|report| completion_rate(during(report, 1.0, 8.0))).collect();
    println!("clients offering 200, 2000 and 8000 a second complete {rates:.0?}");
    assert_eq!(reports[0].refused, 0, "{}", reports[0]);
    assert!(rates[1..].iter().all(|rate| (360.0..440.0).contains(rate)), "{rates:?}");
}

#[test]
fn calls_go_before_new_registrations() {
    let loads = [client(Workload::Lir, 500.0), client(Workload::Registration, 2500.0)];
    let reports = World::new(Setup::new([server(1000.0)], loads)).finish();
    assert!(reports[0].refused == 0 && reports[1].refused > 10_000, "{}\n{}", reports[0], reports[1]);
}

#[test]
fn a_user_who_repeats_gains_nothing() {
    for repeated in [Workload::Mar, Workload::Sar, Workload::Registration] {
        let one_user =
            load::Settings { population: Population { users: 1, ..Default::default() }, ..client(repeated, 5000.0) };
        let reports =
            World::new(Setup::new([server(1000.0)], [client(Workload::Registration, 60.0), one_user])).finish();
        assert_eq!(reports[0].refused, 0, "{repeated:?}\n{}", reports[0]);
    }
}

#[test]
fn no_user_is_shut_out_for_good() {
    // 200 phones keep trying, on a CSCF that is as far over its share as the other, in a storm that has set in
    // before they come, and outlasts them.
    let pace = load(Workload::Registration, &[(0.0, 0.001), (3.0, 1000.0)], 8.0).pace;
    let persistent = load::Settings {
        pace,
        count: 200,
        retries: 60,
        retry_after: seconds(0.1),
        ..client(Workload::Registration, 1000.0)
    };
    let storm = load::Settings { duration: seconds(20.0), ..client(Workload::Registration, 1000.0) };
    let reports = World::new(Setup::new([server(500.0)], [persistent, storm])).finish();
    let counts = reports[0].classes.ordinary.counts;
    assert!(counts.retried > counts.started && counts.completed == counts.started, "{}", reports[0]);
}

#[test]
fn an_untrusted_clients_marks_count_for_nothing() {
    let mut setup = Setup::new([server(1000.0)], [client(Workload::Registration, 2500.0)]);
    setup.relay.clients[0].trust_priority = false;
    let report = World::new(setup).finish().remove(0);
    assert!(report.classes.iter().all(|(_, class)| class.counts.completed < class.counts.started / 4), "{report}");
}

#[test]
fn a_cap_is_held_at_the_cost_of_new_ordinary_registrations() {
    type Cap = fn(&mut Setup);
    let caps: [(&str, Cap); 3] = [
        ("the client's max_rate", |setup| setup.relay.clients[0].max_rate = Some(1000)),
        ("the server's max_rate", |setup| setup.relay.pools[0].servers[0].max_rate = Some(1000)),
        ("the server's max_pending", |setup| setup.relay.pools[0].servers[0].max_pending = Some(20)),
    ];
    for (name, cap) in caps {
        // With the network's share, a round trip takes 20 ms.
        let mut setup = Setup::new([distant(0.01975)], [client(Workload::Registration, 2500.0)]);
        cap(&mut setup);
        let report = World::new(setup).finish().remove(0);
        let rate = 4.0 * completion_rate(during(&report, 2.0, 8.0));
        println!("1000 requests a second by {name}: {rate:.0} went into completed registrations");
        assert!((970.0..=1020.0).contains(&rate) && priority_refusals(&report) == 0, "{name}\n{report}");
    }
}

#[test]
fn a_relay_that_is_short_of_cpu_refuses_in_the_same_order() {
    for (lag, spares_under_way) in [(0.3, true), (1.5, false)] {
        let mut world = World::new(Setup::new([hss::Settings::default()], [client(Workload::Registration, 1000.0)]));
        for (time, lag) in [(2.0, Some(lag)), (4.0, None)] {
            world.run_to(time);
            world.lag = lag.map(seconds);
        }
        let report = world.finish().remove(0);
        let ordinary = report.classes.ordinary.counts;
        assert!(ordinary.refused > 1000 && priority_refusals(&report) == 0, "{report}");
        assert_eq!(ordinary.succeeded == 4 * ordinary.completed, spares_under_way, "{report}");
        assert_eq!(refused_share(during(&report, 4.25, 8.0)), 0.0);
    }
}

#[test]
fn retries_add_at_most_a_tenth_to_a_pool_that_is_busy_throughout() {
    let busy = hss::Settings { behaviour: Behaviour::Fail(3004), ..Default::default() };
    let load = load(Workload::Uar, &[(0.0, 1000.0)], 8.0);
    let mut world = World::new(Setup::new([busy.clone(), busy.clone(), busy], [load]));
    let report = world.finish().remove(0);
    let sent: u64 = (0..3).map(|server| world.counts(server).requests).sum();
    assert!(report.lost == 0 && sent <= report.requests * 11 / 10 + 32, "{sent}\n{report}");
}
