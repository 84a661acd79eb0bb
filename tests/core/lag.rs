//! What is refused when the relay's own CPU is the bottleneck.

use std::time::Duration;

use diagate::internals::wire::codes::{avp, result};
use diagate::internals::wire::{AnswerScan, Outcome, Writer};

use crate::rig::{self, Rig, messages};

/// How many of 80 requests are served on a connection that has waited this long to be read.
fn served(lag_millis: u64, emergency: bool) -> usize {
    let mut rig = Rig::new(rig::settings(), Vec::new(), 1);
    rig.workers[0].handle_backlog(rig.cscf, Some(rig.now));
    rig.now += Duration::from_millis(lag_millis);
    let mut requests = Vec::new();
    for user in 0..80 {
        let start = requests.len();
        requests.extend(rig::uars(user..user + 1));
        Writer::extend(&mut requests, start, |avps| {
            avps.u32(avp::UAR_FLAGS, emergency.into());
        });
    }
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
