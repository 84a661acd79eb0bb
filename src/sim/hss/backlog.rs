//! The requests that a simulated HSS has taken in and not answered yet.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use slab::Slab;

use super::settings::Settings;
use crate::sim::connections::ConnectionId;
use crate::time::Time;

/// Beyond this many bytes of requests, new ones are dropped.
const MAX_BYTES: usize = 256 << 20;

pub struct Job {
    pub connection: ConnectionId,
    pub serial: u64,
    pub request: Vec<u8>,
    arrived: Time,
}

/// First come, first served, however long ago that was: a real HSS does not know that its client has given up.
pub struct Backlog {
    jobs: Slab<Job>,
    waiting: VecDeque<usize>,
    /// Served, and sitting out the latency. The count keeps equal times in order.
    travelling: BinaryHeap<Reverse<(Time, u64, usize)>>,
    served: u64,
    /// When the last request was served.
    free_at: Time,
    service: Duration,
    pub latency: Duration,
    jitter: Duration,
    bytes: usize,
    spare: Vec<Vec<u8>>,
    random: fastrand::Rng,
}

impl Backlog {
    pub fn new(settings: &Settings, seed: u64) -> Backlog {
        let mut backlog = Backlog {
            jobs: Slab::new(),
            waiting: VecDeque::new(),
            travelling: BinaryHeap::new(),
            served: 0,
            free_at: Time::ZERO,
            service: Duration::ZERO,
            latency: settings.latency,
            jitter: settings.jitter,
            bytes: 0,
            spare: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        };
        backlog.set_capacity(settings.capacity.unwrap_or(f64::INFINITY));
        backlog
    }

    pub fn set_capacity(&mut self, per_second: f64) {
        self.service = Duration::from_secs_f64(per_second.recip());
    }

    pub fn capacity(&self) -> f64 {
        self.service.as_secs_f64().recip()
    }

    /// Whether a request would leave as soon as it came.
    #[inline]
    pub fn is_instant(&self) -> bool {
        self.service.is_zero() && self.latency.is_zero() && self.jitter.is_zero()
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Returns false if there is no room.
    pub fn push(&mut self, connection: ConnectionId, serial: u64, message: &[u8], now: Time) -> bool {
        if self.bytes + message.len() > MAX_BYTES {
            return false;
        }
        self.bytes += message.len();
        let mut request = self.spare.pop().unwrap_or_default();
        message.clone_into(&mut request);
        self.waiting.push_back(self.jobs.insert(Job { connection, serial, request, arrived: now }));
        true
    }

    /// A request whose answer is due. Hand it back with [`Backlog::recycle`].
    pub fn pop(&mut self, now: Time) -> Option<Job> {
        while self.next_served() <= now {
            self.free_at = self.next_served();
            self.served += 1;
            let jitter = if self.jitter.is_zero() { self.jitter } else { self.jitter.mul_f64(self.random.f64()) };
            self.travelling.push(Reverse((
                self.free_at + self.latency + jitter,
                self.served,
                self.waiting.pop_front()?,
            )));
        }
        self.travelling.peek().filter(|Reverse((due, ..))| *due <= now)?;
        let Reverse((.., job)) = self.travelling.pop()?;
        Some(self.jobs.remove(job))
    }

    pub fn recycle(&mut self, job: Job) {
        self.bytes -= job.request.len();
        self.spare.push(job.request);
    }

    pub fn poll_deadline(&self) -> Time {
        let travelled = self.travelling.peek().map_or(Time::NEVER, |Reverse((due, ..))| *due);
        travelled.min(self.next_served() + self.latency)
    }

    fn next_served(&self) -> Time {
        self.waiting.front().map_or(Time::NEVER, |&job| self.jobs[job].arrived.max(self.free_at) + self.service)
    }
}
