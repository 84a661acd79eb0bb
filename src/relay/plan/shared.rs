//! The little that workers share. It outlives reloads, and no lock in it is taken for ordinary traffic.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};

use foldhash::quality::SeedableRandomState;

use super::directory::Directory;
use crate::lock::lock;
use crate::overload::Users;
use crate::overload::doic::Reports;
use crate::overload::gate::Wishes;
use crate::routing::ServerId;

#[derive(Debug, Default)]
pub struct Shared {
    pub users: Users,
    pub directory: Directory,
    /// A realm can span pools, and so workers.
    realm_reports: Mutex<Reports>,
    has_realm_reports: AtomicBool,
    /// What other instances have wished, until each server's worker takes it.
    wishes: Mutex<HashMap<ServerId, Wishes>>,
    hasher: SeedableRandomState,
}

impl Shared {
    #[cfg(feature = "internals")]
    pub fn repeatable() -> Shared {
        Shared { hasher: SeedableRandomState::fixed(), ..Shared::default() }
    }

    #[inline]
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        self.hasher.hash_one(bytes)
    }

    #[inline]
    pub fn has_realm_reports(&self) -> bool {
        self.has_realm_reports.load(Relaxed)
    }

    pub fn wishes(&self) -> MutexGuard<'_, HashMap<ServerId, Wishes>> {
        lock(&self.wishes)
    }

    pub fn realm_reports(&self) -> MutexGuard<'_, Reports> {
        lock(&self.realm_reports)
    }

    pub fn change_realm_reports(&self, change: impl FnOnce(&mut Reports)) {
        let mut reports = self.realm_reports();
        change(&mut reports);
        self.has_realm_reports.store(!reports.is_empty(), Relaxed);
    }
}
