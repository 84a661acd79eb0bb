//! A snapshot as Prometheus metrics.
//!
//! `rate()` and `increase()` miss whatever a series counted before it first appeared. So the series that alerts watch
//! exist from the start, at zero, and only the detail is left out until it has something to say.

mod catalogue;
mod sheet;

use std::time::{SystemTime, UNIX_EPOCH};

use self::catalogue::*;
use self::sheet::Sheet;
use super::cause::Cause;
use super::process;
use super::snapshot::{STATES, Snapshot, is_in_use, state_label};
use crate::overload::gate::Bound;
use crate::relay::endings::{Class, Failure, Source};
use crate::relay::snapshot::{ClientSnapshot, ServerSnapshot};
use crate::relay::stats::{Closure, Exchange, Reason, ResultClass, ServerEvent};
use crate::wire::codes::result;
use crate::wire::{Code, Kind, Outcome};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(snapshot: &Snapshot) -> String {
    let mut sheet = Sheet::new();
    outcomes(&mut sheet, snapshot);
    endings(&sheet, snapshot);
    for (peer, traffic) in snapshot.workers.iter().flat_map(|worker| &worker.traffic) {
        exchange(&sheet, peer, &traffic.inbound, &RECEIVED, &ANSWERS_SENT);
        exchange(&sheet, peer, &traffic.outbound, &SENT, &ANSWERS_RECEIVED);
        sheet.count(&ANSWERS_LATE, [peer], traffic.late_answers);
    }
    for one in snapshot.servers() {
        server(&mut sheet, snapshot, one);
    }
    for rewrite in snapshot.rewrites() {
        sheet.count(&REWRITES, [&rewrite.rule, "changed"], rewrite.changed);
        sheet.count(&REWRITES, [&rewrite.rule, "skipped"], rewrite.skipped);
    }
    clients(&sheet, snapshot);
    tables(&sheet, snapshot);
    changes(&sheet, snapshot);
    process(&mut sheet, snapshot);
    sheet.render()
}

fn outcomes(sheet: &mut Sheet, snapshot: &Snapshot) {
    let (totals, policy) = (snapshot.totals(), &snapshot.settings.relay.priority);
    for (level, (&served, refused)) in (0..).zip(totals.served.iter().zip(&totals.refused)) {
        let (priority, class) = (format!("{level}"), Class::of(level, policy));
        sheet.count(&SERVED, [&priority, class.label()], served);
        for (&reason, &count) in Reason::ALL.iter().zip(refused) {
            let cause = Cause::of(reason);
            let alarming = class != Class::Ordinary && matches!(cause, Cause::Overload | Cause::Unavailable);
            if count > 0 || alarming || level == policy.default_level() {
                sheet.count(&REFUSED, [&priority, class.label(), reason.label(), cause.label()], count);
            }
        }
    }
    sheet.count(&ABANDONED, [], totals.abandoned);
    sheet.count(&DEMOTED, [], totals.demoted);
    sheet.gauge(&IN_FLIGHT, [], snapshot.in_flight() as f64);
    sheet.histogram(&WAIT, [], &totals.wait);
    sheet.gauge(&PRIORITY_LEVEL, ["emergency"], policy.emergency);
    sheet.gauge(&PRIORITY_LEVEL, ["default"], policy.default_level());
    for (closure, count) in Closure::ALL.iter().zip(totals.closures) {
        sheet.count(&CLOSED, [closure.label()], count);
    }
}

fn endings(sheet: &Sheet, snapshot: &Snapshot) {
    let endings = snapshot.endings();
    for class in Class::ALL {
        sheet.count(&SUCCEEDED, [class.label()], endings.successes[class as usize]);
        sheet.count(&REGISTRATIONS, [class.label()], endings.registrations[class as usize]);
        for failure in Failure::all() {
            let count = endings.failures.get(&(class, failure)).map_or(0, |failures| failures.count);
            if count > 0 || class != Class::Ordinary {
                sheet.count(&FAILED, [class.label(), &failure.label()], count);
            }
        }
    }
    let idle = ((Kind::Other, Source::Peer, Code::of(Outcome::Result(result::SUCCESS))), 0);
    for ((kind, source, code), count) in endings.results.into_iter().chain([idle]) {
        let source = if source == Source::Peer { "peer" } else { "relay" };
        sheet.count(&RESULTS, [kind.application(), kind.command(), &code.label(), source], count);
    }
}

fn exchange(sheet: &Sheet, peer: &str, exchange: &Exchange, requests: &Metric<3>, answers: &Metric<4>) {
    // One series for every peer, so that sums over an idle relay are 0 rather than absent.
    let other = [peer, Kind::Other.application(), Kind::Other.command()];
    sheet.count(requests, other, 0);
    sheet.count(answers, [peer, other[1], other[2], ResultClass::Success.label()], 0);
    for kind in Kind::ALL {
        let (application, command) = (kind.application(), kind.command());
        sheet.count_if_any(requests, [peer, application, command], exchange.requests[kind as usize]);
        for (result, count) in ResultClass::ALL.iter().zip(exchange.answers[kind as usize]) {
            sheet.count_if_any(answers, [peer, application, command, result.label()], count);
        }
    }
}

fn server(sheet: &mut Sheet, snapshot: &Snapshot, server: &ServerSnapshot) {
    let labels @ [pool, host] = [server.pool.as_deref().unwrap_or_default(), &server.name];
    sheet.gauge(&SERVER_UP, labels, is_in_use(server));
    for state in STATES {
        sheet.gauge(&SERVER_STATE, [pool, host, state_label(state)], server.state == state);
    }
    sheet.gauge(&SERVER_PENDING, labels, server.pending as f64);
    sheet.gauge(&SERVER_QUEUED, labels, server.gate.queued as f64);
    sheet.gauge(&SERVER_LIMIT, labels, server.gate.limit);
    for bound in Bound::ALL {
        sheet.gauge(&SERVER_BOUND, [pool, host, bound.label()], server.gate.bound == bound);
    }
    if let Some(capacity) = server.gate.capacity {
        sheet.gauge(&SERVER_CAPACITY, labels, capacity);
    }
    sheet.histogram(&SERVER_LATENCY, labels, &server.latency);
    for (event, count) in ServerEvent::ALL.iter().zip(server.events) {
        sheet.count(&SERVER_EVENTS, [pool, host, event.label()], count);
    }
    if let Some(load) = super::snapshot::reported_load(server) {
        sheet.gauge(&SERVER_LOAD, labels, load);
    }
    for scope in ["host", "realm", "peer"] {
        let reports = || snapshot.overload().filter(|report| report.scope == scope && report.server == host);
        let percent = reports().filter_map(|report| report.reduction_percent).fold(0.0, f64::max);
        sheet.gauge(&SERVER_REDUCTION, [pool, host, scope], percent / 100.0);
        if let Some(rate) = reports().filter_map(|report| report.max_rate).min() {
            sheet.gauge(&SERVER_RATE, [pool, host, scope], rate);
        }
    }
}

fn clients(sheet: &Sheet, snapshot: &Snapshot) {
    let mut entries: std::collections::HashMap<&str, Vec<&ClientSnapshot>> =
        snapshot.settings.relay.clients.iter().map(|entry| (entry.host.as_str(), Vec::new())).collect();
    for client in snapshot.clients() {
        entries.entry(&client.entry).or_default().push(client);
    }
    sheet.gauge(&WAYS, [], snapshot.way_count as f64);
    for (entry, clients) in entries {
        let sum = |of: fn(&ClientSnapshot) -> usize| clients.iter().map(|&client| of(client)).sum::<usize>() as f64;
        sheet.gauge(&CLIENTS, [entry], clients.len() as f64);
        sheet.gauge(&CLIENT_PENDING, [entry], sum(|client| client.pending));
        sheet.gauge(&CLIENT_BUFFERED, [entry], sum(|client| client.buffered));
        let percent = clients.iter().map(|client| client.asked_reduction).max().unwrap_or(0);
        sheet.gauge(&CLIENT_REDUCTION, [entry], f64::from(percent) / 100.0);
    }
}

fn tables(sheet: &Sheet, snapshot: &Snapshot) {
    for table in &snapshot.tables {
        let name = table.name.as_str();
        sheet.count(&LOOKUPS, [name, "hit"], table.hits);
        sheet.count(&LOOKUPS, [name, "miss"], table.misses);
        sheet.gauge(&TABLE_ROWS, [name], table.rows as f64);
        sheet.gauge(&TABLE_UNUSABLE, [name], table.unusable_rows as f64);
        sheet.gauge(&TABLE_BYTES, [name], table.bytes as f64);
        sheet.gauge(&TABLE_AGE, [name], table.age_seconds);
        sheet.gauge(&TABLE_STALE, [name], table.stale);
    }
}

fn changes(sheet: &Sheet, snapshot: &Snapshot) {
    let reloads = &snapshot.reloads;
    sheet.count(&RELOADS, ["success"], reloads.succeeded);
    sheet.count(&RELOADS, ["failure"], reloads.failed);
    sheet.gauge(&RELOAD_FAILED, [], reloads.last_failed);
    sheet.gauge(&RESTART_NEEDED, [], !reloads.needs_restart.is_empty());
    sheet.gauge(&LOADED_AT, [], unix_seconds(reloads.loaded_at));
    sheet.count(&DENIED, [], snapshot.denied);
}

fn process(sheet: &mut Sheet, snapshot: &Snapshot) {
    sheet.gauge(&READY, [], snapshot.ready);
    sheet.gauge(&READY_FOR_TRAFFIC, [], snapshot.find_obstacles().is_empty());
    for (file, expiry) in snapshot.settings.tls.iter().flat_map(|tls| tls.certificates().expiries()) {
        sheet.gauge(&CERTIFICATE_EXPIRY, [file], unix_seconds(expiry));
    }
    for (index, worker) in snapshot.workers.iter().enumerate() {
        sheet.gauge(&WORKER_LOAD, [&index.to_string()], worker.load);
    }
    sheet.gauge(&BUILD, [env!("CARGO_PKG_VERSION"), &snapshot.settings.relay.host], 1);
    sheet.gauge(&STARTED_AT, [], unix_seconds(snapshot.started));
    if let Some(seconds) = process::cpu_seconds() {
        sheet.count_seconds(&CPU, seconds);
    }
    for (metric, value) in [
        (MEMORY, process::resident_bytes()),
        (OPEN_FDS, process::open_descriptors()),
        (MAX_FDS, process::max_descriptors()),
    ] {
        if let Some(value) = value {
            sheet.gauge(&metric, [], value as f64);
        }
    }
}

fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}
