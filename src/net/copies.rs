//! The way of captured messages from the workers to whoever writes them out. A worker never waits for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::mpsc;

use crate::relay::capture::{Record, Tap};

/// The bytes that may wait for one capture's reader. Each worker may add as much again in one turn.
const BACKLOG: usize = 8 << 20;

#[derive(Default)]
struct Account {
    waiting: AtomicUsize,
    dropped: AtomicU64,
}

#[derive(Clone)]
pub(super) struct CopySink {
    /// Bounded by the account.
    records: mpsc::UnboundedSender<Vec<Record>>,
    account: Arc<Account>,
}

/// What a capture has copied. A transaction's records come in their order, whichever workers made them.
pub struct Copies {
    records: mpsc::UnboundedReceiver<Vec<Record>>,
    account: Arc<Account>,
    /// The wall-clock time at `Time::ZERO`.
    pub epoch: Duration,
}

pub(super) fn channel(epoch: Duration) -> (CopySink, Copies) {
    let ((sender, receiver), account) = (mpsc::unbounded_channel(), Arc::new(Account::default()));
    (CopySink { records: sender, account: account.clone() }, Copies { records: receiver, account, epoch })
}

fn size(records: &[Record]) -> usize {
    records.iter().map(Record::size).sum()
}

impl CopySink {
    /// Empties the tap, and tells it how much more it may copy.
    pub fn take_from(&self, tap: &mut Tap) {
        if tap.dropped > 0 {
            self.account.dropped.fetch_add(std::mem::take(&mut tap.dropped), Relaxed);
        }
        if !tap.records.is_empty() {
            self.account.waiting.fetch_add(size(&tap.records), Relaxed);
            // The capture has ended, which the worker is about to hear.
            self.records.send(std::mem::take(&mut tap.records)).ok();
        }
        tap.room = BACKLOG.saturating_sub(self.account.waiting.load(Relaxed));
    }

    pub async fn closed(&self) {
        self.records.closed().await;
    }
}

impl Copies {
    /// Blocks the thread. `None` once the capture has ended.
    pub fn wait_for_more(&mut self) -> Option<Vec<Record>> {
        self.records.blocking_recv().inspect(|records| _ = self.account.waiting.fetch_sub(size(records), Relaxed))
    }

    /// How many messages were not copied, because too many were waiting.
    pub fn dropped(&self) -> u64 {
        self.account.dropped.load(Relaxed)
    }
}
