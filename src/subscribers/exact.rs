//! The exact rows: fingerprints in an open-addressed table, in which a lookup reads one cache line.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use memmap2::MmapMut;
use xxhash_rust::xxh3::xxh3_128_with_secret;

use super::assignment::Assignment;

/// Drawn once per process, so that nobody can prepare identities that collide.
static SECRET: LazyLock<[u64; 24]> = LazyLock::new(|| {
    let random = RandomState::new();
    std::array::from_fn(|index| random.hash_one(index))
});

/// 96 bits of a keyed hash of a canonical identity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Key {
    high: u64,
    low: u32,
}

impl Key {
    #[inline]
    pub(super) fn of(canonical: &[u8]) -> Key {
        let hash = xxh3_128_with_secret(canonical, bytemuck::bytes_of(&*SECRET));
        Key { high: (hash >> 64) as u64, low: hash as u32 }
    }
}

/// The key's high part; then its low part, above an assignment. All zero when free.
type Slot = [u64; 2];
/// A cache line. It fills from the front, and spills into the next.
type Bucket = [Slot; 4];

/// Half of the slots are used, which is 32 bytes a row, and one row in 25 spills.
const ROWS_PER_BUCKET: usize = 2;
const MOST_ROWS_PER_BUCKET: usize = 3;

#[derive(Debug)]
pub(super) struct Exact {
    memory: MmapMut,
    rows: usize,
}

impl Exact {
    pub fn with_capacity(rows: usize) -> Exact {
        let bytes = (rows / ROWS_PER_BUCKET + 1) * size_of::<Bucket>();
        let memory =
            MmapMut::map_anon(bytes).unwrap_or_else(|error| panic!("no memory for {rows} subscribers: {error}"));
        // Without huge pages each lookup misses the TLB as well, and is slower but no less right.
        #[cfg(target_os = "linux")]
        let _ = memory.advise(memmap2::Advice::HugePage);
        Exact { memory, rows: 0 }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory.len()
    }

    #[inline]
    fn buckets(&self) -> &[Bucket] {
        bytemuck::cast_slice(&self.memory)
    }

    /// Grows with the key, so that copying one store into another goes through both in order.
    #[inline]
    fn home(&self, key: Key) -> usize {
        ((u128::from(key.high) * (self.memory.len() / size_of::<Bucket>()) as u128) >> 64) as usize
    }

    #[inline]
    pub fn warm(&self, key: Key) -> u64 {
        self.buckets()[self.home(key)][0][0]
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<Assignment> {
        let (buckets, mut index) = (self.buckets(), self.home(key));
        loop {
            // Which slot it is cannot be predicted, so all four are compared without a branch.
            let bucket = &buckets[index];
            let bits = bucket.iter().fold(0, |bits, slot| bits | (slot[1] as u32 * u32::from(key_of(slot) == key)));
            if bits != 0 || bucket[3][1] == 0 {
                return Assignment::from_bits(bits);
            }
            index = if index + 1 == buckets.len() { 0 } else { index + 1 };
        }
    }

    /// Stores what `decide` makes of the key's present assignment.
    #[inline]
    pub fn update(&mut self, key: Key, decide: impl FnOnce(Option<Assignment>) -> Assignment) {
        if self.rows >= self.buckets().len() * MOST_ROWS_PER_BUCKET {
            *self = Exact::collect(self.rows * 4 / 3, self.iter());
        }
        let mut index = self.home(key) * 4;
        let slots: &mut [Slot] = bytemuck::cast_slice_mut(&mut self.memory);
        while slots[index][1] != 0 && key_of(&slots[index]) != key {
            index = if index + 1 == slots.len() { 0 } else { index + 1 };
        }
        let present = Assignment::from_bits(slots[index][1] as u32);
        self.rows += usize::from(present.is_none());
        slots[index] = [key.high, u64::from(key.low) << 32 | u64::from(decide(present).bits())];
    }

    pub fn iter(&self) -> impl Iterator<Item = (Key, Assignment)> {
        let slots = self.buckets().as_flattened().iter();
        slots.filter_map(|slot| Some((key_of(slot), Assignment::from_bits(slot[1] as u32)?)))
    }

    /// `capacity` must not be too small: rows that come in a store's order would pile up at the front.
    pub fn collect(capacity: usize, rows: impl Iterator<Item = (Key, Assignment)>) -> Exact {
        let mut store = Exact::with_capacity(capacity);
        rows.for_each(|(key, assignment)| store.update(key, |_| assignment));
        store
    }

    /// Gives back the room of rows that were expected and did not come.
    pub fn shrink(self) -> Exact {
        let is_sparse = self.rows * 4 / 3 < self.buckets().len() * ROWS_PER_BUCKET;
        if is_sparse { Exact::collect(self.rows, self.iter()) } else { self }
    }
}

impl Clone for Exact {
    fn clone(&self) -> Exact {
        let mut copy = Exact::with_capacity((self.buckets().len() - 1) * ROWS_PER_BUCKET);
        copy.memory.copy_from_slice(&self.memory);
        Exact { rows: self.rows, ..copy }
    }
}

#[inline]
fn key_of(slot: &Slot) -> Key {
    Key { high: slot[0], low: (slot[1] >> 32) as u32 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_every_row_whatever_was_expected() {
        let key = |n: usize| Key::of(format!("user{n}").as_bytes());
        for expected in [0, 5_000, 100_000] {
            let mut store = Exact::with_capacity(expected);
            (0..5_000).for_each(|n| store.update(key(n), |_| Assignment::new(n, None)));
            let store = store.shrink();
            assert_eq!(store.rows(), 5_000);
            assert!(store.memory_bytes() <= 5_000 * 43);
            assert!((0..5_000).all(|n| store.get(key(n)) == Some(Assignment::new(n, None))));
            assert!((5_000..10_000).all(|n| store.get(key(n)).is_none()));
        }
    }
}
