//! The requests that await an answer on one connection, by Hop-by-Hop id.

use std::collections::{BTreeMap, VecDeque};

/// Ids are consecutive, so recent requests sit in a ring that needs no hashing. One that is overdue becomes a
/// straggler: it no longer holds up the ring, nor counts against the server's adaptive limit.
#[derive(Debug)]
pub struct Pending {
    /// The id of the ring's first slot, which is never vacant.
    first_id: u32,
    ring: VecDeque<Option<u32>>,
    in_ring: usize,
    stragglers: BTreeMap<u32, u32>,
    /// Of all the requests, kept by the owner.
    pub bytes: usize,
}

/// 2 MiB of slots.
const MAX_RING: usize = 1 << 18;

impl Pending {
    pub fn new(first_id: u32) -> Pending {
        Pending { first_id, ring: VecDeque::new(), in_ring: 0, stragglers: BTreeMap::new(), bytes: 0 }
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

    /// Returns the id to send it with.
    #[inline]
    pub fn insert(&mut self, key: usize) -> u32 {
        if self.ring.len() >= MAX_RING {
            self.give_up_on_oldest();
        }
        self.ring.push_back(Some(key as u32));
        self.in_ring += 1;
        self.first_id.wrapping_add(self.ring.len() as u32 - 1)
    }

    #[inline]
    pub fn remove(&mut self, id: u32) -> Option<usize> {
        let Some(slot) = self.ring.get_mut(id.wrapping_sub(self.first_id) as usize) else {
            return self.stragglers.remove(&id).map(|key| key as usize);
        };
        let key = slot.take()?;
        self.in_ring -= 1;
        while self.ring.front() == Some(&None) {
            self.ring.pop_front();
            self.first_id = self.first_id.wrapping_add(1);
        }
        Some(key as usize)
    }

    /// The oldest awaited request, and whether a later one has been answered.
    pub fn oldest(&self) -> Option<(usize, bool)> {
        Some(((*self.ring.front()?)? as usize, self.in_ring < self.ring.len()))
    }

    pub fn give_up_on_oldest(&mut self) {
        let id = self.first_id;
        if let Some(key) = self.remove(id) {
            self.stragglers.insert(id, key as u32);
        }
    }

    /// Oldest first.
    pub fn keys(&self) -> Vec<usize> {
        self.stragglers.values().chain(self.ring.iter().flatten()).map(|&key| key as usize).collect()
    }

    pub fn shrink(&mut self) {
        self.ring.shrink_to(64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_id_is_found_once_across_wrapping_and_straggling() {
        let mut pending = Pending::new(u32::MAX - 1);
        let ids = [10, 11, 12, 13].map(|key| pending.insert(key));
        assert_eq!(ids, [u32::MAX - 1, u32::MAX, 0, 1]);
        assert_eq!((pending.remove(0), pending.remove(0), pending.remove(2)), (Some(12), None, None));
        assert_eq!(pending.oldest(), Some((10, true)));
        pending.give_up_on_oldest();
        assert_eq!((pending.len(), pending.awaited(), pending.keys()), (3, 2, vec![10, 11, 13]));
        assert_eq!(ids.map(|id| pending.remove(id)), [Some(10), Some(11), None, Some(13)]);
        assert_eq!((pending.len(), pending.oldest()), (0, None));
    }
}
