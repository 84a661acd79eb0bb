//! The way of each request through the parts of a simulated HSS, from its arrival until its answer is due.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use slab::Slab;
use xxhash_rust::xxh3::xxh3_64;

use super::parts::{Command, Parts, Pauses, WhenFull};
use super::station::{Station, Work};
use crate::sim::connections::ConnectionId;
use crate::sim::load::Population;
use crate::sim::lognormal;
use crate::time::{Time, nanos};
use crate::wire::codes::{avp, result};
use crate::wire::{Avps, Header, Kind, Outcome};

/// Beyond this many bytes of requests, new ones are dropped.
const MAX_BYTES: usize = 256 << 20;

/// What becomes of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Served,
    Failed(Outcome),
    Dropped,
    /// A watchdog, which needs no work.
    Watched,
}

/// Who is to be answered.
#[derive(Clone, Copy)]
pub struct Sender {
    pub server: usize,
    pub connection: ConnectionId,
    pub serial: u64,
}

pub struct Job {
    pub sender: Sender,
    pub request: Vec<u8>,
    pub fate: Fate,
    command: Command,
    user: u64,
    /// The stage that it is in, and its line there. `None` once its answer is on the way.
    place: Option<(usize, usize)>,
}

/// The parts of all servers, since they may share some.
pub struct Machine {
    parts: Parts,
    /// By stage, and then by server unless the stage is shared.
    stations: Vec<Vec<Station>>,
    servers: Vec<Pace>,
    jobs: Slab<Job>,
    /// When a job's work is done, or its answer due. The count keeps equal times in order.
    events: BinaryHeap<Reverse<(Time, u64, usize)>>,
    count: u64,
    bytes: usize,
    spare: Vec<Vec<u8>>,
    random: fastrand::Rng,
}

/// What differs between servers, or changes while they run.
pub struct Pace {
    /// A factor on all costs.
    pub slowness: f64,
    pub latency: Duration,
    /// Keeps the servers' pauses and batches apart.
    offset: Duration,
}

impl Machine {
    pub fn new(parts: &Parts, servers: usize, seed: u64) -> Machine {
        let mut random = fastrand::Rng::with_seed(seed);
        let stations = parts.stages.iter().map(|stage| {
            std::iter::repeat_with(|| Station::new(stage)).take(if stage.shared { 1 } else { servers }).collect()
        });
        let pace =
            |_| Pace { slowness: 1.0, latency: parts.latency, offset: Duration::from_micros(random.u64(..1 << 32)) };
        Machine {
            stations: stations.collect(),
            servers: (0..servers).map(pace).collect(),
            parts: parts.clone(),
            jobs: Slab::new(),
            events: BinaryHeap::new(),
            count: 0,
            bytes: 0,
            spare: Vec::new(),
            random,
        }
    }

    pub fn pace(&mut self, server: usize) -> &mut Pace {
        &mut self.servers[server]
    }

    /// Whether watchdogs are answered as late as requests.
    pub fn delays_watchdogs(&self) -> bool {
        self.parts.batches.is_some()
    }

    /// The requests that wait for one of the server's threads.
    pub fn waiting(&self, server: usize) -> usize {
        self.stations.iter().map(|stations| stations[server % stations.len()].waiting()).sum()
    }

    /// Call [`Machine::pop`] first, until it gives nothing. Returns false if the request is dropped at once.
    pub fn push(&mut self, sender: Sender, message: &[u8], is_watchdog: bool, now: Time) -> bool {
        let (parts, command) = (&self.parts, Command::of(Kind::of(&Header::of(message))));
        let is_ignored = parts.never_answered.contains(&command) || self.random.f64() < parts.dropped_requests;
        if is_ignored && !is_watchdog || self.bytes + message.len() > MAX_BYTES {
            return false;
        }
        let identity = Avps::of(message).get(avp::PUBLIC_IDENTITY).map_or(&[][..], |identity| identity.data);
        let user = xxh3_64(identity);
        // Counted from the middle of the bench's population, whose emergency and MPS users are at its ends.
        let rank = Population::place_of(identity).unwrap_or(user as f64 / u64::MAX as f64);
        let fate = if is_watchdog {
            Fate::Watched
        } else if (rank + 0.5).fract() < parts.unknown_users {
            Fate::Failed(Outcome::Experimental(result::USER_UNKNOWN))
        } else if (1.5 - rank).fract() < parts.failing_users || self.random.f64() < parts.failing_requests {
            Fate::Failed(Outcome::Result(result::UNABLE_TO_COMPLY))
        } else {
            Fate::Served
        };
        self.bytes += message.len();
        let mut request = self.spare.pop().unwrap_or_default();
        message.clone_into(&mut request);
        let job = self.jobs.insert(Job { sender, request, fate, command, user, place: None });
        self.advance(job, 0, now);
        true
    }

    /// A request whose end is due. Hand it back with [`Machine::recycle`].
    pub fn pop(&mut self, now: Time) -> Option<Job> {
        while self.poll_deadline() <= now {
            let Reverse((at, _, job)) = self.events.pop()?;
            let Some((stage, line)) = self.jobs[job].place else { return Some(self.jobs.remove(job)) };
            let server = self.jobs[job].sender.server;
            self.station(stage, server).finish(line);
            self.start(stage, server, line, at);
            self.advance(job, stage + 1, at);
        }
        None
    }

    pub fn recycle(&mut self, job: Job) {
        self.bytes -= job.request.len();
        self.spare.push(job.request);
    }

    pub fn poll_deadline(&self) -> Time {
        self.events.peek().map_or(Time::NEVER, |Reverse((due, ..))| *due)
    }

    fn station(&mut self, stage: usize, server: usize) -> &mut Station {
        let stations = &mut self.stations[stage];
        let index = server % stations.len();
        &mut stations[index]
    }

    /// Takes the job to the first stage from `from` on that has work for it, or else out.
    fn advance(&mut self, job: usize, from: usize, now: Time) {
        let Job { sender: Sender { server, .. }, fate, command, user, .. } = self.jobs[job];
        let end = match fate {
            Fate::Served => usize::MAX,
            Fate::Failed(_) => 1,
            Fate::Dropped | Fate::Watched => 0,
        };
        let mut stages = self.parts.stages.iter().enumerate().take(end).skip(from);
        let Some((index, stage)) = stages.find(|(_, stage)| !stage.costs[command as usize].is_zero()) else {
            return self.depart(job, now);
        };
        let (mean, when_full) = (stage.costs[command as usize], stage.when_full);
        let cost = mean.mul_f64(self.servers[server].slowness * lognormal(stage.spread, &mut self.random));
        if let Some(line) = self.station(index, server).join(Work { job, cost }, user, now) {
            return self.start(index, server, line, now);
        }
        self.jobs[job].fate = match when_full {
            WhenFull::TooBusy => Fate::Failed(Outcome::Result(result::TOO_BUSY)),
            WhenFull::UnableToComply => Fate::Failed(Outcome::Result(result::UNABLE_TO_COMPLY)),
            WhenFull::Silence => Fate::Dropped,
        };
        self.depart(job, now);
    }

    fn start(&mut self, stage: usize, server: usize, line: usize, now: Time) {
        let stations = &mut self.stations[stage];
        let owner = server % stations.len();
        if let Some(Work { job, cost }) = stations[owner].start(line, &mut self.random) {
            self.jobs[job].place = Some((stage, line));
            self.schedule(job, after_work(self.parts.pauses, self.servers[owner].offset, now, cost));
        }
    }

    fn depart(&mut self, job: usize, now: Time) {
        self.jobs[job].place = None;
        let pace = &self.servers[self.jobs[job].sender.server];
        let mut leaves = after_work(self.parts.pauses, pace.offset, now, Duration::ZERO);
        if let Some(period) = self.parts.batches {
            leaves += period - into_period(leaves + pace.offset, period);
        }
        let jitter = self.parts.jitter.mul_f64(self.random.f64());
        self.schedule(job, leaves + pace.latency + jitter);
    }

    fn schedule(&mut self, job: usize, at: Time) {
        self.count += 1;
        self.events.push(Reverse((at, self.count, job)));
    }
}

fn into_period(time: Time, period: Duration) -> Duration {
    Duration::from_nanos(time.nanos_since(Time::ZERO) % nanos(period))
}

/// When work that begins at `start` is done. Each period begins with its pause.
fn after_work(pauses: Option<Pauses>, offset: Duration, start: Time, cost: Duration) -> Time {
    let Some(Pauses { length, every }) = pauses else { return start + cost };
    let into = into_period(start + offset, every);
    let further_pauses = nanos(into.saturating_sub(length) + cost) / nanos(every - length);
    start + length.saturating_sub(into) + cost + length.mul_f64(further_pauses as f64)
}
