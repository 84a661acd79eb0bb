//! The exact rows: fingerprints in an open-addressed table, in which most lookups read one cache line.

use std::fmt;
use std::hash::{BuildHasher, RandomState};

use memmap2::MmapMut;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128_with_secret;

use super::assignment::Assignment;

/// Drawn for each table, so that nobody can prepare identities that collide.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Secret([u64; 24]);

impl Secret {
    pub fn draw() -> Secret {
        let random = RandomState::new();
        Secret(std::array::from_fn(|index| random.hash_one(index)))
    }

    #[inline]
    pub fn key(&self, canonical: &[u8]) -> Key {
        let hash = xxh3_128_with_secret(canonical, bytemuck::bytes_of(&self.0));
        Key { high: (hash >> 64) as u64, low: hash as u32 }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// 96 bits of a keyed hash of a canonical identity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key {
    pub(super) high: u64,
    pub(super) low: u32,
}

const SLOTS: usize = 3;
/// A cache line, which fills from the front: the keys' high parts, the assignments (zero when free), and in halves
/// the keys' low parts and whether any row has spilled into the next bucket.
type Bucket = [u64; 8];
const SPILLED: usize = SLOTS;

/// In tenths. Three slots in five are used, which is 36 bytes a row, and one row in eight spills.
const ROWS_PER_BUCKET: usize = 18;
const MOST_ROWS_PER_BUCKET: usize = 24;
const MOST_BYTES_PER_ROW: usize = 39;

#[derive(Debug, thiserror::Error)]
#[error("there is not enough memory for {0} identities; a reload needs room for the old table and the new one")]
pub(super) struct NoMemory(usize);

#[derive(Debug)]
pub(super) struct Exact {
    memory: MmapMut,
    rows: usize,
}

impl Default for Exact {
    fn default() -> Exact {
        Exact::with_capacity(0).expect("there is a page of memory")
    }
}

impl Exact {
    pub fn with_capacity(rows: usize) -> Result<Exact, NoMemory> {
        let bytes = (rows.saturating_mul(10) / ROWS_PER_BUCKET + 1).saturating_mul(size_of::<Bucket>());
        let memory = MmapMut::map_anon(bytes).map_err(|_| NoMemory(rows))?;
        // Without huge pages each lookup misses the TLB as well, and is slower but no less right.
        #[cfg(target_os = "linux")]
        let _ = memory.advise(memmap2::Advice::HugePage);
        Ok(Exact { memory, rows: 0 })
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
        self.buckets()[self.home(key)][0]
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<Assignment> {
        let (buckets, mut index) = (self.buckets(), self.home(key));
        loop {
            // Which slot it is cannot be predicted, so all are compared without a branch.
            let bucket = &buckets[index];
            let own = |slot| bucket[SLOTS + slot] * u64::from(key_at(bucket, slot) == key);
            let bits = own(0) | own(1) | own(2);
            if bits != 0 || halves(bucket)[SPILLED] == 0 {
                return Assignment::from_bits(bits);
            }
            index = if index + 1 == buckets.len() { 0 } else { index + 1 };
        }
    }

    /// Makes room for so many rows in all.
    #[inline]
    pub fn reserve(&mut self, rows: usize) -> Result<(), NoMemory> {
        if rows > self.buckets().len() * MOST_ROWS_PER_BUCKET / 10 {
            *self = Exact::collect(rows.max(self.rows * 4 / 3), self.iter())?;
        }
        Ok(())
    }

    /// Stores what `decide` makes of the key's present assignment. There must be room.
    #[inline]
    pub fn update(&mut self, key: Key, decide: impl FnOnce(Option<Assignment>) -> Assignment) {
        let mut index = self.home(key);
        let buckets: &mut [Bucket] = bytemuck::cast_slice_mut(&mut self.memory);
        assert!(self.rows < buckets.len() * SLOTS, "no room was reserved");
        let slot = loop {
            let bucket = &mut buckets[index];
            if let Some(slot) = (0..SLOTS).find(|&slot| bucket[SLOTS + slot] == 0 || key_at(bucket, slot) == key) {
                break slot;
            }
            halves_mut(bucket)[SPILLED] = 1;
            index = if index + 1 == buckets.len() { 0 } else { index + 1 };
        };
        let bucket = &mut buckets[index];
        let present = Assignment::from_bits(bucket[SLOTS + slot]);
        self.rows += usize::from(present.is_none());
        (bucket[slot], bucket[SLOTS + slot]) = (key.high, decide(present).bits());
        halves_mut(bucket)[slot] = key.low;
    }

    pub fn change_all(&mut self, change: impl Fn(Assignment) -> Assignment) {
        let buckets: &mut [Bucket] = bytemuck::cast_slice_mut(&mut self.memory);
        for bits in buckets.iter_mut().flat_map(|bucket| &mut bucket[SLOTS..2 * SLOTS]) {
            *bits = Assignment::from_bits(*bits).map_or(0, |assignment| change(assignment).bits());
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Key, Assignment)> {
        self.buckets().iter().flat_map(|bucket| {
            (0..SLOTS).map_while(|slot| Some((key_at(bucket, slot), Assignment::from_bits(bucket[SLOTS + slot])?)))
        })
    }

    /// `capacity` must not be too small: rows that come in a store's order would pile up at the front.
    pub fn collect(capacity: usize, rows: impl Iterator<Item = (Key, Assignment)>) -> Result<Exact, NoMemory> {
        let mut store = Exact::with_capacity(capacity)?;
        rows.for_each(|(key, assignment)| store.update(key, |_| assignment));
        Ok(store)
    }

    /// Gives back the room of rows that were expected and did not come, if there is memory for a copy.
    pub fn shrink(self) -> Exact {
        let is_sparse = self.memory_bytes() > self.rows * MOST_BYTES_PER_ROW;
        is_sparse.then(|| Exact::collect(self.rows, self.iter()).ok()).flatten().unwrap_or(self)
    }

    pub fn try_clone(&self) -> Result<Exact, NoMemory> {
        let mut memory = MmapMut::map_anon(self.memory.len()).map_err(|_| NoMemory(self.rows))?;
        memory.copy_from_slice(&self.memory);
        Ok(Exact { memory, rows: self.rows })
    }
}

#[inline]
fn halves(bucket: &Bucket) -> &[u32] {
    bytemuck::cast_slice(&bucket[2 * SLOTS..])
}

#[inline]
fn halves_mut(bucket: &mut Bucket) -> &mut [u32] {
    bytemuck::cast_slice_mut(&mut bucket[2 * SLOTS..])
}

#[inline]
fn key_at(bucket: &Bucket, slot: usize) -> Key {
    Key { high: bucket[slot], low: halves(bucket)[slot] }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_every_row_whatever_was_expected() {
        let secret = Secret::draw();
        let (key, value) = (|n: usize| secret.key(format!("user{n}").as_bytes()), |n| Assignment::new(n, None, None));
        for expected in [0, 5_000, 100_000] {
            let mut store = Exact::with_capacity(expected).unwrap();
            for n in 0..5_000 {
                store.reserve(n + 1).unwrap();
                store.update(key(n), |_| value(n));
            }
            let store = store.shrink();
            assert_eq!(store.rows(), 5_000);
            assert!(store.memory_bytes() <= 5_000 * 40);
            assert!((0..5_000).all(|n| store.get(key(n)) == Some(value(n))));
            assert!((5_000..10_000).all(|n| store.get(key(n)).is_none()));
        }
    }

    #[test]
    fn a_lack_of_memory_is_an_error() {
        assert!(Exact::with_capacity(1 << 50).unwrap_err().to_string().contains("not enough memory"));
    }
}
