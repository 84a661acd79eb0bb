//! What the configuration says of a connected peer.

use std::sync::Arc;

use super::clients::Clients;
use super::connection::{Connection, Link, Opening, Peer, Profile, Role};
use crate::peer::Rejection;
use crate::relay::plan::{Plan, ServerPlan};
use crate::relay::{ClientSettings, PoolSettings};
use crate::wire::name;

/// The entry of the configuration that a peer comes under.
#[derive(Clone, Copy)]
pub enum Entry<'a> {
    Client(&'a ClientSettings),
    Server(&'a ServerPlan),
}

impl<'a> Entry<'a> {
    pub fn client_settings(plan: &'a Plan, name: &str, link: &Link) -> Result<&'a ClientSettings, Rejection> {
        let entry = plan.settings.clients.iter().find(|client| client.admits(name, link.remote.ip()));
        let entry = entry.filter(|_| plan.reserved(name.as_bytes()).is_none()).ok_or(Rejection::UnknownPeer)?;
        if entry.require_tls && link.certified.is_none() { Err(Rejection::TlsRequired) } else { Ok(entry) }
    }

    /// A name is easily claimed. A server's counts from a listed network or, if none is listed, with a certificate or
    /// in an election.
    pub fn of_server(server: &'a ServerPlan, link: &Link, opening: &Opening) -> Result<Entry<'a>, Rejection> {
        let settings = &server.settings;
        let is_placed = match opening {
            Opening::Dialled(address) if *address == settings.address => return Ok(Entry::Server(server)),
            Opening::Dialled(_) => false,
            _ if !settings.from.is_empty() => settings.is_from(link.remote.ip()),
            Opening::Elected(address) if *address == settings.address => true,
            _ => link.certified.is_some(),
        };
        if !is_placed {
            Err(Rejection::UnknownPeer)
        } else if settings.require_tls && link.certified.is_none() {
            Err(Rejection::TlsRequired)
        } else {
            Ok(Entry::Server(server))
        }
    }

    pub fn still_allows(self, connection: &Connection, clients: &Clients) -> bool {
        match self {
            Entry::Client(client) => connection.client.is_some_and(|id| {
                clients[id].connections.iter().take(client.connections as usize).any(|&kept| kept == connection.id)
            }),
            Entry::Server(server) => {
                let is_named_so = |peer: &Arc<Peer>| name::matches(&server.settings.host, peer.name.as_bytes());
                connection.peer.as_ref().is_none_or(is_named_so)
                    && Entry::of_server(server, &connection.link, &connection.opening).is_ok()
            }
        }
    }

    pub fn label(self) -> &'a str {
        match self {
            Entry::Client(client) => &client.host,
            Entry::Server(server) => server.settings.name(),
        }
    }

    pub fn noun(self) -> &'static str {
        match self.profile(0).role {
            Role::Client => "client",
            Role::Server | Role::Agent => "server",
            Role::Instance => "instance",
        }
    }

    pub fn advertise(self) -> &'a Option<Vec<u32>> {
        match self {
            Entry::Client(client) => &client.advertise,
            Entry::Server(server) => &server.settings.advertise,
        }
    }

    pub fn profile(self, id: u32) -> Profile {
        match self {
            Entry::Client(client) => Profile {
                id,
                role: Role::Client,
                server: None,
                require_proxiable: client.require_proxiable,
                trust_priority: client.trust_priority,
                trust_reports: false,
                shares_name: false,
                is_hidden: false,
                send_reports: client.send_reports,
                abates_by_priority: client.abates_by_priority,
                action: client.action,
                refusal_code: client.refusal_code.and_then(|code| code.try_into().ok()),
                timeout_millis: PoolSettings::DEFAULT_TIMEOUT.as_millis() as u32,
            },
            Entry::Server(server) => Profile {
                id,
                role: match (server.pool.is_instances, server.settings.agent) {
                    (true, _) => Role::Instance,
                    (false, true) => Role::Agent,
                    (false, false) => Role::Server,
                },
                server: Some(server.id),
                require_proxiable: true,
                trust_priority: server.settings.trust_priority,
                trust_reports: server.settings.trust_reports,
                shares_name: server.shares_name(),
                is_hidden: server.pool.settings.alias.is_some(),
                send_reports: server.settings.trust_reports,
                abates_by_priority: false,
                action: None,
                refusal_code: None,
                timeout_millis: server.pool.settings.timeout.as_millis() as u32,
            },
        }
    }
}
