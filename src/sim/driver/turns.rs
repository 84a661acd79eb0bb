//! One task for all of a model's connections: each turn reads what is ready and writes what that gave rise to.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::{Duration, Instant};

use atomic_waker::AtomicWaker;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{mpsc, oneshot};

use super::{Event, Finished, Options};
use crate::lock::lock;
use crate::net::Timer;
use crate::net::transport::Stream;
use crate::sim::{Close, ConnectionId, Model};
use crate::time::Time;

const READ_SIZE: usize = 128 * 1024;
/// The reads of one connection in a turn. The second usually only registers the waker.
const READS: usize = 2;
/// Timeouts are at least this far apart, so that a high rate is sent in batches.
const QUANTUM: Duration = Duration::from_micros(100);
/// The longest busy wait.
const SPIN: Duration = Duration::from_micros(200);

/// The connections that have something to read, or room to write.
#[derive(Default)]
struct Ready {
    connections: Mutex<Vec<ConnectionId>>,
    task: AtomicWaker,
}

struct ConnectionWaker(ConnectionId, Arc<Ready>);

impl Wake for ConnectionWaker {
    fn wake(self: Arc<Self>) {
        lock(&self.1.connections).push(self.0);
        self.1.task.wake();
    }
}

struct Socket {
    stream: Stream,
    waker: Waker,
    redial: Option<oneshot::Sender<()>>,
    /// The last turn in which it was read.
    turn: u64,
}

pub struct Turns<M> {
    model: M,
    inbox: mpsc::UnboundedReceiver<Event>,
    options: Options,
    /// By [`ConnectionId`].
    sockets: Vec<Option<Socket>>,
    ready: Arc<Ready>,
    batch: Vec<ConnectionId>,
    buffer: Vec<u8>,
    turn: u64,
    timer: Timer,
    epoch: Instant,
    last_timeout: Time,
    trouble: Option<String>,
    next_complaint: Time,
}

impl<M: Model> Turns<M> {
    pub fn new(model: M, inbox: mpsc::UnboundedReceiver<Event>, options: Options) -> io::Result<Turns<M>> {
        Ok(Turns {
            model,
            inbox,
            options,
            sockets: Vec::new(),
            ready: Arc::default(),
            batch: Vec::new(),
            buffer: vec![0; READ_SIZE],
            turn: 0,
            timer: Timer::new()?,
            epoch: Instant::now(),
            last_timeout: Time::ZERO,
            trouble: None,
            next_complaint: Time::ZERO,
        })
    }

    pub async fn run(mut self, mut observe: impl FnMut(&M)) -> io::Result<Finished<M>> {
        while !self.model.is_finished() {
            poll_fn(|context| self.poll_turn(context, &mut observe)).await?;
            // Lets the runtime look at the sockets, without sleeping.
            tokio::task::yield_now().await;
        }
        Ok(Finished { model: self.model, trouble: self.trouble })
    }

    fn now(&self) -> Time {
        Time::ZERO + self.epoch.elapsed()
    }

    /// Ready if there is more to do at once, or the model has finished.
    fn poll_turn(&mut self, context: &mut Context, observe: &mut impl FnMut(&M)) -> Poll<io::Result<()>> {
        self.turn += 1;
        self.ready.task.register(context.waker());
        while let Poll::Ready(Some(event)) = self.inbox.poll_recv(context) {
            self.handle_event(event);
        }
        let mut batch = std::mem::take(&mut self.batch);
        std::mem::swap(&mut batch, &mut lock(&self.ready.connections));
        for id in batch.drain(..) {
            self.serve(id);
        }
        self.batch = batch;

        let mut now = self.now();
        let deadline = self.deadline();
        if self.options.spin && self.model.wants_precision() && deadline - now <= SPIN {
            while now < deadline {
                std::hint::spin_loop();
                now = self.now();
            }
        }
        if deadline <= now {
            self.model.handle_timeout(now);
            self.last_timeout = now;
            observe(&self.model);
        }
        self.write_all();
        self.sleep(context)
    }

    fn deadline(&self) -> Time {
        let deadline = self.model.poll_deadline();
        if self.model.wants_precision() { deadline } else { deadline.max(self.last_timeout + QUANTUM) }
    }

    fn sleep(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let (now, deadline) = (self.now(), self.deadline());
        let wait = deadline - now;
        let will_spin = self.options.spin && self.model.wants_precision() && wait <= SPIN;
        if wait.is_zero() || will_spin || self.model.is_finished() || !lock(&self.ready.connections).is_empty() {
            return Poll::Ready(Ok(()));
        }
        // Waking early keeps the timer's interrupt, and the time that waking takes, out of the measurement.
        let early = if self.options.spin && wait > QUANTUM { SPIN.min(wait / 3) } else { Duration::ZERO };
        self.timer.wake_by(context, now + (wait - early), now)?;
        Poll::Pending
    }

    fn handle_event(&mut self, event: Event) {
        match event {
            Event::Connected { endpoint, side, stream, redial } => {
                let id = self.model.handle_connected(endpoint, side, stream.local_ips());
                self.sockets.resize_with(self.sockets.len().max(id + 1), || None);
                let waker = Waker::from(Arc::new(ConnectionWaker(id, self.ready.clone())));
                self.sockets[id] = Some(Socket { stream, waker, redial, turn: 0 });
                lock(&self.ready.connections).push(id);
            }
            Event::Trouble(trouble) => self.note(trouble),
            Event::Stop => self.model.handle_stop(self.now()),
        }
    }

    fn note(&mut self, trouble: String) {
        let now = self.now();
        if self.options.complain && self.next_complaint <= now && self.trouble.as_ref() != Some(&trouble) {
            self.next_complaint = now + Duration::from_secs(1);
            eprintln!("{trouble}");
        }
        self.trouble = Some(trouble);
    }

    fn serve(&mut self, id: ConnectionId) {
        let Some(socket) = &mut self.sockets[id] else { return };
        if std::mem::replace(&mut socket.turn, self.turn) == self.turn {
            return;
        }
        self.write(id);
        for _ in 0..READS {
            let Some(socket) = &mut self.sockets[id] else { return };
            let mut buffer = ReadBuf::new(&mut self.buffer);
            let outcome = match Pin::new(&mut socket.stream)
                .poll_read(&mut Context::from_waker(&socket.waker), &mut buffer)
            {
                Poll::Pending => return,
                Poll::Ready(Err(error)) => Err(Close::Fault(error.to_string())),
                Poll::Ready(Ok(())) if buffer.filled().is_empty() => Err(self.describe_end(id)),
                Poll::Ready(Ok(())) => self.model.handle_input(id, buffer.filled(), Time::ZERO + self.epoch.elapsed()),
            };
            self.write_all();
            if let Err(why) = outcome {
                return self.close(id, why);
            }
        }
        lock(&self.ready.connections).push(id);
    }

    fn describe_end(&mut self, id: ConnectionId) -> Close {
        let connection = &self.model.connections()[id];
        Close::Fault(match connection.peer.is_empty() {
            true => "the peer closed the connection without exchanging capabilities".into(),
            false => "the peer closed the connection".into(),
        })
    }

    fn write_all(&mut self) {
        while let Some(id) = self.model.connections().poll_writable() {
            self.write(id);
        }
    }

    fn write(&mut self, id: ConnectionId) {
        if let Poll::Ready(Err(error)) = self.poll_write(id) {
            self.close(id, Close::Fault(error.to_string()));
        }
    }

    fn poll_write(&mut self, id: ConnectionId) -> Poll<io::Result<()>> {
        let Some(Socket { stream, waker, .. }) = &mut self.sockets[id] else { return Poll::Ready(Ok(())) };
        let (connection, context) = (&mut self.model.connections()[id], &mut Context::from_waker(waker));
        while !connection.output().is_empty() {
            match ready!(Pin::new(&mut *stream).poll_write(context, connection.output()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => connection.handle_written(count),
            }
        }
        Pin::new(stream).poll_flush(context)
    }

    fn close(&mut self, id: ConnectionId, why: Close) {
        let Some(socket) = self.sockets[id].take() else { return };
        if why != Close::Agreed {
            if !self.model.connections()[id].is_closing() {
                self.note(format!("{}: {why}", socket.stream.remote()));
            }
            socket.redial.map(|redial| redial.send(()));
        }
        self.model.handle_closed(id, self.now());
    }
}
