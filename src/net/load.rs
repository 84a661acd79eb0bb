//! How near a worker is to the most that it can carry.
//!
//! The time for which it is busy says little: a worker with time to spare makes a system call for each message, and
//! under more load one call serves many. So of the calls on one socket, only those count that it would still have to
//! make if it let messages gather for [`GATHERING`].

use std::time::Duration;

use crate::time::Time;

/// Over which the load is averaged.
const PERIOD: Duration = Duration::from_millis(250);
/// A worker whose turns take this long adds that much to every request, and has no room left.
const GATHERING: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Load {
    since: Time,
    busy: Duration,
    /// The part of that which went into the messages themselves.
    relaying: Duration,
    calls: u32,
    needed_calls: u32,
}

impl Load {
    pub fn new(now: Time) -> Load {
        Load { since: now, ..Load::default() }
    }

    #[inline]
    pub fn count_turn(&mut self, duration: Duration) {
        self.busy += duration;
    }

    #[inline]
    pub fn count_relaying(&mut self, duration: Duration) {
        self.relaying += duration;
    }

    /// `needed_from` is kept for each socket and direction.
    #[inline]
    pub fn count_call(&mut self, needed_from: &mut Time, now: Time) {
        self.calls += 1;
        if now >= *needed_from {
            (self.needed_calls, *needed_from) = (self.needed_calls + 1, now + GATHERING);
        }
    }

    /// From 0 to 1, once in a period.
    #[inline]
    pub fn poll(&mut self, now: Time) -> Option<f64> {
        (now >= self.since + PERIOD).then(|| {
            let Load { since, busy, relaying, calls, needed_calls } = std::mem::replace(self, Load::new(now));
            let needed = if calls == 0 { 1.0 } else { f64::from(needed_calls) / f64::from(calls) };
            (relaying + busy.saturating_sub(relaying).mul_f64(needed)).div_duration_f64(now - since).min(1.0)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of a worker that is never idle. Each turn makes a call of 9 µs on the next socket, for messages of 1 µs each.
    fn load(sockets: usize, messages: u64) -> f64 {
        let (mut load, mut now, mut needed_from) = (Load::new(Time::ZERO), Time::ZERO, vec![Time::ZERO; sockets]);
        let turn = |socket: usize| {
            load.count_call(&mut needed_from[socket], now);
            load.count_relaying(Duration::from_micros(messages));
            load.count_turn(Duration::from_micros(messages + 9));
            now += Duration::from_micros(messages + 9);
            load.poll(now)
        };
        (0..sockets).cycle().find_map(turn).unwrap()
    }

    #[test]
    fn a_busy_worker_is_full_only_if_larger_batches_would_not_help() {
        let percent =
            [(4, 1), (4, 36), (4, 300), (1000, 1)].map(|(sockets, each)| (load(sockets, each) * 100.0).round());
        assert_eq!(percent, [14.0, 83.0, 100.0, 100.0]);
    }
}
