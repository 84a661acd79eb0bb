//! A map keyed by the ids of pools and servers.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use crate::routing::{PoolId, ServerId};

pub trait Id: Copy {
    fn from_index(index: usize) -> Self;
    fn index(self) -> usize;
}

impl Id for PoolId {
    fn from_index(index: usize) -> PoolId {
        PoolId(index as u32)
    }

    fn index(self) -> usize {
        self.0 as usize
    }
}

impl Id for ServerId {
    fn from_index(index: usize) -> ServerId {
        ServerId(index as u32)
    }

    fn index(self) -> usize {
        self.0 as usize
    }
}

/// A map for ids that count up from zero. Indexing is for ids that the map is known to hold.
#[derive(Debug)]
pub struct IdMap<K, V> {
    slots: Vec<Option<Box<V>>>,
    key: PhantomData<K>,
}

impl<K, V> Default for IdMap<K, V> {
    fn default() -> Self {
        IdMap { slots: Vec::new(), key: PhantomData }
    }
}

impl<K: Id, V> IdMap<K, V> {
    pub fn insert(&mut self, id: K, value: V) {
        if self.slots.len() <= id.index() {
            self.slots.resize_with(id.index() + 1, || None);
        }
        self.slots[id.index()] = Some(Box::new(value));
    }

    pub fn remove(&mut self, id: K) -> Option<V> {
        self.slots.get_mut(id.index())?.take().map(|value| *value)
    }

    pub fn retain(&mut self, mut keep: impl FnMut(K, &V) -> bool) {
        for (index, slot) in self.slots.iter_mut().enumerate() {
            slot.take_if(|value| !keep(K::from_index(index), value));
        }
    }

    #[inline]
    pub fn get(&self, id: K) -> Option<&V> {
        self.slots.get(id.index())?.as_deref()
    }

    #[inline]
    pub fn get_mut(&mut self, id: K) -> Option<&mut V> {
        self.slots.get_mut(id.index())?.as_deref_mut()
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.slots.iter().filter_map(Option::as_deref)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.slots.iter_mut().filter_map(Option::as_deref_mut)
    }

    /// Every id that it might hold, without borrowing it.
    pub fn ids(&self) -> impl Iterator<Item = K> + use<K, V> {
        (0..self.slots.len()).map(K::from_index)
    }
}

impl<K: Id, V> Index<K> for IdMap<K, V> {
    type Output = V;

    #[inline]
    fn index(&self, id: K) -> &V {
        self.get(id).expect("the id is in the map")
    }
}

impl<K: Id, V> IndexMut<K> for IdMap<K, V> {
    #[inline]
    fn index_mut(&mut self, id: K) -> &mut V {
        self.get_mut(id).expect("the id is in the map")
    }
}
