//! Spreading a backlog over the server's latency. Answers that come in a clump would otherwise be replaced by a clump
//! of requests, which overflows a short queue in the server, however low the limit.

use std::time::Duration;

use crate::time::Time;

/// The pace is this many times what the limit lets through, so that it is still the limit which sets the rate.
const HASTE: f32 = 1.5;
/// No timer is finer.
const GRAIN: Duration = Duration::from_millis(1);

#[derive(Debug, Default)]
pub struct Pace {
    next: Time,
    /// Whether nothing else has held requests back since this did. What a late timer has cost is then made up for.
    is_owing: bool,
}

impl Pace {
    #[inline]
    pub fn is_due(&mut self, now: Time) -> bool {
        self.is_owing |= now + GRAIN < self.next;
        now + GRAIN >= self.next
    }

    /// Something else holds requests back, or there are none.
    #[inline]
    pub fn rest(&mut self) {
        self.is_owing = false;
    }

    /// Of a request that is sent, when the limit lets one through in so many seconds.
    #[inline]
    pub fn count(&mut self, seconds: f32, now: Time) {
        let interval = Duration::from_nanos((1e9 / HASTE * seconds) as u64);
        // Two may go together, or every chance gap between answers would cost rate.
        self.next = if self.is_owing { self.next + interval } else { (self.next + interval).max(now) };
    }

    /// When to ask again.
    #[inline]
    pub fn deadline(&self) -> Time {
        if self.is_owing { self.next } else { Time::NEVER }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many may go at that moment, when the limit lets one through every 3 ms.
    fn send(pace: &mut Pace, millis: u64) -> usize {
        let now = Time::ZERO + Duration::from_millis(millis);
        std::iter::from_fn(|| pace.is_due(now).then(|| pace.count(0.003, now))).count()
    }

    #[test]
    fn a_late_timer_costs_nothing_and_a_rest_earns_nothing() {
        let pace = &mut Pace::default();
        assert_eq!([send(pace, 100), send(pace, 102), send(pace, 122)], [2, 1, 10]);
        pace.rest();
        assert_eq!(send(pace, 500), 2);
    }
}
