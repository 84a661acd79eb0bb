//! The adaptive limit on one server's pending requests: what the server delivers, times a margin, below any wall.
//! Times are in seconds.

use std::time::Duration;

use super::baseline::{Baseline, Class, RARE};
use super::probe::{Finding, Probe};
use super::trial::{Margin, Tally, Trial};
use super::wall::Wall;
use super::{Bound, Outcome, Place};
use crate::time::Time;

/// Few enough for a server with one thread, and a doubling from an ordinary one.
const INITIAL: f32 = 4.0;
/// The wide margin is the queue that delays by this share of the promise on average, which keeps the p99 within it.
const DELAY: f32 = 0.15;
/// The share for a server that needs a queue to keep all its threads busy, and for a load that may just fit.
const NEEDED_DELAY: f32 = 0.3;
const NEAR_DELAY: f32 = 0.5;
/// Even a server with a queue for each thread needs no more than this many waiting for each.
const NEEDED_QUEUE: f32 = 3.0;
/// The tight margin, which only covers the error in the costs.
const TIGHT: f32 = 1.1;
/// A server has room below this share of what it delivers. A dip goes lower, since the costs are then in doubt,
/// and lower again once they have proved too high.
const ROOM: f32 = 0.9;
const DIP: f32 = 0.8;
const DEEP_DIP: f32 = 0.6;
/// Failures begin before a server is full, so their wall may go this low, and their dip lower again.
const FAILURE_FLOOR: f32 = 0.75;
const FAILURE_DIP: f32 = 0.65;
/// A dip goes on while each step, which is a cycle or so many answers, lowers the costs by this much.
const DIP_FALL: f32 = 0.12;
const DIP_ANSWERS: f32 = 200.0;
/// It has at most so many steps, and the next waits for twice as many cycles.
const DIP_STEPS: u8 = 8;
/// A round is at least so many answers, so that chance alone does not move the limit.
const ROUND: f32 = 10.0;
/// What is delivered is a mean over so many answers, or this long if that is more: several rounds, and a wave of steps.
const RECENT: (f32, f32) = (64.0, 0.4);
/// While answers take less than this many times their cost, the limit grows by at least 30% in a round.
const UNSTRETCHED: f32 = 1.15;

/// How much is asked of the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    Ordinary,
    /// A queue has stood for a while, and a little more throughput would clear it.
    Near,
    /// Its pool is refusing requests.
    Storm,
}

/// While it lasts, less is sent than the server delivers, to measure the costs anew.
#[derive(Clone, Copy, Debug)]
struct Dip {
    step: u8,
    /// Of this step.
    seen: Tally,
    last_total: f32,
    is_deep: bool,
    /// The server has never been seen at ease.
    is_first: bool,
}

#[derive(Debug)]
pub struct Limit {
    /// Requests sent before then teach nothing.
    born: Time,
    baseline: Baseline,
    trial: Trial,
    wall: Wall,
    dip: Option<Dip>,
    cycles_since_dip: u8,
    demand: Demand,
    /// Queued requests whose registrations are under way.
    begun: u32,
    /// The limit with the wide margin and no wall, and the limit in force.
    wide: f32,
    places: u32,
    /// The server has room while no more than this are pending.
    room: u32,
    margin: Margin,
    is_growing: bool,
    /// Whether the limit has bound from the start, so that the server has never been seen at ease.
    is_cold: bool,
    recent: Tally,
    /// The most that was lately delivered while the limit bound.
    best: f32,
    probe: Probe,
    round: Tally,
    round_latency: f32,
    last_answer: Time,
    usual_latency: f32,
    /// Whether the limit has held a request back in this round, and in this cycle.
    has_bound: (bool, bool),
    /// The most that were pending in this cycle.
    peak: u32,
}

impl Limit {
    pub fn new(epoch: Duration) -> Limit {
        Limit {
            born: Time::ZERO,
            baseline: Baseline::default(),
            trial: Trial::new(epoch),
            wall: Wall::default(),
            dip: None,
            cycles_since_dip: u8::MAX,
            demand: Demand::Ordinary,
            begun: 0,
            wide: INITIAL,
            places: INITIAL as u32,
            room: 1,
            margin: Margin::Wide,
            is_growing: true,
            is_cold: true,
            recent: Tally::default(),
            best: 0.0,
            probe: Probe::default(),
            round: Tally::default(),
            round_latency: 0.0,
            last_answer: Time::ZERO,
            usual_latency: 0.0,
            has_bound: (false, false),
            peak: 0,
        }
    }

    /// The slow start of a server that is back. Its costs are kept until they prove wrong.
    pub fn restart(&mut self) {
        self.trial.forget();
        (self.wide, self.wall, self.recent, self.is_growing) = (INITIAL, Wall::default(), Tally::default(), true);
        self.best = 0.0;
        self.resize();
    }

    #[inline]
    pub fn places(&self) -> u32 {
        self.places
    }

    #[inline]
    pub fn baseline(&self) -> &Baseline {
        &self.baseline
    }

    pub fn wall(&self) -> Option<Bound> {
        self.wall.standing().map(|(_, cause)| cause)
    }

    /// Answers per second while the server has work.
    #[inline]
    pub fn rate(&self) -> f32 {
        (self.recent.answers / self.recent.time).max(self.places as f32 / self.baseline.allowed())
    }

    pub fn usual_latency(&self) -> Duration {
        Duration::from_secs_f32(self.usual_latency)
    }

    #[inline]
    pub fn is_growing(&self) -> bool {
        self.is_growing && self.wall.standing().is_none() || self.probe.is_running()
    }

    /// Priority traffic has a reserve, so that it need not wait for an answer, but does not cross a wall.
    #[inline]
    pub fn admits(&mut self, taken: u32, protected: bool) -> bool {
        if taken < self.places {
            return true;
        }
        self.has_bound = (true, true);
        protected && taken < if self.wall().is_some() { self.size() + 0.5 } else { 1.25 * self.size() + 2.0 } as u32
    }

    /// Notes on the place what its answer can teach. `is_bound`: others wait.
    #[inline]
    pub fn handle_sent(&mut self, place: &mut Place, is_bound: bool, now: Time) {
        self.peak = self.peak.max(place.pending);
        place.is_early = self.baseline.is_among_first(place.kind) || self.is_cold && place.pending <= INITIAL as u32;
        if !is_bound {
            self.last_answer = if place.pending == 1 { now } else { self.last_answer };
            place.had_room = place.pending <= self.room;
            return;
        }
        place.had_room = self.margin == Margin::Wide && place.pending.max(self.places) <= self.room;
        let is_trial = self.may_try() && self.trial.is_running() && self.size() > UNSTRETCHED * self.tight();
        place.trial = is_trial.then_some(self.margin);
    }

    /// `is_excused`: it sat through a pause of the server's.
    #[inline]
    pub fn handle_answer(&mut self, place: &Place, outcome: Outcome, is_excused: bool, now: Time) {
        let (class, allowed) = (Class(place.kind, outcome == Outcome::Success), self.baseline.allowed());
        if place.sent < self.born {
            return;
        }
        let mut latency = now.nanos_since(place.sent) as f32 * 1e-9;
        let mut gap = now.nanos_since(std::mem::replace(&mut self.last_answer, now)) as f32 * 1e-9;
        if is_excused {
            (latency, gap) = (latency.min(4.0 * allowed), gap.min(self.usual_latency));
        }
        let cost = match outcome {
            Outcome::Failure => self.cost_of_trouble(latency),
            _ => {
                let crowd = (!place.had_room).then_some(place.pending);
                self.baseline.learn_cost(class, latency, crowd, place.is_early)
            }
        };
        // A round holds all answers of one moment.
        if gap > 0.0 && self.is_round_over() {
            self.end_round(now);
        }
        self.round.add(1.0, cost, gap);
        self.round_latency += latency;
        if let Some(margin) = place.trial.filter(|_| !is_excused && self.dip.is_none()) {
            self.trial.count(margin, cost, latency, place.pending);
        }
        if !is_excused && place.is_held() {
            self.usual_latency += (latency - self.usual_latency) / 16.0;
            let late = (latency > allowed && latency > self.allowed_for(place, class)).then_some(Bound::Latency);
            self.count(place, if outcome == Outcome::Failure { Some(Bound::Failures) } else { late }, now);
        }
    }

    fn allowed_for(&self, place: &Place, class: Class) -> f32 {
        let leeway = match self.demand {
            _ if place.had_room => 1.0,
            // It waited for other priority traffic in the reserve, which a lower limit would not mend.
            _ if place.urgent_try.is_some() && place.pending > self.places => 2.0,
            Demand::Near => 1.5 * self.baseline.doubt(),
            _ => self.baseline.doubt(),
        };
        leeway * self.baseline.allowed_for(class)
    }

    /// It is overdue, and later ones have been answered.
    pub fn handle_overtaken(&mut self, place: &Place, now: Time) {
        self.round.add(0.0, self.cost_of_trouble((now - place.sent).as_secs_f32()), 0.0);
        self.count(place, Some(Bound::Latency), now);
    }

    /// A request that fails or vanishes earns the place that it held only as far as that is usual for the server.
    #[inline]
    fn cost_of_trouble(&self, latency: f32) -> f32 {
        let usual = self.baseline.usual_trouble();
        latency.min(self.baseline.allowed()) * usual / (usual + self.wall.excess().max(1e-3))
    }

    /// Of a request's end: `None` if it was answered properly and in time.
    #[inline]
    fn count(&mut self, place: &Place, trouble: Option<Bound>, now: Time) {
        let class = Class(place.kind, place.is_later);
        // Requests that vanish take most of the places of a quick server, and hide that it has room.
        let is_far_below = 4 * place.pending <= self.places && self.usual_latency < 2.0 * self.baseline.summary().mean;
        let is_first = place.is_early && place.pending as f32 <= 1.5 * INITIAL && self.is_starting();
        if place.had_room || is_first || is_far_below && trouble != Some(Bound::Failures) {
            self.baseline.learn_trouble(class, trouble.is_some());
        }
        let crowded_at = (!place.had_room && !place.is_early && self.dip.is_none() && !self.probe.is_running())
            .then_some(place.sent);
        let is_alarm = self.wall.count(trouble.is_some(), crowded_at, self.baseline.trouble(class), &self.recent);
        if let Some(cause) = trouble.filter(|_| is_alarm) {
            let wall = self.wall.cut(self.size().min(self.peak.max(place.pending) as f32), cause, now);
            // Trouble that outlasts a cut to the floor is the server's own, or the server has changed.
            let is_massive = self.wall.excess() > 0.5;
            if wall < self.floor() && (is_massive || self.cycles_since_dip > 2 * DIP_STEPS) {
                self.begin_dip(is_massive);
            }
            self.resize();
        }
    }

    pub fn handle_tick(&mut self, taken: u32, demand: Demand, begun: u32, now: Time) {
        (self.peak, self.demand, self.begun) = (self.peak.max(taken), demand, begun);
        let before = self.baseline.summary().total;
        self.baseline.summarise();
        if self.dip.is_some() {
            (self.recent.work, self.best) = (self.recent.work * self.baseline.summary().total / before, 0.0);
        }
        if self.trial.handle_tick(self.baseline.summary(), now) {
            self.end_cycle();
        }
        self.margin = if self.may_try() { self.trial.margin() } else { Margin::Wide };
        self.resize();
    }

    /// It lasts long enough for the slowest class to appear in it.
    fn is_round_over(&self) -> bool {
        let shortest = (0.7 * self.baseline.summary().slowest).max(0.5 * self.usual_latency).max(0.002);
        self.round.time >= shortest
            && self.round.answers >= if self.is_starting() { ROUND.min(self.wide) } else { ROUND }
    }

    fn end_round(&mut self, now: Time) {
        let (round, has_bound) = (std::mem::take(&mut self.round), std::mem::take(&mut self.has_bound.0));
        let latency = std::mem::take(&mut self.round_latency);
        let has_room = latency < UNSTRETCHED * round.work;
        let (costs, is_wide) = (*self.baseline.summary(), self.margin == Margin::Wide && self.dip.is_none());
        self.best = self.delivered().max(if has_bound || !has_room { self.best } else { 0.0 });
        let has_halved = has_bound && !has_room && round.delivered() < self.best / 2.0;
        let wants_probe = has_halved && !self.wall.is_of_failures() && self.baseline.guessed_at().is_none();
        let is_all_late = self.wall.excess() > 0.8;
        match is_wide
            .then(|| self.probe.handle_round((round, latency), self.places, wants_probe, is_all_late))
            .flatten()
        {
            None => {}
            Some(Finding::FurtherAway) => {
                *self = Limit { born: now, wide: self.places as f32, ..Limit::new(self.trial.epoch()) };
                return self.resize();
            }
            Some(Finding::LessCapacity) => self.best = self.delivered(),
            Some(Finding::SlowsWhenCrowded) => {
                self.wall.cut(0.6 * self.wall.standing().map_or(self.wide, |(wall, _)| wall), Bound::Throughput, now);
                self.best = self.delivered();
            }
        }
        if let Some(dip) = &mut self.dip {
            dip.seen.add(round.answers, round.work, round.time);
            if dip.seen.answers > DIP_ANSWERS.max(4.0 * self.places as f32) {
                self.review_dip();
            }
        }
        let surely = round.delivered() * (1.0 - (costs.variation / round.answers).sqrt());
        if has_bound && is_wide && surely > UNSTRETCHED * self.delivered() {
            self.recent.keep(0.4);
        }
        // What is delivered under a limit that is too low on purpose says nothing of the server.
        if is_wide || self.dip.is_none() && self.trial.favours_tight() || self.recent.answers == 0.0 {
            self.recent.keep((RECENT.0 / self.recent.answers).max(RECENT.1 / self.recent.time).min(1.0));
            self.recent.add(round.answers, round.work, round.time);
        }
        if self.margin == Margin::Tight && self.delivered() < 0.75 * self.trial.proven() {
            // Another instance has taken what this one left.
            self.trial.dismiss();
        }
        let queue_for = |delay: f32| delay * self.baseline.promise() / costs.mean;
        let queue = match self.demand {
            Demand::Near if !has_room => queue_for(NEAR_DELAY),
            _ if self.trial.tight_is_below(0.9) => queue_for(DELAY).max(queue_for(NEEDED_DELAY).min(NEEDED_QUEUE)),
            _ => queue_for(DELAY),
        };
        let is_spurt = has_bound && has_room && is_wide;
        // The queue goes partly by the best, or an instance that loses some of its share would go on to lose all.
        let wanted = self.delivered() + queue * (self.best.max(self.delivered()) * self.delivered()).sqrt();
        // A server that drops what it has no room for is never stretched, but delivers far less than it is sent.
        let wanted = if is_spurt && round.delivered() > 0.65 * self.places as f32 {
            wanted.max(1.3 * self.places as f32)
        } else {
            wanted
        };
        self.is_growing = !has_bound || is_spurt || self.is_starting();
        if !self.probe.is_running() && (wanted > self.wide || has_bound && !has_room && !self.is_starting()) {
            // Once requests queue, a wall may be near: a quarter more for each time that answers can come back.
            let step = if has_room || self.is_starting() {
                4.0
            } else {
                1.0 + (0.25 * round.time / self.usual_latency).min(0.5)
            };
            self.wide = wanted.min((step * self.wide.min(self.peak as f32 + 1.0)).max(self.wide));
        }
        // A request that vanishes is only noticed when others overtake it.
        self.wide = self.wide.max(if self.baseline.usual_trouble() + self.wall.excess() > RARE { 3.0 } else { 1.0 });
        self.resize();
    }

    fn end_cycle(&mut self) {
        let (peak, costs) = (std::mem::take(&mut self.peak), *self.baseline.summary());
        self.baseline.age(false);
        self.probe.handle_cycle();
        self.best *= 0.99;
        self.cycles_since_dip = self.cycles_since_dip.saturating_add(1);
        if self.dip.is_some() {
            self.review_dip();
        } else if self.is_unsure() && self.has_settled() && self.may_try() && self.cycles_since_dip > 2 * DIP_STEPS {
            self.begin_dip(true);
        } else {
            self.wall.creep(self.floor(), self.wide);
        }
        // A limit that is not used sinks to what a sudden storm could fill without delaying anyone much.
        if !std::mem::take(&mut self.has_bound.1) && peak > 0 && self.recent.answers > 3.0 * ROUND {
            let harmless = (DELAY * self.baseline.promise() / costs.slowest).max(1.5 * peak as f32).max(3.0);
            (self.wide, self.is_cold, self.best) = (harmless.clamp(0.7 * self.wide, self.wide), false, 0.0);
            self.trial.forget();
        }
    }

    fn review_dip(&mut self) {
        let (Some(dip), total) = (self.dip, self.baseline.summary().total) else { return };
        // Answers that come sooner and hardly fewer mean that the server was still crowded.
        let is_as_busy = dip.seen.answers * self.recent.time > DIP * self.recent.answers * dip.seen.time;
        let is_deep = is_as_busy && total < (1.0 - DIP_FALL) * dip.last_total;
        let goes_on = dip.step < 2 || dip.step < DIP_STEPS && (is_deep || self.is_unsure());
        if !goes_on && dip.is_first && self.baseline.usual_trouble() > RARE {
            // The wall was built before the server's own troubles were known.
            self.wall = Wall::default();
        }
        self.dip =
            goes_on.then_some(Dip { step: dip.step + 1, seen: Tally::default(), last_total: total, is_deep, ..dip });
        self.baseline.age(is_deep);
    }

    fn begin_dip(&mut self, is_doubted: bool) {
        (self.dip, self.cycles_since_dip) = (
            Some(Dip {
                step: 1,
                seen: Tally::default(),
                is_deep: false,
                is_first: self.is_cold,
                last_total: self.baseline.summary().total,
            }),
            0,
        );
        self.baseline.age(is_doubted);
        self.is_cold = false;
        self.trial.forget();
    }

    /// Whether what is delivered has stopped rising for a while.
    fn has_settled(&self) -> bool {
        self.recent.answers >= RECENT.0
    }

    #[inline]
    fn is_starting(&self) -> bool {
        self.is_cold && !self.has_settled()
    }

    /// The first answers may have come from a crowded server, unless it has since delivered more than was pending then.
    fn is_unsure(&self) -> bool {
        self.baseline.guessed_at().is_some_and(|pending| self.delivered() < UNSTRETCHED * pending as f32)
    }

    /// A trial may cost throughput, so there is none until requests are refused anyway.
    #[inline]
    fn may_try(&self) -> bool {
        self.demand == Demand::Storm && !self.is_growing() && self.dip.is_none()
    }

    #[inline]
    fn delivered(&self) -> f32 {
        self.recent.delivered().max(0.0)
    }

    fn room(&self) -> u32 {
        let share = match self.dip {
            _ if self.wall.is_of_failures() => FAILURE_DIP,
            Some(dip) if dip.is_deep => DEEP_DIP,
            Some(_) => DIP,
            None => ROOM,
        };
        ((share * self.delivered() + 0.3) as u32).max(1)
    }

    fn tight(&self) -> f32 {
        TIGHT * self.delivered().max(0.95 * self.trial.proven()) + 0.3
    }

    fn floor(&self) -> f32 {
        if self.wall.is_of_failures() { FAILURE_FLOOR * self.delivered() } else { self.tight() }
    }

    /// More registrations under way than places means that another instance began them. They claim its share.
    fn size(&self) -> f32 {
        match self.wall.standing() {
            _ if self.probe.doubles() => 2.0 * self.wide,
            Some((wall, _)) => wall.max(self.floor()).min(self.wide),
            None => self.wide + (self.begun as f32 - self.wide).clamp(0.0, self.wide) / 2.0,
        }
    }

    fn resize(&mut self) {
        let size = if self.margin == Margin::Tight { self.size().min(self.tight()) } else { self.size() };
        self.room = self.room();
        self.places = if self.dip.is_some() { self.room } else { (size.round() as u32).max(1) };
    }
}
