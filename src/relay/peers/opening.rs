//! Who may connect, and which of two connections to one peer survives.

use std::sync::Arc;
use std::time::Duration;

use super::Peers;
use super::connection::{Address, ConnectionId, Link, Opening, Peer};
use super::entry::Entry;
use crate::overload::PriorityBucket;
use crate::peer::{Capabilities, Event, Rejection, Session, wins_election};
use crate::relay::observe::stats::Closure;
use crate::relay::plan::Plan;
use crate::relay::turn::Turn;
use crate::time::Time;
use crate::wire::codes::avp;
use crate::wire::{Header, Writer, name, same_identity};

/// RFC 6733 §5.6 refuses a peer's second connection. But after a restart its first is half-open and dead, so that
/// one is sent a watchdog, and is replaced unless something comes back within this time.
const CHALLENGE: Duration = Duration::from_millis(500);

/// A connection whose CER is in, and unanswered.
pub struct Contender {
    pub connection: ConnectionId,
    cer: Header,
    capabilities: Capabilities,
    challenged: Option<Time>,
}

impl Peers {
    pub fn accept(&mut self, turn: &mut Turn, link: Link) -> ConnectionId {
        let until = turn.now + turn.plan.settings.limits.handshake_timeout;
        turn.timers.review_by(until);
        self.connections.insert(link, Session::accepted(until), turn.rng.u32(..), turn.now).id
    }

    pub fn receive_base_message(&mut self, turn: &mut Turn, id: ConnectionId, message: &[u8]) {
        let Some(connection) = self.connections.writing(id) else { return };
        let secured = connection.link.certified.is_some();
        let event =
            connection.session.handle_message(message, secured, &mut self.local, connection.output.buffer(), turn.now);
        turn.timers.review_by(connection.session.deadline());
        match (event, &connection.peer) {
            (None, _) => {}
            (Some(Event::End(ending)), _) => self.end(turn, id, &ending),
            (Some(Event::Answer(capabilities)), _) => self.receive_cea(turn, id, capabilities),
            (Some(Event::Request(cer, _)), Some(peer)) => {
                self.local.write_cea(
                    connection.output.buffer(),
                    cer,
                    turn.plan.host_ips(&connection.link.local_ips),
                    Ok(&peer.advertised),
                );
            }
            (Some(Event::Request(cer, Err(rejection))), None) => self.reject(turn, id, cer, &rejection, None),
            (Some(Event::Request(cer, Ok(capabilities))), None) => {
                self.consider(turn, Contender { connection: id, cer, capabilities, challenged: None }, true);
            }
        }
    }

    fn receive_cea(&mut self, turn: &mut Turn, id: ConnectionId, capabilities: Capabilities) {
        let Some(server) = self.connections.get(id).and_then(|connection| connection.server) else { return };
        let plan = self.servers[server].plan.clone();
        if !same_identity(capabilities.host.as_bytes(), plan.settings.host.as_bytes()) {
            let why = format!("the peer at its address is {}; correct the server's host or address", capabilities.host);
            return self.close(turn, id, Closure::WrongIdentity, &why);
        }
        self.open(turn, id, capabilities, Entry::Server(&plan));
        if let Some(loser) = self.contenders.remove(&name::canonical(&plan.settings.host)) {
            self.close(turn, loser.connection, Closure::Duplicate, "it won the election, so our connection stays");
        }
    }

    /// Answers the CER, or holds it until another connection's fate is known.
    fn consider(&mut self, turn: &mut Turn, mut contender: Contender, is_new: bool) {
        let (id, name) = (contender.connection, name::canonical(&contender.capabilities.host));
        let entry = match self.authorise(turn.plan, &name, &contender) {
            Ok(entry) if !self.contenders.contains_key(&name) => entry,
            verdict => {
                let rejection = verdict.err().unwrap_or(Rejection::Duplicate);
                return self.reject(turn, id, contender.cer, &rejection, Some(&contender.capabilities.host));
            }
        };
        let (incumbent, awaited, is_dialling) = match entry {
            Entry::Server(plan) => {
                let server = &self.servers[plan.id];
                (server.connection, server.dialler.awaited(), server.dialler.is_dialling())
            }
            Entry::Client(_) => {
                let address = turn.plan.client_named(name.as_bytes()).filter(|address| address.worker() == turn.worker);
                (address.map(|address| address.connection), None, false)
            }
        };
        if let Some(incumbent) = incumbent.and_then(|incumbent| self.connections.writing(incumbent)) {
            let challenged = *contender.challenged.get_or_insert(turn.now);
            let is_open = incumbent.session.liveness().is_some();
            if is_open && turn.now < challenged + CHALLENGE {
                if is_new {
                    incumbent.session.probe(&mut self.local, incumbent.output.buffer(), turn.now);
                }
                turn.timers.review_by(challenged + CHALLENGE);
                self.contenders.insert(name, contender);
                return;
            } else if is_open && incumbent.last_heard >= challenged {
                return self.reject(turn, id, contender.cer, &Rejection::Duplicate, Some(&contender.capabilities.host));
            }
            if let Some(server) = incumbent.server {
                self.servers[server].dialler.handle_replacement(turn.now);
            }
            let incumbent = incumbent.id;
            self.close(turn, incumbent, Closure::Duplicate, "it has connected anew");
        }
        if let Some(ours) = awaited.filter(|_| wins_election(&turn.plan.settings.host, &contender.capabilities.host)) {
            self.close(turn, ours, Closure::Duplicate, "we won the election, so its connection stays");
        } else if is_dialling && contender.challenged.is_none() {
            self.contenders.insert(name, contender);
            return;
        }
        if let Some(connection) = self.connections.writing(id) {
            let advertised = turn.plan.advertised(entry.advertise());
            self.local.write_cea(
                connection.output.buffer(),
                contender.cer,
                turn.plan.host_ips(&connection.link.local_ips),
                Ok(advertised),
            );
        }
        self.open(turn, id, contender.capabilities, entry);
    }

    pub(super) fn reconsider_contender(&mut self, turn: &mut Turn, name: &str) {
        if let Some(contender) = self.contenders.remove(name) {
            self.consider(turn, contender, false);
        }
    }

    /// A role comes from the configuration, never from what the peer advertises.
    fn authorise<'a>(&mut self, plan: &'a Plan, name: &str, contender: &Contender) -> Result<Entry<'a>, Rejection> {
        let server = plan.server_named(name.as_bytes());
        let ours = server.and_then(|id| self.connections.get(self.servers.get(id)?.dialler.awaited()?));
        let ours = ours.map(|ours| (ours.link.remote.ip(), ours.opening.clone()));
        let connection = self.connections.get_mut(contender.connection).ok_or(Rejection::UnknownPeer)?;
        if let Some((_, Opening::Dialled(address))) = ours.filter(|(ip, _)| *ip == connection.link.remote.ip()) {
            connection.opening = Opening::Elected(address);
        }
        let entry = match server {
            _ if self.shutting_down => return Err(Rejection::ShuttingDown),
            _ if connection.link.certified == Some(false) => return Err(Rejection::WrongCertificate),
            None => Entry::of_client(plan, name, &connection.link)?,
            // A reload has just given it to another worker.
            Some(id) if self.servers.get(id).is_none() => return Err(Rejection::Duplicate),
            Some(id) => Entry::of_server(&plan.servers[id], &connection.link, &connection.opening)?,
        };
        let shared = contender.capabilities.shares_any(plan.advertised(entry.advertise()));
        if shared { Ok(entry) } else { Err(Rejection::NoCommonApplication) }
    }

    fn reject(&mut self, turn: &mut Turn, id: ConnectionId, cer: Header, rejection: &Rejection, host: Option<&str>) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        self.local.write_cea(
            connection.output.buffer(),
            cer,
            turn.plan.host_ips(&connection.link.local_ips),
            Err(rejection),
        );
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

    fn open(&mut self, turn: &mut Turn, id: ConnectionId, capabilities: Capabilities, entry: Entry) {
        self.assign_entry(turn, id, capabilities, entry);
        let Some(connection) = self.connections.writing(id) else { return };
        let mut reopening = false;
        if let Entry::Server(plan) = entry {
            let server = &mut self.servers[plan.id];
            reopening = server.dialler.handle_open(turn.now);
            if reopening {
                server.begin_proving(turn.now);
                server.return_to_use(turn.now);
            }
            server.health.handle_new_connection();
            (server.connection, connection.server) = (Some(id), Some(plan.id));
        } else if let Some(peer) = &connection.peer {
            turn.plan.shared.add_client(&peer.name, Address::new(turn.worker, id));
        }
        connection.opened = turn.now;
        connection.session.open(reopening, turn.plan.settings.watchdog, turn.now, turn.rng);
        if reopening {
            connection.session.probe(&mut self.local, connection.output.buffer(), turn.now);
        }
        turn.timers.review_by(connection.session.deadline().min(connection.server.map_or(Time::NEVER, |_| turn.now)));
        let log = if connection.server.is_some() { &mut turn.observer.log } else { &mut turn.observer.client_log };
        if log.allows(turn.now) {
            tracing::info!(peer = connection.describe(), "{} connected", entry.noun());
        }
    }

    /// Also after a reload.
    pub(super) fn assign_entry(&mut self, turn: &mut Turn, id: ConnectionId, capabilities: Capabilities, entry: Entry) {
        let traffic = turn.observer.traffic_index(entry.label());
        let Some(connection) = self.connections.get_mut(id) else { return };
        let rate = if let Entry::Client(client) = entry { client.max_rate } else { None };
        connection.inbound.rate = rate.map(|rate| {
            let mut bucket =
                connection.inbound.rate.take().unwrap_or(PriorityBucket::new(rate, turn.plan.ordinary_lane()));
            bucket.set_rate(rate, turn.now);
            bucket
        });
        let encode = |id, name: &str| {
            Writer::encode(|avps| {
                avps.bytes(id, name);
            })
        };
        connection.peer = Some(Arc::new(Peer {
            name: name::canonical(&capabilities.host),
            profile: entry.profile(turn.plan.hash_name(capabilities.host.as_bytes()) as u32),
            traffic,
            advertised: turn.plan.advertised(entry.advertise()).to_vec(),
            route_record: encode(avp::ROUTE_RECORD, &capabilities.host),
            realm_avp: encode(avp::DESTINATION_REALM, &capabilities.realm),
            capabilities,
        }));
        connection.is_held = false;
        if let Entry::Server(server) = entry {
            self.connections.set_max_write(id, server.settings.max_write);
        }
    }
}
