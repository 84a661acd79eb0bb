//! Relays and messages that tests of several topics begin with.

use crate::harness::*;

/// The pool `east` of one server, and a CSCF.
pub fn one_server(pool_keys: &str, more: &str) -> (Relay, Peer, Peer) {
    let port = Port::listening();
    let relay = Relay::start(&(east(pool_keys, &[("hss1", &port)]) + more));
    let (cscf, hss) = (relay.client("cscf"), port.open("hss1"));
    (relay, cscf, hss)
}

/// The pool `east` of two servers, and a CSCF.
pub fn two_servers(pool_keys: &str) -> (Relay, Peer, [Peer; 2]) {
    let ports = [Port::listening(), Port::listening()];
    let relay = Relay::start(&east(pool_keys, &[("hss1", &ports[0]), ("hss2", &ports[1])]));
    let (cscf, servers) = (relay.client("cscf"), [ports[0].open("hss1"), ports[1].open("hss2")]);
    (relay, cscf, servers)
}

pub fn rtr(command: u32, to: &str) -> Message {
    Message::cx(command, "alice").set(ORIGIN_HOST, host("hss1")).to(to)
}

pub fn emergency(user: &str) -> Message {
    Message::cx(UAR, user).with(Avp::number((TGPP, 637), 1))
}

/// The server that answers each of 300 users.
pub fn homes(cscf: &mut Peer, command: u32) -> Vec<String> {
    (0..300).map(|user| cscf.ask(&Message::cx(command, &format!("user{user}"))).outcome().0.into()).collect()
}

/// Each relay dials the others. `rest` gives the rest of each one's configuration.
pub fn linked<const N: usize>(rest: impl Fn(usize) -> String) -> ([Relay; N], [Port; N]) {
    let (ports, name) = ([(); N].map(|()| Port::reserve()), |index| host(&format!("dra{}", index + 1)));
    let relays = std::array::from_fn(|own| {
        let link = |other| {
            format!("[[instance]]\nhost = '{}'\naddress = '{}'\nfrom = ['127.0.0.0/8']\n", name(other), ports[other])
        };
        let links: String = (0..N).filter(|&other| other != own).map(link).collect();
        Relay::start(&format!("host = '{}'\n{}{links}[[listen]]\naddress = '{}'", name(own), rest(own), ports[own]))
    });
    for relay in &relays {
        wait_until("the links", || {
            relay.status()["instances"].as_array().unwrap().iter().all(|link| link["state"] == "up")
        });
    }
    (relays, ports)
}
