//! A master, a replica and three real sentinels.

use std::sync::Arc;

use crate::harness::*;
use crate::server::{PORT, Server};
use crate::{Instance, import, set};

struct Group {
    master: Server,
    replica: Server,
    sentinels: [Server; 3],
    url: String,
}

fn group() -> Group {
    let master = Server::start("--repl-diskless-sync-delay 0");
    let replica = Server::start(&format!("--repl-diskless-sync-delay 0 --replicaof {} {PORT}", master.host));
    wait_until("replication", || replica.query::<String>("INFO replication").contains("master_link_status:up"));
    let watch = format!(
        "sentinel monitor hss {} {PORT} 2\nsentinel down-after-milliseconds hss 2000\nsentinel failover-timeout hss 4000\n",
        master.host
    );
    let sentinels = [(); 3].map(|()| Server::sentinel(&watch));
    wait_until("the sentinels to meet", || {
        sentinels.iter().all(|own| own.query::<String>("INFO sentinel").contains("slaves=1,sentinels=3"))
    });
    let url = format!("redis://{}?sentinel=hss", sentinels.each_ref().map(Server::node).join(","));
    Group { master, replica, sentinels, url }
}

#[test]
fn no_known_user_is_refused_through_a_failover_under_load() {
    let Group { mut master, replica, mut sentinels, url } = group();
    let east = Port::listening();
    let relay = Relay::start(
        &(route(&format!("subscribers = '{url}'")) + &pool("east", "timeout = '30s'", &[("hss1", &east)])),
    );
    let _server = east.open("hss1").serve();
    import(&url, &(0..100).map(|n| format!("user{n}@{REALM},east\n")).collect::<String>()).unwrap();
    let (mut cscf, mut busy) = (relay.client("cscf"), relay.client("busy"));
    let mut expect = |user: &str, outcome| crate::await_outcome(&mut cscf, user, outcome);
    expect("user0", ("hss1", 2001));
    wait_until("the replica", || replica.query::<usize>(&format!("HLEN {}", crate::ROWS)) == 100);

    std::thread::scope(|scope| {
        // The load ends with this block, also if that fails.
        let failover = Arc::new(());
        let under_way = Arc::downgrade(&failover);
        scope.spawn(move || {
            for n in (0..2_000_000).take_while(|_| under_way.strong_count() > 0) {
                assert_eq!(busy.ask(&Message::cx(UAR, &format!("user{}", n % 100))).outcome(), ("hss1", 2001));
            }
        });
        sentinels[0].kill();
        master.kill();
        expect("late", ("dra1", 3002));
        wait_until("a new master", || set(&url, &format!("late@{REALM}"), "east").is_ok());
        expect("late", ("hss1", 2001));
        expect("nobody", ("dra1", 5001));
    });
}

#[test]
fn a_master_that_does_not_know_it_was_replaced_is_left() {
    let Group { master, replica, sentinels, url } = group();
    import(&url, "a@x,east\n").unwrap();
    wait_until("the replica", || replica.query::<usize>(&format!("HLEN {}", crate::ROWS)) == 1);
    let instance = Instance::open(&url);
    master.run("ACL SETUSER default -slaveof -replicaof");
    wait_until("a failover", || {
        redis::cmd("SENTINEL").arg(&["FAILOVER", "hss"]).exec(&mut sentinels[1].connect()).is_ok()
    });
    wait_until("a new master", || set(&replica.url(), "b@x", "west").is_ok());
    instance.wait_for("b@x", Some("west"));
    assert!(master.query::<String>("INFO replication").contains("role:master"));
    assert!(Instance::open(&url.replace("=hss", "=other")).fault().contains("no sentinel names the master other"));
}

#[test]
fn sentinels_may_have_a_password_of_their_own() {
    let master = Server::start("");
    import(&master.url(), "a@x,east\n").unwrap();
    master.run("CONFIG SET requirepass data");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "watch\n").unwrap();
    for (password, option) in
        [("data", String::new()), ("watch", format!("&sentinel_password_file={}", file.path().display()))]
    {
        let sentinel =
            Server::sentinel(&format!("requirepass {password}\nsentinel monitor hss {} {PORT} 1\n", master.host));
        Instance::open(&format!("redis://:data@{}?sentinel=hss{option}", sentinel.node()))
            .wait_for("a@x", Some("east"));
    }
}
