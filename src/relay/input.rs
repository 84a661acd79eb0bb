//! Bytes in and bytes out.

use std::sync::Arc;

use super::Relay;
use super::observe::capture::{self, Leg, Way};
use super::observe::incidents::{Fault, Incidents};
use super::observe::stats::Closure;
use super::peers::connection::{ConnectionId, Peer};
use super::peers::{IDLE, Peers};
use super::request::{GROUP, Requests};
use super::turn::Turn;
use crate::time::Time;
use crate::wire::codes::result;
use crate::wire::{FrameError, HEADER_LEN, Header, Outcome, RequestScan, answer};

impl Relay {
    /// Takes any piece of the connection's byte stream.
    pub fn handle_input(&mut self, id: ConnectionId, bytes: &[u8], now: Time) {
        self.turn(now, |peers, requests, turn| read(turn, peers, requests, id, bytes));
    }

    /// Since when the driver has had to leave bytes in the socket for lack of time, if it has.
    pub fn handle_backlog(&mut self, id: ConnectionId, since: Option<Time>) {
        if let Some(connection) = self.peers.connections.get_mut(id) {
            connection.backlog_since = since;
        }
    }

    #[inline]
    pub fn is_server(&self, id: ConnectionId) -> bool {
        self.peers.connections.get(id).is_some_and(|connection| connection.server.is_some())
    }

    #[inline]
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        self.peers.connections.get(id).is_some_and(|connection| connection.wants_input())
    }

    /// A connection whose output has grown.
    #[inline]
    pub fn poll_writable(&mut self) -> Option<ConnectionId> {
        self.peers.connections.poll_writable()
    }

    #[inline]
    pub fn output(&self, id: ConnectionId) -> &[u8] {
        self.peers.connections.get(id).map_or(&[], |connection| connection.output.ready())
    }

    /// To be called after every attempt to write, also one that took nothing.
    pub fn handle_written(&mut self, id: ConnectionId, count: usize, now: Time) {
        if self.observer.taps.is_active() {
            // Not a whole turn, which could add to the output of which `count` speaks.
            let Relay { plan, worker, peers, observer, timers, agenda, rewriter, rng, .. } = self;
            let turn = &mut Turn { plan, now, worker: *worker, observer, timers, agenda, rewriter, rng };
            peers.connections.get(id).into_iter().for_each(|connection| capture::review_output(turn, connection));
        }
        let Some(connection) = self.peers.connections.get_mut(id) else { return };
        connection.output.handle_written(count, now);
        let (waiting, limits) = (connection.output.waiting().len(), &self.plan.settings.limits);
        if waiting > limits.max_buffered {
            let why = format!("{waiting} bytes wait for it to read, which is over the limit");
            self.turn(now, |peers, _, turn| peers.close(turn, id, Closure::NotReading, &why));
        } else if let Some(since) = connection.output.blocked_since() {
            self.timers.review_by(since + limits.message_timeout);
        } else if connection.server.is_none() {
            // A server's is much larger, and would make every spare one grow.
            self.peers.connections.reclaim_buffer(id);
        }
    }
}

fn read(turn: &mut Turn, peers: &mut Peers, requests: &mut Requests, id: ConnectionId, bytes: &[u8]) {
    let Some(connection) = peers.connections.get_mut(id).filter(|connection| connection.parting.is_none()) else {
        return;
    };
    let was_usable = connection.session.takes_requests();
    connection.last_heard = turn.now;
    connection.session.handle_traffic(turn.now);
    if std::mem::take(&mut connection.shrunk) {
        turn.timers.review_by(turn.now + IDLE);
    }
    let mut peer = connection.peer.clone();
    let mut framer = std::mem::take(&mut connection.framer);

    let mut group = Group { from: id, messages: [&[]; GROUP], len: 0 };
    let (mut any_finished, mut answers, mut failure) = (false, 0, None);
    for frame in framer.feed(bytes, turn.plan.settings.limits.max_message) {
        let Ok(message) = frame.map_err(|error| failure = Some(error)) else { break };
        let Some(connection) = peers.connections.get(id) else { return };
        any_finished = true;
        let header = Header::of(message);
        match peer.as_ref().filter(|_| !connection.session.handles(&header)) {
            Some(_) if header.is_request() => {
                group.messages[group.len] = message;
                group.len += 1;
                if group.len == GROUP {
                    group.hand_in(turn, peers, requests, &peer);
                }
            }
            Some(peer) => {
                if answers % GROUP == 0 {
                    requests.expect_answers(turn.plan, connection, || {
                        (bytes.len() / message.len()).saturating_sub(answers)
                    });
                }
                answers += 1;
                requests.receive_answer(turn, peers, id, peer, message);
            }
            None => {
                group.hand_in(turn, peers, requests, &peer);
                read_base_message(turn, peers, &mut requests.incidents, id, message);
                peer = peers.connections.get(id).and_then(|connection| connection.peer.clone());
            }
        }
    }
    group.hand_in(turn, peers, requests, &peer);
    if let Some(error) = failure {
        return give_up_framing(turn, peers, &mut requests.incidents, id, error, framer.unfinished());
    }

    let Some(connection) = peers.connections.get_mut(id) else { return };
    let since = connection.unfinished_since.filter(|_| !any_finished).unwrap_or(turn.now);
    connection.unfinished_since = (!framer.unfinished().is_empty()).then_some(since);
    connection.framer = framer;
    if connection.unfinished_since.is_some() {
        turn.timers.review_by(since + turn.plan.settings.limits.message_timeout);
    }
    if let Some(server) = connection.server {
        let is_withdrawn = was_usable && !connection.session.takes_requests();
        peers.after_server_input(turn, server, is_withdrawn);
    }
}

fn read_base_message(turn: &mut Turn, peers: &mut Peers, incidents: &mut Incidents, id: ConnectionId, message: &[u8]) {
    let Some(connection) = peers.connections.get(id) else { return };
    if turn.observer.taps.is_active() {
        capture::unrelayed(turn, connection, Way::Received, message, false);
    }
    connection.peer.iter().for_each(|peer| Requests::receive_notes(turn, peer, message));
    let stranger = connection.peer.is_none().then(|| Leg::of(connection));
    peers.receive_base_message(turn, id, message);
    if let Some(leg) = stranger.filter(|_| peers.connections.get(id).is_none()) {
        incidents.keep(Fault::Handshake, leg, message, turn.now);
    }
}

/// Requests of one read, which are taken together so that their cache misses overlap.
struct Group<'a> {
    from: ConnectionId,
    messages: [&'a [u8]; GROUP],
    len: usize,
}

impl Group<'_> {
    #[inline]
    fn hand_in(&mut self, turn: &mut Turn, peers: &mut Peers, requests: &mut Requests, peer: &Option<Arc<Peer>>) {
        if let (Some(peer), len @ 1..) = (peer, std::mem::take(&mut self.len)) {
            requests.receive_requests(turn, peers, self.from, peer, &self.messages[..len]);
        }
    }
}

/// Says why, if the bad header is a request's, and resets the connection (RFC 6733 §2.1).
#[cold]
fn give_up_framing(
    turn: &mut Turn,
    peers: &mut Peers,
    incidents: &mut Incidents,
    id: ConnectionId,
    error: FrameError,
    rest: &[u8],
) {
    let (closure, code) = match error {
        FrameError::Version(_) => (Closure::Unframeable, result::UNSUPPORTED_VERSION),
        FrameError::Length(_) => (Closure::Unframeable, result::INVALID_MESSAGE_LENGTH),
        FrameError::TooLarge(_) => (Closure::MessageTooLarge, result::INVALID_MESSAGE_LENGTH),
    };
    let why = error.to_string();
    let Some(connection) = peers.connections.get(id) else { return };
    capture::unrelayed(turn, connection, Way::Received, rest, true);
    let kept = incidents.keep(Fault::Unframeable(error), Leg::of(connection), rest, turn.now);
    if let Some(header) = rest.get(..HEADER_LEN).filter(|header| Header::of(header).is_request())
        && let Some(connection) = peers.connections.writing(id).filter(|connection| connection.peer.is_some())
    {
        // Session-Id comes first, so it is usually there.
        let mut scan = RequestScan::default();
        let request = if scan.read(rest).is_ok() || scan.session_id.is_present() { rest } else { header };
        let scan = RequestScan { session_id: scan.session_id, ..RequestScan::default() };
        let out = connection.output.buffer();
        let start = out.len();
        answer::write(out, request, &scan, &turn.plan.origin, Outcome::Result(code), &why, |_| {});
        kept.set(&out[start..], turn.now);
        capture::unrelayed(turn, connection, Way::Sent, connection.output.since(start), false);
    }
    peers.close_when_answered(turn, id, closure, &why);
}
