use super::*;
use crate::overload::{Lane, Stage};

const TIMEOUT: Duration = Duration::from_secs(4);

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

/// Of a quick server that has shown its costs.
fn at_ease(now: &mut Time) -> Gate {
    let (max_pending, max_bytes, timeout) = (u32::MAX, usize::MAX, TIMEOUT);
    let mut gate =
        Gate::new(Settings { adaptive: true, max_pending, max_rate: None, timeout, queue_wait: None, max_bytes });
    (0..100).for_each(|_| serve_one(&mut gate, now));
    gate
}

fn applicant() -> Applicant {
    Applicant { lane: Lane::new(10, Stage::New), client: 0, bytes: 300, is_patient: false, is_protected: false }
}

fn crowd(gate: &mut Gate, now: Time) {
    assert!((0..30_000).all(|key| gate.enqueue(applicant(), now + TIMEOUT, now, || key, drop)));
}

fn serve_one(gate: &mut Gate, now: &mut Time) {
    let place = gate.handle_sent(Kind::Uar, 1, false, *now);
    *now += Duration::from_micros(100);
    gate.handle_answer(place, Outcome::Success, *now);
}

fn starve_one(gate: &mut Gate, now: &mut Time) -> Place {
    let mut starved = gate.handle_sent(Kind::Uar, 1, false, *now);
    while !gate.give_up(&mut starved, *now) {
        serve_one(gate, now);
    }
    starved
}

#[test]
fn only_a_server_with_late_requests_makes_way_for_a_sibling_that_drains() {
    let now = &mut (Time::ZERO + Duration::from_secs(1));
    let gate = &mut at_ease(now);
    let draining = Siblings { is_draining: true, ..Siblings::default() };
    gate.handle_tick(draining, *now, drop);
    assert!(gate.has_room(*now) && !gate.poll_wishes(*now).wants_room);

    let starved = starve_one(gate, now);
    gate.handle_tick(draining, *now, drop);
    gate.handle_answer(starved, Outcome::Success, *now);
    assert!(!gate.has_room(*now) && gate.poll_wishes(*now).wants_room);
    assert!(gate.has_room(*now + Duration::from_millis(30)));
}

#[test]
fn priority_traffic_makes_way_only_for_the_last_part_of_a_drain() {
    let admits_priority = |is_halted| {
        let now = &mut (Time::ZERO + Duration::from_secs(1));
        let gate = &mut at_ease(now);
        starve_one(gate, now);
        gate.handle_tick(Siblings { is_draining: true, is_halted, ..Siblings::default() }, *now, drop);
        gate.admits(true, *now)
    };
    assert_eq!([false, true].map(admits_priority), [true, false]);
}

#[test]
fn only_an_instance_with_late_requests_keeps_silent_for_another_and_only_briefly() {
    let admits_priority = |(has_late, millis)| {
        let now = &mut (Time::ZERO + Duration::from_secs(1));
        let gate = &mut at_ease(now);
        if has_late {
            starve_one(gate, now);
        }
        gate.handle_wishes(Wishes { wants_room: true, wants_silence: true, ..Wishes::default() }, *now);
        *now += Duration::from_millis(millis);
        gate.handle_tick(Siblings::default(), *now, drop);
        gate.admits(true, *now)
    };
    assert_eq!([(false, 0), (true, 0), (true, 30)].map(admits_priority), [true, false, true]);
}

#[test]
fn a_relay_that_is_slow_to_read_its_answers_does_not_take_the_server_for_full() {
    let now = &mut (Time::ZERO + Duration::from_secs(1));
    let gate = &mut at_ease(now);
    crowd(gate, *now);
    let limit = turns(gate, now, 15, Duration::from_millis(20));
    assert!(limit > 500, "{limit}");
}

#[test]
fn a_server_that_comes_back_to_a_queue_is_judged_alike_however_long_the_relay_has_run() {
    let rate_after = |seconds| {
        let now = &mut (Time::ZERO + Duration::from_secs(seconds));
        let gate = &mut at_ease(now);
        gate.restart();
        crowd(gate, *now);
        turns(gate, now, 8, Duration::from_millis(2));
        gate.limit.rate()
    };
    assert_eq!(rate_after(3600), rate_after(1));
}

#[test]
fn a_jam_cuts_the_limit_once_for_the_requests_that_were_in_it() {
    let now = &mut (Time::ZERO + Duration::from_secs(1));
    let gate = &mut at_ease(now);
    crowd(gate, *now);
    let before = turns(gate, now, 15, Duration::from_millis(20));
    let mut answer_slowly = |count| {
        let places: Vec<_> = (0..count).map(|_| gate.handle_sent(Kind::Uar, 1, false, *now)).collect();
        *now += TIMEOUT / 2;
        places.into_iter().for_each(|place| gate.handle_answer(place, Outcome::Success, *now));
        gate.status(*now).limit
    };
    // The first such silence may be a pause.
    assert_eq!([1, 2].map(&mut answer_slowly), [before, (before as f32 / 2.5).round() as u32]);
}

#[test]
fn an_instance_that_hears_nothing_asks_for_room_ever_more_seldom() {
    let now = &mut (Time::ZERO + Duration::from_secs(1));
    let gate = &mut at_ease(now);
    gate.handle_sent(Kind::Uar, 1, false, *now);
    let allowed = gate.allowed();
    assert!(!gate.poll_wishes(*now + allowed * 3 / 2).wants_room);
    crowd(gate, *now);
    let asks = (0..20).filter(|&step| gate.poll_wishes(*now + allowed * step + allowed / 2).wants_room);
    assert_eq!(asks.collect::<Vec<_>>(), [1, 2, 4, 8, 16]);
}

#[test]
fn a_queue_that_max_rate_holds_back_is_not_expected_to_speed_up() {
    let longest_queue = |max_rate| {
        let now = &mut (Time::ZERO + Duration::from_secs(1));
        let gate = &mut at_ease(now);
        gate.configure(Settings { max_rate: Some(max_rate), ..gate.settings });
        // Half as many again come as may go, to a server that could do far more.
        for key in 0.. {
            if !gate.enqueue(applicant(), *now + TIMEOUT, *now, || key, drop) {
                break;
            }
            *now += Duration::from_secs(2) / (3 * max_rate);
            while gate.poll_ready(|_| false, *now).is_some() {
                serve_one(gate, now);
            }
        }
        gate.status(*now).queued as f32 / max_rate as f32
    };
    let seconds = [100, 300].map(longest_queue);
    assert!(seconds.iter().all(|seconds| (3.0..5.0).contains(seconds)), "{seconds:?}");
}

#[test]
fn no_copy_is_sent_while_the_server_probably_has_the_request() {
    let now = &mut (Time::ZERO + Duration::from_secs(1));
    let gate = &mut at_ease(now);
    let starved = starve_one(gate, now);
    let is_put_off =
        |gate: &Gate, millis| gate.put_off(&starved, starved.sent + Duration::from_millis(millis)).is_some();
    assert_eq!([750, 2000].map(|millis| is_put_off(gate, millis)), [true, false]);

    // The server is idle and still does not answer, so the request counts as dropped.
    (1..=50).for_each(|tick| gate.handle_tick(Siblings::default(), *now + Duration::from_millis(10 * tick), drop));
    assert!(!is_put_off(gate, 750));
}

#[test]
fn a_copy_of_a_priority_request_waits_only_at_a_jammed_server() {
    let now = &mut (Time::ZERO + Duration::from_secs(1));
    let gate = &mut at_ease(now);
    let mut starved = starve_one(gate, now);
    starved.is_protected = true;
    let is_put_off =
        |gate: &Gate, millis| gate.put_off(&starved, starved.sent + Duration::from_millis(millis)).is_some();
    assert_eq!([100, 800].map(|millis| is_put_off(gate, millis)), [true, false]);

    gate.configure(Settings { adaptive: false, max_pending: 10, ..gate.settings });
    assert!(!is_put_off(gate, 100));
}

#[test]
fn a_trickle_of_priority_traffic_goes_on_during_a_drain_until_it_is_answered_slowly() {
    let admits_after = |micros| {
        let now = &mut (Time::ZERO + Duration::from_secs(1));
        let gate = &mut at_ease(now);
        (gate.way.is_halted, gate.way.trickle) = (true, 2);
        let place = gate.handle_sent(Kind::Uar, 1, true, *now);
        *now += Duration::from_micros(micros);
        gate.handle_answer(place, Outcome::Success, *now);
        [true, false].map(|is_protected| gate.admits(is_protected, *now))
    };
    assert_eq!([100, 1000].map(admits_after), [[true, false], [false, false]]);
}
