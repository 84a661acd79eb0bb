//! What is refused when the relay's own CPU is the bottleneck.

use std::time::Duration;

use diagate::internals::wire::codes::{avp, report_type, result};
use diagate::internals::wire::{AnswerScan, Outcome, Writer};

use crate::rig::{self, Rig, messages};
use crate::scene::{self, Report};

fn uar(user: u32, is_emergency: bool) -> Vec<u8> {
    let mut request = rig::uars(user..user + 1);
    Writer::extend(&mut request, 0, |avps| _ = avps.u32(avp::UAR_FLAGS, is_emergency.into()));
    request
}

/// How many of 80 requests are served on a connection that has waited this long to be read.
fn served(lag_millis: u64, emergency: bool) -> usize {
    let mut rig = Rig::new(rig::settings(), Vec::new(), 1);
    rig.workers[0].handle_backlog(rig.cscf, Some(rig.now));
    rig.now += Duration::from_millis(lag_millis);
    let requests: Vec<u8> = (0..80).flat_map(|user| uar(user, emergency)).collect();
    let outcomes: Vec<_> =
        messages(rig.exchange(&requests)).map(|answer| AnswerScan::of(answer).unwrap().outcome).collect();
    let count = |code| outcomes.iter().filter(|&&outcome| outcome == Outcome::Result(code)).count();
    assert_eq!(count(result::SUCCESS) + count(result::TOO_BUSY), 80);
    count(result::SUCCESS)
}

#[test]
fn a_short_lag_refuses_nothing() {
    assert_eq!(served(150, false), 80);
}

#[test]
fn a_long_lag_refuses_most_new_registrations_but_no_emergency() {
    assert_eq!(served(250, false), 10);
    assert_eq!(served(3000, true), 80);
}

/// How many ordinary and emergency requests reach an HSS that asks for this cut, of 7,600 and 400 that are read late.
fn served_under_report(percent: u32) -> [usize; 2] {
    let mut rig = Rig::new(scene::one_server(), Vec::new(), 1);
    rig.send(&rig::uars(0..1));
    rig.serve(|out, request, host| {
        let start = out.len();
        rig::write_success(out, request, host);
        Writer::extend(out, start, |avps| Report::loss(report_type::HOST, percent).write(avps, "hss1"));
    });
    rig.receive();
    rig.workers[0].handle_backlog(rig.cscf, Some(rig.now));
    rig.now += Duration::from_millis(250);
    let mut served = [0; 2];
    for user in 1..=8000 {
        let is_emergency = user % 20 == 7;
        let outcome = AnswerScan::of(rig.exchange(&uar(user, is_emergency))).unwrap().outcome;
        served[usize::from(is_emergency)] += usize::from(outcome == Outcome::Result(result::SUCCESS));
    }
    served
}

#[test]
fn what_a_lag_refuses_counts_toward_the_cut_that_a_server_asks_for() {
    // A tenth of all requests is left, and emergencies take half of that.
    let [ordinary, emergency] = served_under_report(90);
    assert!(emergency == 400 && (380..=420).contains(&ordinary), "{ordinary} and {emergency}");
    // The lag alone refuses more than this.
    assert_eq!(served_under_report(70), [7600 / 8, 400]);
}
