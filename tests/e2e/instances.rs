//! Several relays in front of the same servers.

use crate::fixtures::{homes, linked, rtr};
use crate::harness::*;

#[test]
fn instances_agree_on_each_users_server_however_they_list_the_pool() {
    let ports = [(); 3].map(|()| Port::reserve());
    let mut servers = [("hss1", &ports[0] as _), ("hss2", &ports[1] as _), ("hss3", &ports[2] as _)];
    let _servers = servers.map(|(name, port)| hss(name, port, ""));
    let [first, second] = ["dra1", "dra2"].map(|name| {
        servers.rotate_left(1);
        let relay = Relay::start(&format!("host = '{}'\n{}", host(name), east("balance = 'identity'", &servers)));
        relay.await_metric("server_up", 3);
        homes(&mut relay.client("cscf"), UAR)
    });
    assert_eq!(first, second);
    assert!(servers.iter().all(|(name, _)| first.iter().any(|home| home == name)));
}

#[test]
fn a_client_of_two_instances_loses_nothing_when_one_is_killed_or_stopped() {
    for signal in [Signal::KILL, Signal::TERM] {
        let port = Port::reserve();
        let _hss = hss("hss1", &port, "--latency 40ms");
        let ([mut first, second], _ports) = linked(|_| east("", &[("hss1", &port)]));
        [&first, &second].iter().for_each(|relay| relay.await_state("hss1", "up"));
        let load = Load::start(&[&first, &second], "--workload registration --scatter");
        first.process.signal(signal);
        first.process.exit_code();
        second.await_answers_from("hss1");
        let report = load.finish();
        // An instance that stops tells a busy client to go elsewhere until nothing of its is in flight.
        let sent_elsewhere =
            report["classes"]["ordinary"]["results"]["3004"].as_u64().filter(|_| signal == Signal::TERM);
        assert_eq!(report["refused"], sent_elsewhere.unwrap_or(0));
    }
}

#[test]
fn an_rtr_reaches_a_cscf_on_another_instance_and_never_goes_round() {
    let server = "[[pool.server]]\nhost = 'hss1.ims.example.org'\nfrom = ['127.0.0.0/8']\n";
    let (relays, _ports) = linked::<3>(|_| east("", &[]) + server);
    let mut hss = relays[0].client("hss1");
    for (relay, name) in relays[1..].iter().zip(["scscf2", "scscf3"]) {
        let scscf = relay.client(name).serve();
        for command in [RTR, PPR].repeat(10) {
            assert_eq!(hss.ask(&rtr(command, name)).outcome(), (name, 2001));
            assert_eq!(scscf.next_seen().texts(ROUTE_RECORD), [host("hss1"), host("dra1")]);
        }
    }
    let sent = || relays.each_ref().map(|relay| relay.metric("requests_sent_total"));
    let before = sent();
    assert_eq!(hss.ask(&rtr(RTR, "nobody")).result(), 3002);
    assert_eq!(sent(), [before[0] + 2.0, before[1], before[2]]);
}
