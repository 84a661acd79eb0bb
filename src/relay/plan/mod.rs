//! The settings and tables in the form that workers use: an immutable snapshot, swapped whole.

mod explain;
pub mod id_map;
mod reload;
pub mod settings;

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use foldhash::quality::{RandomState, SeedableRandomState};

use crate::overload::doic::Features;
use crate::overload::{Lane, Reports, Stage, Users};
use crate::relay::plan::id_map::IdMap;
use crate::relay::request::ticket::{Place, Target};
use crate::relay::{PoolSettings, ServerSettings, Settings};
use crate::routing::{Balance, PoolId, ServerId, rendezvous};
use crate::subscribers::Table;
use crate::wire::codes::{application, avp, feature};
use crate::wire::{MAX_IDENTITY_LEN, Writer, same_identity};

#[derive(Debug)]
pub struct Plan {
    pub settings: Settings,
    pub tables: Vec<Arc<Table>>,
    pub workers: usize,
    pub(in crate::relay) pools: IdMap<PoolId, Arc<PoolPlan>>,
    pub(in crate::relay) servers: IdMap<ServerId, Arc<ServerPlan>>,
    /// The other instances, as a pool.
    pub(in crate::relay) instances: Option<PoolId>,
    /// By the index that tables give.
    pub(in crate::relay) targets: Vec<Target>,
    /// By route.
    pub(in crate::relay) route_pools: Vec<Option<PoolId>>,
    /// The relay id, then every application that is routed.
    pub(in crate::relay) applications: Vec<u32>,
    pub(in crate::relay) reports_for_servers: bool,
    /// Origin-Host and Origin-Realm, encoded.
    pub(in crate::relay) origin: Vec<u8>,
    /// The OC-Supported-Features that we send for clients that have none, encoded.
    pub(in crate::relay) doic_offer: Vec<u8>,
    pub(in crate::relay) shared: Arc<Shared>,
    /// In lower case.
    servers_by_host: HashMap<Box<[u8]>, ServerId, RandomState>,
    next_id: u32,
}

#[derive(Debug)]
pub struct PoolPlan {
    pub id: PoolId,
    pub settings: PoolSettings,
    pub servers: Vec<ServerId>,
    pub worker: usize,
    pub is_instances: bool,
}

#[derive(Debug)]
pub struct ServerPlan {
    pub settings: ServerSettings,
    pub pool: Arc<PoolPlan>,
    pub hash_seed: u64,
    /// Its Destination-Host, encoded.
    pub host_avp: Vec<u8>,
}

/// The little that workers share. It outlives reloads, and no lock in it is taken for ordinary traffic.
#[derive(Debug, Default)]
pub struct Shared {
    pub users: Users,
    /// Where each client is connected, by its name in lower case.
    clients: RwLock<Directory>,
    /// A realm can span pools, and so workers.
    realm_reports: Mutex<Reports>,
    pub has_realm_reports: AtomicBool,
    hasher: SeedableRandomState,
}

type Directory = HashMap<Box<[u8]>, Place, RandomState>;

impl Shared {
    pub fn clients(&self) -> RwLockReadGuard<'_, Directory> {
        self.clients.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn clients_mut(&self) -> RwLockWriteGuard<'_, Directory> {
        self.clients.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn realm_reports(&self) -> MutexGuard<'_, Reports> {
        self.realm_reports.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Plan {
    /// `tables` were opened with [`Settings::targets`].
    pub fn new(settings: Settings, tables: Vec<Arc<Table>>, workers: usize) -> Arc<Plan> {
        Arc::new(Plan::build(settings, tables, workers, None))
    }

    /// With hashes that are the same in every run, so that a simulation replays.
    #[cfg(feature = "internals")]
    pub fn repeatable(settings: Settings, tables: Vec<Arc<Table>>, workers: usize) -> Arc<Plan> {
        let shared = Arc::new(Shared { hasher: SeedableRandomState::fixed(), ..Shared::default() });
        Arc::new(Plan { shared, ..Plan::build(settings, tables, workers, None) })
    }

    /// The plan after a reload. Pools and servers that stay keep their ids and their workers.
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

    /// `None` for a client, and for a target that has left the configuration.
    #[inline]
    pub(in crate::relay) fn pool_of(&self, target: Target) -> Option<&PoolPlan> {
        match target {
            Target::Pool(id) => self.pools.get(id).map(|pool| &**pool),
            Target::Preferred(id) | Target::Named(id) => self.servers.get(id).map(|server| &*server.pool),
            Target::Client(_) | Target::Unrouted => None,
        }
    }

    #[inline]
    pub(in crate::relay) fn server_named(&self, host: &[u8]) -> Option<ServerId> {
        let folded = || in_lower_case(host, |host| self.servers_by_host.get(host).copied());
        self.servers_by_host.get(host).copied().or_else(folded)
    }

    pub(in crate::relay) fn client_named(&self, host: &[u8]) -> Option<Place> {
        let clients = self.shared.clients();
        in_lower_case(host, |host| clients.get(host).copied())
    }

    #[inline]
    pub(in crate::relay) fn is_own_name(&self, host: &[u8]) -> bool {
        same_identity(host, self.settings.host.as_bytes())
    }

    /// Keyed, so that a peer cannot aim for a collision.
    #[inline]
    pub(in crate::relay) fn hash(&self, bytes: &[u8]) -> u64 {
        self.shared.hasher.hash_one(bytes)
    }

    /// Of a host or realm, ignoring case.
    pub(in crate::relay) fn hash_name(&self, name: &[u8]) -> u64 {
        in_lower_case(name, |name| self.hash(name))
    }

    /// The lane of a new request with no mark.
    pub(in crate::relay) fn ordinary_lane(&self) -> Lane {
        Lane::new(self.settings.priority.default_level(), Stage::New)
    }

    pub(in crate::relay) fn advertised<'a>(&'a self, chosen: &'a Option<Vec<u32>>) -> &'a [u32] {
        chosen.as_deref().unwrap_or(&self.applications)
    }

    fn build(settings: Settings, tables: Vec<Arc<Table>>, workers: usize, previous: Option<&Plan>) -> Plan {
        let own_name = settings.host.to_ascii_lowercase();
        let is_first_instance = settings.instances.iter().all(|other| other.host.to_ascii_lowercase() > own_name);
        let mut plan = Plan {
            tables,
            workers,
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
            doic_offer: Writer::encode(|avps| Features::parse(&[]).write_offer(avps, feature::RATE, &settings.host)),
            shared: previous.map_or_else(Arc::default, |previous| previous.shared.clone()),
            servers_by_host: HashMap::default(),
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
        let (id, worker) = before.map_or_else(|| (PoolId(self.fresh_id()), self.freest_worker()), |p| (p.id, p.worker));
        let mut id_of = |server: &ServerSettings| {
            let known = previous.and_then(|previous| previous.server_named(server.host.as_bytes()));
            let stays = known.filter(|known| before.is_some_and(|pool| pool.servers.contains(known)));
            stays.unwrap_or_else(|| ServerId(self.fresh_id()))
        };
        let servers = settings.servers.iter().map(&mut id_of).collect();
        let pool = Arc::new(PoolPlan { id, settings, servers, worker, is_instances });
        for (&id, server) in pool.servers.iter().zip(&pool.settings.servers) {
            let host_avp = Writer::encode(|avps| {
                avps.bytes(avp::DESTINATION_HOST, &server.host);
            });
            let hash_seed = rendezvous::server_seed(&server.host);
            self.servers
                .insert(id, Arc::new(ServerPlan { settings: server.clone(), pool: pool.clone(), hash_seed, host_avp }));
            self.servers_by_host.insert(server.host.to_ascii_lowercase().into_bytes().into(), id);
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

/// Some CSCFs do not take the relay id to cover Cx, so a route for all applications names those that we know.
fn routed_applications(settings: &Settings) -> Vec<u32> {
    const KNOWN: &[u32] = &[application::CX, application::SH, application::S6A];
    let mut applications = vec![application::RELAY];
    for &id in settings.routes.iter().flat_map(|route| route.applications.as_deref().unwrap_or(KNOWN)) {
        if !applications.contains(&id) {
            applications.push(id);
        }
    }
    applications
}

/// A name that is too long to be one is passed on as it is.
fn in_lower_case<T>(name: &[u8], with: impl FnOnce(&[u8]) -> T) -> T {
    if !name.iter().any(u8::is_ascii_uppercase) || name.len() > MAX_IDENTITY_LEN {
        return with(name);
    }
    let buffer = &mut [0; MAX_IDENTITY_LEN][..name.len()];
    buffer.copy_from_slice(name);
    buffer.make_ascii_lowercase();
    with(buffer)
}
