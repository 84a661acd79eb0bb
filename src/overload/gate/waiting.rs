//! Which requests may wait for a place, for how long, and which goes next.

use std::time::Duration;

use super::queue::{Applicant, Dismissal, Foresight};
use super::storm::STORM_WAIT;
use super::{Gate, Settings};
use crate::time::Time;

/// How many times `queue_wait` is allowed to a request whose refusal would waste work or hurt most.
const PATIENCE: u32 = 4;
/// A server's rate may be about to fall, and a queued request cannot move to a sibling. So for priority traffic a wait
/// in the relay counts this many times.
const QUEUED: f32 = 3.0;
/// While the limit doubles, only the last moments say how fast the queue will move.
const GROWING_WINDOW: Duration = Duration::from_millis(500);
const GROWING_LATENCIES: u32 = 4;
/// While the server nearly keeps up, a request is worth sending as long as it has so many usual latencies left.
const LAST_LATENCIES: u32 = 2;
/// A few very slow requests can hold a young queue to a third of the server's usual rate. Less is a change.
const MOST_RECOVERY: f32 = 2.0;
/// A request takes a few hundred bytes, so this is about what `max_buffered` allows too.
pub const MAX_QUEUED: usize = 1 << 16;

impl Gate {
    /// Whether a request would go out soon: it has room, or its limit is still growing.
    pub fn can_take_more(&mut self, now: Time) -> bool {
        self.has_room(now) || !self.is_saturated(self.limit.is_growing(), now)
    }

    /// How long the applicant would wait, for comparing with a sibling.
    #[inline]
    pub fn relative_wait(&self, applicant: Applicant) -> f64 {
        // Were the wait in the server counted for all, the sibling with the lowest limit would get every registration
        // under way, and its new ones would starve.
        let mut answers = self.queue.place_for(applicant) as f32;
        if applicant.is_protected {
            let (queued, taken) = (answers - 1.0, self.places.taken() as f32);
            answers = 1.0 + taken + QUEUED * (queued + self.limit.beyond_reserve(taken + queued));
        }
        f64::from(answers) / f64::from(self.limit.rate())
    }

    /// Whether more requests would go before the applicant than the server is sent at once.
    pub fn is_backed_up(&self, applicant: Applicant) -> bool {
        self.queue.place_for(applicant) > self.size() as usize + 1
    }

    /// Returns false if the request is to be refused. `hold` gives its key.
    pub fn enqueue(
        &mut self,
        applicant: Applicant,
        deadline: Time,
        now: Time,
        hold: impl FnOnce() -> usize,
        mut push_out: impl FnMut(usize),
    ) -> bool {
        let Settings { timeout, queue_wait, max_bytes, .. } = self.settings;
        self.queue.count_offer(applicant.lane, now);
        let is_storm = self.storm.hurried_from(&self.queue, now).is_some_and(|lane| applicant.lane >= lane);
        // What is left of the timeout must still do for the server.
        let keeps_up = !self.storm.is_remembered() && self.queue.is_level();
        let needed = if keeps_up { self.allowed().min(LAST_LATENCIES * self.usual_latency()) } else { self.allowed() };
        let mut longest = (deadline - now).saturating_sub(needed.min(timeout / 4));
        // One that has used up its time elsewhere says nothing of this queue if it is refused.
        let is_telling = 4 * (deadline - now) > timeout;
        let patience = match queue_wait {
            Some(wait) => wait * if applicant.is_patient { PATIENCE } else { 1 },
            None if is_storm && !applicant.is_patient => STORM_WAIT,
            None => longest,
        };
        if queue_wait.is_some() {
            longest = longest.min((2 * patience).max(self.usual_latency() * 16));
        }
        let is_sure = is_storm || queue_wait.is_some();
        let bearable = || patience.min(longest).as_secs_f32() * (1.0 + self.recovery(is_storm, now));
        if self.can_predict(applicant.is_protected, now) && self.queue.is_too_slow(applicant, bearable(), is_sure, now)
        {
            if is_telling {
                self.storm.handle_overflow(applicant.lane, &mut self.queue, now);
            }
            return false;
        }
        while self.queue.is_full_for(applicant, MAX_QUEUED, max_bytes) {
            let evicted = self.queue.evict_for(applicant);
            self.storm.handle_overflow(evicted.map_or(applicant.lane, |(lane, _)| lane), &mut self.queue, now);
            let Some((_, key)) = evicted else { return false };
            push_out(key);
        }
        self.queue.push(applicant, hold(), now + longest, is_telling);
        true
    }

    /// The next request to send. `protects` says which levels are priority traffic.
    #[inline]
    pub fn poll_ready(&mut self, protects: impl Fn(u8) -> bool, now: Time) -> Option<usize> {
        let is_protected = protects(self.queue.first_level()?);
        if !self.admits(is_protected, now) || self.settings.adaptive && !self.limit.is_due(&self.places, now) {
            return None;
        }
        // Were registrations under way always first, new ones would do the waiting of all four steps.
        let is_calm = !is_protected && !self.storm.is_remembered() && self.settings.queue_wait.is_none();
        self.queue.pop(is_calm.then_some(self.settings.timeout), now)
    }

    /// Empties the queue, whose requests are to go elsewhere.
    pub fn take_queue(&mut self, now: Time) -> Vec<usize> {
        std::iter::from_fn(|| self.queue.pop(None, now)).collect()
    }

    pub(super) fn review_queue(&mut self, now: Time, dismiss: impl FnMut(Dismissal)) {
        if self.limit.is_binding(now) && !self.is_saturated(self.limit.is_growing(), now) {
            self.queue.fade_beyond(GROWING_WINDOW.max(GROWING_LATENCIES * self.usual_latency()), now);
        }
        let is_sure = self.storm.hurried_from(&self.queue, now).is_some();
        let foresight = Foresight {
            for_ordinary: self.can_predict(false, now),
            for_protected: self.can_predict(true, now),
            is_sure,
            // In another queue its `queue_wait` would start anew.
            may_reroute: !is_sure && self.settings.queue_wait.is_none(),
            recovery: self.recovery(is_sure, now),
        };
        if let Some(lane) = self.queue.expire(foresight, now, dismiss) {
            self.storm.handle_overflow(lane, &mut self.queue, now);
        }
        self.capacity = self.queue.rate(now).filter(|_| foresight.for_ordinary).or(self.capacity);
    }

    /// The share by which the server has lately been faster than the queue has moved. A queue often forms because of a
    /// slow spell, and then knows nothing else. A wait that is meant to be short does not count on that.
    #[inline]
    fn recovery(&self, is_storm: bool, now: Time) -> f32 {
        if is_storm || self.settings.queue_wait.is_some() {
            return 0.0;
        }
        let usual = self.limit.rate().min(self.settings.max_rate.map_or(f32::INFINITY, |most| most as f32));
        let gain = |rate: f64| usual / (rate as f32).max(f32::MIN_POSITIVE) - 1.0;
        self.queue.rate(now).map_or(0.0, |rate| gain(rate).clamp(0.0, MOST_RECOVERY))
    }

    /// Whether a lack of room means overload, rather than a limit that `may_grow`.
    #[inline]
    fn is_saturated(&self, may_grow: bool, now: Time) -> bool {
        !(may_grow && self.size() < self.settings.max_pending)
            || self.pacer.as_ref().is_some_and(|pacer| !pacer.is_ready(now))
    }

    /// Whether the queue will go on moving as it has. A server that has paused, or cannot be written to, will be
    /// back, or its queue will move. A limit that is still rising may not end a storm, but will serve priority traffic.
    #[inline]
    fn can_predict(&self, is_protected: bool, now: Time) -> bool {
        let may_grow = self.limit.is_growing() || self.limit.may_rise();
        (self.storm.is_remembered() && !is_protected || self.is_saturated(may_grow, now))
            && (self.is_busy() || self.pacer.is_some())
            && self.pause(now).is_none_or(|pause| pause >= self.settings.timeout / 2)
    }
}
