//! One worker's sockets: reading them fairly, and writing what the relay has for them.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::clock::Clock;
use super::inbox::{Inbox, Signal};
use super::load::Load;
use super::placement::Lease;
use super::transport::{Detached, Stream};
use crate::relay::{ConnectionId, Relay};
use crate::time::Time;

/// All sockets share one read buffer, so an idle connection costs next to nothing.
const READ_BUFFER: usize = 128 * 1024;
/// A backlog is better kept in the relay's priority queue than in a socket, so a connection is read this far at
/// once. One that has more even then is more than the CPU can take.
const CONNECTION_BUDGET: usize = 2 << 20;
/// After this much from clients, output is written and the servers are read before the next client.
const TURN_BUDGET: usize = 512 * 1024;
/// A turn with no more sockets to read than this writes after its first read, and again whenever it has read twice as
/// much. Otherwise all outstanding requests would travel as one convoy, and peers and relay would wait for each other.
/// With more sockets the peers have work enough, and fewer writes save CPU.
const FEW_SOCKETS: usize = 16;

struct Socket {
    id: ConnectionId,
    stream: Stream,
    read_waker: Waker,
    write_waker: Waker,
    /// Since when it has been in the queue to be read.
    queued: Option<Time>,
    /// Not being read, because its output is backed up.
    paused: bool,
    lagging: bool,
    lease: Option<Lease>,
    /// For [`Load::count_call`]: reading, and writing.
    needed_from: [Time; 2],
}

pub(super) struct Sockets {
    /// By connection index.
    slots: Vec<Option<Socket>>,
    readable: VecDeque<usize>,
    /// Whether the last turn left connections unread.
    behind: bool,
    buffer: Box<[u8]>,
    inbox: Arc<Inbox>,
    clock: Clock,
    pub load: Load,
}

impl Sockets {
    pub fn new(inbox: Arc<Inbox>, clock: Clock) -> Sockets {
        let buffer = vec![0; READ_BUFFER].into();
        Sockets {
            slots: Vec::new(),
            readable: VecDeque::new(),
            behind: false,
            buffer,
            inbox,
            clock,
            load: Load::new(clock.now()),
        }
    }

    /// Any earlier connection with the same index has been closed.
    pub fn insert(&mut self, id: ConnectionId, stream: Stream, lease: Option<Lease>, now: Time) {
        let index = id.index();
        if self.slots.len() <= index {
            self.slots.resize_with(index + 1, || None);
        }
        let (read_waker, write_waker) =
            (self.inbox.waker(Signal::Readable(index)), self.inbox.waker(Signal::Writable(index)));
        let (queued, paused, lagging) = (Some(now), false, false);
        self.slots[index] =
            Some(Socket { id, stream, read_waker, write_waker, queued, paused, lagging, lease, needed_from: [now; 2] });
        self.readable.push_back(index);
    }

    pub fn close(&mut self, id: ConnectionId, last_words: &[u8], abort: bool) {
        let Some(mut socket) = self.remove(id) else { return };
        // The connection is over whether or not this gets through.
        let _ = socket.write(last_words);
        if abort {
            socket.stream.abort();
        }
    }

    /// Takes it out for another worker.
    pub fn detach(&mut self, id: ConnectionId) -> Option<(io::Result<Detached>, Option<Lease>)> {
        self.remove(id).map(|socket| (socket.stream.detach(), socket.lease))
    }

    fn remove(&mut self, id: ConnectionId) -> Option<Socket> {
        self.slots.get_mut(id.index())?.take_if(|socket| socket.id == id)
    }

    /// Servers go first: their answers make room for the clients' requests.
    #[inline]
    pub fn mark_readable(&mut self, index: usize, relay: &Relay, now: Time) {
        if let Some(Some(socket)) = self.slots.get_mut(index)
            && socket.queued.is_none()
        {
            socket.queued = Some(now);
            if relay.is_server(socket.id) { self.readable.push_front(index) } else { self.readable.push_back(index) }
        }
    }

    #[inline]
    pub fn has_unread(&self) -> bool {
        !self.readable.is_empty()
    }

    pub fn read_ready(&mut self, relay: &mut Relay) {
        let (mut from_clients, mut in_all) = (0, 0);
        let mut write_at = if self.readable.len() <= FEW_SOCKETS { 1 } else { usize::MAX };
        for _ in 0..self.readable.len() {
            let Some(index) = self.readable.pop_front_if(|_| from_clients < TURN_BUDGET) else { break };
            if in_all >= write_at {
                self.write_all(relay, self.clock.now());
                write_at = 2 * in_all;
            }
            let (count, is_server) = self.read(index, relay);
            (in_all, from_clients) = (in_all + count, from_clients + if is_server { 0 } else { count });
        }
        self.behind = self.has_unread();
    }

    /// Returns how much it has read, and whether that was from a server.
    #[inline]
    fn read(&mut self, index: usize, relay: &mut Relay) -> (usize, bool) {
        let Some(Some(socket)) = self.slots.get_mut(index) else { return (0, false) };
        let Some(since) = socket.queued.take() else { return (0, false) };
        if self.behind || socket.lagging {
            socket.lagging = self.behind;
            relay.handle_backlog(socket.id, self.behind.then_some(since));
        }
        let mut total = 0;
        loop {
            socket.paused = !relay.wants_input(socket.id);
            if socket.paused {
                break;
            } else if total >= CONNECTION_BUDGET {
                socket.queued = Some(since);
                self.readable.push_back(index);
                break;
            }
            // After a short read tokio answers `Pending` without asking the kernel again.
            let mut buffer = ReadBuf::new(&mut self.buffer);
            let why = match Pin::new(&mut socket.stream)
                .poll_read(&mut Context::from_waker(&socket.read_waker), &mut buffer)
            {
                Poll::Pending => break,
                Poll::Ready(Ok(())) if buffer.filled().is_empty() => "it closed the connection".into(),
                Poll::Ready(Ok(())) => {
                    total += buffer.filled().len();
                    let now = self.clock.now();
                    relay.handle_input(socket.id, buffer.filled(), now);
                    self.load.count_relaying(self.clock.now() - now);
                    self.load.count_call(&mut socket.needed_from[0], now);
                    continue;
                }
                Poll::Ready(Err(error)) => error.to_string(),
            };
            relay.handle_closed(socket.id, &why, self.clock.now());
            break;
        }
        (total, relay.is_server(socket.id))
    }

    #[inline]
    pub fn write_all(&mut self, relay: &mut Relay, now: Time) {
        while let Some(id) = relay.poll_writable() {
            self.write(id.index(), relay, now);
        }
    }

    #[inline]
    pub fn write(&mut self, index: usize, relay: &mut Relay, now: Time) {
        let Some(Some(socket)) = self.slots.get_mut(index) else { return };
        self.load.count_call(&mut socket.needed_from[1], now);
        match socket.write(relay.output(socket.id)) {
            Ok(written) => relay.handle_written(socket.id, written, now),
            Err(error) => relay.handle_closed(socket.id, &error.to_string(), now),
        }
        if socket.paused && relay.wants_input(socket.id) {
            self.mark_readable(index, relay, now);
        }
    }
}

impl Socket {
    /// As much as the socket takes without waiting.
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (context, mut written) = (&mut Context::from_waker(&self.write_waker), 0);
        while written < bytes.len() {
            match Pin::new(&mut self.stream).poll_write(context, &bytes[written..])? {
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(count) => written += count,
                Poll::Pending => break,
            }
        }
        // If TLS is left holding bytes, the waker brings us back here.
        let _ = Pin::new(&mut self.stream).poll_flush(context)?;
        Ok(written)
    }
}
