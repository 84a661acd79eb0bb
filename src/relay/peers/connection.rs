//! What a worker keeps for each of its connections.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use slab::Slab;

use super::clients::{Client, ClientId, Clients, Unanswered};
use super::output::{Output, SpareBuffers};
pub use super::peer::{Peer, Profile, Role};
use super::pending::Pending;
use super::server::Server;
use crate::overload::doic::OwnReports;
use crate::peer::Session;
use crate::relay::observe::stats::Closure;
use crate::relay::plan::id_map::IdMap;
use crate::relay::turn::{Agenda, Task, Turn};
use crate::routing::ServerId;
use crate::time::Time;
use crate::wire::Framer;

/// Never reused, although its index is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(
    /// The index, above its generation.
    u64,
);

impl ConnectionId {
    /// Small, and unique among a worker's live connections.
    #[inline]
    pub fn index(self) -> usize {
        (self.0 >> 32) as usize
    }
}

/// A connection, anywhere in the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Address {
    worker: u16,
    pub connection: ConnectionId,
}

impl Address {
    #[inline]
    pub fn new(worker: usize, connection: ConnectionId) -> Address {
        Address { worker: worker as u16, connection }
    }

    #[inline]
    pub fn worker(self) -> usize {
        self.worker.into()
    }
}

/// What the transport knows of a connection.
#[derive(Clone, Debug)]
pub struct Link {
    pub remote: SocketAddr,
    /// For Host-IP-Address.
    pub local_ips: Vec<IpAddr>,
    /// `None` without TLS; else whether the certificate is valid for the Origin-Host that the peer gives.
    pub certified: Option<bool>,
}

/// How a connection came about.
#[derive(Clone, Debug, PartialEq)]
pub enum Opening {
    Accepted,
    /// It came from where our own connection to this address had just been taken.
    Elected(Option<String>),
    Dialled(Option<String>),
}

pub struct Connection {
    pub id: ConnectionId,
    pub link: Link,
    /// Our own address, and the name of the transport.
    pub socket: (SocketAddr, &'static str),
    pub opening: Opening,
    pub session: Session,
    pub peer: Option<Arc<Peer>>,
    /// Set once it is known to lead to a configured server.
    pub server: Option<ServerId>,
    /// Set once a client is let in.
    pub client: Option<ClientId>,
    pub opened: Time,

    pub framer: Framer,
    pub last_heard: Time,
    /// Since when a message has been arriving.
    pub unfinished_since: Option<Time>,
    /// Since when more has been arriving than the worker can read.
    pub backlog_since: Option<Time>,

    pub output: Output,
    announced: bool,
    pub rewrites: Rewrites,

    /// Requests that we sent it.
    pub pending: Pending,
    /// Requests that it sent us.
    pub inbound: Inbound,
    /// Since when we have wanted to disconnect.
    pub leaving_since: Option<Time>,
    /// We leave it by command, and want it back.
    pub is_reset: bool,
    /// Why it is to be closed, once it is owed nothing.
    pub parting: Option<(Closure, String)>,
    /// It is not read until it has reached another worker.
    pub is_held: bool,
    /// Whether its buffers were cut back since it was last heard.
    pub shrunk: bool,
}

/// The indices of the plan's rules for what it is sent.
#[derive(Default)]
pub struct Rewrites {
    pub requests: Vec<u16>,
    pub answers: Vec<u16>,
}

#[derive(Default)]
pub struct Inbound {
    pub requests: u64,
    pub refused: u64,
    /// Since one last passed despite the relay's lag.
    pub refused_for_lag: u8,
    pub unanswered: Unanswered,
    /// A server has sent a request that is meant for an HSS, and so is none.
    pub has_asked_hss: bool,
    pub reports: OwnReports,
}

impl Connection {
    /// False for a client that is not reading its answers. A server is read even then, or its answers would be stuck.
    #[inline]
    pub fn wants_input(&self) -> bool {
        (self.server.is_some() || !self.output.is_backed_up()) && self.parting.is_none() && !self.is_held
    }

    /// Whether its buffers allow one more request.
    #[inline]
    pub fn has_room(&self, max_bytes: usize) -> bool {
        self.pending.bytes() < max_bytes && !self.output.is_backed_up()
    }

    /// Whether no request is in flight, in either direction.
    pub fn is_idle(&self) -> bool {
        self.pending.len() == 0 && self.inbound.unanswered.count == 0
    }

    /// Whether answers to its requests are still to come, or are waiting for it to read.
    pub fn is_owed_answers(&self) -> bool {
        self.inbound.unanswered.count > 0 || self.inbound.requests > 0 && !self.output.waiting().is_empty()
    }

    /// Takes every request off its books, so that an answer counts as late.
    pub fn give_up_pending(&mut self, servers: &mut IdMap<ServerId, Server>, agenda: &mut Agenda) {
        for id in self.pending.ids() {
            agenda.extend(self.withdraw(id, servers).map(|key| Task::Lost { key, from: self.server }));
        }
    }

    /// Takes one off, and gives its key.
    pub fn withdraw(&mut self, hop_by_hop: u32, servers: &mut IdMap<ServerId, Server>) -> Option<usize> {
        let slot = self.pending.remove(hop_by_hop)?;
        if let Some((server, place)) = self.server.zip(slot.place) {
            servers[server].gate.release(place);
        }
        Some(slot.key as usize)
    }

    pub fn shrink(&mut self) {
        self.output.shrink();
        self.framer.shrink();
        self.pending.shrink();
        self.shrunk = true;
    }

    /// For logs. Names are printable ASCII.
    pub fn describe(&self) -> String {
        match &self.peer {
            Some(peer) => format!("{} at {}", peer.capabilities.host, self.link.remote),
            None => self.link.remote.to_string(),
        }
    }
}

#[derive(Default)]
pub struct Connections {
    slots: Slab<Connection>,
    pub clients: Clients,
    generation: u32,
    writable: Vec<ConnectionId>,
    spare_buffers: SpareBuffers,
    /// Those with a `max_write`.
    portioned: Vec<ConnectionId>,
}

impl Connections {
    pub fn insert(&mut self, link: Link, session: Session, first_hop_by_hop: u32, now: Time) -> &mut Connection {
        let id = self.adopt(Connection {
            id: ConnectionId::default(),
            link,
            socket: (([0, 0, 0, 0], 0).into(), "tcp"),
            opening: Opening::Accepted,
            session,
            peer: None,
            server: None,
            client: None,
            opened: now,
            framer: Framer::default(),
            last_heard: now,
            unfinished_since: None,
            backlog_since: None,
            output: Output::default(),
            announced: false,
            rewrites: Rewrites::default(),
            pending: Pending::new(first_hop_by_hop),
            inbound: Inbound::default(),
            leaving_since: None,
            is_reset: false,
            parting: None,
            is_held: false,
            shrunk: true,
        });
        &mut self.slots[id.index()]
    }

    /// Gives it an id of this worker's.
    pub fn adopt(&mut self, connection: Connection) -> ConnectionId {
        self.generation = self.generation.wrapping_add(1);
        let id = ConnectionId((self.slots.vacant_key() as u64) << 32 | u64::from(self.generation));
        self.slots.insert(Connection { id, announced: false, is_held: false, ..connection });
        id
    }

    pub fn set_max_write(&mut self, id: ConnectionId, max: Option<usize>) {
        let Some(connection) = self.writing(id) else { return };
        connection.output.set_max_write(max);
        self.portioned.retain(|&other| other != id);
        self.portioned.extend(max.map(|_| id));
    }

    #[inline]
    pub fn release_portions(&mut self, turn: &mut Turn) {
        for index in 0..self.portioned.len() {
            if let Some(connection) = self.writing(self.portioned[index]) {
                turn.timers.tick_by(connection.output.release(turn.now));
            }
        }
    }

    pub fn remove(&mut self, id: ConnectionId) -> Option<Connection> {
        self.get(id)?;
        self.portioned.retain(|&other| other != id);
        self.slots.try_remove(id.index()).inspect(|connection| self.clients.leave(connection))
    }

    #[inline]
    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.slots.get(id.index()).filter(|connection| connection.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.slots.get_mut(id.index()).filter(|connection| connection.id == id)
    }

    #[inline]
    pub fn with_client(&mut self, id: ConnectionId) -> Option<(&mut Connection, Option<&mut Client>)> {
        let connection = self.slots.get_mut(id.index()).filter(|connection| connection.id == id)?;
        let client = connection.client.map(|client| &mut self.clients[client]);
        Some((connection, client))
    }

    /// For adding to its output.
    #[inline(always)]
    pub fn writing(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        let connection = self.slots.get_mut(id.index()).filter(|connection| connection.id == id)?;
        if !std::mem::replace(&mut connection.announced, true) {
            self.writable.push(id);
            self.spare_buffers.lend(&mut connection.output);
        }
        Some(connection)
    }

    /// After a write.
    #[inline]
    pub fn reclaim_buffer(&mut self, id: ConnectionId) {
        if let Some(connection) = self.slots.get_mut(id.index()) {
            self.spare_buffers.reclaim(&mut connection.output);
        }
    }

    pub fn shrink(&mut self) {
        self.spare_buffers = SpareBuffers::default();
    }

    #[inline]
    pub fn poll_writable(&mut self) -> Option<ConnectionId> {
        while let Some(id) = self.writable.pop() {
            if let Some(connection) = self.get_mut(id) {
                connection.announced = false;
                if !connection.output.ready().is_empty() {
                    return Some(id);
                }
            }
        }
        None
    }

    pub fn iter(&self) -> impl Iterator<Item = &Connection> {
        self.slots.iter().map(|(_, connection)| connection)
    }

    /// The first at or after `index`, for a walk that may close connections as it goes.
    pub fn next_from(&self, index: usize) -> Option<ConnectionId> {
        (index..self.slots.capacity()).find_map(|index| self.slots.get(index)).map(|connection| connection.id)
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }
}
