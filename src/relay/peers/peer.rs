//! Who is at the other end of a connection.

use crate::peer::Capabilities;
use crate::routing::{Action, ServerId};
use crate::wire::name;

/// What the configuration says of a peer, as far as it bears on single messages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Profile {
    /// A hash of its name.
    pub id: u32,
    pub role: Role,
    /// `None` for a client.
    pub server: Option<ServerId>,
    pub require_proxiable: bool,
    pub trust_priority: bool,
    pub trust_reports: bool,
    /// Clients know other servers by the same name, so they must not see its host reports.
    pub shares_name: bool,
    /// Its pool has an alias.
    pub is_hidden: bool,
    pub send_reports: bool,
    pub abates_by_priority: bool,
    pub action: Option<Action>,
    pub refusal_code: Option<u16>,
    /// For its requests to clients. Other requests have their pool's.
    pub timeout_millis: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Role {
    #[default]
    Client,
    Server,
    /// A server that is itself a relay, so that its requests may be on their way to one of our servers.
    Agent,
    Instance,
}

/// Who is at the other end, once capabilities are exchanged.
#[derive(Debug)]
pub struct Peer {
    pub capabilities: Capabilities,
    /// Its host in canonical form.
    pub name: String,
    pub profile: Profile,
    /// An index into the worker's traffic counters.
    pub traffic: usize,
    pub advertised: Vec<u32>,
    pub speaks_for: Option<Vec<String>>,
    /// The Route-Record for its requests, and the Destination-Host and Destination-Realm for requests to it, encoded.
    pub route_record: Vec<u8>,
    pub host_avp: Vec<u8>,
    pub realm_avp: Vec<u8>,
}

impl Peer {
    /// Whether its requests may have this Origin-Host, which is not its own.
    #[inline]
    pub fn may_speak_for(&self, node: &[u8]) -> bool {
        self.speaks_for.as_ref().is_none_or(|patterns| patterns.iter().any(|pattern| name::matches(pattern, node)))
    }
}
