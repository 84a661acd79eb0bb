//! Changes to a running relay. A peer is known by its name: it keeps its connection and all that was learned of it,
//! whatever becomes of the pools around it, and loses only what the new plan forbids.

use std::sync::Arc;

use super::Peers;
use super::closing::LEAVING_MARGIN;
use super::connection::{ConnectionId, Rewrites};
use super::entry::Entry;
use super::pool::Pool;
use super::server::{Server, Tenure};
use crate::relay::observe::stats::Closure;
use crate::relay::plan::{Plan, ServerPlan};
use crate::relay::turn::Turn;
use crate::rewrite::Messages;
use crate::routing::ServerId;

impl Peers {
    pub fn adopt_plan(&mut self, turn: &mut Turn, previous: Option<&Plan>) {
        let (plan, worker) = (turn.plan, turn.worker);
        self.pools.retain(|id, _| plan.pools.get(id).is_some_and(|pool| pool.worker == worker));
        for pool in plan.pools.values().filter(|pool| pool.worker == worker) {
            match self.pools.get_mut(pool.id) {
                Some(state) => state.configure(pool.clone()),
                None => self.pools.insert(pool.id, Pool::new(pool.clone())),
            }
            for &id in &pool.servers {
                if self.servers.get(id).is_none() {
                    let is_arriving = previous.is_some_and(|previous| previous.has_elsewhere(id, worker));
                    self.add_server(turn, plan.servers[id].clone(), is_arriving);
                }
            }
        }
        for id in self.servers.ids() {
            self.reconfigure(turn, id);
        }
        self.pools.values_mut().for_each(|pool| pool.reweigh(&mut self.servers, turn.now));
        for client in &plan.settings.clients {
            turn.observer.traffic_index(&client.host);
        }
        for id in self.connections.iter().map(|connection| connection.id).collect::<Vec<_>>() {
            self.reassess(turn, id);
        }
        self.review(turn);
    }

    /// Does nothing unless this worker has the server.
    pub fn drain(&mut self, turn: &mut Turn, name: &str, drained: bool) {
        let Some(server) = turn.plan.server_called(name).and_then(|server| self.servers.get_mut(server.id)) else {
            return;
        };
        if std::mem::replace(&mut server.drained, drained) && !drained {
            server.return_to_use(turn.now);
        }
        server.give_up_queue(turn);
    }

    fn add_server(&mut self, turn: &mut Turn, plan: Arc<ServerPlan>, is_arriving: bool) {
        let mut server = Server::new(plan, turn.now);
        if is_arriving {
            // The other worker first waits for what is pending on it, and then for what it is owed.
            server.tenure = Tenure::Arriving { until: turn.now + 2 * (turn.plan.longest_timeout() + LEAVING_MARGIN) };
        }
        self.servers.insert(server.plan.id, server);
    }

    /// Brings a server into line with the plan.
    pub(super) fn reconfigure(&mut self, turn: &mut Turn, id: ServerId) {
        let Some(server) = self.servers.get_mut(id) else { return };
        let Some(new) = turn.plan.servers.get(id) else {
            server.tenure = Tenure::Removed;
            server.end_reports(turn.plan);
            if server.open(&self.connections).is_none() {
                server.give_up_queue(turn);
            }
            return;
        };
        // If we have just left it, that was no failure to back off from.
        let is_back = server.tenure == Tenure::Removed;
        server.tenure = match server.tenure {
            _ if new.pool.worker != turn.worker => Tenure::Departing,
            arriving @ Tenure::Arriving { .. } => arriving,
            _ => Tenure::Ours,
        };
        if is_back || server.plan.settings.address != new.settings.address {
            server.dialler.handle_new_address(turn.now);
            // In DNS, another address is another server.
            server.drained &= new.settings.discover.is_none();
        }
        // Whether it may speak for others changes what its reports mean.
        if !new.settings.trust_reports || new.settings.agent != server.plan.settings.agent {
            server.end_reports(turn.plan);
        }
        if new.pool.id != server.plan.pool.id || server.tenure == Tenure::Departing {
            server.give_up_queue(turn);
        }
        server.gate.configure(new.gate);
        server.plan = new.clone();
        turn.observer.traffic_index(new.settings.name());
    }

    /// Puts a connection under its entry in the plan, or starts to leave it.
    pub(super) fn reassess(&mut self, turn: &mut Turn, id: ConnectionId) {
        let Some(connection) = self.connections.get(id) else { return };
        let entry = match (connection.server, &connection.peer) {
            (Some(server), _) => turn.plan.servers.get(server).map(|plan| Entry::Server(plan)),
            (None, Some(peer)) if !turn.plan.claimed_by(&peer.name, &connection.link).is_empty() => None,
            (None, Some(peer)) => {
                Entry::client_settings(turn.plan, &peer.name, &connection.link).ok().map(Entry::Client)
            }
            (None, None) => return,
        };
        let is_allowed = entry.is_some_and(|entry| entry.still_allows(connection, &self.connections.clients));
        let Some(peer) = connection.peer.clone() else {
            if !is_allowed || connection.server.is_some_and(|server| turn.plan.has_elsewhere(server, turn.worker)) {
                self.close(turn, id, Closure::Disconnect, "its entry in the configuration has changed");
            }
            return;
        };
        // A peer that is wanted again before its DPR has gone out simply stays.
        let Some(connection) = self.connections.get_mut(id) else { return };
        let since = connection.leaving_since.unwrap_or(turn.now);
        connection.is_reset &= is_allowed;
        connection.leaving_since = (!is_allowed || connection.is_reset || self.shutting_down).then_some(since);
        // A server that has left the configuration may just have come from another worker, with that one's indices.
        let last = connection.server.map(|server| self.servers[server].plan.clone());
        if let Some(entry) = entry.or(last.as_deref().map(Entry::Server)) {
            self.assign_entry(turn, id, peer.capabilities.clone(), entry);
        }
        self.assign_rewrites(turn.plan, id);
    }

    /// Also for a peer that is being left, since the indices of the last plan mean nothing now.
    pub(super) fn assign_rewrites(&mut self, plan: &Plan, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        let rules: Vec<_> = match (connection.server, &connection.peer) {
            (Some(server), _) => {
                plan.settings.rewrites_for_pool(&self.servers[server].plan.pool.settings.name).collect()
            }
            (None, peer) => peer.iter().flat_map(|peer| plan.settings.rewrites_for_client(&peer.name)).collect(),
        };
        let indices =
            |messages| rules.iter().filter(|(_, rule)| rule.messages == messages).map(|rule| rule.0 as u16).collect();
        connection.rewrites = Rewrites { requests: indices(Messages::Requests), answers: indices(Messages::Answers) };
    }
}
