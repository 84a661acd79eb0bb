//! Who may connect, which of two connections to one peer survives, and what a connection leaves behind.

use std::sync::Arc;
use std::time::Duration;

use crate::overload::PriorityBucket;
use crate::peer::{Capabilities, Ending, Event, Rejection, Session, wins_election};
use crate::relay::observe::stats::{Closure, Traffic};
use crate::relay::peers::connection::{ConnectionId, Link, Peer};
use crate::relay::peers::dialling::Dial;
use crate::relay::peers::entry::{Entry, client_entry};
use crate::relay::plan::Plan;
use crate::relay::request::ticket::Place;
use crate::relay::{Effect, Relay, Turn};
use crate::routing::Health;
use crate::time::Time;
use crate::wire::codes::{avp, disconnect_cause};
use crate::wire::{Header, Writer};

/// RFC 6733 §5.6 refuses a peer's second connection. But after a restart its first is half-open and dead, so that
/// one is sent a watchdog, and is replaced unless something comes back within this time.
const CHALLENGE: Duration = Duration::from_millis(500);

/// A connection whose CER is in, and unanswered.
pub struct Contender {
    connection: ConnectionId,
    cer: Header,
    capabilities: Capabilities,
    challenged: Option<Time>,
}

impl Relay {
    /// Its CER follows like any other input.
    pub fn handle_accepted(&mut self, link: Link, now: Time) -> ConnectionId {
        let until = now + self.plan.settings.limits.handshake_timeout;
        self.timers.review_by(until);
        self.connections.insert(link, Session::accepted(until), self.rng.u32(..), now).id
    }

    /// The transport has ended. An [`Effect::Close`] follows all the same.
    pub fn handle_closed(&mut self, id: ConnectionId, why: &str, now: Time) {
        let ending = self.connections.get(id).and_then(|connection| connection.session.ending().cloned());
        self.turn(now, |relay, turn| match ending {
            Some(ending) => relay.end(turn, id, &ending),
            None => relay.close(turn, id, Closure::Lost, why),
        });
    }

    pub(in crate::relay) fn receive_base_message(&mut self, turn: Turn, id: ConnectionId, message: &[u8]) {
        let Some(connection) = self.connections.writing(id) else { return };
        let secured = connection.link.certified.is_some();
        let event = connection.session.handle_message(message, secured, &mut self.local, &mut connection.out, turn.now);
        self.timers.review_by(connection.session.deadline());
        match (event, &connection.peer) {
            (None, _) => {}
            (Some(Event::End(ending)), _) => self.end(turn, id, &ending),
            (Some(Event::Answer(capabilities)), _) => self.receive_cea(turn, id, capabilities),
            (Some(Event::Request(cer, _)), Some(peer)) => {
                self.local.write_cea(&mut connection.out, cer, &connection.link.local_ips, Ok(&peer.advertised));
            }
            (Some(Event::Request(cer, Err(rejection))), None) => self.reject(turn, id, cer, &rejection, None),
            (Some(Event::Request(cer, Ok(capabilities))), None) => {
                self.consider(turn, Contender { connection: id, cer, capabilities, challenged: None }, true);
            }
        }
    }

    fn receive_cea(&mut self, turn: Turn, id: ConnectionId, capabilities: Capabilities) {
        let Some(server) = self.connections.get(id).and_then(|connection| connection.server) else { return };
        let plan = self.servers[server].plan.clone();
        if !capabilities.host.eq_ignore_ascii_case(&plan.settings.host) {
            let why = format!("the peer at its address is {}; correct the server's host or address", capabilities.host);
            return self.close(turn, id, Closure::WrongIdentity, &why);
        }
        self.open(turn, id, capabilities, Entry::Server(server, &plan));
        if let Some(loser) = self.contenders.remove(&plan.settings.host.to_ascii_lowercase()) {
            self.close(turn, loser.connection, Closure::Duplicate, "it won the election, so our connection stays");
        }
    }

    /// Answers the CER, or holds it until another connection's fate is known.
    fn consider(&mut self, turn: Turn, mut contender: Contender, is_new: bool) {
        let (id, name) = (contender.connection, contender.capabilities.host.to_ascii_lowercase());
        let Some(link) = self.connections.get(id).map(|connection| &connection.link) else { return };
        let entry = match self.authorise(turn.plan, &name, link, &contender.capabilities, is_new) {
            Ok(entry) if !self.contenders.contains_key(&name) => entry,
            verdict => {
                let rejection = verdict.err().unwrap_or(Rejection::Duplicate);
                return self.reject(turn, id, contender.cer, &rejection, Some(&contender.capabilities.host));
            }
        };
        let (incumbent, dial) = match entry {
            Entry::Server(server, _) => (self.servers[server].connection, Some(self.servers[server].dialler.state)),
            Entry::Client(_) => {
                let place = turn.plan.client_named(name.as_bytes());
                (place.filter(|place| usize::from(place.worker) == self.worker).map(|place| place.connection), None)
            }
        };
        if let Some(incumbent) = incumbent.and_then(|incumbent| self.connections.writing(incumbent)) {
            let challenged = *contender.challenged.get_or_insert(turn.now);
            let is_open = incumbent.session.liveness().is_some();
            if is_open && turn.now < challenged + CHALLENGE {
                if is_new {
                    incumbent.session.probe(&mut self.local, &mut incumbent.out, turn.now);
                }
                self.timers.review_by(challenged + CHALLENGE);
                self.contenders.insert(name, contender);
                return;
            } else if is_open && incumbent.last_heard > challenged {
                return self.reject(turn, id, contender.cer, &Rejection::Duplicate, Some(&contender.capabilities.host));
            }
            if let Some(server) = incumbent.server {
                self.servers[server].dialler.handle_replacement(turn.now);
            }
            let incumbent = incumbent.id;
            self.close(turn, incumbent, Closure::Duplicate, "it has connected anew");
        }
        match dial {
            Some(Dial::AwaitingCea(ours)) if wins_election(&turn.plan.settings.host, &name) => {
                self.close(turn, ours, Closure::Duplicate, "we won the election, so its connection stays");
            }
            Some(Dial::AwaitingCea(_) | Dial::Connecting) if contender.challenged.is_none() => {
                self.contenders.insert(name, contender);
                return;
            }
            _ => {}
        }
        if let Some(connection) = self.connections.writing(id) {
            let advertised = turn.plan.advertised(entry.advertise());
            self.local.write_cea(&mut connection.out, contender.cer, &connection.link.local_ips, Ok(advertised));
        }
        self.open(turn, id, contender.capabilities, entry);
    }

    pub(in crate::relay) fn reconsider_contender(&mut self, turn: Turn, name: &str) {
        if let Some(contender) = self.contenders.remove(name) {
            self.consider(turn, contender, false);
        }
    }

    /// A role comes from the configuration, never from what the peer advertises.
    fn authorise<'a>(
        &self,
        plan: &'a Plan,
        name: &str,
        link: &Link,
        capabilities: &Capabilities,
        is_new: bool,
    ) -> Result<Entry<'a>, Rejection> {
        if self.shutting_down {
            return Err(Rejection::ShuttingDown);
        } else if link.certified == Some(false) {
            return Err(Rejection::WrongCertificate);
        }
        let entry = match plan.server_named(name.as_bytes()) {
            None => Entry::Client(client_entry(plan, name, link)?),
            Some(id) => {
                // A name is easily claimed. It counts with a certificate, from a listed network, or in an election
                // from the address at which the server has just taken our own connection.
                let (server, source) = (self.servers.get(id).ok_or(Rejection::UnknownPeer)?, link.remote.ip());
                let in_election = matches!(server.dialler.state, Dial::AwaitingCea(ours)
                    if self.connections.get(ours).is_some_and(|ours| ours.link.remote.ip() == source));
                let settings = &server.plan.settings;
                let is_placed = match settings.from.is_empty() {
                    true => link.certified.is_some() || in_election || !is_new,
                    false => settings.from.iter().any(|network| network.contains(&source)),
                };
                if !is_placed {
                    return Err(Rejection::UnknownPeer);
                } else if settings.require_tls && link.certified.is_none() {
                    return Err(Rejection::TlsRequired);
                }
                Entry::Server(id, &plan.servers[id])
            }
        };
        let shared = capabilities.shares_any(plan.advertised(entry.advertise()));
        if shared { Ok(entry) } else { Err(Rejection::NoCommonApplication) }
    }

    fn reject(&mut self, turn: Turn, id: ConnectionId, cer: Header, rejection: &Rejection, host: Option<&str>) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        self.local.write_cea(&mut connection.out, cer, &connection.link.local_ips, Err(rejection));
        let (source, host) = (connection.link.remote.ip(), host.unwrap_or("it"));
        let network = ipnet::IpNet::from(source);
        let (closure, remedy) = match rejection {
            Rejection::UnknownPeer if turn.plan.server_named(host.as_bytes()).is_some() => (
                Closure::WrongIdentity,
                format!("; to let this server dial in, add from = [\"{network}\"] to its entry"),
            ),
            Rejection::UnknownPeer if turn.plan.is_own_name(host.as_bytes()) => {
                (Closure::WrongIdentity, "; that is this relay's own name".into())
            }
            Rejection::UnknownPeer => {
                (Closure::UnknownPeer, format!("; to admit it, add [[client]] host = {host:?} from = [\"{network}\"]"))
            }
            Rejection::WrongCertificate => (Closure::WrongIdentity, String::new()),
            Rejection::TlsRequired => (Closure::Tls, String::new()),
            Rejection::Duplicate => (Closure::Duplicate, String::new()),
            _ => (Closure::Capabilities, String::new()),
        };
        self.close(turn, id, closure, &format!("refused {host} with {}: {rejection}{remedy}", rejection.result_code()));
    }

    fn open(&mut self, turn: Turn, id: ConnectionId, capabilities: Capabilities, entry: Entry) {
        self.assign_entry(turn, id, capabilities, entry);
        let Some(connection) = self.connections.writing(id) else { return };
        let mut reopening = false;
        if let Entry::Server(server_id, _) = entry {
            let server = &mut self.servers[server_id];
            if server.dialler.had_connection {
                server.recover(turn.now);
                reopening = true;
            }
            server.dialler.handle_open(turn.now);
            (server.connection, server.health, connection.server) = (Some(id), Health::default(), Some(server_id));
        } else if let Some(peer) = &connection.peer {
            let mut clients = turn.plan.shared.clients_mut();
            clients.insert(peer.name.as_bytes().into(), Place { worker: self.worker as u16, connection: id });
        }
        connection.opened = turn.now;
        connection.session.open(reopening, turn.plan.settings.watchdog, turn.now, &mut self.rng);
        if reopening {
            connection.session.probe(&mut self.local, &mut connection.out, turn.now);
        }
        self.timers.review_by(connection.session.deadline());
        let log = if connection.server.is_some() { &mut self.log } else { &mut self.client_log };
        if log.allows(turn.now) {
            tracing::info!(peer = connection.describe(), "{} connected", entry.noun());
        }
    }

    /// Also after a reload.
    pub(in crate::relay) fn assign_entry(
        &mut self,
        turn: Turn,
        id: ConnectionId,
        capabilities: Capabilities,
        entry: Entry,
    ) {
        let traffic = self.traffic_index(entry.label());
        let Some(connection) = self.connections.get_mut(id) else { return };
        let rate = if let Entry::Client(client) = entry { client.max_rate } else { None };
        connection.inbound.rate = rate.map(|rate| {
            let mut bucket =
                connection.inbound.rate.take().unwrap_or(PriorityBucket::new(rate, turn.plan.ordinary_lane()));
            bucket.set_rate(rate);
            bucket
        });
        let encode = |id, name: &str| {
            Writer::encode(|avps| {
                avps.bytes(id, name);
            })
        };
        connection.peer = Some(Arc::new(Peer {
            name: capabilities.host.to_ascii_lowercase(),
            terms: entry.terms(),
            traffic,
            advertised: turn.plan.advertised(entry.advertise()).to_vec(),
            route_record: encode(avp::ROUTE_RECORD, &capabilities.host),
            realm_avp: encode(avp::DESTINATION_REALM, &capabilities.realm),
            capabilities,
        }));
    }

    pub(in crate::relay) fn traffic_index(&mut self, label: &str) -> usize {
        self.traffic.iter().position(|(known, _)| known == label).unwrap_or_else(|| {
            self.traffic.push((label.into(), Traffic::default()));
            self.traffic.len() - 1
        })
    }

    pub(in crate::relay) fn end(&mut self, turn: Turn, id: ConnectionId, ending: &Ending) {
        let closure = match ending {
            Ending::OutOfTurn(_) | Ending::Refused { .. } | Ending::BadAnswer(_) => Closure::Capabilities,
            Ending::HandshakeTimeout => Closure::HandshakeTimeout,
            Ending::Watchdog => Closure::Watchdog,
            Ending::WeLeft | Ending::PeerLeft(_) => Closure::Disconnect,
        };
        self.close(turn, id, closure, &ending.to_string());
    }

    pub(in crate::relay) fn close(&mut self, turn: Turn, id: ConnectionId, closure: Closure, why: &str) {
        let Some(connection) = self.connections.remove(id) else { return };
        self.totals.closures[closure as usize] += 1;
        self.contenders.retain(|_, contender| contender.connection != id);
        let is_stuck = matches!(closure, Closure::NotReading | Closure::Watchdog);
        let abort =
            is_stuck || matches!(closure, Closure::Unframeable | Closure::MessageTooLarge | Closure::MessageTimeout);
        // Requests that are about to fail over must not be sent here as well.
        let is_heard = !is_stuck && connection.pending.len() == 0;
        let last_words = if is_heard { connection.output().to_vec() } else { Vec::new() };
        self.effects.push_back(Effect::Close { connection: id, last_words, abort });

        let mut name = connection.peer.as_ref().map(|peer| peer.name.clone());
        if let Some(server_id) = connection.server {
            let server = &mut self.servers[server_id];
            name = Some(server.host().to_ascii_lowercase());
            // After an election that we won, the server's own connection opens next.
            let is_outvoted = closure == Closure::Duplicate && connection.peer.is_none();
            if !is_outvoted && server.connection.is_none_or(|current| current == id) {
                let lifetime = server.connection.take().map_or(Duration::ZERO, |_| turn.now - connection.opened);
                let cause =
                    if let Some(&Ending::PeerLeft(cause)) = connection.session.ending() { Some(cause) } else { None };
                self.lose_server(
                    turn,
                    server_id,
                    lifetime,
                    cause.is_some_and(|cause| cause != disconnect_cause::REBOOTING),
                    why,
                );
            }
        } else {
            if let Some(name) = &name {
                let mut clients = turn.plan.shared.clients_mut();
                if clients.get(name.as_bytes()) == Some(&Place { worker: self.worker as u16, connection: id }) {
                    clients.remove(name.as_bytes());
                }
            }
            match closure {
                _ if !self.client_log.allows(turn.now) => {}
                Closure::Disconnect | Closure::Lost => {
                    tracing::info!(peer = connection.describe(), "connection ended: {why}")
                }
                _ => tracing::warn!(peer = connection.describe(), "connection closed: {why}"),
            }
        }
        for key in connection.pending.keys() {
            self.fail_over(turn, connection.server, key);
        }
        if let Some(name) = name {
            self.reconsider_contender(turn, &name);
        }
    }
}
