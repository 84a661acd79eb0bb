//! The short queue in front of one server: strict priority between lanes, turn by turn between clients.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use foldhash::fast::FixedState;

use crate::overload::Lane;
use crate::time::Time;

const MAX_LEN: usize = 32_768;
/// A young queue may be a burst, whose rate of service is not known yet: for a fifth of the wait that is allowed,
/// and for a few round trips.
const BURST_SHARE: u32 = 5;
const BURST_ROUND_TRIPS: u32 = 4;
/// A lane may always hold this many, since a small server's rate is too noisy to predict a short wait.
const SHORT_LANE: f32 = 16.0;
/// The rate of service is averaged over half of this to all of it.
const RATE_WINDOW: Duration = Duration::from_secs(1);
/// How many clients are looked at to find one to push out.
const EVICTION_CHOICES: usize = 8;

/// Who asks for a place.
#[derive(Clone, Copy, Debug)]
pub struct Applicant {
    pub lane: Lane,
    pub client: u64,
    pub bytes: usize,
}

#[derive(Debug)]
struct Entry {
    item: usize,
    bytes: usize,
    expires: Time,
}

/// Holds the owner's keys for requests. Each comes out exactly once.
#[derive(Debug)]
pub struct Queue {
    /// For each lane, the clients that have requests in it, next to be served first.
    turns: [VecDeque<u64>; Lane::COUNT],
    lengths: [u32; Lane::COUNT],
    occupied: u64,
    /// By lane and client, in the order of expiry. Never empty.
    flows: HashMap<(usize, u64), VecDeque<Entry>, FixedState>,
    spare_flows: Vec<VecDeque<Entry>>,
    len: usize,
    bytes: usize,
    served: [f32; Lane::COUNT],
    served_since: Time,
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
            served_since: Time::ZERO,
        }
    }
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
        (self.occupied != 0).then(|| Lane::from_index(self.occupied.trailing_zeros()).level())
    }

    /// The applicant's place in the order of service, from 1.
    #[inline]
    pub fn place_for(&self, applicant: Applicant) -> usize {
        let mut before = self.occupied & ((1 << applicant.lane.index()) - 1);
        let mut place = self.place_in_lane(applicant).min(self.lengths[applicant.lane.index()] as usize + 1);
        while before != 0 {
            place += self.lengths[before.trailing_zeros() as usize] as usize;
            before &= before - 1;
        }
        place
    }

    /// If every client in the lane stays in it.
    #[inline]
    fn place_in_lane(&self, applicant: Applicant) -> usize {
        let lane = applicant.lane.index();
        let own = self.flow_len(lane, applicant.client);
        (own + 1) * (self.turns[lane].len() + usize::from(own == 0))
    }

    /// Whether it has stood long enough to predict a wait at a server with this latency.
    #[inline]
    pub fn has_known_rate(&self, latency: Duration, patience: Duration, now: Time) -> bool {
        let burst = (BURST_ROUND_TRIPS * latency).max(patience / BURST_SHARE);
        !self.is_empty() && now - self.served_since >= burst.min(RATE_WINDOW / 2)
    }

    /// Whether the applicant would wait longer than `patience`, going by how fast its lane has been moving.
    /// A client over its fair share has the longest line of its own, and so reaches this point first. One with a
    /// much shorter line than the others never does.
    #[inline]
    pub fn is_too_slow(&self, applicant: Applicant, patience: Duration, now: Time) -> bool {
        let (lane, place) = (applicant.lane.index(), self.place_in_lane(applicant));
        let is_modest = 4 * place < 3 * self.lengths[lane] as usize;
        !is_modest && self.takes_longer(place, lane, patience, now)
    }

    /// The same, if nothing more arrived: for a backlog that is being worked off, whose last lanes stand still.
    pub fn is_too_long(&self, applicant: Applicant, patience: Duration, now: Time) -> bool {
        self.takes_longer(self.place_for(applicant), 0, patience, now)
    }

    #[inline]
    fn takes_longer(&self, requests: usize, from_lane: usize, patience: Duration, now: Time) -> bool {
        let measured = now - self.served_since;
        let served: f32 = self.served[from_lane..].iter().sum();
        requests as f32 > SHORT_LANE.max(served * patience.as_secs_f32() / measured.as_secs_f32())
    }

    #[inline]
    pub fn is_full_for(&self, applicant: Applicant, max_bytes: usize) -> bool {
        self.len >= MAX_LEN || self.bytes + applicant.bytes > max_bytes
    }

    /// Takes out the newest request that has less right to a place than the applicant.
    pub fn evict_for(&mut self, applicant: Applicant) -> Option<usize> {
        let lane = self.occupied.checked_ilog2()? as usize;
        let choices = self.turns[lane].iter().take(EVICTION_CHOICES);
        let (turn, length) =
            choices.map(|&client| self.flow_len(lane, client)).enumerate().max_by_key(|pair| pair.1)?;
        let own_lane = applicant.lane.index();
        let outranked = lane > own_lane || lane == own_lane && length > 2 * (self.flow_len(lane, applicant.client) + 1);
        if outranked { self.take(lane, turn, VecDeque::pop_back) } else { None }
    }

    pub fn push(&mut self, applicant: Applicant, item: usize, expires: Time, now: Time) {
        if self.is_empty() {
            (self.served, self.served_since) = ([0.0; Lane::COUNT], now);
        }
        let lane = applicant.lane.index();
        let flow = self.flows.entry((lane, applicant.client)).or_insert_with(|| {
            self.turns[lane].push_back(applicant.client);
            self.spare_flows.pop().unwrap_or_default()
        });
        let entry = Entry { item, bytes: applicant.bytes, expires };
        match flow.back() {
            Some(last) if last.expires > expires => flow.insert(flow.partition_point(|e| e.expires <= expires), entry),
            _ => flow.push_back(entry),
        }
        self.occupied |= 1 << lane;
        self.lengths[lane] += 1;
        self.len += 1;
        self.bytes += applicant.bytes;
    }

    /// The next request to serve.
    pub fn pop(&mut self, now: Time) -> Option<usize> {
        let lane = self.occupied.trailing_zeros() as usize;
        let clients = self.turns.get(lane)?.len();
        let item = self.take(lane, 0, VecDeque::pop_front);
        if self.turns[lane].len() == clients {
            self.turns[lane].rotate_left(1);
        }
        self.served[lane] += 1.0;
        if now - self.served_since > RATE_WINDOW {
            self.served.iter_mut().for_each(|count| *count /= 2.0);
            self.served_since += (now - self.served_since) / 2;
        }
        item
    }

    /// Moves the requests that have waited as long as they may to `expired`.
    pub fn expire(&mut self, now: Time, expired: &mut Vec<usize>) {
        for lane in 0..Lane::COUNT {
            let mut turn = 0;
            while let Some(&client) = self.turns[lane].get(turn) {
                match self.flows.get(&(lane, client)).and_then(VecDeque::front) {
                    Some(first) if first.expires <= now => expired.extend(self.take(lane, turn, VecDeque::pop_front)),
                    _ => turn += 1,
                }
            }
        }
    }

    #[inline]
    fn flow_len(&self, lane: usize, client: u64) -> usize {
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

    fn applicant(level: u8, client: u64) -> Applicant {
        Applicant { lane: Lane::new(level, Stage::New), client, bytes: 300 }
    }

    fn filled(entries: &[(u8, u64)]) -> Queue {
        let mut queue = Queue::default();
        for (item, &(level, client)) in entries.iter().enumerate() {
            queue.push(applicant(level, client), item, Time::ZERO + Duration::from_secs(item as u64), Time::ZERO);
        }
        queue
    }

    #[test]
    fn serves_by_level_and_then_each_client_in_turn() {
        let mut queue = filled(&[(10, 1), (10, 1), (10, 1), (10, 2), (2, 1)]);
        assert_eq!(std::iter::from_fn(|| queue.pop(Time::ZERO)).collect::<Vec<_>>(), [4, 0, 3, 1, 2]);
        assert_eq!((queue.len, queue.bytes, queue.occupied), (0, 0, 0));
    }

    #[test]
    fn pushes_out_only_what_has_less_right_to_stay() {
        let mut queue = filled(&[(10, 1), (10, 1), (10, 1), (10, 1), (2, 1)]);
        assert_eq!(queue.evict_for(applicant(10, 1)), None);
        assert_eq!(queue.evict_for(applicant(12, 2)), None);
        assert_eq!(queue.evict_for(applicant(10, 2)), Some(3));
        assert_eq!(queue.evict_for(applicant(2, 1)), Some(2));
    }

    #[test]
    fn gives_up_what_has_expired() {
        let (mut queue, mut expired) = (filled(&[(10, 1), (2, 2), (10, 1)]), Vec::new());
        queue.expire(Time::ZERO + Duration::from_secs(1), &mut expired);
        assert_eq!((expired, queue.len()), (vec![1, 0], 1));
    }

    #[test]
    fn a_request_with_time_left_does_not_hold_up_the_expiry_of_a_later_one() {
        let (mut queue, mut expired) = (filled(&[(10, 1), (10, 1)]), Vec::new());
        queue.push(applicant(10, 1), 2, Time::ZERO, Time::ZERO);
        queue.expire(Time::ZERO, &mut expired);
        assert_eq!(expired, [0, 2]);
    }
}
