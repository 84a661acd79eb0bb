//! Through which peers the requests of other nodes have come, and so the way back to those nodes.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use foldhash::quality::RandomState;

use crate::relay::peers::connection::Address;
use crate::routing::ServerId;
use crate::time::Time;

/// More than the MMEs and CSCFs of a network and its roaming partners, in 8 MiB at worst.
pub const MAX_WAYS: usize = 16_384;
/// Making room takes a walk over all of them, so it is made for many at once.
const AFTER_PRUNING: usize = MAX_WAYS / 8 * 7;
const MAX_WAYS_TO_ONE_NODE: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub enum Via {
    /// Any connection of the client will do once that one has gone.
    Client {
        name: String,
        connection: Address,
    },
    Agent(ServerId),
}

#[derive(Debug)]
pub struct Way {
    pub via: Via,
    /// When a request last came this way, in nanoseconds. The worker that reads them sets it without a lock.
    used: AtomicU64,
    is_forgotten: AtomicBool,
}

impl Way {
    /// Returns false if it has to be learned anew.
    #[inline]
    pub fn refresh(&self, now: Time) -> bool {
        self.used.store(now.nanos_since(Time::ZERO), Relaxed);
        !self.is_forgotten.load(Relaxed)
    }

    pub fn last_used(&self) -> Time {
        Time::ZERO + Duration::from_nanos(self.used.load(Relaxed))
    }
}

#[derive(Debug, Default)]
pub struct Ways {
    /// By canonical name. No list is empty.
    to: HashMap<Box<[u8]>, Vec<Arc<Way>>, RandomState>,
    len: usize,
}

impl Ways {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn to(&self, name: &[u8]) -> &[Arc<Way>] {
        self.to.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &Arc<Way>)> {
        self.to.iter().flat_map(|(name, ways)| ways.iter().map(move |way| (&**name, way)))
    }

    /// `is_open` says whether a peer is connected.
    pub fn learn(&mut self, name: &[u8], via: Via, now: Time, is_open: impl Fn(&Via) -> bool) -> Arc<Way> {
        let known = self.to(name).iter().find(|way| way.via == via).cloned();
        let way = known.unwrap_or_else(|| self.add(name, via, is_open));
        way.refresh(now);
        way
    }

    fn add(&mut self, name: &[u8], via: Via, is_open: impl Fn(&Via) -> bool) -> Arc<Way> {
        if self.to(name).len() == MAX_WAYS_TO_ONE_NODE {
            let stalest = self.to(name).iter().min_by_key(|way| way.last_used()).map(Arc::as_ptr);
            self.forget_to(name, |way| Some(std::ptr::from_ref(way)) == stalest);
        } else if self.len == MAX_WAYS {
            self.prune(is_open);
        }
        let way = Arc::new(Way { via, used: AtomicU64::new(0), is_forgotten: AtomicBool::new(false) });
        self.to.entry(name.into()).or_default().push(way.clone());
        self.len += 1;
        way
    }

    pub fn forget_to(&mut self, name: &[u8], which: impl Fn(&Way) -> bool) {
        let Some(ways) = self.to.get_mut(name) else { return };
        self.len -= remove(ways, which);
        if ways.is_empty() {
            self.to.remove(name);
        }
    }

    pub fn forget(&mut self, which: impl Fn(&[u8], &Way) -> bool) {
        self.to.retain(|name, ways| {
            self.len -= remove(ways, |way| which(name, way));
            !ways.is_empty()
        });
    }

    /// Ways through peers that have left go first. Then the peer with the most loses its stalest, so that one which
    /// makes up names pushes out only its own.
    fn prune(&mut self, is_open: impl Fn(&Via) -> bool) {
        let mut ways: Vec<_> = self.iter().map(|(_, way)| (Reverse(way.last_used()), way)).collect();
        ways.sort_unstable_by_key(|(recency, _)| *recency);
        let mut counts = HashMap::<_, usize, RandomState>::default();
        let mut ranked = Vec::with_capacity(ways.len());
        for (_, way) in ways {
            let peer = match &way.via {
                Via::Client { name, .. } => Ok(name),
                Via::Agent(id) => Err(id),
            };
            let count = counts.entry(peer).or_default();
            *count += 1;
            ranked.push(((!is_open(&way.via), *count), way));
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked[AFTER_PRUNING..].iter().for_each(|(_, way)| way.is_forgotten.store(true, Relaxed));
        self.forget(|_, way| way.is_forgotten.load(Relaxed));
    }
}

/// Returns how many.
fn remove(ways: &mut Vec<Arc<Way>>, which: impl Fn(&Way) -> bool) -> usize {
    ways.extract_if(.., |way| which(way)).map(|way| way.is_forgotten.store(true, Relaxed)).count()
}
