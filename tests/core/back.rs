//! The way back from an HSS to a node that is not connected under its own name.

use diagate::internals::relay::{ClientSettings, PoolSettings, ServerSettings, Settings};
use diagate::internals::routing::RouteSettings;
use diagate::internals::wire::codes::command::{
    CANCEL_LOCATION as CLR, DELETE_SUBSCRIBER_DATA as DSR, INSERT_SUBSCRIBER_DATA as IDR, PUSH_NOTIFICATION as PNR,
    PUSH_PROFILE as PPR, REGISTRATION_TERMINATION as RTR, RESET as RSR, SERVER_ASSIGNMENT as SAR,
    UPDATE_LOCATION as ULR,
};
use diagate::internals::wire::codes::{avp, result};
use diagate::internals::wire::{Header, Writer, flags};

use crate::rig::{self, REALM};
use crate::scene::{Scene, code, host, plain, server, text, to};

const NODE: &str = "scscf.behind.example";

/// With the clients `left` and `right`, on different workers.
fn with_clients(settings: Settings) -> Scene {
    let mut scene = Scene::with(settings, "", 2);
    ["left", "right"].into_iter().for_each(|name| assert!(scene.connect_as(name, &host(name))));
    scene
}

/// A SAR of the node passes through the peer. Returns its result.
fn speak(scene: &mut Scene, peer: &str, node: &str) -> u32 {
    scene.request(peer, SAR, |avps| _ = avps.bytes(avp::ORIGIN_HOST, node));
    scene.succeed(|_, _| {});
    scene.wait(0.001);
    code(&scene.take(peer)[0])
}

fn agent(name: &str) -> ServerSettings {
    ServerSettings { agent: true, ..server(name) }
}

/// Beside the HSSs' own realm, `*.visited` is behind the agent `ipx`.
fn roaming() -> Settings {
    let mut settings = rig::settings();
    settings.routes[0].realm = Some(REALM.into());
    settings.pools.push(PoolSettings::new("abroad", vec![agent("ipx")]));
    settings.routes.push(RouteSettings {
        realm: Some("*.visited".into()),
        pool: Some("abroad".into()),
        ..Default::default()
    });
    settings
}

fn to_visited(avps: &mut Writer) {
    avps.bytes(avp::DESTINATION_HOST, "mme.epc.visited").bytes(avp::DESTINATION_REALM, "epc.visited");
}

#[test]
fn every_request_of_an_hss_goes_back_the_way_that_the_node_came() {
    let scene = &mut with_clients(rig::settings());
    assert_eq!(scene.reach("hss1", RTR, to(NODE)), "3002");
    speak(scene, "left", NODE);
    scene.reload(|settings| settings.pools[0].servers.reverse());
    for command in [RTR, PPR, PNR] {
        assert_eq!(scene.reach("hss2", command, to(NODE)), "left");
    }
    for command in [CLR, IDR, DSR, RSR] {
        assert_eq!(scene.reach_on_s6a("hss1", command, to(NODE)), "left");
    }
    scene.request("hss1", RTR, to("SCSCF.behind.example.:6060"));
    assert_eq!(text(&scene.take("left")[0], avp::DESTINATION_HOST), Some("SCSCF.behind.example.:6060"));
}

#[test]
fn the_way_that_was_used_last_and_is_open_is_taken() {
    let scene = &mut with_clients(rig::settings());
    for peer in ["left", "right", "left"] {
        speak(scene, peer, NODE);
        assert_eq!(scene.reach("hss1", RTR, to(NODE)), peer);
    }
    scene.hang_up("left");
    assert_eq!(scene.reach("hss1", RTR, to(NODE)), "right");
    scene.hang_up("right");
    assert_eq!(scene.reach("hss1", RTR, to(NODE)), "3002");
    assert!(scene.connect_as("left", &host("left")));
    assert_eq!(scene.reach("hss1", RTR, to(NODE)), "left");
}

#[test]
fn a_way_through_an_agent_is_open_while_its_pool_has_a_server_in_use() {
    let mut settings = roaming();
    settings.pools[1].servers.push(agent("spare"));
    let scene = &mut with_clients(settings);
    ["left", "ipx"].into_iter().for_each(|peer| assert_eq!(speak(scene, peer, NODE), result::SUCCESS));
    scene.request("hss1", RTR, to(NODE));
    for agent in ["ipx", "spare"] {
        assert_eq!(scene.take(agent).len(), 1);
        scene.peer(agent).is_frozen = true;
        scene.hang_up(agent);
    }
    assert_eq!(scene.outcome("hss1"), "left");
    assert_eq!(scene.reach("hss1", RTR, to(NODE)), "left");

    let scene = &mut with_clients(roaming());
    ["left", "ipx"].into_iter().for_each(|peer| assert_eq!(speak(scene, peer, NODE), result::SUCCESS));
    scene.drain("ipx");
    assert_eq!(scene.reach("hss1", RTR, to(NODE)), "left");
    scene.hang_up("left");
    assert_eq!(scene.reach("hss1", RTR, to(NODE)), "3002");
}

#[test]
fn of_a_relays_connections_the_one_that_the_node_used_is_taken() {
    let mut settings = rig::settings();
    settings.clients[0].connections = 2;
    let scene = &mut with_clients(settings);
    assert!(scene.connect_as("twin", &host("left")));
    speak(scene, "twin", NODE);
    speak(scene, "left", "other.example");
    assert_eq!(scene.reach("hss1", RTR, to(NODE)), "twin");
}

#[test]
fn nobody_takes_over_a_peers_name_by_speaking_for_it() {
    let scene = &mut with_clients(rig::settings());
    let (victim, with_port) = (host("right"), host("right") + ":6060");
    for name in [&victim, &with_port, &host("hss2"), &host("dra"), "not a name"] {
        speak(scene, "left", name);
    }
    assert_eq!(scene.way_count(), 0);
    assert_eq!(scene.reach("hss1", RTR, to(&with_port)), "right");
    scene.hang_up("right");
    assert_eq!(scene.reach("hss1", RTR, to(&victim)), "3002");

    // The node may really have moved behind that client, and may come back.
    speak(scene, "left", &victim);
    assert_eq!(scene.reach("hss1", RTR, to(&victim)), "left");
    assert!(scene.connect_as("right", &victim));
    assert_eq!((scene.reach("hss1", RTR, to(&victim)), scene.way_count()), ("right".into(), 0));

    speak(scene, "left", &host("hss"));
    assert!(scene.reach("right", SAR, to(host("hss"))).starts_with("hss"), "a request for an HSS went to a client");
}

#[test]
fn a_client_speaks_only_for_those_that_its_entry_allows() {
    let scene = &mut with_clients(rig::settings());
    speak(scene, "left", NODE);
    speak(scene, "left", "a.lab");
    let allowed = ClientSettings { speaks_for: Some(vec!["*.lab".into()]), ..ClientSettings::new(&host("left")) };
    scene.reload(|settings| settings.clients.insert(0, allowed));
    assert_eq!([NODE, "a.lab"].map(|node| scene.reach("hss1", RTR, to(node))), ["3002", "left"]);
    let results = [NODE, "b.lab", &host("LEFT")].map(|node| speak(scene, "left", node));
    assert_eq!(results, [result::AUTHORIZATION_REJECTED, result::SUCCESS, result::SUCCESS]);
    assert_eq!(scene.reach("hss1", RTR, to(NODE)), "3002");
}

#[test]
fn a_client_that_makes_up_names_pushes_out_only_its_own() {
    let scene = &mut with_clients(rig::settings());
    speak(scene, "left", NODE);
    for number in 0..40_000 {
        scene.request("right", SAR, |avps| _ = avps.bytes(avp::ORIGIN_HOST, format!("{number}.example")));
        scene.succeed(|_, _| {});
        scene.take("right");
        scene.now += std::time::Duration::from_micros(1);
    }
    assert!((14_000..=16_384).contains(&scene.way_count()));
    let reached = [NODE, "0.example", "39999.example"].map(|node| scene.reach("hss1", RTR, to(node)));
    assert_eq!(reached, ["left", "3002", "right"]);
    speak(scene, "right", "0.example");
    assert_eq!(scene.reach("hss1", RTR, to("0.example")), "right");
}

#[test]
fn without_a_learned_way_routes_that_end_at_agents_are_used() {
    let scene = &mut Scene::with(roaming(), "", 2);
    assert_eq!(scene.reach_on_s6a("hss1", CLR, to_visited), "ipx");
    assert_eq!(scene.reach("hss1", RTR, to_visited), "ipx");
    assert_eq!(scene.reach_on_s6a("ipx", CLR, to_visited), "3002");
    assert_eq!(scene.reach_on_s6a("hss1", CLR, to("mme.unrouted")), "3002");
    scene.reach_on_s6a("ipx", ULR, |avps| _ = avps.bytes(avp::ORIGIN_HOST, "mme.unrouted"));
    assert_eq!(scene.reach_on_s6a("hss1", CLR, to("mme.unrouted")), "ipx");
}

#[test]
fn the_other_instances_are_asked_before_an_agent() {
    let scene = &mut Scene::with(Settings { instances: vec![agent("dra2"), agent("dra3")], ..roaming() }, "", 2);
    scene.request("hss1", RTR, to_visited);
    let reached =
        scene.serve(|name, _, _| Some(if name == "ipx" { result::SUCCESS } else { result::UNABLE_TO_DELIVER }));
    assert_eq!((reached.join(" "), code(&scene.take("hss1")[0])), ("dra2 dra3 ipx".into(), result::SUCCESS));

    assert_eq!(scene.reach("dra2", RTR, to_visited), "3002");
    speak(scene, "cscf", NODE);
    assert_eq!(scene.reach("dra2", RTR, to(NODE)), "cscf");
}

#[test]
fn a_request_that_only_an_hss_sends_never_goes_to_an_hss() {
    let mut settings = roaming();
    settings.pools[1].servers.insert(0, server("hss3"));
    let scene = &mut Scene::with(settings, "", 2);
    for sender in ["hss1", "cscf", "ipx"] {
        for name in ["", "nobody", &host("dra"), &host("hss2")] {
            let named = |avps: &mut Writer| _ = (!name.is_empty()).then(|| to(name)(avps));
            assert_eq!(scene.reach_on_s6a(sender, CLR, named), "3002", "from {sender} to {name}");
            assert_eq!(scene.reach(sender, RTR, named), "3002", "from {sender} to {name}");
        }
    }
    for _ in 0..4 {
        assert_eq!(scene.reach("hss1", RTR, to_visited), "ipx");
    }
    scene.request("hss1", RTR, to_visited);
    let reached = scene.serve(|_, _, avps| {
        avps.bytes(avp::REDIRECT_HOST, format!("aaa://{}", host("hss2")));
        Some(result::REDIRECT_INDICATION)
    });
    assert_eq!((reached.join(" "), code(&scene.take("hss1")[0])), ("ipx".into(), result::UNABLE_TO_DELIVER));
}

#[test]
fn a_cscf_that_is_listed_as_a_server_still_gets_its_rtr() {
    let mut settings = rig::settings();
    settings.pools.push(PoolSettings::new("dialled", vec![server("scscf")]));
    let scene = &mut Scene::with(settings, "", 2);
    assert_eq!(scene.reach("hss1", RTR, to(host("scscf"))), "scscf");
    // A table may lead to any pool.
    scene.reload(|settings| settings.routes[0].table = Some(0));
    assert_eq!(scene.reach("hss1", RTR, to(host("scscf"))), "3002");
    scene.reach("scscf", SAR, plain);
    assert_eq!(scene.reach("hss1", RTR, to(host("scscf"))), "scscf");
}

#[test]
fn a_request_whose_connection_is_lost_takes_another_way_with_t() {
    let scene = &mut with_clients(rig::settings());
    speak(scene, "right", NODE);
    speak(scene, "left", NODE);
    scene.request("hss1", RTR, to(NODE));
    scene.hang_up("left");
    assert!(Header::of(&scene.peer("right").inbox[0]).has(flags::RETRANSMITTED));
    assert_eq!(scene.outcome("hss1"), "right");

    scene.request("cscf", SAR, to(host("right")));
    scene.hang_up("right");
    assert_eq!(scene.outcome("cscf"), "3002");
}
