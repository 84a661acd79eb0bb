//! The entries that say who connects where: listeners, clients, pools and instances.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use ipnet::IpNet;
use toml::Spanned;

use super::problem::Problem;
use super::schema;
use super::values::{Address, Name, Network, Number};
use crate::net::transport::{self, Scheme, SctpOptions, SocketOptions};
use crate::net::{Endpoint, Settings};
use crate::relay::{ClientSettings, PoolSettings, ServerSettings};
use crate::wire::name::{is_wildcard, same_identity};

pub(super) struct Peers<'a> {
    settings: &'a mut Settings,
    sctp: SctpOptions,
    /// What each name, in lower case, already stands for. A table's targets must not be ambiguous.
    names: HashMap<String, &'static str>,
    /// The hosts of the servers that have a name, in lower case.
    shareable: HashSet<String>,
    aliases: Vec<Spanned<Name>>,
}

const POOL: &str = "a pool";
const SERVER: &str = "a server";

impl<'a> Peers<'a> {
    pub fn new(settings: &'a mut Settings, sctp: SctpOptions) -> Peers<'a> {
        let names = HashMap::from([(settings.relay.host.to_ascii_lowercase(), "this relay")]);
        Peers { settings, sctp, names, shareable: HashSet::new(), aliases: Vec::new() }
    }

    pub fn add_listener(&mut self, listen: &schema::Listen) -> Result<(), Problem> {
        let endpoint = self.endpoint(&listen.address, listen.dscp)?;
        if endpoint.address.port() != 0 && self.settings.listeners.iter().any(|other| other.address == endpoint.address)
        {
            return Err(Problem::at(&listen.address, "this listener is there twice; remove one"));
        }
        self.settings.listeners.push(endpoint);
        Ok(())
    }

    pub fn add_pool(&mut self, pool: schema::Pool) -> Result<(), Problem> {
        self.claim(&pool.name, &pool.name.get_ref().0, POOL)?;
        if pool.server.is_empty() {
            return Err(Problem::at(&pool.name, "this pool has no server; add [[pool.server]] below it"));
        }
        let servers = pool.server.into_iter().map(|server| self.server(server, SERVER));
        let default = PoolSettings::new(&pool.name.get_ref().0, servers.collect::<Result<_, _>>()?);
        self.settings.relay.pools.push(PoolSettings {
            alias: pool.alias.as_ref().map(|alias| alias.get_ref().0.clone()),
            balance: pool.balance.unwrap_or(default.balance),
            timeout: pool.timeout.map_or(default.timeout, |period| period.0),
            queue_wait: pool.queue_wait.map(|period| period.0),
            failback: pool.failback.map_or(default.failback, |period| period.0),
            divert: pool.divert.unwrap_or(default.divert),
            resend: pool.resend.unwrap_or(default.resend),
            follow_redirects: pool.follow_redirects.unwrap_or(default.follow_redirects),
            insert_drmp: pool.insert_drmp.unwrap_or(default.insert_drmp),
            ..default
        });
        self.aliases.extend(pool.alias);
        Ok(())
    }

    /// After all peers. An alias may be the host of a server that it hides, but of nobody else.
    pub fn check_aliases(&self) -> Result<(), Problem> {
        let relay = &self.settings.relay;
        for alias in &self.aliases {
            let is_it = |name: &String| same_identity(name.as_bytes(), alias.get_ref().0.as_bytes());
            let mut other_pools = relay.pools.iter().filter(|pool| !pool.alias.as_ref().is_some_and(is_it));
            let owners = [
                (is_it(&relay.host), "this relay"),
                (relay.instances.iter().any(|instance| is_it(&instance.host)), "an instance"),
                (relay.clients.iter().any(|client| is_it(&client.host)), "a client"),
                (
                    other_pools.any(|pool| pool.servers.iter().any(|server| is_it(&server.host))),
                    "another pool's server",
                ),
            ];
            if let Some((_, owner)) = owners.into_iter().find(|(has_it, _)| *has_it) {
                return Err(taken(alias, owner));
            }
        }
        Ok(())
    }

    pub fn add_instance(&mut self, instance: schema::Server) -> Result<(), Problem> {
        if let Some(name) = &instance.name {
            return Err(Problem::at(name, "an instance is known by its host; remove `name`"));
        }
        let instance = self.server(instance, "an instance")?;
        self.settings.relay.instances.push(ServerSettings { agent: true, ..instance });
        Ok(())
    }

    /// After the listeners, pools and instances.
    pub fn add_client(&mut self, client: schema::Client) -> Result<(), Problem> {
        let default = ClientSettings::new(&client.host.get_ref().0);
        if let Some(owner) = self.owner_of_host(&default.host) {
            return Err(Problem::at(&client.host, format!("this is the name of {owner}, so no client may take it")));
        }
        let require_tls = client.require_tls.unwrap_or(default.require_tls);
        if require_tls && !self.listens_for_tls() {
            return Err(Problem::at(&client.host, "this client requires TLS, but there is no tls:// listener"));
        }
        self.settings.relay.clients.push(ClientSettings {
            from: networks(client.from)?,
            require_tls,
            connections: client.connections.map_or(default.connections, |count| count.0),
            speaks_for: client.speaks_for.map(|list| list.into_iter().map(|pattern| pattern.0).collect()),
            require_proxiable: client.require_proxiable.unwrap_or(default.require_proxiable),
            trust_priority: client.trust_priority.unwrap_or(default.trust_priority),
            advertise: client.advertise.map(|applications| applications.0),
            action: client.action,
            refusal_code: client.refusal_code.map(|code| code.0),
            max_rate: client.max_rate.map(|rate| rate.0),
            send_reports: client.send_reports.unwrap_or(default.send_reports),
            abates_by_priority: client.abates_by_priority.unwrap_or(default.abates_by_priority),
            ..default
        });
        Ok(())
    }

    fn server(&mut self, server: schema::Server, role: &'static str) -> Result<ServerSettings, Problem> {
        self.claim_server(&server, role)?;
        let name = server.name.map(|name| name.into_inner().0);
        let (host, from) = (&server.host.get_ref().0, networks(server.from)?);
        let address = server.address.as_ref().map(|address| &address.get_ref().0);
        match &server.address {
            Some(at) if at.get_ref().0.port() == 0 => return Err(Problem::at(at, "port 0 cannot be dialled")),
            Some(address) => {
                let mut endpoint = self.endpoint(address, server.dscp)?;
                endpoint.options.source = server.source;
                self.settings.dial.insert(name.as_ref().unwrap_or(host).clone(), endpoint);
            }
            None if from.is_empty() && !self.listens_for_tls() => {
                let remedy = "give it an `address` to dial, or the networks `from` which it dials the relay";
                return Err(Problem::at(&server.host, format!("it could never be connected; {remedy}")));
            }
            None => {}
        }
        if let Some(uri) = server.uri.as_ref().filter(|uri| !is_diameter_uri(uri.get_ref())) {
            return Err(Problem::at(uri, r#"write a DiameterURI, as in "aaa://hss1.example.org:3868;transport=sctp""#));
        }
        let dns_name = |at: &Spanned<bool>| match address.map(transport::Address::hosts) {
            Some([name]) if name.parse::<IpAddr>().is_err() && role == SERVER => Ok(name.clone()),
            _ => Err(Problem::at(at, "this is only for a pool's server whose `address` has one DNS name")),
        };
        let discover = server.discover.as_ref().filter(|wanted| *wanted.get_ref()).map(dns_name).transpose()?;
        let default = ServerSettings::new(host, "");
        Ok(ServerSettings {
            address: address.map(ToString::to_string),
            uri: server.uri.map(Spanned::into_inner).or(address.map(|at| uri(host, at))).unwrap_or(default.uri),
            discover,
            from,
            require_tls: server.require_tls.unwrap_or(address.is_some_and(|address| address.scheme() == Scheme::Tls)),
            weight: server.weight.map_or(default.weight, |weight| weight.0),
            adaptive_limit: server.adaptive_limit.unwrap_or(default.adaptive_limit),
            max_write: server.max_write.map(|size| size.0),
            max_pending: server.max_pending.map(|count| count.0),
            max_rate: server.max_rate.map(|rate| rate.0),
            trust_reports: server.trust_reports.unwrap_or(default.trust_reports),
            trust_priority: server.trust_priority.unwrap_or(default.trust_priority),
            agent: server.agent.unwrap_or(default.agent),
            advertise: server.advertise.map(|applications| applications.0),
            host: default.host,
            name,
        })
    }

    fn endpoint(&self, address: &Spanned<Address>, dscp: Option<Number<0, 63>>) -> Result<Endpoint, Problem> {
        let scheme = address.get_ref().0.scheme();
        if scheme == Scheme::Tls && self.settings.tls.is_none() {
            return Err(Problem::at(address, "a tls:// address needs [tls], with `certificate`, `key` and `ca`"));
        }
        let options = SocketOptions {
            dscp: dscp.map(|dscp| dscp.0 as u8),
            source: Vec::new(),
            // Or a change to them would count as a change of every other endpoint.
            sctp: if scheme == Scheme::Sctp { self.sctp.clone() } else { Default::default() },
            max_message: Some(self.settings.relay.limits.max_message),
        };
        Ok(Endpoint { address: address.get_ref().0.clone(), options })
    }

    fn listens_for_tls(&self) -> bool {
        self.settings.listeners.iter().any(|listener| listener.address.scheme() == Scheme::Tls)
    }

    /// What has this Origin-Host already.
    fn owner_of_host(&self, host: &str) -> Option<&'static str> {
        let host = host.to_ascii_lowercase();
        let shared = self.shareable.contains(&host).then_some(SERVER);
        self.names.get(&host).copied().filter(|&owner| owner != POOL).or(shared)
    }

    /// Servers that have names may share a host.
    fn claim_server(&mut self, server: &schema::Server, role: &'static str) -> Result<(), Problem> {
        let host = &server.host.get_ref().0;
        let is_shareable = self.shareable.contains(&host.to_ascii_lowercase());
        match (&server.name, self.owner_of_host(host).filter(|_| !(is_shareable && server.name.is_some()))) {
            (_, Some(SERVER)) if role == SERVER => {
                let remedy = "to have several with one host, give each a `name`";
                Err(Problem::at(&server.host, format!("this is already the name of a server; {remedy}")))
            }
            (_, Some(owner)) => Err(taken(&server.host, owner)),
            (None, None) if is_wildcard(host) => {
                Err(Problem::at(&server.host, "a pattern is only for a pool's server that has a `name`"))
            }
            (None, None) => self.claim(&server.host, host, role),
            (Some(name), None) => {
                self.shareable.extend((!is_wildcard(host)).then(|| host.to_ascii_lowercase()));
                self.claim(name, &name.get_ref().0, role)
            }
        }
    }

    fn claim<T>(&mut self, at: &Spanned<T>, name: &str, role: &'static str) -> Result<(), Problem> {
        self.names.insert(name.to_ascii_lowercase(), role).map_or(Ok(()), |owner| Err(taken(at, owner)))
    }
}

fn taken<T>(at: &Spanned<T>, owner: &str) -> Problem {
    Problem::at(at, format!("this is already the name of {owner}; each needs its own"))
}

/// An empty list reads as "from nowhere" but would mean "from anywhere".
fn networks(from: Option<Spanned<Vec<Network>>>) -> Result<Vec<IpNet>, Problem> {
    match from {
        Some(list) if list.get_ref().is_empty() => Err(Problem::at(&list, "list a network, or leave `from` out")),
        from => Ok(from.into_iter().flat_map(Spanned::into_inner).map(|network| network.0).collect()),
    }
}

/// RFC 6733 §4.3.1.
fn uri(host: &str, address: &transport::Address) -> String {
    let (scheme, transport) = match address.scheme() {
        Scheme::Tls => ("aaas", Scheme::Tcp),
        plain => ("aaa", plain),
    };
    format!("{scheme}://{host}:{};transport={transport}", address.port())
}

fn is_diameter_uri(text: &str) -> bool {
    let rest = text.strip_prefix("aaa://").or(text.strip_prefix("aaas://"));
    let host = rest.and_then(|rest| rest.split([':', ';']).next());
    text.len() <= 512
        && text.bytes().all(|byte| byte.is_ascii_graphic())
        && host.is_some_and(|host| Name::try_from(host.to_owned()).is_ok())
}
