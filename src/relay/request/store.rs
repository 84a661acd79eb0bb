//! The requests that a worker holds until they are answered, for failover and for answers of its own.

use slab::Slab;

use crate::relay::ConnectionId;
use crate::relay::request::ticket::{Request, Ticket};
use crate::time::Time;
use crate::wire::RequestScan;

/// Buffers are reused, so that holding a request allocates nothing. Larger or further ones are freed.
const SPARE_CAPACITY: usize = 2048;
const MAX_SPARES: usize = 16_384;
const SPARES_WHEN_IDLE: usize = 256;

/// A copy of its own, so that it pins no read buffer.
pub struct Held {
    /// The message, then its Route-Record.
    bytes: Vec<u8>,
    pub scan: RequestScan,
    pub ticket: Ticket,
    /// `None` while it is queued.
    pub sent: Option<Sent>,
}

#[derive(Clone, Copy)]
pub struct Sent {
    pub connection: ConnectionId,
    pub hop_by_hop: u32,
    pub at: Time,
}

impl Held {
    #[inline]
    pub fn parts(&self) -> (&[u8], &[u8]) {
        self.bytes.split_at(self.ticket.size as usize)
    }

    #[inline]
    pub fn request(&self) -> Request<'_> {
        let (message, route_record) = self.parts();
        Request { message, route_record, scan: &self.scan, ticket: self.ticket }
    }
}

#[derive(Default)]
pub struct Store {
    pub held: Slab<Held>,
    spares: Vec<Vec<u8>>,
}

impl Store {
    #[inline]
    pub fn hold(&mut self, request: &Request) -> usize {
        let mut bytes = self.spares.pop().unwrap_or_default();
        bytes.reserve_exact((request.message.len() + request.route_record.len()).next_multiple_of(128));
        bytes.extend_from_slice(request.message);
        bytes.extend_from_slice(request.route_record);
        self.held.insert(Held { bytes, scan: *request.scan, ticket: request.ticket, sent: None })
    }

    #[inline]
    pub fn recycle(&mut self, Held { mut bytes, .. }: Held) {
        if bytes.capacity() <= SPARE_CAPACITY && self.spares.len() < MAX_SPARES {
            bytes.clear();
            self.spares.push(bytes);
        }
    }

    pub fn shrink(&mut self) {
        self.spares.truncate(SPARES_WHEN_IDLE);
        if self.held.capacity() > SPARES_WHEN_IDLE {
            self.held.shrink_to_fit();
        }
    }
}
