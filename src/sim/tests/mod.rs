//! The two models against each other, joined in memory.

mod real_users;
mod search;

use std::time::Duration;

use super::hss::{self, Behaviour, Demand, Hss, Overload, Parts, Scope};
use super::load::{self, Load, Pace, Population, Report, Workload};
use super::{ConnectionId, Model, Side, codes};
use crate::time::Time;
use crate::wire::codes::{application, avp, command};
use crate::wire::{Avps, Framer, Header, flags};

const SECOND: Duration = Duration::from_secs(1);

/// Every connection has the same id at both ends. Bytes take no time.
struct Pair {
    load: Load,
    hss: Hss,
    now: Time,
}

impl Pair {
    fn new(load: load::Settings, hss: hss::Settings) -> Pair {
        let endpoints = load.clients * load.relays;
        let mut pair = Pair { load: Load::new(load, Time::ZERO), hss: Hss::new(&hss), now: Time::ZERO };
        (0..endpoints).for_each(|endpoint| pair.connect(endpoint));
        pair
    }

    fn connect(&mut self, endpoint: usize) {
        self.load.handle_connected(endpoint, Side::Dialled, vec![[127, 0, 0, 1].into()]);
        self.hss.handle_connected(endpoint % self.hss.servers.len(), Side::Accepted, vec![[127, 0, 0, 1].into()]);
    }

    fn close(&mut self, id: ConnectionId) {
        self.load.handle_closed(id, self.now);
        self.hss.handle_closed(id, self.now);
    }

    /// `tamper` sees every Cx message, and may change it or add to it.
    fn run_until(&mut self, end: Time, mut tamper: impl FnMut(&mut Vec<u8>)) {
        while !self.load.is_finished() && self.now < end {
            if let Some((id, bytes)) = take_output(&mut self.load, &mut tamper) {
                self.hss.handle_input(id, &bytes, self.now).unwrap();
            } else if let Some((id, bytes)) = take_output(&mut self.hss, &mut tamper) {
                if self.load.handle_input(id, &bytes, self.now).is_err() {
                    self.close(id);
                }
            } else {
                self.now = self.now.max(self.load.poll_deadline().min(self.hss.poll_deadline()).min(end));
                self.load.handle_timeout(self.now);
                self.hss.handle_timeout(self.now);
            }
        }
    }

    fn run(&mut self, tamper: impl FnMut(&mut Vec<u8>)) -> Report {
        self.run_until(Time::NEVER, tamper);
        self.load.report().unwrap()
    }
}

fn take_output(model: &mut impl Model, tamper: &mut impl FnMut(&mut Vec<u8>)) -> Option<(ConnectionId, Vec<u8>)> {
    let id = model.connections().poll_writable()?;
    let (connection, mut bytes) = (&mut model.connections()[id], Vec::new());
    for message in Framer::default().feed(connection.output(), usize::MAX) {
        let mut message = message.unwrap().to_vec();
        if Header::of(&message).application == application::CX {
            tamper(&mut message);
        }
        bytes.extend(message);
    }
    connection.handle_written(connection.output().len());
    Some((id, bytes))
}

fn open_loop(workload: Workload, per_second: f64) -> load::Settings {
    let pace = Pace::Open { per_second, changes: Vec::new(), poisson: false };
    load::Settings { workload, pace, duration: SECOND, ..Default::default() }
}

fn messages_of_one_registration(load: load::Settings) -> Vec<Vec<u8>> {
    let mut messages = Vec::new();
    let population = Population { users: 1, ..load.population };
    Pair::new(load::Settings { count: 1, population, ..load }, Default::default())
        .run(|seen| messages.push(seen.clone()));
    messages
}

#[test]
fn a_registration_is_four_exchanges_of_realistic_size() {
    let messages = messages_of_one_registration(open_loop(Workload::Registration, 10.0));
    let commands: Vec<u32> = messages.iter().map(|message| Header::of(message).command).collect();
    assert_eq!(commands, [300, 300, 303, 303, 300, 300, 301, 301]);
    assert_eq!([messages[0].len(), messages[1].len()], [312, 200]);
    assert!((2700..2900).contains(&messages[7].len()), "the SAA has {} bytes", messages[7].len());
}

#[test]
fn the_challenge_holds_the_users_ha1() {
    let messages = messages_of_one_registration(open_loop(Workload::Registration, 10.0));
    let item = Avps::of(&messages[3]).get(codes::SIP_AUTH_DATA_ITEM).unwrap();
    let ha1 = item.children().get(codes::SIP_DIGEST_AUTHENTICATE).unwrap().children().get(codes::DIGEST_HA1).unwrap();
    // printf user0000000000@ims.example.org:ims.example.org:secret | md5sum
    assert_eq!(ha1.data, b"08d1866c4cc1d30d301b2696cca61ef8");
}

#[test]
fn only_uars_carry_the_emergency_flag() {
    for (flag_first_only, expected) in [(false, vec![0, 4]), (true, vec![0])] {
        let population = Population { emergency: 1.0, ..Default::default() };
        let load = load::Settings { population, flag_first_only, ..open_loop(Workload::Registration, 10.0) };
        let messages = messages_of_one_registration(load);
        let flagged: Vec<usize> = (0..8).filter(|&n| Avps::of(&messages[n]).get(avp::UAR_FLAGS).is_some()).collect();
        assert_eq!(flagged, expected);
    }
}

#[test]
fn a_closed_loop_runs_at_the_servers_capacity() {
    let load = load::Settings { warmup: SECOND, duration: 2 * SECOND, ..Default::default() };
    let report = Pair::new(load, Parts::plain(1000.0).into()).run(|_| {});
    assert_eq!((report.requests, report.succeeded), (2000, 2000));
    assert!((report.latency_us.unwrap().p50 - 128e3).abs() < 1e3);
}

#[test]
fn a_swamped_server_goes_on_serving_requests_that_have_timed_out() {
    let load = load::Settings { timeout: SECOND / 2, ..open_loop(Workload::Uar, 1000.0) };
    let report = Pair::new(load, Parts::plain(100.0).into()).run(|_| {});
    assert_eq!((report.succeeded, report.lost, report.wrong_answers), (55, 945, 0));
    assert!(report.late_answers > 90);
}

/// For UARs that are sent all at once, the milliseconds after which each succeeds.
fn answer_times(parts: Parts, count: usize) -> Vec<Option<u64>> {
    let load = load::Settings { clients: 1, count: count as u64, ..open_loop(Workload::Uar, 1e8) };
    let (mut pair, mut times, mut first) = (Pair::new(load, parts.into()), vec![None; count], None);
    for millis in 0..1000 {
        pair.run_until(Time::ZERO + Duration::from_micros(1000 * millis + 500), |message| {
            let (header, is_success) = (Header::of(message), Avps::of(message).get(avp::RESULT_CODE).is_none());
            let index = (header.hop_by_hop - *first.get_or_insert(header.hop_by_hop)) as usize;
            if !header.is_request() && is_success {
                times[index] = Some(millis);
            }
        });
    }
    times
}

#[test]
fn each_part_shapes_the_answers_as_it_says() {
    let cases: [(&[&str], [Option<u64>; 4]); 8] = [
        (&["cost=10ms"], [10, 20, 30, 40].map(Some)),
        (&["cost=10ms,threads=2"], [10, 10, 20, 20].map(Some)),
        (&["cost=10ms,order=newest"], [10, 40, 30, 20].map(Some)),
        (&["cost=10ms,crowding=1"], [10, 40, 60, 70].map(Some)),
        (&["cost=10ms,threads=4", "mar=50ms"], [10; 4].map(Some)),
        (&["cost=10ms,threads=4", "uar=5ms"], [15, 20, 25, 30].map(Some)),
        (&["cost=10ms,room=1,full=5012"], [Some(10), Some(20), None, None]),
        (&["cost=10ms,room=25ms,full=silence"], [Some(10), Some(20), Some(30), None]),
    ];
    for (stages, expected) in cases {
        let parts = Parts { stages: stages.iter().map(|stage| stage.parse().unwrap()).collect(), ..Parts::default() };
        assert_eq!(answer_times(parts, 4), expected, "{stages:?}");
    }
    let batched = answer_times(Parts { batches: Some(SECOND / 10), ..Parts::plain(100.0) }, 40);
    assert!(batched.iter().flatten().all(|time| time % 100 == batched[0].unwrap() % 100), "{batched:?}");
}

#[test]
fn pauses_and_a_shared_stage_cost_their_share_of_capacity() {
    let paused = Parts { pauses: Some("250ms/1s".parse().unwrap()), ..Parts::plain(1000.0) };
    let shared = Parts { stages: vec!["cost=1ms,shared".parse().unwrap()], ..Parts::default() };
    for (parts, expected) in [(Parts::plain(1000.0), 8000), (paused, 6000), (shared, 4000)] {
        let load = load::Settings { relays: 2, warmup: SECOND, duration: 4 * SECOND, ..Default::default() };
        let pace = Pace::Closed { outstanding: 100 };
        let report =
            Pair::new(load::Settings { pace, ..load }, hss::Settings { servers: 2, ..parts.into() }).run(|_| {});
        assert!(report.succeeded.abs_diff(expected) < expected / 20, "{expected}\n{report}");
    }
}

#[test]
fn every_kind_of_wrong_answer_is_noticed() {
    type Case = (&'static str, fn(&mut Vec<u8>));
    let tamperings: [Case; 7] = [
        ("duplicate", |answer| answer.extend_from_within(..)),
        ("unknown_hop_by_hop", |answer| answer[12] ^= 0x40),
        ("wrong_end_to_end", |answer| answer[19] ^= 1),
        ("wrong_command", |answer| answer[7] ^= 1),
        ("wrong_session_id", |answer| answer[68] ^= 1),
        ("wrong_flags", |answer| answer[4] |= flags::ERROR),
        ("malformed", |answer| answer[25] = 0xff),
    ];
    for (flaw, tamper) in tamperings {
        let mut pair = Pair::new(open_loop(Workload::Uar, 10.0), Default::default());
        let report = pair.run(|message| {
            if !Header::of(message).is_request() {
                tamper(message);
            }
        });
        assert_eq!(Vec::from_iter(report.flaws), [(flaw, 10)]);
    }
}

#[test]
fn requests_on_a_lost_connection_are_sent_again_with_t() {
    let load = load::Settings { clients: 1, relays: 2, ..open_loop(Workload::Uar, 1000.0) };
    let mut pair = Pair::new(load, Parts { latency: SECOND / 10, ..Default::default() }.into());
    pair.run_until(Time::ZERO + SECOND / 2, |_| {});
    pair.close(0);
    let report = pair.run(|_| {});
    assert_eq!((report.succeeded, report.lost, report.wrong_answers), (1000, 0, 0));
    assert!(report.failovers > 20);
    assert_eq!(pair.hss.servers[0].counts.retransmitted, report.failovers);
}

#[test]
fn refused_phones_start_over_as_often_as_they_may() {
    let load = load::Settings { retries: 2, ..open_loop(Workload::Registration, 10.0) };
    let report = Pair::new(load, hss::Settings { behaviour: Behaviour::Fail(3004), ..Default::default() }).run(|_| {});
    let ordinary = report.classes.ordinary;
    assert_eq!((ordinary.counts.started, ordinary.counts.failed, ordinary.results["3004"]), (10, 10, 30));
}

#[test]
fn the_hss_sets_the_e_bit_on_just_the_protocol_errors() {
    for code in [2999, 3000, 3999, 4000] {
        let hss = hss::Settings { behaviour: Behaviour::Fail(code), ..Default::default() };
        let report = Pair::new(open_loop(Workload::Uar, 10.0), hss).run(|_| {});
        assert_eq!(Vec::from_iter(report.flaws), [], "{code}");
    }
}

#[test]
fn a_report_goes_only_to_a_client_that_offered_its_feature() {
    let cases = [
        (false, Scope::Realm, Demand::Loss(50), false),
        (true, Scope::Realm, Demand::Rate(50), false),
        (true, Scope::Realm, Demand::Loss(50), true),
        (true, Scope::Peer, Demand::Loss(50), true),
    ];
    for (doic, scope, demand, reported) in cases {
        let hss = hss::Settings { overload: Some(Overload { scope, demand, lasts: None }), ..Default::default() };
        let mut pair = Pair::new(load::Settings { doic, ..open_loop(Workload::Uar, 2000.0) }, hss);
        let succeeded = pair.run(|_| {}).succeeded;
        assert_eq!(pair.hss.servers[0].counts.overload_reports > 0, reported);
        assert!(succeeded.abs_diff(if reported { 1000 } else { 2000 }) < 100, "{succeeded} for {scope:?} {demand:?}");
    }
}

#[test]
fn the_control_loop_keeps_an_overloaded_server_full_and_its_queue_short() {
    let overload = Some(Overload { scope: Scope::Realm, demand: Demand::AutoLoss, lasts: None });
    let hss = hss::Settings { parts: Parts::plain(2000.0), overload, ..Default::default() };
    let load =
        load::Settings { doic: true, warmup: 4 * SECOND, duration: 4 * SECOND, ..open_loop(Workload::Uar, 10_000.0) };
    let report = Pair::new(load, hss).run(|_| {});
    assert!(report.answers_per_second > 1900.0 && report.latency_us.unwrap().p99 < 50e3, "{report}");
}

#[test]
fn a_registration_can_be_ended_by_an_rtr() {
    let hss = hss::Settings { terminate_after: Some(SECOND / 100), ..Default::default() };
    let mut pair = Pair::new(load::Settings { clients: 1, ..open_loop(Workload::Sar, 5.0) }, hss);
    let mut terminations = 0;
    pair.run(|message| terminations += u64::from(Header::of(message).command == command::REGISTRATION_TERMINATION));
    assert_eq!((terminations, pair.hss.servers[0].counts.rtr_answers["2001"]), (10, 5));
}
