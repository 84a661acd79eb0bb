//! Making a plan from settings, so that pools and servers keep the ids and workers that they had.

use std::sync::Arc;

use super::hosts::Hosts;
use super::id_map::IdMap;
use super::{Plan, PoolPlan, ServerPlan, Target};
use crate::overload::doic::Features;
use crate::overload::gate;
use crate::relay::{PoolSettings, ServerSettings, Settings};
use crate::routing::{Balance, PoolId, ServerId, rendezvous};
use crate::subscribers::Table;
use crate::wire::codes::{application, feature};
use crate::wire::{Writer, answer};

impl Plan {
    pub(super) fn build(settings: Settings, tables: Vec<Arc<Table>>, workers: usize, previous: Option<&Plan>) -> Plan {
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
            route_targets: Vec::new(),
            applications: routed_applications(&settings),
            reports_for_servers: settings.report_for_servers.unwrap_or(is_first_instance),
            origin: answer::origin(&settings.host, &settings.realm),
            doic_offer: Writer::encode(|avps| {
                Features::parse(&[]).write_offer(avps, feature::RATE, Some(&settings.host))
            }),
            shared: previous.map_or_else(Arc::default, |previous| previous.shared.clone()),
            hosts: Hosts::of(&settings),
            known_servers: previous.map_or_else(Arc::default, |previous| previous.known_servers.clone()),
            former_aliases: previous.map_or_else(Arc::default, |previous| previous.former_aliases.clone()),
            next_id: previous.map_or(0, |previous| previous.next_id),
            settings: settings.clone(),
        };
        let pools: Vec<PoolId> = settings.pools.into_iter().map(|pool| plan.add_pool(pool, false, previous)).collect();
        let servers = plan.settings.server_targets().map(|(_, server)| plan.known_servers[&server.key()].0);
        let targets: Vec<_> = pools.into_iter().map(Target::Pool).chain(servers.map(Target::Preferred)).collect();
        let names = plan.settings.targets();
        let resolve =
            |table: &Arc<Table>| table.resolve_targets(&names).into_iter().map(|at| Some(targets[at?])).collect();
        plan.targets = plan.tables.iter().map(resolve).collect();
        let named = |name: &String| Some(targets[names.iter().position(|own| own.eq_ignore_ascii_case(name))?]);
        let defaults = settings.routes.iter().map(|route| route.target.as_ref().or(route.pool.as_ref()));
        plan.route_targets = defaults.map(|name| name.and_then(named)).collect();
        let pool_named = |name: &String| plan.pool_named(name, false).map(|pool| pool.id);
        plan.route_pools = settings.routes.iter().map(|route| route.pool.as_ref().and_then(pool_named)).collect();
        if !settings.instances.is_empty() {
            let pool = PoolSettings { balance: Balance::Failover, ..PoolSettings::new("", settings.instances) };
            plan.instances = Some(plan.add_pool(pool, true, previous));
        }
        plan.pools.values().for_each(|pool| plan.hosts.add_alias(pool));
        for gone in previous.iter().flat_map(|previous| previous.servers.values()) {
            if let (None, Some(alias)) = (plan.servers.get(gone.id), &gone.pool.settings.alias) {
                Arc::make_mut(&mut plan.former_aliases).insert(gone.id, alias.clone());
            }
        }
        plan
    }

    fn add_pool(&mut self, settings: PoolSettings, is_instances: bool, previous: Option<&Plan>) -> PoolId {
        let before = previous.and_then(|previous| previous.pool_named(&settings.name, is_instances));
        let known = |server: &ServerSettings| self.known_servers.get(&server.key()).copied();
        let of_servers = settings.servers.iter().find_map(known).map(|(_, worker)| worker);
        let worker = before.map(|pool| pool.worker).or(of_servers).unwrap_or_else(|| self.freest_worker());
        let id = before.map_or_else(|| PoolId(self.fresh_id()), |pool| pool.id);
        let mut id_of = |server: &ServerSettings| {
            let name = server.key();
            let id = self.known_servers.get(&name).copied().map_or_else(|| ServerId(self.fresh_id()), |(id, _)| id);
            Arc::make_mut(&mut self.known_servers).insert(name, (id, worker));
            id
        };
        let servers = settings.servers.iter().map(&mut id_of).collect();
        let has_agent = settings.servers.iter().any(|server| server.agent);
        let routed = if is_instances { Some(Vec::new()) } else { routed_to(&self.settings, &settings.name) };
        let pool = Arc::new(PoolPlan { id, settings, servers, worker, is_instances, has_agent, routed });
        for (&id, server) in pool.servers.iter().zip(&pool.settings.servers) {
            // Instances number the servers that they discover in different ways, and must agree all the same.
            let address = server.discover.as_ref().and(server.address.as_deref());
            let hash_seed = rendezvous::server_seed(address.unwrap_or(server.name()));
            let limits = &self.settings.limits;
            let gate = gate::Settings {
                adaptive: server.adaptive_limit,
                max_pending: server.max_pending.map_or(limits.max_pending, |own| own.min(limits.max_pending)),
                max_rate: server.max_rate,
                timeout: pool.settings.timeout,
                queue_wait: pool.settings.queue_wait,
                max_bytes: limits.max_buffered,
            };
            let is_replica = self.settings.is_replica(server);
            let plan = ServerPlan { id, settings: server.clone(), gate, pool: pool.clone(), hash_seed, is_replica };
            self.hosts.add(&plan);
            self.servers.insert(id, Arc::new(plan));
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

/// Kamailio does not take the relay id to cover anything, so a route for all applications names an HSS's. Naming more
/// would draw requests that it sends to its other peers, such as a PCRF.
fn routed_applications(settings: &Settings) -> Vec<u32> {
    const USUAL: &[u32] = &[application::CX, application::SH, application::S6A];
    let mut applications = vec![application::RELAY];
    for &id in settings.routes.iter().flat_map(|route| route.applications.as_deref().unwrap_or(USUAL)) {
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
