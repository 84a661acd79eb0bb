//! One worker's connections, servers and pools: who may connect, dialling, elections, health and reloads.
//!
//! Nothing here touches a request. What is to become of one goes on the turn's agenda.

pub mod clients;
mod closing;
pub mod connection;
mod contest;
mod dialling;
mod entry;
mod handover;
mod hindrance;
mod opening;
mod output;
mod peer;
pub mod pending;
pub mod pool;
mod reload;
mod reset;
pub mod server;
mod upkeep;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub use handover::Parcel;
pub use upkeep::IDLE;

use self::connection::{ConnectionId, Connections};
use self::contest::Contender;
use self::pool::Pool;
use self::server::Server;
use super::plan::Plan;
use super::plan::id_map::IdMap;
use crate::peer::LocalNode;
use crate::routing::{PoolId, ServerId};

pub struct Peers {
    pub connections: Connections,
    pub pools: IdMap<PoolId, Pool>,
    pub servers: IdMap<ServerId, Server>,
    /// Connections whose CER waits for another connection to the same peer, by that peer's name.
    contenders: BTreeMap<String, Contender>,
    local: LocalNode,
    effects: VecDeque<Effect>,
    shutting_down: bool,
}

/// What the relay needs its driver to do.
pub enum Effect {
    /// To be followed by `Relay::handle_dialled`. `host` is the server's name, where it has one.
    Dial { server: ServerId, host: String },
    /// The id is already void. `last_words` are to be written if the socket takes them at once.
    Close { connection: ConnectionId, last_words: Vec<u8>, abort: bool },
    /// The parcel, and the socket if there is a `connection`, go to another worker's `Relay::handle_parcel`.
    HandOver { worker: usize, connection: Option<ConnectionId>, parcel: Parcel },
}

impl Peers {
    pub fn new(plan: &Plan, epoch: Duration, rng: &mut fastrand::Rng) -> Peers {
        Peers {
            connections: Connections::default(),
            pools: IdMap::default(),
            servers: IdMap::default(),
            contenders: BTreeMap::new(),
            local: LocalNode::new(&plan.settings.host, &plan.settings.realm, epoch, rng),
            effects: VecDeque::new(),
            shutting_down: false,
        }
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    pub fn is_finished(&self) -> bool {
        self.shutting_down && self.connections.is_empty()
    }

    /// Sends these AVPs in a watchdog to every instance that is connected and keeping up.
    pub fn tell_instances(&mut self, avps: &[u8]) {
        for server in self.servers.values().filter(|server| server.plan.pool.is_instances) {
            let link = server.open(&self.connections).filter(|link| !link.output.is_backed_up()).map(|link| link.id);
            if let Some(link) = link.and_then(|id| self.connections.writing(id)) {
                self.local.write_dwr(link.output.buffer(), avps);
            }
        }
    }
}
