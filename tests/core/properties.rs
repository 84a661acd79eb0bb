//! Properties of framing and relaying that hold for any input.

use diagate::internals::wire::codes::{application, avp, command, result};
use diagate::internals::wire::{AnswerScan, AvpId, Avps, Framer, HEADER_LEN, Header, Outcome, Writer, flags};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::rig::{self, REALM, Rig, messages};

/// AVPs that mean nothing to the relay. A vendor's may have the codes of those that do.
fn foreign_avps() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let vendor =
        (1u32..10_000, prop_oneof![260u32..302, 620u32..653]).prop_map(|(vendor, code)| AvpId::new(vendor, code));
    let id = prop_oneof![(1000u32..).prop_map(AvpId::base), vendor];
    let encode = |(id, flags, data): (AvpId, u8, Vec<u8>)| {
        Writer::encode(|avps| {
            avps.flagged(id, flags & 0x7f | if id.vendor() == 0 { 0 } else { 0x80 }, &data);
        })
    };
    vec((id, any::<u8>(), vec(any::<u8>(), 0..70)).prop_map(encode), 0..12)
}

/// `avps` with `known` ones put among them at the places that `at` gives.
fn message(header: Header, avps: &[Vec<u8>], known: &[(AvpId, &[u8])], at: &[usize]) -> Vec<u8> {
    let (mut avps, mut out) = (avps.to_vec(), Vec::new());
    for (&(id, data), at) in known.iter().zip(at) {
        let encoded = Writer::encode(|avps| {
            avps.bytes(id, data);
        });
        avps.insert(at % (avps.len() + 1), encoded);
    }
    Writer::message(&mut out, header, |message| {
        message.raw(&avps.concat());
    });
    out
}

fn without(message: &[u8], edited: &[AvpId]) -> Vec<u8> {
    Avps::of(message).filter(|avp| !edited.contains(&avp.id)).flat_map(|avp| avp.raw.to_vec()).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6733), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_split_or_merge_of_the_stream_gives_the_same_messages(bodies in vec(foreign_avps(), 1..8), cuts in vec(1usize..400, 1..20)) {
        let sent: Vec<_> = bodies.iter().map(|avps| message(Header::default(), avps, &[], &[])).collect();
        let (stream, mut framer, mut received) = (sent.concat(), Framer::default(), Vec::new());
        let (mut rest, mut cuts) = (&stream[..], cuts.iter().cycle());
        while !rest.is_empty() {
            let piece = rest.split_off(..rest.len().min(*cuts.next().unwrap())).unwrap();
            received.extend(framer.feed(piece, 1 << 20).map(|frame| frame.unwrap().to_vec()));
        }
        prop_assert_eq!(received, sent);
        prop_assert!(framer.unfinished().is_empty());
    }

    #[test]
    fn bytes_outside_the_intended_edits_never_change(
        asked in foreign_avps(),
        answered in foreign_avps(),
        at in vec(0usize..100, 4),
        application in prop_oneof![Just(application::CX), Just(4u32)],
        names_the_relay: bool,
        workers in 1usize..3,
    ) {
        let mut rig = Rig::new(rig::settings(), Vec::new(), workers);
        let header = rig::request_header(command::USER_AUTHORIZATION, application, 77);
        let known: [(AvpId, &[u8]); 4] = [
            (avp::DESTINATION_REALM, REALM.as_bytes()),
            (avp::USER_NAME, b"alice"),
            (avp::DRMP, &[0, 0, 0, 3]),
            (avp::DESTINATION_HOST, b"DRA.ims.example.org"),
        ];
        let request = message(header, &asked, &known[..3 + usize::from(names_the_relay)], &at);
        rig.send(&request);
        let (mut forwarded, mut answer) = (Vec::new(), Vec::new());
        rig.serve(|out, request, _| {
            let known: [(AvpId, &[u8]); 2] = [(avp::RESULT_CODE, &[0, 0, 7, 209]), (avp::OC_SUPPORTED_FEATURES, &[])];
            (forwarded, answer) = (request.to_vec(), message(Header::of(request).answer(false), &answered, &known, &at));
            out.extend_from_slice(&answer);
        });
        let returned = rig.receive();

        let edited = [avp::DESTINATION_HOST, avp::ROUTE_RECORD, avp::OC_SUPPORTED_FEATURES];
        prop_assert_eq!(Header { hop_by_hop: 77, ..Header::of(&forwarded) }, header);
        prop_assert_eq!(without(&forwarded, &edited), without(&request, &edited));
        let hosts: Vec<_> = Avps::of(&forwarded).every(avp::DESTINATION_HOST).map(|host| host.data).collect();
        prop_assert_eq!(hosts, [rig::HSSS[0].as_bytes()]);
        prop_assert_eq!(Avps::of(&forwarded).last().unwrap().data, rig::CSCF.as_bytes());
        prop_assert_eq!(Header::of(returned), header.answer(false));
        prop_assert_eq!(without(returned, &[avp::LOAD]), without(&answer, &[avp::OC_SUPPORTED_FEATURES]));
    }

    #[test]
    fn an_avp_length_that_is_too_short_or_past_the_end_gives_5014(
        avps in foreign_avps(),
        pick: prop::sample::Index,
        length in prop_oneof![Just(0u32), 0u32..8, 2000u32..1 << 24],
    ) {
        let header = rig::request_header(command::LOCATION_INFO, application::CX, 5);
        let mut request = message(header, &avps, &[(avp::DESTINATION_REALM, REALM.as_bytes())], &[0]);
        let before = pick.index(avps.len() + 1);
        let start = HEADER_LEN + Avps::of(&request).take(before).map(|avp| avp.raw.len()).sum::<usize>();
        let broken = Avps::of(&request).nth(before).unwrap().id;
        request[start + 5..start + 8].copy_from_slice(&length.to_be_bytes()[1..]);
        request.extend(rig::uars(0..1));

        let mut rig = Rig::new(rig::settings(), Vec::new(), 1);
        let answers: Vec<_> = messages(rig.exchange(&request)).collect();
        let outcomes: Vec<_> = answers.iter().map(|answer| AnswerScan::of(answer).unwrap().outcome).collect();
        prop_assert_eq!(outcomes, [Outcome::Result(result::INVALID_AVP_LENGTH), Outcome::Result(result::SUCCESS)]);
        prop_assert_eq!(Header::of(answers[0]).flags, flags::PROXIABLE);
        prop_assert_eq!(Avps::of(answers[0]).get(avp::FAILED_AVP).unwrap().children().next().unwrap().id, broken);
    }
}
