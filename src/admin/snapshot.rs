//! The state of the whole relay at one moment, from which metrics and status are made.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Shared;
use super::reload::History;
use crate::net;
use crate::relay::endings::EndingsSnapshot;
use crate::relay::snapshot::{
    ClientSnapshot, ReportSnapshot, ServerSnapshot, ServerState, WaySnapshot, WorkerSnapshot,
};
use crate::relay::stats::Totals;

/// However many callers ask, the workers are interrupted no more often than this.
const LEAST_INTERVAL: Duration = Duration::from_millis(20);
/// A worker that takes longer to report is stuck.
const PATIENCE: Duration = Duration::from_secs(5);

/// Workers wait for the directory while these are copied.
const MAX_WAYS_SHOWN: usize = 200;

pub struct Snapshot {
    pub settings: Arc<net::Settings>,
    pub workers: Vec<WorkerSnapshot>,
    pub tables: Vec<TableStatus>,
    pub way_count: usize,
    pub ways: Vec<WaySnapshot>,
    pub reloads: History,
    pub started: SystemTime,
    pub uptime: Duration,
    pub ready: bool,
    pub denied: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableStatus {
    pub name: String,
    pub rows: u64,
    pub bytes: u64,
    pub age_seconds: f64,
    pub stale: bool,
    /// Rows whose users get 3002.
    #[serde(default)]
    pub unusable_rows: u64,
    pub hits: u64,
    pub misses: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RewriteStatus {
    pub rule: String,
    pub changed: u64,
    pub skipped: u64,
}

/// Takes the snapshots. Callers who wait together share one, and none gets one that is older than its call.
#[derive(Default)]
pub struct Camera {
    latest: Arc<Mutex<Option<(Instant, Snapshot)>>>,
}

impl Camera {
    /// `render` runs on a thread of its own, for one caller at a time. `None` if a worker does not report.
    pub async fn describe<T: Send + 'static>(
        &self,
        shared: &Shared,
        render: impl FnOnce(&Snapshot) -> T + Send + 'static,
    ) -> Option<T> {
        let asked = Instant::now();
        let mut latest = self.latest.clone().lock_owned().await;
        let taken = latest.as_ref().map(|(taken, _)| *taken);
        if taken.is_none_or(|taken| taken <= asked) {
            sleep_until(taken.map_or(asked, |taken| taken + LEAST_INTERVAL)).await;
            *latest = Some((Instant::now(), timeout_at(asked + PATIENCE, Snapshot::take(shared)).await.ok()?));
        }
        let rendering = tokio::task::spawn_blocking(move || latest.as_ref().map(|(_, snapshot)| render(snapshot)));
        rendering.await.ok()?
    }
}

impl Snapshot {
    async fn take(shared: &Shared) -> Snapshot {
        let node = &shared.node;
        // A reload in between would put one table's lookups under another's name.
        let (settings, tables, workers) = loop {
            let (settings, tables, workers) = (node.settings(), node.tables(), node.snapshots().await);
            if Arc::ptr_eq(&settings, &node.settings()) {
                break (settings, tables, workers);
            }
        };
        let targets = settings.relay.targets();
        let tables = settings.tables.iter().zip(tables).enumerate().map(|(index, (location, table))| {
            let lookups = || workers.iter().filter_map(|worker| worker.lookups.get(index));
            TableStatus {
                name: location.to_string(),
                rows: table.rows(),
                bytes: table.memory_bytes(),
                age_seconds: table.updated_at().elapsed().unwrap_or_default().as_secs_f64(),
                unusable_rows: table.unroutable_rows(&targets),
                stale: !table.is_complete(),
                hits: lookups().map(|lookups| lookups.hits).sum(),
                misses: lookups().map(|lookups| lookups.misses).sum(),
            }
        });
        let (way_count, ways) = node.ways(MAX_WAYS_SHOWN);
        Snapshot {
            way_count,
            ways,
            tables: tables.collect(),
            settings,
            workers,
            reloads: shared.reloader.history(),
            started: shared.started,
            uptime: shared.started.elapsed().unwrap_or_default(),
            ready: node.is_ready(),
            denied: shared.guard.denied(),
        }
    }

    /// At the end of a shutdown, the workers' counters go with them.
    pub fn has_all_workers(&self) -> bool {
        self.workers.len() == self.settings.workers
    }

    pub fn servers(&self) -> impl Iterator<Item = &ServerSnapshot> {
        self.workers.iter().flat_map(|worker| &worker.servers)
    }

    pub fn clients(&self) -> impl Iterator<Item = &ClientSnapshot> {
        self.workers.iter().flat_map(|worker| &worker.clients)
    }

    pub fn overload(&self) -> impl Iterator<Item = &ReportSnapshot> {
        self.workers.iter().flat_map(|worker| &worker.overload)
    }

    /// In the order of the rules. Those that differ only in their values count as one.
    pub fn rewrites(&self) -> Vec<RewriteStatus> {
        let (mut sums, mut indices) = (Vec::new(), HashMap::new());
        for (rule, counts) in self.workers.iter().flat_map(|worker| &worker.rewrites) {
            let index = *indices.entry(rule).or_insert_with(|| {
                sums.push(RewriteStatus { rule: rule.clone(), changed: 0, skipped: 0 });
                sums.len() - 1
            });
            sums[index].changed += counts.changed;
            sums[index].skipped += counts.skipped;
        }
        sums
    }

    pub fn in_flight(&self) -> usize {
        self.workers.iter().map(|worker| worker.held).sum()
    }

    /// Of all workers.
    pub fn endings(&self) -> EndingsSnapshot {
        let mut sum = EndingsSnapshot::default();
        self.workers.iter().for_each(|worker| sum.add(&worker.endings));
        sum
    }

    /// Of all workers.
    pub fn totals(&self) -> Totals {
        fn add(sums: &mut [u64], counts: &[u64]) {
            sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
        let mut sum = Totals::default();
        for WorkerSnapshot { totals, .. } in &self.workers {
            add(&mut sum.served, &totals.served);
            add(sum.refused.as_flattened_mut(), totals.refused.as_flattened());
            add(&mut sum.closures, &totals.closures);
            add(&mut sum.wait.counts, &totals.wait.counts);
            sum.wait.sum_nanos = sum.wait.sum_nanos.wrapping_add(totals.wait.sum_nanos);
            sum.abandoned += totals.abandoned;
            sum.demoted += totals.demoted;
        }
        sum
    }
}

pub const STATES: [ServerState; 6] = {
    use ServerState::*;
    [Up, Down, Connecting, Ejected, Suspect, Draining]
};

pub fn state_label(state: ServerState) -> &'static str {
    match state {
        ServerState::Up => "up",
        ServerState::Down => "down",
        ServerState::Connecting => "connecting",
        ServerState::Ejected => "ejected",
        ServerState::Suspect => "suspect",
        ServerState::Draining => "draining",
    }
}

pub fn is_in_use(server: &ServerSnapshot) -> bool {
    server.state == ServerState::Up && server.hindrance.is_none()
}

/// From 0, idle, to 1. Load-Value runs the other way (RFC 8583 §7.3).
pub fn reported_load(server: &ServerSnapshot) -> Option<f64> {
    server.load_value.map(|value| 1.0 - f64::from(value) / f64::from(u16::MAX))
}
