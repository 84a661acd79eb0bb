//! Changes to a running relay: a new plan, draining a server, and shutting down.

use std::sync::Arc;
use std::time::Duration;

use crate::relay::observe::stats::Closure;
use crate::relay::peers::connection::ConnectionId;
use crate::relay::peers::dialling::Dial;
use crate::relay::peers::entry::{Entry, client_entry};
use crate::relay::peers::server::{Pool, Server};
use crate::relay::plan::Plan;
use crate::relay::{PoolSettings, Relay, Turn};
use crate::routing::ServerId;
use crate::time::Time;
use crate::wire::codes::disconnect_cause;

/// Beyond the longest timeout, how long a peer that we want to leave can hold us up.
const LEAVING_MARGIN: Duration = Duration::from_secs(1);

impl Relay {
    /// Peers that the new plan still has stay connected. The others finish what they have, and are sent DPR.
    pub fn handle_plan(&mut self, plan: Arc<Plan>, now: Time) {
        let previous = std::mem::replace(&mut self.plan, plan);
        self.lookups.resize(self.plan.tables.len(), Default::default());
        // A live subscriber table gives a new plan for every change, and those must be cheap.
        if !Arc::ptr_eq(&previous, &self.plan) && previous.settings == self.plan.settings {
            return;
        }
        self.turn(now, |relay, turn| {
            relay.adopt_pools(turn);
            for client in &turn.plan.settings.clients {
                relay.traffic_index(&client.host);
            }
            for id in relay.connections.iter().map(|connection| connection.id).collect::<Vec<_>>() {
                relay.reassess(turn, id);
            }
            relay.review(turn);
        });
    }

    /// Does nothing unless this worker has the server.
    pub fn handle_drain(&mut self, host: &str, drained: bool, now: Time) {
        let Some(id) = self.plan.server_named(host.as_bytes()).filter(|&id| self.servers.get(id).is_some()) else {
            return;
        };
        let server = &mut self.servers[id];
        if std::mem::replace(&mut server.drained, drained) && !drained {
            server.recover(now);
        }
        self.turn(now, |relay, turn| relay.move_queue(turn, id));
    }

    /// Clients are left first, each once its requests are answered, and then the servers.
    pub fn handle_shutdown(&mut self, now: Time) {
        self.shutting_down = true;
        self.turn(now, Relay::review);
    }

    pub fn is_finished(&self) -> bool {
        self.shutting_down && self.connections.is_empty() && self.store.held.is_empty()
    }

    fn adopt_pools(&mut self, turn: Turn) {
        let (plan, worker) = (turn.plan, self.worker);
        let max_pending = plan.settings.limits.max_pending;
        self.pools.retain(|id, _| plan.pools.get(id).is_some());
        for pool in plan.pools.values().filter(|pool| pool.worker == worker) {
            match self.pools.get_mut(pool.id) {
                Some(state) => (state.plan, state.run) = (pool.clone(), Default::default()),
                None => self.pools.insert(pool.id, Pool::new(pool.clone())),
            }
            for &id in &pool.servers {
                let new = plan.servers[id].clone();
                self.traffic_index(&new.settings.host);
                let Some(server) = self.servers.get_mut(id) else {
                    self.servers.insert(id, Server::new(new, max_pending, self.epoch, turn.now));
                    continue;
                };
                if server.plan.settings.address != new.settings.address {
                    server.dialler.handle_new_address(turn.now);
                    if let Some(connection) = server.connection.and_then(|id| self.connections.get_mut(id)) {
                        connection.leaving_since.get_or_insert(turn.now);
                    }
                }
                server.configure(new, max_pending);
            }
            self.reweigh(turn, pool.id);
        }
        for id in self.servers.ids().filter(|&id| plan.servers.get(id).is_none()) {
            if let Some(server) = self.servers.get_mut(id) {
                server.removed = true;
            }
        }
        for id in self.servers.ids() {
            if self.servers.get(id).is_some_and(|server| server.removed && server.open(&self.connections).is_none()) {
                self.move_queue(turn, id);
            }
        }
    }

    /// Puts a connection under its entry in the new plan, or starts to leave it.
    fn reassess(&mut self, turn: Turn, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        let entry = match (connection.server, &connection.peer) {
            (Some(server), _) => turn.plan.servers.get(server).map(|plan| Entry::Server(server, plan)),
            (None, Some(peer)) if turn.plan.server_named(peer.name.as_bytes()).is_some() => None,
            (None, Some(peer)) => client_entry(turn.plan, &peer.name, &connection.link).ok().map(Entry::Client),
            (None, None) => return,
        };
        match (entry, connection.peer.clone()) {
            (Some(entry), Some(peer)) => self.assign_entry(turn, id, peer.capabilities.clone(), entry),
            (Some(_), None) => {}
            (None, Some(_)) => drop(connection.leaving_since.get_or_insert(turn.now)),
            (None, None) => self.close(turn, id, Closure::Disconnect, "it has left the configuration"),
        }
    }

    /// Sends DPR to a peer that we want to leave, once nothing is in flight.
    pub(in crate::relay) fn continue_leaving(&mut self, turn: Turn, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        if self.shutting_down {
            self.timers.review_by(turn.now);
            let has_clients = || !turn.plan.shared.clients().is_empty();
            if connection.peer.is_none() {
                return self.close(turn, id, Closure::Disconnect, "the relay is shutting down");
            } else if connection.server.is_none() || !has_clients() {
                connection.leaving_since.get_or_insert(turn.now);
            }
        }
        let Some(since) = connection.leaving_since else { return };
        self.timers.review_by(turn.now);
        let server = connection.server.map(|server| &self.servers[server]);
        let has_queue = server.is_some_and(|server| server.removed && !server.queue.is_empty());
        let is_idle = !has_queue && connection.pending.len() == 0 && connection.inbound.unanswered == 0;
        let timeouts = turn.plan.settings.pools.iter().chain(server.map(|server| &server.plan.pool.settings));
        let longest = timeouts.map(|pool| pool.timeout).fold(PoolSettings::DEFAULT_TIMEOUT, Duration::max);
        if (is_idle || turn.now >= since + longest + LEAVING_MARGIN)
            && let Some(connection) = self.connections.writing(id)
        {
            let for_good = !self.shutting_down && server.is_none_or(|server| server.removed);
            let cause =
                if for_good { disconnect_cause::DO_NOT_WANT_TO_TALK_TO_YOU } else { disconnect_cause::REBOOTING };
            connection.session.disconnect(cause, &mut self.local, &mut connection.out, turn.now);
        }
    }

    pub(in crate::relay) fn forget_removed_servers(&mut self) {
        self.servers.retain(|_: ServerId, server| {
            let is_connected = server.connection.is_some() || matches!(server.dialler.state, Dial::AwaitingCea(_));
            !server.removed || is_connected || !server.queue.is_empty()
        });
    }
}
