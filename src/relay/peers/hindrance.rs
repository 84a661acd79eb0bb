//! Saying why a server that is connected gets no requests.

use std::time::Duration;

use super::Peers;
use crate::peer::Liveness;
use crate::relay::turn::Turn;
use crate::routing::ServerId;
use crate::wire::codes::application;

/// A server that is back has answered its watchdogs long before this.
const PATIENCE: Duration = Duration::from_secs(1);

impl Peers {
    /// Keeps the server's hindrance up to date, and logs each new one.
    pub(super) fn note_hindrance(&mut self, turn: &mut Turn, id: ServerId) {
        let hindrance = self.find_hindrance(turn, id);
        let server = &mut self.servers[id];
        if let Some(why) = hindrance.as_ref().filter(|_| hindrance != server.hindrance)
            && turn.observer.log.allows(turn.now)
        {
            tracing::warn!(server = server.name(), "server is connected, but unused: {why}");
        }
        server.hindrance = hindrance;
    }

    fn find_hindrance(&self, turn: &mut Turn, id: ServerId) -> Option<String> {
        let server = &self.servers[id];
        let connection = self.connections.get(server.connection?)?;
        match connection.session.liveness()? {
            Liveness::Reopen { .. } if turn.now < connection.opened + PATIENCE => {
                turn.timers.review_by(connection.opened + PATIENCE);
                None
            }
            Liveness::Reopen { .. } => {
                Some("it does not answer watchdogs (DWR), and must answer three after a lost connection".into())
            }
            Liveness::Suspect => Some("its watchdog (DWR) is unanswered".into()),
            Liveness::Okay => {
                let (own, pool) = (&connection.peer.as_ref()?.capabilities, &server.plan.pool);
                let routed = pool.routed.as_ref()?;
                let list = |ids: &[u32]| ids.iter().map(|&id| application::label(id)).collect::<Vec<_>>().join(", ");
                (!routed.is_empty() && !routed.iter().any(|&id| own.supports(id))).then(|| {
                    format!("it advertises {}, but the routes are for {}", list(own.applications()), list(routed))
                })
            }
        }
    }
}
