//! Requests and answers on their way from one worker to another.

use crate::relay::Relay;
use crate::relay::request::ticket::{Request, Ticket, Verdict};
use crate::time::Time;
use crate::wire::RequestScan;

/// What a batch may keep allocated once emptied.
const KEPT_BYTES: usize = 1 << 20;
const KEPT_ITEMS: usize = 4096;

/// Bounded by the senders' limits on unanswered requests, since each item is one of those or its answer.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    items: Vec<Item>,
}

struct Item {
    length: u32,
    ticket: Ticket,
    body: Body,
}

enum Body {
    Request(RequestScan),
    Answer(Verdict),
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Leaves `other` empty. Buffers are swapped rather than copied where that will do.
    pub fn append(&mut self, other: &mut Batch) {
        if self.is_empty() {
            std::mem::swap(self, other);
        } else {
            self.bytes.append(&mut other.bytes);
            self.items.append(&mut other.items);
        }
    }

    #[inline]
    pub(in crate::relay) fn push_request(&mut self, request: &Request) {
        self.push(&request.ticket, Body::Request(*request.scan), |bytes| {
            bytes.extend_from_slice(request.message);
            bytes.extend_from_slice(request.route_record);
        });
    }

    #[inline]
    pub(in crate::relay) fn push_answer(
        &mut self,
        ticket: &Ticket,
        verdict: Verdict,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        self.push(ticket, Body::Answer(verdict), write);
    }

    #[inline]
    fn push(&mut self, ticket: &Ticket, body: Body, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.items.push(Item { length: (self.bytes.len() - start) as u32, ticket: *ticket, body });
    }
}

impl Relay {
    /// Empties the batch. This worker's plan must be at least as new as the one that the sender had.
    pub fn handle_batch(&mut self, batch: &mut Batch, now: Time) {
        self.turn(now, |relay, turn| {
            let mut rest = &batch.bytes[..];
            for Item { length, ticket, body } in &batch.items {
                let bytes;
                (bytes, rest) = rest.split_at(*length as usize);
                match body {
                    Body::Request(scan) => {
                        let (message, route_record) = bytes.split_at(ticket.size as usize);
                        relay.dispatch(turn, &mut Request { message, route_record, scan, ticket: *ticket });
                    }
                    Body::Answer(verdict) => relay.deliver(turn, ticket, *verdict, |out| out.extend_from_slice(bytes)),
                }
            }
        });
        batch.bytes.clear();
        batch.items.clear();
        batch.bytes.shrink_to(KEPT_BYTES);
        batch.items.shrink_to(KEPT_ITEMS);
    }
}
