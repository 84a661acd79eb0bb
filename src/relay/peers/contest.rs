//! A CER has come: under which entry its sender may connect, and which of two connections to one peer survives.

use std::time::Duration;

use super::Peers;
use super::connection::{ConnectionId, Link, Opening};
use super::entry::Entry;
use crate::peer::{Capabilities, Rejection, wins_election};
use crate::relay::observe::stats::Closure;
use crate::relay::plan::{Plan, ServerPlan};
use crate::relay::turn::Turn;
use crate::routing::ServerId;
use crate::time::Time;
use crate::wire::{Header, name};

/// RFC 6733 §5.6 refuses a peer's second connection. But after a restart its first is half-open and dead, so that
/// one is sent a watchdog, and is replaced unless something comes back within this time.
const CHALLENGE: Duration = Duration::from_millis(500);

/// A connection whose CER is in, and unanswered.
pub struct Contender {
    pub connection: ConnectionId,
    /// The server that it would be.
    pub server: Option<ServerId>,
    /// With that server. An election still counts once our own connection has gone.
    opening: Opening,
    cer: Header,
    capabilities: Capabilities,
    challenged: Option<Time>,
}

impl Contender {
    pub fn new(connection: ConnectionId, cer: Header, capabilities: Capabilities) -> Contender {
        Contender { connection, server: None, opening: Opening::Accepted, cer, capabilities, challenged: None }
    }
}

/// A place that a contender could take.
struct Seat<'a> {
    entry: Entry<'a>,
    opening: Opening,
    /// `None` if it is free.
    incumbent: Option<ConnectionId>,
}

impl Peers {
    /// Answers the CER, or holds it until another connection's fate is known.
    pub(super) fn consider(&mut self, turn: &mut Turn, mut contender: Contender) {
        let (id, name) = (contender.connection, name::canonical(&contender.capabilities.host));
        let seats = match self.seats_for(turn, &name, &contender) {
            Ok(seats) => seats,
            Err(rejection) => return self.turn_down(turn, &contender, &rejection),
        };
        let Some(Seat { entry, opening, incumbent }) = self.best_seat(&seats, &contender, turn.now) else {
            return self.challenge(turn, &seats, name, contender);
        };
        contender.server = if let Entry::Server(server) = entry { Some(server.id) } else { None };
        contender.opening = opening.clone();
        if let Some(incumbent) = *incumbent {
            contender.challenged.get_or_insert(turn.now);
            contender.server.inspect(|&server| self.servers[server].dialler.handle_replacement(turn.now));
            self.make_way(turn, incumbent, "it has connected anew");
        }
        let dialler = contender.server.map(|server| &self.servers[server].dialler);
        let awaited = dialler.and_then(|dialler| dialler.awaited());
        if let Some(ours) = awaited.filter(|_| wins_election(&turn.plan.settings.host, &contender.capabilities.host)) {
            self.make_way(turn, ours, "we won the election, so its connection stays");
        } else if dialler.is_some_and(|dialler| dialler.is_dialling()) && contender.challenged.is_none() {
            return self.hold(turn, name, contender);
        }
        if let Some(connection) = self.connections.writing(id) {
            let (advertised, ips) =
                (turn.plan.advertised(entry.advertise()), turn.plan.host_ips(&connection.link.local_ips));
            self.local.write_cea(connection.output.buffer(), contender.cer, ips, Ok(advertised));
            connection.opening = contender.opening;
        }
        self.open(turn, id, contender.capabilities, *entry);
        contender.server.inspect(|&server| self.reconsider_contenders_for(turn, server));
    }

    /// Closes a connection whose seat is given away already, so that no other contender may take it meanwhile.
    fn make_way(&mut self, turn: &mut Turn, id: ConnectionId, why: &str) {
        let others = std::mem::take(&mut self.contenders);
        self.close(turn, id, Closure::Duplicate, why);
        self.contenders = others;
    }

    pub(super) fn reconsider_contender(&mut self, turn: &mut Turn, name: &str) {
        if let Some(contender) = self.contenders.remove(name) {
            self.consider(turn, contender);
        }
    }

    pub(super) fn reconsider_contenders_for(&mut self, turn: &mut Turn, server: ServerId) {
        let waiting = self.contenders.iter().filter(|(_, contender)| contender.server == Some(server));
        for name in waiting.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.reconsider_contender(turn, &name);
        }
    }

    /// Never none. A role comes from the configuration, never from what the peer advertises.
    fn seats_for<'a>(&self, turn: &Turn<'a>, name: &str, contender: &Contender) -> Result<Vec<Seat<'a>>, Rejection> {
        let (plan, link) = (turn.plan, &self.connections.get(contender.connection).ok_or(Rejection::UnknownPeer)?.link);
        if self.shutting_down {
            return Err(Rejection::ShuttingDown);
        } else if link.certified == Some(false) {
            return Err(Rejection::WrongCertificate);
        }
        let claimed = plan.claimed_by(name, link);
        let mut seats = match claimed.is_empty() {
            true => self.client_seats(plan, name, link)?,
            false => self.server_seats(&claimed, link, contender)?,
        };
        seats.retain(|seat| contender.capabilities.shares_any(plan.advertised(seat.entry.advertise())));
        if seats.is_empty() { Err(Rejection::NoCommonApplication) } else { Ok(seats) }
    }

    fn client_seats<'a>(&self, plan: &'a Plan, name: &str, link: &Link) -> Result<Vec<Seat<'a>>, Rejection> {
        let (client, present) =
            (Entry::client_settings(plan, name, link)?, self.connections.clients.connections_of(name));
        let seat = |incumbent| Seat { entry: Entry::Client(client), opening: Opening::Accepted, incumbent };
        let has_room = present.len() < client.connections as usize;
        Ok(if has_room { vec![seat(None)] } else { present.iter().map(|&id| seat(Some(id))).collect() })
    }

    fn server_seats<'a>(
        &self,
        claimed: &[&'a ServerPlan],
        link: &Link,
        contender: &Contender,
    ) -> Result<Vec<Seat<'a>>, Rejection> {
        // If none is ours, a reload has just given them to another worker.
        let (mut seats, mut rejection) = (Vec::new(), Rejection::Duplicate);
        for (plan, server) in claimed.iter().filter_map(|&plan| Some((plan, self.servers.get(plan.id)?))) {
            let opening = match server.dialler.rival(&self.connections) {
                Some((ip, Opening::Dialled(address))) if ip == link.remote.ip() => Opening::Elected(address.clone()),
                _ if contender.server == Some(plan.id) => contender.opening.clone(),
                _ => Opening::Accepted,
            };
            match Entry::of_server(plan, link, &opening) {
                Ok(entry) => seats.push(Seat { entry, opening, incumbent: server.connection }),
                Err(why) => rejection = why,
            }
        }
        if seats.is_empty() { Err(rejection) } else { Ok(seats) }
    }

    /// One that is being fought over in an election, or else a free one, or one whose connection is closing or dead.
    fn best_seat<'s, 'a>(&self, seats: &'s [Seat<'a>], contender: &Contender, now: Time) -> Option<&'s Seat<'a>> {
        let is_dead = |id| {
            let fails = |since, last_heard| now >= since + CHALLENGE && last_heard < since;
            self.connections.get(id).is_none_or(|incumbent| {
                incumbent.session.liveness().is_none()
                    || contender
                        .challenged
                        .is_some_and(|since| fails(since, incumbent.last_heard.max(incumbent.opened)))
            })
        };
        let available = seats.iter().filter(|seat| seat.incumbent.is_none_or(is_dead));
        available.min_by_key(|seat| (seat.incumbent.is_some(), seat.opening == Opening::Accepted))
    }

    /// Every seat is taken, by a connection that may be alive.
    fn challenge(&mut self, turn: &mut Turn, seats: &[Seat], name: String, mut contender: Contender) {
        if contender.challenged.is_none() && !self.contenders.contains_key(&name) {
            seats.iter().filter_map(|seat| seat.incumbent).for_each(|incumbent| self.probe(turn, incumbent));
        }
        let until = *contender.challenged.get_or_insert(turn.now) + CHALLENGE;
        if turn.now >= until {
            return self.turn_down(turn, &contender, &Rejection::Duplicate);
        }
        contender.server = if let Entry::Server(server) = seats[0].entry { Some(server.id) } else { None };
        turn.timers.review_by(until);
        self.hold(turn, name, contender);
    }

    /// One for each name.
    fn hold(&mut self, turn: &mut Turn, name: String, contender: Contender) {
        if self.contenders.contains_key(&name) {
            return self.turn_down(turn, &contender, &Rejection::Duplicate);
        }
        self.contenders.insert(name, contender);
    }

    fn turn_down(&mut self, turn: &mut Turn, contender: &Contender, rejection: &Rejection) {
        self.reject(turn, contender.connection, contender.cer, rejection, Some(&contender.capabilities.host));
    }
}
