//! What happens to servers and connections because time has passed.

use std::time::Duration;

use super::Peers;
use super::connection::ConnectionId;
use super::server::{Server, Tenure};
use crate::overload::gate::{Dismissal, Pressure};
use crate::peer::Liveness;
use crate::relay::observe::stats::{Closure, Reason, ServerEvent};
use crate::relay::turn::{Overdue, Task, Turn};
use crate::routing::{ServerId, Silence};
use crate::time::Time;

/// A connection unheard for this long gives back its buffers.
pub const IDLE: Duration = Duration::from_secs(1);

impl Peers {
    /// Often, while there is traffic.
    pub fn tick(&mut self, turn: &mut Turn) {
        turn.timers.review_by(turn.now + IDLE);
        self.pools.values_mut().for_each(|pool| pool.reweigh(&mut self.servers, turn.now));
        for id in self.servers.ids() {
            let Some(server) = self.servers.get_mut(id) else { continue };
            let reason = if server.open(&self.connections).is_some() { Reason::QueueTimeout } else { Reason::NoServer };
            let mut siblings = self.pools.get(server.plan.pool.id).map(|pool| pool.siblings).unwrap_or_default();
            // A server cannot see the effect of its report while a long queue keeps feeding it.
            if server.reports.active(turn.now).any(|report| report.reduction_percent > Some(0.0)) {
                siblings.pressure = Pressure::Storm;
            }
            server.gate.handle_tick(siblings, turn.now, |dismissal| {
                turn.agenda.push_back(match dismissal {
                    Dismissal::Refuse(key) => Task::Refuse { key, reason },
                    Dismissal::Reroute(key) => Task::Requeue { key },
                });
            });
            turn.timers.tick_by(server.gate.next_tick(turn.now));
            self.watch(turn, id);
            self.offer_room(turn, id);
        }
    }

    /// `is_withdrawn`: this input has ended the connection's use for requests.
    #[inline]
    pub fn after_server_input(&mut self, turn: &mut Turn, id: ServerId, is_withdrawn: bool) {
        let server = &mut self.servers[id];
        let is_awaited = server.open(&self.connections).is_some_and(|connection| connection.pending.awaited() > 0);
        if server.health.handle_traffic(is_awaited, turn.now) {
            server.begin_proving(turn.now);
        }
        if is_withdrawn {
            server.give_up_queue(turn);
        } else if self.is_failing(id, turn.now) {
            self.eject(turn, id, "fails every request");
        }
        self.offer_room(turn, id);
    }

    #[inline]
    fn offer_room(&self, turn: &mut Turn, id: ServerId) {
        if !self.servers[id].gate.is_idle() {
            turn.agenda.push_back(Task::Serve(id));
        }
    }

    /// Notices requests that will not be answered, and a server that answers none.
    fn watch(&mut self, turn: &mut Turn, id: ServerId) {
        let server = &mut self.servers[id];
        let Some(connection) = server.connection.and_then(|id| self.connections.get_mut(id)) else { return };
        let quiet = server.gate.quiet();
        while let Some(place) = connection.pending.oldest().and_then(|slot| slot.place.as_mut())
            && server.gate.give_up(place, turn.now)
        {
            let remind_at = server.gate.second_chance(place);
            connection.pending.set_oldest_aside(remind_at);
        }
        while let Some((hop_by_hop, slot)) = connection.pending.poll_reminder(turn.now)
            && let Some(place) = &mut slot.place
        {
            if let Some(later) = server.gate.put_off(place, turn.now) {
                connection.pending.remind(hop_by_hop, later);
                continue;
            } else if !place.mark_overdue() {
                continue;
            }
            let why = if server.gate.has_passed_over(place) { Overdue::PassedOver } else { Overdue::Silent };
            if why == Overdue::Silent && turn.now >= place.sent + quiet {
                server.health.handle_unanswered(slot.sort, place.sent);
            }
            turn.agenda.push_back(Task::Overdue { connection: connection.id, hop_by_hop, why });
        }

        let (link, has_overdue) = (connection.id, connection.pending.len() > connection.pending.awaited());
        match server.health.judge_silence(connection.pending.len() > 0, quiet, turn.now) {
            Silence::Suspicious => self.probe(turn, link),
            Silence::Dead => self.abandon(turn, id, "has stopped answering"),
            Silence::Harmless if !self.is_failing(id, turn.now) => {}
            Silence::Harmless if has_overdue => self.abandon(turn, id, "answers only watchdogs"),
            Silence::Harmless => drop(self.eject(turn, id, "fails every request")),
        }
    }

    #[inline]
    fn is_failing(&self, id: ServerId, now: Time) -> bool {
        let Server { health, plan, .. } = &self.servers[id];
        let siblings = || plan.pool.servers.iter().filter_map(|&other| self.servers.get(other));
        health.is_failing(now)
            && health.excuse().is_none_or(|sort| siblings().any(|other| other.health.has_served(sort)))
    }

    /// Ejects a server that will not answer what it has either.
    fn abandon(&mut self, turn: &mut Turn, id: ServerId, why: &str) {
        if self.eject(turn, id, why)
            && let Some(connection) = self.servers[id].connection.and_then(|id| self.connections.get(id))
        {
            let overdue = |hop_by_hop| Task::Overdue { connection: connection.id, hop_by_hop, why: Overdue::Ejected };
            turn.agenda.extend(connection.pending.ids().into_iter().map(overdue));
        }
    }

    /// Returns false for a pool's last good server, whose requests have no better chance anywhere.
    #[cold]
    fn eject(&mut self, turn: &mut Turn, id: ServerId, why: &str) -> bool {
        let is_good =
            |other: &Server| !other.drained && !other.health.is_ejected() && other.open(&self.connections).is_some();
        let siblings = self.pools.get(self.servers[id].plan.pool.id).map_or(&[][..], |pool| &pool.plan.servers);
        if !siblings.iter().any(|&other| other != id && is_good(&self.servers[other])) {
            return false;
        }
        let server = &mut self.servers[id];
        if !server.health.is_ejected() {
            server.count(ServerEvent::Ejection);
            if turn.observer.log.allows(turn.now) {
                tracing::warn!(server = server.name(), "server {why}; it is out of use until a probe succeeds");
            }
        }
        server.health.eject(turn.now, turn.rng);
        server.give_up_queue(turn);
        server.connection.inspect(|&connection| self.probe(turn, connection));
        true
    }

    /// Asks for a sign of life.
    pub(super) fn probe(&mut self, turn: &Turn, id: ConnectionId) {
        if let Some(connection) = self.connections.writing(id) {
            connection.session.probe(&mut self.local, connection.output.buffer(), turn.now);
        }
    }

    /// When a connection or a dialler needs attention. Each asks anew for its next review.
    pub fn review(&mut self, turn: &mut Turn) {
        let mut index = 0;
        while let Some(id) = self.connections.next_from(index) {
            self.review_connection(turn, id);
            index = id.index() + 1;
        }
        for name in self.contenders.keys().cloned().collect::<Vec<_>>() {
            self.reconsider_contender(turn, &name);
        }
        for id in self.servers.ids() {
            self.review_server(turn, id);
        }
        if turn.plan.shared.has_realm_reports() {
            turn.plan.shared.change_realm_reports(|reports| reports.forget_old(turn.now));
        }
    }

    fn review_server(&mut self, turn: &mut Turn, id: ServerId) {
        let Some(server) = self.servers.get_mut(id) else { return };
        server.reports.forget_old(turn.now);
        let is_connected = server.connection.is_some() || server.dialler.awaited().is_some();
        match server.tenure {
            Tenure::Arriving { until } if turn.now < until && !is_connected => turn.timers.review_by(until),
            Tenure::Ours | Tenure::Arriving { .. } => {
                server.tenure = Tenure::Ours;
                self.note_hindrance(turn, id);
                self.dial_if_due(turn, id);
            }
            Tenure::Departing => self.continue_departing(turn, id),
            // Requests on the agenda may still name it.
            Tenure::Removed if is_connected || !server.gate.is_idle() || !turn.agenda.is_empty() => {
                turn.timers.review_by(turn.now);
            }
            Tenure::Removed => drop(self.servers.remove(id)),
        }
    }

    fn review_connection(&mut self, turn: &mut Turn, id: ConnectionId) {
        let settings = &turn.plan.settings;
        if self.connections.get(id).is_some_and(|connection| turn.now >= connection.session.deadline())
            && let Some(connection) = self.connections.writing(id)
        {
            let (session, out) = (&mut connection.session, connection.output.buffer());
            if let Some(ending) = session.handle_timeout(settings.watchdog, &mut self.local, out, turn.now, turn.rng) {
                return self.end(turn, id, &ending);
            } else if session.liveness() == Some(Liveness::Suspect) {
                self.give_up_requests(turn, id);
            }
        }
        self.continue_leaving(turn, id);

        let Some(connection) = self.connections.get_mut(id) else { return };
        let limit = |since: Option<Time>| since.map_or(Time::NEVER, |since| since + settings.limits.message_timeout);
        // A message cannot arrive while we are not reading.
        let unfinished = limit(connection.unfinished_since.filter(|_| connection.wants_input()));
        let blocked = limit(connection.output.blocked_since());
        let idle = if connection.shrunk { Time::NEVER } else { connection.last_heard + IDLE };
        if turn.now >= blocked {
            return self.close(turn, id, Closure::NotReading, "it reads nothing of what waits for it");
        } else if turn.now >= unfinished {
            let why = "it takes too long to finish a message";
            return self.close_when_answered(turn, id, Closure::MessageTimeout, why);
        } else if turn.now >= idle {
            connection.shrink();
        } else if !connection.shrunk {
            turn.timers.review_by(turn.now + IDLE);
        }
        turn.timers.review_by(connection.session.deadline().min(unfinished).min(blocked));
    }
}
