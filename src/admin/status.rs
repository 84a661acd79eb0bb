//! The document at /status, which the page and `diagate status` show. Counts run from the relay's start.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::cause::Cause;
use super::process;
use super::snapshot::{RewriteStatus, Snapshot, TableStatus, reported_load, state_label};
use super::trouble::Trouble;
use crate::relay::PoolSettings;
use crate::relay::endings::Class;
use crate::relay::snapshot::{ClientSnapshot, ServerSnapshot};
use crate::relay::stats::{Closure, Reason, ServerEvent, Totals};
use crate::routing::Balance;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub host: String,
    pub realm: String,
    pub version: String,
    pub ready: bool,
    /// Why it is not ready for traffic. Empty if it is.
    #[serde(default)]
    pub obstacles: Vec<String>,
    #[serde(default)]
    pub troubles: Vec<Trouble>,
    #[serde(default)]
    pub certificate_warnings: Vec<String>,
    pub uptime_seconds: f64,
    pub resident_bytes: Option<u64>,
    /// For each worker, from 0 to 1.
    pub worker_load: Vec<f64>,
    pub last_reload_failed: bool,
    pub needs_restart: Vec<String>,
    pub in_flight: usize,
    pub abandoned: u64,
    /// How emergency, priority and ordinary requests have ended, whoever answered.
    #[serde(default)]
    pub classes: Vec<ClassStatus>,
    /// The emergency and default levels, and every other that has seen a request.
    pub priorities: Vec<PriorityStatus>,
    pub pools: Vec<PoolStatus>,
    pub instances: Vec<ServerStatus>,
    pub client_count: usize,
    /// Those with the most requests first.
    pub clients: Vec<ClientStatus>,
    #[serde(default)]
    pub way_count: usize,
    /// The ways back to nodes behind peers that were used last, the latest first.
    #[serde(default)]
    pub ways: Vec<WayStatus>,
    pub reports: Vec<ReportStatus>,
    pub tables: Vec<TableStatus>,
    #[serde(default)]
    pub rewrites: Vec<RewriteStatus>,
    /// By reason.
    pub connections_closed: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ClassStatus {
    pub class: String,
    pub succeeded: u64,
    pub failed: u64,
    pub registrations: u64,
    /// The most recent first.
    pub failures: Vec<FailureStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FailureStatus {
    pub reason: String,
    pub description: String,
    pub count: u64,
    pub seconds_since_last: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PriorityStatus {
    pub level: u8,
    pub class: String,
    pub served: u64,
    /// Answered with a redirect, as the route says.
    pub redirected: u64,
    pub refused: Vec<Refusals>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Refusals {
    pub reason: String,
    pub cause: String,
    pub count: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PoolStatus {
    pub name: String,
    /// `None` once the pool has left the configuration, while its servers drain.
    pub balance: Option<Balance>,
    pub alias: Option<String>,
    pub servers: Vec<ServerStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ServerStatus {
    /// What commands and metrics call it. Absent in the status of release 0.1.0.
    name: Option<String>,
    pub host: String,
    pub address: Option<String>,
    pub state: String,
    pub last_error: Option<String>,
    /// Why it gets no requests although it is connected.
    pub unused_because: Option<String>,
    pub weight: u32,
    pub pending: usize,
    pub queued: usize,
    pub limit: u32,
    /// What keeps it from being sent more.
    #[serde(default)]
    pub bound: String,
    /// Answers per second, when it last had all that it could take.
    pub capacity: Option<f64>,
    /// How long it must yet stay up before a `failover` pool returns to it.
    pub failback_seconds: Option<f64>,
    pub reported_load: Option<f64>,
    pub answers: u64,
    /// The sum over `answers`.
    pub latency_seconds: f64,
    pub events: BTreeMap<String, u64>,
}

impl ServerStatus {
    pub fn name(&self) -> &str {
        self.name.as_ref().unwrap_or(&self.host)
    }

    pub fn is_in_use(&self) -> bool {
        self.state == "up" && self.unused_because.is_none()
    }
}

impl PoolStatus {
    pub fn has_server_in_use(&self) -> bool {
        self.servers.iter().any(ServerStatus::is_in_use)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ClientStatus {
    pub host: String,
    pub entry: String,
    pub remote: String,
    pub connected_seconds: u64,
    pub requests: u64,
    pub refused: u64,
    pub pending: usize,
    pub buffered_bytes: usize,
    pub asked_reduction_percent: u8,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct WayStatus {
    pub host: String,
    pub via: String,
    pub idle_seconds: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReportStatus {
    pub server: String,
    pub scope: String,
    pub application: u32,
    pub reduction_percent: Option<f64>,
    /// For each client in a host report, and for each client's realm in a realm report (RFC 8582 §6.3).
    pub max_rate: Option<u32>,
    pub seconds_left: f64,
}

impl Status {
    /// With the name of their pool.
    pub fn servers(&self) -> impl Iterator<Item = (&str, &ServerStatus)> {
        let pools = self.pools.iter().map(|pool| (pool.name.as_str(), &pool.servers));
        let groups = pools.chain([("(instance)", &self.instances)]);
        groups.flat_map(|(name, servers)| servers.iter().map(move |server| (name, server)))
    }

    pub(super) fn new(snapshot: &Snapshot, max_clients: usize) -> Status {
        let (settings, totals) = (&snapshot.settings.relay, snapshot.totals());
        let mut clients: Vec<_> = snapshot.clients().collect();
        clients.sort_by_key(|client| (Reverse(client.requests), &client.host));
        let closures = Closure::ALL.iter().map(|closure| closure.label()).zip(totals.closures);
        let warnings =
            snapshot.settings.tls.iter().flat_map(|tls| tls.certificates().warnings(&settings.host, SystemTime::now()));
        let status = Status {
            host: settings.host.clone(),
            realm: settings.realm.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            ready: snapshot.ready,
            obstacles: snapshot.find_obstacles(),
            troubles: Vec::new(),
            certificate_warnings: warnings.collect(),
            uptime_seconds: snapshot.uptime.as_secs_f64(),
            resident_bytes: process::resident_bytes(),
            worker_load: snapshot.workers.iter().map(|worker| worker.load).collect(),
            last_reload_failed: snapshot.reloads.last_failed,
            needs_restart: snapshot.reloads.needs_restart.clone(),
            in_flight: snapshot.in_flight(),
            abandoned: totals.abandoned,
            classes: classes(snapshot),
            priorities: priorities(snapshot, &totals),
            pools: pools(snapshot),
            instances: servers(snapshot, None),
            client_count: clients.len(),
            clients: clients.into_iter().take(max_clients).map(client).collect(),
            way_count: snapshot.way_count,
            ways: ways(snapshot),
            reports: reports(snapshot),
            tables: snapshot.tables.clone(),
            rewrites: snapshot.rewrites(),
            connections_closed: closures
                .filter(|&(_, count)| count > 0)
                .map(|(why, count)| (why.into(), count))
                .collect(),
        };
        Status { troubles: status.find_troubles(), ..status }
    }
}

fn classes(snapshot: &Snapshot) -> Vec<ClassStatus> {
    let endings = snapshot.endings();
    let status = |class: Class| {
        let mut failures: Vec<_> = endings.failures.iter().filter(|((of, _), _)| *of == class).collect();
        failures.sort_by_key(|(_, failures)| failures.since_last);
        ClassStatus {
            class: class.label().into(),
            succeeded: endings.successes[class as usize],
            failed: failures.iter().map(|(_, failures)| failures.count).sum(),
            registrations: endings.registrations[class as usize],
            failures: Vec::from_iter(failures.into_iter().map(|((_, failure), failures)| FailureStatus {
                reason: failure.label(),
                description: failure.describe(),
                count: failures.count,
                seconds_since_last: failures.since_last.as_secs_f64(),
            })),
        }
    };
    Class::ALL.map(status).into()
}

fn priorities(snapshot: &Snapshot, totals: &Totals) -> Vec<PriorityStatus> {
    let policy = &snapshot.settings.relay.priority;
    let levels = (0..).zip(totals.served.iter().zip(&totals.refused)).map(|(level, (&served, refused))| {
        let refusals =
            Reason::ALL.iter().zip(refused).filter(|&(&reason, &count)| count > 0 && reason != Reason::Redirected);
        let refusals = refusals.map(|(&reason, &count)| Refusals {
            reason: reason.label().into(),
            cause: Cause::of(reason).label().into(),
            count,
        });
        PriorityStatus {
            level,
            class: Class::of(level, policy).label().into(),
            served,
            redirected: refused[Reason::Redirected as usize],
            refused: refusals.collect(),
        }
    });
    let always = [policy.emergency, policy.default_level()];
    levels
        .filter(|row| row.served + row.redirected > 0 || !row.refused.is_empty() || always.contains(&row.level))
        .collect()
}

fn pools(snapshot: &Snapshot) -> Vec<PoolStatus> {
    let configured = snapshot.settings.relay.pools.iter();
    let mut pools: Vec<_> = configured.map(|pool| (&pool.name, Some(pool))).collect();
    for name in snapshot.servers().filter_map(|server| server.pool.as_ref()) {
        if pools.iter().all(|(known, _)| *known != name) {
            pools.push((name, None));
        }
    }
    let status = |(name, settings): (&String, Option<&PoolSettings>)| PoolStatus {
        name: name.clone(),
        balance: settings.map(|pool| pool.balance),
        alias: settings.and_then(|pool| pool.alias.clone()),
        servers: servers(snapshot, Some(name)),
    };
    pools.into_iter().map(status).collect()
}

fn servers(snapshot: &Snapshot, pool: Option<&str>) -> Vec<ServerStatus> {
    snapshot.servers().filter(|server| server.pool.as_deref() == pool).map(server).collect()
}

fn server(server: &ServerSnapshot) -> ServerStatus {
    ServerStatus {
        name: Some(server.name.clone()),
        host: server.host.clone(),
        address: server.address.clone(),
        state: state_label(server.state).into(),
        last_error: server.last_error.clone(),
        unused_because: server.hindrance.clone(),
        weight: server.weight,
        pending: server.pending,
        queued: server.gate.queued,
        limit: server.gate.limit,
        bound: server.gate.bound.label().into(),
        capacity: server.gate.capacity,
        failback_seconds: server.failback_in.map(|time| time.as_secs_f64()),
        reported_load: reported_load(server),
        answers: server.latency.counts.iter().sum(),
        latency_seconds: server.latency.sum_nanos as f64 / 1e9,
        events: ServerEvent::ALL.iter().map(|event| event.label().into()).zip(server.events).collect(),
    }
}

fn client(client: &ClientSnapshot) -> ClientStatus {
    ClientStatus {
        host: client.host.clone(),
        entry: client.entry.clone(),
        remote: client.remote.to_string(),
        connected_seconds: client.connected_for.as_secs(),
        requests: client.requests,
        refused: client.refused,
        pending: client.pending,
        buffered_bytes: client.buffered,
        asked_reduction_percent: client.asked_reduction,
    }
}

fn ways(snapshot: &Snapshot) -> Vec<WayStatus> {
    let mut ways = snapshot.ways.clone();
    ways.sort_by_key(|way| way.idle);
    ways.into_iter()
        .map(|way| WayStatus { host: way.host, via: way.via, idle_seconds: way.idle.as_secs_f64() })
        .collect()
}

fn reports(snapshot: &Snapshot) -> Vec<ReportStatus> {
    let mut reports: Vec<_> = snapshot.overload().collect();
    // Several workers obey one realm report, and one server may have a report for each client. The strictest is shown.
    reports.sort_by_key(|report| {
        let percent = report.reduction_percent.unwrap_or(0.0) as u32;
        (&report.server, report.scope, report.application, Reverse(percent), report.max_rate)
    });
    reports.dedup_by_key(|report| (&report.server, report.scope, report.application));
    let reports = reports.into_iter().map(|report| ReportStatus {
        server: report.server.clone(),
        scope: report.scope.into(),
        application: report.application,
        reduction_percent: report.reduction_percent,
        max_rate: report.max_rate,
        seconds_left: report.seconds_left,
    });
    reports.collect()
}
