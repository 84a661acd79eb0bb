//! What the relay says of its health must be true.

use serde_json::Value;

use crate::fixtures::{emergency, one_server};
use crate::harness::*;

const SERVER_ASSIGNMENT_TYPE: Id = (TGPP, 614);
const DRMP: Id = (0, 301);

fn mps(user: &str) -> Message {
    Message::cx(LIR, user).with(Avp::number((TGPP, 650), 1))
}

fn experimental(request: &Message, code: u32) -> Message {
    let members = [Avp::number(VENDOR_ID, TGPP), Avp::number(EXPERIMENTAL_RESULT_CODE, code)];
    request.answer("hss1", 0).without(RESULT_CODE).with(Avp::group(EXPERIMENTAL_RESULT, &members))
}

/// With single spaces.
fn status_text(relay: &Relay) -> String {
    let text = relay.folder.run(&format!("status {}", relay.admin)).success();
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn an_emergency_or_mps_request_that_does_not_succeed_counts_whoever_answered() {
    let (relay, mut cscf, mut hss) = one_server("timeout = '25s'", "");
    let mut exchange = |request: Message, answer: fn(&Message) -> Message| {
        cscf.send(&request);
        let forwarded = hss.receive();
        hss.send(&answer(&forwarded));
        cscf.answer_to(&request);
    };
    exchange(emergency("a"), |request| experimental(request, 2001));
    assert_eq!(relay.status()["troubles"], Value::Array(Vec::new()));
    exchange(emergency("b"), |request| experimental(request, 5001));
    // Only the UAR of an emergency registration is marked.
    exchange(Message::cx(MAR, "b"), |request| request.answer("hss1", 4001));
    exchange(emergency("c").with(Avp::number(DRMP, 12)), |request| request.answer("hss1", 5999));
    exchange(mps("d"), |request| request.answer("hss1", 0).without(RESULT_CODE));
    exchange(Message::cx(UAR, "e"), |request| experimental(request, 5001));
    assert_eq!(cscf.ask(&mps("f").set(DESTINATION_REALM, "elsewhere.example")).result(), 3003);
    cscf.send(&emergency("g"));
    let pending = hss.receive();
    drop(cscf);
    relay.await_closed("lost", 1);
    hss.reply(&pending, 2001);

    for labels in [
        "class=emergency reason=abandoned",
        "class=emergency reason=answered_experimental_5001",
        "class=emergency reason=answered_4001",
        "class=emergency reason=answered_other",
        "class=priority reason=answered_none",
        "class=priority reason=realm_not_served",
        "class=ordinary reason=answered_experimental_5001",
    ] {
        relay.await_metric(&format!("requests_failed_total {labels}"), 1);
    }
    assert_eq!([relay.metric("requests_failed_total"), relay.metric("requests_succeeded_total")], [7.0, 1.0]);
    assert_eq!(relay.metric("results_total command=UAR code=experimental_5001 source=peer"), 2.0);
    assert_eq!(relay.metric("results_total command=LIR code=3003 source=relay"), 1.0);
    let text = status_text(&relay);
    for part in [
        "WARNING: emergency requests are failing",
        "WARNING: priority requests are failing",
        "answered by a peer with experimental 5001 (user unknown)",
        "refused by the relay (realm not served)",
    ] {
        assert!(text.contains(part), "{part:?} is not in {text}");
    }
}

#[test]
fn an_empty_table_fails_emergency_requests_and_a_spent_allowance_does_not_hide_them() {
    let dead = Port::reserve();
    let folder = Folder::new(&(route("subscribers = 'users.csv'") + &pool("east", "", &[("hss1", &dead)])));
    folder.write("users.csv", "identity,target\n");
    let relay = folder.start();
    let mut cscf = relay.client("cscf");
    (0..40).for_each(|_| _ = cscf.ask(&emergency("alice")));
    assert!(relay.metric("requests_demoted_total") > 0.0);
    assert_eq!(relay.metric("requests_failed_total class=emergency"), 40.0);
    assert!(status_text(&relay).contains("users.csv is empty"));
}

#[test]
fn only_a_registering_sar_that_succeeds_completes_a_registration() {
    let (relay, mut cscf, mut hss) = one_server("", "");
    for (kind, code) in [(1, 2001), (2, 2001), (1, 4001), (3, 2001), (5, 2001)] {
        let request = Message::cx(SAR, "alice").with(Avp::number(SERVER_ASSIGNMENT_TYPE, kind));
        cscf.send(&request);
        let forwarded = hss.receive();
        hss.reply(&forwarded, code);
        cscf.answer_to(&request);
    }
    assert_eq!(relay.metric("registrations_total"), 2.0);
    assert_eq!(relay.status()["classes"][2]["registrations"], 2);
}

#[test]
fn readiness_for_traffic_needs_a_server_and_readiness_does_not() {
    let (port, dead) = (Port::reserve(), Port::reserve());
    let relay = Relay::start(&(east("", &[("hss1", &port)]) + &pool("west", "", &[("hss2", &dead)])));
    let probe = || relay.http("GET /readyz/traffic", None);
    assert_eq!((probe(), relay.http("GET /readyz", None).0), ((503, "no server is in use\n".into()), 200));
    port.listen();
    let _hss = port.open("hss1").serve();
    wait_until("readiness", || probe().0 == 200);
    assert_eq!(relay.metric("ready_for_traffic"), 1.0);
    assert!(status_text(&relay).contains("WARNING: pool west has no server in use"));
    relay.order("drain --force east").success();
    assert_eq!((probe().0, relay.metric("ready_for_traffic")), (503, 0.0));
}

#[test]
fn readiness_for_traffic_needs_the_table() {
    let (port, no_redis) = (Port::listening(), Port::reserve());
    let table = route(&format!("subscribers = 'redis://{}'", no_redis.address));
    let relay = Relay::start(&(table + &pool("east", "", &[("hss1", &port)])));
    let _hss = port.open("hss1").serve();
    let (code, why) = relay.http("GET /readyz/traffic", None);
    assert!(code == 503 && why.ends_with("is not loaded\n"), "{code} {why}");
    assert_eq!(relay.http("GET /readyz", None).0, 200);
}
