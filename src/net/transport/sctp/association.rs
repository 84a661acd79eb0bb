//! An association as a byte stream: one Diameter message to each SCTP message (RFC 6733 §2.1.1).

use std::io;
use std::net::{IpAddr, Shutdown};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio_sctp::SctpSocket;

use super::batch::{self, MAX_BATCH, Piece};
use super::sys;
use crate::net::timer::Timer;
use crate::net::transport::tcp::discard_input;
use crate::time::Time;
use crate::wire::codes::command::DISCONNECT_PEER;
use crate::wire::{HEADER_LEN, Header, frame_length};

/// A longer message is sent by itself. Should the kernel refuse it, those before it must not be left waiting.
const MAX_BATCHED: usize = 4096;

/// `sac_state` in an association change, and how much of the notification reaches to its end.
const COMM_UP: u16 = 0;
const RESTART: u16 = 2;
const SHUTDOWN_COMPLETE: u16 = 3;
const NOTICE_LEN: usize = 10;

/// How often a DPR or DPA that is held back looks whether it may go.
const RECHECK: Duration = Duration::from_millis(10);

type Wait = Pin<Box<dyn Future<Output = io::Result<()>> + Send + Sync>>;

pub struct Association {
    /// The wait for room to send, while there is one. It shares the socket.
    blocked: Option<Wait>,
    socket: Socket,
    state: State,
}

pub struct Detached {
    socket: SctpSocket,
    state: State,
}

/// Empty only once the socket has been detached or aborted.
struct Socket(Option<Arc<AsyncFd<SctpSocket>>>);

struct State {
    opening: Opening,
    streams: u16,
    last_stream: u16,
    /// The start of the notification being read.
    notice: Vec<u8>,
    /// Kept until the data that came before it has been handed over.
    end: Option<io::Result<()>>,
    /// The kernel reports an error before the data that came ahead of it.
    error: Option<io::Error>,
    has_dropped_a_message: bool,
}

/// Streams are ordered each by itself, so everything stays on stream 0, behind the CER or CEA, until
/// the peer has sent something in return.
#[derive(PartialEq)]
enum Opening {
    NothingSent,
    Sent,
    Confirmed,
}

impl Socket {
    fn get(&self) -> io::Result<&Arc<AsyncFd<SctpSocket>>> {
        self.0.as_ref().ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Some(socket) = &self.0 {
            discard_input(socket.get_ref());
        }
    }
}

impl Association {
    pub(super) fn new(socket: AsyncFd<SctpSocket>) -> Association {
        let state = State {
            opening: Opening::NothingSent,
            // This fails only if the association has ended already, which the first read will tell.
            streams: socket.get_ref().status().map_or(1, |status| status.outstrms.max(1)),
            last_stream: 0,
            notice: Vec::new(),
            end: None,
            error: None,
            has_dropped_a_message: false,
        };
        Association { blocked: None, socket: Socket(Some(Arc::new(socket))), state }
    }

    pub fn local_ips(&self) -> Vec<IpAddr> {
        let mut ips = self.socket.get().and_then(|socket| sys::local_ips(socket.get_ref())).unwrap_or_default();
        ips.retain(|ip| !matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local()));
        ips
    }

    pub fn local(&self) -> Option<std::net::SocketAddr> {
        self.socket.get().ok()?.get_ref().local_addr().ok()
    }

    pub fn abort(mut self) {
        if let Some(socket) = self.socket.0.take() {
            // Should this fail, the close is merely graceful.
            let _ = socket.get_ref().set_linger(Some(Duration::ZERO));
        }
    }

    pub fn detach(mut self) -> io::Result<Detached> {
        self.blocked = None;
        let socket = self.socket.0.take().and_then(Arc::into_inner).ok_or(io::ErrorKind::NotConnected)?;
        Ok(Detached { socket: socket.into_inner(), state: self.state })
    }
}

impl Detached {
    pub fn attach(self) -> io::Result<Association> {
        let socket = Socket(Some(Arc::new(sys::register(self.socket)?)));
        Ok(Association { blocked: None, socket, state: self.state })
    }
}

impl State {
    /// Returns whether more may be waiting.
    fn receive(&mut self, socket: &SctpSocket, buf: &mut ReadBuf<'_>) -> bool {
        let mut filled = 0;
        let outcome = batch::receive(socket, buf.initialize_unfilled(), |buffer, piece| {
            let Piece { place, is_notification, is_last } = piece;
            if self.end.is_some() {
                return;
            }
            if is_notification {
                self.notice.extend(buffer[place].iter().take(NOTICE_LEN - self.notice.len()));
                self.end = is_last.then(|| self.take_notice(socket)).flatten();
            } else if place.is_empty() {
                self.end = Some(self.error.take().map_or(Ok(()), Err));
            } else {
                buffer.copy_within(place.clone(), filled);
                filled += place.len();
            }
        });
        buf.advance(filled);
        if filled > 0 && self.opening == Opening::Sent {
            self.opening = Opening::Confirmed;
        }
        match outcome {
            Ok(has_more) => return has_more || self.error.is_some(),
            Err(_) if self.error.is_some() => self.end = self.error.take().map(Err),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => self.error = Some(error),
        }
        self.error.is_some()
    }

    fn take_notice(&mut self, socket: &SctpSocket) -> Option<io::Result<()>> {
        let notice = std::mem::take(&mut self.notice);
        match u16::from_ne_bytes(*notice.get(NOTICE_LEN - 2..)?.first_chunk()?) {
            COMM_UP => None,
            SHUTDOWN_COMPLETE => Some(Ok(())),
            // The association would carry on, but the peer has forgotten its CER and every request.
            RESTART => Some(Err(io::Error::new(io::ErrorKind::ConnectionReset, "the peer restarted"))),
            _ => {
                let cause = self.error.take().or_else(|| socket.take_error().ok().flatten());
                Some(Err(cause.unwrap_or(io::ErrorKind::ConnectionReset.into())))
            }
        }
    }

    /// A DPR or DPA ends the connection, and on stream 0 it could overtake answers that are being retransmitted.
    fn must_wait(&self, socket: &SctpSocket, bytes: &[u8]) -> bool {
        bytes.len() >= HEADER_LEN
            && Header::of(bytes).command == DISCONNECT_PEER
            && self.last_stream != 0
            && socket.status().is_ok_and(|status| status.unackdata > 0)
    }

    /// Sends the first messages of `bytes`, each whole or not at all, and returns their length.
    fn send(&mut self, socket: &SctpSocket, mut bytes: &[u8]) -> io::Result<usize> {
        let (mut messages, mut count, mut stream) = ([(&[][..], 0); MAX_BATCH], 0, self.last_stream);
        let spreads = self.opening == Opening::Confirmed && self.streams > 1;
        while count < MAX_BATCH && !bytes.is_empty() {
            let length = bytes.first_chunk().and_then(|start| frame_length(*start, bytes.len()).ok());
            let (message, rest) = bytes.split_at(length.unwrap_or(bytes.len()));
            // The base protocol, application 0, keeps stream 0 to itself, so no lost request holds up a watchdog.
            let is_application = message.len() >= HEADER_LEN && message[8..12] != [0; 4];
            let goes_alone = !is_application || message.len() > MAX_BATCHED;
            if goes_alone && count > 0 {
                break;
            } else if is_application && spreads {
                stream = stream % (self.streams - 1) + 1;
                messages[count].1 = stream;
            }
            (messages[count].0, count, bytes) = (message, count + 1, if goes_alone { &[] } else { rest });
        }
        let sent = match batch::send(socket, &messages[..count]) {
            // Its transaction times out. Failing instead would let one message end the association,
            // and after failover every other one.
            Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => {
                if !std::mem::replace(&mut self.has_dropped_a_message, true) {
                    let bytes = messages[0].0.len();
                    tracing::warn!(
                        bytes,
                        "dropped a message larger than the SCTP send buffer; raise net.core.wmem_max"
                    );
                }
                &messages[..1]
            }
            result => &messages[..result?],
        };
        if self.opening == Opening::NothingSent {
            self.opening = Opening::Sent;
        }
        self.last_stream = sent.iter().rfind(|(_, stream)| *stream != 0).map_or(self.last_stream, |last| last.1);
        Ok(sent.iter().map(|(message, _)| message.len()).sum())
    }
}

impl AsyncRead for Association {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Association { socket, state, .. } = self.get_mut();
        let socket = socket.get()?;
        let room = buf.remaining();
        while buf.remaining() == room && room > 0 {
            if let Some(end) = &mut state.end {
                return Poll::Ready(std::mem::replace(end, Ok(())));
            }
            let mut readiness = ready!(socket.poll_read_ready(cx))?;
            if !state.receive(socket.get_ref(), buf) && state.end.is_none() {
                readiness.clear_ready();
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Association {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let Association { socket, state, blocked } = self.get_mut();
        let socket = socket.get()?;
        let mut sent = 0;
        while sent < buf.len() {
            if let Some(wait) = blocked {
                let woken = ready!(wait.as_mut().poll(cx));
                *blocked = None;
                woken?;
            }
            if state.must_wait(socket.get_ref(), &buf[sent..]) {
                if sent > 0 {
                    break;
                }
                *blocked = Some(wait_a_moment());
                continue;
            }
            match state.send(socket.get_ref(), &buf[sent..]) {
                Ok(length) => sent += length,
                // The next call meets the same condition, with nothing to report but that.
                Err(_) if sent > 0 => break,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => *blocked = Some(wait_for_room(socket)),
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
        Poll::Ready(Ok(sent))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Ends both directions, once all that was sent has arrived: SCTP has no half-close.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.socket.get()?.get_ref().shutdown(Shutdown::Write))
    }
}

/// A lost association never becomes writable, and only the future form of readiness can also wait for
/// an error. Readiness is cleared before the next attempt, so no wake-up is missed.
fn wait_for_room(socket: &Arc<AsyncFd<SctpSocket>>) -> Wait {
    let socket = socket.clone();
    Box::pin(async move {
        socket.ready(Interest::WRITABLE | Interest::ERROR).await?.clear_ready();
        Ok(())
    })
}

fn wait_a_moment() -> Wait {
    Box::pin(async {
        let (mut timer, mut is_set) = (Timer::new()?, false);
        std::future::poll_fn(|context| match std::mem::replace(&mut is_set, true) {
            true => Poll::Ready(Ok(())),
            false => timer
                .wake_by(context, Time::ZERO + RECHECK, Time::ZERO)
                .map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending),
        })
        .await
    })
}
