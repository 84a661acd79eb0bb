//! Keeping peers from flooding the log.

use std::time::Duration;

use crate::time::Time;

const BURST: u32 = 50;
const INTERVAL: Duration = Duration::from_millis(200);

/// Allows a burst of lines, and then five a second.
#[derive(Debug, Default)]
pub struct LogLimit {
    paid_until: Time,
    dropped: u64,
}

impl LogLimit {
    /// Whether to log a line. The first after a gap is preceded by the number that were left out.
    pub fn allows(&mut self, now: Time) -> bool {
        if self.paid_until > now + BURST * INTERVAL {
            self.dropped += 1;
            return false;
        }
        self.paid_until = self.paid_until.max(now) + INTERVAL;
        if self.dropped > 0 {
            tracing::warn!(
                "{} log lines were left out; the metrics count every event",
                std::mem::take(&mut self.dropped)
            );
        }
        true
    }
}
