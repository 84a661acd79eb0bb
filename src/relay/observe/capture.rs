//! Copying messages for the captures that are running.
//!
//! A request is judged by user and command when it arrives, and its ticket then says who wants its further messages.
//! Whether its peers and its result are wanted is known only later, so each copy just says what it adds to that.
//! The copies still hold their keys.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::trace;
use crate::relay::peers::connection::{Connection, Peer};
use crate::relay::plan::Plan;
use crate::relay::request::ticket::{Request, Ticket};
use crate::relay::turn::Turn;
use crate::subscribers::Sought;
use crate::time::Time;
use crate::wire::codes::avp;
use crate::wire::{AnswerScan, Avps, HEADER_LEN, Header, frame_length, name};

/// One bit each in a [`Tag`].
pub const MAX_CAPTURES: usize = 8;
/// Wireshark reads no packet of over 256 KiB.
const MAX_COPY: usize = 255 << 10;

/// A transaction is captured if it passes every part.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub user: Option<Sought>,
    /// A name, a pattern or an IP address.
    pub peer: Option<String>,
    /// Empty for all.
    pub commands: Vec<u32>,
    pub only_failures: bool,
}

impl Filter {
    fn has_command(&self, message: &[u8]) -> bool {
        self.commands.is_empty() || message.len() >= HEADER_LEN && self.commands.contains(&Header::of(message).command)
    }

    fn has_peer(&self, plan: &Plan, connection: &Connection, message: &[u8]) -> bool {
        let Some(wanted) = &self.peer else { return true };
        let server = connection.server.and_then(|id| plan.servers.get(id));
        let host = match &connection.peer {
            Some(peer) => Some(peer.name.as_bytes()),
            // It is not let in yet, and may never be.
            None => message.get(HEADER_LEN..).and_then(|avps| Some(Avps::new(avps).get(avp::ORIGIN_HOST)?.data)),
        };
        let mut names = host.into_iter().chain(server.map(|server| server.settings.name().as_bytes()));
        names.any(|own| name::matches(wanted, own)) || wanted.parse::<IpAddr>() == Ok(connection.link.remote.ip())
    }
}

/// In a ticket: a bit for each capture that follows the request, and a number that its messages share.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tag {
    slots: u8,
    serial: u32,
}

impl Tag {
    #[inline]
    pub fn is_set(self) -> bool {
        self.slots != 0
    }
}

/// The connection that a message crossed.
#[derive(Clone, Debug)]
pub struct Leg {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    /// An address's scheme.
    pub transport: &'static str,
    peer: Option<Arc<Peer>>,
}

impl Leg {
    pub fn of(connection: &Connection) -> Leg {
        let (local, transport) = connection.socket;
        Leg { local, remote: connection.link.remote, transport, peer: connection.peer.clone() }
    }

    pub fn peer(&self) -> Option<&str> {
        self.peer.as_ref().map(|peer| peer.capabilities.host.as_str())
    }
}

/// By the relay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Received,
    Sent,
}

#[derive(Debug)]
pub struct Packet {
    pub time: Time,
    pub leg: Leg,
    pub way: Way,
    /// Of the message, of which `bytes` may be only the start.
    pub length: usize,
    pub bytes: Vec<u8>,
}

/// A request, with all its attempts and their answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transaction {
    Relayed { worker: u16, serial: u32 },
    WithPeer { remote: SocketAddr, hop_by_hop: u32 },
}

/// What a message says of its transaction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Step {
    pub is_failure: bool,
    pub is_last: bool,
}

#[derive(Debug)]
pub struct Record {
    pub transaction: Transaction,
    pub step: Step,
    /// It crossed a connection that the filter asks for.
    pub has_peer: bool,
    /// `None` if the transaction has ended without a message.
    pub packet: Option<Packet>,
}

impl Record {
    /// The memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Record>() + self.packet.as_ref().map_or(0, |packet| packet.bytes.len())
    }
}

/// One capture, at one worker.
#[derive(Debug)]
pub struct Tap {
    pub slot: usize,
    filter: Filter,
    /// A request from before may have its bit set for an earlier capture.
    since: Time,
    /// The driver takes these two away, and says in `room` how many more bytes it can take.
    pub records: Vec<Record>,
    pub dropped: u64,
    pub room: usize,
}

impl Tap {
    fn copy(&mut self, seen: &Sighting, transaction: Transaction, step: Step) {
        let Sighting { plan, time, connection, way, message } = *seen;
        let bytes = &message[..message.len().min(MAX_COPY)];
        let Some(room) = self.room.checked_sub(size_of::<Record>() + bytes.len()) else { return self.dropped += 1 };
        self.room = room;
        let packet = Packet { time, leg: Leg::of(connection), way, length: message.len(), bytes: bytes.to_vec() };
        let has_peer = self.filter.has_peer(plan, connection, message);
        self.records.push(Record { transaction, step, has_peer, packet: Some(packet) });
    }
}

#[derive(Clone, Copy)]
struct Sighting<'a> {
    plan: &'a Plan,
    time: Time,
    connection: &'a Connection,
    way: Way,
    message: &'a [u8],
}

#[derive(Debug, Default)]
pub struct Taps {
    pub all: Vec<Tap>,
    serial: u32,
    /// The driver's writes have the time at which its turn began, which is before that of its reads.
    latest: Time,
}

impl Taps {
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.all.is_empty()
    }

    /// `slot` is below [`MAX_CAPTURES`]. `None` frees it.
    pub fn set(&mut self, slot: usize, capture: Option<(Filter, Time)>) {
        self.all.retain(|tap| tap.slot != slot);
        self.all.extend(capture.map(|(filter, since)| Tap {
            slot,
            filter,
            since,
            records: Vec::new(),
            dropped: 0,
            room: 0,
        }));
    }

    fn following(&mut self, ticket: &Ticket) -> impl Iterator<Item = (&mut Tap, Transaction)> {
        let transaction = Transaction::Relayed { worker: ticket.origin.worker() as u16, serial: ticket.tag.serial };
        let follows = |tap: &&mut Tap| ticket.tag.slots & 1 << tap.slot != 0 && ticket.received >= tap.since;
        self.all.iter_mut().filter(follows).map(move |tap| (tap, transaction))
    }
}

impl<'a> Sighting<'a> {
    fn new<'t: 'a>(turn: &mut Turn<'t>, connection: &'a Connection, way: Way, message: &'a [u8]) -> Sighting<'a> {
        let latest = &mut turn.observer.taps.latest;
        *latest = turn.now.max(*latest);
        Sighting { plan: turn.plan, time: *latest, connection, way, message }
    }
}

/// Tags a request that has just arrived, if any capture may want it, and copies it.
#[cold]
pub fn begin(turn: &mut Turn, connection: &Connection, request: &mut Request, scratch: &mut Vec<u8>) {
    let (taps, Request { message, scan, ticket, .. }) = (&mut turn.observer.taps, request);
    for Tap { slot, filter, .. } in &taps.all {
        let is_wanted = filter.has_command(message)
            && filter
                .user
                .as_ref()
                .is_none_or(|user| trace::is_about(user, turn.plan, ticket.kind, message, scan, scratch));
        ticket.tag.slots |= u8::from(is_wanted) << slot;
    }
    taps.serial = taps.serial.wrapping_add(1);
    ticket.tag.serial = taps.serial;
    follow(turn, ticket, connection, Way::Received, message, Step::default());
}

/// A message of a tagged request.
#[cold]
pub fn follow(turn: &mut Turn, ticket: &Ticket, connection: &Connection, way: Way, message: &[u8], step: Step) {
    let seen = Sighting::new(turn, connection, way, message);
    turn.observer.taps.following(ticket).for_each(|(tap, transaction)| tap.copy(&seen, transaction, step));
}

/// The sender of a tagged request has left.
#[cold]
pub fn abandon(turn: &mut Turn, ticket: &Ticket) {
    for (tap, transaction) in turn.observer.taps.following(ticket) {
        let step = Step { is_failure: true, is_last: true };
        tap.records.push(Record { transaction, step, has_peer: tap.filter.peer.is_none(), packet: None });
    }
}

/// A message that is not relayed: one of the base protocol, an answer that came too late, or bytes that are no message.
/// `is_stray` tells the last two from the first.
#[cold]
pub fn unrelayed(turn: &mut Turn, connection: &Connection, way: Way, message: &[u8], is_stray: bool) {
    let header = message.get(..HEADER_LEN).map(Header::of).unwrap_or_default();
    let is_failure = is_stray
        || !header.is_request() && AnswerScan::of(message).ok().is_none_or(|answer| answer.outcome.is_failure());
    let step = Step { is_failure, is_last: !header.is_request() };
    let transaction = Transaction::WithPeer { remote: connection.link.remote, hop_by_hop: header.hop_by_hop };
    let seen = Sighting::new(turn, connection, way, message);
    let wanting = turn.observer.taps.all.iter_mut().filter(|tap| tap.filter.user.is_none());
    wanting.filter(|tap| tap.filter.has_command(message)).for_each(|tap| tap.copy(&seen, transaction, step));
}

/// Copies the base protocol's messages out of what a connection's output has gained. They are written in many places,
/// and this spares each of those a check.
#[cold]
pub fn review_output(turn: &mut Turn, connection: &Connection) {
    let mut rest = connection.output.unreviewed();
    while let Some(Ok(length)) = rest.first_chunk().map(|start| frame_length(*start, usize::MAX))
        && let Some(message) = rest.split_off(..length)
    {
        if Header::of(message).is_between_peers() {
            unrelayed(turn, connection, Way::Sent, message, false);
        }
    }
}
