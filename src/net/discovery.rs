//! Servers that are found in DNS: an entry with `discover` stands for one server at each address of its name.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::transport::Address;
use super::{Endpoint, Settings};
use crate::relay::ServerSettings;

/// The resolver does not tell how long an answer holds. Kubernetes' default is 5 s.
pub const PERIOD: Duration = Duration::from_secs(2);
const MAX_ADDRESSES: usize = 128;

/// The settings as they were written, and what DNS has said of them.
#[derive(Clone)]
pub struct Discovery {
    configured: Arc<Settings>,
    /// By the entry's name.
    entries: BTreeMap<String, Entry>,
}

#[derive(Clone, Default)]
struct Entry {
    /// Each has a number in its name. Numbers are used again, since names label metrics and addresses never end.
    servers: BTreeMap<IpAddr, usize>,
    failure: Option<String>,
}

/// For each entry, its addresses or why there are none.
type Findings = Vec<(String, Result<BTreeSet<IpAddr>, String>)>;

impl Discovery {
    /// After a first look-up. An entry that `before` had with the same address keeps its servers.
    pub async fn start(configured: Settings, before: Option<&Discovery>) -> Discovery {
        let mut discovery = Discovery::new(configured, before);
        discovery.refresh().await;
        discovery
    }

    /// Returns whether the servers have changed.
    pub async fn refresh(&mut self) -> bool {
        let findings = self.look_up().await;
        self.update(findings)
    }

    fn new(configured: Settings, before: Option<&Discovery>) -> Discovery {
        let names = configured.relay.servers().filter(|server| server.discover.is_some()).map(ServerSettings::name);
        let entry = |name: &str| {
            let address = |settings: &Settings| settings.dial.get(name).map(|endpoint| endpoint.address.clone());
            let kept = before.filter(|before| address(&before.configured) == address(&configured));
            (name.to_owned(), kept.and_then(|before| before.entries.get(name).cloned()).unwrap_or_default())
        };
        let entries = names.map(entry).collect();
        Discovery { configured: Arc::new(configured), entries }
    }

    pub fn is_needed(&self) -> bool {
        !self.entries.is_empty()
    }

    /// All at once, and for no longer than `handshake_timeout`.
    async fn look_up(&self) -> Findings {
        let (mut lookups, patience) = (JoinSet::new(), self.configured.relay.limits.handshake_timeout);
        for name in self.entries.keys() {
            let (name, endpoint) = (name.clone(), self.configured.dial[name].clone());
            lookups.spawn(async move {
                let found = tokio::time::timeout(patience, addresses(&endpoint)).await;
                (name, found.unwrap_or_else(|_| Err("the resolver does not answer".into())))
            });
        }
        lookups.join_all().await
    }

    /// A look-up that fails changes no server: DNS may be down while they are up.
    fn update(&mut self, findings: Findings) -> bool {
        let mut is_changed = false;
        for (name, found) in findings {
            let Some(entry) = self.entries.get_mut(&name) else { continue };
            if let Some(why) = found.as_ref().err().filter(|&why| entry.failure.as_ref() != Some(why)) {
                tracing::warn!(server = name, "{why}; the {} servers that were found before stay", entry.servers.len());
            }
            entry.failure = found.as_ref().err().cloned();
            if let Some(addresses) = found.ok().filter(|addresses| !addresses.iter().eq(entry.servers.keys())) {
                entry.renumber(addresses);
                tracing::info!(server = name, "servers found in DNS, by number: {:?}", entry.servers);
                is_changed = true;
            }
        }
        is_changed
    }

    /// With the servers that were found in the place of their entries. An entry for which none was ever found stays,
    /// so that the status shows why it cannot be dialled.
    pub fn settings(&self) -> Settings {
        let mut settings = (*self.configured).clone();
        for pool in &mut settings.relay.pools {
            for server in std::mem::take(&mut pool.servers) {
                let Some(entry) = self.entries.get(server.name()).filter(|entry| !entry.servers.is_empty()) else {
                    pool.servers.push(server);
                    continue;
                };
                let endpoint = &self.configured.dial[server.name()];
                for (&ip, number) in &entry.servers {
                    let address = Address::bound(endpoint.address.scheme(), [ip], endpoint.address.port());
                    let name = format!("{}/{number}", server.name());
                    let found = ServerSettings {
                        name: Some(name.clone()),
                        address: Some(address.to_string()),
                        ..server.clone()
                    };
                    pool.servers.push(found);
                    settings.dial.insert(name, Endpoint { address, ..endpoint.clone() });
                }
            }
        }
        settings
    }
}

impl Entry {
    /// A number that has just come free is not given out, because its server is still finishing what it has.
    fn renumber(&mut self, addresses: BTreeSet<IpAddr>) {
        let mut free = (1..).filter(|number| !self.servers.values().any(|taken| taken == number));
        let number = |ip| Some((ip, self.servers.get(&ip).copied().or_else(|| free.next())?));
        self.servers = addresses.into_iter().filter_map(number).collect();
    }
}

/// Of one family, since a server with an address of each is still one server.
async fn addresses(endpoint: &Endpoint) -> Result<BTreeSet<IpAddr>, String> {
    let found = endpoint.address.resolve().await.map_err(|error| error.to_string())?;
    let all: BTreeSet<_> = found.iter().map(|address| address.ip()).collect();
    let is_ipv4 = endpoint.options.source.first().or(all.first()).is_some_and(IpAddr::is_ipv4);
    let usable: BTreeSet<_> = all.into_iter().filter(|ip| ip.is_ipv4() == is_ipv4).take(MAX_ADDRESSES).collect();
    if usable.is_empty() {
        Err(format!("{} has no address of the family of `source`", endpoint.address))
    } else {
        Ok(usable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relay::{self, PoolSettings};

    fn configured(address: &str) -> Settings {
        let entry = ServerSettings { discover: Some("hss.svc".into()), ..ServerSettings::new("hss", address) };
        let pools = vec![PoolSettings::new("east", vec![entry])];
        let mut settings = Settings::new(relay::Settings { pools, ..relay::Settings::new("dra", "ims") });
        settings.dial.insert("hss".into(), Endpoint { address: address.parse().unwrap(), options: Default::default() });
        settings
    }

    fn servers(discovery: &Discovery) -> Vec<String> {
        let settings = discovery.settings();
        assert_eq!(settings.relay.targets(), ["east"], "a change in DNS would need the tables loaded again");
        settings
            .relay
            .servers()
            .map(|server| format!("{} {}", server.name(), settings.dial[server.name()].address))
            .collect()
    }

    fn found(discovery: &mut Discovery, hosts: &[u8]) -> bool {
        discovery.update(vec![("hss".into(), Ok(hosts.iter().map(|&host| IpAddr::from([127, 0, 0, host])).collect()))])
    }

    #[test]
    fn servers_keep_their_numbers_through_changes_failures_and_reloads() {
        let discovery = &mut Discovery::new(configured("tcp://hss.svc:1"), None);
        assert_eq!(servers(discovery), ["hss tcp://hss.svc:1"]);
        assert!(found(discovery, &[9, 8]) && !found(discovery, &[8, 9]) && found(discovery, &[9, 7]));
        let expected = ["hss/3 tcp://127.0.0.7:1", "hss/2 tcp://127.0.0.9:1"];
        assert!(!discovery.update(vec![("hss".into(), Err("no resolver".into()))]));
        assert_eq!(servers(&Discovery::new(configured("tcp://hss.svc:1"), Some(discovery))), expected);
        assert_eq!(servers(&Discovery::new(configured("tcp://hss.svc:2"), Some(discovery))), ["hss tcp://hss.svc:2"]);

        for host in 10..250 {
            found(discovery, &[host, host + 1]);
            assert!(discovery.entries["hss"].servers.values().all(|&number| number <= 4));
        }
    }
}
