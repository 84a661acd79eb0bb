//! The names that connected peers have given themselves and the nodes behind them, for all workers to see.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use foldhash::quality::RandomState;

use super::ways::{Via, Way, Ways};
use super::{Plan, Target};
use crate::lock::lock;
use crate::relay::observe::snapshot::WaySnapshot;
use crate::relay::peers::connection::Address;
use crate::routing::ServerId;
use crate::time::Time;
use crate::wire::same_identity;

#[derive(Debug, Default)]
pub struct Directory {
    names: Mutex<Names>,
    /// Counts the changes to who is connected.
    version: AtomicU64,
}

#[derive(Debug, Default)]
struct Names {
    /// By canonical name. No list is empty, and all of one are on one worker.
    clients: HashMap<Box<[u8]>, Vec<Address>, RandomState>,
    /// Of the servers whose `host` is a pattern.
    servers: BTreeMap<ServerId, String>,
    ways: Ways,
}

impl Directory {
    /// Read before a look-up, it says for how long the result holds.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// One of its connections. `name` is canonical, here and below.
    pub fn client(&self, name: &[u8]) -> Option<Address> {
        lock(&self.names).clients.get(name).map(|connections| connections[0])
    }

    pub fn has_clients(&self) -> bool {
        !lock(&self.names).clients.is_empty()
    }

    pub fn name_of_client(&self, address: Address) -> Option<String> {
        let names = lock(&self.names);
        let (name, _) = names.clients.iter().find(|(_, connections)| connections.contains(&address))?;
        Some(String::from_utf8_lossy(name).into())
    }

    /// From now on nobody else speaks for it.
    pub fn add_client(&self, name: &str, address: Address) {
        self.change(|names| {
            names.clients.entry(name.as_bytes().into()).or_default().push(address);
            names.ways.forget_to(name.as_bytes(), |_| true);
        });
    }

    pub fn remove_client(&self, name: &str, address: Address) {
        self.change(|names| {
            let Some(connections) = names.clients.get_mut(name.as_bytes()) else { return };
            connections.retain(|&other| other != address);
            if connections.is_empty() {
                names.clients.remove(name.as_bytes());
            }
        });
    }

    /// `None` if a client has that name.
    pub fn learn(&self, name: &[u8], via: Via, now: Time) -> Option<Arc<Way>> {
        let Names { clients, ways, .. } = &mut *lock(&self.names);
        let is_open = |via: &Via| !matches!(via, Via::Client { name, .. } if !clients.contains_key(name.as_bytes()));
        (!clients.contains_key(name)).then(|| ways.learn(name, via, now, is_open))
    }

    /// Of the ways to the node that are open, the one that it has used last.
    pub fn way_to(&self, name: &[u8], is_agent: impl Fn(ServerId) -> bool) -> Option<Target> {
        let names = lock(&self.names);
        let open = names.ways.to(name).iter().filter_map(|way| {
            let target = match &way.via {
                Via::Client { name, connection } => {
                    let present = names.clients.get(name.as_bytes())?;
                    Target::Client(if present.contains(connection) { *connection } else { present[0] })
                }
                &Via::Agent(id) => is_agent(id).then_some(Target::Preferred(id))?,
            };
            Some((way.last_used(), target))
        });
        open.max_by_key(|(used, _)| *used).map(|(_, target)| target)
    }

    /// The client may speak only for the nodes that are `allowed`.
    pub fn restrict(&self, client: &str, allowed: impl Fn(&[u8]) -> bool) {
        let is_through_it = |way: &Way| matches!(&way.via, Via::Client { name, .. } if name == client);
        lock(&self.names).ways.forget(|node, way| is_through_it(way) && !allowed(node));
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

impl Plan {
    /// How many ways back are known, and the `limit` that were used last.
    pub fn ways(&self, limit: usize, now: Time) -> (usize, Vec<WaySnapshot>) {
        let names = lock(&self.shared.directory.names);
        let mut ways: Vec<_> =
            names.ways.iter().map(|(node, way)| (Reverse(way.last_used()), node, &way.via)).collect();
        if ways.len() > limit {
            ways.select_nth_unstable_by_key(limit, |way| way.0);
            ways.truncate(limit);
        }
        let described = ways.into_iter().filter_map(|(Reverse(used), node, via)| {
            let via = match via {
                Via::Client { name, .. } => name,
                &Via::Agent(id) => self.servers.get(id)?.settings.name(),
            };
            Some(WaySnapshot { host: String::from_utf8_lossy(node).into(), via: via.into(), idle: now - used })
        });
        (names.ways.len(), described.collect())
    }
}
