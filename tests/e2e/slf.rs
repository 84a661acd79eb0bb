//! Finding a subscriber's HSS, as a proxy and as a redirect agent, and choosing among a pool's servers.

use std::collections::BTreeMap;

use crate::fixtures::{homes, two_servers};
use crate::harness::*;

const TABLE: &str = "identity,target,priority
alice@ims.example.org,east,
sip:alice@ims.example.org,east,
bob@ims.example.org,west,
sip:bob@ims.example.org,west,1
sip:pinned@ims.example.org,hss2.ims.example.org,
tel:+4940*,west,
tel:+49401000..+49401999,east,
imsi:26201*,west,
sip:room-![0-9]+!@ims.example.org,west,
";

/// `east` is hss1 and hss2, in that order, and `west` is hss3.
struct Slf {
    relay: Relay,
    cscf: Peer,
    servers: [Option<Serving>; 3],
    ports: [Port; 3],
}

impl Slf {
    fn start(route_keys: &str) -> Slf {
        let ports = [(); 3].map(|()| Port::listening());
        let east = pool("east", "balance = 'failover'", &[("hss1", &ports[0]), ("hss2", &ports[1])]);
        let route = route(&format!("subscribers = 'users.csv'\n{route_keys}"));
        let folder = Folder::new(&(east + &pool("west", "", &[("hss3", &ports[2])]) + &route));
        folder.write("users.csv", TABLE);
        let relay = folder.start();
        let servers = [0, 1, 2].map(|index| Some(ports[index].open(&format!("hss{}", index + 1)).serve()));
        Slf { cscf: relay.client("cscf"), relay, servers, ports }
    }

    fn stop(&mut self, index: usize) {
        self.servers[index] = None;
        self.relay.await_metric("server_up", self.servers.iter().flatten().count() as u32);
    }

    fn uri(&self, index: usize) -> String {
        format!("aaa://hss{}.{REALM}:{};transport=tcp", index + 1, self.ports[index].address.port())
    }
}

fn public(command: u32, identity: &str) -> Message {
    Message::request(command, CX, "cscf").set(PUBLIC_IDENTITY, identity)
}

fn sh(command: u32, identity: Avp) -> Message {
    Message::request(command, SH, "cscf").with(Avp::group(USER_IDENTITY, &[identity]))
}

#[test]
fn every_kind_of_identity_finds_its_hss() {
    let Slf { cscf, servers, .. } = &mut Slf::start("");
    let mut cases = vec![
        (Message::cx(SAR, "bob").without(PUBLIC_IDENTITY), "hss3"),
        (Message::cx(SAR, "bob").without(USER_NAME), "hss3"),
        (public(SAR, "sip:nobody@x").with(Avp::new(PUBLIC_IDENTITY, "sip:bob@ims.example.org")), "hss3"),
        (public(SAR, "sip:nobody@x").set(WILDCARDED_IDENTITY, "sip:room-![0-9]+!@ims.example.org"), "hss3"),
        (Message::cx(UAR, "alice").set(PUBLIC_IDENTITY, "sip:bob@ims.example.org"), "hss3"),
        (Message::cx(UAR, "alice").set(PUBLIC_IDENTITY, "tel:+494055"), "hss1"),
        (public(LIR, "SIP:%62ob@IMS.example.org;transport=tcp"), "hss3"),
        (public(LIR, "sip:pinned@ims.example.org"), "hss2"),
        (public(LIR, "sip:room-12@ims.example.org"), "hss3"),
        (public(LIR, "tel:494055"), "hss3"),
        (public(LIR, "tel:+49-40-1500"), "hss1"),
        (public(LIR, "sip:+494055@ims.example.org;user=phone"), "hss3"),
        (public(UAR, "sip:262011234567890@ims.mnc001.mcc262.3gppnetwork.org"), "hss3"),
        (Message::request(316, S6A, "cscf").set(USER_NAME, "262011234567890"), "hss3"),
    ];
    for command in [UAR, MAR, SAR, LIR] {
        cases.extend([(Message::cx(command, "alice"), "hss1"), (Message::cx(command, "bob"), "hss3")]);
    }
    for command in [UDR, PUR, SNR] {
        cases.push((sh(command, Avp::new(PUBLIC_IDENTITY, "sip:alice@ims.example.org")), "hss1"));
        cases.push((sh(command, Avp::new(MSISDN, [0x94, 0x04, 0xf5])), "hss3"));
    }
    for (request, server) in cases {
        assert_eq!(cscf.ask(&request).outcome(), (server, 2001), "{request:?}");
    }
    assert!(servers[2].as_ref().unwrap().seen().iter().all(|request| request.text(DESTINATION_HOST) == host("hss3")));
}

#[test]
fn a_request_that_names_its_server_needs_no_row_but_gets_its_users_priority() {
    let Slf { cscf, relay, .. } = &mut Slf::start("");
    for user in ["nobody", "bob"] {
        assert_eq!(cscf.ask(&Message::cx(MAR, user).to("hss2")).outcome(), ("hss2", 2001));
    }
    assert_eq!(relay.metric("requests_served_total priority=1"), 1.0);
}

#[test]
fn an_unknown_user_gets_5001_in_its_commands_own_answer_or_goes_to_the_routes_pool() {
    let mut slf = Slf::start("");
    let strangers = [UAR, MAR, SAR, LIR].map(|command| Message::cx(command, "Alice"));
    for request in strangers.into_iter().chain([sh(UDR, Avp::new(MSISDN, [0x21]))]) {
        let answer = slf.cscf.ask(&request);
        assert_eq!((answer.flags, answer.outcome(), answer.get(RESULT_CODE)), (PROXIABLE, ("dra1", 5001), None));
        assert_eq!(answer.get(EXPERIMENTAL_RESULT).unwrap().children()[0], Avp::number(VENDOR_ID, TGPP));
        assert_eq!(answer.avps[0], request.avps[0]);
        for id in [VENDOR_APPLICATION, AUTH_SESSION_STATE] {
            assert_eq!(answer.get(id), request.get(id));
        }
    }
    assert_eq!(Slf::start("pool = 'west'").cscf.ask(&Message::cx(UAR, "nobody")).outcome(), ("hss3", 2001));
}

#[test]
fn a_request_with_no_identity_gets_5005() {
    let mut slf = Slf::start("pool = 'west'");
    for (command, application, missing) in [(UAR, CX, USER_NAME), (LIR, CX, PUBLIC_IDENTITY), (UDR, SH, USER_IDENTITY)]
    {
        let answer = slf.cscf.ask(&Message::request(command, application, "cscf"));
        assert_eq!((answer.flags, answer.outcome()), (PROXIABLE, ("dra1", 5005)));
        assert_eq!(answer.get(FAILED_AVP).unwrap().children()[0].id, missing);
    }
}

#[test]
fn a_pinned_user_moves_within_the_pool_and_a_known_user_is_never_called_unknown() {
    for action in ["proxy", "redirect"] {
        let (mut slf, pinned) = (Slf::start(&format!("action = '{action}'")), Message::cx(UAR, "pinned"));
        slf.stop(1);
        let answer = slf.cscf.ask(&pinned);
        match action {
            "proxy" => assert_eq!(answer.outcome(), ("hss1", 2001)),
            _ => assert_eq!(answer.texts(REDIRECT_HOST)[0], slf.uri(0)),
        }
        slf.stop(0);
        assert_eq!(slf.cscf.ask(&pinned).outcome(), ("dra1", 3002));
    }
}

#[test]
fn a_redirect_lists_the_pools_servers_best_first() {
    let mut slf = Slf::start("action = 'redirect'\nredirect_usage = 'all_user'\nredirect_cache_time = '90s'");
    let answer = slf.cscf.ask(&Message::cx(UAR, "alice"));
    assert_eq!((answer.flags, answer.outcome()), (PROXIABLE | ERROR, ("dra1", 3006)));
    assert_eq!(answer.texts(REDIRECT_HOST), [slf.uri(0), slf.uri(1)]);
    assert_eq!((answer.number(REDIRECT_USAGE), answer.number(REDIRECT_CACHE_TIME)), (Some(6), Some(90)));
    assert_eq!(slf.cscf.ask(&Message::cx(UAR, "pinned")).texts(REDIRECT_HOST), [slf.uri(1), slf.uri(0)]);
    assert_eq!(slf.cscf.ask(&Message::cx(UAR, "alice").to("hss2")).outcome(), ("hss2", 2001));
    slf.stop(0);
    assert_eq!(slf.cscf.ask(&Message::cx(UAR, "alice")).texts(REDIRECT_HOST), [slf.uri(1), slf.uri(0)]);
}

#[test]
fn a_client_can_have_an_action_of_its_own() {
    let clients = "[[client]]\nhost = 'cscf.ims.example.org'\naction = 'proxy'\n[[client]]\nhost = '*'";
    let (mut slf, request) = (Slf::start(&format!("action = 'redirect'\n{clients}")), Message::cx(UAR, "bob"));
    assert_eq!(slf.cscf.ask(&request).outcome(), ("hss3", 2001));
    let answer = slf.relay.client("other").ask(&request);
    assert_eq!((answer.text(REDIRECT_HOST), answer.get(REDIRECT_USAGE)), (&*slf.uri(2), None));
}

#[test]
fn explain_and_check_read_the_table() {
    let folder = &Slf::start("").relay.folder;
    let explain = |identity| folder.run(&format!("explain --config diagate.toml {identity}")).success();
    let bob = explain("SIP:bob@IMS.example.org;lr");
    for line in ["canonical  sip:bob@ims.example.org\n", "pool       west\n", "servers    hss3.", "priority   1\n"] {
        assert!(bob.contains(line), "{bob}");
    }
    assert!(explain("tel:+49401234").contains("tel:+49401000..+49401999"));
    assert!(explain("sip:pinned@ims.example.org").contains("hss2.ims.example.org, hss1.ims.example.org"));
    assert!(explain("nobody@x").contains("5001"));
    assert!(folder.run("check --config diagate.toml").success().contains("9 rows"));

    folder.write("users.csv", "identity,target\na@x,wset\nimsi:2.62E+14,east\n");
    let errors = folder.run("check --config diagate.toml").failure();
    assert!(["users.csv:2:", "west", "users.csv:3:"].iter().all(|part| errors.contains(part)), "{errors}");
    folder
        .configure(&(east("", &[("hss1", &Port::reserve())]) + &route("pool = 'east'\nredirect_usage = 'all_realm'")));
    assert!(folder.run("check --config diagate.toml").failure().contains("all_user"));
}

fn redirect(request: &Message, from: &str, to: &[&str]) -> Message {
    let uri = |name: &&str| Avp::new(REDIRECT_HOST, format!("aaa://{}:3868;transport=sctp", host(name)));
    to.iter().map(uri).fold(request.answer(from, 3006), Message::with)
}

/// The route leads to the pool of `slf`. hss1 and hss2 are in another.
fn behind_another_slf(keys: &str) -> (Relay, Peer, [Peer; 3]) {
    let ports = [(); 3].map(|()| Port::listening());
    let homes = pool("homes", "", &[("hss1", &ports[1]), ("hss2", &ports[2])]);
    let relay = Relay::start(&format!("workers = 2\n{}{homes}", east(keys, &[("slf", &ports[0])])));
    let (cscf, peers) = (relay.client("cscf"), [ports[0].open("slf"), ports[1].open("hss1"), ports[2].open("hss2")]);
    (relay, cscf, peers)
}

#[test]
fn another_slfs_redirect_is_followed_and_cached_as_it_says() {
    let (relay, mut cscf, [slf, first, second]) = behind_another_slf("");
    let (first, second) = (first.serve(), second.serve());
    let slf = slf.serve_with(|request| {
        let answer = redirect(request, "slf", &["unlisted", "hss2", "hss1"]);
        let usage = if request.text(USER_NAME).starts_with("cached") { 6 } else { 0 };
        Some(answer.with(Avp::number(REDIRECT_USAGE, usage)).with(Avp::number(REDIRECT_CACHE_TIME, 600)))
    });
    for (user, lookups) in [("cached1", 1), ("cached2", 1), ("other", 3)] {
        (0..3).for_each(|_| assert_eq!(cscf.ask(&Message::cx(MAR, user)).outcome(), ("hss2", 2001)));
        assert_eq!(slf.seen().len(), lookups, "{user}");
    }
    assert!(second.seen().iter().all(|request| request.text(DESTINATION_HOST) == host("hss2")));
    drop(second);
    assert_eq!(cscf.ask(&Message::cx(MAR, "cached1")).outcome(), ("hss1", 2001));
    drop(first);
    relay.await_metric("server_up", 1);
    assert_eq!((cscf.ask(&Message::cx(MAR, "cached1")).outcome(), slf.seen().len()), (("dra1", 3002), 1));
}

#[test]
fn redirects_in_a_circle_or_to_nowhere_end_in_3002() {
    let (relay, mut cscf, [slf, first, second]) = behind_another_slf("");
    let _servers = [
        slf.serve_with(|request| Some(redirect(request, "slf", &[if request.command == UAR { "hss1" } else { "x" }]))),
        first.serve_with(|request| Some(redirect(request, "hss1", &["hss2"]))),
        second.serve_with(|request| Some(redirect(request, "hss2", &["hss1"]))),
    ];
    for command in [UAR, LIR] {
        assert_eq!(cscf.ask(&Message::cx(command, "alice")).outcome(), ("dra1", 3002));
    }
    assert_eq!(
        (relay.metric("requests_refused_total reason=redirect_failed"), relay.metric("requests_sent_total")),
        (2.0, 5.0)
    );
}

#[test]
fn a_pool_can_pass_redirects_back() {
    let (_relay, mut cscf, [slf, ..]) = behind_another_slf("follow_redirects = false");
    let _slf = slf.serve_with(|request| Some(redirect(request, "slf", &["hss1"])));
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).outcome(), ("slf", 3006));
}

#[test]
fn identity_balancing_keeps_each_user_and_moves_only_those_of_a_lost_server() {
    let ports = [(); 3].map(|()| Port::listening());
    let servers = [("hss1", &ports[0] as _), ("hss2", &ports[1] as _), ("hss3", &ports[2] as _)];
    let relay = Relay::start(&(east("balance = 'identity'", &servers) + "weight = 2"));
    let [first, _second, _third] = [0, 1, 2].map(|index| ports[index].open(servers[index].0).serve());
    let mut cscf = relay.client("cscf");
    let before = homes(&mut cscf, UAR);
    assert_eq!(homes(&mut cscf, SAR), before);
    let mut shares = BTreeMap::<&str, u32>::new();
    before.iter().for_each(|server| *shares.entry(server).or_default() += 1);
    assert!(shares["hss1"].abs_diff(75) < 30 && shares["hss3"].abs_diff(150) < 30, "{shares:?}");
    drop(first);
    let after = homes(&mut cscf, UAR);
    assert!(before.iter().zip(&after).all(|(old, new)| (old == "hss1") == (old != new) && new != "dra1"));
}

#[test]
fn load_balancing_shares_evenly_and_failover_keeps_to_the_first() {
    for (balance, share_of_first) in [("load", 130..171), ("failover", 300..301)] {
        let (_relay, mut cscf, servers) = two_servers(&format!("balance = '{balance}'"));
        let _servers = servers.map(Peer::serve);
        let share = homes(&mut cscf, UAR).iter().filter(|server| *server == "hss1").count();
        assert!(share_of_first.contains(&share), "{balance}: {share}");
    }
}
