//! The search for the highest rate, against HSSs whose capacity is known.

use super::*;
use crate::sim::hss::parts::{Room, WhenFull};
use crate::sim::load::{Findings, Search};

/// All runs meet one HSS, so that what a trial leaves in its queue is still there for the next.
fn search(hss: hss::Settings, load: load::Settings, first_rate: f64, poisson: bool) -> Findings {
    let load = load::Settings { clients: 1, workload: Workload::Registration, warmup: SECOND, ..load };
    let mut search = Search::new(load::Settings { duration: 5 * SECOND, ..load }, first_rate, poisson, 0.999);
    let mut pair = Pair::new(load::Settings { clients: 0, ..Default::default() }, hss);
    while let Some(settings) = search.poll_run() {
        pair.load = Load::new(settings, pair.now);
        pair.connect(0);
        search.handle_report(pair.run(|_| {}));
    }
    search.findings
}

#[test]
fn it_finds_the_capacity_of_any_kind_of_server_from_below_and_from_above() {
    let mut refusing = Parts::plain(400.0);
    (refusing.stages[0].room, refusing.stages[0].when_full) = (Some(Room::Waiting(20)), WhenFull::TooBusy);
    let distant = Parts { latency: SECOND / 5, ..Parts::plain(400.0) };
    for parts in [Parts::plain(400.0), refusing, distant] {
        for first_rate in [7.0, 900.0] {
            let findings = search(parts.clone().into(), Default::default(), first_rate, false);
            assert!((94.0..=103.0).contains(&findings.highest_rate.unwrap()), "{parts}: {}", findings.summary());
            assert_eq!(findings.fault(), None);
        }
    }
}

#[test]
fn pauses_and_random_arrivals_are_not_taken_for_falling_behind() {
    let hss = Parts { pauses: Some("200ms/2s".parse().unwrap()), ..Parts::plain(4000.0) };
    let findings = search(hss.into(), load::Settings { radio: Some(SECOND / 5), ..Default::default() }, 10.0, true);
    assert!((800.0..=950.0).contains(&findings.highest_rate.unwrap()), "{}", findings.summary());
}

#[test]
fn it_ends_after_one_trial_at_a_node_that_serves_nobody() {
    for (behaviour, cause) in [(Behaviour::Fail(3003), "realm not served"), (Behaviour::Ignore, "no answer in time")] {
        let findings = search(hss::Settings { behaviour, ..Default::default() }, Default::default(), 10.0, false);
        assert_eq!((findings.trials.len(), findings.highest_rate), (1, None));
        assert!(findings.fault().is_some() && findings.summary().contains(cause), "{}", findings.summary());
    }
}
