//! Simulated HSSs made of parts. No I/O, time passed in.

mod aka;
mod control;
mod machine;
mod messages;
pub mod parts;
mod presets;
mod reports;
mod server;
mod settings;
mod station;

use std::net::IpAddr;
use std::time::Duration;

pub use aka::Sim;
pub use parts::Parts;
pub use presets::Preset;
pub use server::{Counts, Server};
pub use settings::{Behaviour, Demand, LoadReport, Overload, Scope, Settings};

use self::machine::{Machine, Sender};
use super::connections::{Close, ConnectionId, Connections, Side};
use super::model::Model;
use crate::time::Time;
use crate::wire::Header;
use crate::wire::codes::command;

/// How long to wait for the DPAs when stopping.
const FAREWELL: Duration = Duration::from_secs(1);

/// One or more servers that behave alike. A connection's endpoint is the index of its server.
pub struct Hss {
    pub servers: Vec<Server>,
    connections: Connections,
    machine: Machine,
    /// Whether a request leaves as soon as it comes, so that it need not pass the machine.
    is_instant: bool,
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
            machine: Machine::new(&settings.parts, settings.servers, settings.seed),
            is_instant: settings.parts == Parts::default() && settings.latency_changes.is_empty(),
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

    fn take_in(&mut self, id: ConnectionId, message: &[u8], is_watchdog: bool, now: Time) {
        self.answer_due(now);
        let (server, serial) = (self.connections[id].endpoint, self.connections[id].serial);
        let is_taken = self.machine.push(Sender { server, connection: id, serial }, message, is_watchdog, now);
        let counts = &mut self.servers[server].counts;
        counts.dropped += u64::from(!is_taken);
        counts.longest_queue = counts.longest_queue.max(self.machine.waiting(server));
        self.answer_due(now);
    }

    fn answer_due(&mut self, now: Time) {
        while let Some(job) = self.machine.pop(now) {
            let server = &mut self.servers[job.sender.server];
            server.conclude(&mut self.connections, &job, now);
            self.deadline = self.deadline.min(server.poll_deadline());
            self.machine.recycle(job);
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
            let is_watchdog = header.command == command::DEVICE_WATCHDOG && header.is_request();
            if is_watchdog && self.machine.delays_watchdogs() && self.connections[id].is_open() {
                self.take_in(id, message, true, now);
            } else {
                self.connections.handle_base(id, &server.origin, message)?;
            }
        } else if !header.is_request() {
            server.handle_answer(message);
        } else {
            let needs_time = server.handle_request(&mut self.connections, id, message, self.is_instant, now);
            self.deadline = self.deadline.min(server.poll_deadline());
            if needs_time {
                self.take_in(id, message, false, now);
            }
        }
        Ok(())
    }

    fn handle_closed(&mut self, id: ConnectionId, _: Time) {
        self.connections.remove(id);
    }

    fn handle_timeout(&mut self, now: Time) {
        self.gave_up = self.farewell <= now;
        self.answer_due(now);
        self.deadline = self.farewell;
        for server in &mut self.servers {
            server.handle_timeout(&mut self.connections, &mut self.machine, now);
            self.deadline = self.deadline.min(server.poll_deadline());
        }
    }

    fn poll_deadline(&self) -> Time {
        self.deadline.min(self.machine.poll_deadline())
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
