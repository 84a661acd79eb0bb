//! How a connection ends, and what it leaves behind.

use std::time::Duration;

use super::connection::{Address, Connection, ConnectionId};
use super::server::Tenure;
use super::{Effect, Peers};
use crate::peer::Ending;
use crate::relay::observe::capture;
use crate::relay::observe::stats::Closure;
use crate::relay::turn::Turn;
use crate::routing::ServerId;
use crate::wire::codes::{disconnect_cause, result};

/// Beyond the longest timeout, how long a peer that we want to leave can hold us up.
pub(super) const LEAVING_MARGIN: Duration = Duration::from_secs(1);

impl Peers {
    pub fn shut_down(&mut self, turn: &mut Turn) {
        self.shutting_down = true;
        self.review(turn);
    }

    /// The transport has ended.
    pub fn lose(&mut self, turn: &mut Turn, id: ConnectionId, why: &str) {
        let Some(connection) = self.connections.get(id) else { return };
        let planned = connection.parting.clone().or(connection.session.ending().map(describe));
        let (closure, why) = planned.unwrap_or((Closure::Lost, why.into()));
        self.close(turn, id, closure, &why);
    }

    pub(super) fn end(&mut self, turn: &mut Turn, id: ConnectionId, ending: &Ending) {
        if let Ending::Refused { code: result::ELECTION_LOST, .. } = ending
            && let Some(ours) = self.connections.get(id)
            && let Some(server) = ours.server
        {
            self.servers[server].dialler.handle_concession(ours);
        }
        match describe(ending) {
            (Closure::Watchdog, why) => self.close(turn, id, Closure::Watchdog, &why),
            (closure, why) => self.close_when_answered(turn, id, closure, &why),
        }
    }

    /// Reads no more and sends no more requests, but closes only once the peer has the answers that it is owed.
    /// The pools' timeouts and `message_timeout` bound the wait.
    pub fn close_when_answered(&mut self, turn: &mut Turn, id: ConnectionId, closure: Closure, why: &str) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        if !connection.is_owed_answers() {
            return self.close(turn, id, closure, why);
        }
        connection.parting = Some((closure, why.into()));
        connection.session.stop();
        turn.timers.review_by(turn.now);
        self.give_up_requests(turn, id);
    }

    pub fn close(&mut self, turn: &mut Turn, id: ConnectionId, closure: Closure, why: &str) {
        let Some(mut connection) = self.connections.remove(id) else { return };
        turn.observer.totals.closures[closure as usize] += 1;
        self.contenders.retain(|_, contender| contender.connection != id);
        let is_stuck = matches!(closure, Closure::NotReading | Closure::Watchdog);
        let abort =
            is_stuck || matches!(closure, Closure::Unframeable | Closure::MessageTooLarge | Closure::MessageTimeout);
        // Requests that are about to fail over must not be sent here as well.
        let is_heard = !is_stuck && connection.pending.len() == 0;
        let last_words = if is_heard { connection.output.waiting().to_vec() } else { Vec::new() };
        if is_heard && turn.observer.taps.is_active() {
            capture::review_output(turn, &connection);
        }
        self.effects.push_back(Effect::Close { connection: id, last_words, abort });

        connection.give_up_pending(&mut self.servers, turn.agenda);
        match connection.server {
            Some(server) => self.forget_server(turn, server, &connection, closure, why),
            None => self.forget_client(turn, &connection, closure, why),
        }
    }

    /// The connection stays, but what was sent on it or waits for it goes elsewhere (RFC 3539 §3.4.1).
    pub(super) fn give_up_requests(&mut self, turn: &mut Turn, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        connection.give_up_pending(&mut self.servers, turn.agenda);
        if let Some(server) = connection.server {
            self.servers[server].give_up_queue(turn);
        }
    }

    /// Also for a stranger.
    fn forget_client(&mut self, turn: &mut Turn, connection: &Connection, closure: Closure, why: &str) {
        match closure {
            _ if !turn.observer.client_log.allows(turn.now) => {}
            Closure::Disconnect | Closure::Lost => {
                tracing::info!(peer = connection.describe(), "connection ended: {why}")
            }
            _ => tracing::warn!(peer = connection.describe(), "connection closed: {why}"),
        }
        if let Some(peer) = &connection.peer {
            turn.plan.shared.directory.remove_client(&peer.name, Address::new(turn.worker, connection.id));
            self.reconsider_contender(turn, &peer.name);
        }
    }

    fn forget_server(&mut self, turn: &mut Turn, id: ServerId, connection: &Connection, closure: Closure, why: &str) {
        let server = &mut self.servers[id];
        // After an election that we won, the server's own connection opens next.
        let is_outvoted = closure == Closure::Duplicate && connection.peer.is_none();
        if !is_outvoted && server.connection.is_none_or(|current| current == connection.id) {
            let lifetime = server.connection.take().map_or(Duration::ZERO, |_| turn.now - connection.opened);
            let stay_away = matches!(connection.session.ending(),
                Some(&Ending::PeerLeft(cause)) if cause != disconnect_cause::REBOOTING);
            if connection.is_reset {
                server.dialler.handle_reset(turn.now);
            }
            turn.plan.shared.directory.name_server(id, None);
            self.lose_server(turn, id, lifetime, stay_away, why);
        }
        self.reconsider_contenders_for(turn, id);
    }

    /// Sends DPR to a peer that we want to leave once nothing is in flight, and closes once it is owed nothing.
    pub(super) fn continue_leaving(&mut self, turn: &mut Turn, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        if let Some((closure, why)) = connection.parting.clone() {
            return self.close_when_answered(turn, id, closure, &why);
        }
        if self.shutting_down {
            turn.timers.review_by(turn.now);
            if connection.peer.is_none() {
                return self.close(turn, id, Closure::Disconnect, "the relay is shutting down");
            } else if connection.server.is_none() || !turn.plan.shared.directory.has_clients() {
                connection.leaving_since.get_or_insert(turn.now);
            }
        }
        let Some(since) = connection.leaving_since else { return };
        turn.timers.review_by(turn.now);
        let server = connection.server.map(|server| &self.servers[server]);
        let removed = server.filter(|server| server.tenure == Tenure::Removed);
        let is_idle = connection.is_idle() && removed.is_none_or(|server| server.gate.is_idle());
        let own_timeout = server.map_or(Duration::ZERO, |server| server.plan.pool.settings.timeout);
        if (is_idle || turn.now >= since + turn.plan.longest_timeout().max(own_timeout) + LEAVING_MARGIN)
            && let Some(connection) = self.connections.writing(id)
        {
            let for_good = !self.shutting_down && !connection.is_reset && (server.is_none() || removed.is_some());
            let cause =
                if for_good { disconnect_cause::DO_NOT_WANT_TO_TALK_TO_YOU } else { disconnect_cause::REBOOTING };
            connection.session.disconnect(cause, &mut self.local, connection.output.buffer(), turn.now);
        }
    }
}

fn describe(ending: &Ending) -> (Closure, String) {
    let closure = match ending {
        Ending::OutOfTurn(_) | Ending::Refused { .. } | Ending::BadAnswer(_) => Closure::Capabilities,
        Ending::HandshakeTimeout => Closure::HandshakeTimeout,
        Ending::Watchdog => Closure::Watchdog,
        Ending::WeLeft | Ending::PeerLeft(_) => Closure::Disconnect,
    };
    (closure, ending.to_string())
}
