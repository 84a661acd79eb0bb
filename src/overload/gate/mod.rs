//! One server's admission: whether a request is sent now, waits, or is refused. docs/overload.md has the model.

mod advice;
mod backlog;
mod baseline;
mod blame;
mod climb;
mod curve;
mod demand;
mod drain;
mod gauge;
mod jam;
mod kin;
mod late;
mod limit;
mod pace;
mod places;
mod queue;
mod reach;
mod resend;
mod search;
mod shapes;
mod stint;
mod storm;
mod tally;
mod terms;
#[cfg(test)]
mod tests;
mod waiting;
mod way;

use std::time::Duration;

pub use places::Place;
pub use queue::{Applicant, Dismissal};
pub use resend::QUIET;
pub use storm::Pressure;
pub use terms::{Bound, Outcome, Settings, Status, Wishes};

use self::backlog::Backlog;
use self::blame::Blame;
use self::gauge::Strain;
use self::kin::Record;
use self::limit::Limit;
use self::places::Places;
use self::queue::Queue;
use self::storm::Storm;
use self::waiting::MAX_QUEUED;
use self::way::Way;
use super::Pacer;
use crate::time::Time;
use crate::wire::Kind;

/// Two silences are pauses only if the server answers its limit and so many more between them.
const BETWEEN_PAUSES: u32 = 16;
/// Time enough for the priority requests that were dropped together to be sent one by one.
const LEVEL_LATENCIES: u32 = 2;

/// What the servers of a pool must know of each other.
#[derive(Clone, Copy, Debug, Default)]
pub struct Siblings {
    /// The highest on any of them.
    pub pressure: Pressure,
    /// Whether one is being left to drain. It cannot while the others keep a database that they share busy.
    is_draining: bool,
    /// Whether it is sent no priority traffic either.
    is_halted: bool,
    /// When one last served a request of those that make way for that.
    backlog_served: Time,
    /// What all have done since the last tick.
    record: Record,
}

impl Siblings {
    pub fn of<'a>(gates: impl Iterator<Item = &'a Gate>, now: Time) -> Siblings {
        let mut all = Siblings::default();
        for gate in gates {
            all.pressure = all.pressure.max(gate.storm.pressure(now));
            all.is_draining |= gate.is_draining();
            all.is_halted |= gate.needs_silence();
            let served = gate.backlog.last_served(gate.is_draining() || gate.way.is_yielding(now));
            all.backlog_served = all.backlog_served.max(served);
            all.record.add(gate.limit.news());
        }
        all
    }
}

/// The owner sends a request at once if [`Gate::has_room`], and otherwise offers it to [`Gate::enqueue`]. After every
/// answer and every [`Gate::handle_tick`] it sends what [`Gate::poll_ready`] gives. Requests are known by its keys.
#[derive(Debug)]
pub struct Gate {
    settings: Settings,
    limit: Limit,
    places: Places,
    queue: Queue,
    pacer: Option<Pacer>,
    blame: Blame,
    way: Way,
    backlog: Backlog,
    storm: Storm,
    capacity: Option<f64>,
    /// Whether a server of the pool is being left to drain, and this one may have a part in that.
    makes_way: bool,
}

impl Gate {
    pub fn new(settings: Settings) -> Gate {
        let (limit, places, queue, blame, way, backlog, storm, capacity, makes_way) = Default::default();
        let pacer = settings.max_rate.map(Pacer::new);
        Gate { settings, limit, places, queue, pacer, blame, way, backlog, storm, capacity, makes_way }
    }

    pub fn configure(&mut self, settings: Settings) {
        if settings.max_rate != self.settings.max_rate {
            self.pacer = settings.max_rate.map(Pacer::new);
        }
        self.settings = settings;
    }

    /// The slow start of a server that is back.
    pub fn restart(&mut self) {
        self.limit.restart();
        self.places.forget_abandoned();
    }

    pub fn status(&self, now: Time) -> Status {
        let bound = match self.pacer.as_ref() {
            _ if !self.is_pressed(now) => Bound::Nothing,
            Some(pacer) if !pacer.is_ready(now + Pacer::TICK) || self.places.taken() < self.size() => Bound::MaxRate,
            _ if self.size() >= self.settings.max_pending => Bound::MaxPending,
            _ => self.limit.bound(),
        };
        Status { limit: self.size(), queued: self.queue.len(), bound, capacity: self.capacity }
    }

    pub fn usual_latency(&self) -> Duration {
        Duration::from_secs_f32(self.limit.usual_latency())
    }

    /// The p99 of its slowest command, when it has room.
    pub fn slow_latency(&self) -> Duration {
        Duration::from_secs_f32(self.limit.baseline().p99)
    }

    /// Whether no request waits.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether answers are awaited.
    pub fn is_busy(&self) -> bool {
        self.places.taken() > 0
    }

    #[inline]
    pub fn is_pressed(&self, now: Time) -> bool {
        !self.is_idle() || self.storm.is_on(now)
    }

    /// Whether it is working off a burst, and has use for the server. A retry then waits for a place like any request.
    pub fn is_catching_up(&self) -> bool {
        self.settings.adaptive && !self.is_idle() && !self.storm.is_remembered() && !self.limit.mostly_fails()
    }

    /// Whether a new request would go out at once. If the limit says no, it takes note.
    #[inline(always)]
    pub fn has_room(&mut self, now: Time) -> bool {
        self.admits(false, now) && self.is_idle()
    }

    /// `tries` says which try this is, from 1. `is_protected`: it is priority traffic.
    #[inline]
    pub fn handle_sent(&mut self, kind: Kind, tries: u8, is_protected: bool, now: Time) -> Place {
        if let Some(pacer) = &mut self.pacer {
            pacer.count(now);
        }
        let mut place = self.places.take(kind, tries, is_protected, now);
        self.limit.handle_sent(&mut place, !self.queue.is_empty(), now);
        place
    }

    #[inline]
    pub fn handle_answer(&mut self, place: Place, outcome: Outcome, now: Time) {
        if let Some(pause) = self.pause(now) {
            self.places.end_pause(self.size().saturating_add(BETWEEN_PAUSES), now);
            self.queue.skip(pause);
        }
        let outcome = self.blame.handle_answer(&place, outcome);
        if outcome != Outcome::Failure {
            self.way.open();
        } else if place.is_protected && place.tries > 1 {
            self.way.close_until(now + (self.usual_latency() * (1 << place.tries.min(8)) / 4).min(self.allowed()));
        } else if self.met_passing_crowd(&place, now) {
            self.way.hold_level(self.usual_latency(), now);
        }
        if (!place.is_protected || self.way.is_halted) && !(self.way.trickle > 0 && self.is_trickle(&place, now)) {
            self.backlog.handle_answer(now);
        }
        if !self.is_idle() || self.storm.is_remembered() {
            self.brake_if_slow(&place, now);
        }
        self.places.handle_answer(&place, now);
        self.limit.handle_answer(&place, outcome, &self.blame, self.places.sat_through_pause(&place), now);
        if !self.is_idle() && !self.is_busy() {
            self.limit.handle_dry(&place, now);
        }
    }

    /// For the answer to a request that was released.
    pub fn handle_late_answer(&mut self, kind: Kind, now: Time) {
        self.backlog.handle_answer(now);
        self.brake_if_stuck(kind, now);
        self.places.handle_late_answer(kind, now);
    }

    /// For a request that is given up without an answer.
    #[inline]
    pub fn release(&mut self, place: Place) {
        self.places.abandon(&place);
    }

    /// Says whether the answer is overdue, and frees the place if so.
    pub fn give_up(&mut self, place: &mut Place, now: Time) -> bool {
        let (baseline, timeout) = (self.limit.baseline(), self.settings.timeout.as_secs_f32());
        // There must be time left to send it again, and no time is lost on a server that is known to drop requests.
        let mut allowed = baseline.allowed().min((timeout / 8.0).max(3.0 * baseline.slowest));
        if self.places.late().mostly_vanish() {
            allowed = allowed.min((1.5 * baseline.p99).max(3.0 * self.limit.usual_latency()));
        }
        if self.places.review(place, Duration::from_secs_f32(allowed), now) {
            self.limit.handle_overtaken(self.places.late().vanishing());
            if place.is_protected && place.tries > 1 {
                self.way.handle_loss();
                if self.settings.adaptive && self.limit.overflows() {
                    self.way.hold_level(LEVEL_LATENCIES * self.usual_latency(), now);
                }
            }
        }
        !place.is_held()
    }

    /// Whether a later request has been answered.
    #[inline]
    pub fn has_passed_over(&self, place: &Place) -> bool {
        self.places.has_passed_over(place)
    }

    /// `dismiss` is given the requests that can no longer be served here in time.
    pub fn handle_tick(&mut self, siblings: Siblings, now: Time, dismiss: impl FnMut(Dismissal)) {
        let is_outrun = !self.is_idle() && self.queue.is_growing(now) && !self.queue.is_within_reach(now);
        let pressure = self.storm.highest_pressure(siblings.pressure, now);
        let strain = match pressure {
            Pressure::Bearable if is_outrun => Strain::Outrun,
            Pressure::Bearable => Strain::Calm,
            Pressure::Overflow | Pressure::Storm => Strain::Refusing,
        };
        self.join_drains(&siblings, now);
        self.review_places(siblings.backlog_served, now);
        self.limit.handle_tick(&self.places, strain, &siblings.record, now);
        self.storm.handle_tick(pressure, &mut self.queue, now);
        if !self.is_idle() {
            self.review_queue(now, dismiss);
        }
    }

    /// After each tick.
    pub fn poll_wishes(&mut self, now: Time) -> Wishes {
        Wishes {
            limit: self.limit.to_share(now),
            wants_room: self.way.poll_wish(now) || self.makes_way || self.is_draining() || self.is_starved(now),
            wants_silence: self.needs_silence(),
            has_backlog: self.backlog.poll_news() && self.way.is_yielding(now),
            is_in_storm: self.storm.pressure(now) == Pressure::Storm,
        }
    }

    /// Only an instance that leads this one may wish for a limit.
    pub fn handle_wishes(&mut self, wishes: Wishes, now: Time) {
        wishes.limit.into_iter().for_each(|places| self.limit.follow(places.clamp(1, MAX_QUEUED as u32), now));
        if wishes.has_backlog {
            self.backlog.handle_note(now);
        }
        if wishes.is_in_storm {
            self.storm.handle_note(now);
        }
        if wishes.wants_room {
            self.way.handle_wish(now);
        }
        if wishes.wants_silence {
            self.way.handle_wish_for_silence(now);
        }
    }

    /// When a tick is wanted, if that is sooner than usual.
    #[inline]
    pub fn next_tick(&self, now: Time) -> Time {
        let paced = Some(self.limit.next_due()).filter(|&due| due > now).unwrap_or(Time::NEVER);
        match self.pacer {
            _ if self.is_idle() => Time::NEVER,
            Some(_) => paced.min(now + Pacer::TICK),
            None => paced,
        }
    }

    /// Whether the server may be serving only another instance, whose requests always reach it at a luckier moment. The
    /// cause may also be the path from here, so this holds ever more seldom as the silence goes on.
    fn is_starved(&self, now: Time) -> bool {
        let latencies = self.places.unanswered_for(now).div_duration_f32(self.allowed());
        self.is_pressed(now) && (latencies as u32).is_power_of_two()
    }

    /// The latency beyond which an answer is late.
    fn allowed(&self) -> Duration {
        Duration::from_secs_f32(self.limit.baseline().allowed())
    }

    #[inline]
    fn size(&self) -> u32 {
        self.settings.max_pending.min(if self.settings.adaptive { self.limit.places() } else { u32::MAX })
    }

    #[inline(always)]
    fn admits(&mut self, is_protected: bool, now: Time) -> bool {
        (!self.settings.adaptive
            || self.limit.admits(&self.places, is_protected)
            || self.needs_scout(is_protected, now))
            && self.way.is_open(is_protected, || self.places.in_progress(), now)
            && (self.places.late().drain().admits(is_protected)
                || is_protected && self.places.in_progress() < self.way.trickle)
            && self.places.taken() < self.settings.max_pending
            && self.pacer.as_ref().is_none_or(|pacer| pacer.is_ready(now))
    }

    /// One more request shows whether the server is slow with all that it has, or has dropped them.
    #[inline(never)]
    fn needs_scout(&self, is_protected: bool, now: Time) -> bool {
        let (baseline, drops) = (self.limit.baseline(), self.places.late().often_vanish());
        // Priority traffic cannot wait until it is sure that the places are held by requests that were dropped.
        let likely = (0.5 * baseline.p99).max(2.0 * self.limit.usual_latency());
        self.places.has_stood_for(if drops { 2.0 * baseline.p99 } else { baseline.allowed() }, now)
            || is_protected && drops && self.places.standstill(now).as_secs_f32() > likely
    }

    /// The present silence, if it is too long for a server that is at work.
    #[inline]
    fn pause(&self, now: Time) -> Option<Duration> {
        let baseline = self.limit.baseline();
        let longest = (baseline.p99 + baseline.allowed()) / 2.0;
        self.places.silence(now).filter(|silence| silence.as_secs_f32() > longest)
    }
}
