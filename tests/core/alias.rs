//! Topology hiding: a pool's servers are seen under one name.

use diagate::internals::overload::load;
use diagate::internals::relay::{PoolSettings, ServerSettings, Settings};
use diagate::internals::routing::{Action, Balance};
use diagate::internals::wire::codes::command::{
    LOCATION_INFO as LIR, MULTIMEDIA_AUTH as MAR, REGISTRATION_TERMINATION as RTR,
};
use diagate::internals::wire::codes::{avp, feature, report_type, result};
use diagate::internals::wire::{AvpId, Avps, Writer};

use crate::rig;
use crate::scene::{Report, SUCCESS, Scene, code, host, offer, plain, server, text, to};

const ALIAS: &str = "store.example";

fn hidden(rows: &str, change: impl FnOnce(&mut Settings)) -> Scene {
    let mut settings = rig::settings();
    (settings.pools[0].alias, settings.routes[0].table) = (Some(ALIAS.into()), Some(0));
    change(&mut settings);
    Scene::with(settings, rows, 2)
}

#[track_caller]
fn assert_names_no_server(message: &[u8]) {
    let text = message.to_ascii_lowercase().escape_ascii().to_string();
    assert!(!text.contains("hss"), "{text}");
}

fn all(message: &[u8], id: AvpId) -> Vec<&str> {
    Avps::of(message).every(id).map(|found| str::from_utf8(found.data).unwrap()).collect()
}

fn obedient(avps: &mut Writer) {
    offer(avps.bytes(avp::DESTINATION_HOST, ALIAS), feature::LOSS);
}

#[test]
fn no_answer_names_a_server() {
    let scene = &mut hidden("", |_| {});
    scene.request("cscf", MAR, |avps| offer(avps.bytes(avp::SESSION_ID, "cscf;1"), feature::LOSS));
    scene.serve(|name, _, avps| {
        avps.bytes(avp::SESSION_ID, "cscf;1").u32(avp::ORIGIN_STATE_ID, 7).bytes(avp::ORIGIN_HOST, host(name));
        avps.bytes(avp::ERROR_REPORTING_HOST, "hss-backend.example").bytes(avp::DESTINATION_HOST, host(name));
        avps.bytes(
            avp::ERROR_MESSAGE,
            format!("'{}' lost aaa://{}:3868. Ask {}.", host("HSS1"), host("hss2"), host("hss2")),
        );
        avps.group(avp::FAILED_AVP, |failed| _ = failed.bytes(avp::DESTINATION_HOST, host(name)));
        avps.group(avp::FAILED_AVP, |failed| _ = failed.bytes(avp::USER_NAME, "alice"));
        avps.bytes(avp::ROUTE_RECORD, host("cscf")).bytes(avp::ROUTE_RECORD, host("hss2"));
        Report::loss(report_type::REALM, 10).write(avps, name);
        Report::loss(report_type::HOST, 10).write(avps, name);
        load::write_host_report(avps, 12_345, &host(name));
        Some(5004)
    });
    let answer = &scene.take("cscf")[0];
    assert_names_no_server(answer);
    assert_eq!([avp::ORIGIN_HOST, avp::ERROR_REPORTING_HOST].map(|id| all(answer, id)), [[ALIAS]; 2]);
    assert_eq!(all(answer, avp::ERROR_MESSAGE), [format!("'{ALIAS}' lost aaa://{ALIAS}:3868. Ask {ALIAS}.")]);
    assert_eq!((all(answer, avp::SESSION_ID), all(answer, avp::ROUTE_RECORD)), (vec!["cscf;1"], vec![&*host("cscf")]));
    let count = |id| Avps::of(answer).every(id).count();
    assert_eq!([avp::ORIGIN_STATE_ID, avp::FAILED_AVP, avp::OC_OLR].map(count), [0, 1, 1]);
    let member = |group, id| Avps::of(answer).get(group).unwrap().children().get(id).unwrap();
    assert_eq!(member(avp::OC_OLR, avp::OC_REPORT_TYPE).u32(), Some(report_type::REALM));
    assert_eq!(member(avp::LOAD, avp::SOURCE_ID).data, ALIAS.as_bytes());
    assert_eq!(member(avp::LOAD, avp::LOAD_VALUE).u64(), Some(12_345));
}

#[test]
fn the_aliass_load_is_the_mean_of_its_servers() {
    let scene = &mut hidden("", |_| {});
    let mut value = None;
    for name in ["hss1", "hss2", "hss1"] {
        scene.request("cscf", MAR, to(host(name)));
        scene
            .succeed(|name, avps| load::write_host_report(avps, if name == "hss1" { 1000 } else { 5000 }, &host(name)));
        value = Avps::of(&scene.take("cscf")[0])
            .get(avp::LOAD)
            .and_then(|load| load.children().get(avp::LOAD_VALUE)?.u64());
        scene.wait(0.05);
    }
    assert_eq!(value, Some(3000));
}

#[test]
fn a_servers_request_is_hidden_and_its_answer_restored() {
    let scene = &mut hidden("", |settings| settings.instances = vec![ServerSettings { agent: true, ..server("dra2") }]);
    let mut sessions = Vec::new();
    for (name, receiver) in [("hss1", "cscf"), ("hss2", "cscf"), ("hss1", "dra2")] {
        let own = format!("{};1700;5", host(name));
        scene.request(name, RTR, |avps| {
            avps.bytes(avp::SESSION_ID, &own).bytes(avp::ROUTE_RECORD, host(name));
            avps.group(avp::PROXY_INFO, |proxy| _ = proxy.bytes(AvpId::base(280), host(name)));
            to(host(if receiver == "cscf" { "cscf" } else { "elsewhere" }))(avps);
        });
        let request = &scene.take(receiver)[0];
        assert_names_no_server(request);
        assert_eq!([avp::ORIGIN_HOST, avp::ROUTE_RECORD].map(|id| all(request, id)), [[ALIAS]; 2]);
        let session = text(request, avp::SESSION_ID).unwrap().to_owned();
        assert!(session.starts_with(&format!("{ALIAS};1700;5;")), "{session}");
        scene.answer(receiver, request, result::SUCCESS, |avps| _ = avps.bytes(avp::SESSION_ID, &session));
        let answer = &scene.take(name)[0];
        assert_eq!((Avps::of(answer).next().unwrap().data, all(answer, avp::SESSION_ID).len()), (own.as_bytes(), 1));
        assert_eq!(Avps::of(answer).every(avp::PROXY_INFO).count(), 1);
        sessions.push(session);
    }
    assert!(sessions[0] != sessions[1] && sessions[0] == sessions[2]);

    scene.request("hss1", RTR, |avps| to(host("cscf"))(avps.bytes(avp::SESSION_ID, host("cscf") + ";9")));
    assert_eq!(all(&scene.take("cscf")[0], avp::SESSION_ID), [host("cscf") + ";9"]);
}

#[test]
fn a_request_for_the_alias_is_balanced_and_failed_over_like_any_other() {
    let scene = &mut hidden("alice,hss2.ims.example.org\n", |_| {});
    let reached = [(); 4].map(|()| scene.reach("cscf", MAR, to(ALIAS)));
    assert_eq!(reached, ["hss1", "hss2", "hss1", "hss2"]);
    for _ in 0..2 {
        scene.request("cscf", MAR, |avps| to("STORE.example.")(avps.bytes(avp::USER_NAME, "alice")));
    }
    assert_eq!(all(&scene.peer("hss2").inbox[1], avp::DESTINATION_HOST), [host("hss2")]);
    scene.hang_up("hss2");
    assert_eq!(scene.succeed(|_, _| {}), ["hss1", "hss1"]);
    assert!(scene.take("cscf").iter().all(|answer| code(answer) == result::SUCCESS));
    assert!(!scene.connect_as("impostor", ALIAS));
}

#[test]
fn an_alias_may_be_a_servers_old_name_and_may_cover_several_pools() {
    let scene = &mut hidden("bob,west\n", |settings| {
        settings.pools[0].alias = Some(host("hss1"));
        settings.pools.push(PoolSettings::new("west", vec![server("hss3")]));
    });
    assert_eq!([(); 2].map(|()| scene.reach("cscf", MAR, to(host("hss1")))), ["hss1", "hss2"]);
    let bob = |avps: &mut Writer| to(host("hss1"))(avps.bytes(avp::USER_NAME, "bob"));
    assert_eq!(scene.reach("cscf", MAR, bob), "hss1");
    scene.reload(|settings| settings.pools[1].alias = Some(host("hss1")));
    assert_eq!(scene.reach("cscf", MAR, bob), "hss3");
}

#[test]
fn one_servers_host_report_does_not_throttle_the_alias() {
    for balance in [Balance::Load, Balance::Identity] {
        let scene = &mut hidden("", |settings| settings.pools[0].balance = balance);
        let mut reached = Vec::new();
        for _ in 0..400 {
            scene.request("cscf", LIR, obedient);
            reached.extend(scene.succeed(|name, avps| {
                (name == "hss1").then(|| Report::loss(report_type::HOST, 100).write(avps, name));
            }));
            assert!(Avps::of(&scene.take("cscf")[0]).get(avp::OC_OLR).is_none());
            scene.wait(0.005);
        }
        let count = |server| reached.iter().filter(|name| *name == server).count();
        assert_eq!(count("hss1"), 1);
        assert!(count("hss2") > if balance == Balance::Load { 398 } else { 150 }, "{balance:?}");
    }
}

#[test]
fn the_relay_reports_for_the_alias_when_the_whole_pool_is_full_and_enforces_realm_reports() {
    let scene =
        &mut hidden("", |settings| settings.pools[0].servers.iter_mut().for_each(|server| server.max_rate = Some(20)));
    let mut reports = Vec::new();
    for _ in 0..1500 {
        scene.request("cscf", LIR, obedient);
        scene.succeed(|_, avps| offer(avps, feature::LOSS));
        for answer in scene.take("cscf") {
            let report =
                Avps::of(&answer).get(avp::OC_OLR).and_then(|report| report.children().get(avp::OC_REPORT_TYPE)?.u32());
            reports.extend(report.map(|scope| (scope, text(&answer, avp::ORIGIN_HOST).unwrap().to_owned())));
        }
        scene.wait(0.004);
    }
    assert!(!reports.is_empty() && reports.iter().all(|report| *report == (report_type::HOST, ALIAS.into())));

    let closed = |name: &str, avps: &mut Writer| Report::loss(report_type::REALM, 100).write(avps, name);
    assert_eq!(hidden("", |_| {}).passing((10, 0.01), LIR, obedient, closed), 1);
}

#[test]
fn redirects_name_the_alias_once() {
    let scene = &mut hidden("", |settings| settings.routes[0].action = Action::Redirect);
    scene.request("cscf", LIR, plain);
    assert_eq!(all(&scene.take("cscf")[0], avp::REDIRECT_HOST), [format!("aaa://{ALIAS}")]);
    assert_eq!(scene.reach("cscf", LIR, to(ALIAS)), "hss1");

    let slf = PoolSettings { follow_redirects: false, ..PoolSettings::new("slf", vec![server("slf")]) };
    let other =
        PoolSettings { alias: Some("other.example".into()), ..PoolSettings::new("other", vec![server("hss3")]) };
    scene.reload(|settings| settings.pools.extend([slf, other]));
    scene.request("cscf", LIR, to(host("slf")));
    scene.serve(|_, _, avps| {
        ["hss2", "far", "hss1", "hss3"]
            .iter()
            .for_each(|name| _ = avps.bytes(avp::REDIRECT_HOST, format!("aaa://{}:3868", host(name))));
        Some(result::REDIRECT_INDICATION)
    });
    let expected = [format!("aaa://{ALIAS}"), format!("aaa://{}:3868", host("far")), "aaa://other.example".into()];
    assert_eq!(all(&scene.take("cscf")[0], avp::REDIRECT_HOST), expected);
}

#[test]
fn an_alias_comes_with_a_reload_and_covers_a_server_that_is_leaving() {
    let scene = &mut hidden("", |settings| settings.pools[0].alias = None);
    scene.request("cscf", MAR, to(host("hss1")));
    scene.reload(|settings| settings.pools[0].alias = Some(ALIAS.into()));
    scene.reload(|settings| _ = settings.pools[0].servers.remove(0));
    scene.request("hss1", RTR, to(host("cscf")));
    assert_names_no_server(&scene.take("cscf")[0]);
    scene.serve(|_, _, _| SUCCESS);
    assert_eq!(all(&scene.take("cscf")[0], avp::ORIGIN_HOST), [ALIAS]);
}

#[test]
fn hiding_cannot_inflate_a_message() {
    let long = "a".repeat(250);
    let scene = &mut hidden("", |settings| settings.pools[0].alias = Some(long));
    scene.request("cscf", MAR, plain);
    scene.succeed(|_, avps| {
        for id in [avp::ORIGIN_HOST, avp::ERROR_REPORTING_HOST, avp::REDIRECT_HOST].repeat(1000) {
            avps.bytes(id, "h");
        }
        (0..100).for_each(|_| _ = avps.bytes(avp::ERROR_MESSAGE, "h ".repeat(1000)));
    });
    assert!(scene.take("cscf")[0].len() < 2048);
}
