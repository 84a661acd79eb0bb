//! What an operator asks of a running relay.

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use tokio::sync::mpsc;

use super::Node;
use crate::lock::lock;
use crate::net::inbox::{Command, TraceSinks};
use crate::net::{Copies, Error, copies};
use crate::relay::Traces;
use crate::relay::capture::{Filter, MAX_CAPTURES};
use crate::relay::incidents::{Incident, IncidentsSnapshot};
use crate::relay::snapshot::{TraceEvent, WaySnapshot, WorkerSnapshot};
use crate::subscribers::Sought;
use crate::time::Time;

const TRACE_BACKLOG: usize = 1024;

#[derive(Default)]
pub(super) struct Observers {
    traces: Mutex<(Traces, TraceSinks)>,
    /// Which slots are taken.
    captures: Mutex<[bool; MAX_CAPTURES]>,
}

impl Node {
    /// One for each worker that is running.
    pub async fn snapshots(&self) -> Vec<WorkerSnapshot> {
        let mut snapshots = self.ask_workers(Command::Snapshot).await;
        if let Some(first) = snapshots.first_mut() {
            first.totals.closures.iter_mut().zip(self.0.control.closures()).for_each(|(sum, more)| *sum += more);
        }
        snapshots
    }

    /// How many ways back are known, and the `limit` that were used last.
    pub fn ways(&self, limit: usize) -> (usize, Vec<WaySnapshot>) {
        self.0.control.plan().ways(limit, self.0.control.clock.now())
    }

    pub fn set_draining(&self, host: &str, drained: bool) -> Result<(), Error> {
        let worker = self.0.control.plan().worker_of_server(host).ok_or_else(|| Error::UnknownServer(host.into()))?;
        self.0.control.inboxes[worker].send(Command::Drain { host: host.into(), drained });
        Ok(())
    }

    /// Returns how many connections are being closed. A server that has none is dialled at once.
    pub async fn reset(&self, peer: &str) -> Result<usize, Error> {
        let connections = self.ask_workers(|reply| Command::Reset(peer.into(), reply)).await.into_iter().sum();
        let is_known = connections > 0 || self.0.control.plan().worker_of_server(peer).is_some();
        if is_known { Ok(connections) } else { Err(Error::UnknownPeer(peer.into())) }
    }

    /// Tracing ends when the receiver is dropped.
    pub fn trace(&self, identity: &str) -> Result<mpsc::Receiver<TraceEvent>, Error> {
        let (sink, events) = mpsc::channel(TRACE_BACKLOG);
        let slot = self.change_traces(|traces, sinks| {
            let slot = sinks.iter().position(Option::is_none)?;
            traces.set(slot, Some(Sought::new(identity)));
            sinks[slot] = Some(sink.clone());
            Some(slot)
        });
        let (node, slot) = (self.clone(), slot.ok_or(Error::TooManyTraces)?);
        tokio::spawn(async move {
            sink.closed().await;
            node.change_traces(|traces, sinks| {
                traces.set(slot, None);
                sinks[slot] = None;
            });
        });
        Ok(events)
    }

    /// Returns once every worker is copying. That lasts until `end`, or until the result is dropped.
    pub async fn capture(&self, filter: Filter, end: impl Future + Send + 'static) -> Result<Copies, Error> {
        let slot = {
            let mut slots = lock(&self.0.observers.captures);
            let free = slots.iter().position(|&is_taken| !is_taken).ok_or(Error::TooManyCaptures)?;
            slots[free] = true;
            free
        };
        let (node, since, (sink, copies)) = (self.clone(), self.0.control.clock.now(), copies::channel(self.epoch()));
        for inbox in &self.0.control.inboxes {
            inbox.send(Command::Capture(slot, Some((filter.clone(), since, sink.clone()))));
        }
        tokio::spawn(async move {
            tokio::select! {
                _ = end => {}
                () = sink.closed() => {}
            }
            node.0.control.inboxes.iter().for_each(|inbox| inbox.send(Command::Capture(slot, None)));
            lock(&node.0.observers.captures)[slot] = false;
        });
        self.ask_workers(Command::Sync).await;
        Ok(copies)
    }

    /// The oldest first, and the wall-clock time from which their times count.
    pub async fn incidents(&self) -> (Vec<Incident>, Duration) {
        (IncidentsSnapshot::merge(self.ask_workers(Command::Incidents).await), self.epoch())
    }

    /// By the wall clock as it is now, which may have been set since the start.
    fn epoch(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(self.0.control.clock.now() - Time::ZERO)
    }

    fn change_traces<T>(&self, change: impl FnOnce(&mut Traces, &mut TraceSinks) -> T) -> T {
        let (traces, sinks) = &mut *lock(&self.0.observers.traces);
        let result = change(traces, sinks);
        self.0.control.inboxes.iter().for_each(|inbox| inbox.send(Command::Traces(traces.clone(), sinks.clone())));
        result
    }
}
