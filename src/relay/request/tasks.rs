//! What sets a held request moving again, other than its answer: the time, or a task on the agenda.

use super::again::{self, Setback};
use super::{Requests, forward, notes};
use crate::relay::observe::stats::{Reason, ServerEvent};
use crate::relay::peers::Peers;
use crate::relay::peers::connection::ConnectionId;
use crate::relay::plan::Target;
use crate::relay::turn::{Overdue, Task, Turn};
use crate::routing::ServerId;
use crate::time::Time;

impl Requests {
    /// After each tick.
    pub fn exchange_wishes(&mut self, turn: &Turn, peers: &mut Peers) {
        if turn.plan.instances.is_some() {
            notes::exchange_wishes(turn, peers, &mut self.notes);
        }
    }

    /// After each tick.
    pub fn end_rests(&mut self, turn: &mut Turn, peers: &mut Peers) {
        for (key, retry) in self.resting.take_due(turn.now) {
            let held = self.store.take(key);
            let request = &mut held.request();
            if self.store.is_beaten(&held.ticket) {
                self.store.finish(&held.ticket, false);
            } else if peers.servers.get(retry.from).and_then(|server| server.open(&peers.connections)).is_none() {
                // Its server has gone, so it may fail over, even where overload would not move it.
                self.attempt_or_refuse(turn, peers, request);
            } else if let Err(refusal) = self.retry(turn, peers, request, retry) {
                self.refuse(turn, peers, request, refusal);
            }
            self.store.recycle(held);
        }
    }

    /// Answers the requests whose timeout has passed at a peer.
    pub fn expire(&mut self, turn: &mut Turn, peers: &mut Peers) {
        let mut next = Time::NEVER;
        for (key, held) in self.store.iter() {
            let Some(((id, hop_by_hop), deadline)) = held.sent.zip(held.ticket.deadline) else { continue };
            if turn.now < deadline {
                next = next.min(deadline);
            } else if let Some(connection) = peers.connections.get_mut(id) {
                connection.withdraw(hop_by_hop, &mut peers.servers);
                connection.server.inspect(|&server| peers.servers[server].count(ServerEvent::Timeout));
                turn.agenda.push_back(Task::Refuse { key, reason: Reason::Timeout });
            }
        }
        turn.timers.set_expiry(next, turn.now);
    }

    /// Empties the agenda, and sends off the notes.
    #[inline]
    pub fn work_off(&mut self, turn: &mut Turn, peers: &mut Peers) {
        while let Some(task) = turn.agenda.pop_front() {
            self.carry_out(turn, peers, task);
        }
        if !self.notes.is_empty() {
            match turn.plan.instances.map(|pool| turn.plan.pools[pool].worker) {
                Some(worker) if worker != turn.worker => self.courier.outbox(worker).notes.append(&mut self.notes),
                _ => notes::portions(&self.notes).for_each(|portion| peers.tell_instances(portion)),
            }
            self.notes.clear();
        }
    }

    fn carry_out(&mut self, turn: &mut Turn, peers: &mut Peers, task: Task) {
        let held = match task {
            Task::Serve(server) => return self.serve(turn, peers, server),
            Task::Overdue { connection, hop_by_hop, why } => {
                return self.race(turn, peers, connection, hop_by_hop, why);
            }
            Task::Refuse { key, .. } | Task::Requeue { key } | Task::Lost { key, .. } => self.store.take(key),
        };
        match task {
            Task::Refuse { reason, .. } => self.refuse(turn, peers, &held.request(), reason.into()),
            Task::Lost { from: Some(from), .. } if self.recover(turn, peers, &held, from, Setback::Lost) => {}
            Task::Lost { from: None, .. } if let Some(mut request) = again::after_client(turn.plan, &held) => {
                self.attempt_or_refuse(turn, peers, &mut request);
            }
            Task::Lost { from, .. } => {
                let is_named = from.is_none() || matches!(held.ticket.target, Target::Named(_));
                let reason = if is_named { Reason::HostUnreachable } else { Reason::NoServer };
                self.refuse(turn, peers, &held.request(), reason.into());
            }
            _ if self.store.is_beaten(&held.ticket) => _ = self.store.finish(&held.ticket, false),
            _ => self.attempt_or_refuse(turn, peers, &mut held.request()),
        }
        self.store.recycle(held);
    }

    /// Sends a pending request again.
    fn race(&mut self, turn: &mut Turn, peers: &mut Peers, id: ConnectionId, hop_by_hop: u32, why: Overdue) {
        let Some(connection) = peers.connections.get(id) else { return };
        let (Some(&slot), Some(from)) = (connection.pending.get(hop_by_hop), connection.server) else { return };
        let (key, place) = (slot.key as usize, slot.place);
        let ticket = self.store.get_mut(key).ticket;
        let setback = match why {
            Overdue::PassedOver => Setback::PassedOver { by_load: place.is_some_and(|place| place.was_crowded()) },
            _ => Setback::Silent,
        };
        let mut is_sent_again = false;
        if !self.store.is_superseded(&ticket) {
            let rival = self.store.rival_for(key);
            is_sent_again = self.recover(turn, peers, &rival, from, setback);
            if !is_sent_again {
                self.store.finish(&rival.ticket, false);
            }
        }
        if (why == Overdue::LeftBehind || why == Overdue::Ejected && is_sent_again)
            && let Some(connection) = peers.connections.get_mut(id)
        {
            connection.withdraw(hop_by_hop, &mut peers.servers);
            turn.agenda.push_back(Task::Refuse { key, reason: Reason::Timeout });
        }
    }

    /// Sends as much of the server's queue as it has room for.
    fn serve(&mut self, turn: &mut Turn, peers: &mut Peers, id: ServerId) {
        let policy = &turn.plan.settings.priority;
        while let Some(server) = peers.servers.get_mut(id)
            && let Some(connection) = server.writable(&peers.connections).map(|open| open.id)
            && let Some(key) = server.gate.poll_ready(|level| policy.is_protected(level), turn.now)
        {
            let ticket = self.store.get_mut(key).ticket;
            if self.store.is_beaten(&ticket) {
                turn.agenda.push_back(Task::Refuse { key, reason: Reason::Overload });
            } else {
                forward::forward(turn, peers, key, self.store.get_mut(key), connection, &mut self.scratch);
            }
        }
        peers.servers.get(id).inspect(|server| turn.timers.tick_by(server.gate.next_tick(turn.now)));
    }
}
