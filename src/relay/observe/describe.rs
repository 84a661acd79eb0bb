//! Filling in a [`WorkerSnapshot`].

use crate::overload::Reports;
use crate::peer::Liveness;
use crate::relay::Relay;
use crate::relay::observe::snapshot::{ClientSnapshot, ReportSnapshot, ServerSnapshot, ServerState, WorkerSnapshot};
use crate::relay::peers::dialling::Dial;
use crate::relay::peers::server::Server;
use crate::time::Time;

impl Relay {
    pub fn snapshot(&self, now: Time) -> WorkerSnapshot {
        let mut overload: Vec<_> = self.servers.values().flat_map(|server| describe(&server.reports, now)).collect();
        if self.worker == 0 {
            let realms = self.plan.shared.realm_reports();
            overload.extend(describe(&realms, now));
        }
        let clients = self.connections.iter().filter(|connection| connection.server.is_none()).filter_map(|client| {
            let (peer, inbound) = (client.peer.as_ref()?, &client.inbound);
            Some(ClientSnapshot {
                host: peer.capabilities.host.clone(),
                entry: self.traffic[peer.traffic].0.clone(),
                remote: client.link.remote,
                connected_for: now - client.opened,
                requests: inbound.requests,
                refused: inbound.refused,
                pending: inbound.unanswered,
                buffered: client.output().len(),
                asked_reduction: inbound.reporters.iter().map(|own| own.reporter.asked(now)).max().unwrap_or(0),
            })
        });
        WorkerSnapshot {
            totals: self.totals.clone(),
            traffic: self.traffic.clone(),
            servers: self.servers.values().map(|server| self.describe_server(server, now)).collect(),
            clients: clients.collect(),
            overload,
            lookups: self.lookups.clone(),
            held: self.store.held.len(),
            load: self.load,
        }
    }

    fn describe_server(&self, server: &Server, now: Time) -> ServerSnapshot {
        let (settings, pool) = (&server.plan.settings, &server.plan.pool);
        let connection = server.connection.and_then(|id| self.connections.get(id));
        let state = match connection.and_then(|connection| connection.session.liveness()) {
            _ if server.drained || server.removed => ServerState::Draining,
            Some(Liveness::Okay) if server.health.is_ejected() => ServerState::Ejected,
            Some(Liveness::Okay) => ServerState::Up,
            Some(Liveness::Suspect) => ServerState::Suspect,
            Some(Liveness::Reopen { .. }) => ServerState::Connecting,
            None if matches!(server.dialler.state, Dial::AwaitingCea(_)) => ServerState::Connecting,
            None => ServerState::Down,
        };
        ServerSnapshot {
            host: settings.host.clone(),
            pool: (!pool.is_instances).then(|| pool.settings.name.clone()),
            address: settings.address.clone(),
            state,
            last_error: server.dialler.last_error.clone(),
            weight: settings.weight,
            pending: connection.map_or(0, |connection| connection.pending.len()),
            queued: server.queue.len(),
            limit: server.limit.get() as u32,
            load_value: server.load.and_then(|load| load.value(now)),
            latency: server.latency.clone(),
            events: server.events,
        }
    }
}

fn describe(reports: &Reports, now: Time) -> impl Iterator<Item = ReportSnapshot> {
    reports.active(now).map(|active| ReportSnapshot {
        scope: active.subject.scope.label(),
        server: active.reporter.into(),
        application: active.subject.application,
        reduction_percent: active.reduction_percent,
        max_rate: active.max_rate,
        seconds_left: active.time_left.as_secs_f64(),
    })
}
