//! The settings and tables in the form that workers use: an immutable snapshot, swapped whole.

mod explain;
pub mod id_map;
pub mod settings;
mod shared;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::RandomState;

use self::id_map::IdMap;
use self::shared::Shared;
use super::peers::connection::Address;
use super::{PoolSettings, ServerSettings, Settings};
use crate::overload::doic::Features;
use crate::overload::{Lane, Stage, gate};
use crate::routing::{Balance, PoolId, ServerId, rendezvous};
use crate::subscribers::Table;
use crate::wire::codes::{application, avp, feature};
use crate::wire::{Writer, name, same_identity};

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
    /// By the index that tables give.
    pub(super) targets: Vec<Target>,
    /// By route.
    pub(super) route_pools: Vec<Option<PoolId>>,
    /// The relay id, then every application that is routed.
    pub(super) applications: Vec<u32>,
    pub(super) reports_for_servers: bool,
    /// Origin-Host and Origin-Realm, encoded.
    pub(super) origin: Vec<u8>,
    /// The OC-Supported-Features that we send for clients that have none, encoded.
    pub(super) doic_offer: Vec<u8>,
    pub(super) shared: Arc<Shared>,
    /// By canonical name.
    servers_by_host: HashMap<Box<[u8]>, ServerId, RandomState>,
    /// Also those of earlier plans, since a server that comes back may still be connected.
    known_servers: Arc<HashMap<String, (ServerId, usize)>>,
    next_id: u32,
}

#[derive(Debug)]
pub struct PoolPlan {
    pub id: PoolId,
    pub settings: PoolSettings,
    pub servers: Vec<ServerId>,
    pub worker: usize,
    pub is_instances: bool,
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
    /// Its Destination-Host, encoded.
    pub host_avp: Vec<u8>,
}

impl Plan {
    /// `tables` were opened with [`Settings::targets`].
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

    pub fn worker_of_server(&self, host: &str) -> Option<usize> {
        self.server_named(host.as_bytes()).map(|server| self.servers[server].pool.worker)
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
    pub(super) fn server_named(&self, host: &[u8]) -> Option<ServerId> {
        let folded = || name::with_canonical(host, |host| self.servers_by_host.get(host).copied());
        self.servers_by_host.get(host).copied().or_else(folded)
    }

    pub(super) fn client_named(&self, host: &[u8]) -> Option<Address> {
        name::with_canonical(host, |host| self.shared.client(host))
    }

    #[inline]
    pub(super) fn is_own_name(&self, host: &[u8]) -> bool {
        same_identity(host, self.settings.host.as_bytes())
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

    fn build(settings: Settings, tables: Vec<Arc<Table>>, workers: usize, previous: Option<&Plan>) -> Plan {
        let own_name = settings.host.to_ascii_lowercase();
        let is_first_instance = settings.instances.iter().all(|other| other.host.to_ascii_lowercase() > own_name);
        let mut plan = Plan {
            tables,
            workers,
            generation: previous.map_or(0, |previous| previous.generation + 1),
            pools: IdMap::default(),
            servers: IdMap::default(),
            instances: None,
            targets: Vec::new(),
            route_pools: Vec::new(),
            applications: routed_applications(&settings),
            reports_for_servers: settings.report_for_servers.unwrap_or(is_first_instance),
            origin: Writer::encode(|avps| {
                avps.bytes(avp::ORIGIN_HOST, &settings.host).bytes(avp::ORIGIN_REALM, &settings.realm);
            }),
            doic_offer: Writer::encode(|avps| {
                Features::parse(&[]).write_offer(avps, feature::RATE, Some(&settings.host))
            }),
            shared: previous.map_or_else(Arc::default, |previous| previous.shared.clone()),
            servers_by_host: HashMap::default(),
            known_servers: previous.map_or_else(Arc::default, |previous| previous.known_servers.clone()),
            next_id: previous.map_or(0, |previous| previous.next_id),
            settings: settings.clone(),
        };
        let pools: Vec<PoolId> = settings.pools.into_iter().map(|pool| plan.add_pool(pool, false, previous)).collect();
        let servers = pools.iter().flat_map(|&pool| &plan.pools[pool].servers).map(|&id| Target::Preferred(id));
        plan.targets = pools.iter().map(|&id| Target::Pool(id)).chain(servers).collect();
        let pool_named = |name: &String| plan.pool_named(name, false).map(|pool| pool.id);
        plan.route_pools = settings.routes.iter().map(|route| route.pool.as_ref().and_then(pool_named)).collect();
        if !settings.instances.is_empty() {
            let pool = PoolSettings { balance: Balance::Failover, ..PoolSettings::new("", settings.instances) };
            plan.instances = Some(plan.add_pool(pool, true, previous));
        }
        plan
    }

    fn add_pool(&mut self, settings: PoolSettings, is_instances: bool, previous: Option<&Plan>) -> PoolId {
        let before = previous.and_then(|previous| previous.pool_named(&settings.name, is_instances));
        let known = |server: &ServerSettings| self.known_servers.get(&server.host.to_ascii_lowercase()).copied();
        let of_servers = settings.servers.iter().find_map(known).map(|(_, worker)| worker);
        let worker = before.map(|pool| pool.worker).or(of_servers).unwrap_or_else(|| self.freest_worker());
        let id = before.map_or_else(|| PoolId(self.fresh_id()), |pool| pool.id);
        let mut id_of = |server: &ServerSettings| {
            let name = server.host.to_ascii_lowercase();
            let id = self.known_servers.get(&name).copied().map_or_else(|| ServerId(self.fresh_id()), |(id, _)| id);
            Arc::make_mut(&mut self.known_servers).insert(name, (id, worker));
            id
        };
        let servers = settings.servers.iter().map(&mut id_of).collect();
        let routed = if is_instances { Some(Vec::new()) } else { routed_to(&self.settings, &settings.name) };
        let pool = Arc::new(PoolPlan { id, settings, servers, worker, is_instances, routed });
        for (&id, server) in pool.servers.iter().zip(&pool.settings.servers) {
            let host_avp = Writer::encode(|avps| {
                avps.bytes(avp::DESTINATION_HOST, &server.host);
            });
            let hash_seed = rendezvous::server_seed(&server.host);
            let limits = &self.settings.limits;
            let gate = gate::Settings {
                adaptive: server.adaptive_limit,
                max_pending: server.max_pending.map_or(limits.max_pending, |own| own.min(limits.max_pending)),
                max_rate: server.max_rate,
                timeout: pool.settings.timeout,
                queue_wait: pool.settings.queue_wait,
                max_bytes: limits.max_buffered,
            };
            let plan = ServerPlan { id, settings: server.clone(), gate, pool: pool.clone(), hash_seed, host_avp };
            self.servers.insert(id, Arc::new(plan));
            self.servers_by_host.insert(name::canonical(&server.host).into_bytes().into(), id);
        }
        self.pools.insert(id, pool);
        id
    }

    fn pool_named(&self, name: &str, is_instances: bool) -> Option<&Arc<PoolPlan>> {
        self.pools
            .values()
            .find(|pool| pool.is_instances == is_instances && pool.settings.name.eq_ignore_ascii_case(name))
    }

    fn fresh_id(&mut self) -> u32 {
        self.next_id += 1;
        self.next_id - 1
    }

    fn freest_worker(&self) -> usize {
        (0..self.workers)
            .min_by_key(|&worker| self.pools.values().filter(|pool| pool.worker == worker).count())
            .unwrap_or(0)
    }
}

/// Kamailio does not take the relay id to cover anything, so a route for all applications names those that we know.
fn routed_applications(settings: &Settings) -> Vec<u32> {
    let known = application::NAMED.map(|(_, id)| id);
    let mut applications = vec![application::RELAY];
    for &id in settings.routes.iter().flat_map(|route| route.applications.as_deref().unwrap_or(&known)) {
        if !applications.contains(&id) {
            applications.push(id);
        }
    }
    applications
}

/// A table may name any pool.
fn routed_to(settings: &Settings, pool: &str) -> Option<Vec<u32>> {
    let mut applications = Vec::new();
    for route in &settings.routes {
        if route.table.is_some() || route.pool.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(pool)) {
            applications.extend(route.applications.as_ref()?);
        }
    }
    applications.sort_unstable();
    applications.dedup();
    Some(applications)
}
