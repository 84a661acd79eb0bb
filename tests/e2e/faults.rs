//! One of two servers fails under load, and every request is still served, once.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::sync::mpsc;

use socket2::SockFilter;

use crate::harness::*;

/// So that a fault always finds requests pending.
const SLOW: &str = "--latency 40ms";

struct Site {
    load: Load,
    relay: Relay,
    first: Process,
    _second: Process,
    ports: [Port; 2],
}

impl Site {
    /// `via` stands between the relay and hss1. `connect` is called once both run.
    fn start_via<T>(via: Option<&Port>, connect: impl FnOnce(&Port) -> T) -> (Site, T) {
        let ports = [Port::reserve(), Port::reserve()];
        let (first, _second) = (hss("hss1", &ports[0], SLOW), hss("hss2", &ports[1], SLOW));
        let servers = east("", &[("hss1", via.unwrap_or(&ports[0])), ("hss2", &ports[1])]);
        let (relay, link) = (Relay::start(&format!("workers = 2\n{servers}")), connect(&ports[0]));
        relay.await_metric("server_up", 2);
        let load = Load::start(&[&relay], "--workload registration --calls 20");
        relay.await_answers_from("hss1");
        (Site { load, relay, first, _second, ports }, link)
    }

    fn start() -> Site {
        Site::start_via(None, |_| ()).0
    }

    fn restart_first(&mut self) {
        self.first.exit_code();
        self.relay.await_answers_from("hss2");
        self.first = hss("hss1", &self.ports[0], SLOW);
    }

    /// Once hss1 is in use again.
    fn assert_nothing_lost(self) {
        self.relay.await_answers_from("hss1");
        self.load.assert_all_served();
        self.relay.await_metric("requests_in_flight", 0);
    }
}

/// The relay's next connection to `via`, joined to a server.
struct Wire {
    to_relay: Peer,
    to_server: Peer,
    orders: mpsc::Sender<Vec<u8>>,
}

impl Wire {
    fn join(via: &Port, server: &Port) -> Wire {
        let dial = || std::net::TcpStream::connect(server.address).ok();
        let (to_server, to_relay) = (Peer::on(wait_for("the server", dial).into(), "relay"), via.accept("hss1"));
        let ends = || [&to_relay, &to_server].map(|peer| peer.socket.try_clone().unwrap());
        let ([mut from, mut to], (orders, insertions)) = (ends(), mpsc::channel::<Vec<u8>>());
        std::thread::spawn(move || std::io::copy(&mut Read::by_ref(&mut from), &mut to));
        let [mut to, mut from] = ends();
        std::thread::spawn(move || {
            while let Ok(message) = read_message(&mut from)
                && to.write_all(&[insertions.try_recv().unwrap_or_default(), message.encode()].concat()).is_ok()
            {
            }
        });
        Wire { to_relay, to_server, orders }
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        for end in [&self.to_relay, &self.to_server] {
            end.socket.shutdown(Shutdown::Both).ok();
        }
    }
}

fn wired() -> (Site, Port, Wire) {
    let via = Port::listening();
    let (site, wire) = Site::start_via(Some(&via), |server| Wire::join(&via, server));
    (site, via, wire)
}

#[test]
fn killed() {
    let mut site = Site::start();
    site.first.signal(Signal::KILL);
    site.restart_first();
    site.assert_nothing_lost();
}

#[test]
fn frozen() {
    let site = Site::start();
    site.first.signal(Signal::STOP);
    site.relay.await_state("hss1", "ejected");
    site.relay.await_answers_from("hss2");
    site.first.signal(Signal::CONT);
    site.relay.await_more("requests_served_total");
    assert!(site.relay.metric("server_events_total event=failover") > 0.0);
    site.assert_nothing_lost();
}

#[test]
fn sending_a_dpr() {
    let mut site = Site::start();
    site.first.signal(Signal::TERM);
    site.relay.await_closed("disconnect", 1);
    site.restart_first();
    site.assert_nothing_lost();
}

#[test]
fn flapping() {
    let (site, via, mut wire) = wired();
    for _ in 0..5 {
        drop(wire);
        wire = Wire::join(&via, &site.ports[0]);
        site.relay.await_answers_from("hss1");
    }
    site.assert_nothing_lost();
}

#[test]
fn sending_bytes_that_cannot_be_framed() {
    let (site, via, wire) = wired();
    wire.orders.send(b"HTTP/1.1 400 Bad Request\r\n\r\n".into()).unwrap();
    site.relay.await_closed("unframeable", 1);
    drop(wire);
    let _wire = Wire::join(&via, &site.ports[0]);
    site.assert_nothing_lost();
}

#[test]
fn black_holed() {
    const RETURN: u16 = 0x06;
    let (site, _via, wire) = wired();
    // The kernel now drops each packet before TCP sees it, so nothing is acknowledged or reset.
    wire.to_relay.socket.attach_filter(&[SockFilter::new(RETURN, 0, 0, 0)]).unwrap();
    site.relay.await_state("hss1", "ejected");
    site.relay.await_answers_from("hss2");
    wire.to_relay.socket.detach_filter().unwrap();
    site.assert_nothing_lost();
}

#[test]
fn answering_only_watchdogs_or_only_errors() {
    for (fault, all_served) in [("--no-answers", true), ("--result 5012", false)] {
        let mut site = Site::start();
        site.first = {
            site.first.signal(Signal::KILL);
            site.first.exit_code();
            hss("hss1", &site.ports[0], fault)
        };
        site.relay.await_state("hss1", "ejected");
        site.relay.await_answers_from("hss2");
        let report = site.load.finish();
        // Each 5012 from before the ejection reaches its client, unless the crowd may be why and it is sent again.
        let from_server = site.relay.metric(&format!("answers_received_total peer={} result=5xxx", host("hss1")));
        let retries = || site.relay.metric(&format!("server_events_total server={} event=retry", host("hss1")));
        let passed_on = if all_served { 0.0 } else { from_server - retries() };
        assert_eq!((report["refused"].as_f64(), from_server == 0.0), (Some(passed_on), all_served));
    }
}
