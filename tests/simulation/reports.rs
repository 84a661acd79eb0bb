//! Obeying DOIC and Load reports.

use diagate::internals::sim::hss::{self, Demand, LoadReport, Overload, Scope};
use diagate::internals::sim::load::{self, Activity, Population, Report, Workload};

use crate::setup::{Setup, completion_rate, during, load, refused_share, seconds};
use crate::world::World;

const SCOPES: [Scope; 3] = [Scope::Host, Scope::Realm, Scope::Peer];

fn reporting(scope: Scope, demand: Demand) -> hss::Settings {
    hss::Settings { overload: Some(Overload { scope, demand, lasts: None }), ..Default::default() }
}

/// UARs, of which a share is for emergencies.
fn uars(rate: f64, emergency: f64, duration: f64) -> load::Settings {
    load::Settings {
        population: Population { emergency, ..Default::default() },
        warmup: seconds(0.25),
        ..load(Workload::Uar, &[(0.0, rate)], duration)
    }
}

fn run(setup: Setup) -> Report {
    let report = World::new(setup).finish().remove(0);
    assert_eq!(report.lost, 0, "{report}");
    report
}

fn refused(counts: &Activity) -> f64 {
    100.0 * counts.refused as f64 / counts.requests() as f64
}

#[test]
fn a_loss_report_is_met_without_touching_priority_traffic() {
    for (scope, workers) in SCOPES.into_iter().zip([1, 2, 1]) {
        for percent in [10, 50, 90] {
            let report = run(Setup {
                workers,
                ..Setup::new([reporting(scope, Demand::Loss(percent))], [uars(2000.0, 0.05, 5.0)])
            });
            let met = 100.0 * report.refused as f64 / report.requests as f64;
            println!("{scope:?} report of {percent}% loss: {met:.2}% refused");
            assert!((met - f64::from(percent)).abs() <= 2.0, "{report}");
            assert_eq!(report.classes.emergency.counts.refused, 0, "{report}");
        }
    }
}

#[test]
fn priority_traffic_is_cut_only_by_what_the_rest_cannot_give() {
    let report = run(Setup::new([reporting(Scope::Host, Demand::Loss(90))], [uars(2000.0, 0.2, 5.0)]));
    let [ordinary, emergency] =
        [&report.classes.ordinary, &report.classes.emergency].map(|class| refused(&class.counts));
    println!(
        "90% loss with 20% emergencies: {ordinary:.1}% of ordinary and {emergency:.1}% of emergency requests refused"
    );
    assert!(ordinary > 99.5 && (emergency - 50.0).abs() < 5.0, "{report}");
}

#[test]
fn a_loss_report_spares_registrations_under_way() {
    for percent in [10, 50, 90] {
        let registrations =
            load::Settings { warmup: seconds(1.0), ..load(Workload::Registration, &[(0.0, 1000.0)], 5.0) };
        let report = run(Setup::new([reporting(Scope::Host, Demand::Loss(percent))], [registrations]));
        let met = 100.0 * refused_share(during(&report, 1.0, 6.0));
        let useful = 4.0 * report.classes.ordinary.counts.completed as f64 / report.succeeded as f64;
        println!(
            "{percent}% loss of registrations: {met:.2}% refused, {:.1}% of the rest completed one",
            100.0 * useful
        );
        assert!((met - f64::from(percent)).abs() <= 2.0 && useful > 0.97, "{report}");
    }
}

#[test]
fn a_report_is_enforced_once_when_the_client_reacts_too() {
    for (scope, named) in [(Scope::Host, false), (Scope::Host, true), (Scope::Realm, false), (Scope::Peer, false)] {
        let destination_host = named.then(|| "hss1.ims.example.org".into());
        let load = load::Settings { doic: true, destination_host, ..uars(4000.0, 0.0, 5.0) };
        let report = run(Setup::new([reporting(scope, Demand::Loss(50))], [load]));
        let met = refused(&report.classes.ordinary.counts);
        println!("{scope:?} report of 50% loss, DOIC client, host named: {named}: {met:.2}% held back or refused");
        assert!((met - 50.0).abs() <= 2.0, "{report}");
    }
}

#[test]
fn what_a_report_takes_is_diverted_to_a_server_with_room() {
    let servers = [reporting(Scope::Host, Demand::Loss(50)), hss::Settings::default()];
    let mut world = World::new(Setup::new(servers, [uars(2000.0, 0.0, 5.0)]));
    let report = world.finish().remove(0);
    let share = world.counts(0).requests as f64 / report.requests_with_warmup as f64;
    assert!(report.succeeded == report.requests && (share - 0.25).abs() < 0.02, "{share}\n{report}");
}

#[test]
fn a_rate_report_is_held() {
    for scope in SCOPES {
        for (rate, offered) in [(100, 1000.0), (1000, 1500.0), (1000, 10_000.0)] {
            let load = load::Settings { clients: 1, ..uars(offered, 0.02, 6.0) };
            let report = run(Setup::new([reporting(scope, Demand::Rate(rate))], [load]));
            let held = completion_rate(during(&report, 1.0, 6.0));
            println!("{scope:?} report of {rate}/s with {offered}/s offered: {held:.1}/s served");
            assert!((held / f64::from(rate) - 1.0).abs() <= 0.02, "{report}");
            assert_eq!(report.classes.emergency.counts.refused, 0, "{report}");
        }
    }
}

/// The seconds from `from` until the last refusal.
fn recovery(report: &Report, from: f64) -> f64 {
    let last = report.series.iter().rfind(|interval| interval.sum(|activity| activity.refused) > 0);
    last.expect("the report had an effect").second - from
}

#[test]
fn full_traffic_is_back_within_five_seconds_of_a_reports_end() {
    for scope in SCOPES {
        for demand in [Demand::Loss(90), Demand::Rate(10)] {
            let overload = Some(Overload { scope, demand, lasts: Some(seconds(2.0)) });
            let report = run(Setup::new([hss::Settings { overload, ..Default::default() }], [uars(1000.0, 0.0, 9.0)]));
            println!("{scope:?} {demand:?} withdrawn: full traffic after {:.2} s", recovery(&report, 2.0));
            assert!(recovery(&report, 2.0) <= 5.0, "{report}");
        }
    }
}

#[test]
fn a_report_that_stops_everything_is_left_by_probing() {
    /// The simulated HSS's OC-Validity-Duration.
    const VALIDITY: f64 = 10.0;
    for demand in [Demand::Loss(100), Demand::Rate(0)] {
        // The report is renewed by the first probes, and withdrawn while the relay sends nothing.
        let overload = Some(Overload { scope: Scope::Host, demand, lasts: Some(seconds(1.5 * VALIDITY)) });
        let report = run(Setup::new([hss::Settings { overload, ..Default::default() }], [uars(500.0, 0.0, 28.0)]));
        let probes = completion_rate(during(&report, 1.0, 2.0 * VALIDITY)) * (2.0 * VALIDITY - 1.0);
        let recovery = recovery(&report, 2.0 * VALIDITY);
        println!("{demand:?}: {probes:.0} probes while it stood, full traffic {recovery:.2} s after it ran out");
        assert!((1.0..=20.0).contains(&probes) && recovery <= 5.0, "{report}");
    }
}

#[test]
fn load_values_set_the_shares() {
    for (rate, weight, expected) in [(500.0, 1, 75.0), (20_000.0, 1, 75.0), (2000.0, 3, 50.0)] {
        let server = |value| hss::Settings { load: Some(LoadReport::Fixed(value)), ..Default::default() };
        let mut setup = Setup::new([server(60_000), server(20_000)], [uars(rate, 0.0, 3.0)]);
        setup.relay.pools[0].servers[1].weight = weight;
        let mut world = World::new(setup);
        let sent = world.finish()[0].requests_with_warmup;
        let share = 100.0 * world.counts(0).requests as f64 / sent as f64;
        println!("Load-Values 60000 and 20000, weights 1 and {weight}, {rate}/s: {share:.1}% to the first");
        assert!((share - expected).abs() <= 3.0);
    }
}
