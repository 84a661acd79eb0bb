//! What an operator asks of a running relay.

use std::sync::Mutex;

use tokio::sync::mpsc;

use super::Node;
use crate::lock::lock;
use crate::net::Error;
use crate::net::inbox::{Command, TraceSinks};
use crate::relay::Traces;
use crate::relay::snapshot::{TraceEvent, WaySnapshot, WorkerSnapshot};
use crate::subscribers::Identity;

const TRACE_BACKLOG: usize = 1024;

#[derive(Default)]
pub(super) struct Observers {
    traces: Mutex<(Traces, TraceSinks)>,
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

    /// Tracing ends when the receiver is dropped.
    pub fn trace(&self, identity: &str) -> Result<mpsc::Receiver<TraceEvent>, Error> {
        let mut canonical = Vec::new();
        Identity::from_text(identity).write_canonical(&mut canonical);
        let (sink, events) = mpsc::channel(TRACE_BACKLOG);
        let slot = self.change_traces(|traces, sinks| {
            let slot = sinks.iter().position(Option::is_none)?;
            traces.set(slot, Some(canonical));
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

    fn change_traces<T>(&self, change: impl FnOnce(&mut Traces, &mut TraceSinks) -> T) -> T {
        let (traces, sinks) = &mut *lock(&self.0.observers.traces);
        let result = change(traces, sinks);
        self.0.control.inboxes.iter().for_each(|inbox| inbox.send(Command::Traces(traces.clone(), sinks.clone())));
        result
    }
}
