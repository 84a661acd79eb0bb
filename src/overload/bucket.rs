//! Holding a rate, with the leaky bucket of RFC 8582 §8.3.

use std::time::Duration;

use super::Lane;
use crate::time::{Time, nanos};

/// The bucket's level is how far `empty_at` lies ahead.
#[derive(Clone, Debug)]
struct Bucket {
    interval: Duration,
    empty_at: Time,
}

impl Bucket {
    fn new(per_second: u32) -> Bucket {
        Bucket { interval: Duration::from_secs(1) / per_second.max(1), empty_at: Time::ZERO }
    }

    #[inline]
    fn add(&mut self, now: Time) {
        self.empty_at = self.empty_at.max(now) + self.interval;
    }
}

/// Spaces out requests that can wait.
#[derive(Clone, Debug)]
pub struct Pacer(Bucket);

impl Pacer {
    /// How often whoever waits should look again.
    pub const TICK: Duration = Duration::from_millis(2);
    /// Covers a late timer, which would otherwise cost rate.
    const TOLERANCE: Duration = Duration::from_millis(10);

    pub fn new(per_second: u32) -> Pacer {
        Pacer(Bucket::new(per_second))
    }

    #[inline]
    pub fn is_ready(&self, now: Time) -> bool {
        self.0.empty_at <= now + Pacer::TOLERANCE
    }

    #[inline]
    pub fn count(&mut self, now: Time) {
        self.0.add(now);
    }
}

/// Passes or refuses at once. Each lane may fill the bucket higher than the less important ones in use (§8.3.2).
#[derive(Clone, Debug)]
pub struct PriorityBucket {
    bucket: Bucket,
    lanes_seen: u64,
    /// The least important lane in which a registration under way was seen.
    last_under_way: Option<Lane>,
}

impl PriorityBucket {
    /// Requests arrive in batches, so the least tolerance is a time as well as the RFC's count.
    const STEP: Duration = Duration::from_millis(40);
    const STEP_REQUESTS: u64 = 4;
    const MAX_STEPS: u32 = 6;
    /// Each registration that is let in brings three more requests, for which there must be room.
    const UNDER_WAY: Duration = Duration::from_millis(200);

    /// `ordinary` counts as seen from the start, so that the first important requests are already spared.
    pub fn new(per_second: u32, ordinary: Lane) -> PriorityBucket {
        PriorityBucket { bucket: Bucket::new(per_second), lanes_seen: 1 << ordinary.index(), last_under_way: None }
    }

    /// The requests in the bucket stay, and drain at the new rate.
    pub fn set_rate(&mut self, per_second: u32, now: Time) {
        let level = (self.bucket.empty_at - now).div_duration_f64(self.bucket.interval.max(Duration::from_nanos(1)));
        let interval = Bucket::new(per_second).interval;
        // A lower rate must not turn the little that is in it into a long stop.
        self.bucket = Bucket { interval, empty_at: (now + interval.mul_f64(level)).min(self.bucket.empty_at) };
    }

    #[inline]
    pub fn admit(&mut self, lane: Lane, now: Time) -> bool {
        self.lanes_seen |= 1 << lane.index();
        if lane.is_under_way() {
            self.last_under_way = self.last_under_way.max(Some(lane));
        }
        let steps = (self.lanes_seen >> lane.index()).count_ones().min(Self::MAX_STEPS);
        let step = nanos(Self::STEP).max(Self::STEP_REQUESTS * nanos(self.bucket.interval));
        let reserve = if Some(lane) <= self.last_under_way { nanos(Self::UNDER_WAY) } else { 0 };
        let admitted = self.bucket.empty_at.nanos_since(now) <= u64::from(steps) * step + reserve;
        if admitted {
            self.bucket.add(now);
        }
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overload::Stage;

    #[test]
    fn the_rate_is_held_at_the_cost_of_the_least_important() {
        let (ordinary, urgent) = (Lane::new(10, Stage::New), Lane::new(2, Stage::New));
        let mut bucket = PriorityBucket::new(1000, ordinary);
        let mut passed = [0; 2];
        for n in 0..100_000 {
            let is_urgent = n % 20 == 0;
            let now = Time::ZERO + Duration::from_micros(100 * n);
            passed[usize::from(is_urgent)] += u32::from(bucket.admit(if is_urgent { urgent } else { ordinary }, now));
        }
        assert_eq!(passed[1], 5000);
        assert!((5000..5100).contains(&passed[0]), "{passed:?}");
    }
}
