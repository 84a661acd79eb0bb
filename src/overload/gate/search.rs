//! Which other limit is worth a trial, and when.

use std::time::Duration;

use super::Bound;
use super::gauge::{Gauge, UNSTRETCHED};
use super::trial::{Side, Verdict, worth};
use crate::time::Time;

/// The factors of the first step down and up. A step down seldom goes so far, since it stops at a tight limit.
const FIRST_DOWN: f32 = 4.0;
const FIRST_UP: f32 = 1.4;
/// Smaller steps are lost in chance, and larger ones do harm.
const LEAST_STEP: f32 = 1.14;
const MOST_STEP: f32 = 3.3;
/// A tight limit is this many times what is delivered, for the error in the costs. Below it, steps are this small.
const TIGHT: f32 = 1.09;
const BELOW_TIGHT: f32 = 1.3;
/// No candidate is expected to delay by more than this share of the promise.
const MOST_DELAY: f32 = 0.4;
/// A direction that has lost rests until its trial has cost this share of throughput, but at most so many trials long.
const BUDGET: f32 = 0.015;
const LONGEST_REST: f32 = 16.0;
/// A server that is worth less than this share of what it was has changed.
const WORSE: f32 = 0.7;
/// If more than this share of its requests are late too, only a deep cut lets it catch up with them.
const STARVING: f32 = 0.08;
/// A candidate that is nearer the target may be behind by so many errors, and any other must lead by so many.
const FAVOUR: f32 = 0.45;
const DOUBT: f32 = 0.8;
/// Failures that differ by this share of the answers depend on the limit.
const MORE_FAILURES: f32 = 0.065;

const DOWN: usize = 0;
const UP: usize = 1;

#[derive(Debug)]
pub struct Search {
    /// For each direction: the factor of its next step, and when that may be tried.
    steps: [f32; 2],
    rests: [Time; 2],
    /// What the winner of the last trial was worth. The rests end if the server does much worse.
    worth: f32,
    /// The direction that goes first if both may.
    next: usize,
    /// Whether the costs are known to be those of a server with room. Until then, a draw that shortens the
    /// latency lowers the limit.
    pub is_sure_of_costs: bool,
    /// What spoke against the last higher limit.
    pub bound: Bound,
}

impl Default for Search {
    fn default() -> Search {
        let (steps, rests) = ([FIRST_DOWN, FIRST_UP], [Time::ZERO; 2]);
        Search { steps, rests, worth: 0.0, next: UP, is_sure_of_costs: false, bound: Bound::Throughput }
    }
}

impl Search {
    /// After a climb. Most servers lose less by too high a limit than by too low a one, so up goes first.
    pub fn restart(&mut self, gauge: &Gauge, is_troubled: bool) {
        let next = if is_troubled || gauge.is_storm && !self.is_sure_of_costs { DOWN } else { UP };
        *self = Search { next, is_sure_of_costs: self.is_sure_of_costs, bound: self.bound, ..Search::default() };
    }

    /// For a server that delivers far less than it did.
    pub fn candidate_after_fall(size: f32, gauge: &Gauge) -> f32 {
        if size < 2.0 || gauge.is_clogged() && size < 16.0 {
            2.0 * size
        } else {
            tight(gauge).clamp(size / FIRST_DOWN, size / 2.0).round().max(1.0)
        }
    }

    pub fn candidate(&self, size: f32, gauge: &Gauge, now: Time) -> Option<f32> {
        let recent = &gauge.recent;
        let is_queued = gauge.stretch() > if gauge.is_storm { 1.2 } else { 1.8 };
        let is_troubled = recent.failed + recent.late > 0.02 * recent.answers;
        let may_fall =
            size > 1.0 && !gauge.is_clogged() && (is_queued || is_troubled || gauge.is_storm && !self.is_sure_of_costs);
        // More could then only queue, or take the share of another relay.
        let may_rise = size == 1.0 || !gauge.is_full();
        let is_worse = worth(recent) * (1.0 + 2.0 * gauge.baseline.error(recent)) < WORSE * self.worth;
        if is_worse && size > 1.0 && recent.late > STARVING * recent.answers {
            return Some(Search::candidate_after_fall(size, gauge));
        }
        let is_open = |&way: &usize| [may_fall, may_rise][way] && (now >= self.rests[way] || is_worse);
        let way = [self.next, 1 - self.next].into_iter().find(is_open)?;
        Some(if way == UP {
            let step = self.steps[UP].max(if self.has_room(gauge) { FIRST_UP } else { 0.0 });
            let most = gauge.delivered() * (1.0 + gauge.baseline.queue_for(MOST_DELAY));
            (size * step).min(most).max(size * LEAST_STEP).round().max(size + 1.0)
        } else {
            let least = if size > 1.2 * tight(gauge) { tight(gauge) } else { size / BELOW_TIGHT };
            (size / self.steps[DOWN]).max(least).round().min(size - 1.0).max(1.0)
        })
    }

    /// Returns the winner, and whether that is the higher limit. A draw goes to the one that is nearer the target.
    pub fn decide(&mut self, verdict: &Verdict, gauge: &Gauge, now: Time) -> (Side, bool) {
        let Verdict { present, candidate, lead, error, is_clear, .. } = *verdict;
        let is_up = candidate.size > present.size;
        let (way, lower, higher) = if is_up { (UP, present, candidate) } else { (DOWN, candidate, present) };
        let distance = |side: Side| (side.size / gauge.target().max(2.0)).ln().abs();
        let is_quicker = gauge.baseline.stretch(&candidate.tally) < 0.95 * gauge.baseline.stretch(&present.tally);
        let is_favoured =
            if self.is_sure_of_costs { distance(candidate) < distance(present) } else { !is_up && is_quicker };
        let failing = |side: Side| side.tally.failed / side.tally.answers;
        let fails_more = failing(higher) - failing(lower) > MORE_FAILURES;
        let needed = error * if is_favoured { -FAVOUR } else { DOUBT };
        let wins = if verdict.has_room && !fails_more { is_up } else { lead > needed };

        let step = higher.size / lower.size;
        self.steps[way] = step.powf(if is_clear && !wins { 0.4 } else { 1.3 }).clamp(LEAST_STEP, MOST_STEP);
        if wins {
            (self.next, self.steps[1 - way]) = (way, step.sqrt().max(LEAST_STEP));
        } else {
            let rest = candidate.tally.time * ((error - lead.min(0.0)) / BUDGET).min(LONGEST_REST);
            (self.next, self.rests[way]) = (1 - way, now + Duration::from_secs_f32(rest));
        }
        let is_late =
            gauge.baseline.delay(&higher.tally) > MOST_DELAY || higher.tally.late > 0.02 * higher.tally.answers;
        self.bound = match () {
            _ if fails_more => Bound::Failures,
            _ if !is_up && !wins => self.bound,
            _ if is_late => Bound::Latency,
            _ => Bound::Throughput,
        };
        self.is_sure_of_costs |= is_clear && wins == is_up;
        let winner = if wins { candidate } else { present };
        self.worth = worth(&winner.tally);
        (winner, wins == is_up)
    }

    /// Whether nothing waits in the server, and nothing has spoken against sending it more.
    pub fn has_room(&self, gauge: &Gauge) -> bool {
        self.bound == Bound::Throughput && gauge.stretch() < UNSTRETCHED && !gauge.has_late_requests()
    }
}

fn tight(gauge: &Gauge) -> f32 {
    TIGHT * gauge.best.max(gauge.delivered()) + 0.3
}
