//! The capabilities exchange: from a new connection to an open one, or to a refusal that says what to do.

use std::sync::Arc;

use super::Peers;
use super::connection::{Address, ConnectionId, Link, Peer};
use super::contest::Contender;
use super::entry::Entry;
use crate::overload::PriorityBucket;
use crate::peer::{Capabilities, Event, Rejection, Session};
use crate::relay::observe::stats::Closure;
use crate::relay::turn::Turn;
use crate::time::Time;
use crate::wire::codes::avp;
use crate::wire::{Header, Writer, name};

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
                self.consider(turn, Contender::new(id, cer, capabilities));
            }
        }
    }

    fn receive_cea(&mut self, turn: &mut Turn, id: ConnectionId, capabilities: Capabilities) {
        let Some(server) = self.connections.get(id).and_then(|connection| connection.server) else { return };
        let plan = self.servers[server].plan.clone();
        if !name::matches(&plan.settings.host, capabilities.host.as_bytes())
            || turn.plan.is_own_name(capabilities.host.as_bytes())
        {
            let why = format!("the peer at its address is {}; correct the server's host or address", capabilities.host);
            return self.close(turn, id, Closure::WrongIdentity, &why);
        }
        self.open(turn, id, capabilities, Entry::Server(&plan));
        let loser = self.contenders.values().find(|contender| contender.server == Some(server));
        if let Some(loser) = loser {
            self.close(turn, loser.connection, Closure::Duplicate, "it won the election, so our connection stays");
        }
    }

    pub(super) fn reject(
        &mut self,
        turn: &mut Turn,
        id: ConnectionId,
        cer: Header,
        rejection: &Rejection,
        host: Option<&str>,
    ) {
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
            Rejection::UnknownPeer if !turn.plan.servers_with_host(host.as_bytes()).as_slice().is_empty() => (
                Closure::WrongIdentity,
                format!("; to let this server dial in, add from = [\"{network}\"] to its entry"),
            ),
            Rejection::UnknownPeer if turn.plan.is_own_name(host.as_bytes()) => {
                (Closure::WrongIdentity, "; that is this relay's own name".into())
            }
            Rejection::UnknownPeer if turn.plan.reserved(host.as_bytes()).is_some() => {
                (Closure::WrongIdentity, "; that is a pool's alias".into())
            }
            Rejection::UnknownPeer => {
                (Closure::UnknownPeer, format!("; to admit it, add [[client]] host = {host:?} from = [\"{network}\"]"))
            }
            Rejection::WrongCertificate => (Closure::WrongIdentity, String::new()),
            Rejection::TlsRequired => (Closure::Tls, String::new()),
            Rejection::Duplicate if turn.plan.claimed_by(host, &connection.link).is_empty() => {
                (Closure::Duplicate, "; for replicas, raise `connections` in its entry".into())
            }
            Rejection::Duplicate => (Closure::Duplicate, String::new()),
            _ => (Closure::Capabilities, String::new()),
        };
        self.close(turn, id, closure, &format!("refused {host} with {}: {rejection}{remedy}", rejection.result_code()));
    }

    pub(super) fn open(&mut self, turn: &mut Turn, id: ConnectionId, capabilities: Capabilities, entry: Entry) {
        let name = name::canonical(&capabilities.host);
        let client = matches!(entry, Entry::Client(_)).then(|| self.connections.clients.join(&name, id));
        self.connections.get_mut(id).into_iter().for_each(|connection| connection.client = client);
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
        } else {
            turn.plan.shared.directory.add_client(&name, Address::new(turn.worker, id));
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
        self.assign_rewrites(turn.plan, id);
    }

    /// Also after a reload.
    pub(super) fn assign_entry(&mut self, turn: &mut Turn, id: ConnectionId, capabilities: Capabilities, entry: Entry) {
        let traffic = turn.observer.traffic_index(entry.label());
        let Some((connection, client)) = self.connections.with_client(id) else { return };
        let settings = if let Entry::Client(settings) = entry { Some(settings) } else { None };
        if let Some((client, settings)) = client.zip(settings) {
            client.rate = settings.max_rate.map(|rate| {
                let mut bucket = client.rate.take().unwrap_or(PriorityBucket::new(rate, turn.plan.ordinary_lane()));
                bucket.set_rate(rate, turn.now);
                bucket
            });
        }
        let encode = |id, name: &str| {
            Writer::encode(|avps| {
                avps.bytes(id, name);
            })
        };
        if let Entry::Server(server) = entry
            && name::is_wildcard(&server.settings.host)
        {
            turn.plan.shared.directory.name_server(server.id, Some(&capabilities.host));
        }
        let peer = Arc::new(Peer {
            name: name::canonical(&capabilities.host),
            profile: entry.profile(turn.plan.hash_name(capabilities.host.as_bytes()) as u32),
            traffic,
            advertised: turn.plan.advertised(entry.advertise()).to_vec(),
            route_record: encode(avp::ROUTE_RECORD, &capabilities.host),
            speaks_for: settings.and_then(|client| client.speaks_for.clone()),
            host_avp: encode(avp::DESTINATION_HOST, &capabilities.host),
            realm_avp: encode(avp::DESTINATION_REALM, &capabilities.realm),
            capabilities,
        });
        if peer.speaks_for.is_some()
            && connection.peer.as_ref().is_none_or(|before| before.speaks_for != peer.speaks_for)
        {
            turn.plan.shared.directory.restrict(&peer.name, |node| peer.may_speak_for(node));
        }
        connection.peer = Some(peer);
        connection.is_held = false;
        if let Entry::Server(server) = entry {
            self.connections.set_max_write(id, server.settings.max_write);
        }
    }
}
