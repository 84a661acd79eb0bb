//! Where a request goes, what is changed on the way, and the relay's own answers: RFC 6733 §6 and §7.

use crate::fixtures::{one_server, rtr};
use crate::harness::*;

fn unknown_avps(message: Message) -> Message {
    let odd = Avp { id: (50, 494), flags: 0xe0, data: b"seven b".into() };
    message.with(odd).with(Avp::new((0, 99_999), "")).with(Avp::new((TGPP, 293), "not a Destination-Host"))
}

#[test]
fn a_request_gains_only_what_an_agent_adds_and_its_answer_loses_nothing() {
    let (_relay, mut cscf, mut hss) = one_server("", "");
    for command in [UAR, SAR, LIR, MAR, 8_388_999] {
        let request = unknown_avps(Message::cx(command, "alice").with(Avp::new(ROUTE_RECORD, "earlier.example")));
        cscf.send(&request);
        let forwarded = hss.receive();
        let expected = request.clone().to("hss1").with(Avp::new(ROUTE_RECORD, host("cscf")));
        assert!(forwarded.get(OC_SUPPORTED_FEATURES).is_some());
        assert_eq!(
            forwarded.clone().without(OC_SUPPORTED_FEATURES),
            Message { hop_by_hop: forwarded.hop_by_hop, ..expected }
        );
        hss.send(&unknown_avps(forwarded.answer("hss1", 5999)));
        assert_eq!(cscf.receive().without(LOAD), unknown_avps(request.answer("hss1", 5999)));
    }
}

#[test]
fn an_unknown_application_passes_untouched() {
    let port = Port::listening();
    let relay = Relay::start(&east("", &[("ocs", &port)]));
    let (mut client, mut ocs) = (relay.client("cscf"), port.open_with("ocs", |cea| cea.describe(&[4])));
    let request = unknown_avps(Message::request(272, 4, "cscf").to("ocs"));
    client.send(&request);
    assert_eq!(ocs.serve_one().avps, request.clone().with(Avp::new(ROUTE_RECORD, host("cscf"))).avps);
    assert_eq!(client.receive(), request.answer("ocs", 2001));
}

#[test]
fn equal_ids_from_two_clients_are_kept_apart() {
    let (relay, first, mut hss) = one_server("", "");
    let (mut clients, request) = ([first, relay.client("other")], Message::cx(UAR, "alice"));
    let forwarded = clients.each_mut().map(|client| {
        client.send(&request);
        hss.receive()
    });
    assert_ne!(forwarded[0].hop_by_hop, forwarded[1].hop_by_hop);
    for (index, code) in [(1, 2002), (0, 2001)] {
        // PyHSS gets the application wrong.
        hss.send(&Message { application: SH, ..forwarded[index].answer("hss1", code) });
        let answer = clients[index].receive();
        assert_eq!(
            (answer.hop_by_hop, answer.end_to_end, answer.result()),
            (request.hop_by_hop, request.end_to_end, code)
        );
    }
}

#[test]
fn the_host_decides_then_the_realm_and_the_application() {
    let ports = [(); 3].map(|()| Port::listening());
    let config = [
        "workers = 3\n[[route]]\nrealm = '*'\npool = 'other'\n".into(),
        route("applications = ['cx']\npool = 'cx'") + &route("applications = ['sh']\npool = 'sh'"),
        pool("cx", "", &[("hss1", &ports[0])]) + &pool("sh", "", &[("hss2", &ports[1])]),
        pool("other", "", &[("hss3", &ports[2])]),
    ];
    let relay = Relay::start(&config.concat());
    let _servers = [0, 1, 2].map(|index| ports[index].open(&format!("hss{}", index + 1)).serve());
    let (mut cscf, uar) = (relay.client("cscf"), || Message::cx(UAR, "alice"));
    for (request, server) in [
        (uar(), "hss1"),
        (uar().set(DESTINATION_REALM, "IMS.Example.ORG"), "hss1"),
        (Message::request(UDR, SH, "cscf"), "hss2"),
        (uar().set(DESTINATION_REALM, "elsewhere.example"), "hss3"),
        (uar().to("HSS2"), "hss2"),
        (uar().to("behind-hss1"), "hss1"),
    ] {
        assert_eq!(cscf.ask(&request).outcome(), (server, 2001), "{request:?}");
    }
}

#[test]
fn the_relays_name_and_the_realm_are_replaced_for_the_server() {
    let port = Port::listening();
    let relay = Relay::start(&east("", &[("hss1", &port)]));
    let mut hss = port.open_with("hss1", |cea| cea.set(ORIGIN_REALM, "hss.example").describe(&[CX]));
    relay.client("cscf").send(&Message::cx(MAR, "alice").to("DRA1"));
    let forwarded = hss.receive();
    assert_eq!((forwarded.text(DESTINATION_HOST), forwarded.text(DESTINATION_REALM)), (&*host("hss1"), "hss.example"));
}

#[test]
fn a_request_for_the_realm_never_goes_to_a_client() {
    let (relay, mut cscf, hss) = one_server("", "");
    let mut boaster = relay.dial("boaster");
    boaster.ask(&Message::cer("boaster", &[RELAY, CX]));
    drop(hss);
    relay.await_metric("server_up", 0);
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("dra1", 3002));
    boaster.assert_quiet();
}

#[test]
fn rtr_and_ppr_reach_the_cscf_that_they_name_or_get_3002() {
    let port = Port::listening();
    let relay = Relay::start(&("workers = 3\n".to_owned() + &east("", &[("hss1", &port)])));
    let (mut hss, clients) = (port.open("hss1"), ["scscf1", "scscf2"].map(|name| relay.client(name).serve()));
    for (command, index, name) in [(RTR, 0, "scscf1"), (PPR, 1, "SCSCF2"), (RTR, 0, "scscf1.ims.example.org:6060")] {
        assert_eq!(hss.ask(&rtr(command, name)).result(), 2001);
        let seen = clients[index].next_seen();
        assert_eq!((seen.text(ROUTE_RECORD), seen.get(PROXY_INFO)), (&*host("hss1"), None));
    }
    for request in [rtr(RTR, "scscf3"), rtr(PPR, "scscf3"), rtr(RTR, "none").without(DESTINATION_HOST)] {
        assert_eq!(hss.ask(&request).outcome(), ("dra1", 3002));
    }
    let mut leaving = relay.client("scscf4");
    hss.send(&rtr(RTR, "scscf4"));
    leaving.receive();
    drop(leaving);
    assert_eq!(hss.receive().outcome(), ("dra1", 3002));
}

#[test]
fn a_protocol_error_is_right_to_the_bit_and_says_why() {
    let (relay, mut cscf, mut hss) = one_server("", "");
    let proxy_info = |state| Avp::group(PROXY_INFO, &[Avp::new((0, 280), "proxy.example"), Avp::new((0, 33), state)]);
    let uar = || Message::cx(UAR, "alice").with(proxy_info("a")).with(proxy_info("bb"));
    for (request, code, reason) in [
        (uar().with(Avp::new(ROUTE_RECORD, "DRA1.ims.example.org")), 3005, "loop"),
        (uar().set(DESTINATION_REALM, "elsewhere.example"), 3003, "realm_not_served"),
        (uar().without(DESTINATION_REALM).to("hss1"), 3002, "no_realm"),
        (Message { flags: REQUEST | PROXIABLE | ERROR | RESENT | 0x0f, ..uar() }, 3008, "invalid_header"),
        (Message { flags: REQUEST, ..uar() }, 3007, "not_relayable"),
        (Message { flags: REQUEST, application: 0, ..uar() }, 3001, "not_relayable"),
        (uar().with(Avp::new(ROUTE_RECORD, host("hss1"))), 3002, "no_server"),
    ] {
        let answer = cscf.ask(&request).without(LOAD);
        assert_eq!(answer.flags, request.flags & PROXIABLE | ERROR);
        let why = Avp { flags: 0, ..Avp::new(ERROR_MESSAGE, answer.text(ERROR_MESSAGE)) };
        let origin = [Avp::new(ORIGIN_HOST, host("dra1")), Avp::new(ORIGIN_REALM, REALM)];
        let rest = [Avp::number(RESULT_CODE, code), why.clone(), proxy_info("a"), proxy_info("bb")];
        assert_eq!(answer.avps, [&request.avps[..1], &origin, &rest].concat());
        assert!(why.data.len() > 20 && relay.metric(&format!("requests_refused_total reason={reason}")) > 0.0);
    }
    hss.assert_quiet();
}

#[test]
fn an_avp_length_of_zero_or_past_the_end_gives_5014_and_the_connection_goes_on() {
    let (_relay, mut cscf, hss) = one_server("", "");
    let _hss = hss.serve();
    for length in [0, 7, 200] {
        let request = Message::cx(UAR, "alice").with(Avp::number((0, 9999), 1));
        let mut bytes = request.encode();
        let at = bytes.len() - 5;
        bytes[at] = length;
        cscf.write(&bytes);
        let answer = cscf.answer_to(&request);
        assert_eq!((answer.flags, answer.outcome(), &answer.avps[0]), (PROXIABLE, ("dra1", 5014), &request.avps[0]));
        assert_eq!(answer.get(FAILED_AVP).unwrap().children()[0].id, (0, 9999));
        assert_eq!(cscf.ask(&request).outcome(), ("hss1", 2001));
    }
}

#[test]
fn an_application_that_no_server_has_gets_3002_with_those_that_are_supported() {
    let port = Port::listening();
    let relay =
        Relay::start(&(route("pool = 'east'\napplications = ['cx', 'sh']") + &pool("east", "", &[("hss1", &port)])));
    let (mut cscf, _hss) = (relay.client("cscf"), port.open_with("hss1", |cea| cea.describe(&[CX])));
    for (application, supported) in [(S6A, &[CX, SH][..]), (SH, &[CX])] {
        let answer = cscf.ask(&Message::request(UDR, application, "cscf"));
        assert_eq!((answer.flags, answer.outcome()), (PROXIABLE | ERROR, ("dra1", 3002)));
        let supported: Vec<_> = supported.iter().map(|&id| Avp::application(id)).collect();
        assert_eq!(answer.get(SUPPORTED_APPLICATIONS).unwrap().children(), supported);
    }
}
