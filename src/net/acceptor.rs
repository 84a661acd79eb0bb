//! From an accepted socket to a worker: the limits on connections, the TLS handshake and the wait for the CER.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio::io::AsyncReadExt;
use tokio::task::JoinHandle;

use super::Settings;
use super::control::Control;
use super::inbox::Command;
use super::placement::Lease;
use super::transport::{Incoming, Listener, Stream};
use crate::lock::lock;
use crate::relay::Link;
use crate::relay::stats::Closure;
use crate::wire::codes::avp;
use crate::wire::{Avps, FrameError, MAX_IDENTITY_LEN, frame_length};

/// A stranger gets to use much less memory than a peer.
const MAX_CER: usize = 32 * 1024;
/// After a failed accept, which is mostly a lack of file descriptors, and would fail again at once.
const PAUSE: Duration = Duration::from_millis(100);
/// For the admin interface, files, name look-ups and Redis.
const SPARE_FILES: usize = 96;
const FILES_PER_WORKER: usize = 4;

/// The connections of all listeners that have not sent their CER, oldest first.
#[derive(Default)]
pub(super) struct Handshakes {
    next: u64,
    running: BTreeMap<u64, (JoinHandle<()>, SocketAddr)>,
}

/// `max_connections`, or fewer if that many would leave no file descriptors for dialling servers and for reloads.
fn connection_limit(settings: &Settings) -> usize {
    let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize);
    let own = SPARE_FILES + FILES_PER_WORKER * settings.workers + settings.listeners.len() + settings.dial.len();
    settings.max_connections.min(files - own.min(files / 2))
}

/// The oldest connection without a CER gives up its place: a real peer sends its CER at once, so idle connections
/// cannot keep it out.
async fn make_way(handshakes: &Mutex<Handshakes>, control: &Control) {
    let Some((_, (task, remote))) = lock(handshakes).running.pop_first() else { return };
    task.abort();
    if task.await.is_err() {
        control.count_closure(Closure::TooManyHandshakes, remote, "it sent no CER, and had to make way for another");
    }
}

pub(super) async fn accept(listener: Listener, control: Arc<Control>, handshakes: Arc<Mutex<Handshakes>>) {
    let limit = connection_limit(&control.settings());
    if limit < control.settings().max_connections {
        tracing::warn!("there are file descriptors for only {limit} connections; raise `ulimit -n` or LimitNOFILE");
    }
    loop {
        let incoming = match listener.accept().await {
            Ok(incoming) => incoming,
            Err(error) => {
                control.count_closure(
                    Closure::AcceptFailed,
                    listener.local_address(),
                    format!("cannot accept: {error}"),
                );
                tokio::time::sleep(PAUSE).await;
                continue;
            }
        };
        let (settings, remote) = (control.settings(), incoming.remote());
        let limit = connection_limit(&settings);
        if lock(&handshakes).running.len() >= settings.max_handshakes || control.placement.is_full(limit) {
            make_way(&handshakes, &control).await;
        }
        let Some(lease) = control.placement.lease(limit) else {
            let why = format!("the limit of {limit} connections is reached");
            control.count_closure(Closure::TooManyConnections, remote, why);
            continue;
        };
        {
            let Handshakes { next, running } = &mut *lock(&handshakes);
            *next += 1;
            let (number, control, handshakes) = (*next, control.clone(), handshakes.clone());
            let task = tokio::spawn(async move {
                let timeout = settings.relay.limits.handshake_timeout;
                let late = Err((Closure::HandshakeTimeout, "no CER within handshake_timeout".into()));
                if let Err((closure, why)) =
                    tokio::time::timeout(timeout, greet(incoming, lease, &control)).await.unwrap_or(late)
                {
                    control.count_closure(closure, remote, why);
                }
                lock(&handshakes).running.remove(&number);
            });
            running.insert(number, (task, remote));
        }
        tokio::task::yield_now().await;
    }
}

type Failure = (Closure, String);

async fn greet(incoming: Incoming, mut lease: Lease, control: &Control) -> Result<(), Failure> {
    let settings = control.settings();
    let mut stream =
        incoming.establish(settings.tls.as_ref()).await.map_err(|error| (Closure::Tls, error.to_string()))?;
    let mut received = Vec::with_capacity(1024);
    let length = match read_first(&mut stream, &mut received, settings.relay.limits.max_message.min(MAX_CER)).await {
        Ok(length) => length,
        Err(failure) => {
            stream.abort();
            return Err(failure);
        }
    };
    // Only to pick the worker and check the certificate. The worker judges the CER.
    let host = Avps::of(&received[..length]).get(avp::ORIGIN_HOST).map_or(&[][..], |host| host.data);
    let host = String::from_utf8_lossy(&host[..host.len().min(MAX_IDENTITY_LEN)]).into_owned();
    let link = link(&stream, &host);
    let worker = lease.place(&host, &link, &control.plan());
    let stream = stream.detach().map_err(|error| (Closure::Lost, error.to_string()))?;
    control.inboxes[worker].send(Command::Accepted { stream, link, received, lease });
    Ok(())
}

/// Reads until `received` starts with a whole message, and returns its length.
async fn read_first(stream: &mut Stream, received: &mut Vec<u8>, max_message: usize) -> Result<usize, Failure> {
    loop {
        match received.first_chunk().map(|start| frame_length(*start, max_message)) {
            Some(Ok(length)) if received.len() >= length => return Ok(length),
            Some(Err(error @ FrameError::TooLarge(_))) => return Err((Closure::MessageTooLarge, error.to_string())),
            Some(Err(error)) => return Err((Closure::Unframeable, format!("this is not Diameter: {error}"))),
            _ => {}
        }
        if stream.read_buf(received).await.map_err(|error| (Closure::Lost, error.to_string()))? == 0 {
            return Err((Closure::Lost, "it closed the connection".into()));
        }
    }
}

/// `host` is the name that the peer gives, or is expected to.
pub(super) fn link(stream: &Stream, host: &str) -> Link {
    let certified = stream.certificate().map(|certificate| certificate.is_valid_for(host));
    Link { remote: stream.remote(), local_ips: stream.local_ips(), certified }
}
