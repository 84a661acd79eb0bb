//! The little that workers share. It outlives reloads, and no lock in it is taken for ordinary traffic.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};

use foldhash::quality::{RandomState, SeedableRandomState};

use crate::lock::lock;
use crate::overload::Users;
use crate::overload::doic::Reports;
use crate::relay::peers::connection::Address;

#[derive(Debug, Default)]
pub struct Shared {
    pub users: Users,
    /// Where each client is connected, by its name in lower case.
    clients: Mutex<HashMap<Box<[u8]>, Address, RandomState>>,
    /// A realm can span pools, and so workers.
    realm_reports: Mutex<Reports>,
    has_realm_reports: AtomicBool,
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

    pub fn client(&self, name: &[u8]) -> Option<Address> {
        lock(&self.clients).get(name).copied()
    }

    pub fn has_clients(&self) -> bool {
        !lock(&self.clients).is_empty()
    }

    pub fn add_client(&self, name: &str, address: Address) {
        lock(&self.clients).insert(name.as_bytes().into(), address);
    }

    /// Unless the name has passed to another connection.
    pub fn remove_client(&self, name: &str, address: Address) {
        let mut clients = lock(&self.clients);
        if clients.get(name.as_bytes()) == Some(&address) {
            clients.remove(name.as_bytes());
        }
    }

    #[inline]
    pub fn has_realm_reports(&self) -> bool {
        self.has_realm_reports.load(Relaxed)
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
