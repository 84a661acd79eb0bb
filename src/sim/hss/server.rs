//! One simulated HSS.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::Serialize;

use super::control::{PERIOD, Sample};
use super::machine::{Fate, Job, Machine};
use super::messages::{Answers, Registration};
use super::reports::Reports;
use super::settings::{Behaviour, Settings};
use crate::sim::codes::REGISTRATION;
use crate::sim::connections::{ConnectionId, Connections};
use crate::sim::origin::{Origin, numbered};
use crate::time::Time;
use crate::wire::codes::result;
use crate::wire::{AnswerScan, Header, Kind, Outcome, RequestScan, Writer, flags};

/// Answers for a peer that has this many bytes unread are dropped.
const MAX_OUTPUT: usize = 64 << 20;
/// The most registrations that wait for their RTR. Later ones get none.
const MAX_REGISTRATIONS: usize = 100_000;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Counts {
    pub requests: u64,
    pub uar: u64,
    pub mar: u64,
    pub sar: u64,
    pub lir: u64,
    /// Requests with the T flag.
    pub retransmitted: u64,
    pub served: u64,
    /// Answered with an error.
    pub failed: u64,
    /// Never answered: ignored, without room, or their connection had gone.
    pub dropped: u64,
    /// Answers that asked for less traffic.
    pub overload_reports: u64,
    pub longest_queue: usize,
    pub rtr_sent: u64,
    /// By result.
    pub rtr_answers: BTreeMap<String, u64>,
}

pub struct Server {
    pub origin: Origin,
    pub counts: Counts,
    pub behaviour: Behaviour,
    index: usize,
    settings: Settings,
    /// Nominal, in requests per second.
    capacity: f64,
    answers: Answers,
    reports: Reports,
    first_request: Option<Time>,
    /// When the present period began, and the count of requests then.
    period: (Time, u64),
    capacity_changes: VecDeque<(Duration, f64)>,
    latency_changes: VecDeque<(Duration, Duration)>,
    registrations: VecDeque<(Time, Registration)>,
}

impl Server {
    pub fn new(settings: &Settings, index: usize) -> Server {
        let origin = Origin::new(&numbered(&settings.host, index), &settings.realm);
        Server {
            counts: Counts::default(),
            behaviour: settings.behaviour,
            index,
            settings: settings.clone(),
            capacity: settings.parts.nominal_capacity(settings.servers),
            answers: Answers::new(&origin, settings, index),
            reports: Reports::new(&origin.host, settings),
            first_request: None,
            period: (Time::NEVER, 0),
            capacity_changes: settings.capacity_changes.iter().copied().collect(),
            latency_changes: settings.latency_changes.iter().copied().collect(),
            registrations: VecDeque::new(),
            origin,
        }
    }

    /// Returns whether the request is still to be worked on.
    #[inline]
    pub fn handle_request(
        &mut self,
        connections: &mut Connections,
        id: ConnectionId,
        request: &[u8],
        is_instant: bool,
        now: Time,
    ) -> bool {
        if self.first_request.is_none() {
            (self.first_request, self.period.0) = (Some(now), now);
        }
        self.count(&Header::of(request));
        match self.behaviour {
            Behaviour::Ignore => self.counts.dropped += 1,
            Behaviour::Fail(code) => self.fail(connections, id, request, Outcome::Result(code)),
            Behaviour::Serve if is_instant => self.serve(connections, id, request, now),
            Behaviour::Serve => return true,
        }
        false
    }

    /// Answers a request that has been through the machine.
    pub(super) fn conclude(&mut self, connections: &mut Connections, job: &Job, now: Time) {
        let (id, request) = (job.sender.connection, &job.request);
        let is_connected = connections.get(id).is_some_and(|connection| connection.serial == job.sender.serial);
        match job.fate {
            Fate::Served if is_connected => self.serve(connections, id, request, now),
            Fate::Failed(outcome) if is_connected => self.fail(connections, id, request, outcome),
            Fate::Watched if is_connected => self.origin.succeed(connections.out(id), request),
            Fate::Watched => {}
            _ => self.counts.dropped += 1,
        }
    }

    pub fn handle_answer(&mut self, answer: &[u8]) {
        let outcome = AnswerScan::of(answer).map(|scan| scan.outcome).unwrap_or_default();
        let answered: u64 = self.counts.rtr_answers.values().sum();
        if answered < self.counts.rtr_sent {
            *self.counts.rtr_answers.entry(outcome.label()).or_default() += 1;
        }
    }

    pub(super) fn handle_timeout(&mut self, connections: &mut Connections, machine: &mut Machine, now: Time) {
        if self.period.0 + PERIOD <= now {
            self.end_period(machine, now);
        }
        while let Some((_, registration)) = self.registrations.pop_front_if(|(due, _)| *due <= now) {
            self.terminate(connections, &registration);
        }
    }

    pub fn poll_deadline(&self) -> Time {
        let termination = self.registrations.front().map_or(Time::NEVER, |(due, _)| *due);
        termination.min(self.period.0 + PERIOD)
    }

    #[inline]
    fn count(&mut self, header: &Header) {
        self.counts.requests += 1;
        self.counts.retransmitted += u64::from(header.has(flags::RETRANSMITTED));
        match Kind::of(header) {
            Kind::Uar => self.counts.uar += 1,
            Kind::Mar => self.counts.mar += 1,
            Kind::Sar => self.counts.sar += 1,
            Kind::Lir => self.counts.lir += 1,
            _ => {}
        }
    }

    #[inline]
    fn serve(&mut self, connections: &mut Connections, id: ConnectionId, request: &[u8], now: Time) {
        let (header, mut scan) = (Header::of(request), RequestScan::default());
        if scan.read(request).is_err() {
            return self.fail(connections, id, request, Outcome::Result(result::INVALID_AVP_LENGTH));
        }
        if connections[id].output().len() > MAX_OUTPUT {
            return self.counts.dropped += 1;
        }
        let peer = std::mem::take(&mut connections[id].peer);
        Writer::message(connections.out(id), header.answer(false), |answer| {
            self.answers.write(answer, &header, request, &scan);
            self.counts.overload_reports += u64::from(self.reports.write(answer, request, &scan, &peer));
        });
        connections[id].peer = peer;
        self.counts.served += 1;
        if let Some(delay) = self.settings.terminate_after
            && Kind::of(&header) == Kind::Sar
            && scan.purpose.u32(request) == Some(REGISTRATION)
            && self.registrations.len() < MAX_REGISTRATIONS
        {
            self.registrations.push_back((now + delay, Registration::of(request, &scan)));
        }
    }

    fn fail(&mut self, connections: &mut Connections, id: ConnectionId, request: &[u8], outcome: Outcome) {
        if connections[id].output().len() > MAX_OUTPUT {
            return self.counts.dropped += 1;
        }
        self.origin.answer(connections.out(id), request, outcome);
        self.counts.failed += 1;
    }

    fn end_period(&mut self, machine: &mut Machine, now: Time) {
        let running = now - self.first_request.unwrap_or(now);
        while let Some((_, capacity)) = self.capacity_changes.pop_front_if(|(at, _)| *at <= running) {
            machine.pace(self.index).slowness *= std::mem::replace(&mut self.capacity, capacity) / capacity;
        }
        while let Some((_, latency)) = self.latency_changes.pop_front_if(|(at, _)| *at <= running) {
            machine.pace(self.index).latency = latency;
        }
        let (began, requests) = std::mem::replace(&mut self.period, (now, self.counts.requests));
        let sample = Sample {
            seconds: (now - began).as_secs_f64(),
            arrivals: (self.counts.requests - requests) as f64,
            capacity: self.capacity,
            backlog: machine.waiting(self.index) as f64 / self.capacity,
        };
        self.reports.handle_period(&sample, running, now);
    }

    /// The open connections take turns, as an HSS does not know which relay reaches a CSCF.
    fn terminate(&mut self, connections: &mut Connections, registration: &Registration) {
        let ours =
            connections.iter().filter(|(_, connection)| connection.endpoint == self.index && connection.is_open());
        let open: Vec<ConnectionId> = ours.map(|(id, _)| id).collect();
        if let Some(turn) = (self.counts.rtr_sent as usize).checked_rem(open.len()) {
            let id = self.settings.first_sequence.wrapping_add(self.counts.rtr_sent) as u32;
            registration.write_termination(connections.out(open[turn]), &self.origin, id);
            self.counts.rtr_sent += 1;
        }
    }
}
