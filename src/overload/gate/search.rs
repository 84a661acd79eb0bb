//! Choosing the limit. It climbs until the server is full. From then on it is the one that the server's curve shows to
//! be best, but for a trial now and then.

use std::time::Duration;

use super::Bound;
use super::climb::Climb;
use super::curve::Curve;
use super::demand::Usage;
use super::gauge::{Gauge, Round};
use super::kin::{Kin, Record};
use super::stint::Stint;
use crate::time::Time;

/// Few enough that the first answers show the costs of a server with one thread.
pub const INITIAL: f32 = 2.0;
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
/// A limit that one step's reach keeps from being used is cut to this many times what is pending.
const UNUSED: f32 = 1.3;
/// Other commands had earned that limit, if the server now delivers less than this share of what it did.
const UNEARNED: f32 = 0.5;
/// Requests are known to be late only after a while. A new limit is judged after this many times that.
const SETTLING: f32 = 1.8;
/// Costs are learnt anew, and the limit climbs again, if they are too low by this logarithm. The server has moved.
const MOVED: f32 = 0.9;
/// The answers may be this much slower still.
const EXPLAINED: f32 = 1.6;
/// A jam divides the limit by this. Two such steps take a limit that is far too high to about what is delivered.
const BRAKE: f32 = 2.5;
/// A climb starts afresh once the limit has not bound steadily for the first, and a stint ends after the second.
const LULL: Duration = Duration::from_millis(200);
const EASE: Duration = Duration::from_secs(1);

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "there is one for each server")]
enum Phase {
    Climbing(Climb),
    Holding(Stint),
    Following { until: Time },
}

#[derive(Debug)]
pub struct Search {
    curve: Curve,
    bound: Bound,
    phase: Phase,
    /// The limit but for trials, and the one in force.
    size: f32,
    places: u32,
    /// When the limit in force was last switched, and whether answers still show the one before.
    switched: Time,
    is_settling: bool,
    braked: Time,
    kin: Kin,
    /// The rounds that siblings have yet to hear of.
    news: Record,
}

impl Default for Search {
    fn default() -> Search {
        Search {
            curve: Curve::default(),
            bound: Bound::Throughput,
            phase: Phase::Climbing(Climb::from(INITIAL)),
            size: INITIAL,
            places: INITIAL as u32,
            switched: Time::ZERO,
            is_settling: false,
            braked: Time::ZERO,
            kin: Kin::default(),
            news: Record::default(),
        }
    }
}

impl Search {
    /// The limit in force.
    #[inline]
    pub fn places(&self) -> u32 {
        self.places
    }

    /// The limit but for trials.
    pub fn size(&self) -> f32 {
        self.size
    }

    pub fn bound(&self) -> Bound {
        self.bound
    }

    #[inline]
    pub fn switched(&self) -> Time {
        self.switched
    }

    /// Whether the server has yet to be found full.
    #[inline]
    pub fn is_climbing(&self) -> bool {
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

    /// Whether no limit has been held for a stint, or the limit is climbing again.
    pub fn is_untried(&self) -> bool {
        self.curve.tried() == 0 || self.is_climbing()
    }

    /// Of an answer while the limit is in the way. `prompt` is the most that it would take without a queue.
    #[inline]
    pub fn handle_answer(&mut self, latency: f32, prompt: f32, pending: u32) {
        if let Phase::Climbing(climb) = &mut self.phase
            && climb.earns_place(latency, prompt, pending, self.size)
        {
            (self.size, self.places) = (self.size + 1.0, self.places + 1);
        }
    }

    /// The limit in force has left the server idle.
    pub fn raise(&mut self, factor: f32, now: Time) {
        self.size = (factor * self.places as f32).round();
        self.places = self.size as u32;
        // A new climb would ignore what the curve has shown.
        match &mut self.phase {
            Phase::Climbing(climb) => *climb = Climb::from(self.size),
            Phase::Holding(stint) => *stint = Stint::afresh(self.size, now),
            Phase::Following { .. } => {}
        }
    }

    /// Cuts the limit at once, since a server that has jammed gives too few answers to end a stint. The sign of that
    /// took `latency` to come, and counts only if it began after the last such cut.
    pub fn brake(&mut self, latency: Duration, now: Time) {
        if now - self.braked > latency && !matches!(self.phase, Phase::Following { .. }) {
            self.size = (self.places as f32 / BRAKE).round().max(1.0);
            (self.places, self.phase) = (self.size as u32, Phase::Holding(Stint::afresh(self.size, now)));
            (self.braked, self.switched, self.is_settling) = (now, now, true);
        }
    }

    /// Leaves the search to another instance for a while.
    pub fn follow(&mut self, size: f32, until: Time) {
        (self.size, self.places, self.phase) = (size, size.round() as u32, Phase::Following { until });
    }

    /// Disregards what the present stint has measured.
    pub fn repeat_stint(&mut self) {
        if let Phase::Holding(stint) = &mut self.phase {
            (stint.tally, stint.siblings) = Default::default();
        }
    }

    pub fn news(&self) -> &Record {
        &self.news
    }

    /// `pool` includes this server's own.
    pub fn handle_news(&mut self, pool: &Record) {
        let own = std::mem::take(&mut self.news);
        if let (Phase::Holding(stint), false) = (&mut self.phase, self.is_settling) {
            stint.siblings.add(&pool.without(&own));
        }
    }

    /// `reached`: how many were pending, if one step's reach has held requests back.
    pub fn handle_round(&mut self, gauge: &mut Gauge, round: &Round, usage: Usage, reached: Option<f32>, now: Time) {
        if let Some(size) = reached.map(|used| UNUSED * used).filter(|&size| size < self.size) {
            self.cut_to(size, gauge, round);
        }
        if self.places as f32 > INITIAL && gauge.is_swamped(&round.tally, self.places) {
            self.brake(Duration::from_secs_f32(gauge.period()), now);
        }
        if self.is_settling {
            let waited = (now - self.switched).as_secs_f32();
            self.is_settling = gauge.has_late_requests() && waited < SETTLING * gauge.baseline.allowed();
        } else {
            if usage.is_steady {
                self.news.add(&Record::new(self.places as f32, round.tally));
            }
            self.review(gauge, round, usage, now);
        }
        let (before, size) =
            (self.places, if let Phase::Holding(stint) = &self.phase { stint.size } else { self.size });
        self.places = (size.round() as u32).max(1);
        if self.places != before && !self.is_climbing() {
            (self.switched, self.is_settling) = (now, true);
        }
    }

    /// Fewer than the new limit are pending, so there is nothing to settle.
    fn cut_to(&mut self, size: f32, gauge: &mut Gauge, round: &Round) {
        if gauge.baseline.delivered(&round.tally) < UNEARNED * gauge.delivered() {
            self.curve.forget();
            gauge.forget(KEPT_AFTER_FALL);
        }
        (self.size, self.places) = (size, size.round() as u32);
        match &mut self.phase {
            Phase::Climbing(climb) => *climb = Climb::from(size),
            Phase::Holding(stint) => stint.size = size.round(),
            Phase::Following { .. } => {}
        }
    }

    /// Adds the round to what is recent. Returns whether the server now delivers far less than it did.
    fn note(&self, gauge: &mut Gauge, round: &Round, has_bound: bool) -> bool {
        let (delivered, error) = (gauge.baseline.delivered(&round.tally), gauge.baseline.error(&round.tally));
        let is_stretched = gauge.baseline.stretch(&round.tally) > 2.0;
        let best = gauge.best.max(LEAST_BEST);
        let has_fallen = has_bound && is_stretched && delivered * (1.0 + error) < FALLEN * best;
        let has_risen = self.is_climbing() && delivered * (1.0 - error) > 1.15 * gauge.delivered();
        let kept = if has_risen { KEPT_AFTER_RISE } else { 1.0 };
        gauge.remember(if has_fallen { KEPT_AFTER_FALL } else { kept }, &round.tally);
        if gauge.baseline.is_refuted_by(&gauge.recent) && gauge.is_period(&gauge.recent) {
            gauge.renew_costs(gauge.recent, round.crowd);
        }
        gauge.is_sure_of_costs |= !has_bound && gauge.recent.answers > AT_EASE;
        has_fallen && gauge.delivered() < 1.25 * FALLEN * best
    }

    fn review(&mut self, gauge: &mut Gauge, round: &Round, usage: Usage, now: Time) {
        let Usage { has_bound, is_steady, since_steady } = usage;
        let (has_fallen, curve) = (self.note(gauge, round, has_bound), &mut self.curve);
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
                } else if since_steady > LULL {
                    curve.forget();
                }
                if climb.handle_round(&mut self.size, gauge, round, has_bound) && is_steady {
                    self.begin_stint(gauge, false, now);
                }
            }
            _ if since_steady > EASE => {
                curve.forget();
                (self.phase, self.bound) = (Phase::Climbing(Climb::from(INITIAL)), Bound::Throughput);
            }
            // The queue is gone, and a higher limit may be why.
            Phase::Holding(stint) if !is_steady => {
                self.size = self.size.max(stint.size);
                stint.size = self.size;
            }
            Phase::Holding(stint) => {
                if !stint.handle_round(&round.tally, curve, gauge, now) {
                    return;
                }
                let (size, tally) = self.kin.point(stint.size, stint.tally, &stint.siblings);
                if curve.add_stint(size, &tally, gauge) {
                    // It takes three limits to tell a server that has moved from one that is crowded.
                    let is_hasty = stint.is_hasty && curve.tried() < 3;
                    self.begin_stint(gauge, is_hasty, now);
                } else {
                    *stint = Stint::afresh(stint.size, now);
                }
            }
        }
    }

    fn begin_stint(&mut self, gauge: &mut Gauge, is_hasty: bool, now: Time) {
        let curve = &mut self.curve;
        gauge.failing = gauge.failing.min(curve.most_failing());
        let before = self.size;
        let (stint, advice) = Stint::next(curve, gauge, self.size.round().max(1.0), is_hasty, now);
        (self.size, self.bound, gauge.baseline.ease) = (advice.best, advice.bound, (-advice.excess).exp());
        let seems_far = advice.excess < -MOVED && !gauge.recent.shows_no_distance() && !gauge.waits_unevenly();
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
