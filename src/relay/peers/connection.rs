//! What a worker keeps for each of its connections.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use slab::Slab;

use crate::overload::{PriorityBucket, Reporter, Subject};
use crate::peer::{Capabilities, Session};
use crate::relay::peers::pending::Pending;
use crate::relay::request::ticket::Terms;
use crate::routing::ServerId;
use crate::time::Time;
use crate::wire::Framer;

/// With this much waiting for a peer, a client is not read from and a server is sent no requests.
pub const BACKED_UP: usize = 1 << 20;
const IDLE_OUTPUT_CAPACITY: usize = 4096;

/// Never reused, although its index is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    index: u32,
    generation: u32,
}

impl ConnectionId {
    /// Small, and unique among a worker's live connections.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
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

/// Who is at the other end, once capabilities are exchanged.
#[derive(Debug)]
pub struct Peer {
    pub capabilities: Capabilities,
    /// Its host in lower case.
    pub name: String,
    pub terms: Terms,
    /// An index into the worker's traffic counters.
    pub traffic: usize,
    pub advertised: Vec<u32>,
    /// The Route-Record for its requests, and the Destination-Realm for requests to it, encoded.
    pub route_record: Vec<u8>,
    pub realm_avp: Vec<u8>,
}

pub struct Connection {
    pub id: ConnectionId,
    pub link: Link,
    pub session: Session,
    pub peer: Option<Arc<Peer>>,
    /// Set once it is known to lead to a configured server.
    pub server: Option<ServerId>,
    pub opened: Time,

    pub framer: Framer,
    pub last_heard: Time,
    /// Since when a message has been arriving.
    pub unfinished_since: Option<Time>,
    /// Since when more has been arriving than the worker can read.
    pub backlog_since: Option<Time>,

    /// Whole messages, of which `written` bytes are gone.
    pub out: Vec<u8>,
    written: usize,
    /// Since when the peer has taken nothing of what waits for it.
    pub blocked_since: Option<Time>,
    announced: bool,

    /// Requests that we sent it.
    pub pending: Pending,
    /// Requests that it sent us.
    pub inbound: Inbound,
    /// Since when we have wanted to disconnect.
    pub leaving_since: Option<Time>,
    /// Whether its buffers were cut back since it was last heard.
    pub shrunk: bool,
}

#[derive(Default)]
pub struct Inbound {
    pub requests: u64,
    pub refused: u64,
    pub unanswered: usize,
    pub unanswered_bytes: usize,
    pub rate: Option<PriorityBucket>,
    pub reporters: Vec<OwnReport>,
}

pub struct OwnReport {
    pub subject: Subject,
    pub reporter: Reporter,
    /// Two sources of reports on one subject would corrupt the client's state (RFC 7683 §4.3).
    pub server_reports: bool,
}

impl Connection {
    #[inline]
    pub fn output(&self) -> &[u8] {
        &self.out[self.written..]
    }

    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.out.len() - self.written >= BACKED_UP
    }

    pub fn consume_output(&mut self, count: usize) {
        self.written += count;
        if self.written == self.out.len() {
            self.out.clear();
            self.written = 0;
        } else if self.written >= self.out.len() / 2 {
            // Whole words only: the writer pads by position in the buffer.
            self.out.drain(..self.written & !3);
            self.written &= 3;
        }
    }

    pub fn shrink(&mut self) {
        self.out.shrink_to(IDLE_OUTPUT_CAPACITY);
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
    generation: u32,
    writable: Vec<ConnectionId>,
}

impl Connections {
    pub fn insert(&mut self, link: Link, session: Session, first_hop_by_hop: u32, now: Time) -> &mut Connection {
        self.generation = self.generation.wrapping_add(1);
        let slot = self.slots.vacant_entry();
        let id = ConnectionId { index: slot.key() as u32, generation: self.generation };
        slot.insert(Connection {
            id,
            link,
            session,
            peer: None,
            server: None,
            opened: now,
            framer: Framer::default(),
            last_heard: now,
            unfinished_since: None,
            backlog_since: None,
            out: Vec::new(),
            written: 0,
            blocked_since: None,
            announced: false,
            pending: Pending::new(first_hop_by_hop),
            inbound: Inbound::default(),
            leaving_since: None,
            shrunk: true,
        })
    }

    pub fn remove(&mut self, id: ConnectionId) -> Option<Connection> {
        self.get(id)?;
        self.slots.try_remove(id.index())
    }

    #[inline]
    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.slots.get(id.index()).filter(|connection| connection.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.slots.get_mut(id.index()).filter(|connection| connection.id == id)
    }

    /// For adding to its output.
    #[inline]
    pub fn writing(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        let connection = self.slots.get_mut(id.index()).filter(|connection| connection.id == id)?;
        if !std::mem::replace(&mut connection.announced, true) {
            self.writable.push(id);
        }
        Some(connection)
    }

    #[inline]
    pub fn poll_writable(&mut self) -> Option<ConnectionId> {
        while let Some(id) = self.writable.pop() {
            if let Some(connection) = self.get_mut(id) {
                connection.announced = false;
                if !connection.output().is_empty() {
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
