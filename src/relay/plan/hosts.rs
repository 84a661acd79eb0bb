//! What a host name stands for. The configuration's names come before those that peers give themselves, and a name
//! counts as it is before its port is cut off.

use std::collections::HashMap;

use foldhash::quality::RandomState;

use super::{Plan, PoolPlan, ServerPlan};
use crate::relay::peers::connection::{Address, Link};
use crate::relay::{ServerSettings, Settings};
use crate::routing::{PoolId, ServerId, ServerList};
use crate::wire::name;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Host {
    /// This relay or another instance. They are interchangeable, so a CSCF may name any.
    Relay,
    Server(ServerId),
    /// Several servers, and their pool if they are all in one.
    Replicas(Option<PoolId>),
    /// With its pool, unless several have it.
    Alias(Option<PoolId>),
    Client(Address),
}

/// The names in the configuration.
#[derive(Debug)]
pub(super) struct Hosts {
    /// By canonical name, with the servers that have it.
    named: HashMap<Box<[u8]>, (Host, Vec<ServerId>), RandomState>,
    /// The servers whose `host` is a pattern. Their names are in the directory while they are connected.
    unnamed: Vec<ServerId>,
}

impl Hosts {
    pub fn of(settings: &Settings) -> Hosts {
        let own = (key(&settings.host), (Host::Relay, Vec::new()));
        Hosts { named: HashMap::from_iter([own]), unnamed: Vec::new() }
    }

    pub fn add(&mut self, server: &ServerPlan) {
        if name::is_wildcard(&server.settings.host) {
            return self.unnamed.push(server.id);
        }
        let (pool, alone) = (server.pool.id, Host::Server(server.id));
        let first = if server.is_replica { Host::Replicas(Some(pool)) } else { alone };
        let first = if server.pool.is_instances { Host::Relay } else { first };
        let (host, servers) = self.named.entry(key(&server.settings.host)).or_insert((first, Vec::new()));
        if let Host::Replicas(common) = host {
            *common = common.filter(|&common| common == pool);
        }
        servers.push(server.id);
    }

    /// After the servers, since an alias may be the name that one of them had from the start.
    pub fn add_alias(&mut self, pool: &PoolPlan) {
        let Some(alias) = &pool.settings.alias else { return };
        let (host, _) = self.named.entry(key(alias)).or_insert((Host::Relay, Vec::new()));
        *host = Host::Alias((!matches!(host, Host::Alias(_))).then_some(pool.id));
    }

    #[inline]
    fn get(&self, name: &[u8]) -> Option<&(Host, Vec<ServerId>)> {
        self.named.get(name).or_else(|| name::with_canonical(name, |name| self.named.get(name)))
    }
}

fn key(name: &str) -> Box<[u8]> {
    name::canonical(name).into_bytes().into()
}

/// One worker's latest look-ups in the directory, which spare requests its lock.
#[derive(Default)]
pub struct Lookups {
    slots: [Lookup; 32],
}

#[derive(Clone, Copy, Default)]
struct Lookup {
    /// A hash of the name, and the [`Plan::edition`].
    key: (u64, (u32, u64)),
    host: Option<Host>,
}

impl Lookups {
    /// As [`Plan::host`].
    #[inline]
    pub fn host(&mut self, plan: &Plan, name: &[u8]) -> Option<Host> {
        if let Some(&(host, _)) = plan.hosts.named.get(name) {
            return Some(host);
        }
        let key = (plan.hash(name), plan.edition());
        let slot = &mut self.slots[key.0 as usize % 32];
        if slot.key != key {
            *slot = Lookup { key, host: plan.host(name) };
        }
        slot.host
    }
}

impl Plan {
    /// Changes whenever a name may have come to stand for something else.
    #[inline]
    pub(crate) fn edition(&self) -> (u32, u64) {
        (self.generation, self.shared.directory.version())
    }

    /// `None` if it is no peer's name.
    pub(crate) fn host(&self, name: &[u8]) -> Option<Host> {
        self.exact_host(name).or_else(|| self.exact_host(name::without_port(name)?))
    }

    fn exact_host(&self, name: &[u8]) -> Option<Host> {
        let client = || name::with_canonical(name, |name| self.shared.directory.client(name)).map(Host::Client);
        self.reserved(name).or_else(client)
    }

    /// What it stands for, if it is a name that no client may have.
    pub(crate) fn reserved(&self, name: &[u8]) -> Option<Host> {
        if let Some(&(host, _)) = self.hosts.get(name) {
            return Some(host);
        }
        let mut host = None;
        self.each_unnamed(name, |server| {
            let pool_so_far = |host| match host {
                Host::Server(first) => Some(self.servers[first].pool.id),
                Host::Replicas(pool) => pool,
                _ => None,
            };
            let several = |before| Host::Replicas(pool_so_far(before).filter(|&pool| pool == server.pool.id));
            host = Some(host.map_or(Host::Server(server.id), several));
        });
        host
    }

    /// The first few, instances included.
    pub(crate) fn servers_with_host(&self, name: &[u8]) -> ServerList {
        let mut servers: ServerList = self.hosts.get(name).iter().flat_map(|(_, ids)| ids).copied().collect();
        self.each_unnamed(name, |server| servers.push(server.id));
        servers
    }

    /// Of the servers that gave this name in their CEA. The directory may be ahead of this plan, or behind it.
    fn each_unnamed(&self, name: &[u8], mut visit: impl FnMut(&ServerPlan)) {
        let fits = |id: &ServerId| name::matches(&self.servers[*id].settings.host, name);
        if self.hosts.unnamed.iter().any(fits) {
            self.shared.directory.each_server(name, |id| {
                self.hosts.unnamed.iter().filter(|&own| *own == id && fits(own)).for_each(|_| visit(&self.servers[id]));
            });
        }
    }

    /// The entries of servers that a peer with this name may mean to connect under. If there are none, it is a client.
    ///
    /// A pattern often covers clients too. So it counts only for a peer that its entry would let in, and that no
    /// client's entry describes more closely.
    pub(crate) fn claimed_by(&self, host: &str, link: &Link) -> Vec<&ServerPlan> {
        if let Some((_, servers)) = self.hosts.get(host.as_bytes()) {
            return servers.iter().map(|&id| &*self.servers[id]).collect();
        }
        let source = link.remote.ip();
        let as_client = || self.settings.clients.iter().find(|client| client.admits(host, source));
        let claims = |server: &&ServerPlan| {
            let ServerSettings { host: pattern, from, address, .. } = &server.settings;
            let by_certificate = from.is_empty() && address.is_none() && link.certified.is_some();
            name::matches(pattern, host.as_bytes())
                && (by_certificate || server.settings.is_from(source))
                && as_client().is_none_or(|client| name::precision(&client.host) <= name::precision(pattern))
        };
        self.hosts.unnamed.iter().map(|&id| &*self.servers[id]).filter(claims).collect()
    }

    /// For a connection that a server has opened. `None` for a client's.
    pub fn worker_of_caller(&self, host: &str, link: &Link) -> Option<usize> {
        let claimed = self.claimed_by(host, link);
        claimed
            .iter()
            .find(|server| server.settings.is_from(link.remote.ip()))
            .or(claimed.first())
            .map(|server| server.pool.worker)
    }
}
