//! Traffic and failures that must not be taken for overload, and must not use up what others need.

use diagate::internals::sim::hss::parts::Command;
use diagate::internals::sim::hss::{self, Parts, Preset};
use diagate::internals::sim::load::{self, Population, Report, Workload};

use super::kind::{Kind, Onset, Storm};
use crate::setup::{Setup, completion_rate, during, load, refused_share, seconds, server};
use crate::world::World;

/// Two servers, good for 100 registrations a second together.
fn threads(change: impl FnOnce(&mut Parts)) -> hss::Settings {
    let mut parts = Preset::Threads.parts();
    change(&mut parts);
    hss::Settings { servers: 2, ..parts.into() }
}

/// 2% of them are emergencies.
fn registrations(rates: &[(f64, f64)]) -> load::Settings {
    let population = Population { users: u32::MAX, emergency: 0.02, ..Default::default() };
    load::Settings { population, ..load(Workload::Registration, rates, 20.0) }
}

fn assert_all_complete(class: &load::ClassReport, report: &Report) {
    assert!(class.counts.started > 0 && class.counts.completed == class.counts.started, "{report}");
}

/// `loads`: how many of the calm cases the HSS carries alone.
fn assert_unharmed(kind: &Kind, loads: usize) {
    let calm = kind.calm();
    assert!(calm.len() == loads && calm.iter().all(|calm| calm.completed >= 0.999), "{}: {calm:?}", kind.name);
}

/// 200 phones at once every 4 s, which is 2 s of work.
fn bursts() -> load::Settings {
    let rates = (0..5).flat_map(|n| [(4.0 * f64::from(n), 20_000.0), (4.0 * f64::from(n) + 0.01, 0.001)]);
    registrations(&rates.collect::<Vec<_>>())
}

#[test]
fn a_burst_waits_unless_the_operator_has_bounded_the_wait() {
    let mut setup = Setup::new([server(200.0), server(200.0)], [bursts()]);
    let patient = World::new(setup.clone()).finish().remove(0);
    assert_eq!(patient.refused, 0, "{patient}");

    setup.relay.pools[0].queue_wait = Some(seconds(0.25));
    let bounded = World::new(setup).finish().remove(0);
    let longest = bounded.classes.ordinary.refusal_latency_us.unwrap().max;
    assert!(bounded.refused > bounded.classes.ordinary.counts.started / 2 && longest < 1e6, "{bounded}");
}

#[test]
fn phones_in_a_loop_spend_only_their_allowance() {
    // 40 phones, each of which starts an emergency registration 20 times a second.
    let population = Population { users: 40, emergency: 1.0, ..Default::default() };
    let looping = load::Settings { population, ..load(Workload::Registration, &[(0.0, 800.0)], 20.0) };
    let reports = World::new(Setup::new([threads(|_| {})], [registrations(&[(0.0, 50.0)]), looping])).finish();
    assert_all_complete(&reports[0].classes.emergency, &reports[0]);
    let [others, looping] = [0, 1].map(|client| during(&reports[client], 8.0, 20.0));
    assert!(refused_share(others) == 0.0 && completion_rate(looping) > 5.0, "{}\n{}", reports[0], reports[1]);
}

#[test]
fn beyond_its_allowance_a_phone_is_still_served_when_there_is_room() {
    let population = Population { users: 1, emergency: 1.0, ..Default::default() };
    let looping = load::Settings { population, ..load(Workload::Registration, &[(0.0, 20.0)], 10.0) };
    let mut world = World::new(Setup::new([threads(|_| {})], [looping]));
    let report = world.finish().remove(0);
    assert!(report.refused == 0 && world.snapshots()[0].totals.demoted > report.requests / 2, "{report}");
}

#[test]
fn failures_that_do_not_grow_with_load_lower_no_limit() {
    type Change = fn(&mut Parts);
    let failures: [Change; 2] = [|parts| parts.unknown_users = 0.3, |parts| parts.failing_users = 0.3];
    for failure in failures {
        let mut world = World::new(Setup::new([threads(failure)], [registrations(&[(0.0, 100.0)])]));
        let report = world.finish().remove(0);
        let refused: u64 = world.snapshots()[0].totals.refused.as_flattened().iter().sum();
        assert!(refused == 0 && report.classes.ordinary.counts.completed > 1200, "{refused}\n{report}");
    }
}

#[test]
fn requests_that_are_dropped_whatever_the_load_keep_out_no_others() {
    for capacity in [200.0, 5000.0] {
        let mut dropping = server(capacity);
        dropping.parts.dropped_requests = 0.1;
        let mut world = World::new(Setup::new([dropping], [load(Workload::Uar, &[(0.0, capacity / 2.0)], 20.0)]));
        let report = world.finish().remove(0);
        assert!(report.requests == world.counts(0).requests - world.counts(0).retransmitted, "{report}");
    }
}

#[test]
fn a_command_that_is_never_answered_holds_no_place() {
    let never = threads(|parts| parts.never_answered.push(Command::Lir));
    let mut setup = Setup::new([never], [registrations(&[(0.0, 30.0)]), load(Workload::Lir, &[(0.0, 16.0)], 20.0)]);
    setup.relay.pools[0].servers.iter_mut().for_each(|server| server.max_pending = Some(12));
    let reports = World::new(setup).finish();
    assert!(reports[0].refused == 0 && reports[1].refused == reports[1].requests, "{}\n{}", reports[0], reports[1]);
}

#[test]
fn a_priority_request_that_is_failed_or_dropped_is_sent_again() {
    type Change = fn(&mut Parts);
    let mishaps: [Change; 2] = [|parts| parts.failing_requests = 0.05, |parts| parts.dropped_requests = 0.05];
    for (mishap, rate) in mishaps.into_iter().flat_map(|mishap| [(mishap, 50.0), (mishap, 1000.0)]) {
        let report = World::new(Setup::new([threads(mishap)], [registrations(&[(0.0, rate)])])).finish().remove(0);
        assert_all_complete(&report.classes.emergency, &report);
    }
}

/// Kinds that easily cost a limiter its emergency registrations, or most of their capacity.
#[test]
fn awkward_kinds_keep_their_capacity_and_their_priority_traffic() {
    let cases = [
        // Costs that are learnt in its queue make it seem ever larger.
        (40256, 2.0, Onset::Cold),
        // One instance keeps its short queue full, so that the other's requests all fail.
        (30192, 50.0, Onset::Linked),
        // Its servers share a database, and one with a low limit gets little of it.
        (30068, 50.0, Onset::Warm),
        // It is so quick that its answers often come together, although it is full.
        (117, 50.0, Onset::Linked),
        // It answers in batches, and its short queue cannot take a batch of requests.
        (50471, 10.0, Onset::Warm),
        // Its short queue keeps every answer prompt, and fails so many from the start that they seem to fail anyway.
        (40255, 50.0, Onset::Cold),
        // It answers UARs from a cache, serves the newest MAR first, and slows down as the others pile up.
        (60317, 50.0, Onset::Warm),
        (28, 10.0, Onset::Cold),
        // It starves requests, which look as if they were dropped.
        (60516, 2.0, Onset::Warm),
        // It does so in a database that a sibling keeps busy, and which slows down under them.
        (70842, 2.0, Onset::Linked),
        (91289, 50.0, Onset::Linked),
        // It is quick, and drops whatever comes in a clump.
        (71715, 2.0, Onset::Warm),
        // It needs hundreds pending for the priority traffic alone, long before its costs are known well.
        (70392, 2.0, Onset::Cold),
        // It is distant, and its tiny queue fails most of any clump, also one of priority requests.
        (80116, 10.0, Onset::Cold),
        // It serves the newest first, and is still at work on one instance's requests when the other hears nothing.
        (80531, 50.0, Onset::Linked),
        (80674, 10.0, Onset::Linked),
        // Two instances crowd it so evenly that it seems far away.
        (80648, 50.0, Onset::Linked),
        // A fifth of its users get 5012, as slowly as others are served.
        (80120, 2.0, Onset::Cold),
        // Two instances fill its short queue while each has few requests pending.
        (80039, 10.0, Onset::Linked),
        // One of them gets nothing but failures, and has no answer of its own to wait for.
        (90118, 10.0, Onset::Linked),
        (91546, 10.0, Onset::Linked),
        // Its one thread always finds the other instance's request newer, or has just room for that.
        (120_137, 5.0, Onset::Linked),
        (121_225, 10.0, Onset::Linked),
        // It has a short queue for each user, which fails a request many times in a row.
        (121_647, 2.0, Onset::Warm),
        // One server gets little of a shared database, and its sibling's retries would pile up there.
        (121_245, 2.0, Onset::Cold),
    ];
    for (seed, times, onset) in cases {
        let storm = Kind::random(seed).storm(times, onset);
        assert!(storm.goodput > 0.7 && storm.priority_failures == 0, "--random {seed}: {storm:?}");
    }
}

/// It serves the newest request first, and slows down under the others. Once it has jammed, the priority traffic of two
/// instances is more than it can do.
#[test]
fn linked_instances_let_a_jammed_server_catch_up() {
    let mut kind = Kind::random(120_844);
    for _ in 0..16 {
        let storm = kind.storm(10.0, Onset::Linked);
        assert!(storm.goodput > 0.5 && storm.priority_failures == 0, "seed {}: {storm:?}", kind.seed);
        kind.seed += 1;
    }
}

/// Each drop costs these servers' requests a large part of their timeout.
#[test]
fn slow_servers_that_drop_requests_lose_no_priority_traffic() {
    // One thread that is sometimes stuck for seconds; pauses; a shared database with room for three.
    for (seed, times, onset) in
        [(111_678, 2.0, Onset::Warm), (111_054, 2.0, Onset::Linked), (110_350, 10.0, Onset::Cold)]
    {
        let storm = Kind::random(seed).storm(times, onset);
        assert!(storm.goodput > 0.8 && storm.priority_failures == 0, "--random {seed}: {storm:?}");
    }
}

/// The mean of six draws of a warm storm.
fn mean_of(mut kind: Kind, times: f64, figure: fn(Storm) -> f64) -> f64 {
    let draw = |_| {
        kind.seed += 1;
        figure(kind.storm(times, Onset::Warm))
    };
    (0..6).map(draw).sum::<f64>() / 6.0
}

#[test]
fn a_large_server_that_drops_requests_is_soon_back_at_work() {
    let goodput = mean_of(Kind::random(140_533), 10.0, |storm| storm.goodput);
    assert!(goodput > 0.88, "{goodput}");
}

/// Each would gain by a higher limit what the other loses.
#[test]
fn servers_that_share_a_database_keep_priority_traffic_quick_through_a_long_storm() {
    for seed in [140_382, 140_565] {
        let delay = mean_of(Kind { least_storm: 100.0, ..Kind::random(seed) }, 2.0, |storm| storm.priority_delay);
        assert!(delay < 0.4, "--random {seed}: {delay}");
    }
}

#[test]
fn refusals_come_at_once_in_a_mild_storm() {
    // One instance's queue grows seconds later than the other's; the servers take a second for eight requests.
    for (seed, onset) in [(306, Onset::Linked), (90, Onset::Warm)] {
        let storm = Kind::random(seed).storm(2.0, onset);
        assert!(storm.prompt >= 0.9 && storm.goodput >= 0.9, "--random {seed}: {storm:?}");
    }
}

/// Kinds that easily seem full, since their latency is mostly the wait for the next batch of answers.
#[test]
fn nothing_is_refused_while_the_server_has_idle_threads() {
    // A few noisy figures; a burst of MARs that go out in clumps; first answers that are quick by chance; a
    // curve that is flat by chance.
    for (seed, loads) in [(30465, 3), (71931, 2), (70143, 3), (130_826, 2)] {
        assert_unharmed(&Kind::random(seed), loads);
    }
}

/// The first answers to a command are far quicker than most, so that the others seem to have waited.
#[test]
fn costs_that_vary_widely_are_not_taken_for_a_queue() {
    for (seed, draw) in [(130_147, 0), (130_584, 1)] {
        let mut kind = Kind::random(seed);
        kind.seed += draw;
        assert_unharmed(&kind, 2);
    }
}

/// Their queues are short, and still take most of the timeout now and then.
#[test]
fn a_small_server_that_is_nearly_full_loses_nothing() {
    for seed in [120_311, 120_638, 121_980, 121_542] {
        let calm = Kind::random(seed).calm();
        assert!(calm.len() >= 2 && calm.iter().all(|calm| calm.completed >= 0.999), "--random {seed}: {calm:?}");
    }
}

#[test]
fn requests_that_overflow_a_short_queue_below_capacity_are_sent_until_they_fit() {
    // The last two fail registrations under way with hardly more pending than usual.
    for (seed, loads) in [(91054, 1), (91108, 1), (130_505, 3), (120_007, 2)] {
        assert_unharmed(&Kind::random(seed), loads);
    }
}
