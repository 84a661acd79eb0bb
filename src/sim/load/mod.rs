//! The load generator: CSCFs, and the phones behind them. No I/O, time passed in.

mod abatement;
mod arrivals;
mod backlog;
mod identities;
mod pending;
mod phone;
mod population;
mod procedures;
mod radio;
mod report;
mod requests;
mod rota;
mod search;
mod settings;
mod tally;
mod verdict;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

pub use identities::{Identities, Imsi, Names};
pub use population::{Class, Population};
#[cfg(feature = "internals")]
pub use report::ClassReport;
pub use report::{Activity, Interval, Report, duration_text};
pub use search::{Findings, Search, Trial};
pub use settings::{Auth, MAX_RATE, MpsMark, Pace, Scatter, Settings, Workload};
pub use verdict::percent_text;

use self::arrivals::Arrivals;
use self::pending::PendingTable;
use self::phone::Phone;
use self::radio::Radio;
use self::requests::{Head, Requests};
use self::rota::Rota;
use self::tally::{Fate, Tally};
use super::connections::{Close, ConnectionId, Connections, Side};
use super::model::Model;
use super::origin::{Origin, numbered};
use crate::time::Time;
use crate::wire::codes::result;
use crate::wire::{Direction, Header, Outcome};

/// How long to wait for every connection, before starting with fewer.
const CONNECT_WAIT: Duration = Duration::from_secs(5);
/// How long to wait for the DPAs.
const FAREWELL: Duration = Duration::from_secs(1);
/// How often to look for requests that have timed out.
const SWEEP: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Connecting {
        until: Time,
    },
    Running,
    /// No more procedures begin, and those under way run to their end.
    Draining,
    Disconnecting {
        until: Time,
    },
    Finished,
}

struct Client {
    origin: Origin,
    head: Head,
    /// For the host or realm that its requests name.
    overload: abatement::Report,
    /// The procedures of a closed loop that wait to begin.
    idle: usize,
}

/// One CSCF's way to one relay.
#[derive(Default)]
struct Link {
    client: usize,
    /// Set while it takes new requests.
    open: Option<ConnectionId>,
    pending: PendingTable,
    overload: abatement::Report,
}

pub struct Load {
    settings: Settings,
    connections: Connections,
    clients: Vec<Client>,
    links: Vec<Link>,
    open_links: usize,
    requests: Requests,
    tally: Tally,
    random: fastrand::Rng,
    rota: Rota,
    phase: Phase,
    /// `None` in a closed loop.
    arrivals: Option<Arrivals>,
    /// When the warm-up ends.
    measure_from: Time,
    /// When procedures stop beginning.
    measure_until: Time,
    /// Procedures begun since the warm-up.
    measured: u64,
    /// Requests that await their answer.
    outstanding: usize,
    /// Phones between two steps, by when the next is due.
    pausing: VecDeque<(Time, Phone)>,
    radio: Radio,
    /// Phones that will start over, by when.
    retrying: VecDeque<(Time, Phone)>,
    next_sweep: Time,
    next_client: usize,
    end_to_end: u32,
    was_stopped: bool,
}

impl Load {
    pub fn new(settings: Settings, now: Time) -> Load {
        let mut random = fastrand::Rng::with_seed(settings.seed);
        let run = random.u32(..);
        let idle = if let Pace::Closed { outstanding } = settings.pace { outstanding } else { 0 };
        let client = |index| {
            let origin = Origin::new(&numbered(&settings.host, index), &settings.realm);
            Client { head: Head::new(&origin, run, settings.doic), origin, overload: Default::default(), idle }
        };
        let link = |endpoint| Link { client: endpoint / settings.relays, ..Link::default() };
        Load {
            connections: Connections::default(),
            clients: (0..settings.clients).map(client).collect(),
            links: (0..settings.clients * settings.relays).map(link).collect(),
            open_links: 0,
            requests: Requests::new(&settings),
            tally: Tally::new(settings.interval),
            phase: Phase::Connecting { until: now + CONNECT_WAIT },
            arrivals: None,
            measure_from: Time::NEVER,
            measure_until: Time::NEVER,
            measured: 0,
            outstanding: 0,
            pausing: VecDeque::new(),
            radio: Radio::default(),
            retrying: VecDeque::new(),
            next_sweep: Time::NEVER,
            next_client: 0,
            end_to_end: random.u32(..),
            was_stopped: false,
            rota: Rota::new(settings.population.users, &mut random),
            random,
            settings,
        }
    }

    /// The intervals that have ended.
    pub fn series(&self) -> &[Interval] {
        self.tally.series()
    }

    /// Complete once the run has finished. `None` if it never began, because some CSCF could not connect.
    pub fn report(&self) -> Option<Report> {
        (self.measure_from != Time::NEVER).then(|| self.tally.report(self.measure_until - self.measure_from))
    }

    /// Whether it was told to stop before its time.
    pub fn was_stopped(&self) -> bool {
        self.was_stopped
    }

    fn begin(&mut self, now: Time) {
        self.phase = Phase::Running;
        self.measure_from = now + self.settings.warmup;
        self.measure_until = self.measure_from + self.settings.duration;
        self.next_sweep = now;
        self.tally.begin(now);
        if let Pace::Open { per_second, changes, poisson } = &self.settings.pace {
            self.arrivals = Some(Arrivals::new(*per_second, changes, *poisson, self.settings.burst, now));
        }
    }

    fn end_starting(&mut self, now: Time) {
        self.phase = Phase::Draining;
        self.measure_until = self.measure_until.min(now);
    }

    fn disconnect(&mut self, now: Time) {
        self.tally.end();
        if self.arrivals.is_none() && self.measured == self.settings.count {
            // A short closed loop begins all its procedures at once, so only their end says how long they took.
            self.measure_until = now;
        }
        self.phase = Phase::Disconnecting { until: now + FAREWELL };
        for link in &self.links {
            link.open.inspect(|&id| self.connections.disconnect(id, &self.clients[link.client].origin));
        }
    }

    fn set_open(&mut self, endpoint: usize, open: Option<ConnectionId>, now: Time) {
        let was = std::mem::replace(&mut self.links[endpoint].open, open);
        self.open_links = self.open_links + usize::from(open.is_some()) - usize::from(was.is_some());
        if matches!(self.phase, Phase::Connecting { .. }) && self.open_links == self.links.len() {
            self.begin(now);
        }
    }

    fn handle_request(&mut self, id: ConnectionId, client: usize, request: &[u8]) {
        let code = if Direction::of(&Header::of(request)) == Direction::FromHss {
            result::SUCCESS
        } else {
            result::COMMAND_UNSUPPORTED
        };
        self.clients[client].origin.answer(self.connections.out(id), request, Outcome::Result(code));
        self.tally.requests_from_peers += 1;
    }
}

impl Model for Load {
    fn connections(&mut self) -> &mut Connections {
        &mut self.connections
    }

    fn handle_connected(&mut self, endpoint: usize, side: Side, local_ips: Vec<IpAddr>) -> ConnectionId {
        self.connections.add(&self.clients[self.links[endpoint].client].origin, endpoint, side, local_ips)
    }

    #[inline]
    fn handle_message(&mut self, id: ConnectionId, message: &[u8], now: Time) -> Result<(), Close> {
        let (header, endpoint) = (Header::of(message), self.connections[id].endpoint);
        let client = self.links[endpoint].client;
        if self.connections.is_base(id, &header) {
            self.connections.handle_base(id, &self.clients[client].origin, message)?;
            self.set_open(endpoint, self.connections[id].is_open().then_some(id), now);
        } else if header.is_request() {
            self.handle_request(id, client, message);
        } else {
            self.handle_answer(id, &header, message, now);
        }
        Ok(())
    }

    /// Sends the connection's requests again on another, with T set (RFC 6733 §5.5.4).
    fn handle_closed(&mut self, id: ConnectionId, now: Time) {
        let endpoint = self.connections.remove(id).endpoint;
        self.set_open(endpoint, None, now);
        for pending in std::mem::take(&mut self.links[endpoint].pending).into_pending() {
            self.outstanding -= 1;
            if self.transmit(pending, true) {
                self.tally.failovers += 1;
            } else {
                self.conclude(pending.phone, Fate::Disconnected, 0, now);
            }
        }
    }

    fn handle_timeout(&mut self, now: Time) {
        match self.phase {
            Phase::Connecting { until } if until <= now => {
                let mut by_client = self.links.chunks(self.settings.relays);
                if by_client.all(|links| links.iter().any(|link| link.open.is_some())) {
                    self.begin(now);
                } else {
                    self.phase = Phase::Finished;
                }
            }
            Phase::Disconnecting { until } if until <= now => self.phase = Phase::Finished,
            Phase::Running | Phase::Draining => {
                while self.tally.poll_deadline() <= now {
                    self.tally.end_interval();
                }
                self.send_due(now);
                if self.next_sweep <= now {
                    self.next_sweep = now + SWEEP;
                    self.sweep(now);
                }
                let none_waits = self.pausing.is_empty() && self.radio.is_empty() && self.retrying.is_empty();
                if self.phase == Phase::Draining && self.outstanding == 0 && none_waits {
                    self.disconnect(now);
                }
            }
            _ => {}
        }
    }

    fn poll_deadline(&self) -> Time {
        match self.phase {
            Phase::Connecting { until } | Phase::Disconnecting { until } => until,
            Phase::Running | Phase::Draining => self.next_send().min(self.next_sweep).min(self.tally.poll_deadline()),
            Phase::Finished => Time::NEVER,
        }
    }

    /// The first time, lets the procedures under way end. The second time, does not wait for them.
    fn handle_stop(&mut self, now: Time) {
        self.was_stopped = true;
        match self.phase {
            Phase::Running => self.end_starting(now),
            Phase::Draining => self.disconnect(now),
            _ => self.phase = Phase::Finished,
        }
    }

    fn is_finished(&self) -> bool {
        self.phase == Phase::Finished
            || (matches!(self.phase, Phase::Disconnecting { .. }) && self.connections.is_empty())
    }

    fn wants_precision(&self) -> bool {
        self.outstanding == 0 && self.next_send() != Time::NEVER
    }
}
