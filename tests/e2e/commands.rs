//! The commands that act on pools and peers, and how they find the relay.

use crate::fixtures::{one_server, two_servers};
use crate::harness::*;

#[test]
fn a_whole_pool_is_drained_by_force_and_restored() {
    let (relay, mut cscf, servers) = two_servers("");
    let _servers = servers.map(Peer::serve);
    assert!(relay.order("drain east").failure().contains("leaves pool east with no server in use"));
    assert_eq!(relay.metric("server_up"), 2.0);
    assert_eq!(relay.order("drain east --force").success().matches("is drained").count(), 2);
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).result(), 3002);
    assert_eq!(relay.order("restore EAST").success().matches("is restored, and is up").count(), 2);
    assert_eq!(cscf.ask(&Message::cx(UAR, "alice")).result(), 2001);
    assert!(relay.order("drain west").failure().contains("the pools are: east"));
    for (query, code) in [("pool=west", 404), ("pool=east&server=x", 400), ("", 400), ("pool=east", 200)] {
        assert_eq!(relay.http(&format!("POST /drain?{query}"), Some(TOKEN)).0, code, "{query}");
    }
}

#[test]
fn a_server_that_is_reset_answers_what_it_has_and_is_dialled_again() {
    let port = Port::listening();
    let config = east("timeout = '25s'", &[("hss1", &port)]);
    let relay = Relay::start(&config);
    let (mut cscf, mut hss, request) = (relay.client("cscf"), port.open("hss1"), Message::cx(UAR, "alice"));
    cscf.send(&request);
    let pending = hss.receive();
    assert!(relay.order("reset HSS1.ims.example.org").success().contains("is reset"));
    relay.reload(&config);
    hss.assert_quiet();
    hss.reply(&pending, 2001);
    assert_eq!(cscf.answer_to(&request).result(), 2001);
    let dpr = hss.serve_one();
    assert_eq!((dpr.command, dpr.number(DISCONNECT_CAUSE)), (DPR, Some(0)));
    hss.assert_closed();
    let _hss = port.open("hss1").serve();
    assert_eq!(cscf.ask(&request).outcome(), ("hss1", 2001));
}

#[test]
fn a_client_that_is_reset_is_asked_to_come_back_and_others_stay() {
    let (relay, mut cscf, mut hss) = one_server("", "");
    let mut other = relay.client("other");
    assert!(relay.order("reset nobody").failure().contains("no connected client"));
    let reset = relay.order("reset cscf.ims.example.org");
    assert_eq!(cscf.serve_one().number(DISCONNECT_CAUSE), Some(0));
    cscf.assert_closed();
    reset.success();
    for peer in [&mut other, &mut hss, &mut relay.client("cscf")] {
        peer.assert_quiet();
    }
}

#[test]
fn a_disconnect_is_logged_with_the_name_of_its_cause() {
    let relay = Relay::start("");
    for (cause, name) in [(0, "REBOOTING"), (1, "BUSY"), (2, "DO_NOT_WANT_TO_TALK_TO_YOU"), (9, "9, which")] {
        let client = format!("cscf{cause}");
        relay.client(&client).ask(&Message::base(DPR, &client).with(Avp::number(DISCONNECT_CAUSE, cause)));
        relay.process.logged(&format!("with cause {name}"));
    }
}

#[test]
fn every_command_finds_the_relay_through_the_environment_while_the_file_is_broken() {
    let (relay, _cscf, servers) = two_servers("");
    let _servers = servers.map(Peer::serve);
    let run = |words: &str| Process::start(relay.folder.command(words).env("DIAGATE_CONFIG", "diagate.toml"));
    let admin = format!("[admin]\naddress = '{}'\ntoken_file = 'admin.token'\n", relay.admin);
    relay.folder.write("diagate.toml", format!("[node\nhost = \"\"\"\n{admin}[[pool]]\nname = east"));
    for words in [
        "status",
        "drain hss1.ims.example.org",
        "restore east",
        "trace alice --for 1s",
        "capture --for 1s --output x.pcapng",
        "refused",
        "reset cscf.ims.example.org",
    ] {
        let process = run(words);
        process.logged("has a syntax error");
        process.success();
    }
    assert!(run("reload").failure().contains("diagate.toml:"));

    relay.folder.write("diagate.toml", admin.replace("admin.token", "absent.token"));
    run("status").success();
    assert!(run("restore east").failure().contains("cannot read the token from absent.token"));
    relay.folder.write("diagate.toml", "[admin]\naddress = ");
    assert!(run("status").failure().contains("--admin HOST:PORT"));
    run(&format!("restore east --admin {} --token-file admin.token", relay.admin)).success();
}

#[test]
fn run_check_and_explain_take_the_environment_and_overrides_that_outlast_a_reload() {
    let shadowed = "[[client]]\nhost = '*'\n[[client]]\nhost = 'cscf'\n";
    let port = Port::reserve();
    let folder = Folder::new(&(east("", &[("hss1", &port)]) + shadowed));
    let command = |words: &str| {
        let mut command = folder.command(words);
        command.env("DIAGATE_CONFIG", "diagate.toml");
        command
    };
    assert!(Process::start(&mut command("explain alice --set route.realm=other")).success().contains("other"));
    let check = Process::start(&mut command("check"));
    check.logged("this [[client]] is never used");
    check.success();
    assert!(Process::start(&mut command("check --strict")).failure().contains("--strict allows none"));
    Process::start(&mut command("check --strict --set client.0.host=other")).success();

    let mut run = command("run --set node.host=dra7.example --set pool.east.divert=true");
    let relay = folder.start_with(&mut run);
    relay.process.logged("this [[client]] is never used");
    assert_eq!(relay.order("reload").success(), "reloaded\n  no setting has changed\n");
    let reloaded = relay.reload(&(east("timeout = '2s'", &[("hss1", &port)]) + shadowed));
    assert_eq!(reloaded, "reloaded\n  pool.east.timeout: was not set, is \"2s\"\n");
    relay.process.logged("reload: pool.east.timeout");
    assert_eq!(relay.dial("cscf").greet().text(ORIGIN_HOST), "dra7.example");
}
