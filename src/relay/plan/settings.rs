//! What the operator says about the relay and its peers, already validated.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;

use crate::overload::PriorityPolicy;
use crate::rewrite::Rule;
use crate::routing::{Action, Balance, RouteSettings};
use crate::wire::name;

/// The names of pools, servers and instances are unique, ignoring case, and every route's pool exists.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub host: String,
    pub realm: String,
    /// For Host-IP-Address. Empty: those of each connection.
    pub host_ip_addresses: Vec<IpAddr>,
    /// Twinit of RFC 3539: at least 6 s.
    pub watchdog: Duration,
    /// The first match wins.
    pub clients: Vec<ClientSettings>,
    pub pools: Vec<PoolSettings>,
    /// Other diagate instances, which are handed the requests for clients that are not connected here.
    pub instances: Vec<ServerSettings>,
    /// The closest match of the realm wins, and then the first.
    pub routes: Vec<RouteSettings>,
    /// In the order in which they apply.
    pub rewrites: Vec<Arc<Rule>>,
    pub priority: PriorityPolicy,
    /// Whether to send DOIC host and realm reports for servers that send none. Only one instance may.
    /// `None`: yes, unless one of `instances` has a name that sorts before ours.
    pub report_for_servers: Option<bool>,
    pub limits: Limits,
}

impl Settings {
    /// A relay with no peers and every default.
    pub fn new(host: &str, realm: &str) -> Settings {
        Settings {
            host: host.into(),
            realm: realm.into(),
            host_ip_addresses: Vec::new(),
            watchdog: Duration::from_secs(30),
            clients: Vec::new(),
            pools: Vec::new(),
            instances: Vec::new(),
            routes: Vec::new(),
            rewrites: Vec::new(),
            priority: PriorityPolicy::default(),
            report_for_servers: None,
            limits: Limits::default(),
        }
    }

    /// What a subscriber table may name: every pool, then every server. Tables are loaded with this list.
    pub fn targets(&self) -> Vec<String> {
        let servers = self.server_targets().map(|(name, _)| name);
        self.pools.iter().map(|pool| pool.name.as_str()).chain(servers).map(String::from).collect()
    }

    /// For the rows of a table that name none, if its routes agree on one.
    pub fn default_target(&self, table: usize) -> Option<&str> {
        let routes = self.routes.iter().filter(|route| route.table == Some(table));
        let mut names = routes.map(|route| route.target.as_deref().or(route.pool.as_deref()));
        let first = names.next()??;
        names.all(|name| name.is_some_and(|name| name.eq_ignore_ascii_case(first))).then_some(first)
    }

    /// Each server by its name, and then also by a host that is its alone.
    pub(super) fn server_targets(&self) -> impl Iterator<Item = (&str, &ServerSettings)> {
        let by_host = self.servers().filter(|server| server.name() != server.host && !self.is_replica(server));
        let by_name = self.servers().filter(|server| server.discover.is_none());
        by_name.map(|server| (server.name(), server)).chain(by_host.map(|server| (&*server.host, server)))
    }

    /// The rules for the servers of a pool, with their indices.
    pub fn rewrites_for_pool(&self, pool: &str) -> impl Iterator<Item = (usize, &Rule)> {
        self.rewrites.iter().map(|rule| &**rule).enumerate().filter(|(_, rule)| rule.to.eq_ignore_ascii_case(pool))
    }

    /// Those for a client. A pool's name always means the pool.
    pub fn rewrites_for_client(&self, host: &str) -> impl Iterator<Item = (usize, &Rule)> {
        let all = self.rewrites.iter().map(|rule| &**rule).enumerate();
        all.filter(move |(_, rule)| name::matches(&rule.to, host.as_bytes()) && !self.has_pool(&rule.to))
    }

    pub fn has_pool(&self, name: &str) -> bool {
        self.pools.iter().any(|pool| pool.name.eq_ignore_ascii_case(name))
    }

    /// Of all pools.
    pub fn servers(&self) -> impl Iterator<Item = &ServerSettings> {
        self.pools.iter().flat_map(|pool| &pool.servers)
    }

    /// Whether other servers may have the same Origin-Host.
    pub(super) fn is_replica(&self, server: &ServerSettings) -> bool {
        let namesakes = || {
            self.servers()
                .filter(|other| name::matches(&other.host, server.host.as_bytes()) && !name::is_wildcard(&other.host))
        };
        name::is_wildcard(&server.host)
            || server.discover.is_some()
            || server.name.is_some() && namesakes().nth(1).is_some()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ClientSettings {
    /// A name, `*.suffix` or `*`. Also the entry's label in metrics.
    pub host: String,
    /// Empty: from anywhere.
    pub from: Vec<IpNet>,
    pub require_tls: bool,
    /// How many it may have at once. Its limits count all of them together.
    pub connections: u32,
    /// Patterns for the Origin-Hosts that its requests may have, beside its own. `None`: any.
    pub speaks_for: Option<Vec<String>>,
    /// If false, its requests are relayed even without the P bit.
    pub require_proxiable: bool,
    pub trust_priority: bool,
    /// The applications in our CEA. `None`: the relay id and all that are routed.
    pub advertise: Option<Vec<u32>>,
    /// Overrides the routes' action.
    pub action: Option<Action>,
    /// The Result-Code for requests that meet overload or an unavailable server.
    /// `None`: as RFC 7683 §8 and RFC 6733 §7.1.3 say.
    pub refusal_code: Option<u32>,
    /// Requests per second, for each client that the entry admits.
    pub max_rate: Option<u32>,
    /// Whether the client may see DOIC and Load reports.
    pub send_reports: bool,
    /// Whether it meets a report by holding back only new, ordinary procedures.
    pub abates_by_priority: bool,
}

impl ClientSettings {
    pub fn new(host: &str) -> ClientSettings {
        ClientSettings {
            host: host.into(),
            from: Vec::new(),
            require_tls: false,
            connections: 1,
            speaks_for: None,
            require_proxiable: true,
            trust_priority: true,
            advertise: None,
            action: None,
            refusal_code: None,
            max_rate: None,
            send_reports: true,
            abates_by_priority: false,
        }
    }

    pub fn admits(&self, host: &str, source: IpAddr) -> bool {
        name::matches(&self.host, host.as_bytes())
            && (self.from.is_empty() || self.from.iter().any(|network| network.contains(&source)))
    }
}

/// Which requests may be sent again although a server may have carried them out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Resend {
    /// UAR, MAR, SAR, LIR, UDR and SNR; and any request whose connection is lost (RFC 6733 §5.5.4).
    #[default]
    Safe,
    All,
    None,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PoolSettings {
    pub name: String,
    /// The one name under which others see its servers. Pools may share it.
    pub alias: Option<String>,
    pub balance: Balance,
    /// From a request's arrival until the relay answers it by itself.
    pub timeout: Duration,
    /// The longest expected wait for which a new request is queued rather than refused.
    /// `None`: as long as `timeout` allows, except in a storm.
    pub queue_wait: Option<Duration>,
    /// With `Balance::Failover`, how long a server must be sound again before its users return.
    pub failback: Duration,
    /// Whether a request tied to a dead or overloaded server may go to a sibling.
    pub divert: bool,
    pub resend: Resend,
    /// Whether the relay follows the servers' redirects, rather than passing them back.
    pub follow_redirects: bool,
    /// Whether requests that have no DRMP are given one.
    pub insert_drmp: bool,
    pub servers: Vec<ServerSettings>,
}

impl PoolSettings {
    /// Leaves a CSCF, which commonly gives up after 5 s, time to get our answer.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(4);

    pub fn new(name: &str, servers: Vec<ServerSettings>) -> PoolSettings {
        PoolSettings {
            name: name.into(),
            alias: None,
            balance: Balance::default(),
            timeout: PoolSettings::DEFAULT_TIMEOUT,
            queue_wait: None,
            failback: Duration::from_secs(10),
            divert: false,
            resend: Resend::default(),
            follow_redirects: true,
            insert_drmp: false,
            servers,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ServerSettings {
    /// What the operator calls it, if not by its host.
    pub name: Option<String>,
    /// Its Origin-Host. With a `name`, other servers may have the same, and it may be a pattern.
    pub host: String,
    /// The address that the relay dials, as text; a change of it reconnects. `None`: the server dials the relay.
    pub address: Option<String>,
    /// The DNS name among whose addresses it is found. Such a server comes and goes, so no table can name it.
    pub discover: Option<String>,
    /// The DiameterURI that redirects give (RFC 6733 §4.3.1).
    pub uri: String,
    /// Networks from which the server may dial the relay. Empty: only in an election, or with its certificate.
    pub from: Vec<IpNet>,
    /// Whether a connection that the server opens must use TLS.
    pub require_tls: bool,
    /// At least 1.
    pub weight: u32,
    pub adaptive_limit: bool,
    pub max_pending: Option<u32>,
    pub max_rate: Option<u32>,
    /// The most bytes to write to it at once.
    pub max_write: Option<usize>,
    /// Whether its DOIC and Load reports are obeyed and passed on.
    pub trust_reports: bool,
    pub trust_priority: bool,
    /// Another relay, not the final host: it is not put in Destination-Host, and may speak for hosts behind it.
    pub agent: bool,
    /// The applications in our CER or CEA. `None`: the relay id and all that are routed.
    pub advertise: Option<Vec<u32>>,
}

impl ServerSettings {
    pub fn new(host: &str, address: &str) -> ServerSettings {
        ServerSettings {
            name: None,
            host: host.into(),
            address: Some(address.into()),
            discover: None,
            uri: format!("aaa://{host}"),
            from: Vec::new(),
            require_tls: false,
            weight: 1,
            adaptive_limit: true,
            max_write: None,
            max_pending: None,
            max_rate: None,
            trust_reports: true,
            trust_priority: true,
            agent: false,
            advertise: None,
        }
    }

    /// What it is known by: in tables, metrics and commands, and across reloads.
    pub fn name(&self) -> &str {
        self.name.as_ref().unwrap_or(&self.host)
    }

    pub(super) fn key(&self) -> String {
        self.name().to_ascii_lowercase()
    }

    pub fn is_from(&self, source: IpAddr) -> bool {
        self.from.iter().any(|network| network.contains(&source))
    }
}

/// The bounds on what one peer can make the relay hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    /// At most 4 MiB, which leaves room for the relay's edits in a 24-bit length.
    pub max_message: usize,
    /// To finish a message once begun, and for a peer to take any of the bytes that wait for it.
    pub message_timeout: Duration,
    /// To connect and exchange capabilities.
    pub handshake_timeout: Duration,
    /// Unanswered requests from one peer, and to one peer.
    pub max_pending: u32,
    /// Bytes of one peer's unanswered requests, and bytes waiting to be written to it. At least twice `max_message`.
    pub max_buffered: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            max_message: 1 << 20,
            message_timeout: Duration::from_secs(10),
            handshake_timeout: Duration::from_secs(5),
            max_pending: 65_536,
            max_buffered: 32 << 20,
        }
    }
}
