//! Passwords, TLS and Cluster.

use std::net::Ipv4Addr;

use diagate::internals::subscribers::Reach;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::server::{PORT, Server, TLS_PORT, cluster, own_address};
use crate::{Instance, editor, import, set, users, wait_until};

/// The rights that the manual gives a relay.
pub fn reader() -> &'static str {
    include_str!("../../docs/redis.md")
        .lines()
        .find_map(|line| line.strip_prefix("ACL SETUSER relay on >PASSWORD "))
        .unwrap()
}

fn follows(url: &str) -> Instance {
    import(url, &users(6_000, "east")).unwrap();
    let instance = Instance::open(url);
    instance.wait_for("user5999@x", Some("east"));
    set(url, "a@x", "west").unwrap();
    instance.wait_for("a@x", Some("west"));
    instance
}

#[test]
fn passwords_open_it_and_are_never_shown() {
    let server = Server::start("");
    let (node, file) = (server.node(), tempfile::NamedTempFile::new().unwrap());
    server.run(&format!("ACL SETUSER relay on >reader {}", reader()));
    server.run("CONFIG SET requirepass s3c@ret");
    follows(&format!("redis://:s3c%40ret@{node}/2?table=other"));

    std::fs::write(&file, "reader\r\n").unwrap();
    let instance =
        Instance::open(&format!("redis://relay@{node}/2?table=other&password_file={}", file.path().display()));
    instance.wait_for("a@x", Some("west"));
    let mut relay = redis::Client::open(format!("redis://relay:reader@{node}")).unwrap().get_connection().unwrap();
    for words in ["CLIENT KILL USER default", "CLIENT PAUSE 1", "DEL diagate:v1:x", "KEYS *"] {
        let outcome = redis::Cmd::new().arg(words.split(' ').collect::<Vec<_>>()).exec(&mut relay);
        assert_eq!(outcome.unwrap_err().code(), Some("NOPERM"), "{words}");
    }
    for (url, cause) in [
        (format!("redis://{node}/2?table=other"), "auth"),
        (format!("redis://:s3cond@{node}/2?table=other"), "invalid username-password"),
        (format!("redis://:s3c%40ret@{node}/2"), "no table"),
        (format!("redis://:s3c%40ret@{node}?table=other"), "no table"),
    ] {
        let instance = Instance::open(&url);
        let shown = format!("{} {:?}", instance.fault(), instance.0).to_lowercase();
        assert!(shown.contains(cause) && !shown.contains("s3c") && !instance.table().is_complete(), "{shown}");
    }
}

/// Writes ca.pem, and own.pem and own.key for `host`.
fn certificates(host: Ipv4Addr) -> TempDir {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "test authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let (key, folder) = (KeyPair::generate().unwrap(), TempDir::new().unwrap());
    let own = CertificateParams::new([host.to_string()]).unwrap().signed_by(&key, &authority).unwrap();
    for (name, pem) in [("ca.pem", authority.pem()), ("own.pem", own.pem()), ("own.key", key.serialize_pem())] {
        std::fs::write(folder.path().join(name), pem).unwrap();
    }
    folder
}

#[test]
fn tls_authenticates_both_ends() {
    // Alone, and as a Cluster of one.
    for mode in ["", "--cluster-enabled yes --tls-cluster yes"] {
        let host = own_address();
        let (good, other) = (certificates(host), certificates(host));
        let (good, other) = (good.path().display(), other.path().display());
        let files =
            format!("--tls-cert-file {good}/own.pem --tls-key-file {good}/own.key --tls-ca-cert-file {good}/ca.pem");
        let server =
            Server::start_at(host, &format!("--tls-port {TLS_PORT} {files} {mode} --cluster-announce-ip {host}"));
        if !mode.is_empty() {
            server.run("CLUSTER ADDSLOTSRANGE 0 16383");
            wait_until("the Cluster", || server.query::<String>("CLUSTER INFO").contains("state:ok"));
        }
        let (url, own) =
            (format!("rediss://{host}:{TLS_PORT}"), format!("certificate={good}/own.pem&key={good}/own.key"));
        follows(&format!("{url}?ca={good}/ca.pem&{own}"));

        let fault = Instance::open(&format!("{url}?ca={other}/ca.pem&{own}")).fault();
        assert!(fault.contains("certificate"), "{fault}");
        assert!(!Instance::open(&format!("{url}?ca={good}/ca.pem")).table().is_complete());
    }
}

#[test]
fn a_cluster_is_followed_through_a_restart_and_a_failover() {
    let [mut owner, second, third] = cluster();
    // Any one node will do to find the others.
    follows(&second.url());
    let nodes = format!("{},{},{}", owner.node(), second.node(), third.node());
    let url = format!("redis://{nodes}");
    let instance = follows(&url);
    [&owner, &second, &third].iter().for_each(|node| node.run(&format!("ACL SETUSER relay on >reader {}", reader())));
    Instance::open(&format!("redis://relay:reader@{nodes}")).wait_for("a@x", Some("west"));

    owner.run("SAVE");
    owner.kill();
    instance.wait_for_doubt();
    assert_eq!(instance.target("a@x"), Some("west"));
    owner.resume();
    instance.wait_for("a@x", Some("west"));

    let standby = Server::start("--cluster-enabled yes");
    let id = |node: &Server| node.query::<String>("CLUSTER MYID");
    let knows = |node: &Server, other| node.query::<String>("CLUSTER NODES").contains(&id(other));
    [&owner, &second, &third].iter().for_each(|node| standby.run(&format!("CLUSTER MEET {} {PORT}", node.host)));
    wait_until("the standby to join", || {
        [&owner, &second, &third].iter().all(|node| knows(&standby, node) && knows(node, &standby))
    });
    standby.run(&format!("CLUSTER REPLICATE {}", id(&owner)));
    wait_until("replication", || standby.query::<String>("INFO replication").contains("master_link_status:up"));
    drop(owner);
    instance.wait_for_doubt();
    standby.run("CLUSTER FAILOVER TAKEOVER");
    instance.wait_for("a@x", Some("west"));
    let mut editor = editor(&format!("redis://{}", standby.node()));
    editor.set("b@x", "west", "", Reach::Identity).unwrap();
    instance.wait_for("b@x", Some("west"));
}

#[test]
fn a_replica_is_believed_only_while_it_has_its_master() {
    let mut master = Server::start("--repl-diskless-sync-delay 0");
    import(&master.url(), "a@x,east\n").unwrap();
    // Redis refuses this while it is saving for a replica.
    master.run("SAVE");
    let replica = Server::start(&format!("--replicaof {} {PORT}", master.host));
    replica.run(&format!("ACL SETUSER relay on >reader {}", reader()));
    let instance = Instance::open(&format!("redis://relay:reader@{}", replica.node()));
    instance.wait_for("a@x", Some("east"));

    // The rights that release 0.1.0 documented do for a master, but cannot show that a replica is current.
    let old = "ACL SETUSER old on >reader ~diagate:v1:* +@read +@transaction +@connection +cluster|keyslot";
    [&master, &replica].iter().for_each(|server| server.run(old));
    Instance::open(&format!("redis://old:reader@{}", master.node())).wait_for("a@x", Some("east"));
    let blind = Instance::open(&format!("redis://old:reader@{}", replica.node()));
    assert!(blind.fault().contains("INFO") && blind.target("a@x") == Some("east") && !blind.table().is_complete());

    master.kill();
    instance.wait_for_doubt();
    let late = Instance::open(&replica.url());
    assert!(late.fault().contains("lost its master") && !late.table().is_complete());
    assert_eq!([instance.target("a@x"), late.target("a@x")], [Some("east"); 2]);
    master.resume();
    set(&master.url(), "b@x", "west").unwrap();
    [instance, late].iter().for_each(|instance| instance.wait_for("b@x", Some("west")));
}
