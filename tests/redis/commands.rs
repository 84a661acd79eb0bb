//! The binary: `diagate subscribers`, `check`, and a relay that routes by a table in Redis.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;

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
    assert_eq!(run("subscribers import in.csv"), format!("{}: imported 2 rows, 0 before\n", redis.url()));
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
    let link = folder.0.path().join("link.csv");
    std::os::unix::fs::symlink("out.csv", &link).unwrap();
    run("subscribers export link.csv");
    assert!(link.is_symlink());
    redis.run(&format!("HSET {ROWS} b@x north"));
    fails("check --config diagate.toml", "the users of 1 rows get 3002: unknown target \"north\"");
    run("check --config diagate.toml --skip-redis");
    assert!(run("explain --config diagate.toml b@x").contains("(north) is not configured, so the user gets 3002"));
    assert!(run("explain --config diagate.toml tel:+49301").contains("tel:+4930*"));
    redis.run("FLUSHALL");
    let files = || fs::read_dir(&folder.0).unwrap().count();
    let before = files();
    fails("subscribers export out.csv", "no table");
    fails("subscribers export link.csv", "no table");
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
    let mut expect = |user: &str, outcome| crate::await_outcome(&mut cscf, user, outcome);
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
    let dead = Port::reserve();
    relay.reload(&(pool("north", "", &[("hss3", &dead)]) + &config));
    // Another table has to be read first, which must not leave the relay with none.
    relay.folder.configure(&config.replace(&redis.url(), &format!("{}/2", redis.url())));
    assert!(relay.order("reload").failure().contains(&redis.url()));
    expect("alice", ("hss1", 2001));
    expect("bob", ("hss2", 2001));
}

#[test]
fn an_export_is_private_and_harmless_and_replaces_only_its_like() {
    let redis = Server::start("");
    let folder = Folder::new(&config(&redis, &Port::reserve(), &Port::reserve()));
    folder.write("in.csv", "impi\n=cmd/x@y\n");
    assert!(folder.run("subscribers import in.csv").failure().contains("--target"));
    folder.run("subscribers import in.csv --target west").success();
    assert!(folder.run("subscribers export in.csv").failure().contains("--force"));
    folder.run("subscribers export out.csv").success();
    folder.run("subscribers export out.csv").success();
    let path = folder.0.path().join("out.csv");
    let exported = fs::read_to_string(&path).unwrap();
    assert!(exported.contains("\n'=cmd/x@y,west,,t") && fs::metadata(path).unwrap().mode() & 0o777 == 0o600);
    folder.run("subscribers import out.csv").success();
    assert_eq!(folder.run("subscribers export -").success(), exported);
}

#[test]
fn users_whose_pool_is_removed_get_3002_and_changes_flow_while_a_reload_waits() {
    let (redis, east, west) = (Server::start(""), Port::listening(), Port::listening());
    crate::import(&redis.url(), &format!("alice@{REALM},east\nbob@{REALM},west\n")).unwrap();
    let relay = Relay::start(&config(&redis, &east, &west));
    let _servers = [east.open("hss1").serve(), west.open("hss2").serve()];
    let mut cscf = relay.client("cscf");
    let mut expect = |user: &str, outcome| crate::await_outcome(&mut cscf, user, outcome);
    expect("bob", ("hss2", 2001));

    let pipe = relay.folder.0.path().join("slow.csv");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let routes =
        route(&format!("subscribers = '{}'", redis.url())) + "[[route]]\nrealm = 'other'\nsubscribers = 'slow.csv'\n";
    relay.folder.configure(&(routes + &pool("east", "timeout = '30s'", &[("hss1", &east)])));
    redis.run("CONFIG RESETSTAT");
    let said = std::thread::scope(|scope| {
        let reload = scope.spawn(|| relay.order("reload").success());
        let mut slow = fs::File::create(&pipe).unwrap();
        crate::set(&redis.url(), &format!("carol@{REALM}"), "east").unwrap();
        expect("carol", ("hss1", 2001));
        writeln!(slow, "identity,target\na@x,east").unwrap();
        drop(slow);
        reload.join().unwrap()
    });
    assert!(said.contains("3 rows, 3 before") && said.contains("the users of 1 rows get 3002"), "{said}");
    assert!(!redis.query::<String>("INFO commandstats").contains("cmdstat_hscan"), "the table was read again");
    expect("bob", ("dra1", 3002));
    expect("dave", ("dra1", 5001));
    expect("alice", ("hss1", 2001));
}
