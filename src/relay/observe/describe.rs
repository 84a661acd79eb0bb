//! Filling in a [`WorkerSnapshot`].

use super::Observer;
use super::snapshot::{ClientSnapshot, ReportSnapshot, ServerSnapshot, ServerState, WorkerSnapshot};
use crate::overload::doic::Reports;
use crate::peer::Liveness;
use crate::relay::peers::Peers;
use crate::relay::peers::server::{Server, Tenure};
use crate::relay::plan::Plan;
use crate::time::Time;
use crate::wire::name;

pub fn worker(plan: &Plan, index: usize, peers: &Peers, observer: &Observer, held: usize, now: Time) -> WorkerSnapshot {
    // A server that has gone to another worker is shown there.
    let servers = || peers.servers.values().filter(|server| !plan.has_elsewhere(server.plan.id, index));
    let mut overload: Vec<_> = servers().flat_map(|server| reports(plan, &server.reports, now)).collect();
    if index == 0 {
        overload.extend(reports(plan, &plan.shared.realm_reports(), now));
    }
    let clients = peers.connections.iter().filter(|connection| connection.server.is_none()).filter_map(|client| {
        let (peer, inbound) = (client.peer.as_ref()?, &client.inbound);
        Some(ClientSnapshot {
            host: peer.capabilities.host.clone(),
            entry: observer.traffic[peer.traffic].0.clone(),
            remote: client.link.remote,
            connected_for: now - client.opened,
            requests: inbound.requests,
            refused: inbound.refused,
            pending: inbound.unanswered.count,
            buffered: client.output.waiting().len(),
            asked_reduction: inbound.reports.most_asked(now),
        })
    });
    WorkerSnapshot {
        totals: observer.totals.clone(),
        endings: observer.endings.snapshot(now),
        traffic: observer.traffic.clone(),
        servers: servers().map(|each| server(peers, each, now)).collect(),
        clients: clients.collect(),
        overload,
        lookups: observer.lookups.clone(),
        rewrites: Vec::new(),
        held,
        load: observer.load,
    }
}

fn server(peers: &Peers, server: &Server, now: Time) -> ServerSnapshot {
    let (settings, pool) = (&server.plan.settings, &server.plan.pool);
    let connection = server.connection.and_then(|id| peers.connections.get(id));
    let state = match connection.and_then(|connection| connection.session.liveness()) {
        _ if server.drained || server.tenure == Tenure::Removed => ServerState::Draining,
        Some(Liveness::Okay) if server.health.is_ejected() => ServerState::Ejected,
        Some(Liveness::Okay) => ServerState::Up,
        Some(Liveness::Suspect) => ServerState::Suspect,
        Some(Liveness::Reopen { .. }) => ServerState::Connecting,
        None if server.dialler.awaited().is_some() || server.is_arriving() => ServerState::Connecting,
        None => ServerState::Down,
    };
    let given =
        connection.and_then(|connection| connection.peer.as_ref()).filter(|_| name::is_wildcard(&settings.host));
    ServerSnapshot {
        name: settings.name().into(),
        host: given.map_or(&settings.host, |peer| &peer.capabilities.host).clone(),
        pool: (!pool.is_instances).then(|| pool.settings.name.clone()),
        address: settings.address.clone(),
        state,
        last_error: server.dialler.last_error().map(String::from),
        hindrance: server.hindrance.clone().filter(|_| connection.is_some()),
        weight: settings.weight,
        pending: connection.map_or(0, |connection| connection.pending.len()),
        gate: server.gate.status(now),
        failback_in: server.proven_at().filter(|&at| state == ServerState::Up && now < at).map(|at| at - now),
        load_value: server.load.and_then(|load| load.value(now)),
        latency: server.latency.clone(),
        events: server.events,
    }
}

fn reports(plan: &Plan, reports: &Reports, now: Time) -> Vec<ReportSnapshot> {
    let described = reports.active(now).filter_map(|active| {
        Some(ReportSnapshot {
            scope: active.subject.scope.label(),
            server: plan.servers.get(active.source)?.settings.name().into(),
            application: active.subject.application,
            reduction_percent: active.reduction_percent,
            max_rate: active.max_rate,
            seconds_left: active.time_left.as_secs_f64(),
        })
    });
    described.collect()
}
