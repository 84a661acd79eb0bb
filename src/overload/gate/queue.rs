//! The short queue in front of one server: strict priority between lanes, turn by turn between clients.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use foldhash::fast::FixedState;

use crate::overload::Lane;
use crate::time::Time;

/// The limit may still be growing, so a young queue is expected to speed up: to twice its rate at this age.
const YOUTH: Duration = Duration::from_secs(1);
/// A lane may always hold this many, since a small server's rate is too noisy to predict a short wait.
const SHORT_LANE: f32 = 8.0;
/// In a storm, that many would wait for the slowest servers until they time out. A `queue_wait` gets this bound too.
const STORM_LANE: f32 = 4.0;
/// The rate of service is averaged over half of this to all of it. Registrations move in waves, which it must span.
const RATE_WINDOW: Duration = Duration::from_secs(4);
/// A limit that is too low seldom costs more than a third of the throughput.
const WITHIN_REACH: f32 = 1.5;
/// A storm of twice the capacity offers only 1.25 times what is served, since each refusal saves three requests. This
/// is halfway there.
const LEVEL: f32 = 1.13;
/// Requests a second. A queue that moves more slowly has stopped.
const LEAST_RATE: f64 = 0.1;
/// How many clients are looked at to find one to push out.
const EVICTION_CHOICES: usize = 8;

/// Who asks for a place.
#[derive(Clone, Copy, Debug)]
pub struct Applicant {
    pub lane: Lane,
    pub client: u32,
    pub bytes: usize,
    /// Whether a refusal would waste work or hurt most, so that a longer wait is the lesser evil.
    pub is_patient: bool,
    /// Whether it is priority traffic.
    pub is_protected: bool,
}

/// Whether the queue will go on moving as it has, so that it is known who will wait too long.
#[derive(Clone, Copy, Debug, Default)]
pub struct Foresight {
    pub for_ordinary: bool,
    pub for_protected: bool,
    /// There is no hope that it speeds up.
    pub is_sure: bool,
    pub may_reroute: bool,
    /// It may move faster by this share, once a slow spell of the server's is over.
    pub recovery: f32,
}

/// What is to become of a request that leaves the queue unserved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dismissal {
    Refuse(usize),
    /// It has time left, and a sibling may have become quicker since it chose this server.
    Reroute(usize),
}

#[derive(Debug)]
struct Entry {
    item: usize,
    bytes: usize,
    expires: Time,
    /// Whether its expiry would show that the queue is too long.
    is_telling: bool,
    is_protected: bool,
}

/// Holds the owner's keys for requests. Each comes out exactly once.
#[derive(Debug)]
pub struct Queue {
    /// For each lane, the clients that have requests in it, next to be served first.
    turns: [VecDeque<u32>; Lane::COUNT],
    lengths: [u32; Lane::COUNT],
    occupied: u64,
    /// By lane and client, in the order of expiry. Never empty.
    flows: HashMap<(usize, u32), VecDeque<Entry>, FixedState>,
    spare_flows: Vec<VecDeque<Entry>>,
    len: usize,
    bytes: usize,
    served: [f32; Lane::COUNT],
    offered: [f32; Lane::COUNT],
    /// How far offered minus served is below its record, and when that was set.
    below_record: u32,
    record_set: Time,
    served_since: Time,
    formed: Time,
}

impl Default for Queue {
    fn default() -> Queue {
        Queue {
            turns: std::array::from_fn(|_| VecDeque::new()),
            lengths: [0; Lane::COUNT],
            occupied: 0,
            flows: HashMap::default(),
            spare_flows: Vec::new(),
            len: 0,
            bytes: 0,
            served: [0.0; Lane::COUNT],
            offered: [0.0; Lane::COUNT],
            below_record: 0,
            record_set: Time::ZERO,
            served_since: Time::ZERO,
            formed: Time::ZERO,
        }
    }
}

/// Whether a client's line, whose last request is at this place, is much shorter than the others' in its lane.
#[inline]
fn is_modest(place: usize, lane_length: u32) -> bool {
    4 * place < 3 * lane_length as usize
}

/// The members of a set of lanes, the most important first.
#[inline]
fn lanes(set: u64) -> impl Iterator<Item = Lane> {
    let rests = std::iter::successors(Some(set), |rest| Some(rest & rest.wrapping_sub(1)));
    rests.take_while(|&rest| rest != 0).map(|rest| Lane::from_index(rest.trailing_zeros()))
}

impl Queue {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Of the next request to serve.
    #[inline]
    pub fn first_level(&self) -> Option<u8> {
        lanes(self.occupied).next().map(Lane::level)
    }

    pub fn last_lane(&self) -> Option<Lane> {
        self.occupied.checked_ilog2().map(Lane::from_index)
    }

    pub fn is_longer_than(&self, wait: Duration, now: Time) -> bool {
        self.len as f32 > SHORT_LANE.max(self.lane_rate(0, true, now) * wait.as_secs_f32())
    }

    /// The applicant's place in the order of service, from 1.
    #[inline]
    pub fn place_for(&self, applicant: Applicant) -> usize {
        let before = lanes(self.occupied & ((1 << applicant.lane.index()) - 1));
        let own = self.place_in_lane(applicant).min(self.lengths[applicant.lane.index()] as usize + 1);
        own + before.map(|lane| self.lengths[lane.index()] as usize).sum::<usize>()
    }

    /// If every client in the lane stays in it.
    #[inline]
    fn place_in_lane(&self, applicant: Applicant) -> usize {
        let lane = applicant.lane.index();
        let own = self.flow_len(lane, applicant.client);
        (own + 1) * (self.turns[lane].len() + usize::from(own == 0))
    }

    /// Requests served per second, once the queue has stood long enough to tell.
    pub fn rate(&self, now: Time) -> Option<f64> {
        (now - self.formed >= YOUTH && now > self.served_since)
            .then(|| f64::from(self.served.iter().sum::<f32>()) / (now - self.served_since).as_secs_f64())
    }

    /// Of a request that needs a place here, whether it gets one or not.
    pub fn count_offer(&mut self, lane: Lane, now: Time) {
        if self.is_empty() {
            (self.served, self.offered, self.below_record) = ([0.0; Lane::COUNT], [0.0; Lane::COUNT], 0);
            (self.served_since, self.formed) = (now, now);
        }
        self.offered[lane.index()] += 1.0;
        match self.below_record.checked_sub(1) {
            Some(below) => self.below_record = below,
            None => self.record_set = now,
        }
    }

    /// Whether requests keep coming faster than they are served, as they do not after a burst.
    pub fn is_growing(&self, now: Time) -> bool {
        now - self.record_set < YOUTH / 2
    }

    /// Whether the queue has stood for a while, and its last lane is offered not much more than it is served.
    pub fn is_within_reach(&self, now: Time) -> bool {
        let last = self.last_lane().map(Lane::index);
        now - self.formed > YOUTH * 2 / 3
            && last.is_some_and(|lane| self.offered[lane] < WITHIN_REACH * self.served[lane])
    }

    /// Leaves a pause out of the rate.
    pub fn skip(&mut self, pause: Duration) {
        self.served_since += pause;
        self.formed += pause;
    }

    /// Whether the applicant would wait longer than so many seconds, going by how fast its lane has been moving.
    /// A client over its fair share has the longest line of its own, and so reaches this point first. One with a
    /// much shorter line than the others never does.
    #[inline]
    pub fn is_too_slow(&self, applicant: Applicant, seconds: f32, is_sure: bool, now: Time) -> bool {
        let (lane, place) = (applicant.lane.index(), self.place_in_lane(applicant));
        let length = place.min(self.lengths[lane] as usize + 1);
        let least = if is_sure { STORM_LANE } else { SHORT_LANE };
        !is_modest(place, self.lengths[lane]) && length as f32 > least.max(self.lane_rate(lane, is_sure, now) * seconds)
    }

    /// What the more important lanes have left to this one.
    #[inline]
    fn lane_rate(&self, lane: usize, is_sure: bool, now: Time) -> f32 {
        // A queue that has stopped growing is a burst, which is refused only what is plainly hopeless.
        let age = if self.is_growing(now) { now - self.formed } else { YOUTH.min(now - self.formed) };
        let hope = if is_sure { 1.0 } else { 1.0 + YOUTH.as_secs_f32() / age.as_secs_f32() };
        // Registrations under way may be a backlog that ends. A new one is then every fourth request again, and in a
        // level queue it overtakes them.
        let least =
            if is_sure { 0.0 } else { self.served.iter().sum::<f32>() / if self.is_level() { 2.0 } else { 4.0 } };
        hope * (self.served[lane..].iter().sum::<f32>().max(least) + SHORT_LANE)
            / (now - self.served_since).as_secs_f32()
    }

    #[inline]
    pub fn is_full_for(&self, applicant: Applicant, max_len: usize, max_bytes: usize) -> bool {
        self.len >= max_len || self.bytes + applicant.bytes > max_bytes
    }

    /// Takes out the newest request that has less right to a place than the applicant.
    pub fn evict_for(&mut self, applicant: Applicant) -> Option<(Lane, usize)> {
        let lane = self.last_lane()?.index();
        let choices = self.turns[lane].iter().take(EVICTION_CHOICES);
        let (turn, length) =
            choices.map(|&client| self.flow_len(lane, client)).enumerate().max_by_key(|pair| pair.1)?;
        let own_lane = applicant.lane.index();
        let outranked = lane > own_lane || lane == own_lane && length > 2 * (self.flow_len(lane, applicant.client) + 1);
        Some(Lane::from_index(lane as u32))
            .filter(|_| outranked)
            .zip(outranked.then(|| self.take(lane, turn, VecDeque::pop_back))?)
    }

    pub fn push(&mut self, applicant: Applicant, item: usize, expires: Time, is_telling: bool) {
        let lane = applicant.lane.index();
        let flow = self.flows.entry((lane, applicant.client)).or_insert_with(|| {
            self.turns[lane].push_back(applicant.client);
            self.spare_flows.pop().unwrap_or_default()
        });
        let entry = Entry { item, bytes: applicant.bytes, expires, is_telling, is_protected: applicant.is_protected };
        match flow.back() {
            Some(last) if last.expires > expires => flow.insert(flow.partition_point(|e| e.expires <= expires), entry),
            _ => flow.push_back(entry),
        }
        self.occupied |= 1 << lane;
        self.lengths[lane] += 1;
        self.len += 1;
        self.bytes += applicant.bytes;
    }

    /// Whether little more is offered than is served.
    #[inline]
    pub fn is_level(&self) -> bool {
        self.offered.iter().sum::<f32>() < LEVEL * self.served.iter().sum::<f32>() + SHORT_LANE
    }

    /// The lane whose next request has the least time left, if that has used a quarter of the timeout.
    fn overdue_lane(&self, timeout: Duration, now: Time) -> Option<usize> {
        let next = |lane: usize| self.flows.get(&(lane, *self.turns[lane].front()?))?.front();
        let firsts = lanes(self.occupied).map(Lane::index).filter_map(|lane| Some((next(lane)?.expires, lane)));
        firsts.min().filter(|&(expires, _)| expires < now + timeout * 3 / 4).map(|(_, lane)| lane)
    }

    /// The next request to serve. With a `timeout`, one that has waited long goes first while the queue is level.
    pub fn pop(&mut self, timeout: Option<Duration>, now: Time) -> Option<usize> {
        let timeout = timeout.filter(|_| !self.occupied.is_power_of_two() && self.is_level());
        let overdue = timeout.and_then(|timeout| self.overdue_lane(timeout, now));
        let lane = overdue.unwrap_or(self.occupied.trailing_zeros() as usize);
        let clients = self.turns.get(lane)?.len();
        let item = self.take(lane, 0, VecDeque::pop_front);
        if self.turns[lane].len() == clients {
            self.turns[lane].rotate_left(1);
        }
        self.served[lane] += 1.0;
        self.below_record += 1;
        self.fade_beyond(RATE_WINDOW, now);
        item
    }

    /// Halves the weight of the past in the rates, if they span more than this.
    #[inline]
    pub fn fade_beyond(&mut self, window: Duration, now: Time) {
        if now - self.served_since > window {
            self.served.iter_mut().chain(&mut self.offered).for_each(|count| *count /= 2.0);
            self.served_since += (now - self.served_since) / 2;
        }
    }

    /// Lets no new request from this lane on wait much longer. A slow server is left time to work a short lane down
    /// until others may join it, or it would fall idle when the rest is refused.
    pub fn hasten(&mut self, from: Lane, wait: Duration, now: Time) {
        let short = self.rate(now).map_or(0.0, |rate| f64::from(SHORT_LANE - STORM_LANE / 2.0) / rate.max(LEAST_RATE));
        let latest = now + wait.max(Duration::from_secs_f64(short));
        for (&(lane, _), flow) in &mut self.flows {
            let is_new = lane >= from.index() && !Lane::from_index(lane as u32).is_under_way();
            if !is_new || is_modest(flow.len() * self.turns[lane].len(), self.lengths[lane]) {
                continue;
            }
            flow.iter_mut().rev().take_while(|entry| entry.expires > latest).for_each(|entry| entry.expires = latest);
        }
    }

    /// Gives up the requests that have waited as long as they may, and those that will. Returns the most important
    /// lane that had any refused.
    pub fn expire(&mut self, foresight: Foresight, now: Time, mut dismiss: impl FnMut(Dismissal)) -> Option<Lane> {
        let mut first_lane = None;
        for lane in lanes(self.occupied).map(Lane::index) {
            let (mut turn, mut has_lost) = (0, false);
            while let Some(flow) = self.turns[lane].get(turn).and_then(|&client| self.flows.get(&(lane, client))) {
                let (place, length) = (flow.len() * self.turns[lane].len(), self.lengths[lane]);
                let place = if is_modest(place, length) { 0.0 } else { place.min(length as usize) as f32 };
                let in_time = |last: &Entry| {
                    let is_known = if last.is_protected { foresight.for_protected } else { foresight.for_ordinary };
                    let left = if is_known { (last.expires - now).as_secs_f32() } else { f32::INFINITY };
                    self.lane_rate(lane, foresight.is_sure, now) * (1.0 + foresight.recovery) * left
                };
                if let Some(first) = flow.front().filter(|first| first.expires <= now) {
                    has_lost |= first.is_telling;
                    self.take(lane, turn, VecDeque::pop_front).map(Dismissal::Refuse).map(&mut dismiss);
                } else if let Some(last) = flow.back().filter(|last| place > SHORT_LANE.max(in_time(last))) {
                    has_lost |= last.is_telling && !foresight.may_reroute;
                    let dismissal = if foresight.may_reroute { Dismissal::Reroute } else { Dismissal::Refuse };
                    self.take(lane, turn, VecDeque::pop_back).map(dismissal).map(&mut dismiss);
                } else {
                    turn += 1;
                }
            }
            first_lane = first_lane.or(has_lost.then(|| Lane::from_index(lane as u32)));
        }
        first_lane
    }

    #[inline]
    fn flow_len(&self, lane: usize, client: u32) -> usize {
        self.flows.get(&(lane, client)).map_or(0, VecDeque::len)
    }

    fn take(&mut self, lane: usize, turn: usize, end: fn(&mut VecDeque<Entry>) -> Option<Entry>) -> Option<usize> {
        /// Enough for a steady state without allocation, and little to keep after a storm.
        const SPARE_FLOWS: usize = 64;
        let key = (lane, *self.turns[lane].get(turn)?);
        let flow = self.flows.get_mut(&key)?;
        let entry = end(flow)?;
        if flow.is_empty() {
            let emptied = self.flows.remove(&key);
            self.spare_flows.extend(emptied.filter(|_| self.spare_flows.len() < SPARE_FLOWS));
            self.turns[lane].remove(turn);
            self.occupied &= !(u64::from(self.turns[lane].is_empty()) << lane);
        }
        self.lengths[lane] -= 1;
        self.len -= 1;
        self.bytes -= entry.bytes;
        Some(entry.item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overload::Stage;

    fn applicant(level: u8, client: u32) -> Applicant {
        Applicant { lane: Lane::new(level, Stage::New), client, bytes: 300, is_patient: false, is_protected: false }
    }

    fn filled(entries: &[(u8, u32)]) -> Queue {
        let mut queue = Queue::default();
        for (item, &(level, client)) in entries.iter().enumerate() {
            queue.push(applicant(level, client), item, Time::ZERO + Duration::from_secs(item as u64), true);
        }
        queue
    }

    #[test]
    fn no_rate_is_told_while_all_that_is_remembered_was_a_pause() {
        let (mut queue, now) = (filled(&[(10, 1), (10, 1)]), Time::ZERO + Duration::from_secs(3));
        queue.pop(None, Time::ZERO);
        queue.fade_beyond(Duration::from_millis(500), now);
        assert!(queue.rate(now).is_some());
        queue.skip(Duration::from_secs(2));
        assert_eq!(queue.rate(now), None);
    }

    #[test]
    fn serves_by_level_and_then_each_client_in_turn() {
        let mut queue = filled(&[(10, 1), (10, 1), (10, 1), (10, 2), (2, 1)]);
        assert_eq!(std::iter::from_fn(|| queue.pop(None, Time::ZERO)).collect::<Vec<_>>(), [4, 0, 3, 1, 2]);
        assert_eq!((queue.len, queue.bytes, queue.occupied), (0, 0, 0));
    }

    #[test]
    fn of_several_that_have_waited_long_the_one_with_the_least_time_left_goes_first() {
        let first_with = |seconds| filled(&[(12, 1), (10, 1)]).pop(Some(Duration::from_secs(seconds)), Time::ZERO);
        assert_eq!([0, 4].map(first_with), [Some(1), Some(0)]);
    }

    #[test]
    fn pushes_out_only_what_has_less_right_to_stay() {
        let mut queue = filled(&[(10, 1), (10, 1), (10, 1), (10, 1), (2, 1)]);
        assert_eq!(queue.evict_for(applicant(10, 1)), None);
        assert_eq!(queue.evict_for(applicant(12, 2)), None);
        assert_eq!(queue.evict_for(applicant(10, 2)), Some((Lane::new(10, Stage::New), 3)));
        assert_eq!(queue.evict_for(applicant(2, 1)), Some((Lane::new(10, Stage::New), 2)));
    }

    #[test]
    fn gives_up_what_has_expired() {
        let (mut queue, mut expired) = (filled(&[(10, 1), (2, 2), (10, 1)]), Vec::new());
        queue.expire(Foresight::default(), Time::ZERO + Duration::from_secs(1), |dismissal| expired.push(dismissal));
        assert_eq!((expired, queue.len()), ([1, 0].map(Dismissal::Refuse).to_vec(), 1));
    }

    #[test]
    fn what_would_wait_too_long_is_no_overflow_while_it_may_go_elsewhere() {
        for (may_reroute, dismissal) in [(true, Dismissal::Reroute(19)), (false, Dismissal::Refuse(19))] {
            let (mut queue, mut first, now) = (Queue::default(), None, Time::ZERO + Duration::from_secs(3));
            (0..20).for_each(|key| queue.push(applicant(10, 1), key, now + Duration::from_secs(1), true));
            let foresight = Foresight { for_ordinary: true, may_reroute, ..Foresight::default() };
            let overflow = queue.expire(foresight, now, |dismissal| first = first.or(Some(dismissal)));
            assert_eq!((first, overflow.is_none(), queue.len()), (Some(dismissal), may_reroute, 8));
        }
    }

    #[test]
    fn a_request_with_time_left_does_not_hold_up_the_expiry_of_a_later_one() {
        let (mut queue, mut expired) = (filled(&[(10, 1), (10, 1)]), Vec::new());
        queue.push(applicant(10, 1), 2, Time::ZERO, true);
        queue.expire(Foresight::default(), Time::ZERO, |dismissal| expired.push(dismissal));
        assert_eq!(expired, [0, 2].map(Dismissal::Refuse));
    }
}
