//! Servers that share an Origin-Host or choose their own, and clients with several connections under one name.

use std::collections::BTreeSet;

use diagate::internals::relay::snapshot::ServerState;
use diagate::internals::relay::{ClientSettings, PoolSettings, Resend, ServerSettings, Settings};
use diagate::internals::routing::Action;
use diagate::internals::wire::codes::command::{REGISTRATION_TERMINATION as RTR, USER_AUTHORIZATION as UAR};
use diagate::internals::wire::codes::{application, avp, feature, report_type};
use diagate::internals::wire::{Avps, Header, Writer};

use crate::rig;
use crate::scene::{Report, Scene, code, end_nodes, host, offer, plain, server, text, to};

fn named(name: &str, host: &str) -> ServerSettings {
    ServerSettings { name: Some(name.into()), ..ServerSettings::new(host, "memory") }
}

/// Each server is a name, the host in its entry, and the one that it gives.
fn pods(servers: &[(&str, &str, &str)], rows: &str, change: impl FnOnce(&mut Settings)) -> Scene {
    let mut settings = rig::settings();
    settings.pools[0].servers = servers.iter().map(|(name, host, _)| named(name, host)).collect();
    settings.routes[0].table = Some(0);
    change(&mut settings);
    let mut peers = end_nodes(&servers.iter().map(|server| server.0).collect::<Vec<_>>(), &[application::CX]);
    servers.iter().for_each(|&(name, _, host)| peers.get_mut(name).unwrap().host = Some(host.into()));
    Scene::among(peers, settings, rows, 2)
}

const TWINS_AND_ONE: [(&str, &str, &str); 3] = [("a", "hss.x", "hss.x"), ("b", "hss.x", "hss.x"), ("c", "c.x", "c.x")];

/// Where a dozen requests arrive.
fn spread(scene: &mut Scene, more: impl Fn(&mut Writer)) -> String {
    let reached: BTreeSet<_> = (0..12).map(|_| scene.reach("cscf", UAR, &more)).collect();
    reached.into_iter().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_shared_host_stands_for_the_servers_that_have_it() {
    let scene = &mut pods(&TWINS_AND_ONE, "alice,b\nbob,c.x\n", |_| {});
    assert_eq!(spread(scene, plain), "a b c");
    assert_eq!(spread(scene, to("HSS.x.")), "a b");
    assert_eq!(spread(scene, |avps| to("hss.x")(avps.bytes(avp::USER_NAME, "alice"))), "b");
    assert_eq!(spread(scene, |avps| _ = avps.bytes(avp::USER_NAME, "bob")), "c");

    scene.request("cscf", UAR, |avps| to("hss.x")(avps.bytes(avp::USER_NAME, "alice")));
    scene.hang_up("b");
    assert_eq!(scene.outcome("cscf"), "a");
    scene.hang_up("a");
    assert_eq!(scene.reach("cscf", UAR, to("hss.x")), "3002");
}

#[test]
fn one_replicas_host_report_is_obeyed_by_the_relay_and_kept_from_the_client() {
    let scene = &mut pods(&TWINS_AND_ONE[..2], "", |_| {});
    let mut reached = Vec::new();
    for _ in 0..20 {
        scene.request("cscf", UAR, |avps| offer(avps.bytes(avp::DESTINATION_HOST, "hss.x"), feature::LOSS));
        reached.extend(scene.succeed(|name, avps| {
            (name == "a").then(|| Report::loss(report_type::HOST, 100).write(avps, name));
        }));
        assert!(Avps::of(&scene.take("cscf")[0]).get(avp::OC_OLR).is_none());
    }
    assert_eq!((reached.len(), reached.iter().filter(|name| *name == "a").count()), (20, 1));
}

#[test]
fn a_name_from_the_cea_is_the_servers_for_as_long_as_it_is_connected() {
    let servers = [("a", "*.svc", "hss-7f.svc"), ("b", "*.svc", "hss-9c.svc"), ("c", "*.svc", "hss.elsewhere")];
    let scene = &mut pods(&servers, "", |_| {});
    assert_eq!(scene.server("a").host, "hss-7f.svc");
    assert!(scene.server("c").last_error.unwrap().contains("hss.elsewhere"));
    assert_eq!(spread(scene, to("hss-9c.svc")), "b");
    assert!(!scene.connect_as("impostor", "hss-9c.svc") && scene.connect_as("neighbour", "scscf.svc"));

    scene.peer("b").host = Some("hss-2d.svc".into());
    scene.hang_up("b");
    scene.wait(3.0);
    assert_eq!(spread(scene, to("hss-9c.svc")), "a b");
    scene.request("cscf", UAR, to("hss-2d.svc"));
    assert_eq!(text(&scene.take("b")[0], avp::DESTINATION_HOST), Some("hss-2d.svc"));

    scene.reload(|settings| _ = settings.pools[0].servers.remove(1));
    assert_eq!(scene.reach("cscf", UAR, to("hss-2d.svc")), "a");
    scene.reload(|settings| settings.pools[0].servers[0].host = "*.other".into());
    scene.wait(3.0);
    assert_eq!(scene.server("a").state, ServerState::Down);
}

/// Two entries for servers that dial in.
fn dialling_in(pattern: &str) -> Settings {
    let entry =
        |name| ServerSettings { address: None, from: vec!["127.0.0.0/8".parse().unwrap()], ..named(name, pattern) };
    let mut settings = rig::settings();
    settings.pools[0].servers = vec![entry("a"), entry("b")];
    settings
}

#[test]
fn replicas_that_dial_in_together_each_replace_a_dead_one() {
    for (later, delay) in [("s.x", 0.0), ("s.x", 0.005), ("o.x", 0.005), ("s.x", 0.2)] {
        let scene = &mut Scene::with(dialling_in("*.x"), "", 2);
        assert!(scene.connect_as("first", "p.x") && scene.connect_as("second", "q.x"));
        ["first", "second"].into_iter().for_each(|name| scene.peer(name).is_frozen = true);
        scene.wait(0.1);
        for (name, host) in [("third", "r.x"), ("fourth", later)] {
            scene.peer(name).host = Some(host.into());
            scene.connect(name, application::RELAY);
            scene.wait(delay);
        }
        scene.wait(3.0);
        assert_eq!(spread(scene, plain), "fourth third", "{later} after {delay} s");
    }
}

#[test]
fn no_redirect_is_given_while_no_name_is_known() {
    let mut settings = dialling_in("*.x");
    settings.routes[0].action = Action::Redirect;
    let scene = &mut Scene::new(settings);
    scene.request("cscf", UAR, plain);
    assert!(scene.connect_as("first", "p.x"));
    assert_eq!(scene.outcome("cscf"), "first");
    assert_eq!(scene.reach("cscf", UAR, plain), "3006");
}

#[test]
fn replicas_that_dial_in_take_the_free_entries_and_then_a_dead_ones() {
    for (pattern, hosts) in [("hss.x", ["hss.x"; 3]), ("*.x", ["p.x", "q.x", "r.x"])] {
        let mut settings = dialling_in(pattern);
        settings.clients.insert(0, ClientSettings::new("scscf.x"));
        let scene = &mut Scene::with(settings, "", 2);
        assert!(scene.connect_as("scscf", "scscf.x"));
        assert!(scene.connect_as("first", hosts[0]) && scene.connect_as("second", hosts[1]));
        assert!(!scene.connect_as("third", hosts[2]));
        assert_eq!(spread(scene, plain), "first second");
        scene.peer("second").is_frozen = true;
        scene.wait(0.1);
        assert!(scene.connect_as("third", hosts[2]));
        scene.wait(3.0);
        assert_eq!(spread(scene, plain), "first third");
    }
}

#[test]
fn redirects_give_each_name_once_and_lead_to_a_replica() {
    let servers = [("a", "hss.x", "hss.x"), ("b", "hss.x", "hss.x"), ("c", "*.svc", "pod.svc")];
    let scene = &mut pods(&servers, "", |settings| settings.routes[0].action = Action::Redirect);
    scene.request("cscf", UAR, plain);
    let answer = scene.take("cscf").remove(0);
    let hosts: Vec<_> = Avps::of(&answer).every(avp::REDIRECT_HOST).map(|uri| uri.data).collect();
    assert!(hosts.len() == 2 && hosts.contains(&&b"aaa://hss.x"[..]) && hosts.contains(&&b"aaa://pod.svc"[..]));
    assert_eq!(spread(scene, to("hss.x")), "a b");

    scene.reload(|settings| settings.pools[0].servers.push(server("slf")));
    for (uri, expected) in [("aaa://pod.svc:3868", "c"), ("aaa://hss.x", "a")] {
        scene.request("cscf", UAR, to(host("slf")));
        let request = scene.take("slf").remove(0);
        scene.answer("slf", &request, 3006, |avps| _ = avps.bytes(avp::REDIRECT_HOST, uri));
        assert_eq!(scene.outcome("cscf"), expected);
    }
}

/// `cscf`, `second` and `third` are connections of one client, which may have no more.
fn triplets(change: impl FnOnce(&mut Settings)) -> Scene {
    let mut settings = rig::settings();
    settings.clients[0].connections = 3;
    change(&mut settings);
    let mut scene = Scene::with(settings, "", 2);
    assert!(scene.connect_as("second", &host("cscf")) && scene.connect_as("third", &host("CSCF")));
    scene
}

const TRIPLETS: [&str; 3] = ["cscf", "second", "third"];

#[test]
fn answers_return_on_their_own_connection_and_an_hss_reaches_any_that_is_up() {
    let scene = &mut triplets(|_| {});
    let ids = TRIPLETS.map(|name| scene.request(name, UAR, plain));
    scene.succeed(|_, _| {});
    assert_eq!(TRIPLETS.map(|name| Header::of(&scene.take(name)[0]).end_to_end), ids);

    scene.request("hss1", RTR, to(host("cscf")));
    for _ in 0..2 {
        let holder = TRIPLETS.into_iter().find(|name| !scene.peer(name).inbox.is_empty()).unwrap();
        scene.hang_up(holder);
    }
    let last = scene.outcome("hss1");
    assert_eq!(scene.reach("hss1", RTR, to(host("cscf"))), last);
    scene.hang_up(&last);
    assert_eq!(scene.reach("hss1", RTR, to(host("cscf"))), "3002");
}

#[test]
fn with_resend_none_a_lost_request_goes_to_no_other_connection() {
    let scene = &mut triplets(|settings| settings.pools[0].resend = Resend::None);
    scene.request("hss1", RTR, to(host("cscf")));
    scene.hang_up("third");
    assert_eq!(scene.outcome("hss1"), "3002");
}

#[test]
fn one_connection_too_many_replaces_only_a_dead_one_and_a_reload_sends_the_newest_away() {
    let scene = &mut triplets(|_| {});
    let connected =
        |scene: &mut Scene| ["cscf", "second", "third", "fourth"].map(|name| scene.peer(name).connection.is_some());
    assert!(!scene.connect_as("fourth", &host("cscf")));
    scene.peer("second").is_frozen = true;
    assert!(scene.connect_as("fourth", &host("cscf")));
    assert_eq!(connected(scene), [true, false, true, true]);
    scene.reload(|settings| settings.clients[0].connections = 2);
    scene.wait(3.0);
    assert_eq!(connected(scene), [true, false, true, false]);
}

#[test]
fn a_clients_limits_count_its_name_once() {
    let refused = |scene: &mut Scene, names: &[&str]| {
        names.iter().cycle().take(60).for_each(|name| _ = scene.request(name, UAR, plain));
        names.iter().flat_map(|name| scene.take(name)).filter(|answer| code(answer) == 3004).count()
    };
    let limits: [fn(&mut Settings); 2] =
        [|settings| settings.clients[0].max_rate = Some(10), |settings| settings.limits.max_pending = 9];
    for limit in limits {
        let alone = refused(&mut triplets(limit), &TRIPLETS[..1]);
        assert!(alone > 45);
        assert_eq!(refused(&mut triplets(limit), &TRIPLETS), alone);
    }

    let scene = &mut triplets(limits[1]);
    refused(scene, &["second"]);
    scene.hang_up("second");
    scene.succeed(|_, _| {});
    assert_eq!(refused(scene, &["third"]), 51, "the requests of a connection that has gone still count");
}

#[test]
fn more_connections_give_a_client_no_larger_share_of_a_queue() {
    let scene = &mut triplets(|settings| {
        settings.pools[0].servers = vec![ServerSettings { max_pending: Some(1), ..server("hss1") }]
    });
    assert!(scene.connect_as("other", &host("other")));
    for name in TRIPLETS.into_iter().chain(["other"]) {
        (0..2).for_each(|_| _ = scene.request(name, UAR, plain));
    }
    let mut senders = Vec::new();
    scene.serve(|_, request, _| {
        senders.push(text(request, avp::ROUTE_RECORD) == Some(&host("other")));
        Some(2001)
    });
    assert_eq!(senders[..5], [false, false, true, false, true]);
}

#[test]
fn a_burst_on_a_large_cold_pool_is_served_whole_and_spread_over_all_its_queues() {
    let names: Vec<_> = (0..24).map(|n| format!("pod{n}")).collect();
    let servers: Vec<_> = names.iter().map(|name| (&**name, "hss.x", "hss.x")).collect();
    let scene = &mut pods(&servers, "", |_| {});
    (0..1200).for_each(|_| _ = scene.request("cscf", UAR, plain));
    let reached = scene.succeed(|_, _| {});
    assert_eq!(scene.take("cscf").iter().filter(|answer| code(answer) == 2001).count(), 1200);
    for name in &names {
        let share = reached.iter().filter(|other| *other == name).count();
        assert!(share.abs_diff(50) <= 9, "{name} got {share}");
    }
}

#[test]
fn a_server_that_is_removed_on_its_way_to_another_worker_is_still_heard() {
    let mut settings = rig::settings();
    settings.pools[0].servers.extend(["hss3", "hss4"].map(server));
    settings.pools.push(PoolSettings::new("other", vec![server("far")]));
    let scene = &mut Scene::with(settings, "", 2);
    scene.replan(|settings| move_last_server(settings, 0, 1));
    scene.reload(|settings| drop(settings.pools[1].servers.pop()));
    assert_eq!(scene.reach("hss4", RTR, to(host("cscf"))), "cscf");
}

#[test]
fn a_pod_that_connects_anew_while_it_moves_keeps_its_name() {
    let mut settings = dialling_in("*.x");
    settings.pools[0].servers[0] = server("hss1");
    settings.pools.push(PoolSettings::new("other", vec![server("far")]));
    let scene = &mut Scene::with(settings, "", 2);
    assert!(scene.connect_as("old", "p.x"));
    scene.request("cscf", UAR, to("p.x"));
    assert_eq!(scene.take("old").len(), 1);
    scene.reload(|settings| move_last_server(settings, 0, 1));
    scene.peer("new").host = Some("p.x".into());
    scene.connect("new", application::RELAY);
    scene.hang_up("old");
    scene.wait(0.1);
    scene.succeed(|_, _| {});
    scene.take("cscf");
    assert_eq!(spread(scene, to("p.x")), "new");
}

fn move_last_server(settings: &mut Settings, from: usize, to: usize) {
    let moved = settings.pools[from].servers.pop().unwrap();
    settings.pools[to].servers.push(moved);
}
