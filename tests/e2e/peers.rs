//! The peer layer: RFC 6733 §5 and RFC 3539.

use socket2::Protocol;

use crate::harness::*;

fn applications(message: &Message) -> Vec<Avp> {
    message.avps.iter().filter(|avp| [AUTH_APPLICATION_ID, VENDOR_APPLICATION].contains(&avp.id)).cloned().collect()
}

#[test]
fn cer_and_cea_advertise_the_relay_and_what_it_routes() {
    let port = Port::listening();
    let relay =
        Relay::start(&(route("pool = 'east'\napplications = ['cx', 4]") + &pool("east", "", &[("hss1", &port)])));
    let (cer, cea) = (port.accept("hss1").receive(), relay.dial("cscf").greet());
    assert_eq!((cer.flags, cer.command, cer.application), (REQUEST, CER, 0));
    assert_eq!((cea.flags, cea.outcome()), (0, ("dra1", 2001)));
    for message in [cer, cea] {
        let found = applications(&message);
        let own = [Avp::number(AUTH_APPLICATION_ID, RELAY), Avp::application(CX), Avp::number(AUTH_APPLICATION_ID, 4)];
        assert!(found.len() == 3 && own.iter().all(|avp| found.contains(avp)), "{found:?}");
        assert_eq!(message.get(HOST_IP_ADDRESS), Some(&Avp::new(HOST_IP_ADDRESS, [0, 1, 127, 0, 0, 1])));
        assert_eq!(message.get(PRODUCT_NAME), Some(&Avp { flags: 0, ..Avp::new(PRODUCT_NAME, "diagate") }));
        assert_eq!((message.text(ORIGIN_REALM), message.number(SUPPORTED_VENDOR_ID)), (REALM, Some(TGPP)));
        assert!(message.get(VENDOR_ID).and(message.get(ORIGIN_STATE_ID)).is_some());
    }
}

#[test]
fn what_is_advertised_can_be_set_for_each_peer() {
    let port = Port::listening();
    let client = "[[client]]\nhost = '*'\nadvertise = ['sh']\n";
    let relay = Relay::start(&(east("", &[("hss1", &port)]) + "advertise = ['cx']\n" + client));
    assert_eq!(applications(&port.accept("hss1").receive()), [Avp::application(CX)]);
    assert_eq!(applications(&relay.dial("as").greet()), [Avp::application(SH)]);
    let mut stranger = relay.dial("mme");
    assert_eq!(stranger.ask(&Message::cer("mme", &[S6A])).result(), 5010);
    stranger.assert_closed();
}

#[test]
fn loose_base_messages_are_accepted() {
    let port = Port::listening();
    let relay = Relay::start(&(east("", &[("hss1", &port)]) + "[[client]]\nhost = '*'\nadvertise = ['cx']"));
    let hss = port.open_with("hss1", |cea| cea.describe(&[4, S6A, SH, CX])).serve();
    let cer = [4491, 13019, 0, TGPP].into_iter().fold(Message::cer("CSCF.IMS.example.org", &[4]), |cer, vendor| {
        cer.with(Avp::group(
            VENDOR_APPLICATION,
            &[Avp::number(VENDOR_ID, vendor), Avp::number(AUTH_APPLICATION_ID, CX)],
        ))
    });
    let mut cscf = relay.dial("cscf");
    assert_eq!(cscf.ask(&cer).result(), 2001);
    for state in [7, 8, 3] {
        assert_eq!(cscf.ask(&Message::base(DWR, "cscf").with(Avp::number(ORIGIN_STATE_ID, state))).result(), 2001);
        assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("hss1", 2001));
    }
    assert_eq!(hss.seen().len(), 3);
    relay.process.signal(Signal::TERM);
    let dpr = cscf.receive();
    cscf.send(&dpr.answer("cscf", 2001).without(RESULT_CODE));
    cscf.assert_closed();
}

#[test]
fn a_faulty_cer_is_told_why() {
    let relay = Relay::start("");
    let cer = || Message::cer("cscf", &[CX]);
    for (cer, code, has_failed_avp) in [
        (cer().without(ORIGIN_HOST), 5005, true),
        (cer().without(ORIGIN_REALM), 5005, true),
        (cer().set(ORIGIN_HOST, "two\nlines.ims.example.org"), 5004, true),
        (cer().with(Avp::number((0, 299), 1)), 5017, false),
        (Message::cer("cscf", &[]), 5010, false),
    ] {
        let mut cscf = relay.dial("cscf");
        let cea = cscf.ask(&cer);
        assert_eq!((cea.flags, cea.result(), cea.get(FAILED_AVP).is_some()), (0, code, has_failed_avp));
        assert!(!cea.text(ERROR_MESSAGE).is_empty());
        cscf.assert_closed();
    }
    let mut hasty = relay.dial("cscf");
    hasty.send(&Message::cx(UAR, "alice"));
    hasty.assert_closed();
    relay.await_closed("capabilities", 6);
}

#[test]
fn an_unlisted_peer_gets_3010_and_the_log_says_what_to_add() {
    let relay =
        Relay::start("[[client]]\nhost = '*.ims.example.org'\nfrom = ['192.0.2.0/24']\n[[client]]\nhost = 'a.example'");
    for name in ["cscf.example.net", "cscf", "aa.example"] {
        let mut stranger = relay.dial(name);
        let cea = stranger.greet();
        assert_eq!((cea.flags, cea.result()), (ERROR, 3010), "{name}");
        stranger.assert_closed();
    }
    relay.client("A.example");
    relay.await_closed("unknown_peer", 3);
    assert!(relay.process.logged("cscf.example.net").contains("add [[client]] host ="));
}

#[test]
fn no_client_can_take_a_servers_name_whether_that_is_up_or_down() {
    let (up, down) = (Port::listening(), Port::reserve());
    let relay = Relay::start(&east("", &[("hss1", &up), ("hss2", &down)]));
    let _hss = up.open("hss1").serve();
    for name in ["hss1", "HSS1", "hss2"] {
        assert_eq!(relay.dial(name).greet().result(), 3010, "{name}");
    }
    assert_eq!(relay.client("cscf").ask(&Message::cx(UAR, "alice")).outcome(), ("hss1", 2001));
    relay.await_closed("wrong_identity", 3);
}

#[test]
fn no_client_can_take_the_relays_own_name() {
    assert_eq!(Relay::start("").dial("DRA1").greet().result(), 3010);
}

#[test]
fn a_server_may_dial_in_from_its_network() {
    let server = "[[pool.server]]\nhost = 'hss1.ims.example.org'\nfrom = ['127.0.0.0/8']";
    let relay = Relay::start(&(east("", &[]) + server));
    let _hss = relay.client("hss1").serve();
    assert_eq!(relay.client("cscf").ask(&Message::cx(UAR, "alice")).outcome(), ("hss1", 2001));
}

#[test]
fn a_server_that_is_down_refuses_or_has_another_name_is_dialled_until_it_is_right() {
    let port = Port::reserve();
    let relay = Relay::start(&east("", &[("hss1", &port)]));
    relay.process.logged("refused");
    let mut cscf = relay.client("cscf");
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("dra1", 3002));
    port.listen();
    for (name, code, cause) in [("hss1", 3010, "result 3010"), ("hss9", 2001, "is hss9.ims.example.org")] {
        let mut wrong = port.accept(name);
        let cer = wrong.receive();
        wrong.send(&cer.answer(name, code).describe(&[CX]));
        wrong.assert_closed();
        relay.process.logged(cause);
    }
    let _hss = port.open("hss1").serve();
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("hss1", 2001));
}

#[test]
fn a_server_that_is_back_answers_three_watchdogs_before_it_is_used() {
    let port = Port::listening();
    let relay = Relay::start(&east("", &[("hss1", &port)]));
    drop(port.open("hss1"));
    let (mut hss, mut cscf) = (port.accept("hss1"), relay.client("cscf"));
    let cer = hss.receive();
    hss.send(&cer.answer("hss1", 2001).describe(&[CX]));
    for _ in 0..3 {
        let dwr = hss.read().unwrap();
        assert_eq!((dwr.command, relay.metric("server_up")), (DWR, 0.0));
        hss.reply(&dwr, 2001);
    }
    hss.assert_quiet();
    let _hss = hss.serve();
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("hss1", 2001));
}

#[test]
fn the_greater_name_wins_an_election_and_closes_the_connection_that_it_opened() {
    for (name, relay_wins) in [("Abc", true), ("HSS1", false)] {
        let port = Port::listening();
        let relay = Relay::start(&east("", &[(name, &port)]));
        let (mut dialled, mut dialling) = (port.accept(name), relay.dial(name));
        let (their_cer, our_cer) = (dialled.receive(), Message::cer(name, &[CX]));
        dialling.send(&our_cer);
        let (survivor, mut loser) = if relay_wins {
            assert_eq!(dialling.answer_to(&our_cer).result(), 2001);
            (dialling, dialled)
        } else {
            dialled.send(&their_cer.answer(name, 2001).describe(&[CX]));
            (dialled, dialling)
        };
        // If the CEA overtook the CER, that is refused rather than dropped.
        assert!(loser.read().is_none_or(|cea| cea.result() != 2001));
        let _hss = survivor.serve();
        assert_eq!(relay.client("cscf").ask(&Message::cx(UAR, "alice")).outcome(), (name, 2001));
        assert!(!relay.process.stderr().contains("is down"));
    }
}

#[test]
fn a_server_that_concedes_an_election_before_its_cer_has_come_is_let_in() {
    let port = Port::listening();
    let relay = Relay::start(&east("", &[("abc", &port)]));
    let (mut dialled, mut dialling) = (port.accept("abc"), relay.dial("abc"));
    let concession = dialled.receive().answer("abc", 4003);
    dialled.send(&concession);
    dialled.assert_closed();
    assert_eq!(dialling.greet().result(), 2001);
    let _hss = dialling.serve();
    assert_eq!(relay.client("cscf").ask(&Message::cx(UAR, "alice")).outcome(), ("abc", 2001));
}

#[test]
fn a_second_connection_replaces_a_dead_one_but_not_a_live_one() {
    let relay = Relay::start("workers = 2");
    let mut half_open = relay.client("cscf");
    let live = relay.client("cscf").serve();
    assert_eq!(half_open.read().map(|probe| probe.command), Some(DWR));
    half_open.assert_closed();
    assert_eq!(relay.dial("cscf").greet().result(), 4003);
    drop(live);
    relay.client("cscf").assert_quiet();
}

#[test]
fn a_cscf_is_served_at_once_however_often_it_reconnects() {
    let port = Port::listening();
    let relay = Relay::start(&east("", &[("hss1", &port)]));
    let _hss = port.open("hss1").serve();
    let (mut hasty, cer, uar) = (relay.dial("hasty"), Message::cer("hasty", &[CX]), Message::cx(UAR, "alice"));
    hasty.write(&[cer.encode(), uar.encode()].concat());
    assert_eq!([hasty.answer_to(&cer).result(), hasty.answer_to(&uar).result()], [2001, 2001]);
    for _ in 0..20 {
        assert_eq!(relay.client("cscf").ask(&uar).outcome(), ("hss1", 2001));
    }
}

#[test]
fn a_silent_peer_gets_one_watchdog_and_is_then_closed() {
    let relay = Relay::start("watchdog = '6s'");
    let (mut silent, _talking) = (relay.client("silent"), relay.client("talking").serve());
    let dwr = silent.read().unwrap();
    assert_eq!((dwr.flags, dwr.command, dwr.application, dwr.text(ORIGIN_REALM)), (REQUEST, DWR, 0, REALM));
    silent.assert_closed();
    relay.await_closed("watchdog", 1);
    assert_eq!(relay.metric("clients_connected"), 1.0);
}

#[test]
fn a_dpr_is_answered_and_answers_may_still_follow_it() {
    let port = Port::listening();
    let relay = Relay::start(&east("", &[("hss1", &port)]));
    let (mut hss, mut cscf, uar) = (port.open("hss1"), relay.client("cscf"), Message::cx(UAR, "alice"));
    cscf.send(&uar);
    let (pending, dpr) = (hss.receive(), Message::base(DPR, "hss1").with(Avp::number(DISCONNECT_CAUSE, 0)));
    hss.write(&[dpr.encode(), pending.answer("hss1", 2001).encode()].concat());
    let dpa = hss.answer_to(&dpr);
    assert_eq!((dpa.flags, dpa.outcome()), (0, ("dra1", 2001)));
    assert_eq!(cscf.answer_to(&uar).outcome(), ("hss1", 2001));
    hss.assert_closed();
    port.open("hss1");
    relay.await_closed("disconnect", 1);
}

#[test]
fn ipv6_and_dns_names_work_on_both_sides() {
    let (six, named) = (Port::reserve_on("[::1]:0", Protocol::TCP), Port::listening());
    six.listen();
    let by_name = format!("tcp://localhost:{}", named.address.port());
    let listeners = "[[listen]]\naddress = 'tcp://[::1]:0'\n[[listen]]\naddress = 'tcp://localhost:0'";
    let relay = Relay::start(&(east("", &[("hss1", &six), ("hss2", &by_name)]) + listeners));
    let _servers = [six.open("hss1").serve(), named.open("hss2").serve()];
    let mut clients = [relay.dial("cscf1"), Peer::dial(relay.address(1), "cscf2")];
    let own_address = [&[0, 2][..], &std::net::Ipv6Addr::LOCALHOST.octets()].concat();
    assert_eq!(clients[0].greet().get(HOST_IP_ADDRESS).unwrap().data, own_address);
    clients[1].greet();
    for (client, server) in clients.iter_mut().zip(["hss2", "hss1"]) {
        assert_eq!(client.ask(&Message::cx(UAR, "alice").to(server)).outcome(), (server, 2001));
    }
}

#[test]
fn a_server_that_asked_to_be_left_alone_is_dialled_when_a_request_needs_it() {
    let port = Port::listening();
    let relay = Relay::start(&east("", &[("hss1", &port)]));
    port.open("hss1").ask(&Message::base(DPR, "hss1").with(Avp::number(DISCONNECT_CAUSE, 2)));
    relay.await_closed("disconnect", 1);
    let mut cscf = relay.client("cscf");
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("dra1", 3002));
    let _hss = port.open("hss1").serve();
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("hss1", 2001));
}

#[test]
fn a_restarted_server_replaces_its_half_open_connection_and_takes_over_its_requests() {
    let server = "[[pool.server]]\nhost = 'hss1.ims.example.org'\nfrom = ['127.0.0.0/8']";
    let relay = Relay::start(&(east("timeout = '25s'", &[]) + server));
    let (mut half_open, mut cscf, request) = (relay.client("hss1"), relay.client("cscf"), Message::cx(UAR, "alice"));
    cscf.send(&request);
    half_open.receive();
    let restarted = relay.client("hss1").serve();
    assert_eq!(cscf.answer_to(&request).outcome(), ("hss1", 2001));
    assert_eq!(restarted.next_seen().flags & RESENT, RESENT);
}

#[test]
fn a_relay_behind_nat_gives_the_addresses_that_it_is_told_to() {
    let port = Port::listening();
    let relay = Relay::start(&("host_ip_addresses = ['203.0.113.7']\n".to_owned() + &east("", &[("hss1", &port)])));
    for message in [port.accept("hss1").receive(), relay.dial("cscf").greet()] {
        let addresses: Vec<_> = message.avps.into_iter().filter(|avp| avp.id == HOST_IP_ADDRESS).collect();
        assert_eq!(addresses, [Avp::new(HOST_IP_ADDRESS, [0, 1, 203, 0, 113, 7])]);
    }
}

#[test]
fn the_entry_that_the_log_suggests_admits_a_name_with_a_port() {
    let relay = Relay::start("");
    assert_eq!(relay.dial("scscf.ims.example.org:6060").greet().result(), 3010);
    assert!(relay.process.logged("add [[client]]").contains("scscf.ims.example.org:6060"));
    relay.reload("[[client]]\nhost = 'scscf.ims.example.org:6060'");
    relay.client("scscf.ims.example.org:6060");
}

#[test]
fn the_log_and_the_status_say_why_a_connected_server_is_unused() {
    let port = Port::listening();
    let relay = Relay::start(&(route("pool = 'east'\napplications = ['gx']") + &pool("east", "", &[("hss1", &port)])));
    let _hss = port.open_with("hss1", |cea| cea.describe(&[CX]));
    let why = "it advertises cx, but the routes are for gx";
    assert!(relay.process.logged("connected, but unused").contains(why));
    assert!(relay.folder.run(&format!("status --admin {}", relay.admin)).success().contains(why));
    assert_eq!((relay.metric("server_up"), relay.metric("ready_for_traffic")), (0.0, 0.0));
}
