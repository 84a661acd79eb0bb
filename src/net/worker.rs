//! A thread that carries traffic.
//!
//! It runs a single task. Each turn reads all that is there, lets the relay work, and then writes to each
//! connection that has output, so batches form by themselves under load and nothing waits for one to fill.

use std::future::{Future, poll_fn};
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};

use tokio::sync::{mpsc, watch};

use super::clock::Clock;
use super::copies::CopySink;
use super::inbox::{Command, Inbox, Mail, Signal, TraceSinks};
use super::placement::Lease;
use super::sockets::Sockets;
use super::timer::Timer;
use super::transport::{Detached, Stream};
use crate::relay::capture::MAX_CAPTURES;
use crate::relay::{ConnectionId, Effect, Plan, Relay, ServerId, Start};
use crate::time::Time;

pub(super) struct DialRequest {
    pub worker: usize,
    pub server: ServerId,
    pub host: String,
}

/// A worker's ties to the rest of the process.
pub(super) struct Ties {
    pub index: usize,
    pub clock: Clock,
    pub inboxes: Vec<Arc<Inbox>>,
    pub plans: watch::Receiver<Arc<Plan>>,
    /// Bounded by the number of servers, as each has one dial at a time.
    pub dials: mpsc::UnboundedSender<DialRequest>,
}

/// Does all that can fail, and gives what the thread is to run until the relay has shut down.
pub(super) fn prepare(ties: Ties) -> io::Result<impl FnOnce() + Send> {
    // With a single task, the default interval would let a stream of batches starve the sockets for 61 turns.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().event_interval(2).build()?;
    let timer = {
        let _context = runtime.enter();
        Timer::new()
    };
    let timer = match timer {
        Ok(timer) => timer,
        Err(error) => {
            // A plain drop would block the control runtime.
            runtime.shutdown_background();
            return Err(error);
        }
    };
    // Spawned, so that the reactor wakes it without a system call. Unconstrained, as it has budgets of its own.
    let task = runtime.spawn(tokio::task::coop::unconstrained(async move {
        let mut worker = Worker::new(ties, timer);
        poll_fn(|context| worker.poll(context)).await
    }));
    Ok(move || {
        if let Err(failure) = runtime.block_on(task).map_err(io::Error::from).flatten() {
            tracing::error!("a worker has failed: {failure}");
        }
    })
}

struct Worker {
    ties: Ties,
    inbox: Arc<Inbox>,
    relay: Relay,
    sockets: Sockets,
    signals: Vec<Signal>,
    mail: Mail,
    trace_sinks: TraceSinks,
    copy_sinks: [Option<CopySink>; MAX_CAPTURES],
    timer: Timer,
    timer_waker: Waker,
}

/// After a failure too, the others must not wait for it.
impl Drop for Worker {
    fn drop(&mut self) {
        self.are_all_finished();
    }
}

impl Worker {
    fn new(mut ties: Ties, timer: Timer) -> Worker {
        let (inbox, now) = (ties.inboxes[ties.index].clone(), ties.clock.now());
        let start = Start { worker: ties.index, seed: fastrand::u64(..), unix_time: ties.clock.unix_time };
        let plan = ties.plans.borrow_and_update().clone();
        Worker {
            relay: Relay::new(plan, start, now),
            sockets: Sockets::new(inbox.clone(), ties.clock),
            signals: Vec::new(),
            mail: Mail::default(),
            trace_sinks: TraceSinks::default(),
            copy_sinks: Default::default(),
            timer,
            timer_waker: inbox.waker(Signal::Timer),
            inbox,
            ties,
        }
    }

    fn poll(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.inbox.task.register(context.waker());
        let start = self.ties.clock.now();
        if let Some(load) = self.sockets.load.poll(start) {
            self.relay.handle_load(load);
        }

        // A capture's reader may have caught up since the last turn.
        self.send_copies();
        self.inbox.take_signals(&mut self.signals);
        for signal in self.signals.drain(..) {
            match signal {
                Signal::Readable(index) => self.sockets.mark_readable(index, &self.relay, start),
                Signal::Writable(index) => self.sockets.write(index, &mut self.relay, start),
                Signal::Timer => self.timer.handle_woken(),
            }
        }
        if self.inbox.take_mail(&mut self.mail) {
            self.read_mail(start);
            self.sockets.load.count_relaying(self.ties.clock.now() - start);
        }
        self.sockets.read_ready(&mut self.relay);
        // After reading, so that a stall of our own is not taken for a server's silence.
        if start >= self.relay.poll_deadline() {
            self.relay.handle_timeout(start);
        }
        self.flush(start);
        if self.relay.is_finished() && self.are_all_finished() {
            return Poll::Ready(Ok(()));
        }

        let end = self.ties.clock.now();
        self.arm_timer(end)?;
        if self.sockets.has_unread() {
            // Comes back once the reactor has been polled.
            let _ = pin!(tokio::task::yield_now()).poll(context);
        }
        self.sockets.load.count_turn(end - start);
        Poll::Pending
    }

    /// A worker that ended before the others would leave a request that crosses to it unanswered, and its sender waiting.
    #[cold]
    fn are_all_finished(&self) -> bool {
        if !self.inbox.is_finished.swap(true, SeqCst) {
            self.ties.inboxes.iter().for_each(|inbox| inbox.task.wake());
        }
        self.ties.inboxes.iter().all(|inbox| inbox.is_finished.load(SeqCst))
    }

    fn read_mail(&mut self, now: Time) {
        // After taking the mail, so that our plan is at least as new as any sender's.
        if self.ties.plans.has_changed().unwrap_or(false) {
            let plan = self.ties.plans.borrow_and_update().clone();
            self.relay.handle_plan(plan, now);
        }
        self.relay.handle_batch(&mut self.mail.batch, now);
        for command in std::mem::take(&mut self.mail.commands) {
            // A new connection may take the index of one whose last words are still to be written.
            self.carry_out_effects();
            self.obey(command, now);
        }
    }

    fn obey(&mut self, command: Command, now: Time) {
        match command {
            Command::Accepted { stream, link, received, lease } => {
                let id = self.relay.handle_accepted(link, now);
                self.attach(id, Ok(stream), Some(lease), now);
                self.relay.handle_input(id, &received, now);
            }
            Command::Dialled { server, result } => {
                let (stream, link) = match result.map(|(stream, link)| (stream.attach(), link)) {
                    Ok((Ok(stream), link)) => (Some(stream), Ok(link)),
                    Ok((Err(error), _)) => (None, Err(error.to_string())),
                    Err(why) => (None, Err(why)),
                };
                if let (Some(id), Some(stream)) = (self.relay.handle_dialled(server, link, now), stream) {
                    self.adopt(id, stream, None, now);
                }
            }
            Command::TakeOver(parcel, socket) => {
                if let (Some(id), Some((stream, lease))) = (self.relay.handle_parcel(parcel, now), socket) {
                    self.attach(id, stream, lease, now);
                }
            }
            Command::Sync(done) => drop(done.send(())),
            Command::Drain { host, drained } => self.relay.handle_drain(&host, drained, now),
            Command::Reset(peer, reply) => drop(reply.send(self.relay.handle_reset(&peer, now))),
            Command::Traces(traces, sinks) => {
                self.relay.handle_traces(traces, now);
                self.trace_sinks = sinks;
            }
            Command::Capture(slot, capture) => {
                let (capture, sink) = capture.map(|(filter, since, sink)| ((filter, since), sink)).unzip();
                // Before, for the last copies of one that ends. After, to give a new one its room.
                self.send_copies();
                self.relay.handle_capture(slot, capture);
                self.copy_sinks[slot] = sink;
                self.send_copies();
            }
            Command::Incidents(reply) => drop(reply.send(self.relay.incidents())),
            Command::Snapshot(reply) => drop(reply.send(self.relay.snapshot(now))),
            Command::Shutdown => self.relay.handle_shutdown(now),
        }
    }

    fn attach(&mut self, id: ConnectionId, stream: io::Result<Detached>, lease: Option<Lease>, now: Time) {
        match stream.and_then(Detached::attach) {
            Ok(stream) => self.adopt(id, stream, lease, now),
            Err(error) => self.relay.handle_closed(id, &error.to_string(), now),
        }
    }

    fn adopt(&mut self, id: ConnectionId, stream: Stream, lease: Option<Lease>, now: Time) {
        if let Some(local) = stream.local() {
            self.relay.handle_socket(id, local, stream.scheme().name());
        }
        self.sockets.insert(id, stream, lease, now);
    }

    #[inline]
    fn flush(&mut self, now: Time) {
        self.sockets.write_all(&mut self.relay, now);
        self.send_copies();
        // After the writes: one that fails gives other workers something to do, and a woken worker may take our core.
        self.send_batches();
        self.carry_out_effects();
        while let Some((slots, event)) = self.relay.poll_trace() {
            for (_, sink) in self.trace_sinks.iter().enumerate().filter(|(slot, _)| slots & 1 << slot != 0) {
                // A reader that falls behind misses events rather than slowing traffic.
                if let Some(sink) = sink {
                    sink.try_send(event.clone()).ok();
                }
            }
        }
    }

    #[inline]
    fn send_copies(&mut self) {
        for tap in self.relay.taps() {
            self.copy_sinks[tap.slot].iter().for_each(|sink| sink.take_from(tap));
        }
    }

    #[inline]
    fn send_batches(&mut self) {
        for (worker, inbox) in self.ties.inboxes.iter().enumerate() {
            let outbox = self.relay.outbox(worker);
            if !outbox.is_empty() {
                inbox.send_batch(outbox);
            }
        }
    }

    fn carry_out_effects(&mut self) {
        while let Some(effect) = self.relay.poll_effect() {
            match effect {
                Effect::Dial { server, host } => {
                    // It fails only when the process is ending.
                    let _ = self.ties.dials.send(DialRequest { worker: self.ties.index, server, host });
                }
                Effect::Close { connection, last_words, abort } => self.sockets.close(connection, &last_words, abort),
                Effect::HandOver { worker, connection, parcel } => {
                    let socket = connection.and_then(|id| self.sockets.detach(id));
                    self.ties.inboxes[worker].send(Command::TakeOver(parcel, socket));
                }
            }
        }
    }

    /// The timer is only ever moved forward in time after it has fired, so a turn seldom touches it.
    #[inline]
    fn arm_timer(&mut self, now: Time) -> io::Result<()> {
        let deadline = self.relay.poll_deadline();
        if !self.timer.is_set_for(deadline) {
            self.timer.wake_by(&mut Context::from_waker(&self.timer_waker), deadline, now)?;
        }
        Ok(())
    }
}
