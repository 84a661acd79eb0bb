//! The adaptive limit on one server's pending requests: whom it lets through, and what each answer says of the server.
//! Times are in seconds.

use std::time::Duration;

use super::baseline::{Baseline, PROMISE};
use super::blame::Blame;
use super::demand::Demand;
use super::gauge::{Gauge, Strain};
use super::kin::Record;
use super::late::Room;
use super::pace::Pace;
use super::places::Places;
use super::reach::Reach;
use super::search::{INITIAL, Search};
use super::tally::Class;
use super::{Bound, Outcome, Place};
use crate::time::Time;

/// A server has room while less than this share of what it delivers is pending.
const ROOM: f32 = 0.93;
/// Priority traffic may exceed the limit by this factor and one request, unless that gets requests failed or dropped.
const RESERVE: f32 = 1.25;
/// To priority traffic, a request that is not in progress takes only this share of a place, or the second if the server
/// starves it.
const STALE: f32 = 0.2;
const STARVED: f32 = 0.5;
/// A limit that has left the server idle rises by this factor.
const DRY: f32 = 1.5;
/// That overrules the curve only if the answers were read after so many times their cost, or else took this long. A
/// quick server's often come together by chance.
const READ_LATE: f32 = 4.0;
const BATCH: f32 = 0.005;
/// A server with more late requests than this for each answer does not merely have a short queue.
const BURIED: f32 = 1.5;
/// Nor does one that fails this many.
const HOPELESS: f32 = 2.0;
/// A request that stays late counts this much again, for each latency at which it became so.
const STARVING: f32 = 0.4;
/// Places are withheld for about this long from even the quickest server.
const LEAST_WITHHELD: f32 = 0.005;
/// Ticks come far more often than this, unless the relay itself has stalled.
const LONGEST_TICK: f32 = 0.05;
/// The pace outlasts an overflow by this, since it may be all that prevents the next.
const PACED: Duration = Duration::from_secs(3);
/// A drain spoils the round in which it ends, and the next, in which the server fills up again.
const SPOILT_ROUNDS: u8 = 2;
/// Another instance's limit is followed for this long after it was last heard.
const FOLLOWING: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub struct Limit {
    gauge: Gauge,
    search: Search,
    /// Places that are kept empty for about one latency. A request that fails at once would otherwise make way for
    /// the next to fail, and one that starves in the server for the next to bury it.
    withheld: f32,
    /// The server has room while no more than this are pending.
    room: u32,
    demand: Demand,
    pace: Pace,
    paced_until: Time,
    /// It applies until a limit has been held for a stint, and in any later climb.
    reach: Reach,
    is_untried: bool,
    /// How many rounds are still to be disregarded.
    spoilt: u8,
    last_tick: Time,
    /// When the server last answered, and how many answers came at that moment.
    last_answer: Time,
    together: u32,
}

impl Default for Limit {
    fn default() -> Limit {
        Limit {
            gauge: Gauge::default(),
            search: Search::default(),
            withheld: 0.0,
            room: 1,
            demand: Demand::default(),
            pace: Pace::default(),
            paced_until: Time::ZERO,
            reach: Reach::default(),
            is_untried: true,
            spoilt: 0,
            last_tick: Time::ZERO,
            last_answer: Time::ZERO,
            together: 0,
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
        self.search.places()
    }

    #[inline]
    pub fn baseline(&self) -> &Baseline {
        &self.gauge.baseline
    }

    #[inline]
    pub fn overflows(&self) -> bool {
        self.gauge.overflows(self.gauge.drops)
    }

    /// Whether so many pending are clearly more than the server usually works on.
    pub fn is_crowd(&self, pending: u32) -> bool {
        pending > self.room + self.room.isqrt()
    }

    pub fn has_late_requests(&self) -> bool {
        self.gauge.has_late_requests()
    }

    pub fn seems_buried(&self) -> bool {
        self.gauge.recent.late > BURIED * self.gauge.recent.answers
    }

    pub fn mostly_fails(&self) -> bool {
        self.gauge.recent.failed >= HOPELESS * self.gauge.recent.answers
    }

    pub fn signs_of_room(&self) -> Room {
        self.gauge.signs_of_room()
    }

    pub fn bound(&self) -> Bound {
        self.search.bound()
    }

    /// The share of requests that fail whatever the load.
    pub fn failing(&self) -> f32 {
        self.gauge.failing
    }

    /// Answers per second while the server has work.
    #[inline]
    pub fn rate(&self) -> f32 {
        self.gauge.rate().max(self.places() as f32 / self.baseline().allowed())
    }

    #[inline]
    pub fn usual_latency(&self) -> f32 {
        self.gauge.usual_latency
    }

    #[inline]
    pub fn may_rise(&self) -> bool {
        self.search.may_rise()
    }

    #[inline]
    pub fn is_growing(&self) -> bool {
        self.search.is_growing()
    }

    #[inline(always)]
    pub fn admits(&mut self, places: &Places, is_protected: bool) -> bool {
        if self.withheld + 0.5 < self.places().saturating_sub(places.taken()) as f32
            && (is_protected || !self.is_untried || self.reach.admits(places))
        {
            return true;
        }
        self.demand.handle_held_back();
        self.pace.rest();
        is_protected && self.has_reserve(places)
    }

    /// Whether a request that has waited may go now. Only a server whose queue has lately overflowed is paced.
    #[inline]
    pub fn is_due(&mut self, places: &Places, now: Time) -> bool {
        if self.overflows() {
            self.paced_until = now + PACED;
        }
        // A server that has nothing may be much quicker than the latency that set the pace.
        if places.taken() == 0 || now >= self.paced_until {
            self.pace = Pace::default();
        }
        let is_due = self.pace.is_due(now);
        if !is_due {
            self.demand.handle_held_back();
        }
        is_due
    }

    #[inline]
    pub fn next_due(&self) -> Time {
        self.pace.deadline()
    }

    /// Whether priority traffic may exceed the limit.
    #[inline(never)]
    fn has_reserve(&self, places: &Places) -> bool {
        let (taken, limit) = (places.taken() as f32, self.places() as f32);
        let in_progress = places.in_progress() as f32;
        let starves = self.gauge.starves();
        let stale = if starves { STARVED } else { STALE } * (taken - in_progress);
        // Places that are withheld must not shut it out, nor requests that are late or probably dropped. But with
        // very many of those, priority traffic alone would keep the server jammed.
        in_progress == 0.0 && (!starves || stale < limit + 1.0)
            || in_progress + stale < limit
            || if places.late().often_vanish() || self.withheld >= 0.5 || self.bound() == Bound::Failures {
                // It has the first of the withheld places to come free.
                taken + self.withheld / 2.0 <= limit - 0.75
            } else {
                // No trial lowers the reserve.
                taken <= RESERVE * limit.max(self.search.size().round())
            }
    }

    /// How many answers a priority request would wait for in the relay, if so many were ahead of it.
    pub fn beyond_reserve(&self, ahead: f32) -> f32 {
        (ahead - RESERVE * self.places() as f32).max(0.0)
    }

    /// Notes on the place what its answer can teach. `is_bound`: others wait.
    #[inline]
    pub fn handle_sent(&mut self, place: &mut Place, is_bound: bool, now: Time) {
        self.demand.handle_sent(is_bound, place.pending >= self.places());
        place.is_early = self.gauge.baseline.is_among_first(place.kind);
        if is_bound {
            // The time before a server's first request is no part of a round.
            self.last_answer = if self.last_answer == Time::ZERO { now } else { self.last_answer };
            if place.is_held() {
                self.pace.count(self.gauge.usual_latency / self.places() as f32, now);
            }
            // Costs that are known could only be spoilt now, by another relay's requests.
            place.is_early &= !self.gauge.is_sure_of_costs;
            place.had_room = !self.gauge.is_sure_of_costs && place.pending.max(self.places()) <= self.room;
        } else {
            self.pace.rest();
            place.had_room = place.pending <= self.room;
            self.last_answer = if place.pending == 1 { now } else { self.last_answer };
        }
    }

    /// `is_excused`: it sat through a pause of the server's.
    #[inline]
    pub fn handle_answer(&mut self, place: &Place, outcome: Outcome, blame: &Blame, is_excused: bool, now: Time) {
        let latency = now.nanos_since(place.sent).max(1000) as f32 * 1e-9;
        if place.tries == 1 && (place.had_room || place.is_early && place.pending as f32 <= 2.0 * INITIAL) {
            self.gauge.count_failure(outcome == Outcome::Failure, blame);
        }
        if outcome == Outcome::Failure {
            // A request that fails again more likely does so for a reason of its own.
            self.gauge.round.failed += f32::from(place.tries == 1);
            // A server that fails many requests anyway is unlikely to be full.
            let surprise = (1.0 - 3.0 * self.gauge.failing).max(0.0);
            self.withheld += surprise * (1.0 - latency / self.gauge.usual_latency).max(0.0);
            return;
        } else if self.withheld > 0.01 {
            self.withheld -= self.withheld / (self.places() as f32 - self.withheld + 1.0).max(1.0);
        }
        let gap = now.nanos_since(std::mem::replace(&mut self.last_answer, now)) as f32 * 1e-9;
        self.together = if gap > 0.0 { 1 } else { self.together + 1 };
        let class = Class::new(place.kind, outcome == Outcome::Success);
        // A slow command's first answer looks like a pause. The second has starved under an earlier limit.
        if is_excused && (!place.is_early || self.baseline().knows(class))
            || place.is_late() && place.sent < self.search.switched()
        {
            return;
        }
        // A round holds all answers of one moment.
        if gap > 0.0 && self.gauge.is_round_over() {
            self.end_round(now);
        }
        self.gauge.round.time += gap;
        let cost =
            self.gauge.count(class, latency, place.pending, place.had_room || place.is_early, place.is_unheard());
        if place.is_early {
            self.gauge.baseline.summarise(&self.gauge.round);
        }
        if place.is_held() {
            self.gauge.usual_latency += (latency - self.gauge.usual_latency) / 16.0;
            let prompt = self.gauge.unstretched() * cost;
            if latency < prompt {
                self.reach.handle_prompt(place.kind, &self.gauge);
            }
            if self.demand.wants_more() {
                self.search.handle_answer(latency, prompt, place.pending);
            }
        }
    }

    /// The server has answered all that it had, while others wait. If it did so at once and soon, it has been idle. What
    /// looks like a queue in it is then the wait for its next batch, or for a busy relay to read the answers.
    pub fn handle_dry(&mut self, last: &Place, now: Time) {
        let least = match READ_LATE * self.baseline().slowest {
            _ if self.search.is_climbing() => 0.0,
            late if self.gauge.overflows(true) => late,
            late => late.min(BATCH),
        };
        let is_soon = (least..PROMISE.max(self.baseline().allowed())).contains(&(now - last.sent).as_secs_f32());
        if !is_soon || self.together < last.pending.max(2) || self.withheld >= 0.5 {
            return;
        }
        self.reach.handle_dry(DRY, &self.gauge);
        if self.together >= self.places() {
            self.search.raise(DRY, now);
        }
    }

    /// An answer has taken a large part of the timeout, and at least `latency`.
    pub fn handle_jam(&mut self, latency: Duration, now: Time) {
        self.search.brake(latency, now);
    }

    /// A request is overdue, and later ones have been answered. `vanishing`: the share of such that are never answered.
    pub fn handle_overtaken(&mut self, vanishing: f32) {
        self.gauge.round.late += 0.3 + vanishing;
        self.withheld += (1.0 - 0.4 * vanishing) * if self.gauge.strain == Strain::Calm { 0.5 } else { 1.0 };
    }

    /// The server has dropped its late requests. It has been idle for their sake, and not for lack of a higher limit.
    pub fn handle_proof(&mut self) {
        self.spoilt = SPOILT_ROUNDS;
        self.search.repeat_stint();
    }

    /// What the server has done since the last tick.
    pub fn news(&self) -> &Record {
        self.search.news()
    }

    /// `pool` holds the news of all its servers.
    pub fn handle_tick(&mut self, places: &Places, strain: Strain, pool: &Record, now: Time) {
        self.search.handle_news(pool);
        (self.gauge.strain, self.gauge.drops) = (strain, places.late().often_vanish());
        let passed = (now - std::mem::replace(&mut self.last_tick, now)).as_secs_f32().min(LONGEST_TICK);
        if places.late().drain().is_on() {
            // The server is not to blame for this silence.
            self.last_answer = now;
            self.demand.handle_held_back();
        } else {
            self.gauge.round.late += STARVING * places.late().places() as f32 * passed / self.baseline().allowed();
        }
        // No answer will come to free them. The server may be full of another relay's requests, which take their time.
        if places.taken() == 0 && self.withheld > 0.01 {
            self.withheld *= (-passed / self.gauge.usual_latency.max(LEAST_WITHHELD)).exp();
        }
    }

    /// The limit for other instances to use too, while the server is full.
    pub fn to_share(&self, now: Time) -> Option<u32> {
        (self.is_binding(now) && !self.is_growing()).then_some(self.places())
    }

    /// Uses the limit of another instance, whose trials then show what the server does with both. Less than this one
    /// is delivered would idle the server, if the other has less to send.
    pub fn follow(&mut self, places: u32, now: Time) {
        if self.is_binding(now) {
            let size = (places as f32).max((ROOM * self.gauge.delivered()).min(self.search.size()));
            self.search.follow(size, now + FOLLOWING);
        }
    }

    pub fn is_binding(&self, now: Time) -> bool {
        self.demand.has_bound_within(FOLLOWING, now)
    }

    fn end_round(&mut self, now: Time) {
        let (round, usage) = (self.gauge.end_round(), self.demand.end_round(now));
        if self.spoilt > 0 {
            self.spoilt -= 1;
            return;
        }
        // Where requests go out in clumps, the crowd is only half of what was pending.
        let reached = self.reach.end_round(&round.tally, &self.gauge).map(|pending| round.crowd.max(pending as f32));
        self.search.handle_round(&mut self.gauge, &round, usage, reached, now);
        // Costs that include waiting make the server seem larger.
        self.room = ((ROOM * self.gauge.delivered() * self.baseline().ease.min(1.0) + 0.3) as u32).max(1);
        self.is_untried = self.search.is_untried();
    }
}
