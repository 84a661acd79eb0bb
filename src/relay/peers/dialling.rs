//! Connecting to servers, and again after they are lost.

use std::time::Duration;

use crate::peer::{Backoff, Session};
use crate::relay::observe::stats::Closure;
use crate::relay::peers::connection::{ConnectionId, Link};
use crate::relay::peers::entry::Entry;
use crate::relay::plan::PoolPlan;
use crate::relay::{Effect, Relay, Turn};
use crate::routing::ServerId;
use crate::time::Time;

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// A connection that lasted this long starts the back-off over.
const LASTED: Duration = Duration::from_secs(2);
/// After a DPR that asks us to stay away: Tc of RFC 6733 §12, or less if a request needs the server (§5.4).
const STAY_AWAY: Duration = Duration::from_secs(30);
const STAY_AWAY_IN_NEED: Duration = Duration::from_secs(1);
/// For this long, requests wait for a server that is new, has a new address or is replacing its connection.
const EXPECTED: Duration = Duration::from_secs(1);

pub struct Dialler {
    pub state: Dial,
    backoff: Backoff,
    expected_until: Time,
    lost: Time,
    /// Whether it was connected before, so that its next connection is a recovery.
    pub had_connection: bool,
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Dial {
    /// Also while connected.
    Waiting {
        until: Time,
    },
    Connecting,
    AwaitingCea(ConnectionId),
}

impl Dialler {
    pub fn new(now: Time) -> Dialler {
        Dialler {
            state: Dial::Waiting { until: now },
            backoff: Backoff::new(FIRST_RETRY, LONGEST_RETRY),
            expected_until: now + EXPECTED,
            lost: now,
            had_connection: false,
            last_error: None,
        }
    }

    /// Whether a connection is likely in a moment.
    #[inline]
    pub fn is_expected(&self, now: Time) -> bool {
        now < self.expected_until
    }

    pub fn handle_new_address(&mut self, now: Time) {
        let state = if let Dial::Waiting { .. } = self.state { Dial::Waiting { until: now } } else { self.state };
        *self = Dialler { state, ..Dialler::new(now) };
    }

    pub fn handle_replacement(&mut self, now: Time) {
        self.expected_until = now + EXPECTED;
    }

    pub fn handle_open(&mut self, now: Time) {
        // A later connection is still only expected: it has watchdogs to answer.
        if !self.had_connection {
            self.expected_until = now;
        }
        (self.state, self.had_connection, self.last_error) = (Dial::Waiting { until: now }, true, None);
    }

    /// `lifetime` is that of the connection, if it was ever open. Returns when to dial.
    pub fn handle_lost(&mut self, lifetime: Duration, stay_away: bool, now: Time, rng: &mut fastrand::Rng) -> Time {
        if lifetime >= LASTED {
            self.backoff.reset();
        }
        let until = now + if stay_away { STAY_AWAY } else { self.backoff.next(rng) };
        self.lost = now;
        if self.state != Dial::Connecting {
            self.state = Dial::Waiting { until };
        }
        until
    }
}

impl Relay {
    /// The result of an [`Effect::Dial`]. `None` means that the connection is not wanted after all.
    pub fn handle_dialled(&mut self, id: ServerId, result: Result<Link, String>, now: Time) -> Option<ConnectionId> {
        let server = self.servers.get_mut(id)?;
        server.dialler.state = Dial::Waiting { until: now };
        if server.connection.is_some() || server.removed || self.shutting_down {
            return None;
        }
        let name = server.host().to_ascii_lowercase();
        self.turn(now, |relay, turn| {
            let connection = match result {
                Ok(link) => Some(relay.send_cer(turn, id, link)),
                Err(why) => {
                    relay.totals.closures[Closure::DialFailed as usize] += 1;
                    relay.servers[id].dialler.expected_until = now;
                    relay.lose_server(turn, id, Duration::ZERO, false, &why);
                    None
                }
            };
            relay.reconsider_contender(turn, &name);
            connection.filter(|&connection| relay.connections.get(connection).is_some())
        })
    }

    fn send_cer(&mut self, turn: Turn, id: ServerId, link: Link) -> ConnectionId {
        let until = turn.now + turn.plan.settings.limits.handshake_timeout;
        self.timers.review_by(until);
        let server = &mut self.servers[id];
        let connection = self.connections.insert(link, Session::dialled(until), self.rng.u32(..), turn.now);
        let applications = turn.plan.advertised(&server.plan.settings.advertise);
        self.local.write_cer(&mut connection.out, &connection.link.local_ips, applications);
        connection.server = Some(id);
        let connection = connection.id;
        self.connections.writing(connection);
        server.dialler.state = Dial::AwaitingCea(connection);
        connection
    }

    /// The server has no connection now. A cause is logged once, however often it recurs.
    pub(in crate::relay) fn lose_server(
        &mut self,
        turn: Turn,
        id: ServerId,
        lifetime: Duration,
        stay_away: bool,
        why: &str,
    ) {
        let server = &mut self.servers[id];
        let is_intended = server.removed || self.shutting_down;
        if !is_intended && server.dialler.last_error.as_deref() != Some(why) && self.log.allows(turn.now) {
            let noun = Entry::Server(id, &server.plan).noun();
            tracing::warn!(server = server.host(), "{noun} is down: {why}");
        }
        server.dialler.last_error = Some(why.into());
        self.timers.review_by(server.dialler.handle_lost(lifetime, stay_away, turn.now, &mut self.rng));
        if !server.dialler.is_expected(turn.now) {
            self.move_queue(turn, id);
        }
    }

    pub(in crate::relay) fn dial_if_due(&mut self, turn: Turn, id: ServerId) {
        let server = &mut self.servers[id];
        let wanted = server.plan.settings.address.is_some() && !server.removed && !self.shutting_down;
        match server.dialler.state {
            _ if server.connection.is_some() || !wanted => {}
            Dial::Waiting { until } if turn.now < until => self.timers.review_by(until),
            Dial::Waiting { .. } => {
                server.dialler.state = Dial::Connecting;
                self.effects.push_back(Effect::Dial { server: id, host: server.host().into() });
            }
            Dial::Connecting | Dial::AwaitingCea(_) => {}
        }
    }

    /// A request found no server.
    pub(in crate::relay) fn hurry_dialling(&mut self, turn: Turn, pool: &PoolPlan) {
        for &id in &pool.servers {
            let dialler = &mut self.servers[id].dialler;
            if let Dial::Waiting { until } = &mut dialler.state
                && *until > dialler.lost + LONGEST_RETRY
            {
                *until = turn.now.max(dialler.lost + STAY_AWAY_IN_NEED);
                self.timers.review_by(*until);
            }
        }
    }
}
