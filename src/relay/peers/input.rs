//! Bytes in and bytes out.

use std::sync::Arc;

use crate::relay::observe::stats::Closure;
use crate::relay::peers::connection::{ConnectionId, Peer};
use crate::relay::request::arrive::GROUP;
use crate::relay::{Relay, Turn};
use crate::time::Time;
use crate::wire::codes::result;
use crate::wire::{FrameError, HEADER_LEN, Header, Outcome, RequestScan, answer};

impl Relay {
    /// Takes any piece of the connection's byte stream.
    pub fn handle_input(&mut self, id: ConnectionId, bytes: &[u8], now: Time) {
        self.turn(now, |relay, turn| relay.read(turn, id, bytes));
    }

    /// Since when the driver has had to leave bytes in the socket for lack of time, if it has.
    pub fn handle_backlog(&mut self, id: ConnectionId, since: Option<Time>) {
        if let Some(connection) = self.connections.get_mut(id) {
            connection.backlog_since = since;
        }
    }

    #[inline]
    pub fn is_server(&self, id: ConnectionId) -> bool {
        self.connections.get(id).is_some_and(|connection| connection.server.is_some())
    }

    /// False for a client that is not reading its answers. A server is always read, or its answers would be stuck too.
    #[inline]
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        self.connections.get(id).is_some_and(|connection| connection.server.is_some() || !connection.is_backed_up())
    }

    /// A connection whose output has grown.
    #[inline]
    pub fn poll_writable(&mut self) -> Option<ConnectionId> {
        self.connections.poll_writable()
    }

    #[inline]
    pub fn output(&self, id: ConnectionId) -> &[u8] {
        self.connections.get(id).map_or(&[], |connection| connection.output())
    }

    /// To be called after every attempt to write, also one that took nothing.
    pub fn handle_written(&mut self, id: ConnectionId, count: usize, now: Time) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        connection.consume_output(count);
        let waiting = connection.output().len();
        connection.blocked_since =
            connection.blocked_since.filter(|_| count == 0).or(Some(now)).filter(|_| waiting > 0);
        let limits = &self.plan.settings.limits;
        if waiting > limits.max_buffered {
            let why = format!("{waiting} bytes wait for it to read, which is over the limit");
            self.turn(now, |relay, turn| relay.close(turn, id, Closure::NotReading, &why));
        } else if let Some(since) = connection.blocked_since {
            self.timers.review_by(since + limits.message_timeout);
        }
    }

    fn read(&mut self, turn: Turn, id: ConnectionId, bytes: &[u8]) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        let was_usable = connection.session.takes_requests();
        connection.last_heard = turn.now;
        connection.session.handle_traffic(turn.now);
        if std::mem::take(&mut connection.shrunk) {
            self.timers.review_by(turn.now + crate::relay::timers::IDLE);
        }
        let mut peer = connection.peer.clone();
        let mut framer = std::mem::take(&mut connection.framer);

        let mut requests = [&[][..]; GROUP];
        let (mut grouped, mut any_finished, mut failure) = (0, false, None);
        for frame in framer.feed(bytes, turn.plan.settings.limits.max_message) {
            let Ok(message) = frame.map_err(|error| failure = Some(error)) else { break };
            let Some(connection) = self.connections.get(id) else { return };
            any_finished = true;
            let header = Header::of(message);
            match &peer {
                Some(peer) if !connection.session.handles(&header) && header.is_request() => {
                    requests[grouped] = message;
                    grouped += 1;
                    if grouped == GROUP {
                        self.receive_requests(turn, id, peer, &requests[..std::mem::take(&mut grouped)]);
                    }
                }
                Some(peer) if !connection.session.handles(&header) => self.receive_answer(turn, id, peer, message),
                _ => {
                    self.receive_group(turn, id, &peer, &requests[..std::mem::take(&mut grouped)]);
                    self.receive_base_message(turn, id, message);
                    peer = self.connections.get(id).and_then(|connection| connection.peer.clone());
                }
            }
        }
        self.receive_group(turn, id, &peer, &requests[..grouped]);
        if let Some(error) = failure {
            return self.give_up_framing(turn, id, error, framer.unfinished());
        }

        let Some(connection) = self.connections.get_mut(id) else { return };
        let since = connection.unfinished_since.filter(|_| !any_finished).unwrap_or(turn.now);
        connection.unfinished_since = (!framer.unfinished().is_empty()).then_some(since);
        connection.framer = framer;
        if connection.unfinished_since.is_some() {
            self.timers.review_by(since + turn.plan.settings.limits.message_timeout);
        }
        if let Some(server) = connection.server {
            let is_usable = connection.session.takes_requests();
            self.after_server_input(turn, server, was_usable, is_usable);
        }
    }

    #[inline]
    fn receive_group(&mut self, turn: Turn, id: ConnectionId, peer: &Option<Arc<Peer>>, requests: &[&[u8]]) {
        if let (Some(peer), false) = (peer, requests.is_empty()) {
            self.receive_requests(turn, id, peer, requests);
        }
    }

    /// Says why, if the bad header is a request's, and resets the connection (RFC 6733 §2.1).
    #[cold]
    fn give_up_framing(&mut self, turn: Turn, id: ConnectionId, error: FrameError, rest: &[u8]) {
        let (closure, code) = match error {
            FrameError::Version(_) => (Closure::Unframeable, result::UNSUPPORTED_VERSION),
            FrameError::Length(_) => (Closure::Unframeable, result::INVALID_MESSAGE_LENGTH),
            FrameError::TooLarge(_) => (Closure::MessageTooLarge, result::INVALID_MESSAGE_LENGTH),
        };
        let why = error.to_string();
        if let Some(header) = rest.get(..HEADER_LEN).filter(|header| Header::of(header).is_request())
            && let Some(connection) = self.connections.get_mut(id).filter(|connection| connection.peer.is_some())
        {
            // Session-Id comes first, so it is usually there.
            let mut scan = RequestScan::default();
            let request = if scan.read(rest).is_ok() || scan.session_id.is_present() { rest } else { header };
            let scan = RequestScan { session_id: scan.session_id, ..RequestScan::default() };
            answer::write(&mut connection.out, request, &scan, &turn.plan.origin, Outcome::Result(code), &why, |_| {});
        }
        self.close(turn, id, closure, &why);
    }
}
