//! How other threads, and the reactor, get a worker's attention.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};

use atomic_waker::AtomicWaker;
use tokio::sync::{mpsc, oneshot};

use super::copies::CopySink;
use super::placement::Lease;
use super::transport::Detached;
use crate::lock::lock;
use crate::relay::capture::Filter;
use crate::relay::incidents::IncidentsSnapshot;
use crate::relay::snapshot::{TraceEvent, WorkerSnapshot};
use crate::relay::{Batch, Link, MAX_TRACES, Parcel, ServerId, Traces};
use crate::time::Time;

pub(super) type TraceSinks = [Option<mpsc::Sender<TraceEvent>>; MAX_TRACES];

pub(super) enum Command {
    /// `received` is what was read while waiting for the CER.
    Accepted {
        stream: Detached,
        link: Link,
        received: Vec<u8>,
        lease: Lease,
    },
    Dialled {
        server: ServerId,
        result: Result<(Detached, Link), String>,
    },
    /// A server from another worker, with its socket if it is connected.
    TakeOver(Parcel, Option<(std::io::Result<Detached>, Option<Lease>)>),
    /// Answered once the worker runs on the newest plan.
    Sync(oneshot::Sender<()>),
    Drain {
        host: String,
        drained: bool,
    },
    /// Answered with the number of connections that the worker has with this peer.
    Reset(String, oneshot::Sender<usize>),
    Traces(Traces, TraceSinks),
    /// Starts the capture in this slot, for what arrives from that time on, or ends it.
    Capture(usize, Option<(Filter, Time, CopySink)>),
    Incidents(oneshot::Sender<IncidentsSnapshot>),
    Snapshot(oneshot::Sender<WorkerSnapshot>),
    Shutdown,
}

/// What has woken a worker.
#[derive(Clone, Copy)]
pub(super) enum Signal {
    Readable(usize),
    Writable(usize),
    Timer,
}

#[derive(Default)]
pub(super) struct Mail {
    pub commands: Vec<Command>,
    pub batch: Batch,
}

/// Its locks are taken once for each batch or socket event, never for a message.
#[derive(Default)]
pub(super) struct Inbox {
    pub task: AtomicWaker,
    signals: Mutex<Vec<Signal>>,
    mail: Mutex<Mail>,
    has_mail: AtomicBool,
    /// Its worker has shut down, and only answers what the others still send it.
    pub is_finished: AtomicBool,
}

impl Inbox {
    pub fn send(&self, command: Command) {
        self.post(|mail| mail.commands.push(command));
    }

    /// Leaves `batch` empty.
    pub fn send_batch(&self, batch: &mut Batch) {
        self.post(|mail| mail.batch.append(batch));
    }

    /// `mail` is empty, and its buffers are left here for the senders.
    #[inline]
    pub fn take_mail(&self, mail: &mut Mail) -> bool {
        let has_mail = self.has_mail.load(Ordering::Acquire);
        if has_mail {
            let mut waiting = lock(&self.mail);
            self.has_mail.store(false, Ordering::Release);
            std::mem::swap(mail, &mut waiting);
        }
        has_mail
    }

    /// `signals` is empty.
    #[inline]
    pub fn take_signals(&self, signals: &mut Vec<Signal>) {
        std::mem::swap(signals, &mut lock(&self.signals));
    }

    /// One task drives all of a worker's sockets, so each gets wakers that say which it is.
    pub fn waker(self: &Arc<Inbox>, signal: Signal) -> Waker {
        Arc::new(Signaller { inbox: self.clone(), signal }).into()
    }

    fn post(&self, add: impl FnOnce(&mut Mail)) {
        {
            let mut mail = lock(&self.mail);
            add(&mut mail);
            self.has_mail.store(true, Ordering::Release);
        }
        self.task.wake();
    }
}

struct Signaller {
    inbox: Arc<Inbox>,
    signal: Signal,
}

impl Wake for Signaller {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        lock(&self.inbox.signals).push(self.signal);
        self.inbox.task.wake();
    }
}
