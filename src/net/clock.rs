//! The real clock, which all workers share.

use std::time::{Duration, Instant, SystemTime};

use crate::time::Time;

#[derive(Clone, Copy)]
pub(super) struct Clock {
    start: Instant,
    /// The wall-clock time at [`Time::ZERO`].
    pub unix_time: Duration,
}

impl Clock {
    pub fn start() -> Clock {
        Clock { start: Instant::now(), unix_time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() }
    }

    #[inline]
    pub fn now(&self) -> Time {
        Time::ZERO + self.start.elapsed()
    }
}
