//! What the connections of one client have in common. They are all on one worker.

use std::collections::HashMap;
use std::ops::{Index, IndexMut};

use slab::Slab;

use super::connection::{Connection, ConnectionId};
use crate::overload::PriorityBucket;

/// Requests of a peer that are not answered yet.
#[derive(Clone, Copy, Default)]
pub struct Unanswered {
    pub count: usize,
    pub bytes: usize,
}

impl Unanswered {
    #[inline]
    pub fn add(&mut self, size: u32) -> Unanswered {
        *self = Unanswered { count: self.count + 1, bytes: self.bytes + size as usize };
        *self
    }

    #[inline]
    pub fn remove(&mut self, count: usize, bytes: usize) {
        *self = Unanswered { count: self.count - count, bytes: self.bytes - bytes };
    }
}

#[derive(Default)]
pub struct Client {
    /// The oldest first. Never empty.
    pub connections: Vec<ConnectionId>,
    pub unanswered: Unanswered,
    pub rate: Option<PriorityBucket>,
}

#[derive(Clone, Copy)]
pub struct ClientId(u32);

#[derive(Default)]
pub struct Clients {
    slots: Slab<Client>,
    /// By canonical name.
    by_name: HashMap<String, ClientId>,
}

impl Clients {
    pub fn connections_of(&self, name: &str) -> &[ConnectionId] {
        self.by_name.get(name).map_or(&[], |&id| &self[id].connections)
    }

    pub fn join(&mut self, name: &str, connection: ConnectionId) -> ClientId {
        let id =
            *self.by_name.entry(name.into()).or_insert_with(|| ClientId(self.slots.insert(Client::default()) as u32));
        self[id].connections.push(connection);
        id
    }

    pub(super) fn leave(&mut self, connection: &Connection) {
        let (Some(id), Some(peer)) = (connection.client, &connection.peer) else { return };
        let (client, own) = (&mut self[id], connection.inbound.unanswered);
        client.unanswered.remove(own.count, own.bytes);
        client.connections.retain(|&other| other != connection.id);
        if client.connections.is_empty() {
            self.slots.remove(id.0 as usize);
            self.by_name.remove(&peer.name);
        }
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        &self.slots[id.0 as usize]
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        &mut self.slots[id.0 as usize]
    }
}
