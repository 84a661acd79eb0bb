//! `GET /capture`: the messages that pass, streamed as pcapng for a bounded time and up to a bounded size.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Body;
use tokio::sync::mpsc;

use super::pcapng::{CONTENT_TYPE, Frame, Pcapng};
use super::sieve::Sieve;
use crate::admin::query::{Failure, Query, bad_request};
use crate::admin::reply::{self, Reply};
use crate::admin::server::Caller;
use crate::net::{Copies, Node};
use crate::relay::capture::{Filter, Packet, Way};
use crate::rewrite::command_codes;
use crate::subscribers::Sought;
use crate::time::Time;
use crate::wire::name;

const DEFAULT_DURATION: Duration = Duration::from_secs(60);
const DEFAULT_SIZE: usize = 100 << 20;
const SMALLEST_SIZE: usize = 1 << 10;
/// Kept free for the statistics that end the file.
const LAST_WORDS: usize = 256;

pub(in crate::admin) async fn start(node: &Node, query: Query<'_>, caller: &Caller) -> Result<Reply, Failure> {
    query.allow_only(&["seconds", "bytes", "user", "peer", "commands", "failures"])?;
    let (duration, max_size) = (query.duration(DEFAULT_DURATION)?, query.number("bytes")?.unwrap_or(DEFAULT_SIZE));
    if max_size < SMALLEST_SIZE {
        return Err(bad_request(format!("a capture needs room for at least {SMALLEST_SIZE} bytes")));
    }
    let filter = filter(query)?;
    let (sieve, file) = (Sieve::new(filter.only_failures), Pcapng::new(&node.settings().relay.host));
    let (chunks, body) = mpsc::channel(1);
    let reader = chunks.clone();
    let end = async move { drop(tokio::time::timeout(duration, reader.closed()).await) };
    let copies = node.capture(filter, end).await.map_err(bad_request)?;
    tracing::info!(seconds = duration.as_secs(), caller = %caller.remote, "capturing messages");
    // Off the control thread, which also accepts Diameter connections.
    tokio::task::spawn_blocking(move || Recording { copies, sieve, file, chunks, room: max_size - LAST_WORDS }.run());
    Ok(reply::stream(StatusCode::OK, CONTENT_TYPE, Chunks(body).boxed()))
}

fn filter(query: Query) -> Result<Filter, Failure> {
    // An empty value, as from an unset shell variable, must not stand for everything.
    let given = |name| query.get(name).map(|_| query.required(name)).transpose();
    let peer = given("peer")?;
    if peer.as_ref().is_some_and(|peer| !name::is_valid(peer.as_bytes())) {
        return Err(bad_request("a peer is a name, a *.suffix or an IP address"));
    }
    let mut commands = Vec::new();
    for command in given("commands")?.iter().flat_map(|list| list.split(',')) {
        commands.extend(command_codes(command).map_err(bad_request)?);
    }
    let only_failures = match given("failures")?.as_deref() {
        None | Some("false") => false,
        Some("true") => true,
        Some(_) => return Err(bad_request("failures must be true or false")),
    };
    Ok(Filter { user: given("user")?.map(|user| Sought::new(&user)), peer, commands, only_failures })
}

struct Recording {
    copies: Copies,
    sieve: Sieve,
    file: Pcapng,
    chunks: mpsc::Sender<Bytes>,
    /// The bytes that the file may still grow by, not counting what waits in `file`.
    room: usize,
}

impl Recording {
    /// `None` if the reader has left.
    fn run(mut self) -> Option<()> {
        let mut reported = 0;
        self.send()?;
        while let Some(records) = self.copies.wait_for_more() {
            for record in records {
                for packet in self.sieve.sift(record) {
                    if !self.add(|file, epoch| file.frame(frame(&packet, epoch))) {
                        return self.finish("the size limit is reached");
                    }
                }
            }
            // At once, so that a reader who stops early knows too.
            let dropped = self.dropped();
            if dropped > reported && self.add(|file, _| file.statistics(now(), dropped, None)) {
                reported = dropped;
            }
            self.send()?;
        }
        self.finish("the time is up")
    }

    fn dropped(&self) -> u64 {
        self.copies.dropped() + self.sieve.dropped
    }

    /// Takes back what `write` has written if there is no room for it.
    fn add(&mut self, write: impl FnOnce(&mut Pcapng, Duration)) -> bool {
        let before = self.file.output().len();
        write(&mut self.file, self.copies.epoch);
        let fits = self.file.output().len() <= self.room;
        if !fits {
            self.file.output().truncate(before);
        }
        fits
    }

    fn finish(mut self, why: &str) -> Option<()> {
        self.file.statistics(now(), self.dropped(), Some(why));
        self.send()
    }

    fn send(&mut self) -> Option<()> {
        let chunk = std::mem::take(self.file.output());
        self.room = self.room.saturating_sub(chunk.len());
        if chunk.is_empty() { Some(()) } else { self.chunks.blocking_send(chunk.into()).ok() }
    }
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn frame(packet: &Packet, epoch: Duration) -> Frame<'_> {
    let Packet { time, leg, way, length, bytes } = packet;
    let (preposition, peer) = (if *way == Way::Sent { "to" } else { "from" }, leg.peer().unwrap_or("a new peer"));
    let comment = format!("{preposition} {peer} over {}", leg.transport);
    Frame { time: epoch + (*time - Time::ZERO), leg: Some(leg), way: *way, bytes, length: *length, comment }
}

/// Dropping it, as hyper does when the caller hangs up, ends the capture.
struct Chunks(mpsc::Receiver<Bytes>);

impl Body for Chunks {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<hyper::body::Frame<Bytes>, Infallible>>> {
        self.0.poll_recv(context).map(|chunk| Some(Ok(hyper::body::Frame::data(chunk?))))
    }
}
