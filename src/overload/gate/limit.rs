//! The adaptive limit on one server's pending requests. It climbs to what the server delivers and a short queue, and
//! then moves only where a trial shows that another limit is better. Times are in seconds.

use std::time::Duration;

use super::baseline::Baseline;
use super::climb::{self, Climb};
use super::gauge::{Gauge, Round};
use super::search::Search;
use super::tally::{Class, Tally};
use super::trial::{Side, Trial, Verdict};
use super::{Bound, Outcome, Place};
use crate::time::Time;

/// Few enough that the first answers show the costs of a server with one thread.
const INITIAL: f32 = 2.0;
/// A server has room while less than this share of what it delivers is pending.
const ROOM: f32 = 0.9;
/// A server that delivers less than this share of its best has changed, or slows down when crowded.
const FALLEN: f32 = 0.4;
/// The past says little of a server that has changed, so only these shares of it are kept.
const KEPT_AFTER_RISE: f32 = 0.35;
const KEPT_AFTER_FALL: f32 = 0.1;
/// A server that has answered so many with room to spare has shown its costs.
const AT_EASE: f32 = 20.0;
/// Any server delivers this much, even to one of several relays.
const LEAST_BEST: f32 = 0.2;
/// Requests that vanish earn a server at most this limit, since another relay may be what fills it.
const CLOGGED: f32 = 8.0;
/// Priority traffic may exceed the limit by this factor and one request, unless that gets requests failed or dropped.
const RESERVE: f32 = 1.28;
/// A limit that has not bound for this long may climb again.
const EASE: Duration = Duration::from_secs(2);
/// Another instance's limit is followed for this long after it was last heard.
const FOLLOWING: Duration = Duration::from_millis(200);

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "there is one for each server")]
enum Phase {
    Climbing(Climb),
    Holding,
    Trying(Trial),
    Following { until: Time },
}

#[derive(Debug)]
pub struct Limit {
    gauge: Gauge,
    search: Search,
    phase: Phase,
    /// The limit but for trials, and the one in force.
    size: f32,
    places: u32,
    /// Places that are kept empty for about one latency. A request that fails at once would otherwise make way for
    /// the next to fail, and one that starves in the server for the next to bury it.
    withheld: f32,
    /// The server has room while no more than this are pending.
    room: u32,
    /// Whether the limit has held a request back in this round, and when it last did.
    has_bound: bool,
    last_bound: Time,
    last_answer: Time,
    /// When the limit in force was last switched, and whether answers still show the one before.
    switched: Time,
    is_settling: bool,
}

impl Default for Limit {
    fn default() -> Limit {
        Limit {
            gauge: Gauge::default(),
            search: Search::default(),
            phase: Phase::Climbing(Climb::from(INITIAL)),
            size: INITIAL,
            places: INITIAL as u32,
            withheld: 0.0,
            room: 1,
            has_bound: false,
            last_bound: Time::ZERO,
            last_answer: Time::ZERO,
            switched: Time::ZERO,
            is_settling: false,
        }
    }
}

impl Limit {
    /// The slow start of a server that is back. Its costs are kept until they prove wrong.
    pub fn restart(&mut self) {
        let baseline = std::mem::take(&mut self.gauge.baseline);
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

    pub fn bound(&self) -> Bound {
        self.search.bound
    }

    /// The share of requests that fail whatever the load.
    pub fn failing(&self) -> f32 {
        self.gauge.failing
    }

    /// Answers per second while the server has work.
    #[inline]
    pub fn rate(&self) -> f32 {
        (self.gauge.recent.answers / self.gauge.recent.time).max(self.places as f32 / self.baseline().allowed())
    }

    #[inline]
    pub fn usual_latency(&self) -> f32 {
        self.gauge.usual_latency
    }

    /// Whether the server may soon be sent much more.
    #[inline]
    pub fn is_growing(&self) -> bool {
        matches!(
            self.phase,
            Phase::Climbing(Climb { is_rising: true, .. }) | Phase::Trying(Trial { is_hasty: true, .. })
        )
    }

    /// `is_lossy`: the server drops requests.
    #[inline]
    pub fn admits(&mut self, taken: u32, protected: bool, is_lossy: bool) -> bool {
        if self.withheld + 0.5 < self.places.saturating_sub(taken) as f32 {
            return true;
        }
        self.has_bound = true;
        let (taken, places) = (taken as f32, self.places as f32);
        protected
            && if is_lossy || self.withheld >= 0.5 || self.search.bound == Bound::Failures {
                // It has the first of the withheld places to come free.
                taken + self.withheld / 2.0 <= places - 0.75
            } else {
                // No trial lowers the reserve.
                taken <= RESERVE * places.max(self.size.round())
            }
    }

    /// Notes on the place what its answer can teach. `is_bound`: others wait.
    #[inline]
    pub fn handle_sent(&mut self, place: &mut Place, is_bound: bool, now: Time) {
        place.is_early = self.gauge.baseline.is_among_first(place.kind);
        if is_bound {
            // Costs that are known could only be spoilt now, by another relay's requests.
            place.is_early &= !self.search.is_sure_of_costs;
            place.had_room = !self.search.is_sure_of_costs && place.pending.max(self.places) <= self.room;
        } else {
            place.had_room = place.pending <= self.room;
            self.last_answer = if place.pending == 1 { now } else { self.last_answer };
        }
    }

    /// `is_excused`: it sat through a pause of the server's.
    #[inline]
    pub fn handle_answer(&mut self, place: &Place, outcome: Outcome, is_excused: bool, now: Time) {
        let latency = now.nanos_since(place.sent).max(1000) as f32 * 1e-9;
        if place.had_room || place.is_early && place.pending as f32 <= 2.0 * INITIAL {
            self.gauge.count_failure(outcome == Outcome::Failure);
        }
        if outcome == Outcome::Failure {
            self.gauge.round.failed += 1.0;
            // A server that fails many requests anyway is unlikely to be full.
            let surprise = (1.0 - 3.0 * self.gauge.failing).max(0.0);
            self.withheld += surprise * (1.0 - latency / self.gauge.usual_latency).max(0.0);
            return;
        } else if self.withheld > 0.01 {
            self.withheld -= self.withheld / (self.places as f32 - self.withheld + 1.0).max(1.0);
        }
        let gap = now.nanos_since(std::mem::replace(&mut self.last_answer, now)) as f32 * 1e-9;
        // The second has starved under an earlier limit.
        if is_excused && !place.is_early || place.is_late() && place.sent < self.switched {
            return;
        }
        // A round holds all answers of one moment.
        if gap > 0.0 && self.gauge.is_round_over() {
            self.end_round(now);
        }
        self.gauge.round.time += gap;
        let class = Class::new(place.kind, outcome == Outcome::Success);
        let cost = self.gauge.count(class, latency, place.pending, place.had_room || place.is_early);
        if place.is_early {
            self.gauge.baseline.summarise(&self.gauge.round);
        }
        if place.is_held() {
            self.gauge.usual_latency += (latency - self.gauge.usual_latency) / 16.0;
            if let Phase::Climbing(climb) = &mut self.phase
                && self.has_bound
                && climb.earns_place(latency, cost, place.pending, self.size)
            {
                (self.size, self.places) = (self.size + 1.0, self.places + 1);
            }
        }
    }

    /// A request is overdue, and later ones have been answered. `vanishing`: the share of such that are never answered.
    pub fn handle_overtaken(&mut self, vanishing: f32) {
        self.gauge.round.late += 0.3 + vanishing;
        self.withheld += (1.0 - 0.4 * vanishing) * if self.gauge.is_storm { 1.0 } else { 0.5 };
    }

    pub fn handle_tick(&mut self, is_busy: bool, is_storm: bool) {
        self.gauge.is_storm = is_storm;
        // No answer will come to free them.
        if !is_busy && self.withheld > 0.01 {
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

    fn is_binding(&self, now: Time) -> bool {
        self.has_bound || now < self.last_bound + FOLLOWING
    }

    fn end_round(&mut self, now: Time) {
        let (round, has_bound) = (self.gauge.end_round(), std::mem::take(&mut self.has_bound));
        self.last_bound = if has_bound { now } else { self.last_bound };
        let before = self.places;
        if self.is_settling {
            // Requests are known to be late only after a while.
            let waited = (now - self.switched).as_secs_f32();
            self.is_settling = self.gauge.has_late_requests() && waited < 1.8 * self.baseline().allowed();
        } else if let Phase::Trying(trial) = &mut self.phase {
            if !has_bound {
                // The queue is gone, and a higher limit may be why.
                (self.size, self.phase) = (self.size.max(trial.size()), Phase::Holding);
            } else if let Some(verdict) = trial.handle_round(&self.gauge, &round.tally, !self.search.is_sure_of_costs) {
                self.conclude(&verdict, now);
            }
        } else {
            self.review(&round, has_bound, now);
        }
        let size = if let Phase::Trying(trial) = &self.phase { trial.size() } else { self.size };
        self.places = (size.round() as u32).max(1);
        if self.places != before && !matches!(self.phase, Phase::Climbing(_)) {
            (self.switched, self.is_settling) = (now, true);
        }
        self.room = ((ROOM * self.gauge.delivered() + 0.3) as u32).max(1);
    }

    /// A round without a trial.
    fn review(&mut self, round: &Round, has_bound: bool, now: Time) {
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
            gauge.baseline.renew(&gauge.recent);
            gauge.best = gauge.delivered();
        }
        self.search.is_sure_of_costs |= !has_bound && gauge.recent.answers > AT_EASE;

        match &mut self.phase {
            Phase::Following { until } if now < *until => {}
            Phase::Following { .. } => self.phase = Phase::Climbing(Climb::from(INITIAL)),
            _ if has_bound && gauge.is_clogged() && self.size < CLOGGED => {
                self.size += 1.0;
                self.phase = Phase::Climbing(Climb::from(self.size));
            }
            _ if has_fallen && gauge.delivered() < 1.25 * FALLEN * best => {
                self.search.restart(gauge, true);
                let present = Side { size: self.size.round().max(1.0), tally: Tally::default() };
                self.phase = Phase::Trying(Trial::new(present, Search::candidate_after_fall(present.size, gauge)));
            }
            Phase::Climbing(climb) => {
                let has_arrived = climb.handle_round(&mut self.size, gauge, round, has_bound);
                if has_arrived {
                    self.search.restart(gauge, climb::is_troubled(gauge));
                    self.phase = Phase::Holding;
                    self.try_another(now);
                }
            }
            _ if now > self.last_bound + EASE => {
                (self.phase, self.search.bound) = (Phase::Climbing(Climb::from(INITIAL)), Bound::Throughput);
            }
            _ if has_bound && gauge.is_period(&gauge.recent) => self.try_another(now),
            _ => {}
        }
    }

    fn try_another(&mut self, now: Time) {
        self.size = self.size.round().max(1.0);
        if let Some(candidate) = self.search.candidate(self.size, &self.gauge, now) {
            self.phase = Phase::Trying(Trial::new(Side { size: self.size, tally: self.gauge.recent }, candidate));
        }
    }

    fn conclude(&mut self, verdict: &Verdict, now: Time) {
        let (gauge, was_hasty) = (&mut self.gauge, matches!(self.phase, Phase::Trying(Trial { is_hasty: true, .. })));
        let (winner, is_higher) = self.search.decide(verdict, gauge, now);
        let lower = if verdict.present.size < verdict.candidate.size { &verdict.present } else { &verdict.candidate };
        let is_cheaper = gauge.baseline.is_refuted_by(&lower.tally);
        if verdict.has_room || is_cheaper {
            gauge.baseline.renew(&lower.tally);
        }
        if verdict.has_room && self.search.bound != Bound::Failures {
            gauge.failing = lower.tally.failed / (lower.tally.failed + lower.tally.answers);
        }
        (self.size, self.phase, gauge.recent) = (winner.size, Phase::Holding, winner.tally);
        gauge.remember(1.0, &Tally::default());
        if verdict.has_room || is_cheaper || was_hasty && !is_higher {
            gauge.best = gauge.delivered();
        }
        let is_telling = verdict.is_clear || verdict.candidate.size < verdict.present.size;
        if is_higher && (was_hasty && verdict.has_room || is_telling && self.search.has_room(gauge)) {
            self.phase = Phase::Climbing(Climb::from(self.size));
        } else if gauge.is_period(&gauge.recent) {
            self.try_another(now);
        }
    }
}
