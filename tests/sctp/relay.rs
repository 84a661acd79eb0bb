//! The binary over SCTP, with bare kernel sockets and freeDiameter at the other end.

use std::process::Command;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use crate::harness::*;
use crate::network;

/// Emulation is slow, so nothing here may depend on the usual timeouts.
const UNHURRIED: &str = "balance = 'failover'\ntimeout = '25s'\nqueue_wait = '5s'";
const LISTENERS: &str = "[[listen]]\naddress = 'sctp://127.0.0.1:0'\n[[listen]]\naddress = 'tcp://127.0.0.1:0'\n";

fn sctp_port(ip: &str) -> (Port, String) {
    let port = Port::reserve_on(&format!("{ip}:0"), Protocol::SCTP);
    port.listen();
    let address = format!("sctp://{}", port.address);
    (port, address)
}

fn dial_sctp(relay: &Relay, name: &str) -> Peer {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, Some(Protocol::SCTP)).unwrap();
    socket.connect(&relay.address(0).into()).unwrap();
    Peer::on(socket, name)
}

#[test]
fn tcp_and_sctp_are_joined_in_both_directions() {
    let ((over_sctp, address), over_tcp) = (sctp_port("127.0.0.1"), Port::listening());
    let relay = Relay::start(&(east(UNHURRIED, &[("hss1", &address), ("hss2", &over_tcp)]) + LISTENERS));
    let _servers = [over_sctp.open("hss1").serve(), over_tcp.open("hss2").serve()];
    for mut cscf in [dial_sctp(&relay, "cscf1"), Peer::dial(relay.address(1), "cscf2")] {
        assert_eq!(cscf.greet().result(), 2001);
        for (server, padding) in [("hss1", 0), ("hss2", 0), ("hss1", 100_000), ("hss2", 100_000)] {
            let request = Message::cx(SAR, "alice").to(server).set((0, 9999), vec![7; padding]);
            assert_eq!(cscf.ask(&request).outcome(), (server, 2001));
        }
    }
    let mut stranger = dial_sctp(&relay, "stranger.example");
    assert_eq!(stranger.greet().result(), 3010);
    stranger.assert_closed();
}

#[test]
fn a_capture_has_both_legs_with_their_own_ports() {
    let (port, address) = sctp_port("127.0.0.1");
    let relay = Relay::start(&(east(UNHURRIED, &[("hss1", &address)]) + LISTENERS));
    let (_hss, mut cscf) = (port.open("hss1").serve(), dial_sctp(&relay, "cscf"));
    cscf.greet();
    let capture = relay.order("capture --for 1h --command UAR --output sctp.pcapng");
    capture.logged("capturing");
    cscf.ask(&Message::cx(UAR, "alice"));
    let count = |part: &[u8]| {
        let file = std::fs::read(relay.folder.0.path().join("sctp.pcapng")).unwrap();
        file.windows(part.len()).filter(|bytes| *bytes == part).count()
    };
    wait_until("four messages", || count(b"over sctp") == 4);
    for port in [relay.address(0).port(), port.address.port()] {
        let destination_tag = [&[0, 26, 0, 4, 0, 0][..], &port.to_be_bytes()].concat();
        assert_eq!(count(&destination_tag), 1, "{port}");
    }
}

/// hss1 is reached over SCTP at `ip`, and has a request pending when `fail` is called.
fn assert_failover(ip: &str, fail: impl FnOnce(Peer) -> Option<Peer>) {
    let ((first, address), second) = (sctp_port(ip), Port::listening());
    let relay = Relay::start(&east(UNHURRIED, &[("hss1", &address), ("hss2", &second)]));
    let (mut failing, standby) = (first.open("hss1"), second.open("hss2").serve());
    // An unknown command is not repeated for mere silence, so only the association's end can move it.
    let (mut cscf, request) = (relay.client("cscf"), Message::cx(399, "alice"));
    cscf.send(&request);
    failing.receive();
    let _kept = fail(failing);
    assert_eq!(cscf.answer_to(&request).outcome(), ("hss2", 2001));
    assert_eq!(standby.next_seen().flags & RESENT, RESENT);
    relay.await_closed("lost", 1);
}

#[test]
fn an_abort_moves_the_pending_requests() {
    assert_failover("127.0.0.1", |hss| {
        hss.socket.set_linger(Some(Duration::ZERO)).unwrap();
        None
    });
}

#[test]
fn the_loss_of_every_path_moves_the_pending_requests() {
    assert_failover("127.0.21.1", |hss| {
        network::cut("127.0.21.1");
        Some(hss)
    });
}

#[test]
fn the_loss_of_one_path_on_each_side_loses_nothing() {
    let server = "sctp://127.0.22.1,127.0.22.2:3871";
    let _hss = hss("hss1", &server, "");
    let own = "source = ['127.0.22.3', '127.0.22.4']\n[[listen]]\naddress = 'sctp://127.0.22.5,127.0.22.6:3868'";
    let relay = Relay::start(&(east(UNHURRIED, &[("hss1", &server)]) + own));
    relay.await_metric("server_up", 1);
    let load = Load::start(&[&relay], "--connections 1 --rate-at 1ms=20 --timeout 25s");
    let failed_dials = relay.metric("connections_closed_total");
    for path in ["127.0.22.1", "127.0.22.5"] {
        network::cut(path);
        relay.await_answers_from("hss1");
    }
    assert_eq!(relay.metric("connections_closed_total"), failed_dials);
    load.assert_all_served();
}

#[test]
fn a_cer_lists_every_local_address() {
    let (port, address) = sctp_port("127.0.23.1");
    let _relay = Relay::start(&(east("", &[("hss1", &address)]) + "source = ['127.0.23.2', '127.0.23.3']"));
    let cer = port.accept("hss1").receive();
    let listed = cer.avps.iter().filter(|avp| avp.id == HOST_IP_ADDRESS).map(|avp| &avp.data[..]);
    assert!(listed.eq([[0, 1, 127, 0, 23, 2], [0, 1, 127, 0, 23, 3]].iter().map(|address| &address[..])), "{cer:?}");
}

/// The CSCF's relay dials freeDiameter, which dials the HSS's relay.
#[test]
fn freediameter_dials_and_is_dialled() {
    const ADDRESS: &str = "203.0.113.1";
    let port = Port::listening();
    let listener = format!("[[listen]]\naddress = 'sctp://{ADDRESS}:3902'");
    let back = Relay::start(&format!("host = '{}'\n{}{listener}", host("dra2"), east(UNHURRIED, &[("hss1", &port)])));
    let hss = port.open("hss1").serve();
    back.folder.write("allowed", format!("ALLOW_IPSEC *.{REALM}\n"));
    let config = format!(
        r#"Identity = "fd.{REALM}"; Realm = "{REALM}"; Port = 3901; SecPort = 0; No_TCP; No_IPv6; TcTimer = 2;
        ListenOn = "{ADDRESS}"; LoadExtension = "acl_wl.fdx" : "./allowed";
        ConnectPeer = "dra2.{REALM}" {{ ConnectTo = "{ADDRESS}"; Port = 3902; No_TLS; }};"#
    );
    back.folder.write("fd.conf", config);
    let _fd = Process::start(Command::new("freeDiameterd").current_dir(&back.folder.0).args(["-c", "fd.conf"]));
    back.await_metric("clients_connected", 1);
    let front = Relay::start(&(east(UNHURRIED, &[("fd", &format!("sctp://{ADDRESS}:3901"))]) + "agent = true"));
    front.await_metric("server_up", 1);

    let mut cscf = front.client("cscf");
    for command in [UAR, MAR, SAR, LIR].repeat(5) {
        assert_eq!(cscf.ask(&Message::cx(command, "alice")).outcome(), ("hss1", 2001));
        assert_eq!(hss.next_seen().texts(ROUTE_RECORD), [host("cscf"), host("dra1"), host("fd")]);
    }
}
