//! The settings and tables in the form that workers use: an immutable snapshot, swapped whole.

mod build;
mod directory;
mod explain;
pub mod hosts;
pub mod id_map;
pub mod settings;
mod shared;
pub mod ways;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::RandomState;

use self::hosts::Hosts;
use self::id_map::IdMap;
use self::shared::Shared;
use super::peers::connection::Address;
use super::{PoolSettings, ServerSettings, Settings};
use crate::overload::{Lane, Stage, gate};
use crate::routing::{PoolId, ServerId};
use crate::subscribers::{Found, OF_ROUTE, Table};
use crate::wire::{name, same_identity};

/// Where a request is to go.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Target {
    #[default]
    Unrouted,
    Pool(PoolId),
    /// This server, or the rest of its pool while it is down.
    Preferred(ServerId),
    /// This server only, unless its pool diverts.
    Named(ServerId),
    Client(Address),
}

#[derive(Debug)]
pub struct Plan {
    pub settings: Settings,
    pub tables: Vec<Arc<Table>>,
    pub workers: usize,
    /// How many plans came before it.
    pub(super) generation: u32,
    pub(super) pools: IdMap<PoolId, Arc<PoolPlan>>,
    pub(super) servers: IdMap<ServerId, Arc<ServerPlan>>,
    /// The other instances, as a pool.
    pub(super) instances: Option<PoolId>,
    /// By table, and by the index that it gives.
    targets: Vec<Vec<Option<Target>>>,
    /// By route: for the users without a row, and for the rows without a target.
    pub(super) route_pools: Vec<Option<PoolId>>,
    route_targets: Vec<Option<Target>>,
    /// The relay id, then every application that is routed.
    pub(super) applications: Vec<u32>,
    pub(super) reports_for_servers: bool,
    /// Origin-Host and Origin-Realm, encoded.
    pub(super) origin: Vec<u8>,
    /// The OC-Supported-Features that we send for clients that have none, encoded.
    pub(super) doic_offer: Vec<u8>,
    pub(super) shared: Arc<Shared>,
    hosts: Hosts,
    /// Also those of earlier plans, since a server that comes back may still be connected.
    known_servers: Arc<HashMap<String, (ServerId, usize)>>,
    /// Of servers that have left the configuration, whose last messages must not give them away.
    former_aliases: Arc<HashMap<ServerId, String, RandomState>>,
    next_id: u32,
}

#[derive(Debug)]
pub struct PoolPlan {
    pub id: PoolId,
    pub settings: PoolSettings,
    pub servers: Vec<ServerId>,
    pub worker: usize,
    pub is_instances: bool,
    pub has_agent: bool,
    /// The applications that routes may send to it. `None`: all.
    pub routed: Option<Vec<u32>>,
}

#[derive(Debug)]
pub struct ServerPlan {
    pub id: ServerId,
    pub settings: ServerSettings,
    pub gate: gate::Settings,
    pub pool: Arc<PoolPlan>,
    pub hash_seed: u64,
    /// Other servers may have its Origin-Host.
    pub is_replica: bool,
}

impl ServerPlan {
    /// Whether clients know it and other servers by one name. An agent's answers have the names of those behind it.
    #[inline]
    pub fn shares_name(&self) -> bool {
        self.is_replica && !self.settings.agent || self.pool.settings.alias.is_some()
    }
}

impl Plan {
    pub fn new(settings: Settings, tables: Vec<Arc<Table>>, workers: usize) -> Arc<Plan> {
        Arc::new(Plan::build(settings, tables, workers, None))
    }

    /// With hashes that are the same in every run, so that a simulation replays.
    #[cfg(feature = "internals")]
    pub fn repeatable(settings: Settings, tables: Vec<Arc<Table>>, workers: usize) -> Arc<Plan> {
        let shared = Arc::new(Shared::repeatable());
        Arc::new(Plan { shared, ..Plan::build(settings, tables, workers, None) })
    }

    /// The plan after a reload. Pools and servers keep their ids, and their workers where they can.
    pub fn succeed(&self, settings: Settings, tables: Vec<Arc<Table>>) -> Arc<Plan> {
        Arc::new(Plan::build(settings, tables, self.workers, Some(self)))
    }

    /// `name` is the server's name, or its host if no other has that.
    pub fn worker_of_server(&self, name: &str) -> Option<usize> {
        self.server_called(name).map(|server| server.pool.worker)
    }

    pub(super) fn server_called(&self, name: &str) -> Option<&ServerPlan> {
        let by_name = self.known_servers.get(&name.to_ascii_lowercase()).and_then(|&(id, _)| self.servers.get(id));
        let by_host = || match self.servers_with_host(name.as_bytes()).as_slice() {
            &[only] => self.servers.get(only),
            _ => None,
        };
        by_name.or_else(by_host).map(|server| &**server)
    }

    /// Whether the worker owns a pool of servers.
    pub fn has_pool(&self, worker: usize) -> bool {
        self.pools.values().any(|pool| pool.worker == worker && !pool.is_instances)
    }

    /// Whether the two differ in their tables only.
    pub(super) fn has_settings_of(&self, other: &Plan) -> bool {
        let worker = |pool: &Arc<PoolPlan>| (pool.id, pool.worker);
        self.settings == other.settings && self.pools.values().map(worker).eq(other.pools.values().map(worker))
    }

    /// Whether the server belongs to another worker than this one.
    pub(super) fn has_elsewhere(&self, server: ServerId, worker: usize) -> bool {
        self.servers.get(server).is_some_and(|server| server.pool.worker != worker)
    }

    /// The longest that any request can be in flight.
    pub(super) fn longest_timeout(&self) -> Duration {
        self.settings.pools.iter().map(|pool| pool.timeout).fold(PoolSettings::DEFAULT_TIMEOUT, Duration::max)
    }

    /// Where a row of the route's table leads. `None` if that is not configured.
    #[inline]
    pub(super) fn target_of(&self, route: usize, row: Found) -> Option<Target> {
        match self.targets[self.settings.routes[route].table?].get(row.target) {
            Some(&target) => target,
            None => self.route_targets[route].filter(|_| row.target == OF_ROUTE),
        }
    }

    /// `None` for a target that has left the configuration.
    #[inline]
    pub(super) fn worker_of(&self, target: Target) -> Option<usize> {
        if let Target::Client(address) = target { Some(address.worker()) } else { Some(self.pool_of(target)?.worker) }
    }

    /// `None` for a client, and for a target that has left the configuration.
    #[inline]
    pub(super) fn pool_of(&self, target: Target) -> Option<&PoolPlan> {
        match target {
            Target::Pool(id) => self.pools.get(id).map(|pool| &**pool),
            Target::Preferred(id) | Target::Named(id) => self.servers.get(id).map(|server| &*server.pool),
            Target::Client(_) | Target::Unrouted => None,
        }
    }

    #[inline]
    pub(super) fn is_own_name(&self, host: &[u8]) -> bool {
        same_identity(host, self.settings.host.as_bytes())
    }

    #[inline]
    pub(super) fn alias_of(&self, server: ServerId) -> Option<&str> {
        match self.servers.get(server) {
            Some(server) => server.pool.settings.alias.as_deref(),
            None => self.former_aliases.get(&server).map(String::as_str),
        }
    }

    /// Keyed, so that a peer cannot aim for a collision.
    #[inline]
    pub(super) fn hash(&self, bytes: &[u8]) -> u64 {
        self.shared.hash(bytes)
    }

    /// Of a host or realm, however it is spelled.
    pub(super) fn hash_name(&self, name: &[u8]) -> u64 {
        name::with_canonical(name, |name| self.hash(name))
    }

    /// The lane of a new request with no mark.
    pub(super) fn ordinary_lane(&self) -> Lane {
        Lane::new(self.settings.priority.default_level(), Stage::New)
    }

    pub(super) fn advertised<'a>(&'a self, chosen: &'a Option<Vec<u32>>) -> &'a [u32] {
        chosen.as_deref().unwrap_or(&self.applications)
    }

    /// For Host-IP-Address. `local` are the connection's own.
    pub(super) fn host_ips<'a>(&'a self, local: &'a [IpAddr]) -> &'a [IpAddr] {
        if self.settings.host_ip_addresses.is_empty() { local } else { &self.settings.host_ip_addresses }
    }
}
