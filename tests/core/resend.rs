//! When and where a priority request is sent again.

use diagate::internals::relay::Settings;
use diagate::internals::routing::Balance;
use diagate::internals::wire::codes::{avp, command, result};
use diagate::internals::wire::{Header, Writer};

use crate::rig;
use crate::scene::{Scene, code, host, one_server, plain, server, to};

fn emergency(avps: &mut Writer) {
    avps.u32(avp::UAR_FLAGS, 1);
}

/// The servers that get an emergency request, of which each try but the last fails with one of these codes.
fn visits(settings: Settings, failures: &[u32]) -> Vec<String> {
    let scene = &mut Scene::new(settings);
    scene.request("cscf", command::USER_AUTHORIZATION, emergency);
    let (mut codes, mut visited) = (failures.iter().copied().chain([result::SUCCESS]), Vec::new());
    for _ in 0..10 {
        visited.extend(scene.serve(|_, _, _| codes.next()));
        scene.wait(0.01);
    }
    assert_eq!(scene.take("cscf").iter().map(|answer| code(answer)).collect::<Vec<_>>(), [result::SUCCESS]);
    visited
}

#[test]
fn it_goes_back_to_a_server_that_it_has_tried() {
    assert_eq!(visits(rig::settings(), &[result::UNABLE_TO_COMPLY; 3]), ["hss1", "hss2", "hss1", "hss2"]);
}

#[test]
fn it_does_not_go_back_to_one_that_cannot_deliver_it() {
    assert_eq!(visits(rig::settings(), &[result::UNABLE_TO_DELIVER, result::TOO_BUSY]), ["hss1", "hss2", "hss2"]);
}

#[test]
fn it_tries_every_server_of_a_large_pool_before_any_twice() {
    for (failure, servers) in [(result::UNABLE_TO_DELIVER, 8), (result::TOO_BUSY, 20)] {
        let (mut settings, names) = (rig::settings(), Vec::from_iter((1..=servers).map(|at| format!("hss{at}"))));
        settings.pools[0].balance = Balance::Failover;
        settings.pools[0].servers = names.iter().map(|name| server(name)).collect();
        assert_eq!(visits(settings, &vec![failure; servers - 1]), names);
    }
}

#[test]
fn its_retries_earn_no_budget_for_others() {
    let scene = &mut Scene::new(rig::settings());
    // Only the first try fails, and the second ends with `last`.
    let mut is_retried = |marks: fn(&mut Writer), last: u32| {
        scene.request("cscf", command::USER_AUTHORIZATION, marks);
        let mut codes = [result::UNABLE_TO_DELIVER, last].into_iter();
        let tries = scene.serve(|_, _, _| codes.next()).len();
        // Both servers stay in use.
        for name in ["hss1", "hss2"] {
            scene.request("cscf", command::LOCATION_INFO, to(host(name)));
        }
        scene.succeed(|_, _| {});
        tries > 1
    };
    assert!((0..100).any(|_| !is_retried(plain, result::UNABLE_TO_DELIVER)));
    let others = (0..100).filter(|_| {
        assert!(is_retried(emergency, result::SUCCESS));
        is_retried(plain, result::UNABLE_TO_DELIVER)
    });
    // A tenth of the 600 requests.
    assert!(others.count() <= 61);
}

#[test]
fn answers_to_earlier_requests_do_not_keep_it_waiting() {
    let mut settings = one_server();
    settings.pools[0].servers[0].adaptive_limit = false;
    let scene = &mut Scene::new(settings);
    (0..15).for_each(|_| _ = scene.request("cscf", command::USER_AUTHORIZATION, plain));
    let earlier = scene.take("hss1");
    let id = scene.request("cscf", command::USER_AUTHORIZATION, emergency);
    let copies = |scene: &mut Scene| scene.take("hss1").iter().filter(|copy| Header::of(copy).end_to_end == id).count();
    assert_eq!(copies(scene), 1);

    let mut copies_by_step = Vec::new();
    for request in &earlier[..5] {
        scene.wait(0.2);
        scene.answer("hss1", request, result::SUCCESS, plain);
        copies_by_step.push(copies(scene));
    }
    assert_eq!(copies_by_step, [0, 0, 0, 1, 0]);
}

/// The answer to an emergency request that its server fails with this code for so long, and the number of tries.
fn through_failures(failure: u32, seconds: f64) -> (u32, usize) {
    let scene = &mut Scene::new(one_server());
    scene.request("cscf", command::USER_AUTHORIZATION, emergency);
    let mut tries = 0;
    for step in 0..4000 {
        // It goes on serving others.
        let result = if f64::from(step) < 1000.0 * seconds { failure } else { result::SUCCESS };
        let other = scene.request("cscf", command::LOCATION_INFO, plain);
        for request in scene.take("hss1") {
            let is_other = Header::of(&request).command == command::LOCATION_INFO;
            tries += usize::from(!is_other);
            scene.answer("hss1", &request, if is_other { result::SUCCESS } else { result }, plain);
        }
        if let Some(answer) = scene.take("cscf").iter().find(|answer| Header::of(answer).end_to_end != other) {
            return (code(answer), tries);
        }
        scene.wait(0.001);
    }
    panic!("it was never answered");
}

#[test]
fn its_tries_outlast_a_bad_moment_for_its_user() {
    assert_eq!(through_failures(result::UNABLE_TO_COMPLY, 0.025).0, result::SUCCESS);
    assert_eq!(through_failures(result::TOO_BUSY, 0.25).0, result::SUCCESS);
}

#[test]
fn the_server_has_the_last_word_if_all_its_tries_fail() {
    assert_eq!(through_failures(result::UNABLE_TO_COMPLY, 9.0), (result::UNABLE_TO_COMPLY, 8));
    assert_eq!(through_failures(result::TOO_BUSY, 9.0), (result::TOO_BUSY, 64));
}

/// An emergency request that only a failover may move has got 3004 from hss1 until it is made to wait for its next try.
fn resting() -> Scene {
    let mut settings = rig::settings();
    settings.pools[0].balance = Balance::Identity;
    let mut scene = Scene::new(settings);
    scene.request("cscf", command::USER_AUTHORIZATION, |avps| {
        emergency(avps.bytes(avp::PUBLIC_IDENTITY, "sip:ann@ims.example.org"));
    });
    for _ in 0..32 {
        scene.wait(0.02);
        let tries = scene.take("hss1");
        assert_eq!(tries.len(), 1);
        scene.answer("hss1", &tries[0], result::TOO_BUSY, plain);
    }
    assert!(scene.take("hss1").is_empty() && scene.take("cscf").is_empty());
    scene
}

fn lose(scene: &mut Scene, name: &str) {
    scene.peer(name).is_frozen = true;
    scene.hang_up(name);
}

/// The servers that get it from now on, and the answers that its client does.
fn ending(scene: &mut Scene) -> (Vec<String>, Vec<u32>) {
    let mut reached = Vec::new();
    for _ in 0..60 {
        scene.wait(0.1);
        reached.extend(scene.succeed(|_, _| {}));
    }
    (
        reached,
        scene
            .take("cscf")
            .iter()
            .filter(|message| !Header::of(message).is_request())
            .map(|answer| code(answer))
            .collect(),
    )
}

#[test]
fn between_its_tries_it_outlives_the_loss_of_its_server() {
    let remove = |scene: &mut Scene| scene.reload(|settings| _ = settings.pools[0].servers.remove(0));
    for mishap in [remove, |scene: &mut Scene| lose(scene, "hss1")] {
        let scene = &mut resting();
        mishap(scene);
        assert_eq!(ending(scene), (vec!["hss2".into()], vec![result::SUCCESS]));
    }
}

#[test]
fn between_its_tries_it_is_still_owed_an_answer() {
    let scene = &mut resting();
    ["hss1", "hss2"].into_iter().for_each(|name| lose(scene, name));
    assert_eq!(ending(scene), (vec![], vec![result::UNABLE_TO_DELIVER]));

    let scene = &mut resting();
    scene.shut_down();
    assert_eq!(ending(scene), (vec!["hss1".into()], vec![result::SUCCESS]));
}
