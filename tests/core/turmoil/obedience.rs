//! A client that holds back what the reports in its answers ask for, whatever a request is for (RFC 7683 §5.2.2).

use std::collections::HashMap;
use std::time::Duration;

use diagate::internals::relay::{PoolSettings, ServerSettings};
use diagate::internals::time::Time;
use diagate::internals::wire::codes::command::{LOCATION_INFO, USER_AUTHORIZATION};
use diagate::internals::wire::codes::{application, avp, feature, report_type};
use diagate::internals::wire::{Avps, Header, Writer};
use fastrand::Rng;

use super::{for_each_seed, pick};
use crate::rig;
use crate::scene::{SUCCESS, Scene, code, host, server};

/// The application, and the realm unless it is a peer report.
type Subject = (u32, Option<Vec<u8>>);

/// It names no host, so only realm and peer reports cover its requests.
#[derive(Default)]
pub struct Obedience {
    /// The number, the percentage and the end of each.
    reports: HashMap<Subject, (u64, u32, Time)>,
}

impl Obedience {
    pub fn read(&mut self, answer: &[u8], now: Time) {
        for report in Avps::of(answer).every(avp::OC_OLR).map(|report| report.children()) {
            let number = |id| report.get(id).and_then(|found| found.u32());
            let realm = match number(avp::OC_REPORT_TYPE) {
                Some(report_type::REALM) => Avps::of(answer).get(avp::ORIGIN_REALM).map(|realm| realm.data.to_vec()),
                Some(report_type::PEER) => None,
                _ => continue,
            };
            let sequence = report.get(avp::OC_SEQUENCE_NUMBER).and_then(|found| found.u64()).expect("it is required");
            let known = self.reports.entry((Header::of(answer).application, realm)).or_default();
            if sequence > known.0 {
                let validity = Duration::from_secs(number(avp::OC_VALIDITY_DURATION).unwrap_or(30).into());
                *known = (sequence, number(avp::OC_REDUCTION_PERCENTAGE).unwrap_or(0), now + validity);
            }
        }
    }

    pub fn holds_back(&self, application: u32, realm: &str, now: Time, random: &mut Rng) -> bool {
        let covering = [None, Some(realm.into())].map(|realm| self.reports.get(&(application, realm)));
        covering.into_iter().flatten().any(|&(_, percent, end)| now < end && random.u32(..100) < percent)
    }
}

/// Peer reports are only for a client that names itself (RFC 8581 §6.1.1).
pub fn offer_as(client: &str, avps: &mut Writer, features: u64) {
    avps.group(avp::OC_SUPPORTED_FEATURES, |group| {
        group.u64(avp::OC_FEATURE_VECTOR, features).bytes(avp::SOURCE_ID, host(client));
    });
}

const POOLS: [&str; 2] = ["east", "west"];

/// Two pools of one realm with random caps, and a random mix of calls and emergencies for them. Returns how many of
/// each succeeded in each pool, and how many requests were held back.
fn completed(seed: u64, obeys: bool) -> ([[u32; 2]; 2], u32) {
    let (mut random, mut dice) = (Rng::with_seed(seed), Rng::with_seed(!seed));
    let mut settings = rig::settings();
    let mut pool = |name: &str| {
        let max_rate = pick(&mut random, &[None, Some(10), Some(40), Some(40)]);
        PoolSettings::new(name, vec![ServerSettings { max_rate, ..server(&format!("hss-{name}")) }])
    };
    (settings.pools, settings.routes[0].table) = (POOLS.map(&mut pool).into(), Some(0));
    let scene = &mut Scene::with(settings, "sip:east!.*!@x,east\nsip:west!.*!@x,west\n", random.usize(1..=2));
    let features = pick(&mut random, &[feature::LOSS, feature::LOSS | feature::PEER_REPORT]);
    let (western, urgent) = (pick(&mut random, &[0.0, 0.05, 0.5]), pick(&mut random, &[0.0, 0.0, 0.02]));

    let (mut obedience, mut sent) = (Obedience::default(), HashMap::new());
    let (mut succeeded, mut held_back) = ([[0; 2]; 2], 0);
    for user in 0..3000 {
        // The first requests show the relay every kind of traffic that the client has.
        let (pool, is_urgent) = match user {
            0..4 => (usize::from(user % 2 == 1 && western > 0.0), user > 1 && urgent > 0.0),
            _ => (usize::from(random.f64() < western), random.f64() < urgent),
        };
        if obeys && obedience.holds_back(application::CX, rig::REALM, scene.now, &mut dice) {
            held_back += 1;
        } else {
            let id = scene.request("cscf", if is_urgent { USER_AUTHORIZATION } else { LOCATION_INFO }, |avps| {
                avps.bytes(avp::PUBLIC_IDENTITY, format!("sip:{}{user}@x", POOLS[pool]));
                offer_as("cscf", avps.u32(avp::UAR_FLAGS, is_urgent.into()), features);
            });
            sent.insert(id, (pool, usize::from(is_urgent)));
        }
        scene.serve(|_, _, _| SUCCESS);
        scene.wait(0.004);
        for answer in scene.take("cscf") {
            obedience.read(&answer, scene.now);
            let (pool, class) = sent[&Header::of(&answer).end_to_end];
            succeeded[pool][class] += u32::from(Some(code(&answer)) == SUCCESS);
        }
    }
    (succeeded, held_back)
}

#[test]
fn a_client_that_obeys_completes_no_less_in_any_pool_or_priority() {
    for_each_seed(100, |seed| {
        let [(obeying, _), (ignoring, _)] = [true, false].map(|obeys| completed(seed, obeys));
        let is_no_less = obeying.as_flattened().iter().zip(ignoring.as_flattened()).all(|(a, b)| a >= b);
        assert!(is_no_less, "{obeying:?} against {ignoring:?}");
    });
    assert!((0..20).any(|seed| completed(seed, true).1 > 1000), "nothing was ever held back");
}
