use super::*;
use crate::overload::{Lane, Stage};

/// Every turn, the relay sends what the gate lets it, and in the next reads all the answers. Returns the limit.
fn turns(gate: &mut Gate, now: &mut Time, count: usize, length: Duration) -> u32 {
    for _ in 0..count {
        let ready: Vec<_> = std::iter::from_fn(|| {
            gate.poll_ready(|_| false, *now)?;
            Some(gate.handle_sent(Kind::Uar, 1, false, *now))
        })
        .collect();
        *now += length;
        ready.into_iter().for_each(|place| gate.handle_answer(place, Outcome::Success, *now));
    }
    gate.status(*now).limit
}

#[test]
fn a_relay_that_is_slow_to_read_its_answers_does_not_take_the_server_for_full() {
    let (timeout, now) = (Duration::from_secs(4), &mut (Time::ZERO + Duration::from_secs(1)));
    let (max_pending, max_bytes) = (u32::MAX, usize::MAX);
    let gate =
        &mut Gate::new(Settings { adaptive: true, max_pending, max_rate: None, timeout, queue_wait: None, max_bytes });
    for _ in 0..100 {
        let place = gate.handle_sent(Kind::Uar, 1, false, *now);
        *now += Duration::from_micros(100);
        gate.handle_answer(place, Outcome::Success, *now);
    }
    let applicant =
        Applicant { lane: Lane::new(10, Stage::New), client: 0, bytes: 300, is_patient: false, is_protected: false };
    assert!((0..30_000).all(|key| gate.enqueue(applicant, *now + timeout, *now, || key, drop)));
    let limit = turns(gate, now, 15, Duration::from_millis(20));
    assert!(limit > 500, "{limit}");
}
