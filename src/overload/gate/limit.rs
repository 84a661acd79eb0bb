//! The adaptive limit on one server's pending requests. It climbs until the server is full. From then on it is the one
//! that the server's curve shows to be best, but for a trial now and then. Times are in seconds.

use std::mem::take;
use std::time::Duration;

use super::baseline::{Baseline, PROMISE};
use super::climb::Climb;
use super::curve::Curve;
use super::gauge::{Gauge, Round, Strain};
use super::late::Room;
use super::pace::Pace;
use super::places::Places;
use super::reach::Reach;
use super::stint::Stint;
use super::tally::Class;
use super::{Bound, Outcome, Place};
use crate::time::Time;

/// Few enough that the first answers show the costs of a server with one thread.
const INITIAL: f32 = 2.0;
/// A server has room while less than this share of what it delivers is pending.
const ROOM: f32 = 0.93;
/// A server that delivers less than this share of its best has changed, or slows down when crowded.
const FALLEN: f32 = 0.2;
/// The past says little of a server that has changed, so only these shares of it are kept.
const KEPT_AFTER_RISE: f32 = 0.4;
const KEPT_AFTER_FALL: f32 = 0.1;
/// A server that has answered so many with room to spare has shown its costs.
const AT_EASE: f32 = 12.0;
/// Any server delivers this much, even to one of several relays.
const LEAST_BEST: f32 = 0.2;
/// Requests that vanish earn a server at most this limit, since another relay may be what fills it.
const CLOGGED: f32 = 8.0;
/// Priority traffic may exceed the limit by this factor and one request, unless that gets requests failed or dropped.
const RESERVE: f32 = 1.25;
/// To priority traffic, a request that is not in progress takes only this share of a place.
const STALE: f32 = 0.2;
/// A limit that has left the server idle rises by this factor.
const DRY: f32 = 1.5;
/// That overrules the curve only if the answers were read after so many times their cost, or else took this long. A
/// quick server's often come together by chance.
const READ_LATE: f32 = 4.0;
const BATCH: f32 = 0.005;
/// A server with more late requests than this for each answer does not merely have a short queue.
const JAMMED: f32 = 1.5;
/// A limit that one step's reach keeps from being used is cut to this many times what is pending.
const UNUSED: f32 = 1.3;
/// Other commands had earned that limit, if the server now delivers less than this share of what it did.
const UNEARNED: f32 = 0.5;
/// A request that stays late counts this much again, for each latency at which it became so.
const STARVING: f32 = 0.4;
/// Ticks come far more often than this, unless the relay itself has stalled.
const LONGEST_TICK: f32 = 0.05;
/// A round shows what a limit is good for only if this share of its requests reached it.
const STEADY: f32 = 0.5;
/// Costs are learnt anew, and the limit climbs again, if they are too low by this logarithm. The server has moved.
const MOVED: f32 = 0.9;
/// The answers may be this much slower still.
const EXPLAINED: f32 = 1.6;
/// A climb starts afresh once the limit has not bound steadily for the first, and a stint ends after the second.
const LULL: Duration = Duration::from_millis(200);
const EASE: Duration = Duration::from_secs(1);
/// Another instance's limit is followed for this long after it was last heard.
const FOLLOWING: Duration = Duration::from_millis(200);

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "there is one for each server")]
enum Phase {
    Climbing(Climb),
    Holding(Stint),
    Following { until: Time },
}

/// How much the limit has been in the way.
#[derive(Debug, Default)]
struct Demand {
    /// Whether it has held a request back in this round, and whether others waited as the last one was sent.
    has_bound: bool,
    is_pressed: bool,
    /// The requests of this round, and those of them that reached the limit.
    sent: u32,
    at_limit: u32,
    /// When a round last ended in which it bound at all, and one in which it bound steadily.
    last_bound: Time,
    last_steady: Time,
}

#[derive(Debug)]
pub struct Limit {
    gauge: Gauge,
    curve: Curve,
    bound: Bound,
    phase: Phase,
    /// The limit but for trials, and the one in force.
    size: f32,
    places: u32,
    /// Places that are kept empty for about one latency. A request that fails at once would otherwise make way for
    /// the next to fail, and one that starves in the server for the next to bury it.
    withheld: f32,
    /// The server has room while no more than this are pending.
    room: u32,
    demand: Demand,
    pace: Pace,
    /// It applies until a limit has been held for a stint, and in any later climb.
    reach: Reach,
    is_untried: bool,
    last_tick: Time,
    /// When the server last answered, and how many answers came at that moment.
    last_answer: Time,
    together: u32,
    /// When the limit in force was last switched, and whether answers still show the one before.
    switched: Time,
    is_settling: bool,
}

impl Default for Limit {
    fn default() -> Limit {
        Limit {
            gauge: Gauge::default(),
            curve: Curve::default(),
            bound: Bound::Throughput,
            phase: Phase::Climbing(Climb::from(INITIAL)),
            size: INITIAL,
            places: INITIAL as u32,
            withheld: 0.0,
            room: 1,
            demand: Demand::default(),
            pace: Pace::default(),
            reach: Reach::default(),
            is_untried: true,
            last_tick: Time::ZERO,
            last_answer: Time::ZERO,
            together: 0,
            switched: Time::ZERO,
            is_settling: false,
        }
    }
}

impl Limit {
    /// The slow start of a server that is back. Its costs are kept until they prove wrong.
    pub fn restart(&mut self) {
        let baseline = take(&mut self.gauge.baseline);
        *self = Limit::default();
        self.gauge.baseline = baseline;
    }

    #[inline]
    pub fn places(&self) -> u32 {
        self.places
    }

    #[inline]
    pub fn baseline(&self) -> &Baseline {
        &self.gauge.baseline
    }

    #[inline]
    pub fn overflows(&self, places: &Places) -> bool {
        self.gauge.overflows(places.late().often_vanish())
    }

    /// Whether so many pending are clearly more than the server usually works on.
    pub fn is_crowd(&self, pending: u32) -> bool {
        pending > self.room + self.room.isqrt()
    }

    pub fn has_late_requests(&self) -> bool {
        self.gauge.has_late_requests()
    }

    pub fn is_jammed(&self) -> bool {
        self.gauge.recent.late > JAMMED * self.gauge.recent.answers
    }

    pub fn signs_of_room(&self) -> Room {
        self.gauge.signs_of_room()
    }

    pub fn bound(&self) -> Bound {
        self.bound
    }

    /// The share of requests that fail whatever the load.
    pub fn failing(&self) -> f32 {
        self.gauge.failing
    }

    /// Answers per second while the server has work.
    #[inline]
    pub fn rate(&self) -> f32 {
        self.gauge.rate().max(self.places as f32 / self.baseline().allowed())
    }

    #[inline]
    pub fn usual_latency(&self) -> f32 {
        self.gauge.usual_latency
    }

    /// Whether the server has yet to be found full.
    #[inline]
    fn is_climbing(&self) -> bool {
        matches!(self.phase, Phase::Climbing(_))
    }

    /// Whether the limit is on its way up, if only stint by stint.
    #[inline]
    pub fn may_rise(&self) -> bool {
        matches!(self.phase, Phase::Climbing(_) | Phase::Holding(Stint { had_room: true, .. }))
    }

    /// Whether the server may soon be sent much more.
    #[inline]
    pub fn is_growing(&self) -> bool {
        matches!(
            self.phase,
            Phase::Climbing(Climb { is_rising: true, .. }) | Phase::Holding(Stint { is_hasty: true, .. })
        )
    }

    #[inline(always)]
    pub fn admits(&mut self, places: &Places, is_protected: bool) -> bool {
        if self.withheld + 0.5 < self.places.saturating_sub(places.taken()) as f32
            && (is_protected || !self.is_untried || self.reach.admits(places))
        {
            return true;
        }
        self.demand.has_bound = true;
        self.pace.rest();
        is_protected && self.has_reserve(places)
    }

    /// Whether a request that has waited may go now. Only a server whose queue overflows is paced.
    #[inline]
    pub fn is_due(&mut self, places: &Places, now: Time) -> bool {
        // A server that has nothing may be much quicker than the latency that set the pace.
        if places.taken() == 0 || !self.overflows(places) {
            self.pace = Pace::default();
        }
        let is_due = self.pace.is_due(now);
        self.demand.has_bound |= !is_due;
        is_due
    }

    #[inline]
    pub fn next_due(&self) -> Time {
        self.pace.deadline()
    }

    /// Whether priority traffic may exceed the limit.
    #[inline(never)]
    fn has_reserve(&self, places: &Places) -> bool {
        let (taken, limit) = (places.taken() as f32, self.places as f32);
        let in_progress = places.in_progress() as f32;
        // Places that are withheld must not shut it out, nor requests that are late or probably dropped. But with
        // very many of those, priority traffic alone would keep the server jammed.
        in_progress == 0.0
            || in_progress + STALE * (taken - in_progress) < limit
            || if places.late().often_vanish() || self.withheld >= 0.5 || self.bound == Bound::Failures {
                // It has the first of the withheld places to come free.
                taken + self.withheld / 2.0 <= limit - 0.75
            } else {
                // No trial lowers the reserve.
                taken <= RESERVE * limit.max(self.size.round())
            }
    }

    /// How many answers a priority request would wait for in the relay, if so many were ahead of it.
    pub fn beyond_reserve(&self, ahead: f32) -> f32 {
        (ahead - RESERVE * self.places as f32).max(0.0)
    }

    /// Notes on the place what its answer can teach. `is_bound`: others wait.
    #[inline]
    pub fn handle_sent(&mut self, place: &mut Place, is_bound: bool, now: Time) {
        let demand = &mut self.demand;
        (demand.is_pressed, demand.sent) = (is_bound, demand.sent.wrapping_add(1));
        demand.at_limit = demand.at_limit.wrapping_add((is_bound || place.pending >= self.places).into());
        place.is_early = self.gauge.baseline.is_among_first(place.kind);
        if is_bound {
            if place.is_held() {
                self.pace.count(self.gauge.usual_latency / self.places as f32, now);
            }
            // Costs that are known could only be spoilt now, by another relay's requests.
            place.is_early &= !self.gauge.is_sure_of_costs;
            place.had_room = !self.gauge.is_sure_of_costs && place.pending.max(self.places) <= self.room;
        } else {
            self.pace.rest();
            place.had_room = place.pending <= self.room;
            self.last_answer = if place.pending == 1 { now } else { self.last_answer };
        }
    }

    /// `is_excused`: it sat through a pause of the server's.
    #[inline]
    pub fn handle_answer(&mut self, place: &Place, outcome: Outcome, is_excused: bool, now: Time) {
        let latency = now.nanos_since(place.sent).max(1000) as f32 * 1e-9;
        if place.tries == 1 && (place.had_room || place.is_early && place.pending as f32 <= 2.0 * INITIAL) {
            self.gauge.count_failure(outcome == Outcome::Failure);
        }
        if outcome == Outcome::Failure {
            // A request that fails again more likely does so for a reason of its own.
            self.gauge.round.failed += f32::from(place.tries == 1);
            // A server that fails many requests anyway is unlikely to be full.
            let surprise = (1.0 - 3.0 * self.gauge.failing).max(0.0);
            self.withheld += surprise * (1.0 - latency / self.gauge.usual_latency).max(0.0);
            return;
        } else if self.withheld > 0.01 {
            self.withheld -= self.withheld / (self.places as f32 - self.withheld + 1.0).max(1.0);
        }
        let gap = now.nanos_since(std::mem::replace(&mut self.last_answer, now)) as f32 * 1e-9;
        self.together = if gap > 0.0 { 1 } else { self.together + 1 };
        let class = Class::new(place.kind, outcome == Outcome::Success);
        // A slow command's first answer looks like a pause. The second has starved under an earlier limit.
        if is_excused && (!place.is_early || self.baseline().knows(class))
            || place.is_late() && place.sent < self.switched
        {
            return;
        }
        // A round holds all answers of one moment.
        if gap > 0.0 && self.gauge.is_round_over() {
            self.end_round(now);
        }
        self.gauge.round.time += gap;
        let cost = self.gauge.count(class, latency, place.pending, place.had_room || place.is_early);
        if place.is_early {
            self.gauge.baseline.summarise(&self.gauge.round);
        }
        if place.is_held() {
            self.gauge.usual_latency += (latency - self.gauge.usual_latency) / 16.0;
            let prompt = self.gauge.unstretched() * cost;
            if latency < prompt {
                self.reach.handle_prompt(place.kind, &self.gauge);
            }
            if let Phase::Climbing(climb) = &mut self.phase
                && (self.demand.has_bound || self.demand.is_pressed)
                && climb.earns_place(latency, prompt, place.pending, self.size)
            {
                (self.size, self.places) = (self.size + 1.0, self.places + 1);
            }
        }
    }

    /// The server has answered all that it had, while others wait. If it did so at once and soon, it has been idle. What
    /// looks like a queue in it is then the wait for its next batch, or for a busy relay to read the answers.
    pub fn handle_dry(&mut self, last: &Place, now: Time) {
        let least = match READ_LATE * self.baseline().slowest {
            _ if self.is_climbing() => 0.0,
            late if self.gauge.overflows(true) => late,
            late => late.min(BATCH),
        };
        let is_soon = (least..PROMISE.max(self.baseline().allowed())).contains(&(now - last.sent).as_secs_f32());
        if !is_soon || self.together < last.pending.max(2) || self.withheld >= 0.5 {
            return;
        }
        self.reach.handle_dry(DRY, &self.gauge);
        if self.together >= self.places {
            self.size = (DRY * self.places as f32).round();
            self.places = self.size as u32;
            // A new climb would ignore what the curve has shown.
            match &mut self.phase {
                Phase::Climbing(climb) => *climb = Climb::from(self.size),
                Phase::Holding(stint) => *stint = Stint::afresh(self.size, now),
                Phase::Following { .. } => {}
            }
        }
    }

    /// A request is overdue, and later ones have been answered. `vanishing`: the share of such that are never answered.
    pub fn handle_overtaken(&mut self, vanishing: f32) {
        self.gauge.round.late += 0.3 + vanishing;
        self.withheld += (1.0 - 0.4 * vanishing) * if self.gauge.strain == Strain::Calm { 0.5 } else { 1.0 };
    }

    pub fn handle_tick(&mut self, places: &Places, strain: Strain, now: Time) {
        self.gauge.strain = strain;
        let passed = (now - std::mem::replace(&mut self.last_tick, now)).as_secs_f32().min(LONGEST_TICK);
        if places.late().drain().is_on() {
            // The server is not to blame for this silence.
            (self.last_answer, self.demand.has_bound) = (now, true);
        } else {
            self.gauge.round.late += STARVING * places.late().places() as f32 * passed / self.baseline().allowed();
        }
        // No answer will come to free them.
        if places.taken() == 0 && self.withheld > 0.01 {
            self.withheld /= 2.0;
        }
    }

    /// The limit for other instances to use too, while the server is full.
    pub fn to_share(&self, now: Time) -> Option<u32> {
        (self.is_binding(now) && !self.is_growing()).then_some(self.places)
    }

    /// Uses the limit of another instance, whose trials then show what the server does with both. Less than this one
    /// is delivered would idle the server, if the other has less to send.
    pub fn follow(&mut self, places: u32, now: Time) {
        if self.is_binding(now) {
            self.size = (places as f32).max((ROOM * self.gauge.delivered()).min(self.size));
            (self.places, self.phase) = (self.size.round() as u32, Phase::Following { until: now + FOLLOWING });
        }
    }

    pub fn is_binding(&self, now: Time) -> bool {
        self.demand.has_bound || now < self.demand.last_bound + FOLLOWING
    }

    fn end_round(&mut self, now: Time) {
        let (round, demand) = (self.gauge.end_round(), &mut self.demand);
        let (has_bound, sent, at_limit) =
            (take(&mut demand.has_bound), take(&mut demand.sent), take(&mut demand.at_limit));
        let is_steady = has_bound && at_limit as f32 >= STEADY * sent as f32;
        demand.last_bound = if has_bound { now } else { demand.last_bound };
        demand.last_steady = if is_steady { now } else { demand.last_steady };
        // Where requests go out in clumps, the crowd is only half of what was pending.
        let used = self.reach.end_round(&round.tally, &self.gauge).map(|pending| round.crowd.max(pending as f32));
        if let Some(size) = used.map(|used| UNUSED * used).filter(|&size| size < self.size) {
            self.cut_to(size, &round);
        }
        if self.is_settling {
            // Requests are known to be late only after a while.
            let waited = (now - self.switched).as_secs_f32();
            self.is_settling = self.gauge.has_late_requests() && waited < 1.8 * self.baseline().allowed();
        } else {
            let has_fallen = self.note(&round, has_bound);
            self.review(&round, has_bound, is_steady, has_fallen, now);
        }
        let (before, size) =
            (self.places, if let Phase::Holding(stint) = &self.phase { stint.size } else { self.size });
        self.places = (size.round() as u32).max(1);
        if self.places != before && !self.is_climbing() {
            (self.switched, self.is_settling) = (now, true);
        }
        // Costs that include waiting make the server seem larger.
        self.room = ((ROOM * self.gauge.delivered() * self.baseline().ease.min(1.0) + 0.3) as u32).max(1);
        self.is_untried = self.curve.tried() == 0 || self.is_climbing();
    }

    /// Fewer than the new limit are pending, so there is nothing to settle.
    fn cut_to(&mut self, size: f32, round: &Round) {
        if self.gauge.baseline.delivered(&round.tally) < UNEARNED * self.gauge.delivered() {
            self.curve.forget();
            self.gauge.forget(KEPT_AFTER_FALL);
        }
        (self.size, self.places) = (size, size.round() as u32);
        match &mut self.phase {
            Phase::Climbing(climb) => *climb = Climb::from(size),
            Phase::Holding(stint) => stint.size = size.round(),
            Phase::Following { .. } => {}
        }
    }

    /// Adds the round to what is recent. Returns whether the server now delivers far less than it did.
    fn note(&mut self, round: &Round, has_bound: bool) -> bool {
        let gauge = &mut self.gauge;
        let (delivered, error) = (gauge.baseline.delivered(&round.tally), gauge.baseline.error(&round.tally));
        let is_stretched = gauge.baseline.stretch(&round.tally) > 2.0;
        let best = gauge.best.max(LEAST_BEST);
        let has_fallen = has_bound && is_stretched && delivered * (1.0 + error) < FALLEN * best;
        let has_risen =
            matches!(self.phase, Phase::Climbing(_)) && delivered * (1.0 - error) > 1.15 * gauge.delivered();
        let kept = if has_risen { KEPT_AFTER_RISE } else { 1.0 };
        gauge.remember(if has_fallen { KEPT_AFTER_FALL } else { kept }, &round.tally);
        if gauge.baseline.is_refuted_by(&gauge.recent) && gauge.is_period(&gauge.recent) {
            gauge.renew_costs(gauge.recent, round.crowd);
        }
        gauge.is_sure_of_costs |= !has_bound && gauge.recent.answers > AT_EASE;
        has_fallen && gauge.delivered() < 1.25 * FALLEN * best
    }

    fn review(&mut self, round: &Round, has_bound: bool, is_steady: bool, has_fallen: bool, now: Time) {
        let (gauge, curve) = (&self.gauge, &mut self.curve);
        match &mut self.phase {
            Phase::Following { until } if now < *until => {}
            Phase::Following { .. } => self.phase = Phase::Climbing(Climb::from(INITIAL)),
            _ if has_bound && gauge.is_clogged() && self.size < CLOGGED => {
                self.size += 1.0;
                self.phase = Phase::Climbing(Climb::from(self.size));
            }
            Phase::Climbing(_) if has_fallen => {
                curve.forget();
                self.phase = Phase::Holding(Stint::afresh(self.size.round().max(1.0), now));
            }
            Phase::Climbing(climb) => {
                if is_steady {
                    curve.add_round(round.crowd, round.tally);
                } else if now > self.demand.last_steady + LULL {
                    curve.forget();
                }
                if climb.handle_round(&mut self.size, gauge, round, has_bound) && is_steady {
                    self.begin_stint(false, now);
                }
            }
            _ if now > self.demand.last_steady + EASE => {
                curve.forget();
                (self.phase, self.bound) = (Phase::Climbing(Climb::from(INITIAL)), Bound::Throughput);
            }
            // The queue is gone, and a higher limit may be why.
            Phase::Holding(stint) if !is_steady => {
                self.size = self.size.max(stint.size);
                stint.size = self.size;
            }
            Phase::Holding(stint) => {
                let is_over = stint.handle_round(&round.tally, curve, gauge, now);
                if is_over && curve.add_stint(stint.size, &stint.tally, gauge) {
                    // It takes three limits to tell a server that has moved from one that is crowded.
                    let is_hasty = stint.is_hasty && curve.tried() < 3;
                    self.begin_stint(is_hasty, now);
                } else if is_over {
                    *stint = Stint::afresh(stint.size, now);
                }
            }
        }
    }

    fn begin_stint(&mut self, is_hasty: bool, now: Time) {
        let (gauge, curve) = (&mut self.gauge, &mut self.curve);
        gauge.failing = gauge.failing.min(curve.most_failing());
        let before = self.size;
        let (stint, advice) = Stint::next(curve, gauge, self.size.round().max(1.0), is_hasty, now);
        (self.size, self.bound, gauge.baseline.ease) = (advice.best, advice.bound, (-advice.excess).exp());
        let seems_far = advice.excess < -MOVED && !gauge.recent.shows_no_distance();
        let has_moved = seems_far && advice.had_room && advice.bound != Bound::Failures && curve.tried() > 1;
        self.phase = match &self.phase {
            // Room explains only so much of a delay. The rest is a queue, perhaps of a sibling's requests.
            Phase::Holding(last)
                if has_moved && gauge.baseline.stretch(&last.tally) < EXPLAINED * gauge.baseline.ease =>
            {
                gauge.renew_costs(last.tally, last.size);
                curve.forget();
                Phase::Climbing(Climb::from(self.size))
            }
            Phase::Holding(last) if last.shows_ample_room(before, &advice, curve, gauge) => {
                Phase::Climbing(Climb::from(last.size))
            }
            _ => Phase::Holding(stint),
        };
    }
}
