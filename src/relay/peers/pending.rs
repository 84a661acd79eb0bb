//! The requests that await an answer on one connection, by Hop-by-Hop id.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};

use crate::overload::gate::Place;
use crate::routing::Sort;
use crate::time::Time;

/// 3 MiB of slots.
const MAX_RING: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub struct Slot {
    /// In the store.
    pub key: u32,
    pub size: u32,
    pub sort: Sort,
    /// `None` on a client's connection.
    pub place: Option<Place>,
}

/// Ids are consecutive, so recent requests sit in a ring that needs no hashing. One that is overdue becomes a
/// straggler, and no longer holds up the ring.
#[derive(Debug)]
pub struct Pending {
    /// The id of the ring's first slot, which is never vacant.
    first_id: u32,
    ring: VecDeque<Option<Slot>>,
    in_ring: usize,
    stragglers: BTreeMap<u32, Slot>,
    /// When to look at a request again.
    reminders: BinaryHeap<Reverse<(Time, u32)>>,
    bytes: usize,
}

impl Pending {
    pub fn new(first_id: u32) -> Pending {
        let (ring, stragglers, reminders) = Default::default();
        Pending { first_id, ring, in_ring: 0, stragglers, reminders, bytes: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.in_ring + self.stragglers.len()
    }

    /// Those that are not stragglers.
    #[inline]
    pub fn awaited(&self) -> usize {
        self.in_ring
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the id to send it with.
    #[inline]
    pub fn insert(&mut self, slot: Slot) -> u32 {
        if self.ring.len() >= MAX_RING {
            self.set_oldest_aside(None);
        }
        self.ring.push_back(Some(slot));
        (self.in_ring, self.bytes) = (self.in_ring + 1, self.bytes + slot.size as usize);
        self.first_id.wrapping_add(self.ring.len() as u32 - 1)
    }

    #[inline]
    pub fn get(&self, id: u32) -> Option<&Slot> {
        self.ring.get(id.wrapping_sub(self.first_id) as usize).map_or_else(|| self.stragglers.get(&id), Option::as_ref)
    }

    fn get_mut(&mut self, id: u32) -> Option<&mut Slot> {
        let in_ring = self.ring.get_mut(id.wrapping_sub(self.first_id) as usize);
        in_ring.map_or_else(|| self.stragglers.get_mut(&id), Option::as_mut)
    }

    #[inline]
    pub fn remove(&mut self, id: u32) -> Option<Slot> {
        let slot = *self.get(id)?;
        if !self.vacate(id) {
            self.stragglers.remove(&id);
        }
        self.bytes -= slot.size as usize;
        Some(slot)
    }

    /// Whether a request that was sent before this one is still awaited.
    pub fn awaits_earlier(&self, id: u32) -> bool {
        (id.wrapping_sub(self.first_id) as i32) > 0 && self.in_ring > 0
    }

    /// From the oldest, as far as so many ids reach.
    #[inline]
    pub fn next_awaited(&self, count: usize) -> impl Iterator<Item = &Slot> + Clone {
        self.ring.iter().take(count).flatten()
    }

    /// The oldest awaited request.
    pub fn oldest(&mut self) -> Option<&mut Slot> {
        self.ring.front_mut()?.as_mut()
    }

    pub fn set_oldest_aside(&mut self, remind_at: Option<Time>) {
        let id = self.first_id;
        if let Some(&mut slot) = self.oldest() {
            self.vacate(id);
            self.stragglers.insert(id, slot);
            remind_at.into_iter().for_each(|at| self.remind(id, at));
        }
    }

    pub fn remind(&mut self, id: u32, at: Time) {
        self.reminders.push(Reverse((at, id)));
    }

    /// A request whose reminder is due.
    pub fn poll_reminder(&mut self, now: Time) -> Option<(u32, &mut Slot)> {
        while let Some(&Reverse((_, id))) = self.reminders.peek().filter(|Reverse((at, _))| *at <= now) {
            self.reminders.pop();
            if self.get(id).is_some() {
                return Some((id, self.get_mut(id)?));
            }
        }
        None
    }

    /// The stragglers, and then the others from the oldest.
    pub fn ids(&self) -> Vec<u32> {
        let awaited = self.ring.iter().zip(0..).filter_map(|(slot, at)| slot.map(|_| self.first_id.wrapping_add(at)));
        self.stragglers.keys().copied().chain(awaited).collect()
    }

    pub fn shrink(&mut self) {
        self.ring.shrink_to(64);
        if self.len() == 0 {
            self.reminders.clear();
        }
        self.reminders.shrink_to(0);
    }

    /// Returns whether it was in the ring.
    #[inline]
    fn vacate(&mut self, id: u32) -> bool {
        let Some(slot @ Some(_)) = self.ring.get_mut(id.wrapping_sub(self.first_id) as usize) else { return false };
        (*slot, self.in_ring) = (None, self.in_ring - 1);
        while self.ring.front().is_some_and(Option::is_none) {
            self.ring.pop_front();
            self.first_id = self.first_id.wrapping_add(1);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_id_is_found_once_across_wrapping_and_straggling() {
        let mut pending = Pending::new(u32::MAX - 1);
        let ids = [10, 11, 12, 13].map(|key| pending.insert(Slot { key, size: 5, sort: Sort::default(), place: None }));
        assert_eq!(ids, [u32::MAX - 1, u32::MAX, 0, 1]);
        assert_eq!([0, 0, 2].map(|id| pending.remove(id).map(|slot| slot.key)), [Some(12), None, None]);
        pending.set_oldest_aside(Some(Time::ZERO));
        assert_eq!((pending.len(), pending.awaited(), pending.bytes()), (3, 2, 15));
        assert_eq!(pending.ids(), [ids[0], ids[1], ids[3]]);
        assert_eq!([(); 2].map(|()| pending.poll_reminder(Time::ZERO).map(|(id, _)| id)), [Some(ids[0]), None]);
        assert_eq!(ids.map(|id| pending.remove(id).map(|slot| slot.key)), [Some(10), Some(11), None, Some(13)]);
        assert_eq!((pending.len(), pending.bytes()), (0, 0));
    }
}
