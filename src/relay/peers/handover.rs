//! Moving a server, with its connection, to the worker that a reload has given its pool.

use super::connection::{Connection, ConnectionId};
use super::server::{Server, Tenure};
use super::{Effect, Peers};
use crate::overload::gate::QUIET;
use crate::relay::turn::{Overdue, Task, Turn};
use crate::routing::ServerId;

/// A server between two workers. Nothing is pending on its connection in either direction.
pub struct Parcel(Box<(Server, Option<Connection>)>);

impl Peers {
    /// Sends the server on its way as soon as nothing is in flight.
    pub(super) fn continue_departing(&mut self, turn: &mut Turn, id: ServerId) {
        let (server, worker) = (&self.servers[id], turn.plan.servers[id].pool.worker);
        let connection = server.connection.and_then(|id| self.connections.get_mut(id));
        if let Some(busy) = connection.filter(|connection| !connection.is_idle()) {
            // With our requests answered, more input could only be further requests of its own.
            busy.is_held = busy.pending.len() == 0;
            // Requests that it ignores must not hold up its pool until they time out.
            let ids = if busy.pending.awaited() == 0 { busy.pending.ids() } else { Vec::new() };
            let is_old = |&id: &u32| {
                busy.pending.get(id).and_then(|slot| slot.place).is_none_or(|place| turn.now > place.sent + QUIET)
            };
            if ids.iter().all(is_old) {
                let left = |hop_by_hop| Task::Overdue { connection: busy.id, hop_by_hop, why: Overdue::LeftBehind };
                turn.agenda.extend(ids.into_iter().map(left));
            }
            return turn.timers.review_by(turn.now);
        }
        let Some(mut server) = self.servers.remove(id) else { return };
        let connection = server.connection.take();
        let parcel = Parcel(Box::new((server, connection.and_then(|id| self.connections.remove(id)))));
        self.effects.push_back(Effect::HandOver { worker, connection, parcel });
    }

    /// Returns the connection's new id, or `None` if it is to be closed.
    pub fn take_over(&mut self, turn: &mut Turn, parcel: Parcel) -> Option<ConnectionId> {
        let (mut server, connection) = *parcel.0;
        let id = server.plan.id;
        if let Some(stand_in) = self.servers.get_mut(id) {
            // It has connected anew in the meantime.
            if stand_in.connection.is_some() || stand_in.dialler.awaited().is_some() {
                stand_in.drained |= server.drained;
                // The end of its old connection has taken its name from the directory.
                if let Some(connection) = stand_in.connection {
                    self.reassess(turn, connection);
                }
                return None;
            }
            server.drained |= stand_in.drained;
            stand_in.give_up_queue(turn);
        }
        server.connection = connection.map(|connection| self.connections.adopt(connection));
        server.tenure = Tenure::Ours;
        server.dialler.handle_move(turn.now);
        let connection = server.connection;
        self.servers.insert(id, server);
        self.reconfigure(turn, id);
        turn.timers.review_by(turn.now);
        connection.inspect(|&connection| self.reassess(turn, connection))
    }
}
