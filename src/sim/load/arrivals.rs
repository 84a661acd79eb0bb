//! When the procedures of an open loop begin.

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::Time;

pub struct Arrivals {
    start: Time,
    /// Seconds from the start to the next one. Adding up rounded gaps would drift.
    offset: f64,
    next: Time,
    per_second: f64,
    changes: VecDeque<(Duration, f64)>,
    poisson: bool,
    burst: u32,
    /// How many of the present burst have begun.
    begun: u32,
}

impl Arrivals {
    pub fn new(per_second: f64, changes: &[(Duration, f64)], poisson: bool, burst: u32, start: Time) -> Arrivals {
        let changes = changes.iter().copied().collect();
        Arrivals { start, offset: 0.0, next: start, per_second, changes, poisson, burst, begun: 0 }
    }

    #[inline]
    pub fn next(&self) -> Time {
        self.next
    }

    #[inline]
    pub fn advance(&mut self, random: &mut fastrand::Rng) {
        self.begun += 1;
        if self.begun < self.burst {
            return;
        }
        let gaps = if self.poisson { -(1.0 - random.f64()).ln() } else { 1.0 };
        self.offset += gaps * f64::from(std::mem::take(&mut self.begun)) / self.per_second;
        while let Some((at, per_second)) = self.changes.pop_front_if(|(at, _)| at.as_secs_f64() <= self.offset) {
            (self.offset, self.per_second) = (at.as_secs_f64(), per_second);
        }
        self.next = self.start + Duration::from_nanos((self.offset * 1e9 + 0.5) as u64);
    }
}
