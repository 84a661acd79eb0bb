//! What a real HSS needs of the bench: its users, its scheme, phones like real ones, and a plain verdict.

use super::*;
use crate::sim::load::{Auth, Identities, Names};
use crate::sim::page;
use crate::wire::AvpId;

fn registrations() -> load::Settings {
    open_loop(Workload::Registration, 10.0)
}

fn text(message: &[u8], id: AvpId) -> &str {
    str::from_utf8(Avps::of(message).get(id).unwrap().data).unwrap()
}

#[test]
fn every_step_names_the_user_whatever_the_length_of_its_identities() {
    let listed =
        |private: &str| Identities::Listed([Names { private: private.into(), public: "tel:+1".into() }].into());
    let imsis = Identities::Imsis("001010000000007".parse().unwrap());
    let cases = ["a@b", "ab@c", "abc@d", "abcd@e"].map(|private| (listed(private), [private, "tel:+1"]));
    for (identities, expected) in cases.into_iter().chain([(imsis, ["001010000000007@d", "sip:001010000000007@d"])]) {
        let messages =
            messages_of_one_registration(load::Settings { identities, domain: Some("d".into()), ..registrations() });
        assert_eq!(messages.len(), 8);
        for request in messages.iter().step_by(2) {
            assert_eq!([avp::USER_NAME, avp::PUBLIC_IDENTITY].map(|id| text(request, id)), expected);
            assert!(Avps::of(request).finish().is_ok());
        }
    }
}

#[test]
fn a_mar_for_aka_gets_as_many_vectors_as_it_may_ask_for() {
    for (asked, expected) in [(0u32, 1), (3, 3), (u32::MAX, 5)] {
        let (load, mut items) = (load::Settings { auth: Auth::Aka, count: 1, ..open_loop(Workload::Mar, 10.0) }, 0);
        Pair::new(load, Default::default()).run(|message| {
            if Header::of(message).is_request() {
                let count = Avps::of(message).get(codes::SIP_NUMBER_AUTH_ITEMS).unwrap().raw;
                let end = memchr::memmem::find(message, count).unwrap() + count.len();
                return message[end - 4..end].copy_from_slice(&asked.to_be_bytes());
            }
            for item in Avps::of(message).every(codes::SIP_AUTH_DATA_ITEM) {
                let sizes: Vec<_> = item.children().map(|part| (part.id.code(), part.data.len())).collect();
                assert_eq!(sizes, [(613, 4), (608, 16), (609, 32), (610, 8), (625, 16), (626, 16)]);
                items += 1;
            }
        });
        assert_eq!(items, expected);
    }
}

#[test]
fn bursts_keep_the_mean_rate() {
    let load = load::Settings { burst: 25, interval: SECOND / 20, ..open_loop(Workload::Uar, 80.0) };
    let report = Pair::new(load::Settings { duration: 5 * SECOND, ..load }, Default::default()).run(|_| {});
    let started = report.series.iter().map(|interval| interval.sum(|activity| activity.started));
    assert_eq!(started.filter(|&count| count > 0).collect::<Vec<_>>(), [25; 16]);
}

#[test]
fn on_a_radio_link_only_the_answer_to_the_challenge_is_slow_and_its_delay_varies() {
    let load = load::Settings { radio: Some(SECOND / 5), gap: Duration::ZERO, burst: 2000, ..registrations() };
    let (mut pair, mut sent) = (Pair::new(load, Default::default()), Vec::new());
    for millis in 1..20_000 {
        pair.run_until(Time::ZERO + millis * SECOND / 1000, |message| {
            sent.extend(Some(Header::of(message)).filter(Header::is_request).map(|header| (header.command, millis)));
        });
    }
    let times = |wanted| sent.iter().filter(|(command, _)| *command == wanted).map(|(_, at)| *at).collect::<Vec<_>>();
    let pauses = times(command::SERVER_ASSIGNMENT);
    assert_eq!((times(command::MULTIMEDIA_AUTH), pauses.len()), (vec![1; 2000], 2000));
    assert!((185..215).contains(&(pauses.iter().sum::<u32>() / 2000)) && pauses[200] < 65 && pauses[1980] > 700);
    assert_eq!(pair.load.report().unwrap().completed(), 2000);
}

#[test]
fn a_run_in_which_nothing_completes_fails_and_names_the_step_and_the_result() {
    let report = Pair::new(registrations(), Default::default()).run(|message| {
        let header = Header::of(message);
        if header.command == command::MULTIMEDIA_AUTH && !header.is_request() {
            let (request, origin) = (std::mem::take(message), crate::sim::origin::Origin::new("hss", "realm"));
            origin.answer(message, &request, crate::wire::Outcome::Experimental(5006));
        }
    });
    assert_eq!((report.succeeded, report.fault(None).as_deref()), (10, Some("nothing succeeded")));
    assert!(report.summary().contains("experimental_5006 (authentication scheme not supported), for 10 MARs"));
    assert!(report.summary().contains("--auth"));
    assert_eq!(report.fault(Some(0.0)), None);
}

#[test]
fn a_closed_loop_that_is_stuck_in_its_warm_up_fails() {
    let load = load::Settings { warmup: SECOND, duration: SECOND, ..Default::default() };
    let report = Pair::new(load, hss::Settings { behaviour: Behaviour::Ignore, ..Default::default() }).run(|_| {});
    assert!(report.fault(None).is_some() && report.summary().contains("no answer in time"), "{report}");
}

#[test]
fn a_refusal_with_the_wrong_application_id_is_flawed_and_keeps_its_result() {
    let hss = Parts { unknown_users: 1.0, ..Default::default() };
    let report = Pair::new(open_loop(Workload::Lir, 10.0), hss.into())
        .run(|message| message[11] += u8::from(!Header::of(message).is_request()));
    assert_eq!((report.flaws["wrong_command"], report.classes.ordinary.results["experimental_5001"]), (10, 10));
}

#[test]
fn the_share_that_must_succeed_replaces_the_rule_that_none_is_lost() {
    let mut answers = 0;
    let report = Pair::new(open_loop(Workload::Uar, 100.0), Default::default()).run(|message| {
        answers += usize::from(!Header::of(message).is_request());
        if answers > 7 && !Header::of(message).is_request() {
            message.clear();
        }
    });
    assert_eq!(report.fault(None).unwrap(), "requests lost: 93");
    assert_eq!(report.fault(Some(7.0 / 100.0)), None);
    assert_eq!(report.fault(Some(0.071)).unwrap(), "7% completed, and 7.1% must");
}

#[test]
fn the_page_of_a_long_run_stays_small_and_text_stays_text() {
    let load = load::Settings { interval: SECOND / 100, duration: 300 * SECOND, ..open_loop(Workload::Uar, 5.0) };
    let report = Pair::new(load, Default::default()).run(|_| {});
    let page = page::of_run("bench --host <script>", &report, Some("a <b> & c")).unwrap();
    assert!(page.contains("--host &lt;script&gt;") && page.contains("a &lt;b&gt; &amp; c"));
    assert!(page.matches("<svg").count() == 3 && page.len() < 100_000, "{} bytes", page.len());
}
