//! Requests and answers on their way from one worker to another.

use super::ticket::{Request, Ticket, Verdict};
use crate::wire::RequestScan;

/// What a batch may keep allocated once emptied.
const KEPT_BYTES: usize = 1 << 20;
const KEPT_ITEMS: usize = 4096;

/// Bounded by the senders' limits on unanswered requests, since each item is one of those or its answer.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    items: Vec<Entry>,
    /// For the other instances, on their way to the worker that has the links.
    pub(super) notes: Vec<u8>,
}

#[expect(clippy::large_enum_variant, reason = "it lives for one call, and a box would allocate")]
pub enum Item<'a> {
    Request(Request<'a>),
    Answer(&'a Ticket, Verdict, &'a [u8]),
}

struct Entry {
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
        self.items.is_empty() && self.notes.is_empty()
    }

    /// Leaves `other` empty. Buffers are swapped rather than copied where that will do.
    pub fn append(&mut self, other: &mut Batch) {
        if self.is_empty() {
            std::mem::swap(self, other);
        } else {
            self.bytes.append(&mut other.bytes);
            self.items.append(&mut other.items);
            self.notes.append(&mut other.notes);
        }
    }

    #[inline]
    pub(super) fn push_request(&mut self, request: &Request) {
        self.push(&request.ticket, Body::Request(*request.scan), |bytes| {
            bytes.extend_from_slice(request.message);
            bytes.extend_from_slice(request.route_record);
        });
    }

    #[inline]
    pub(super) fn push_answer(&mut self, ticket: &Ticket, verdict: Verdict, write: impl FnOnce(&mut Vec<u8>)) {
        self.push(ticket, Body::Answer(verdict), write);
    }

    #[inline]
    fn push(&mut self, ticket: &Ticket, body: Body, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.items.push(Entry { length: (self.bytes.len() - start) as u32, ticket: *ticket, body });
    }

    #[inline]
    pub(super) fn drain(&mut self, mut take: impl FnMut(Item)) {
        let mut rest = &self.bytes[..];
        for Entry { length, ticket, body } in &self.items {
            let bytes;
            (bytes, rest) = rest.split_at(*length as usize);
            take(match body {
                Body::Request(scan) => {
                    let (message, route_record) = bytes.split_at(ticket.size as usize);
                    Item::Request(Request { message, route_record, scan, ticket: *ticket })
                }
                Body::Answer(verdict) => Item::Answer(ticket, *verdict, bytes),
            });
        }
        self.bytes.clear();
        self.items.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.items.shrink_to(KEPT_ITEMS);
    }
}
