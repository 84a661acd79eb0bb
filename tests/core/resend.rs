//! When and where a priority request is sent again.

use diagate::internals::wire::codes::{avp, command, result};
use diagate::internals::wire::{Header, Writer};

use crate::rig;
use crate::scene::{Scene, code, one_server, plain};

fn emergency(avps: &mut Writer) {
    avps.u32(avp::UAR_FLAGS, 1);
}

/// The servers that get an emergency request, of which each try but the last fails with one of these codes.
fn visits(failures: &[u32]) -> Vec<String> {
    let scene = &mut Scene::new(rig::settings());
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
    assert_eq!(visits(&[result::UNABLE_TO_COMPLY; 3]), ["hss1", "hss2", "hss1", "hss2"]);
}

#[test]
fn it_does_not_go_back_to_one_that_cannot_deliver_it() {
    assert_eq!(visits(&[result::UNABLE_TO_DELIVER, result::TOO_BUSY]), ["hss1", "hss2", "hss2"]);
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
