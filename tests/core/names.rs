//! Names as peers really write them, routes by pattern and sender, and servers that are connected but of no use.

use diagate::internals::relay::snapshot::ServerState;
use diagate::internals::relay::{ClientSettings, PoolSettings, Settings};
use diagate::internals::routing::RouteSettings;
use diagate::internals::wire::codes::command::{REGISTRATION_TERMINATION as RTR, USER_AUTHORIZATION as UAR};
use diagate::internals::wire::codes::{application, avp, report_type, result};
use diagate::internals::wire::{Header, Writer, flags};

use crate::rig::{self, REALM};
use crate::scene::{Report, Scene, code, end_nodes, host, plain, server, text, to};

/// The realm's Cx goes to `hss1` alone.
fn one_server() -> Settings {
    let mut settings = crate::scene::one_server();
    (settings.routes[0].realm, settings.routes[0].applications) = (Some(REALM.into()), Some(vec![application::CX]));
    settings
}

#[test]
fn a_final_dot_makes_no_other_name() {
    let settings = Settings { clients: vec![ClientSettings::new(&format!("*.{REALM}"))], ..one_server() };
    let scene = &mut Scene::with(settings, "", 2);
    assert!(scene.connect_as("dotted", &(host("scscf") + ".")));
    assert!(!scene.connect_as("twin", &host("scscf")));
    for taken in ["hss1", "dra"] {
        assert!(!scene.connect_as("impostor", &(host(taken) + ".")), "{taken}");
    }
    assert_eq!(scene.reach("hss1", RTR, to(host("scscf"))), "dotted");
    assert_eq!(scene.reach("hss1", RTR, to(host("cscf") + ".")), "cscf");
    assert_eq!(scene.reach("cscf", UAR, |avps| _ = avps.bytes(avp::ROUTE_RECORD, host("dra") + ".")), "3005");

    scene.request("dotted", UAR, |avps| _ = avps.bytes(avp::DESTINATION_REALM, format!("{REALM}.")));
    assert_eq!(text(&scene.take("hss1")[0], avp::DESTINATION_REALM), Some(REALM));
}

#[test]
fn a_name_counts_exactly_before_its_port_is_cut_off() {
    let scene = &mut Scene::with(one_server(), "", 2);
    let with_port = host("scscf") + ":6060";
    assert!(scene.connect_as("scscf", &host("scscf")));
    assert_eq!(scene.reach("hss1", RTR, to(&with_port)), "scscf");
    assert!(scene.connect_as("ported", &with_port));
    assert_eq!(scene.reach("hss1", RTR, to(&with_port)), "ported");
    assert_eq!(scene.reach("hss1", RTR, to(host("scscf"))), "scscf");
}

/// The Destination-Host that `hss1` sees in a request that names `name`. It answers as `origin`.
fn seen_host(scene: &mut Scene, name: &str, origin: &str) -> String {
    scene.request("cscf", UAR, to(name));
    let request = scene.take("hss1").remove(0);
    scene.answer("hss1", &request, result::SUCCESS, |avps| _ = avps.bytes(avp::ORIGIN_HOST, origin));
    text(&request, avp::DESTINATION_HOST).unwrap().into()
}

#[test]
fn a_name_of_no_peer_is_replaced_unless_it_may_lie_behind_the_server() {
    let (old, own) = (&host("hss"), &host("hss1"));
    let scene = &mut Scene::among(end_nodes(&["hss1"], &[application::CX]), one_server(), "", 2);
    for name in [old.clone(), format!("{own}."), format!("{own}:3868")] {
        assert_eq!(seen_host(scene, &name, own), *own, "{name}");
    }
    assert_eq!(seen_host(scene, old, &old.to_uppercase()), *own);
    assert_eq!(seen_host(scene, old, own), *old, "it has answered under that name");
    assert_eq!(seen_host(scene, &host("other"), own), *own);
    scene.reload(|settings| settings.pools[0].servers[0].agent = true);
    assert_eq!(seen_host(scene, &host("other"), own), host("other"));

    let relay = &mut Scene::new(one_server());
    assert_eq!(seen_host(relay, old, own), *old, "it advertises the relay application");
    assert_eq!(seen_host(relay, &format!("{own}."), own), *own);
}

#[test]
fn a_realm_report_covers_a_request_whose_name_is_replaced() {
    let scene = &mut Scene::among(end_nodes(&["hss1"], &[application::CX]), one_server(), "", 1);
    let closed = |name: &str, avps: &mut Writer| Report::loss(report_type::REALM, 100).write(avps, name);
    assert_eq!(scene.passing((10, 0.01), UAR, to(host("hss")), closed), 1);
    assert_eq!(scene.passing((10, 0.01), UAR, to(host("hss1")), closed), 10);
}

#[test]
fn routes_go_by_realm_pattern_and_by_sender_across_reloads() {
    let mut settings = one_server();
    settings.pools.push(PoolSettings::new("lab", vec![server("hss2")]));
    let lab = RouteSettings { realm: Some("*.example.org".into()), pool: Some("lab".into()), ..Default::default() };
    let clients = vec!["*.lab.example".into()];
    settings.routes.insert(0, RouteSettings { realm: Some(REALM.into()), clients: clients.clone(), ..lab.clone() });
    settings.routes.insert(0, RouteSettings { clients, ..lab });
    let scene = &mut Scene::with(settings, "", 2);
    assert!(scene.connect_as("tester", "a.LAB.example"));
    let reached = |scene: &mut Scene, client| {
        [REALM, "other.example.org"]
            .map(|realm| scene.reach(client, UAR, |avps| _ = avps.bytes(avp::DESTINATION_REALM, realm)))
    };
    assert_eq!(reached(scene, "tester"), ["hss2", "hss2"]);
    assert_eq!(reached(scene, "cscf"), ["hss1", "3003"]);
    scene.reload(|settings| settings.routes[0].clients.clear());
    assert_eq!(reached(scene, "cscf"), ["hss1", "hss2"]);
}

#[test]
fn a_request_without_the_p_bit_is_relayed_only_for_a_client_that_is_excused() {
    let scene = &mut Scene::new(one_server());
    let ask = |scene: &mut Scene, application| {
        let header = Header { flags: flags::REQUEST, ..rig::request_header(UAR, application, 1) };
        scene.write("cscf", header, |avps| _ = avps.bytes(avp::DESTINATION_REALM, REALM));
        scene.succeed(|_, _| {});
        let answer = scene.take("cscf").remove(0);
        (code(&answer), Header::of(&answer).flags)
    };
    assert_eq!(ask(scene, application::CX), (result::APPLICATION_UNSUPPORTED, flags::ERROR));
    scene.reload(|settings| settings.clients[0].require_proxiable = false);
    assert_eq!(ask(scene, application::CX), (result::SUCCESS, 0));
    assert_eq!(ask(scene, application::BASE), (result::COMMAND_UNSUPPORTED, flags::ERROR));
}

#[test]
fn a_server_that_lists_no_application_is_used_and_one_that_lists_the_wrong_ones_is_explained() {
    let silent = &mut Scene::among(end_nodes(&["hss1"], &[]), one_server(), "", 1);
    silent.wait(0.1);
    assert_eq!((silent.reach("cscf", UAR, plain), silent.server("hss1").hindrance), ("hss1".into(), None));

    let wrong = &mut Scene::among(end_nodes(&["hss1"], &[application::S6A, 9]), one_server(), "", 1);
    wrong.wait(0.1);
    assert_eq!(wrong.server("hss1").hindrance.unwrap(), "it advertises s6a, 9, but the routes are for cx");
    wrong.reload(|settings| settings.routes[0].applications = Some(vec![application::S6A]));
    assert_eq!(wrong.server("hss1").hindrance, None);
}

#[test]
fn a_reconnected_server_that_answers_no_watchdog_is_explained() {
    let scene = &mut Scene::new(one_server());
    scene.peer("hss1").ignores_watchdogs = true;
    scene.hang_up("hss1");
    scene.wait(2.0);
    let server = scene.server("hss1");
    assert_eq!(server.state, ServerState::Connecting);
    assert!(server.hindrance.unwrap().contains("does not answer watchdogs"));
}
