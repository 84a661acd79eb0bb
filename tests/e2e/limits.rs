//! Each limit's refusal and counter, and clients that misbehave beside one that does not.

use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::fixtures::one_server;
use crate::harness::*;

fn padded(message: Message, bytes: usize) -> Message {
    message.with(Avp::new((0, 9999), vec![7; bytes]))
}

#[track_caller]
fn assert_served(cscf: &mut Peer) {
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("hss1", 2001));
}

#[test]
fn a_message_of_a_mebibyte_passes_and_a_larger_one_is_refused_from_its_header() {
    let (relay, mut cscf, hss) = one_server("", "");
    let _hss = hss.serve_with(|request| Some(padded(request.answer("hss1", 2001), 1_000_000)));
    let request = Message::cx(UAR, "alice");
    let largest = padded(request.clone(), (1 << 20) - 8 - request.encode().len());
    assert_eq!(cscf.ask(&largest).get((0, 9999)).unwrap().data.len(), 1_000_000);
    cscf.write(&padded(largest, 0).encode()[..20]);
    assert_eq!(cscf.answer_to(&request).result(), 5015);
    cscf.assert_closed();

    let mut stranger = relay.dial("stranger");
    stranger.write(&padded(Message::cer("stranger", &[CX]), 40_000).encode()[..4]);
    stranger.assert_closed();
    relay.await_closed("message_too_large", 2);
}

#[test]
fn bytes_that_cannot_be_framed_end_the_connection() {
    let relay = Relay::start("");
    for (start, code) in [([2, 0, 0, 20], 5011), ([1, 0, 0, 0], 5015), ([1, 0, 0, 22], 5015)] {
        let (mut cscf, request) = (relay.client("cscf"), Message::cx(UAR, "alice"));
        cscf.write(&[&start, &request.encode()[4..]].concat());
        assert_eq!(cscf.answer_to(&request).result(), code);
        cscf.assert_closed();
    }
    let mut browser = relay.dial("browser");
    browser.write(b"GET / HTTP/1.0\r\n\r\n");
    browser.assert_closed();
    relay.await_closed("unframeable", 4);
}

#[test]
fn groups_nested_without_end_are_not_followed() {
    const DEPTH: usize = 60_000;
    let (_relay, mut cscf, hss) = one_server("", "");
    let _hss = hss.serve();
    for id in [USER_IDENTITY, OC_SUPPORTED_FEATURES, PROXY_INFO] {
        let header = Avp::new(id, "").encode();
        let level =
            |left: usize| [&header[..5], &((left * header.len()) as u32).to_be_bytes()[1..], &header[8..]].concat();
        let nest: Vec<u8> = (1..=DEPTH).rev().flat_map(level).collect();
        assert_eq!(cscf.ask(&Message::request(UDR, SH, "cscf").set(id, nest)).outcome(), ("hss1", 2001));
    }
}

#[test]
fn a_cer_and_a_message_must_be_finished_in_time() {
    let (relay, mut cscf, hss) = one_server("", "[limits]\nhandshake_timeout = '2s'\nmessage_timeout = '1s'");
    let (_hss, mut silent, mut trickling) = (hss.serve(), relay.dial("silent"), relay.client("trickling"));
    let mut bytes = padded(Message::cx(UAR, "alice"), 100_000).encode().into_iter();
    wait_until("the trickle to be cut off", || {
        assert_served(&mut cscf);
        trickling.socket.write_all(&[bytes.next().unwrap()]).is_err()
    });
    silent.assert_closed();
    relay.await_closed("message_timeout", 1);
    relay.await_closed("handshake_timeout", 1);
}

#[test]
fn a_request_that_arrives_byte_by_byte_is_served() {
    let (_relay, mut cscf, hss) = one_server("", "");
    let (_hss, request) = (hss.serve(), Message::cx(UAR, "alice"));
    request.encode().chunks(1).for_each(|byte| cscf.write(byte));
    assert_eq!(cscf.answer_to(&request).outcome(), ("hss1", 2001));
}

#[test]
fn connections_are_limited_and_those_without_a_cer_make_way() {
    let relay = Relay::start("[limits]\nmax_connections = 3\nmax_handshakes = 2\nhandshake_timeout = '60s'");
    let mut idle = ["a", "b", "c"].map(|name| relay.dial(name));
    idle[0].assert_closed();
    let mut clients: Vec<_> = ["cscf1", "cscf2", "cscf3"].map(|name| relay.client(name)).into();
    idle.iter_mut().for_each(Peer::assert_closed);
    relay.await_closed("too_many_handshakes", 3);
    relay.dial("cscf4").assert_closed();
    relay.await_closed("too_many_connections", 1);
    clients.pop();
    relay.await_metric("clients_connected", 2);
    relay.client("cscf4");
}

#[test]
fn a_peers_unanswered_requests_are_limited_in_number_and_in_bytes() {
    for (limit, padding) in [("max_pending = 4", 0), ("max_message = '4KiB'\nmax_buffered = '16KiB'", 3500)] {
        let (relay, mut cscf, mut hss) = one_server("timeout = '25s'", &format!("[limits]\n{limit}"));
        let requests = [(); 5].map(|()| padded(Message::cx(UAR, "alice"), padding));
        requests.iter().for_each(|request| cscf.send(request));
        assert_eq!(cscf.answer_to(&requests[4]).outcome(), ("dra1", 3004));
        relay.await_metric("requests_refused_total reason=client_pending", 1);
        for request in &requests[..4] {
            hss.serve_one();
            assert_eq!(cscf.answer_to(request).result(), 2001);
        }
    }
}

#[test]
fn a_client_over_its_rate_is_refused() {
    let (relay, mut cscf, hss) = one_server("", "[[client]]\nhost = '*'\nmax_rate = 10");
    let _hss = hss.serve();
    let refused = (0..300).filter(|user| cscf.ask(&Message::cx(UAR, &format!("u{user}"))).result() == 3004).count();
    assert!((1..300).contains(&refused));
    relay.await_metric("requests_refused_total reason=client_rate", refused as u32);
}

#[test]
fn a_client_that_never_reads_is_closed_and_harms_nobody() {
    let (relay, mut cscf, hss) = one_server("", "[limits]\nmessage_timeout = '1s'");
    let _hss = hss.serve_with(|request| Some(padded(request.answer("hss1", 2001), 50_000)));
    let mut deaf = relay.client("deaf");
    wait_until("it to be closed", || {
        (0..10).for_each(|_| drop(deaf.socket.write_all(&Message::cx(SAR, "bob").encode())));
        assert_served(&mut cscf);
        relay.metric("connections_closed_total reason=not_reading") == 1.0
    });
    assert_served(&mut cscf);
    relay.await_metric("requests_in_flight", 0);
}

#[test]
fn a_client_that_floods_does_not_shut_out_another() {
    let port = Port::reserve();
    let (_hss, relay) = (hss("hss1", &port, "--capacity 500"), Relay::start(&east("", &[("hss1", &port)])));
    relay.await_metric("server_up", 1);
    let flood = format!("bench --connect {} --host flood1.{REALM} --connections 1 --rate 5000", relay.listeners[0]);
    let _flood = relay.folder.run(&format!("{flood} --no-spin --duration 60s --quiet"));
    relay.await_more("requests_refused_total");
    let mut cscf = relay.client("cscf");
    let served = (0..20).filter(|user| cscf.ask(&Message::cx(UAR, &format!("u{user}"))).result() == 2001).count();
    assert_eq!(served, 20);
}

#[test]
fn a_low_limit_on_file_descriptors_is_raised_and_some_are_kept_for_the_relay() {
    let port = Port::reserve();
    let (folder, mut shell) = (Folder::new(&east("", &[("hss1", &port)])), Command::new("sh"));
    shell.current_dir(&folder.0).args(["-c", &format!("ulimit -Sn 64 && ulimit -Hn 200 && exec \"$0\" {RUN}"), BINARY]);
    let relay = folder.start_with(&mut shell);
    assert_eq!(relay.metric("process_max_fds"), 200.0);
    relay.process.logged("LimitNOFILE");
    let mut clients: Vec<_> = (0..200).map(|number| relay.dial(&format!("cscf{number}"))).collect();
    clients[0].assert_closed();
    port.listen();
    let _hss = port.open("hss1").serve();
    assert_served(&mut relay.client("cscf"));
}

#[test]
fn running_out_of_file_descriptors_neither_spins_nor_ends_the_relay() {
    let (relay, mut cscf, hss) = one_server("", "");
    let (_hss, start) = (hss.serve(), Instant::now());
    let (pid, usual) = (Pid::from_raw(relay.process.id() as i32), relay.metric("process_max_fds") as u64);
    let allow = |files| prlimit(pid, Resource::Nofile, Rlimit { current: Some(files), maximum: Some(usual) }).unwrap();
    allow(3);
    let mut waiting = relay.dial("waiting");
    wait_until("some attempts", || relay.process.stderr().matches("cannot accept").count() >= 3);
    assert_served(&mut cscf);
    allow(usual);
    assert_eq!(waiting.greet().result(), 2001);
    let attempts = relay.metric("connections_closed_total reason=accept_failed");
    assert!((3.0..=start.elapsed().div_duration_f64(Duration::from_millis(50))).contains(&attempts));
}

#[test]
fn strangers_cannot_flood_the_log_or_hide_a_servers_failure_in_it() {
    let ((relay, _cscf, hss), start) = (one_server("", ""), Instant::now());
    for number in 0..400 {
        assert_eq!(relay.dial(&format!("stranger{number}.example")).greet().result(), 3010);
        relay.dial("garbage").write(b"garbage");
    }
    drop(hss);
    relay.process.logged("server is down");
    relay.await_closed("unknown_peer", 400);
    relay.await_closed("unframeable", 400);
    assert!(relay.process.stderr().lines().count() as f64 <= 120.0 + 20.0 * start.elapsed().as_secs_f64());
}

#[test]
fn a_burst_reaches_a_server_with_max_write_whole() {
    let (_relay, mut cscf, mut hss) = one_server("", "max_write = '1KiB'\nadaptive_limit = false");
    let requests: Vec<_> = (0..40).map(|user| Message::cx(UAR, &format!("user{user}"))).collect();
    cscf.write(&requests.iter().flat_map(Message::encode).collect::<Vec<_>>());
    requests.iter().for_each(|_| drop(hss.serve_one()));
    requests.iter().for_each(|request| assert_eq!(cscf.answer_to(request).outcome(), ("hss1", 2001)));
}
