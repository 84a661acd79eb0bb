//! The configurations of 0.1.0 still mean what they say.

use std::net::IpAddr;
use std::time::Duration;

use diagate::internals::config::{self, Config};
use diagate::internals::net::transport::SctpOptions;
use diagate::internals::overload::Rule;
use diagate::internals::relay::{ClientSettings, PoolSettings, Resend, ServerSettings};
use diagate::internals::routing::{Action, Balance, RedirectUsage};

use crate::harness::{Folder, TOKEN};
use crate::{copy_of, files_in, home, releases};

const CX: u32 = 16777216;
const SH: u32 = 16777217;
const S6A: u32 = 16777251;

/// No private key is kept in the repository, so this makes one.
fn load(folder: &Folder, name: &str) -> Config {
    let made = rcgen::generate_simple_self_signed(["dra1.ims.example.org".into()]).unwrap();
    folder.write("dra1.pem", made.cert.pem());
    folder.write("dra1.key", made.signing_key.serialize_pem());
    config::Source::file(&folder.0.path().join(name)).load().unwrap_or_else(|error| panic!("{error}"))
}

fn hosts(entries: &toml::Value) -> Vec<&str> {
    entries.as_array().unwrap().iter().map(|entry| entry["host"].as_str().unwrap()).collect()
}

#[test]
fn every_configuration_passes_the_check_with_all_its_pools_servers_and_routes() {
    for folder in releases() {
        let files = files_in(folder.0.path()).filter(|file| file.extension().is_some_and(|end| end == "toml"));
        let files: Vec<_> = files.collect();
        assert!(files.len() >= 7);
        for file in files {
            let (name, text) = (file.file_name().unwrap().to_str().unwrap(), std::fs::read_to_string(&file).unwrap());
            let (relay, written) = (load(&folder, name).settings.relay, text.parse::<toml::Table>().unwrap());
            let pools = written["pool"].as_array().unwrap();
            assert_eq!(relay.pools.len(), pools.len(), "{name}");
            for (pool, entry) in relay.pools.iter().zip(pools) {
                assert_eq!(Some(&*pool.name), entry["name"].as_str());
                assert_eq!(Vec::from_iter(pool.servers.iter().map(|one| &*one.host)), hosts(&entry["server"]));
            }
            assert_eq!(Vec::from_iter(relay.clients.iter().map(|one| &*one.host)), hosts(&written["client"]));
            assert_eq!(relay.routes.len(), written["route"].as_array().unwrap().len(), "{name}");
            folder.run(&format!("check --skip-redis --config {name}")).success();
        }
    }
}

#[test]
fn every_key_of_0_1_0_keeps_its_meaning() {
    let Config { settings, admin, .. } = load(&copy_of(&home().join("0.1.0")), "every-key.toml");
    let (relay, admin, seconds, millis) = (&settings.relay, admin.unwrap(), Duration::from_secs, Duration::from_millis);

    assert_eq!([&relay.host, &relay.realm], ["dra1.ims.example.org", "ims.example.org"]);
    assert_eq!((settings.workers, relay.watchdog, relay.report_for_servers), (2, seconds(7), Some(false)));
    assert_eq!((admin.address.to_string(), admin.token), ("127.0.0.1:9868".into(), Some(TOKEN.into())));
    let listener = &settings.listeners[0];
    assert_eq!((listener.address.to_string(), listener.options.dscp), ("tls://192.0.2.10:5868".into(), Some(26)));
    assert!(settings.tls.is_some());

    let client = ClientSettings {
        from: vec!["192.0.2.0/24".parse().unwrap()],
        require_tls: true,
        trust_priority: false,
        advertise: Some(vec![CX, S6A]),
        action: Some(Action::Proxy),
        refusal_code: Some(5012),
        max_rate: Some(700),
        send_reports: false,
        ..ClientSettings::new("*.ims.example.org")
    };
    assert_eq!(relay.clients, [client]);

    let server = ServerSettings {
        from: vec!["192.0.2.21/32".parse().unwrap()],
        require_tls: true,
        uri: "aaa://hss1.example.net:3871".into(),
        weight: 3,
        max_pending: Some(12),
        max_rate: Some(500),
        trust_reports: false,
        trust_priority: false,
        agent: true,
        advertise: Some(vec![SH, u32::MAX]),
        ..ServerSettings::new("hss1.ims.example.org", "sctp://192.0.2.21,192.0.2.149:3871")
    };
    let pool = PoolSettings {
        balance: Balance::Failover,
        timeout: seconds(3),
        queue_wait: Some(millis(100)),
        divert: true,
        resend: Resend::All,
        follow_redirects: false,
        insert_drmp: true,
        ..PoolSettings::new("east", vec![server])
    };
    assert_eq!(relay.pools, [pool]);
    let dialled = settings.dial.values().find(|way| way.address.to_string().starts_with("sctp:")).unwrap();
    assert_eq!((dialled.options.dscp, &dialled.options.source[..]), (Some(34), &[IpAddr::from([192, 0, 2, 10])][..]));
    let sctp = SctpOptions {
        streams: 4,
        rto_initial: millis(600),
        rto_min: millis(300),
        rto_max: seconds(2),
        heartbeat: seconds(3),
        max_retransmissions: 6,
    };
    assert_eq!(dialled.options.sctp, sctp);

    let other = &relay.instances[0];
    assert_eq!((&*other.host, other.address.as_deref()), ("dra2.ims.example.org", Some("tcp://192.0.2.11:3868")));
    assert_eq!(other.from, ["192.0.2.11/32".parse().unwrap()]);

    let route = &relay.routes[0];
    assert_eq!((&route.realm, &route.applications), (&None, &Some(vec![CX, SH, S6A])));
    assert_eq!((route.pool.as_deref(), route.action), (Some("east"), Action::Redirect));
    assert_eq!((route.redirect_usage, route.redirect_cache_time), (RedirectUsage::AllSession, seconds(3600)));
    assert_eq!(settings.tables[route.table.unwrap()].to_string(), "rediss://127.0.0.1:6380/2?table=ims");

    let priority = &relay.priority;
    assert_eq!((priority.default_level(), priority.emergency, priority.emergency_memory), (9, 1, seconds(45)));
    assert_eq!(priority.session_priority, [1, 2, 3, 4, 5]);
    use Rule::*;
    let rules = [Lir, Reregistration, UnregisteredUser, Deregistration, Uar, Mar, Sar, Rtr, Ppr, Udr, Pur, Snr, Pnr];
    assert_eq!(rules.map(|rule| priority.unmarked(Some(rule))), [2, 3, 4, 15, 5, 6, 7, 8, 10, 11, 12, 13, 14]);

    let limits = relay.limits;
    assert_eq!((limits.max_message, limits.max_buffered, limits.max_pending), (64 << 10, 8 << 20, 4096));
    assert_eq!((limits.message_timeout, limits.handshake_timeout), (seconds(8), seconds(2)));
    assert_eq!((settings.max_connections, settings.max_handshakes), (500, 50));
}
