//! A server is blamed only for its own faults, keeps its identity through reloads, and no request goes unanswered.

use diagate::internals::relay::snapshot::ServerState;
use diagate::internals::relay::stats::ServerEvent;
use diagate::internals::relay::{PoolSettings, ServerSettings, Settings};
use diagate::internals::routing::Balance;
use diagate::internals::wire::codes::command::{DISCONNECT_PEER, USER_AUTHORIZATION as UAR};
use diagate::internals::wire::codes::{application, avp, command, result};
use diagate::internals::wire::{Avps, Header, Writer, flags};

use crate::rig;
use crate::scene::{SUCCESS, Scene, code, host, one_server, plain, server, to};

fn failover() -> Scene {
    let mut settings = rig::settings();
    settings.pools[0].balance = Balance::Failover;
    Scene::new(settings)
}

/// Who gets a request of the client `cscf`.
fn reached(scene: &mut Scene) -> Vec<String> {
    scene.request("cscf", UAR, plain);
    let reached = scene.serve(|_, _, _| SUCCESS);
    scene.take("cscf");
    reached
}

fn ejections(scene: &Scene, name: &str) -> u64 {
    scene.server(name).events[ServerEvent::Ejection as usize]
}

fn dials_in(name: &str) -> ServerSettings {
    ServerSettings { address: None, from: vec!["127.0.0.0/8".parse().unwrap()], ..server(name) }
}

#[test]
fn errors_that_one_client_draws_move_nobody() {
    for error in [3001, 3002, 3004, 5012] {
        let scene = &mut failover();
        scene.connect("faulty", application::CX);
        for _ in 0..5 {
            assert_eq!(reached(scene), ["hss1"], "{error}");
            for _ in 0..100 {
                scene.request("faulty", UAR, plain);
                scene.serve(|_, _, _| Some(error));
                scene.wait(0.04);
            }
        }
        assert_eq!(ejections(scene, "hss1"), 0, "{error}");
    }
}

#[test]
fn errors_from_an_idle_server_eject_it_only_if_a_sibling_serves_such_requests() {
    for (idle, error, sibling, is_ejected) in [
        (None, 3001, 3001, false),
        (None, 3002, 3002, false),
        (Some(70.0), 3002, 3002, false),
        (Some(70.0), 5012, 5012, false),
        (None, 3002, 2001, true),
        (None, 5012, 2001, true),
    ] {
        let scene = &mut failover();
        scene.connect("faulty", application::CX);
        if let Some(seconds) = idle {
            reached(scene);
            scene.wait(seconds);
        }
        for _ in 0..100 {
            scene.request("faulty", UAR, plain);
            scene.serve(|name, _, _| Some(if name == "hss1" { error } else { sibling }));
            scene.wait(0.04);
        }
        assert_eq!(ejections(scene, "hss1") > 0, is_ejected, "{idle:?} {error} {sibling}");
    }
}

#[test]
fn one_unanswered_request_ejects_no_server_that_answers_watchdogs() {
    let scene = &mut failover();
    for command in [UAR, command::SUBSCRIBE_NOTIFICATIONS, UAR] {
        assert_eq!(reached(scene), ["hss1"]);
        scene.request("cscf", command, plain);
        scene.take("hss1");
        scene.wait(5.0);
        scene.take("hss2");
    }
    assert_eq!(ejections(scene, "hss1"), 0);
}

#[test]
fn a_frozen_server_loses_no_request_and_is_used_again_once_it_has_proved_stable() {
    let scene = &mut failover();
    scene.reload(|settings| settings.pools[0].failback = std::time::Duration::from_secs(20));
    assert_eq!(reached(scene), ["hss1"]);
    scene.peer("hss1").is_frozen = true;
    scene.request("cscf", UAR, plain);
    scene.wait(1.0);
    assert_eq!(scene.serve(|_, _, _| SUCCESS), ["hss2"]);
    assert_eq!(code(&scene.take("cscf")[0]), result::SUCCESS);

    scene.peer("hss1").is_frozen = false;
    scene.hang_up("hss1");
    let mut each_second = (0..40).map(|_| {
        scene.wait(1.0);
        reached(scene)
    });
    assert!(each_second.by_ref().take(19).all(|reached| reached == ["hss2"]));
    assert_eq!(each_second.last().unwrap(), ["hss1"]);
}

#[test]
fn a_server_keeps_its_connection_drain_and_counters_whatever_happens_to_its_pool() {
    type Change = fn(&mut Settings);
    let changes: [Change; 3] = [
        |settings| (settings.pools[0].name, settings.routes[0].pool) = ("north".into(), Some("north".into())),
        |settings| settings.pools[0].servers.reverse(),
        |settings| {
            let moved = std::mem::replace(&mut settings.pools[0].servers, vec![server("hss3")]);
            settings.pools.push(PoolSettings::new("west", moved));
            settings.routes[0].pool = Some("west".into());
        },
    ];
    for (change, workers) in changes.into_iter().flat_map(|change| [(change, 1), (change, 2)]) {
        let mut settings = rig::settings();
        settings.pools[0].servers[0] = dials_in("hss1");
        let scene = &mut Scene::with(settings, "", workers);
        scene.connect("hss1", application::CX);
        scene.drain("hss2");
        assert_eq!(reached(scene), ["hss1"]);
        scene.reload(change);
        scene.wait(1.0);
        assert!(scene.take("hss1").is_empty(), "it was sent a DPR");
        assert_eq!([(); 4].map(|()| reached(scene)), [["hss1"]; 4]);
        assert_eq!(scene.server("hss1").latency.counts.iter().sum::<u64>(), 5);
        assert_eq!(scene.server("hss2").state, ServerState::Draining);
    }
}

#[test]
fn a_server_that_is_removed_and_added_again_is_one_server() {
    let scene = &mut failover();
    scene.request("cscf", UAR, plain);
    scene.reload(|settings| _ = settings.pools[0].servers.remove(0));
    scene.reload(|settings| settings.pools[0].servers.insert(0, server("hss1")));
    assert_eq!(scene.server("hss1").pending, 1);
    scene.serve(|_, _, _| SUCCESS);
    assert_eq!(code(&scene.take("cscf")[0]), result::SUCCESS);
}

#[test]
fn a_server_that_is_wanted_again_just_after_our_dpr_loses_no_request() {
    let scene = &mut failover();
    scene.reload(|settings| _ = settings.pools[0].servers.remove(0));
    let dpr = scene.take("hss1").remove(0);
    scene.answer("hss1", &dpr, result::SUCCESS, plain);
    scene.reload(|settings| settings.pools[0].servers = vec![server("hss1")]);
    assert_eq!(reached(scene), ["hss1"]);
}

#[test]
fn a_connection_that_the_new_settings_forbid_ends() {
    type Change = fn(&mut ServerSettings);
    let changes: [Change; 2] =
        [|server| server.require_tls = true, |server| server.from = vec!["10.0.0.0/8".parse().unwrap()]];
    for change in changes {
        let mut settings = rig::settings();
        settings.pools[0].servers[0] = dials_in("hss1");
        let scene = &mut Scene::new(settings);
        scene.connect("hss1", application::CX);
        scene.reload(|settings| change(&mut settings.pools[0].servers[0]));
        assert_eq!([(); 4].map(|()| reached(scene)), [["hss2"]; 4]);
        scene.wait(10.0);
        assert!(scene.peer("hss1").connection.is_none());
    }
}

#[test]
fn a_request_that_crosses_our_dpr_is_answered() {
    let scene = &mut failover();
    scene.shut_down();
    scene.wait(0.1);
    let dpr = scene.take("cscf").remove(0);
    assert_eq!(Header::of(&dpr).command, DISCONNECT_PEER);
    scene.request("cscf", UAR, plain);
    scene.answer("cscf", &dpr, result::SUCCESS, plain);
    assert_eq!(scene.take("cscf").iter().map(|answer| code(answer)).collect::<Vec<_>>(), [result::TOO_BUSY]);
}

#[test]
fn an_unknown_user_of_any_application_gets_no_e_bit() {
    const SWX: u32 = 16_777_265;
    let mut settings = rig::settings();
    (settings.routes[0].table, settings.routes[0].pool) = (Some(0), None);
    let scene = &mut Scene::with(settings, "alice,east\n", 1);
    scene.write("cscf", rig::request_header(command::MULTIMEDIA_AUTH, SWX, 1), |avps| {
        avps.application_3gpp(SWX).u32(avp::AUTH_SESSION_STATE, 1);
        avps.bytes(avp::DESTINATION_REALM, rig::REALM).bytes(avp::USER_NAME, "bob");
    });
    let answer = scene.take("cscf").remove(0);
    assert_eq!((code(&answer), Header::of(&answer).flags), (result::USER_UNKNOWN, flags::PROXIABLE));
    for id in [avp::VENDOR_SPECIFIC_APPLICATION_ID, avp::AUTH_SESSION_STATE, avp::USER_NAME] {
        assert_eq!(Avps::of(&answer).every(id).count(), 1, "{id:?}");
    }
}

#[test]
fn a_client_is_sent_only_applications_that_it_advertised() {
    let scene = &mut failover();
    scene.connect("scscf", application::CX);
    for (command, arrives) in [(command::PUSH_NOTIFICATION, 0), (command::PUSH_PROFILE, 1)] {
        scene.request("hss1", command, |avps| _ = avps.bytes(avp::DESTINATION_HOST, host("scscf")));
        assert_eq!((scene.take("scscf").len(), scene.take("hss1").len()), (arrives, 1 - arrives));
    }
}

#[test]
fn a_clients_refusal_code_covers_bad_answers_and_failed_redirects() {
    let mut settings = rig::settings();
    settings.clients[0].refusal_code = Some(5012);
    let scene = &mut Scene::new(settings);
    for (result, avps) in [(result::SUCCESS, &[0, 0, 0, 99, 0, 0, 0, 0][..]), (result::REDIRECT_INDICATION, &[])] {
        scene.request("cscf", UAR, plain);
        scene.serve(|_, _, answer| {
            answer.raw(avps);
            Some(result)
        });
        assert_eq!(code(&scene.take("cscf")[0]), 5012, "after {result}");
    }
}

#[test]
fn max_write_bounds_what_a_server_is_written_at_one_moment() {
    let mut settings = rig::settings();
    settings.pools[0].servers = vec![ServerSettings { max_write: Some(1024), adaptive_limit: false, ..server("hss1") }];
    let scene = &mut Scene::new(settings);
    scene.wait(0.1);
    scene.peer("hss1").writes.clear();
    (0..40).for_each(|_| _ = scene.request("cscf", UAR, plain));
    scene.wait(0.1);
    let writes = std::mem::take(&mut scene.peer("hss1").writes);
    let at_once = writes.chunk_by(|a, b| a.0 == b.0).map(|moment| moment.iter().map(|write| write.1).sum::<usize>());
    assert!(at_once.max().unwrap() <= 1024 && scene.take("hss1").len() == 40, "{writes:?}");
}

#[test]
fn an_emergency_at_one_instance_covers_the_users_next_step_at_another() {
    let mut settings = rig::settings();
    settings.instances = vec![ServerSettings { agent: true, ..server("dra2") }];
    settings.pools[0].insert_drmp = true;
    let (first, second) = (&mut Scene::new(settings.clone()), &mut Scene::new(settings));
    let alice = |avps: &mut Writer| _ = avps.bytes(avp::PUBLIC_IDENTITY, "sip:alice@x");
    let level_of_mar = |scene: &mut Scene| {
        scene.request("cscf", command::MULTIMEDIA_AUTH, alice);
        let mar = [scene.take("hss1"), scene.take("hss2")].concat().remove(0);
        Avps::of(&mar).get(avp::DRMP).and_then(|level| level.u32())
    };
    assert_eq!(level_of_mar(second), Some(10));
    first.request("cscf", UAR, |avps| alice(avps.u32(avp::UAR_FLAGS, 1)));
    let note = first.peer("dra2").watchdogs.pop().unwrap();
    let state = Avps::of(&note).get(avp::PROXY_STATE).unwrap();
    second.write("cscf", Header::of(&note), |avps| _ = avps.raw(state.raw));
    assert_eq!(level_of_mar(second), Some(10), "a client's note was believed");
    second.write("dra2", Header::of(&note), |avps| _ = avps.raw(state.raw));
    assert_eq!(level_of_mar(second), Some(2));
}

#[test]
fn a_full_server_gets_the_limit_of_the_instance_whose_name_sorts_first() {
    let mut settings = one_server();
    settings.instances = ["a", "z"].map(|name| ServerSettings { agent: true, ..server(name) }).into();
    let scene = &mut Scene::new(settings);
    // The server takes 10 ms for each request, and is offered twice that many.
    let overload = |scene: &mut Scene, steps| {
        for _ in 0..steps {
            (0..2).for_each(|_| _ = scene.request("cscf", UAR, plain));
            scene.wait(0.01);
            let request = scene.peer("hss1").inbox.remove(0);
            scene.answer("hss1", &request, result::SUCCESS, plain);
        }
        scene.server("hss1").gate.limit
    };
    overload(scene, 200);
    let of_limit = |note: &Vec<u8>| {
        let state = Avps::of(note).every(avp::PROXY_STATE).find(|state| state.data.ends_with(host("hss1").as_bytes()));
        Some((Header::of(note), state?.data.to_vec()))
    };
    let (watchdog, mut state) = scene.peer("z").watchdogs.iter().rev().find_map(of_limit).unwrap();
    assert!(matches!(state[..5], [2, 0, 0, 0, 1..8]), "{state:?}");
    state[4] = 30;
    for (sender, is_followed) in [("cscf", false), ("z", false), ("a", true)] {
        scene.write(sender, watchdog, |avps| _ = avps.bytes(avp::PROXY_STATE, &state));
        assert_eq!(overload(scene, 2) == 30, is_followed, "{sender}");
    }
}

#[test]
fn ordinary_traffic_waits_a_moment_while_another_instance_needs_room_for_priority_traffic() {
    let mut settings = one_server();
    settings.instances = vec![ServerSettings { agent: true, ..server("dra2") }];
    let scene = &mut Scene::new(settings);
    let emergency = |avps: &mut Writer| _ = avps.bytes(avp::PUBLIC_IDENTITY, "sip:alice@x").u32(avp::UAR_FLAGS, 1);
    scene.request("cscf", UAR, emergency);
    let (watchdog, first) = (scene.peer("dra2").watchdogs.pop().unwrap(), scene.take("hss1").remove(0));
    scene.answer("hss1", &first, result::SUCCESS, plain);

    let note = [&[4], host("hss1").as_bytes()].concat();
    scene.write("dra2", Header::of(&watchdog), |avps| _ = avps.bytes(avp::PROXY_STATE, &note));
    scene.wait(0.015);
    let ids = [scene.request("cscf", UAR, plain), scene.request("cscf", UAR, emergency)];
    let sent = |scene: &mut Scene| Vec::from_iter(scene.take("hss1").iter().map(|uar| Header::of(uar).end_to_end));
    assert_eq!(sent(scene), [ids[1]]);
    scene.wait(0.04);
    assert_eq!(sent(scene), [ids[0]]);
}

#[test]
fn a_queued_copy_of_an_answered_request_is_not_sent_elsewhere() {
    let mut settings = rig::settings();
    settings.pools[0].balance = Balance::Failover;
    settings.pools[0].servers[1].max_pending = Some(1);
    let scene = &mut Scene::new(settings);
    scene.request("cscf", UAR, plain);
    let slow = scene.take("hss1").remove(0);
    // The sibling is full at every tick, until a copy waits for it.
    for _ in 0..200 {
        scene.request("cscf", UAR, to(host("hss2")));
        scene.wait(0.01);
        if scene.server("hss2").gate.queued > 0 {
            break;
        }
        scene.succeed(|_, _| {});
    }
    assert_eq!(scene.server("hss2").gate.queued, 1);
    scene.answer("hss1", &slow, result::SUCCESS, plain);
    scene.drain("hss2");
    assert_eq!((scene.server("hss2").gate.queued, scene.take("hss1").len()), (0, 0));
}
