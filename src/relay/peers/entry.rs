//! What the configuration says of a connected peer.

use crate::peer::Rejection;
use crate::relay::peers::connection::Link;
use crate::relay::plan::{Plan, ServerPlan};
use crate::relay::request::ticket::{Role, Terms};
use crate::relay::{ClientSettings, PoolSettings};
use crate::routing::ServerId;

/// The entry of the configuration that a peer comes under.
#[derive(Clone, Copy)]
pub enum Entry<'a> {
    Client(&'a ClientSettings),
    Server(ServerId, &'a ServerPlan),
}

/// `name` is in lower case, and is not a server's.
pub fn client_entry<'a>(plan: &'a Plan, name: &str, link: &Link) -> Result<&'a ClientSettings, Rejection> {
    let entry = plan.settings.clients.iter().find(|client| client.admits(name, link.remote.ip()));
    let entry = entry.filter(|_| !plan.is_own_name(name.as_bytes())).ok_or(Rejection::UnknownPeer)?;
    if entry.require_tls && link.certified.is_none() { Err(Rejection::TlsRequired) } else { Ok(entry) }
}

impl<'a> Entry<'a> {
    pub fn label(self) -> &'a str {
        match self {
            Entry::Client(client) => &client.host,
            Entry::Server(_, server) => &server.settings.host,
        }
    }

    pub fn noun(self) -> &'static str {
        match self.terms().role {
            Role::Client => "client",
            Role::Server | Role::Agent => "server",
            Role::Instance => "instance",
        }
    }

    pub fn advertise(self) -> &'a Option<Vec<u32>> {
        match self {
            Entry::Client(client) => &client.advertise,
            Entry::Server(_, server) => &server.settings.advertise,
        }
    }

    pub fn terms(self) -> Terms {
        match self {
            Entry::Client(client) => Terms {
                role: Role::Client,
                trust_priority: client.trust_priority,
                trust_reports: false,
                send_reports: client.send_reports,
                action: client.action,
                refusal_code: client.refusal_code.and_then(|code| code.try_into().ok()),
                timeout_millis: PoolSettings::DEFAULT_TIMEOUT.as_millis() as u32,
            },
            Entry::Server(_, server) => Terms {
                role: match (server.pool.is_instances, server.settings.agent) {
                    (true, _) => Role::Instance,
                    (false, true) => Role::Agent,
                    (false, false) => Role::Server,
                },
                trust_priority: server.settings.trust_priority,
                trust_reports: server.settings.trust_reports,
                send_reports: server.settings.trust_reports,
                action: None,
                refusal_code: None,
                timeout_millis: server.pool.settings.timeout.as_millis() as u32,
            },
        }
    }
}
