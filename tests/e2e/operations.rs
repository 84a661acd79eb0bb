//! Changing, watching and stopping a running relay.

use std::os::unix::net::UnixDatagram;

use serde_json::Value;

use crate::fixtures::{one_server, rtr};
use crate::harness::*;

fn three_servers() -> ([Port; 3], [Process; 3]) {
    let ports = [(); 3].map(|()| Port::reserve());
    let servers = [0, 1, 2].map(|index| hss(&format!("hss{}", index + 1), &ports[index], "--latency 30ms"));
    for port in &ports {
        wait_until("a server", || std::net::TcpStream::connect(port.address).is_ok());
    }
    (ports, servers)
}

#[test]
fn reloads_under_load_lose_nothing_and_keep_unchanged_peers() {
    let ([one, two, three], _servers) = three_servers();
    let config = |rest: String| format!("workers = 3\n{rest}");
    let relay = Relay::start(&config(east("", &[("hss1", &one), ("hss2", &two)])));
    let load = Load::start(&[&relay], "--workload registration");

    relay.folder.configure(&config(east("balance = 'identity'", &[("hss2", &two), ("hss3", &three)])));
    relay.process.signal(Signal::HUP);
    relay.await_answers_from("hss3");
    relay.await_closed("disconnect", 1);
    assert_eq!(relay.metric("connections_closed_total"), 1.0);

    let pools = pool("a", "", &[("hss1", &one)]) + &pool("b", "", &[("hss2", &two), ("hss3", &three)]);
    for (pool, server) in [("a", "hss1"), ("b", "hss2"), ("a", "hss1")] {
        relay.reload(&config(route(&format!("pool = '{pool}'")) + &pools));
        relay.await_answers_from(server);
    }
    let alone = [[("hss3", &three as _)], [("hss2", &two as _)]];
    for servers in alone.iter().cycle().take(6) {
        relay.reload(&config(east("", servers)));
    }
    relay.await_answers_from("hss2");
    load.assert_all_served();
    assert_eq!(relay.process.stderr().matches("client connected").count(), 4);
    assert_eq!(relay.metric("reloads_total result=success"), 10.0);
}

#[test]
fn a_removed_server_and_client_finish_what_they_have_and_are_sent_a_dpr() {
    let (relay, mut cscf, mut hss) = one_server("timeout = '25s'", "");
    let request = Message::cx(UAR, "alice");
    cscf.send(&request);
    let pending = hss.receive();
    relay.reload("[[client]]\nhost = 'other.example'");
    hss.assert_quiet();
    hss.reply(&pending, 2001);
    assert_eq!(cscf.answer_to(&request).outcome(), ("hss1", 2001));
    for peer in [&mut hss, &mut cscf] {
        let dpr = peer.serve_one();
        assert_eq!((dpr.command, dpr.number(DISCONNECT_CAUSE)), (DPR, Some(2)));
        peer.assert_closed();
    }
    assert_eq!(relay.dial("cscf").greet().result(), 3010);
}

#[test]
fn a_server_that_changes_its_address_or_its_pool_loses_nothing() {
    let (old, new) = (Port::reserve(), Port::reserve());
    let _servers = [&old, &new].map(|port| hss("hss1", port, "--latency 30ms"));
    wait_until("both", || [&old, &new].iter().all(|port| std::net::TcpStream::connect(port.address).is_ok()));
    let relay = Relay::start(&east("", &[("hss1", &old)]));
    let load = Load::start(&[&relay], "");
    relay.reload(&east("", &[("hss1", &new)]));
    relay.process.logged(&format!("at {}", new.address));
    relay.await_answers_from("hss1");
    relay.reload(&(route("pool = 'west'") + &pool("west", "", &[("hss1", &new)])));
    relay.await_answers_from("hss1");
    load.assert_all_served();
}

#[test]
fn a_reload_swaps_the_table_and_a_bad_file_changes_nothing() {
    let ([one, two, _], _servers) = three_servers();
    let config =
        route("subscribers = 'users.csv'") + &pool("a", "", &[("hss1", &one)]) + &pool("b", "", &[("hss2", &two)]);
    let folder = Folder::new(&config);
    let put = |folder: &Folder, pool| folder.write("users.csv", format!("identity,target\nalice@{REALM},{pool}\n"));
    put(&folder, "a");
    let relay = folder.start();
    relay.await_metric("server_up", 2);
    let mut cscf = relay.client("cscf");
    let mut assert_home = |server| assert_eq!(cscf.ask(&Message::cx(SAR, "alice")).outcome(), (server, 2001));

    put(&relay.folder, "nowhere");
    assert!(relay.order("reload").failure().contains("users.csv:2"));
    put(&relay.folder, "b");
    relay.folder.configure(&format!("wachdog = '9s'\n{config}"));
    relay.process.signal(Signal::HUP);
    assert!(relay.process.logged("wachdog").contains("reload failed"));
    relay.await_metric("reloads_total result=failure", 2);
    relay.await_metric("last_reload_failed", 1);
    assert_home("hss1");

    assert!(!relay.reload(&format!("{config}\n[sctp]\nstreams = 3\n")).contains("needs a restart"));
    assert!(relay.reload(&format!("workers = 2\n{config}")).contains("node.workers needs a restart"));
    relay.await_metric("restart_needed", 1);
    relay.await_metric("last_reload_failed", 0);
    assert_home("hss2");
}

#[test]
fn a_server_is_drained_and_restored_under_load() {
    let ([one, two, _], _servers) = three_servers();
    let config = east("", &[("hss1", &one), ("hss2", &two)]);
    let relay = Relay::start(&config);
    let (load, sent) = (Load::start(&[&relay], ""), format!("requests_sent_total peer={}", host("hss1")));
    assert!(relay.order("drain HSS1.ims.example.org").success().contains("is drained"));
    let before = relay.metric(&sent);
    relay.reload(&config);
    relay.await_answers_from("hss2");
    assert_eq!(relay.metric(&sent), before);
    assert!(relay.folder.run(&format!("status {}", relay.admin)).success().contains("draining"));
    assert!(relay.order("drain hss9").failure().contains("hss9"));
    relay.order("restore hss1.ims.example.org").success();
    relay.await_answers_from("hss1");
    load.assert_all_served();
}

#[test]
fn sigterm_turns_readiness_off_finishes_what_is_in_flight_and_says_goodbye() {
    let (mut relay, mut cscf, mut hss) = one_server("timeout = '25s'", "");
    assert_eq!([relay.http("GET /readyz", None).0, relay.http("GET /healthz", None).0], [200, 200]);
    let request = Message::cx(UAR, "alice");
    cscf.send(&request);
    let pending = hss.receive();
    relay.process.signal(Signal::TERM);
    wait_until("/readyz to fail", || relay.http("GET /readyz", None).0 == 503);
    assert_eq!(relay.http("GET /healthz", None).0, 200);
    hss.reply(&pending, 2001);
    assert_eq!(cscf.answer_to(&request).outcome(), ("hss1", 2001));
    for peer in [&mut cscf, &mut hss] {
        let dpr = peer.serve_one();
        assert_eq!((dpr.flags, dpr.command, dpr.number(DISCONNECT_CAUSE)), (REQUEST, DPR, Some(0)));
    }
    assert_eq!(relay.process.exit_code(), Some(0));
}

#[test]
fn no_worker_ends_while_another_could_still_send_it_a_request() {
    let port = Port::listening();
    let mut relay = Relay::start(&("workers = 3\n".to_owned() + &east("timeout = '25s'", &[("hss1", &port)])));
    let (mut cscf, mut hss) = (relay.client("cscf"), port.open("hss1"));
    cscf.send(&Message::cx(UAR, "alice"));
    let pending = hss.receive();
    relay.process.signal(Signal::TERM);
    relay.await_metric("ready", 0);
    for _ in 0..5 {
        assert_eq!(relay.status()["worker_load"].as_array().unwrap().len(), 3);
    }
    hss.reply(&pending, 2001);
    assert_eq!(cscf.receive().result(), 2001);
    [cscf, hss].iter_mut().for_each(|peer| assert_eq!(peer.serve_one().command, DPR));
    assert_eq!(relay.process.exit_code(), Some(0));
}

#[test]
fn peers_that_ignore_the_dpr_do_not_hold_up_the_exit() {
    let (mut relay, _cscf, _hss) = one_server("", "");
    let _stranger = relay.dial("stranger");
    relay.process.signal(Signal::TERM);
    assert_eq!(relay.process.exit_code(), Some(0));
}

#[test]
fn calls_that_change_or_reveal_need_the_token_and_are_off_without_one() {
    let guarded = [
        "POST /reload",
        "POST /drain?server=x",
        "POST /restore?server=x",
        "POST /reset?peer=x",
        "GET /trace?identity=x&seconds=1",
        "GET /capture?seconds=1",
        "GET /refused",
    ];
    let relay = Relay::start("");
    for call in guarded {
        assert_eq!([relay.http(call, None).0, relay.http(call, Some("not-the-token-at-all")).0], [401, 401], "{call}");
    }
    relay.await_metric("admin_denied_total", 14);
    assert_eq!(relay.http("GET /reload", Some(TOKEN)).0, 405);
    relay.reload("[admin]\naddress = '127.0.0.1:0'");
    for call in guarded {
        assert_eq!(relay.http(call, Some(TOKEN)).0, 403, "{call}");
    }
    for path in ["/", "/metrics", "/status", "/healthz", "/readyz"] {
        assert_eq!(relay.http(&format!("GET {path}"), None).0, 200, "{path}");
    }
    assert!(!relay.process.stderr().contains(TOKEN));
}

#[test]
fn a_trace_shows_one_subscribers_requests_and_no_vectors() {
    let (relay, mut cscf, hss) = one_server("", "");
    let _hss = hss.serve_with(|request| Some(request.answer("hss1", 2001).set((TGPP, 612), "secret vector")));
    let mut trace = relay.order("trace --json --count 2 sip:alice@IMS.example.org");
    let refused = Message::cx(LIR, "alice").set(DESTINATION_REALM, "elsewhere.example");
    wait_until("the trace to end", || {
        for request in [&Message::cx(UAR, "bob"), &Message::cx(MAR, "alice"), &refused] {
            cscf.ask(request);
        }
        trace.exited().is_some()
    });
    let text = trace.success();
    let mut events: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    events.sort_by_key(|event| event["result_code"].as_u64());
    let fields = |event: &Value, names: [&str; 4]| names.map(|name| event[name].to_string()).join(" ");
    assert_eq!(
        fields(&events[0], ["server", "pool", "priority", "result_code"]),
        r#""hss1.ims.example.org" "east" 10 2001"#
    );
    assert_eq!(
        fields(&events[1], ["decision", "pool", "priority", "result_code"]),
        r#""realm_not_served" null 9 3003"#
    );
    assert!(!text.contains("secret") && !relay.process.stderr().contains("alice"));
}

#[test]
fn a_peers_words_stay_text_in_both_forms_of_log() {
    for format in ["text", "json"] {
        let port = Port::listening();
        let folder = Folder::new(&east("", &[("hss1", &port)]));
        let (relay, mut hss) = (folder.run(&format!("{RUN} --log-format {format}")), port.accept("hss1"));
        let cer = hss.receive();
        hss.send(&cer.answer("hss1", 3010).set(ERROR_MESSAGE, "first\n\x1b[2J\"second"));
        assert!(relay.logged("first").contains("second") && !relay.stderr().contains('\x1b'));
        let is_json = |line| serde_json::from_str::<Value>(line).is_ok_and(|line| line["level"].is_string());
        assert!(relay.stderr().lines().all(|line| is_json(line) == (format == "json")));
    }
}

#[test]
fn the_service_manager_is_told_of_readiness_and_of_stopping() {
    let folder = Folder::new("");
    let path = folder.0.path().join("notify");
    let (manager, mut command) = (UnixDatagram::bind(&path).unwrap(), folder.command(RUN));
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let relay = Process::start(command.env("NOTIFY_SOCKET", path));
    for expected in ["READY=1", "STOPPING=1"] {
        let mut state = [0; 64];
        let length = manager.recv(&mut state).unwrap();
        assert_eq!(state[..length].trim_ascii(), expected.as_bytes());
        if expected == "READY=1" {
            relay.signal(Signal::TERM);
        }
    }
    relay.success();
}

#[test]
fn init_writes_a_valid_file_and_overwrites_none() {
    let folder = Folder::new("");
    assert!(folder.run("init").failure().contains("diagate.toml"));
    folder.run("init new.toml").success();
    assert!(folder.run("check --config new.toml").success().contains("ok"));
    assert!(folder.run("run --config absent.toml").failure().contains("absent.toml"));
}

#[test]
fn every_command_has_examples_and_completions() {
    let folder = Folder::new("");
    let scripts = ["bash", "zsh", "fish"].map(|shell| folder.run(&format!("completions {shell}")).success());
    for command in [
        "run",
        "check",
        "explain",
        "init",
        "status",
        "reload",
        "drain",
        "restore",
        "reset",
        "trace",
        "capture",
        "refused",
        "bench",
        "hss",
        "demo",
        "subscribers",
        "completions",
    ] {
        assert!(
            folder.run(&format!("{command} --help")).success().contains(&format!("  diagate {command}")),
            "{command}"
        );
        assert!(scripts.iter().all(|script| script.contains(command)));
    }
}

#[test]
fn status_explain_and_trace_show_aliases_ways_back_and_rules() {
    let port = Port::listening();
    let rules = "[[rewrite]]\nto = 'east'\navp = 'User-Name'\nreplace = ['@.*', '@home']\n\
        [[rewrite]]\nto = '*'\navp = 'Class'\nset = 'secret'\ncommands = ['RTR']\n";
    let pool = east("alias = 'store.example'", &[("hss1", &port)]) + "name = 'first'\n";
    let relay = Relay::start(&format!("workers = 2\n{pool}{rules}"));
    let (mut agent, mut hss) = (relay.client("agent"), port.open("hss1"));
    let trace = relay.order("trace sip:alice@ims.example.org --count 2");
    relay.process.logged("tracing a subscriber");
    // The workers have heard of the trace once they have answered this.
    relay.status();

    agent.send(&Message::cx(SAR, "alice").to("store.example"));
    assert_eq!(hss.serve_one().text(USER_NAME), "alice@home");
    assert_eq!(agent.receive().text(ORIGIN_HOST), "store.example");
    hss.send(&rtr(RTR, "cscf"));
    assert_eq!(agent.serve_one().text((0, 25)), "secret");
    assert_eq!(hss.receive().result(), 2001);

    let shown = |text: String, parts: &[&str]| {
        let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
        parts.iter().for_each(|part| assert!(words.contains(part), "{part:?} is not in\n{text}"));
        words
    };
    let sar = "names an alias (replaced), route ims.example.org, pool east, server first, alias store.example, 1 rewritten: served";
    let rtr = "names a node behind a peer, to agent.ims.example.org, alias store.example, 1 rewritten: served";
    shown(trace.success(), &[sar, rtr]);
    let status = shown(
        relay.folder.run(&format!("status --admin {}", relay.admin)).success(),
        &[
            "pool east is seen as store.example",
            "first (hss1.ims.example.org) up",
            "cscf.ims.example.org agent.ims.example.org",
            "requests to east: replace in User-Name 1 0",
            "RTR requests to *: set Class 1 0",
        ],
    );
    assert!(!status.contains("secret"));
    shown(
        relay.folder.run("explain --config diagate.toml sip:alice@ims.example.org").success(),
        &["servers first", "seen as store.example", "User-Name, '@.*' by '@home'", "set Class to \"secret\""],
    );
    relay.reload(&format!("workers = 2\n{pool}{rules}[[rewrite]]\nto = 'east'\navp = 'Class'\nremove = true"));
    assert_eq!([relay.metric("rewrites_total result=changed"), relay.metric("ways_back")], [2.0, 1.0]);
    assert!(relay.order("drain first --force").success().starts_with("first is drained"));
    relay.await_metric("server_state server=first state=draining", 1);
}
