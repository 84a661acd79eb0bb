//! The file as it is written. An absent key takes the default of the setting that it feeds.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::values::{
    Address, Applications, HttpAddress, Level, Name, Network, Number, Pattern, Period, Realm, ServerHost, Share, Size,
};
use crate::overload::Rule;
use crate::relay::Resend;
use crate::rewrite::Messages;
use crate::routing::{Action, Balance, RedirectUsage};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub node: Option<Node>,
    #[serde(default)]
    pub listen: Vec<Listen>,
    pub tls: Option<Spanned<Tls>>,
    pub sctp: Option<Spanned<Sctp>>,
    pub admin: Option<Admin>,
    #[serde(default)]
    pub client: Vec<Client>,
    #[serde(default)]
    pub pool: Vec<Pool>,
    #[serde(default)]
    pub instance: Vec<Server>,
    #[serde(default)]
    pub route: Vec<Route>,
    #[serde(default)]
    pub rewrite: Vec<Rewrite>,
    #[serde(default)]
    pub priority: Priority,
    pub limits: Option<Spanned<Limits>>,
}

#[derive(Deserialize)]
pub(super) struct AdminOnly {
    pub admin: Option<Admin>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Node {
    pub host: Spanned<Name>,
    pub realm: Name,
    #[serde(default)]
    pub host_ip_addresses: Vec<IpAddr>,
    pub workers: Option<Number<1, 64>>,
    /// RFC 3539 §3.4.1 forbids less.
    pub watchdog: Option<Period<6000>>,
    pub report_for_servers: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Listen {
    pub address: Spanned<Address>,
    pub dscp: Option<Number<0, 63>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub ca: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Sctp {
    pub streams: Option<Number<1, 65_535>>,
    pub rto_initial: Option<Period<10, 60_000>>,
    pub rto_min: Option<Period<10, 60_000>>,
    pub rto_max: Option<Period<10, 60_000>>,
    pub heartbeat: Option<Period<10>>,
    pub max_retransmissions: Option<Number<2, 100>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Admin {
    pub address: HttpAddress,
    pub token_file: Option<Spanned<PathBuf>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Client {
    pub host: Spanned<Pattern>,
    pub from: Option<Spanned<Vec<Network>>>,
    pub require_tls: Option<bool>,
    pub connections: Option<Number<1, 1024>>,
    pub speaks_for: Option<Vec<Pattern>>,
    pub require_proxiable: Option<bool>,
    pub trust_priority: Option<bool>,
    pub advertise: Option<Applications>,
    pub action: Option<Action>,
    pub refusal_code: Option<Number<3001, 5999>>,
    pub max_rate: Option<Number<1>>,
    pub send_reports: Option<bool>,
    pub abates_by_priority: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Pool {
    pub name: Spanned<Name>,
    pub alias: Option<Spanned<Name>>,
    pub balance: Option<Balance>,
    pub timeout: Option<Period<10, 300_000>>,
    pub queue_wait: Option<Period<0, 10_000>>,
    pub failback: Option<Period<0, 86_400_000>>,
    pub divert: Option<bool>,
    pub resend: Option<Resend>,
    pub follow_redirects: Option<bool>,
    pub insert_drmp: Option<bool>,
    #[serde(default)]
    pub server: Vec<Server>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Server {
    pub name: Option<Spanned<Name>>,
    pub host: Spanned<ServerHost>,
    pub address: Option<Spanned<Address>>,
    pub discover: Option<Spanned<bool>>,
    pub uri: Option<Spanned<String>>,
    pub from: Option<Spanned<Vec<Network>>>,
    pub require_tls: Option<bool>,
    pub weight: Option<Number<1, 65_535>>,
    pub adaptive_limit: Option<bool>,
    pub max_pending: Option<Number<1>>,
    pub max_rate: Option<Number<1>>,
    pub max_write: Option<Size<1, { 4 << 10 }>>,
    pub trust_reports: Option<bool>,
    pub trust_priority: Option<bool>,
    pub agent: Option<bool>,
    pub advertise: Option<Applications>,
    pub dscp: Option<Number<0, 63>>,
    #[serde(default)]
    pub source: Vec<IpAddr>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Route {
    pub realm: Spanned<Realm>,
    pub applications: Option<Applications>,
    pub clients: Option<Spanned<Vec<Pattern>>>,
    pub subscribers: Option<Spanned<String>>,
    pub target: Option<Spanned<String>>,
    pub max_shrink: Option<Spanned<Share>>,
    pub snapshot: Option<Spanned<PathBuf>>,
    pub pool: Option<Spanned<String>>,
    pub action: Option<Action>,
    pub redirect_usage: Option<RedirectUsage>,
    pub redirect_cache_time: Option<Period<1000, 86_400_000>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Rewrite {
    pub to: Spanned<Pattern>,
    pub messages: Option<Messages>,
    pub commands: Option<Spanned<Vec<toml::Value>>>,
    pub avp: Spanned<String>,
    pub set: Option<Spanned<toml::Value>>,
    pub remove: Option<Spanned<bool>>,
    pub replace: Option<Spanned<Vec<String>>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Priority {
    pub default: Option<Spanned<Level>>,
    pub emergency: Option<Spanned<Level>>,
    pub emergency_memory: Option<Period<1000>>,
    pub allowance: Option<Number<4, 1_000_000>>,
    pub session_priority: Option<[Level; 5]>,
    #[serde(default)]
    pub rules: BTreeMap<Rule, Level>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Limits {
    pub max_message: Option<Size<4, { 4 << 10 }>>,
    pub message_timeout: Option<Period<100>>,
    pub handshake_timeout: Option<Period<100>>,
    pub max_pending: Option<Number<1, 1_000_000>>,
    pub max_buffered: Option<Size<8, { 4 << 20 }>>,
    pub max_connections: Option<Number<1, 1_000_000>>,
    pub max_handshakes: Option<Number<1, 1_000_000>>,
}
