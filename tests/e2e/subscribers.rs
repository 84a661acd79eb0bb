//! Tables with one subscriber to a row: their ties, and the guards on replacing a table.

use crate::fixtures::{emergency, linked};
use crate::harness::*;

const USERS: u32 = 60;
const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";

fn table(users: std::ops::Range<u32>) -> String {
    let rows = users.map(|n| format!("0010100000{n:05},\"155501{n:05},155502{n:05}\",sip:user{n}@{REALM}\n"));
    format!("IMSI,MSISDN,IMPU\n{}", rows.collect::<String>())
}

fn lir(identity: String) -> Message {
    Message::request(LIR, CX, "cscf").set(PUBLIC_IDENTITY, identity)
}

/// One request for each way in which the user can be named.
fn aliases(n: u32) -> [Message; 5] {
    let impi = format!("0010100000{n:05}@{DOMAIN}");
    [
        Message::request(UAR, CX, "cscf").set(USER_NAME, &impi).set(PUBLIC_IDENTITY, format!("sip:{impi}")),
        Message::request(MAR, CX, "cscf").set(USER_NAME, &impi),
        lir(format!("tel:+155501{n:05}")),
        lir(format!("sip:155502{n:05}@{DOMAIN}")),
        lir(format!("sip:user{n}@{REALM}")),
    ]
}

/// The one server that gets all aliases of each user.
fn homes(cscf: &mut Peer) -> Vec<String> {
    let mut home = |n| {
        let mut servers = Vec::from(aliases(n).map(|request| cscf.ask(&request).outcome().0.to_string()));
        servers.dedup();
        assert!(servers.len() == 1 && servers[0].starts_with("hss"), "user {n}: {servers:?}");
        servers.remove(0)
    };
    (0..USERS).map(&mut home).collect()
}

fn start(config: &str) -> Relay {
    let folder = Folder::new(config);
    folder.write("users.csv", table(0..USERS));
    folder.start()
}

#[test]
fn all_aliases_of_a_user_reach_one_server_on_every_instance_and_after_a_failover() {
    let ports = [(); 3].map(|()| Port::reserve());
    let mut servers = [("hss1", &ports[0] as _), ("hss2", &ports[1] as _), ("hss3", &ports[2] as _)];
    let [first, _second, _third] = servers.map(|(name, port)| hss(name, port, ""));
    let relays = ["dra1", "dra2"].map(|name| {
        servers.rotate_left(1);
        let rest =
            pool("east", "balance = 'identity'", &servers) + &route("subscribers = 'users.csv'\ntarget = 'east'");
        start(&format!("host = '{}'\n{rest}", host(name)))
    });
    let homes_with = |servers_up| {
        let [one, other] = relays.each_ref().map(|relay| {
            relay.await_metric("server_up", servers_up);
            homes(&mut relay.client(&format!("cscf{servers_up}")))
        });
        assert_eq!(one, other);
        one
    };
    let before = homes_with(3);
    assert!(servers.iter().all(|(name, _)| before.iter().any(|home| home == name)));
    drop(first);
    assert!(before.iter().zip(homes_with(2)).all(|(old, new)| (old == "hss1") == (*old != new)));
}

#[test]
fn an_emergency_of_one_alias_covers_the_others_on_linked_instances() {
    let (port, folder) = (Port::reserve(), Folder::new(""));
    let _hss = hss("hss1", &port, "");
    folder.write("users.csv", table(0..USERS));
    let keys = format!("target = 'east'\nsubscribers = '{}'", folder.0.path().join("users.csv").display());
    let (relays, _ports) = linked::<2>(|_| pool("east", "", &[("hss1", &port)]) + &route(&keys));
    relays.iter().for_each(|relay| relay.await_state("hss1", "up"));
    let [mut first, mut second] = relays.each_ref().map(|relay| relay.client("cscf"));
    let emergencies = |index: usize| relays[index].metric("requests_succeeded_total class=emergency");

    first.ask(&emergency("user7"));
    for request in aliases(7).iter().chain(&aliases(8)) {
        first.ask(request);
    }
    assert_eq!(emergencies(0), 6.0);
    wait_until("the note", || {
        second.ask(&aliases(7)[2]);
        emergencies(1) > 0.0
    });
    second.ask(&aliases(8)[2]);
    assert_eq!(emergencies(1), 1.0);
}

#[test]
fn a_trace_and_explain_take_a_number_as_people_type_it() {
    let port = Port::listening();
    let relay = start(&(pool("east", "", &[("hss1", &port)]) + &route("subscribers = 'users.csv'\ntarget = 'east'")));
    let (mut cscf, _hss) = (relay.client("cscf"), port.open("hss1").serve());
    let trace = relay.order("trace +1-555-01-00007 --count 6");
    relay.process.logged("tracing a subscriber");
    // Its reply shows that the worker has the trace.
    relay.status();
    aliases(7).iter().chain(&aliases(8)).for_each(|request| _ = cscf.ask(request));
    cscf.ask(&Message::cx(SAR, "user7"));
    let traced = trace.success();
    assert!(traced.lines().last().unwrap().contains("SAR from"), "{traced}");
    for typed in ["+15550100007", "15550200007", "001010000000007", "imsi-001010000000007"] {
        let explained = relay.folder.run(&format!("explain --config diagate.toml {typed}")).success();
        assert!(explained.contains("pool       east\n") && explained.contains("\ntie  "), "{explained}");
    }
}

#[test]
fn a_table_that_has_shrunk_too_much_is_taken_only_by_force() {
    let port = Port::listening();
    let keys = "subscribers = 'users.csv'\ntarget = 'east'\nmax_shrink = '20%'";
    let relay = start(&(pool("east", "", &[("hss1", &port)]) + &route(keys)));
    let (mut cscf, _hss) = (relay.client("cscf"), port.open("hss1").serve());

    relay.folder.write("new.csv", table(30..70));
    let comparison = relay.folder.run("check --config diagate.toml --new-table new.csv").success();
    assert!(comparison.contains("added: 10 users") && comparison.contains("removed: 30 users"), "{comparison}");
    assert!(
        relay.folder.run("check --config diagate.toml --new-table new.csv --strict").failure().contains("max_shrink")
    );

    relay.folder.write("users.csv", table(30..70));
    assert!(relay.order("reload").failure().contains("160 rows where there were 240"));
    assert_eq!(cscf.ask(&aliases(0)[0]).result(), 2001);
    let reloaded = relay.order("reload --force").success();
    assert!(reloaded.contains("160 rows") && reloaded.contains("240 before"), "{reloaded}");
    assert_eq!(cscf.ask(&aliases(0)[0]).result(), 5001);
}

#[test]
fn a_comparison_takes_no_pool_for_an_empty_cell() {
    let dead = Port::reserve();
    let pools = pool("east", "", &[("hss1", &dead)]) + &pool("na", "", &[("hss2", &dead)]);
    let relay = start(&(pools + &route("subscribers = 'users.csv'\npool = 'east'")));
    relay.folder.write("users.csv", "identity,target\na@x,na\n");
    relay.folder.write("new.csv", "identity,target\na@x,east\n");
    let comparison = relay.folder.run("check --config diagate.toml --new-table new.csv").success();
    assert!(comparison.contains("a@x (from na to east)"), "{comparison}");
}

#[test]
fn a_fault_in_a_table_is_quoted_to_the_operator_but_not_in_the_log() {
    let dead = Port::reserve();
    let relay = start(&(pool("east", "", &[("hss1", &dead)]) + &route("subscribers = 'users.csv'\ntarget = 'east'")));
    relay.folder.write("users.csv", table(0..2) + "1010000000777,,\n");
    let error = relay.order("reload").failure();
    assert!(error.contains("users.csv:4: \"1010000000777\"") && error.contains("leading zero"), "{error}");
    assert!(relay.process.logged("reload failed").contains("users.csv:4:"));
    assert!(!relay.process.stderr().contains("1010000000777"));
}
