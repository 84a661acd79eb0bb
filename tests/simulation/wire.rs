//! A pretend connection between one of the relay's workers and a simulated peer.

use diagate::internals::relay::{self, Relay};
use diagate::internals::sim::{self, Model};
use diagate::internals::time::Time;

/// What the socket buffers of one direction hold.
const WINDOW: usize = 1 << 20;

pub struct Wire {
    pub worker: usize,
    pub peer: usize,
    pub endpoint: usize,
    /// Each is `None` once that end has closed.
    pub at_relay: Option<relay::ConnectionId>,
    pub at_peer: Option<sim::ConnectionId>,
    pub to_relay: Vec<u8>,
    pub to_peer: Vec<u8>,
    /// Whether the relay's last write left bytes behind.
    pub relay_blocked: bool,
    pub half_open: Option<HalfOpen>,
}

/// The peer's end is gone, and the relay has not been told.
#[derive(Clone, Copy)]
pub struct HalfOpen {
    /// Whether the relay's next bytes are answered by a reset, rather than dropped.
    pub resets: bool,
}

/// How much of the bytes that are waiting arrives in one read.
pub type Portion<'a> = &'a mut dyn FnMut(usize) -> usize;

impl Wire {
    pub fn new(worker: usize, at_relay: relay::ConnectionId, peer: usize, endpoint: usize, at_peer: usize) -> Wire {
        let (at_relay, at_peer) = (Some(at_relay), Some(at_peer));
        Wire {
            worker,
            peer,
            endpoint,
            at_relay,
            at_peer,
            to_relay: Vec::new(),
            to_peer: Vec::new(),
            relay_blocked: false,
            half_open: None,
        }
    }

    pub fn is_dead(&self) -> bool {
        self.at_relay.is_none() && self.at_peer.is_none()
    }

    /// Whether something is on its way: bytes, or the news that one end has closed.
    pub fn is_busy(&self) -> bool {
        !self.to_relay.is_empty()
            || !self.to_peer.is_empty()
            || self.at_relay.is_some() != self.at_peer.is_some() && self.half_open.is_none()
    }

    /// Returns whether the peer's end closed.
    pub fn peer_reads(&mut self, model: &mut dyn Model, portion: Portion, now: Time) -> bool {
        let Some(id) = self.at_peer else {
            self.half_open.take_if(|half_open| half_open.resets && !self.to_peer.is_empty());
            self.to_peer.clear();
            return false;
        };
        let count = portion(self.to_peer.len());
        let ended = count > 0 && model.handle_input(id, &self.to_peer[..count], now).is_err();
        self.to_peer.drain(..count);
        let closes = ended || (self.at_relay.is_none() && self.to_peer.is_empty());
        if closes {
            self.peer_writes(model);
            self.close_at_peer(model, now);
        }
        closes
    }

    pub fn peer_writes(&mut self, model: &mut dyn Model) {
        if let Some(id) = self.at_peer {
            let connection = &mut model.connections()[id];
            let count = fill(&mut self.to_relay, connection.output());
            connection.handle_written(count);
        }
    }

    pub fn close_at_peer(&mut self, model: &mut dyn Model, now: Time) {
        if let Some(id) = self.at_peer.take() {
            model.handle_closed(id, now);
        }
    }

    pub fn relay_reads(&mut self, relay: &mut Relay, portion: Portion, now: Time) {
        let Some(id) = self.at_relay else { return self.to_relay.clear() };
        if !self.to_relay.is_empty() && relay.wants_input(id) {
            let count = portion(self.to_relay.len());
            relay.handle_input(id, &self.to_relay[..count], now);
            self.to_relay.drain(..count);
        } else if self.at_peer.is_none() && self.half_open.is_none() {
            self.at_relay = None;
            relay.handle_closed(id, "the peer closed the connection", now);
        }
    }

    pub fn relay_writes(&mut self, relay: &mut Relay, now: Time) {
        if let Some(id) = self.at_relay {
            let count = fill(&mut self.to_peer, relay.output(id));
            relay.handle_written(id, count, now);
            self.relay_blocked = !relay.output(id).is_empty();
        }
    }
}

fn fill(pipe: &mut Vec<u8>, bytes: &[u8]) -> usize {
    let count = bytes.len().min(WINDOW.saturating_sub(pipe.len()));
    pipe.extend_from_slice(&bytes[..count]);
    count
}
