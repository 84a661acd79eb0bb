//! A procedure's life: it begins, sends its steps, and completes, fails or starts over.

use super::pending::{Flaw, Pending};
use super::phone::{Phone, Step};
use super::requests::Stamp;
use super::tally::Fate;
use super::{Class, Load, Phase, Scatter, Workload, abatement};
use crate::sim::connections::ConnectionId;
use crate::time::{Time, nanos};
use crate::wire::{AnswerScan, Header};

/// The most requests of one kind that go out between two looks at the answers.
const BURST: usize = 1024;
/// The unwritten bytes, over all connections, at which an open loop stops adding to them.
const MAX_OUTPUT: usize = 256 << 20;

impl Load {
    /// When the next request is due.
    pub(super) fn next_send(&self) -> Time {
        let waiting = [&self.pausing, &self.retrying].map(|queue| queue.front().map_or(Time::NEVER, |(due, _)| *due));
        let arrival = self.arrivals.as_ref().filter(|_| self.phase == Phase::Running).map(|arrivals| arrivals.next());
        waiting[0].min(waiting[1]).min(self.radio.next()).min(arrival.unwrap_or(Time::NEVER))
    }

    pub(super) fn send_due(&mut self, now: Time) {
        self.tally.lag = self.tally.lag.max(now - self.next_send());
        for _ in 0..BURST {
            let Some((due, phone)) = self.pausing.pop_front_if(|(due, _)| *due <= now) else { break };
            self.send(phone, due);
        }
        for _ in 0..BURST {
            let Some((due, phone)) = self.radio.pop(now) else { break };
            self.send(phone, due);
        }
        for _ in 0..BURST {
            let Some((due, phone)) = self.retrying.pop_front_if(|(due, _)| *due <= now) else { break };
            self.attempt(phone, due);
        }
        for _ in 0..BURST {
            let running = self.phase == Phase::Running;
            let Some(arrivals) = self.arrivals.as_mut().filter(|arrivals| running && arrivals.next() <= now) else {
                break;
            };
            let due = arrivals.next();
            arrivals.advance(&mut self.random);
            self.next_client = if self.next_client + 1 == self.clients.len() { 0 } else { self.next_client + 1 };
            self.start(self.next_client, due);
        }
    }

    /// Gives up on overdue requests, refills a closed loop, and ends the run when its time is over.
    pub(super) fn sweep(&mut self, now: Time) {
        let timeout = self.settings.timeout;
        self.tally.backlog.sample(self.outstanding, self.measure_from..self.measure_until, now);
        for link in 0..self.links.len() {
            while let Some(pending) = self.links[link].pending.expire(|pending| pending.since + timeout <= now) {
                self.outstanding -= 1;
                self.conclude(pending.phone, Fate::TimedOut, 0, now);
            }
        }
        for client in 0..self.clients.len() {
            for _ in 0..std::mem::take(&mut self.clients[client].idle) {
                self.start(client, now);
            }
        }
        // An open loop that has fallen behind is not let run on until it has caught up.
        if self.phase == Phase::Running && self.measure_until + super::SWEEP <= now {
            self.end_starting(now);
        }
    }

    #[inline]
    pub(super) fn handle_answer(&mut self, id: ConnectionId, header: &Header, answer: &[u8], now: Time) {
        let connection = &self.connections[id];
        let link = &mut self.links[connection.endpoint];
        let pending = match link.pending.take(header.hop_by_hop) {
            Ok(Some(pending)) => pending,
            Ok(None) => return self.tally.late_answers += 1,
            Err(flaw) => return self.tally.count_flaw(flaw),
        };
        self.outstanding -= 1;
        let (client, elapsed) = (&mut self.clients[link.client], now.nanos_since(pending.since));
        let fate = match pending.verify(&client.head, header, answer) {
            Ok(_) if elapsed > nanos(self.settings.timeout) => {
                self.tally.late_answers += 1;
                Fate::TimedOut
            }
            Ok((outcome, has_report)) => {
                if has_report && self.settings.doic {
                    let destination = (self.settings.destination_host.as_deref(), &mut client.overload);
                    abatement::read(answer, (&connection.peer, &mut link.overload), destination, now);
                }
                Fate::Answered(outcome)
            }
            Err(flaw) => {
                self.tally.count_flaw(flaw);
                // A refusal's code says more than its flaw: PyHSS gives some the application id of Sh.
                let refusal = AnswerScan::of(answer).ok().map(|scan| Fate::Answered(scan.outcome));
                refusal.filter(|fate| flaw == Flaw::Command && fate.is_refusal()).unwrap_or(Fate::Wrong)
            }
        };
        self.conclude(pending.phone, fate, elapsed, now);
    }

    /// Counts the end of a request, and has its phone do what comes next.
    #[inline]
    pub(super) fn conclude(&mut self, mut phone: Phone, fate: Fate, elapsed_nanos: u64, now: Time) {
        self.tally.count_request(&phone, fate, elapsed_nanos);
        if !fate.is_success() && phone.retries < self.settings.retries {
            self.tally.count(&phone, |activity| &mut activity.retried);
            (phone.retries, phone.step) = (phone.retries + 1, phone.workload.first_step());
            return self.retrying.push_back((now + self.settings.retry_after, phone));
        }
        match phone.next_step() {
            _ if !fate.is_success() => self.tally.count(&phone, |activity| &mut activity.failed),
            None => self.tally.count(&phone, |activity| &mut activity.completed),
            Some(step) => {
                phone.step = step;
                phone.relay = match self.settings.scatter {
                    None => phone.relay,
                    Some(Scatter::Next) => (phone.relay + 1) % self.settings.relays as u8,
                    Some(Scatter::Random) => self.random.u8(..self.settings.relays as u8),
                };
                if let (Step::SecondUar, Some(mean)) = (step, self.settings.radio) {
                    return self.radio.push(phone, mean, &mut self.random, now);
                }
                if self.settings.gap.is_zero() {
                    return self.send(phone, now);
                }
                return self.pausing.push_back((now + self.settings.gap, phone));
            }
        }
        match fate {
            _ if self.arrivals.is_some() => {}
            // The next one would most likely end the same way at once, without end.
            Fate::Unsent | Fate::Abated | Fate::Disconnected => self.clients[phone.client as usize].idle += 1,
            _ => self.start(phone.client as usize, now),
        }
    }

    /// Begins a procedure for the next user, unless the run is over.
    #[inline]
    fn start(&mut self, client: usize, due: Time) {
        if self.phase != Phase::Running {
            return;
        }
        if due >= self.measure_until || self.measured == self.settings.count {
            return self.end_starting(due);
        }
        let settings = &self.settings;
        let user = self.rota.next_user();
        let is_call = settings.calls > 0.0 && self.random.f64() < settings.calls;
        let workload = if is_call { Workload::Lir } else { settings.workload };
        let class = match settings.population.class_of(user) {
            // Only a UAR can say that it is for an emergency.
            Class::Emergency if !matches!(workload, Workload::Uar | Workload::Registration) => Class::Ordinary,
            class => class,
        };
        let relay = if settings.relays > 1 { self.random.u8(..settings.relays as u8) } else { 0 };
        let (step, measured) = (workload.first_step(), due >= self.measure_from);
        let phone = Phone { user, client: client as u32, class, workload, step, relay, retries: 0, measured };
        self.measured += u64::from(measured);
        self.tally.count(&phone, |activity| &mut activity.started);
        self.attempt(phone, due);
    }

    /// Sends the first step. Overload reports are met by holding back ordinary procedures before they begin.
    #[inline]
    fn attempt(&mut self, phone: Phone, due: Time) {
        if self.settings.doic && phone.class == Class::Ordinary {
            let peer = self.choose_link(&phone).map_or(1.0, |(link, _)| self.links[link].overload.passing(due));
            if self.random.f64() >= peer.min(self.clients[phone.client as usize].overload.passing(due)) {
                return self.conclude(phone, Fate::Abated, 0, due);
            }
        }
        self.send(phone, due);
    }

    #[inline]
    fn send(&mut self, phone: Phone, due: Time) {
        self.end_to_end = self.end_to_end.wrapping_add(1);
        if self.transmit(Pending { phone, since: due, end_to_end: self.end_to_end }, false) {
            self.tally.sent += 1;
        } else {
            self.conclude(phone, Fate::Unsent, 0, due);
        }
    }

    /// Returns false if the phone's CSCF has no connection to take the request.
    #[inline]
    pub(super) fn transmit(&mut self, pending: Pending, retransmitted: bool) -> bool {
        let Some((link, id)) = self.choose_link(&pending.phone) else { return false };
        if self.connections[id].output().len() * self.links.len() > MAX_OUTPUT {
            return false;
        }
        let hop_by_hop = self.links[link].pending.insert(pending);
        let stamp = Stamp { hop_by_hop, end_to_end: pending.end_to_end, retransmitted };
        let head = &self.clients[pending.phone.client as usize].head;
        self.requests.write(self.connections.out(id), head, &pending.phone, stamp);
        self.outstanding += 1;
        true
    }

    /// The phone's own relay, or else the next one that is connected.
    #[inline]
    fn choose_link(&self, phone: &Phone) -> Option<(usize, ConnectionId)> {
        let (first, own) = (phone.client as usize * self.settings.relays, usize::from(phone.relay));
        let open = |relay: usize| self.links[first + relay].open.map(|id| (first + relay, id));
        open(own).or_else(|| (own..self.settings.relays).chain(0..own).find_map(open))
    }
}
