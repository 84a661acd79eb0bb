//! Describing a network to simulate. Whatever a test does not set is the relay's default.

use std::time::Duration;

use diagate::internals::relay::{self, ClientSettings, PoolSettings, ServerSettings};
use diagate::internals::routing::RouteSettings;
use diagate::internals::sim::hss::Parts;
use diagate::internals::sim::load::{Interval, Pace, Population, Report, Workload};
use diagate::internals::sim::{hss, load};

pub const REALM: &str = "ims.example.org";
/// The step of every report's series.
pub const INTERVAL: f64 = 0.25;

pub fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

#[derive(Clone, Debug)]
pub struct Setup {
    /// Every instance has these, under its own name.
    pub relay: relay::Settings,
    pub instances: usize,
    pub workers: usize,
    /// Whether the instances are connected to each other.
    pub linked: bool,
    /// All in one pool. Only the last may stand for several servers.
    pub servers: Vec<hss::Settings>,
    pub loads: Vec<load::Settings>,
    /// The users in the subscriber table, if there is one.
    pub table: Option<Population>,
    /// How often everyone takes a turn. A round trip through the relay takes two steps.
    pub step: Duration,
    pub seed: u64,
}

impl Setup {
    pub fn new(
        servers: impl IntoIterator<Item = hss::Settings>,
        loads: impl IntoIterator<Item = load::Settings>,
    ) -> Setup {
        let name = |(n, server)| hss::Settings { host: server_name(n), ..server };
        let servers: Vec<_> = servers.into_iter().enumerate().map(name).collect();
        let name = |(n, load)| load::Settings { host: format!("cscf{}.{REALM}", 100 * n + 1), ..load };
        let loads = loads.into_iter().enumerate().map(name).collect();

        let mut relay = relay::Settings::new(&format!("dra1.{REALM}"), REALM);
        let count = servers.iter().map(|server| server.servers).sum();
        let listed = (0..count).map(|n| ServerSettings::new(&server_name(n), "tcp://127.0.0.1:3871"));
        relay.pools.push(PoolSettings::new("east", listed.collect()));
        relay.clients.push(ClientSettings::new("*"));
        relay.routes.push(RouteSettings { pool: Some("east".into()), ..Default::default() });
        Setup {
            relay,
            instances: 1,
            workers: 1,
            linked: false,
            servers,
            loads,
            table: None,
            step: Duration::from_micros(250),
            seed: crate::seeds::replayed().unwrap_or(1),
        }
    }
}

/// A server that queues what is beyond its capacity, and reports nothing.
pub fn server(capacity: f64) -> hss::Settings {
    Parts::plain(capacity).into()
}

/// The same server, whose answers take this many seconds longer, and up to `jitter` more.
pub fn away(mut server: hss::Settings, latency: f64, jitter: f64) -> hss::Settings {
    (server.parts.latency, server.parts.jitter) = (seconds(latency), seconds(jitter));
    server
}

/// A server with no limit, this many seconds away.
pub fn distant(latency: f64) -> hss::Settings {
    away(hss::Settings::default(), latency, 0.0)
}

pub fn server_name(index: usize) -> String {
    format!("hss{}.{REALM}", index + 1)
}

/// Procedures that begin at random moments, at each rate from its time on.
pub fn load(workload: Workload, rates: &[(f64, f64)], duration: f64) -> load::Settings {
    let changes = rates[1..].iter().map(|&(from, rate)| (seconds(from), rate)).collect();
    load::Settings {
        workload,
        pace: Pace::Open { per_second: rates[0].1, changes, poisson: true },
        duration: seconds(duration),
        interval: seconds(INTERVAL),
        ..Default::default()
    }
}

/// The intervals between two times.
pub fn during(report: &Report, from: f64, to: f64) -> &[Interval] {
    &report.series[(from / INTERVAL) as usize..(to / INTERVAL) as usize]
}

/// The procedures completed each second in these intervals.
pub fn completion_rate(intervals: &[Interval]) -> f64 {
    let completed: u64 = intervals.iter().map(|interval| interval.sum(|activity| activity.completed)).sum();
    completed as f64 / (intervals.len() as f64 * INTERVAL)
}

/// The share of requests that were refused in these intervals.
pub fn refused_share(intervals: &[Interval]) -> f64 {
    let sum = |field: fn(&load::Activity) -> u64| intervals.iter().map(|interval| interval.sum(field)).sum::<u64>();
    sum(|activity| activity.refused) as f64 / sum(load::Activity::requests) as f64
}
