//! Connecting to servers, and again after they are lost.

use std::net::IpAddr;
use std::time::Duration;

use super::connection::{Connection, ConnectionId, Connections, Link, Opening};
use super::entry::Entry;
use super::server::Tenure;
use super::{Effect, Peers};
use crate::peer::{Backoff, Session};
use crate::relay::observe::stats::Closure;
use crate::relay::plan::PoolPlan;
use crate::relay::turn::Turn;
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
    state: Dial,
    backoff: Backoff,
    expected_until: Time,
    lost: Time,
    had_connection: bool,
    last_error: Option<String>,
    /// Where our last CER was turned down in favour of the server's own, and how that connection had come about.
    conceded: Option<(IpAddr, Opening)>,
}

#[derive(Clone)]
enum Dial {
    /// Also while connected.
    Waiting {
        until: Time,
    },
    /// To this address.
    Connecting(Option<String>),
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
            conceded: None,
        }
    }

    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }

    /// Our own connection, while its CER is unanswered.
    pub fn awaited(&self) -> Option<ConnectionId> {
        if let Dial::AwaitingCea(connection) = self.state { Some(connection) } else { None }
    }

    /// The other end of our own connection, while a CER from there belongs to an election.
    pub fn rival<'a>(&'a self, connections: &'a Connections) -> Option<(IpAddr, &'a Opening)> {
        let ours = self.awaited().and_then(|ours| connections.get(ours));
        let conceded = self.conceded.as_ref().map(|(ip, opening)| (*ip, opening));
        ours.map(|ours| (ours.link.remote.ip(), &ours.opening)).or(conceded)
    }

    /// The server's 4003 can overtake its CER, so the election stands until the next dial has ended.
    pub fn handle_concession(&mut self, ours: &Connection) {
        self.conceded = Some((ours.link.remote.ip(), ours.opening.clone()));
    }

    pub fn is_dialling(&self) -> bool {
        !matches!(self.state, Dial::Waiting { .. })
    }

    /// Whether a connection is likely in a moment.
    #[inline]
    pub fn is_expected(&self, now: Time) -> bool {
        now < self.expected_until
    }

    pub fn handle_new_address(&mut self, now: Time) {
        let state = if self.is_dialling() { self.state.clone() } else { Dial::Waiting { until: now } };
        *self = Dialler { state, ..Dialler::new(now) };
    }

    /// Any pause between dials ends, and requests wait a moment for the new connection.
    pub fn handle_reset(&mut self, now: Time) {
        self.backoff.reset();
        self.handle_replacement(now);
        if !self.is_dialling() {
            self.state = Dial::Waiting { until: now };
        }
    }

    pub fn handle_replacement(&mut self, now: Time) {
        self.expected_until = now + EXPECTED;
    }

    /// A dial that is under way ends at the worker that the server has left.
    pub fn handle_move(&mut self, now: Time) {
        if self.is_dialling() {
            self.state = Dial::Waiting { until: now };
        }
    }

    /// Returns whether it was connected before, so that this is a recovery.
    pub fn handle_open(&mut self, now: Time) -> bool {
        // A later connection is still only expected: it has watchdogs to answer.
        if !self.had_connection {
            self.expected_until = now;
        }
        (self.state, self.last_error, self.conceded) = (Dial::Waiting { until: now }, None, None);
        std::mem::replace(&mut self.had_connection, true)
    }

    /// `lifetime` is that of the connection, if it was ever open. Returns when to dial.
    pub fn handle_lost(&mut self, lifetime: Duration, stay_away: bool, now: Time, rng: &mut fastrand::Rng) -> Time {
        if lifetime >= LASTED {
            self.backoff.reset();
        }
        let until = now + if stay_away { STAY_AWAY } else { self.backoff.next(rng) };
        self.lost = now;
        if !matches!(self.state, Dial::Connecting(_)) {
            self.state = Dial::Waiting { until };
        }
        until
    }
}

impl Peers {
    /// `None` means that the connection is not wanted after all.
    pub fn finish_dialling(
        &mut self,
        turn: &mut Turn,
        id: ServerId,
        result: Result<Link, String>,
    ) -> Option<ConnectionId> {
        let server = self.servers.get_mut(id)?;
        let Dial::Connecting(address) = server.dialler.state.clone() else { return None };
        (server.dialler.state, server.dialler.conceded) = (Dial::Waiting { until: turn.now }, None);
        let is_wanted = server.tenure == Tenure::Ours && address == server.plan.settings.address;
        if server.connection.is_some() || !is_wanted || self.shutting_down {
            turn.timers.review_by(turn.now);
            return None;
        }
        let connection = match result {
            Ok(link) => Some(self.send_cer(turn, id, link)),
            Err(why) => {
                turn.observer.totals.closures[Closure::DialFailed as usize] += 1;
                server.dialler.expected_until = turn.now;
                self.lose_server(turn, id, Duration::ZERO, false, &why);
                None
            }
        };
        self.reconsider_contenders_for(turn, id);
        connection.filter(|&connection| self.connections.get(connection).is_some())
    }

    fn send_cer(&mut self, turn: &mut Turn, id: ServerId, link: Link) -> ConnectionId {
        let until = turn.now + turn.plan.settings.limits.handshake_timeout;
        turn.timers.review_by(until);
        let server = &mut self.servers[id];
        let connection = self.connections.insert(link, Session::dialled(until), turn.rng.u32(..), turn.now);
        let applications = turn.plan.advertised(&server.plan.settings.advertise);
        self.local.write_cer(connection.output.buffer(), turn.plan.host_ips(&connection.link.local_ips), applications);
        (connection.server, connection.opening) = (Some(id), Opening::Dialled(server.plan.settings.address.clone()));
        let connection = connection.id;
        self.connections.writing(connection);
        server.dialler.state = Dial::AwaitingCea(connection);
        connection
    }

    /// The server has no connection now. A cause is logged once, however often it recurs.
    pub(super) fn lose_server(
        &mut self,
        turn: &mut Turn,
        id: ServerId,
        lifetime: Duration,
        stay_away: bool,
        why: &str,
    ) {
        let server = &mut self.servers[id];
        let is_intended = server.tenure != Tenure::Ours || self.shutting_down;
        if !is_intended && server.dialler.last_error.as_deref() != Some(why) && turn.observer.log.allows(turn.now) {
            let noun = Entry::Server(&server.plan).noun();
            tracing::warn!(server = server.name(), "{noun} is down: {why}");
        }
        server.dialler.last_error = Some(why.into());
        server.end_reports(turn.plan);
        turn.timers.review_by(server.dialler.handle_lost(lifetime, stay_away, turn.now, turn.rng));
        if !server.dialler.is_expected(turn.now) {
            server.give_up_queue(turn);
        }
    }

    pub(super) fn dial_if_due(&mut self, turn: &mut Turn, id: ServerId) {
        let server = &mut self.servers[id];
        let wanted = server.plan.settings.address.is_some() && !self.shutting_down;
        match server.dialler.state {
            _ if server.connection.is_some() || !wanted => {}
            Dial::Waiting { until } if turn.now < until => turn.timers.review_by(until),
            Dial::Waiting { .. } => {
                server.dialler.state = Dial::Connecting(server.plan.settings.address.clone());
                self.effects.push_back(Effect::Dial { server: id, host: server.name().into() });
            }
            Dial::Connecting(_) | Dial::AwaitingCea(_) => {}
        }
    }

    /// A request found no server.
    pub fn hurry_dialling(&mut self, turn: &mut Turn, pool: &PoolPlan) {
        for &id in &pool.servers {
            let dialler = &mut self.servers[id].dialler;
            if let Dial::Waiting { until } = &mut dialler.state
                && *until > dialler.lost + LONGEST_RETRY
            {
                *until = turn.now.max(dialler.lost + STAY_AWAY_IN_NEED);
                turn.timers.review_by(*until);
            }
        }
    }
}
