//! The names that connected peers have given themselves, for all workers to see.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::quality::RandomState;

use crate::lock::lock;
use crate::relay::peers::connection::Address;
use crate::routing::ServerId;
use crate::wire::same_identity;

#[derive(Debug, Default)]
pub struct Directory {
    names: Mutex<Names>,
    /// Counts the changes to `names`.
    version: AtomicU64,
}

#[derive(Debug, Default)]
struct Names {
    /// By canonical name.
    clients: HashMap<Box<[u8]>, Address, RandomState>,
    /// Of the servers whose `host` is a pattern.
    servers: BTreeMap<ServerId, String>,
}

impl Directory {
    /// Read before a look-up, it says for how long the result holds.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// `name` is canonical.
    pub fn client(&self, name: &[u8]) -> Option<Address> {
        lock(&self.names).clients.get(name).copied()
    }

    pub fn has_clients(&self) -> bool {
        !lock(&self.names).clients.is_empty()
    }

    pub fn add_client(&self, name: &str, address: Address) {
        self.change(|names| _ = names.clients.insert(name.as_bytes().into(), address));
    }

    /// Unless the name has passed to another connection.
    pub fn remove_client(&self, name: &str, address: Address) {
        self.change(|names| {
            if names.clients.get(name.as_bytes()) == Some(&address) {
                names.clients.remove(name.as_bytes());
            }
        });
    }

    pub fn each_server(&self, name: &[u8], visit: impl FnMut(ServerId)) {
        let names = lock(&self.names);
        names.servers.iter().filter(|(_, own)| same_identity(own.as_bytes(), name)).map(|(&id, _)| id).for_each(visit);
    }

    /// `None` once it is not connected.
    pub fn name_server(&self, id: ServerId, name: Option<&str>) {
        self.change(|names| match name {
            Some(name) => drop(names.servers.insert(id, name.into())),
            None => drop(names.servers.remove(&id)),
        });
    }

    fn change(&self, change: impl FnOnce(&mut Names)) {
        let mut names = lock(&self.names);
        change(&mut names);
        self.version.fetch_add(1, Ordering::Release);
    }
}
