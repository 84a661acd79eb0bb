//! What the relay does to the AVPs of priority, overload and load, and the codes with which it refuses.

use std::time::Duration;

use diagate::internals::relay::ServerSettings;
use diagate::internals::wire::codes::{avp, feature, load_type, report_type, result};
use diagate::internals::wire::{AnswerScan, AvpId, Avps, Outcome, Writer};

use crate::rig::{HSSS, Rig, messages, uars, write_success};
use crate::scene::{offer, one_server};

fn uar(more: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut request = uars(0..1);
    Writer::extend(&mut request, 0, more);
    request
}

fn offer_loss(avps: &mut Writer) {
    offer(avps, feature::LOSS);
}

fn loss_report(avps: &mut Writer, scope: u32, percent: u32, source: &str) {
    offer_loss(avps);
    avps.group(avp::OC_OLR, |report| {
        report.u64(avp::OC_SEQUENCE_NUMBER, 1).u32(avp::OC_REPORT_TYPE, scope);
        report.u32(avp::OC_REDUCTION_PERCENTAGE, percent).bytes(avp::SOURCE_ID, source);
    });
}

/// The request as the server got it, if it did, and the answer as the client got it.
fn exchange(rig: &mut Rig, request: &[u8], more: impl Fn(&mut Writer)) -> (Vec<u8>, Vec<u8>) {
    let mut forwarded = Vec::new();
    rig.send(request);
    rig.serve(|out, request, host| {
        let start = out.len();
        write_success(out, request, host);
        Writer::extend(out, start, &more);
        forwarded = request.into();
    });
    (forwarded, rig.receive().into())
}

fn numbers(message: &[u8], id: AvpId) -> Vec<u32> {
    Avps::of(message).every(id).filter_map(|found| found.u32()).collect()
}

fn outcome(answer: &[u8]) -> Outcome {
    AnswerScan::of(answer).unwrap().outcome
}

#[test]
fn drmp_is_kept_stripped_or_inserted() {
    let marks = [(avp::DRMP, 7), (avp::SESSION_PRIORITY, 1), (avp::UAR_FLAGS, 1)];
    for (trusted, insert, expected) in [
        (true, false, [Some(7), None, None]),
        (true, true, [Some(7), Some(1), Some(2)]),
        (false, false, [None; 3]),
        (false, true, [Some(10); 3]),
    ] {
        let mut settings = one_server();
        (settings.clients[0].trust_priority, settings.pools[0].insert_drmp) = (trusted, insert);
        let rig = &mut Rig::new(settings, Vec::new(), 1);
        for ((id, value), expected) in marks.into_iter().zip(expected) {
            let (forwarded, _) = exchange(rig, &uar(|avps| _ = avps.u32(id, value)), |_| {});
            assert_eq!(numbers(&forwarded, avp::DRMP), expected.as_slice(), "{trusted} {insert} {id:?}");
        }
    }
}

#[test]
fn a_report_counts_only_from_a_trusted_server_that_speaks_for_itself() {
    for (trusted, scope, source, percent, obeyed) in [
        (true, report_type::HOST, HSSS[0], 100, true),
        (true, report_type::PEER, HSSS[0], 100, true),
        (true, report_type::PEER, HSSS[1], 100, false),
        (true, report_type::HOST, HSSS[0], 101, false),
        (false, report_type::HOST, HSSS[0], 100, false),
    ] {
        let mut settings = one_server();
        settings.pools[0].servers[0].trust_reports = trusted;
        let rig = &mut Rig::new(settings, Vec::new(), 1);
        let (forwarded, answer) = exchange(rig, &uar(|_| {}), |avps| loss_report(avps, scope, percent, source));
        assert_eq!(Avps::of(&forwarded).get(avp::OC_SUPPORTED_FEATURES).is_some(), trusted);
        assert!([avp::OC_OLR, avp::OC_SUPPORTED_FEATURES].iter().all(|&id| Avps::of(&answer).get(id).is_none()));
        let expected = if obeyed { result::UNABLE_TO_COMPLY } else { result::SUCCESS };
        assert_eq!(outcome(rig.exchange(&uar(|_| {}))), Outcome::Result(expected), "{trusted} {scope} {source}");
    }
}

#[test]
fn a_doic_client_sees_host_reports_but_no_peer_reports() {
    for (scope, passed_on) in [(report_type::HOST, 1), (report_type::REALM, 1), (report_type::PEER, 0)] {
        let rig = &mut Rig::new(one_server(), Vec::new(), 1);
        let (_, answer) = exchange(rig, &uar(offer_loss), |avps| loss_report(avps, scope, 10, HSSS[0]));
        assert_eq!(Avps::of(&answer).every(avp::OC_OLR).count(), passed_on, "{scope}");
    }
}

#[test]
fn a_refusal_has_the_code_of_rfc_7683_unless_the_client_has_its_own() {
    for (reacts, own, expected) in
        [(false, None, 5012), (true, None, 3004), (true, Some(5012), 5012), (false, Some(3004), 3004)]
    {
        let mut settings = one_server();
        settings.clients[0].refusal_code = own;
        let (rig, request) =
            (&mut Rig::new(settings, Vec::new(), 1), if reacts { uar(offer_loss) } else { uars(0..1) });
        exchange(rig, &request, |avps| loss_report(avps, report_type::HOST, 100, HSSS[0]));
        assert_eq!(outcome(rig.exchange(&request)), Outcome::Result(expected), "{reacts} {own:?}");
    }
}

#[test]
fn a_servers_peer_load_gives_way_to_ours_and_its_host_load_stays() {
    let rig = &mut Rig::new(one_server(), Vec::new(), 1);
    rig.workers[0].handle_load(0.75);
    let (_, answer) = exchange(rig, &uars(0..1), |avps| {
        for kind in [load_type::HOST, load_type::PEER] {
            avps.group(avp::LOAD, |load| {
                load.u32(avp::LOAD_TYPE, kind).u64(avp::LOAD_VALUE, 1000).bytes(avp::SOURCE_ID, HSSS[0]);
            });
        }
    });
    let loads = Avps::of(&answer).every(avp::LOAD).map(|load| load.children());
    let read = |load: Avps| Some((load.get(avp::LOAD_TYPE)?.u32()?, load.get(avp::LOAD_VALUE)?.u64()?));
    assert_eq!(loads.filter_map(read).collect::<Vec<_>>(), [(load_type::HOST, 1000), (load_type::PEER, 65_535 / 4)]);
}

#[test]
fn of_linked_instances_only_the_first_by_name_reports_on_the_realm() {
    for (other, reports) in [("zzz.ims.example.org", true), ("aaa.ims.example.org", false)] {
        let mut settings = one_server();
        settings.instances.push(ServerSettings { address: None, ..ServerSettings::new(other, "") });
        settings.clients[0].max_rate = Some(100);
        let (rig, mut scopes) = (&mut Rig::new(settings, Vec::new(), 1), Vec::new());
        for _ in 0..100 {
            rig.now += Duration::from_millis(10);
            for answer in messages(rig.exchange(&uar(offer_loss).repeat(10))) {
                let reports = Avps::of(answer).every(avp::OC_OLR);
                scopes.extend(reports.filter_map(|report| report.children().get(avp::OC_REPORT_TYPE)?.u32()));
            }
        }
        scopes.dedup();
        assert_eq!(scopes, reports.then_some(report_type::REALM).as_slice(), "beside {other}");
    }
}
