//! A report belongs to who sent it, for whom and by which algorithm, and every attempt meets it once.

use diagate::internals::relay::{PoolSettings, Resend, ServerSettings, Settings};
use diagate::internals::wire::codes::command::{LOCATION_INFO as LIR, USER_AUTHORIZATION as UAR};
use diagate::internals::wire::codes::report_type::{HOST, REALM};
use diagate::internals::wire::codes::{application, avp, command, feature, result};
use diagate::internals::wire::{Avps, Header, Writer};

use crate::rig;
use crate::scene::{Report, SUCCESS, Scene, code, host, offer, plain, server};

fn one_server() -> Scene {
    Scene::new(crate::scene::one_server())
}

fn silent(_: &str, _: &mut Writer) {}

fn deliver(scene: &mut Scene, report: Report) {
    assert_eq!(scene.passing((1, 0.001), UAR, plain, |name, avps| report.write(avps, name)), 1);
}

fn rate(amount: u32, number: u64) -> Report {
    Report { algorithm: feature::RATE, number, ..Report::loss(HOST, amount) }
}

#[test]
fn a_report_ends_with_the_trust_in_its_server_or_with_the_server() {
    type End = fn(&mut Settings);
    let ends: [End; 2] = [
        |settings| settings.pools[0].servers[0].trust_reports = false,
        |settings| settings.pools[0].servers = vec![server("hss3")],
    ];
    for (scope, end) in [HOST, REALM].into_iter().flat_map(|scope| ends.map(|end| (scope, end))) {
        let scene = &mut one_server();
        deliver(scene, Report::loss(scope, 100));
        assert_eq!(scene.passing((20, 0.01), UAR, plain, silent), 0);
        scene.reload(end);
        scene.wait(0.1);
        assert_eq!(scene.passing((20, 0.01), UAR, plain, silent), 20, "scope {scope}");
    }
}

#[test]
fn a_loss_report_for_one_client_does_not_lift_a_rate() {
    let scene = &mut one_server();
    deliver(scene, rate(20, 1));
    scene.connect("other", application::CX);
    scene.request("other", UAR, |avps| offer(avps, feature::LOSS));
    let loss = Report { number: 2, ..Report::loss(HOST, 10) };
    assert_eq!(scene.succeed(|name, avps| loss.write(avps, name)), ["hss1"]);
    let passed = scene.passing((400, 0.0025), UAR, plain, silent);
    assert!((15..=25).contains(&passed), "{passed}");
}

#[test]
fn a_higher_rate_applies_at_once() {
    let scene = &mut one_server();
    let emergency = |avps: &mut Writer| _ = avps.u32(avp::UAR_FLAGS, 1);
    deliver(scene, rate(1, 1));
    (0..8).for_each(|_| _ = scene.request("cscf", UAR, emergency));
    scene.succeed(|name, avps| rate(1000, 2).write(avps, name));
    scene.wait(0.02);
    scene.take("cscf");
    assert_eq!(scene.passing((50, 0.002), UAR, emergency, silent), 50);
}

#[test]
fn a_number_that_was_used_for_an_overload_long_over_may_begin_another() {
    let scene = &mut one_server();
    deliver(scene, Report { number: 0, seconds: 1, ..Report::loss(HOST, 10) });
    scene.wait(6.0);
    let again = Report { number: 0, seconds: 30, ..Report::loss(HOST, 80) };
    let passed = scene.passing((500, 0.002), UAR, plain, |name, avps| again.write(avps, name));
    assert!((80..=125).contains(&passed), "{passed}");
}

#[test]
fn a_loss_report_is_met_from_the_first_request_whatever_the_mix() {
    for command in [LIR, UAR] {
        let scene = &mut one_server();
        deliver(scene, Report::loss(HOST, 10));
        let passed = scene.passing((500, 0.001), command, plain, silent);
        assert!((435..=465).contains(&passed), "{passed} of command {command}");
    }
}

#[test]
fn the_relay_obeys_a_realm_report_for_a_doic_client_that_names_it() {
    let scene = &mut one_server();
    let named = |avps: &mut Writer| offer(avps.bytes(avp::DESTINATION_HOST, host("dra")), feature::LOSS);
    let passed = scene.passing((400, 0.001), UAR, named, |name, avps| Report::loss(REALM, 50).write(avps, name));
    assert!((175..=225).contains(&passed), "{passed}");
}

#[test]
fn a_cached_redirect_skips_no_report() {
    let mut settings = rig::settings();
    settings.pools.push(PoolSettings::new("slf", vec![ServerSettings { agent: true, ..server("slf") }]));
    settings.routes[0].pool = Some("slf".into());
    let scene = &mut Scene::new(settings);
    let ask = |scene: &mut Scene, report: Option<Report>| {
        scene.request("cscf", UAR, |avps| _ = avps.bytes(avp::USER_NAME, "alice"));
        scene.serve(|name, _, avps| {
            if name != "slf" {
                report.inspect(|report| report.write(avps, name));
                return SUCCESS;
            }
            avps.bytes(avp::REDIRECT_HOST, format!("aaa://{}", host("hss1")));
            avps.u32(avp::REDIRECT_HOST_USAGE, 6).u32(avp::REDIRECT_MAX_CACHE_TIME, 600);
            Some(result::REDIRECT_INDICATION)
        })
    };
    assert_eq!(ask(scene, None), ["slf", "hss1"]);
    scene.reload(|settings| settings.pools[1].follow_redirects = false);
    assert_eq!(ask(scene, None), ["slf"], "the cache goes with the setting");
    scene.reload(|settings| settings.pools[1].follow_redirects = true);
    assert_eq!(ask(scene, None), ["slf", "hss1"]);
    assert_eq!(ask(scene, Some(Report::loss(REALM, 100))), ["hss1"]);
    assert_eq!(ask(scene, None), [""; 0]);
}

#[test]
fn a_request_that_may_not_be_repeated_is_sent_once_whatever_its_answer() {
    for (resend, servers) in [(Resend::None, 1), (Resend::Safe, 1), (Resend::All, 2)] {
        let mut settings = rig::settings();
        settings.pools[0].resend = resend;
        let scene = &mut Scene::new(settings);
        scene.request("cscf", command::PROFILE_UPDATE, plain);
        let reached = scene.succeed(|_, avps| _ = avps.raw(&[0, 0, 0, 99, 0, 0, 0, 0]));
        assert_eq!((reached.len(), scene.take("cscf").len()), (servers, 1), "{resend:?}");
    }
}

#[test]
fn every_other_instance_is_asked_for_a_client() {
    let mut settings = rig::settings();
    settings.instances = (2..=6).map(|n| ServerSettings { agent: true, ..server(&format!("dra{n}")) }).collect();
    let scene = &mut Scene::new(settings);
    for owner in ["dra2", "dra6"] {
        scene.request("hss1", command::REGISTRATION_TERMINATION, |avps| {
            _ = avps.bytes(avp::DESTINATION_HOST, host("far"))
        });
        scene.serve(|name, _, _| if name == owner { SUCCESS } else { Some(result::UNABLE_TO_DELIVER) });
        assert_eq!(code(&scene.take("hss1")[0]), result::SUCCESS, "{owner}");
    }
}

#[test]
fn our_own_report_never_covers_a_pool_that_has_room() {
    let mut settings = rig::settings();
    settings.pools[0].servers = vec![ServerSettings { max_rate: Some(10), ..server("hss1") }];
    settings.pools.push(PoolSettings::new("west", vec![server("hss2")]));
    (settings.routes[0].table, settings.clients[0].abates_by_priority) = (Some(0), true);
    // Whether the client is asked to cut its traffic to the realm, when this user's share of it is as large as east's.
    let is_asked = |other: &str| {
        let scene = &mut Scene::with(settings.clone(), "sip:east@x,east\nsip:west@x,west\n", 1);
        for user in ["sip:east@x", other].repeat(1500) {
            scene.request("cscf", LIR, |avps| offer(avps.bytes(avp::PUBLIC_IDENTITY, user), feature::LOSS));
            scene.serve(|_, _, _| SUCCESS);
            scene.wait(0.002);
        }
        let answers = scene.take("cscf");
        let reports = answers.iter().flat_map(|answer| Avps::of(answer).every(avp::OC_OLR));
        let number = |report: &Avps, id| report.get(id).and_then(|found| found.u32());
        let mut reports = reports.map(|report| report.children());
        reports.any(|report| {
            number(&report, avp::OC_REPORT_TYPE) == Some(REALM)
                && number(&report, avp::OC_REDUCTION_PERCENTAGE) > Some(0)
        })
    };
    assert!(is_asked("sip:east@x") && !is_asked("sip:west@x"));
}

#[test]
fn a_client_is_not_shown_a_servers_source_id() {
    let scene = &mut one_server();
    let features = |avps: &mut Writer, name: &str| {
        avps.group(avp::OC_SUPPORTED_FEATURES, |features| {
            features
                .u64(avp::OC_FEATURE_VECTOR, feature::LOSS | feature::PEER_REPORT)
                .bytes(avp::SOURCE_ID, host(name));
        });
    };
    scene.request("cscf", UAR, |avps| features(avps, "cscf"));
    scene.succeed(|name, avps| features(avps, name));
    scene.request("hss1", command::PUSH_PROFILE, |avps| {
        features(avps.bytes(avp::DESTINATION_HOST, host("cscf")), "hss1")
    });
    let seen = scene.take("cscf");
    assert_eq!(seen.iter().map(|message| Header::of(message).is_request()).collect::<Vec<_>>(), [false, true]);
    for features in seen.iter().flat_map(|message| Avps::of(message).every(avp::OC_SUPPORTED_FEATURES)) {
        assert!(features.children().every(avp::SOURCE_ID).all(|source| source.data == host("dra").as_bytes()));
    }
}
