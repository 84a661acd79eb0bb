//! Giving one peer a fresh connection, by command.

use super::Peers;
use crate::relay::turn::Turn;
use crate::wire::same_identity;

impl Peers {
    /// `name` is a server's, or a client's Origin-Host. Returns how many connections this worker has begun to leave.
    pub fn reset(&mut self, turn: &mut Turn, name: &str) -> usize {
        let server = turn.plan.server_called(name).map(|server| server.id);
        if let Some(server) = server.and_then(|id| self.servers.get_mut(id)) {
            server.dialler.handle_reset(turn.now);
        }
        let named = self.connections.iter().filter(|connection| match (server, &connection.peer) {
            (_, None) => false,
            (Some(_), Some(_)) => connection.server == server,
            (None, Some(peer)) => same_identity(peer.name.as_bytes(), name.as_bytes()),
        });
        let named: Vec<_> = named.map(|connection| connection.id).collect();
        for &id in &named {
            let Some(connection) = self.connections.get_mut(id) else { continue };
            // One that was being left anyway keeps its reason.
            connection.is_reset |= connection.leaving_since.is_none();
            connection.leaving_since.get_or_insert(turn.now);
            if let Some(server) = connection.server {
                self.servers[server].give_up_queue(turn);
            }
        }
        self.review(turn);
        named.len()
    }
}
