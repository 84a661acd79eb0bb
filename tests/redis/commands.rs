//! The binary: `diagate subscribers`, `check`, and a relay that routes by a table in Redis.

use std::fs;

use crate::ROWS;
use crate::harness::*;
use crate::server::Server;

fn config(redis: &Server, east: &Port, west: &Port) -> String {
    let pools =
        pool("east", "timeout = '30s'", &[("hss1", east)]) + &pool("west", "timeout = '30s'", &[("hss2", west)]);
    route(&format!("subscribers = '{}'", redis.url())) + &pools
}

#[test]
fn the_commands_manage_a_table() {
    let mut redis = Server::start("");
    let folder = Folder::new(&config(&redis, &Port::reserve(), &Port::reserve()));
    let run = |words| folder.run(words).success();
    let fails = |words, cause| assert!(folder.run(words).failure().contains(cause), "{words}");
    fails("check --config diagate.toml", "no table here yet");
    folder.write("in.csv", "Target;Identity\r\neast;a@X\r\nwest;b@x\r\n");
    assert_eq!(run("subscribers import in.csv"), format!("{}: imported 2 rows\n", redis.url()));
    assert!(run("subscribers set TEL:49-30* east --priority 1").ends_with("set tel:+4930*\n"));
    assert!(run("check --config diagate.toml").contains("3 rows"));
    run("subscribers delete a@X");
    run("subscribers delete b@x");
    fails("subscribers delete a@X", "there is no row");
    fails("subscribers set b@x eats", "the nearest pool or server is \"east\"");
    fails("subscribers export --redis in.csv", "--redis takes a URL");

    let exported = "identity,target,priority\ntel:+4930*,east,1\n";
    assert_eq!(run("subscribers export"), exported);
    run("subscribers export out.csv");
    redis.run(&format!("HSET {ROWS} b@x north"));
    fails("check --config diagate.toml", "the row \"b@x\" is ignored");
    assert!(run("explain --config diagate.toml tel:+49301").contains("tel:+4930*"));
    redis.run("FLUSHALL");
    let files = || fs::read_dir(&folder.0).unwrap().count();
    let before = files();
    fails("subscribers export out.csv", "no table");
    assert_eq!((&*fs::read_to_string(folder.0.path().join("out.csv")).unwrap(), files()), (exported, before));
    redis.kill();
    fails("check --config diagate.toml", "refused");
}

#[test]
fn a_relay_routes_by_redis_and_never_calls_a_user_unknown_without_it() {
    let (mut redis, east, west) = (Server::start(""), Port::listening(), Port::listening());
    redis.kill();
    let config = config(&redis, &east, &west);
    let relay = Relay::start(&config);
    let _servers = [east.open("hss1").serve(), west.open("hss2").serve()];
    let mut cscf = relay.client("cscf");
    let mut expect = |user: &str, outcome| {
        wait_until(&format!("{outcome:?} for {user}"), || cscf.ask(&Message::cx(UAR, user)).outcome() == outcome);
    };
    expect("alice", ("dra1", 3002));

    redis.resume();
    relay.folder.write("in.csv", format!("identity,target\nalice@{REALM},east\n"));
    relay.folder.run("subscribers import in.csv").success();
    expect("alice", ("hss1", 2001));
    expect("bob", ("dra1", 5001));
    relay.folder.run(&format!("subscribers set sip:bob@{REALM} west")).success();
    expect("bob", ("hss2", 2001));

    redis.kill();
    expect("carol", ("dra1", 3002));
    relay.reload(&config);
    // With other targets the table has to be read again, which must not leave the relay with none.
    relay.folder.configure(&(config + &pool("north", "", &[("hss3", &Port::reserve())])));
    assert!(relay.order("reload").failure().contains(&redis.url()));
    expect("alice", ("hss1", 2001));
    expect("bob", ("hss2", 2001));
}
