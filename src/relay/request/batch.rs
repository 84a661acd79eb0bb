//! Requests and answers on their way from one worker to another.

use std::slice;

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
    /// One for each item, and one for each request. Kept apart, so that each is copied once, straight into its place.
    tickets: Vec<Ticket>,
    scans: Vec<RequestScan>,
    /// For the other instances, on their way to the worker that has the links.
    pub(super) notes: Vec<u8>,
}

pub enum Item<'a> {
    Request(&'a mut Request<'a>),
    Answer(&'a Ticket, Verdict, &'a [u8]),
}

struct Entry {
    length: u32,
    /// `None` for a request.
    verdict: Option<Verdict>,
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
            self.tickets.append(&mut other.tickets);
            self.scans.append(&mut other.scans);
            self.notes.append(&mut other.notes);
        }
    }

    #[inline]
    pub(super) fn push_request(&mut self, request: &Request) {
        self.scans.extend_from_slice(slice::from_ref(request.scan));
        self.push(&request.ticket, None, |bytes| {
            bytes.extend_from_slice(request.message);
            bytes.extend_from_slice(request.route_record);
        });
    }

    #[inline]
    pub(super) fn push_answer(&mut self, ticket: &Ticket, verdict: Verdict, write: impl FnOnce(&mut Vec<u8>)) {
        self.push(ticket, Some(verdict), write);
    }

    #[inline]
    fn push(&mut self, ticket: &Ticket, verdict: Option<Verdict>, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.items.push(Entry { length: (self.bytes.len() - start) as u32, verdict });
        self.tickets.extend_from_slice(slice::from_ref(ticket));
    }

    #[inline]
    pub(super) fn drain(&mut self, mut take: impl FnMut(Item)) {
        let (mut rest, mut scans) = (&self.bytes[..], self.scans.iter());
        for (Entry { length, verdict }, ticket) in self.items.iter().zip(&self.tickets) {
            let bytes;
            (bytes, rest) = rest.split_at(*length as usize);
            if let Some(verdict) = verdict {
                take(Item::Answer(ticket, *verdict, bytes));
            } else if let Some(scan) = scans.next() {
                let (message, route_record) = bytes.split_at(ticket.size as usize);
                take(Item::Request(&mut Request { message, route_record, scan, ticket: *ticket }));
            }
        }
        empty(&mut self.bytes, KEPT_BYTES);
        empty(&mut self.items, KEPT_ITEMS);
        empty(&mut self.tickets, KEPT_ITEMS);
        empty(&mut self.scans, KEPT_ITEMS);
    }
}

fn empty<T>(list: &mut Vec<T>, kept: usize) {
    list.clear();
    list.shrink_to(kept);
}
