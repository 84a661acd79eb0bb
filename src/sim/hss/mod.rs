//! Simulated HSSs with a set capacity and latency. No I/O, time passed in.

mod backlog;
mod control;
mod messages;
mod reports;
mod server;
mod settings;

use std::net::IpAddr;
use std::time::Duration;

pub use server::{Counts, Server};
pub use settings::{Behaviour, Demand, LoadReport, Overload, Scope, Settings};

use super::connections::{Close, ConnectionId, Connections, Side};
use super::model::Model;
use crate::time::Time;
use crate::wire::Header;

/// How long to wait for the DPAs when stopping.
const FAREWELL: Duration = Duration::from_secs(1);

/// One or more servers that behave alike. A connection's endpoint is the index of its server.
pub struct Hss {
    pub servers: Vec<Server>,
    connections: Connections,
    deadline: Time,
    /// When to stop waiting for DPAs.
    farewell: Time,
    gave_up: bool,
}

impl Hss {
    pub fn new(settings: &Settings) -> Hss {
        Hss {
            servers: (0..settings.servers).map(|index| Server::new(settings, index)).collect(),
            connections: Connections::default(),
            deadline: Time::NEVER,
            farewell: Time::NEVER,
            gave_up: false,
        }
    }

    /// Sends DPR on each of a server's connections.
    pub fn disconnect(&mut self, server: usize) {
        let ours = self.connections.iter().filter(|(_, connection)| connection.endpoint == server);
        for id in ours.map(|(id, _)| id).collect::<Vec<_>>() {
            self.connections.disconnect(id, &self.servers[server].origin);
        }
    }
}

impl Model for Hss {
    fn connections(&mut self) -> &mut Connections {
        &mut self.connections
    }

    fn handle_connected(&mut self, endpoint: usize, side: Side, local_ips: Vec<IpAddr>) -> ConnectionId {
        self.connections.add(&self.servers[endpoint].origin, endpoint, side, local_ips)
    }

    #[inline]
    fn handle_message(&mut self, id: ConnectionId, message: &[u8], now: Time) -> Result<(), Close> {
        let (header, server) = (Header::of(message), &mut self.servers[self.connections[id].endpoint]);
        if self.connections.is_base(id, &header) {
            self.connections.handle_base(id, &server.origin, message)?;
        } else if !header.is_request() {
            server.handle_answer(message);
        } else if server.handle_request(&mut self.connections, id, message, now) {
            self.deadline = self.deadline.min(server.poll_deadline());
        }
        Ok(())
    }

    fn handle_closed(&mut self, id: ConnectionId, _: Time) {
        self.connections.remove(id);
    }

    fn handle_timeout(&mut self, now: Time) {
        self.gave_up = self.farewell <= now;
        self.deadline = self.farewell;
        for server in &mut self.servers {
            server.handle_timeout(&mut self.connections, now);
            self.deadline = self.deadline.min(server.poll_deadline());
        }
    }

    fn poll_deadline(&self) -> Time {
        self.deadline
    }

    fn handle_stop(&mut self, now: Time) {
        self.farewell = self.farewell.min(now + FAREWELL);
        self.deadline = self.deadline.min(self.farewell);
        (0..self.servers.len()).for_each(|server| self.disconnect(server));
    }

    fn is_finished(&self) -> bool {
        self.gave_up || (self.farewell != Time::NEVER && self.connections.is_empty())
    }
}
