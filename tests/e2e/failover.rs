//! One request at a time, when its server goes away, refuses it or stays silent: RFC 6733 §5.5.4.

use crate::fixtures::{one_server, rtr, two_servers};
use crate::harness::*;

const IN_ORDER: &str = "balance = 'failover'\ntimeout = '25s'\n";

#[test]
fn pending_requests_move_to_another_server_with_t_set() {
    let (relay, mut cscf, [mut first, mut second]) = two_servers(IN_ORDER);
    let requests = [Message::cx(UAR, "alice"), Message::cx(SAR, "bob").to("dra1"), Message::request(PUR, SH, "cscf")];
    for request in &requests {
        cscf.send(request);
        assert_eq!(first.receive().flags, REQUEST | PROXIABLE);
    }
    drop(first);
    for _ in &requests {
        let again = second.serve_one();
        assert_eq!((again.flags, again.text(DESTINATION_HOST)), (REQUEST | PROXIABLE | RESENT, &*host("hss2")));
        assert_eq!(again.texts(ROUTE_RECORD).len(), 1);
        let answer = cscf.answer_to(requests.iter().find(|request| request.end_to_end == again.end_to_end).unwrap());
        assert_eq!((answer.flags, answer.outcome()), (PROXIABLE, ("hss2", 2001)));
    }
    cscf.assert_quiet();
    relay.await_metric("server_events_total event=failover", 3);
}

#[test]
fn a_request_that_names_a_dead_server_goes_to_a_sibling_only_if_the_pool_diverts() {
    for (keys, outcome) in [("", ("dra1", 3002)), ("divert = true", ("hss2", 2001))] {
        let (_relay, mut cscf, [mut first, second]) = two_servers(keys);
        let (second, request) = (second.serve(), Message::cx(SAR, "alice").to("hss1"));
        cscf.send(&request);
        first.receive();
        drop(first);
        assert_eq!([cscf.answer_to(&request).outcome(), cscf.ask(&request).outcome()], [outcome; 2]);
        assert!(second.seen().iter().all(|request| request.text(DESTINATION_HOST) == host("hss2")));
    }
}

#[test]
fn a_servers_3002_or_3004_is_tried_on_a_sibling() {
    for code in [3002, 3004] {
        let (_relay, mut cscf, [first, second]) = two_servers(IN_ORDER);
        let _servers = [first.serve_with(move |request| Some(request.answer("hss1", code))), second.serve()];
        assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("hss2", 2001));
    }
}

#[test]
fn past_the_timeout_the_relay_answers_and_drops_the_late_answer() {
    let (relay, mut cscf, mut hss) = one_server("timeout = '300ms'\nqueue_wait = '50ms'", "");
    let answer = cscf.ask(&Message::cx(UAR, "alice"));
    assert_eq!((answer.outcome(), answer.text(ERROR_MESSAGE)), (("dra1", 3002), "no answer within the timeout"));
    hss.serve_one();
    relay.await_metric("answers_late_total", 1);
    relay.await_metric("requests_refused_total reason=timeout", 1);
    cscf.assert_quiet();
}

#[test]
fn a_repeated_answer_and_one_for_a_client_that_left_are_dropped() {
    let (relay, mut cscf, mut hss) = one_server("timeout = '25s'", "");
    cscf.send(&Message::cx(UAR, "alice"));
    let request = hss.serve_one();
    hss.reply(&request, 2001);
    relay.await_metric("answers_late_total", 1);
    cscf.receive();
    cscf.send(&Message::cx(UAR, "bob"));
    let request = hss.receive();
    drop(cscf);
    let mut again = relay.client("cscf");
    hss.reply(&request, 2001);
    relay.await_metric("requests_abandoned_total", 1);
    again.assert_quiet();
}

#[test]
fn peers_that_never_answer_one_command_leak_nothing_and_stay_in_use() {
    let (relay, cscf, hss) = one_server("timeout = '2s'", "");
    let _cscf = cscf.serve_with(|request| (request.command != PPR).then(|| request.answer("cscf", 2001)));
    let mut hss = hss;
    (0..50).for_each(|_| hss.send(&rtr(PPR, "cscf")));
    (0..50).for_each(|_| assert_eq!(hss.receive().outcome(), ("dra1", 3002)));
    assert_eq!(hss.ask(&rtr(RTR, "cscf")).outcome(), ("cscf", 2001));

    let _hss = hss.serve_with(|request| (request.command != LIR).then(|| request.answer("hss1", 2001)));
    let mut icscf = relay.client("icscf");
    for _ in 0..50 {
        icscf.send(&Message::cx(LIR, "alice"));
        icscf.send(&Message::cx(UAR, "alice"));
    }
    let answers: Vec<_> = (0..100).map(|_| icscf.receive()).collect();
    assert!(answers.iter().all(|answer| (answer.command == UAR) == (answer.result() == 2001)));
    relay.await_metric("requests_in_flight", 0);
    assert_eq!((relay.metric("server_pending_requests"), relay.metric("server_up")), (0.0, 1.0));
}

#[test]
fn after_a_silence_only_what_the_pool_allows_is_resent() {
    for (resend, moved) in [("safe", &[UAR][..]), ("all", &[UAR, PUR]), ("none", &[])] {
        let (relay, mut cscf, [mut silent, mut second]) = two_servers(&format!("{IN_ORDER}resend = '{resend}'"));
        cscf.write(&[Message::cx(UAR, "alice").encode(), Message::request(PUR, SH, "cscf").encode()].concat());
        let pending = [silent.receive(), silent.receive()];
        relay.await_state("hss1", "ejected");
        let mut resent: Vec<_> = moved.iter().map(|_| second.serve_one()).collect();
        resent.sort_by_key(|request| request.command);
        assert!(
            resent
                .iter()
                .map(|request| (request.command, request.flags & RESENT))
                .eq(moved.iter().map(|&c| (c, RESENT)))
        );
        second.assert_quiet();

        pending.iter().for_each(|request| silent.reply(request, 2001));
        for answer in [cscf.receive(), cscf.receive()] {
            assert_eq!(answer.outcome(), (if moved.contains(&answer.command) { "hss2" } else { "hss1" }, 2001));
        }
        relay.await_metric("answers_late_total", moved.len() as u32);
        cscf.assert_quiet();
    }
}

#[test]
fn the_last_server_of_a_pool_is_never_ejected() {
    let (relay, mut cscf, servers) = two_servers("");
    let _servers = servers.map(|server| {
        let name = server.name.clone();
        server.serve_with(move |request| Some(request.answer(&name, 5012)))
    });
    let mut fail = || assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).result(), 5012);
    wait_until("an ejection", || {
        (0..20).for_each(|_| fail());
        relay.metric("server_up") < 2.0
    });
    for _ in 0..20 {
        (0..20).for_each(|_| fail());
        assert_eq!(relay.metric("server_up"), 1.0);
    }
}
