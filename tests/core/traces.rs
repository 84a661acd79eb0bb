//! Following single subscribers.

use std::time::Duration;

use diagate::internals::relay::Traces;
use diagate::internals::subscribers::Sought;

use crate::rig::{self, REALM, Rig};

fn follow(rig: &mut Rig, user: Option<u32>) {
    let mut traces = Traces::default();
    traces.set(0, user.map(|user| Sought::new(&format!("sip:user{user}@{REALM}"))));
    rig.now += Duration::from_millis(1);
    rig.workers[0].handle_traces(traces, rig.now);
}

/// How many lines the first trace gets once the HSSs have answered.
fn lines(rig: &mut Rig) -> usize {
    rig.serve(rig::write_success);
    std::iter::from_fn(|| rig.workers[0].poll_trace()).filter(|(slots, _)| slots & 1 != 0).count()
}

#[test]
fn a_new_trace_shows_no_request_that_an_earlier_one_was_following() {
    let rig = &mut Rig::new(rig::settings(), Vec::new(), 1);
    follow(rig, Some(1));
    rig.send(&rig::uars(1..2));
    follow(rig, None);
    follow(rig, Some(2));
    assert_eq!(lines(rig), 0);

    rig.send(&rig::uars(1..3));
    // As when another trace starts.
    follow(rig, Some(2));
    assert_eq!(lines(rig), 1);
}
