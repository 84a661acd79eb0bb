//! A request whose Origin-Host is not its sender's: whether it may have that, and learning the way back.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::RandomState;

use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::{Address, ConnectionId, Peer, Role};
use crate::relay::plan::ways::{MAX_WAYS, Via, Way};
use crate::relay::turn::Turn;
use crate::wire::name;

/// What one worker has already told the directory, so that a node's further requests take no lock.
#[derive(Default)]
pub struct Origins {
    /// By connection and a hash of the name.
    known: HashMap<(ConnectionId, u64), Known, RandomState>,
}

enum Known {
    Way(Arc<Way>),
    /// It is a peer's name, in this edition of the plan.
    Taken((u32, u64)),
}

impl Origins {
    #[inline]
    pub fn check(&mut self, turn: &Turn, id: ConnectionId, peer: &Peer, origin: &[u8]) -> Result<(), Reason> {
        if origin == peer.capabilities.host.as_bytes() { Ok(()) } else { self.check_other(turn, id, peer, origin) }
    }

    fn check_other(&mut self, turn: &Turn, id: ConnectionId, peer: &Peer, origin: &[u8]) -> Result<(), Reason> {
        if origin.is_empty() || name::same_identity(origin, peer.name.as_bytes()) {
            return Ok(());
        } else if !peer.may_speak_for(origin) {
            return Err(Reason::ForeignOrigin);
        }
        if matches!(peer.profile.role, Role::Client | Role::Agent) {
            let key = (id, turn.plan.hash(origin));
            match self.known.get(&key) {
                Some(Known::Way(way)) if way.refresh(turn.now) => {}
                Some(Known::Taken(edition)) if *edition == turn.plan.edition() => {}
                _ if name::is_valid(origin) => self.learn(turn, key, peer, origin),
                _ => {}
            }
        }
        Ok(())
    }

    #[cold]
    fn learn(&mut self, turn: &Turn, key: (ConnectionId, u64), peer: &Peer, origin: &[u8]) {
        let (plan, edition) = (turn.plan, turn.plan.edition());
        let through_client = || Via::Client { name: peer.name.clone(), connection: Address::new(turn.worker, key.0) };
        let via = peer.profile.server.map_or_else(through_client, Via::Agent);
        let learn = || name::with_canonical(origin, |name| plan.shared.directory.learn(name, via, turn.now));
        let way = plan.host(origin).is_none().then(learn).flatten();
        if self.known.len() >= MAX_WAYS {
            self.known.clear();
        }
        self.known.insert(key, way.map_or(Known::Taken(edition), Known::Way));
    }
}
