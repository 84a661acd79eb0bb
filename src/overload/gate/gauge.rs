//! What a server is doing now, measured in rounds of about one latency. Times are in seconds.

use std::time::Duration;

use super::baseline::{Baseline, PROMISE};
use super::blame::Blame;
use super::late::Room;
use super::tally::{Class, Tally};

/// A round has at least so many answers and lasts this long, so that neither chance nor one read moves the limit.
const ROUND_ANSWERS: f32 = 8.0;
const ROUND_TIME: f32 = 0.004;
/// A server that has jammed would take seconds to give them. So half as many will do after this many times the
/// latency at which an answer is late, or the second time if that is shorter.
const OVERLONG: f32 = 3.0;
const SLOW_ANSWER: f32 = 0.3;
/// A period is long enough to judge a limit by: it outlasts the pause that a phone makes between its steps, and has
/// so many answers.
const PERIOD_TIME: f32 = 0.16;
pub const PERIOD_ANSWERS: f32 = 32.0;
/// `recent` holds at least so many answers.
const RECENT_ANSWERS: f32 = 80.0;
/// The most that was delivered fades by this share each second.
const FADING: f32 = 0.5;
/// An answer within this many times its cost has not waited.
pub const UNSTRETCHED: f32 = 1.07;
/// Costs that rest on few answers may be too low by two errors. That is allowed for, up to this share.
const MOST_LEEWAY: f32 = 0.18;
/// Slowness is averaged over twice this many answers.
const SLOWNESS_ANSWERS: f32 = 12.0;
/// Where the server should have had room, answers may be this much slower and still teach its costs. With no more
/// pending than the second they do however slow they are, unless the server is passing requests over.
const LENIENCE: f32 = 0.15;
const ALONE: u32 = 2;
/// A server that delivers less than this is mostly idle.
const IDLE: f32 = 0.3;
/// Fewer late requests for each answer than the first are chance. No heavy tail makes as many as the second.
const SOME_LATE: f32 = 0.015;
const MANY_LATE: f32 = 0.1;
/// Latencies that are mostly distance have less variance than this, over the square of their mean.
const UNEVEN: f32 = 0.3;
/// In a storm the queue is this share of what is delivered, and more for uneven costs, which are known less well.
const STORM_QUEUE: f32 = 0.75;
const VARIED_QUEUE: f32 = 0.6;
/// It adds at most this share of the promise on average, which keeps the p99 within it.
const DELAY: f32 = 0.12;
/// Nobody notices a delay of this share, and a very quick server needs it to work in batches.
const TRIFLE: f32 = 0.07;
/// Until requests are refused, the limit allows for a queue that adds this share, since one that is too low would lose
/// requests which the server could have served.
const UNREFUSED_DELAY: f32 = 0.2;
/// Waiting for a server's next batch of answers can stretch every latency this much, although it has idle threads.
const BATCHED: f32 = 2.5;
/// A server that has no more requests than this share of what it delivers has threads to spare.
const FEW: f32 = 0.9;
/// A server's queue is overflowing if it fails or drops more requests than this for each answer, beyond its usual.
const OVERFLOW: f32 = 0.01;
/// If retries mend them, no more than this share of failures are taken for usual. Another relay may cause the rest.
const MOST_USUAL: f32 = 0.1;
/// Failures may be due to a load that is this many times the most that brought none. That fades by this share a second.
const NEW_LOAD: f32 = 1.2;
const LOAD_FADING: f32 = 0.1;

/// How the load compares with what the server can do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strain {
    /// It may well fit.
    #[default]
    Calm,
    /// Requests come much faster than they are served. It may still be a burst.
    Outrun,
    Refusing,
}

#[derive(Debug, Default)]
pub struct Gauge {
    pub baseline: Baseline,
    pub round: Tally,
    pub recent: Tally,
    /// The most that was lately delivered.
    pub best: f32,
    pub usual_latency: f32,
    pub strain: Strain,
    /// Whether its late requests are often never answered, as of the last tick.
    pub drops: bool,
    /// Whether the costs were learnt while the server had room to spare.
    pub is_sure_of_costs: bool,
    /// The share of requests that fail whatever the load, and how many that rests on.
    pub failing: f32,
    chances: f32,
    /// The most work that was offered without unusual failures, and whether there is now clearly more.
    untroubled_load: f32,
    is_load_new: bool,
    /// Of the last answers, and how much of it chance explains.
    slowness: f32,
    slowness_error: f32,
    /// The sum, over the round's answers, of what was pending when each was sent.
    crowds: f32,
    leeway: f32,
}

/// A round that is over.
pub struct Round {
    pub tally: Tally,
    /// The mean number that were pending.
    pub crowd: f32,
}

impl Gauge {
    /// Returns the answer's cost.
    #[inline]
    pub fn count(&mut self, class: Class, latency: f32, pending: u32, had_room: bool, was_unheard: bool) -> f32 {
        // Costs learnt in a queue would make the server seem larger, and so lengthen the queue. This answer has no
        // say in whether it counts, or the slow ones would be left out.
        let is_at_ease = self.slowness < self.slowness_error + if had_room { LENIENCE } else { 0.0 };
        self.slowness += (self.baseline.slowness(class, latency) - self.slowness) / SLOWNESS_ANSWERS;
        let is_suspect = was_unheard && self.strain != Strain::Calm;
        let sample = if is_suspect { self.baseline.credible(class, latency) } else { latency };
        // A cost that rests on two answers which were quick by chance would make all others seem slow, for good.
        let is_needed = || self.strain != Strain::Refusing && self.baseline.lacks(class, pending);
        let teaches = is_at_ease || (had_room && pending <= ALONE || is_needed()) && !self.has_late_requests();
        // In a storm, answers are at ease only by chance. Each such moment would raise the costs a little, without end.
        let is_fixed = self.strain == Strain::Refusing && self.baseline.is_firm(class);
        let cost = self.baseline.learn(class, sample, pending, teaches && !is_fixed);
        self.round.count(class, latency, latency < UNSTRETCHED * cost);
        self.crowds += pending as f32;
        cost
    }

    /// Of a request for which the server seemed to have room. Under a new load, another relay may have taken that.
    #[inline]
    pub fn count_failure(&mut self, is_failure: bool, blame: &Blame) {
        if self.is_load_new || is_failure && self.failing > MOST_USUAL && !blame.are_retries_futile() {
            return;
        }
        self.chances = (self.chances + 1.0).clamp(4.0, RECENT_ANSWERS);
        self.failing = (self.failing + (f32::from(is_failure) - self.failing) / self.chances - 1e-6).max(0.0);
    }

    /// It lasts until as many were answered as were pending, and long enough for the slowest class to appear in it.
    #[inline]
    pub fn is_round_over(&self) -> bool {
        let Tally { answers, time, .. } = self.round;
        time > ROUND_TIME.max(0.5 * self.usual_latency.max(self.baseline.slowest))
            && answers >= if self.recent.answers == 0.0 { ROUND_ANSWERS / 2.0 } else { ROUND_ANSWERS }
            && answers * answers >= self.crowds
            || time > OVERLONG * PERIOD_TIME && self.is_round_overlong()
    }

    #[cold]
    fn is_round_overlong(&self) -> bool {
        let slow = self.baseline.allowed().min(SLOW_ANSWER.max(self.baseline.slowest));
        self.round.answers >= ROUND_ANSWERS / 2.0 && self.round.time > OVERLONG * slow
    }

    pub fn end_round(&mut self) -> Round {
        let tally = std::mem::take(&mut self.round);
        let mut mix = self.recent;
        mix.merge(1.0, &tally);
        self.baseline.summarise(&mix);
        self.slowness_error = self.baseline.slowness_error(2.0 * SLOWNESS_ANSWERS);
        self.leeway = (2.0 * self.baseline.doubt()).min(MOST_LEEWAY);
        Round { crowd: std::mem::take(&mut self.crowds) / tally.answers, tally }
    }

    /// Adds to what is recent, of which no more than this share is kept.
    pub fn remember(&mut self, share: f32, tally: &Tally) {
        let needed = (RECENT_ANSWERS / self.recent.answers).max(2.0 * self.period() / self.recent.time);
        self.recent.merge(share.min(needed), tally);
        let proven = if self.recent.answers > 3.0 * ROUND_ANSWERS { self.delivered() } else { 0.0 };
        self.best = proven.max(self.best * (1.0 - FADING * tally.time.min(1.0)));
        self.review_load(tally);
    }

    fn review_load(&mut self, round: &Tally) {
        let offered = |tally: &Tally| self.baseline.delivered(tally) * (1.0 + tally.failed / tally.answers);
        let (lately, now) = (offered(&self.recent), offered(round));
        if self.is_sure_of_costs && !self.overflows(false) {
            self.untroubled_load = lately.max(self.untroubled_load * (1.0 - LOAD_FADING * round.time.min(1.0)));
        }
        self.is_load_new = self.untroubled_load > 0.0 && lately.max(now) > NEW_LOAD * self.untroubled_load;
    }

    /// Keeps only this share of what is recent.
    pub fn forget(&mut self, kept: f32) {
        self.recent.merge(kept, &Tally::default());
        self.best = 0.0;
    }

    /// Takes what the server did with `crowd` pending for what it does at ease.
    pub fn renew_costs(&mut self, tally: Tally, crowd: f32) {
        self.baseline.renew(&tally, crowd);
        self.recent = tally;
        self.best = self.delivered();
    }

    pub fn delivered(&self) -> f32 {
        self.baseline.delivered(&self.recent)
    }

    /// Answers per second.
    pub fn rate(&self) -> f32 {
        self.recent.answers / self.recent.time
    }

    /// Within this many times their cost, answers show no queue.
    #[inline]
    pub fn unstretched(&self) -> f32 {
        UNSTRETCHED + self.leeway
    }

    pub fn stretch(&self) -> f32 {
        self.baseline.stretch(&self.recent)
    }

    /// Where a climb ends, which suits most servers. A load that may fit is allowed the longest queue that does no harm.
    pub fn target(&self) -> f32 {
        let short = STORM_QUEUE + VARIED_QUEUE * self.baseline.variation.sqrt();
        let short = short.max(self.baseline.queue_for(TRIFLE));
        let queue = self.longest_queue().min(if self.strain == Strain::Calm { f32::INFINITY } else { short });
        self.delivered().max(0.9 * self.best) * (1.0 + queue) + 0.6
    }

    /// For each request that is being worked on.
    pub fn longest_queue(&self) -> f32 {
        self.baseline.queue_for(DELAY)
    }

    /// The lowest limit for a server that is in no trouble, and may have idle threads.
    pub fn least(&self) -> f32 {
        if self.strain == Strain::Refusing || self.is_full() && self.stretch() > BATCHED {
            return 1.0;
        }
        (self.delivered() * (1.0 + self.baseline.queue_for(UNREFUSED_DELAY)) + 0.6).round()
    }

    /// The gauge cannot know `trickle` and `is_certain`, so a drain sets its own.
    pub fn signs_of_room(&self) -> Room {
        let doubt = self.stretch().clamp(1.0, 10.0).powi(2);
        let [usual, longest] =
            [self.baseline.slowest, self.baseline.p99].map(|own| Duration::from_secs_f32(own.max(self.usual_latency)));
        let few = FEW * self.best.max(self.delivered()) / doubt;
        Room { usual, longest, few, doubt, trickle: 0, is_certain: true }
    }

    /// The requests that fail whatever the load, for each answer.
    #[inline]
    pub fn usual_failures(&self) -> f32 {
        self.failing / (1.0 - self.failing).max(0.1)
    }

    /// `drops`: late requests are likely to be lost.
    #[inline]
    pub fn overflows(&self, drops: bool) -> bool {
        let lost = self.recent.failed + if drops { self.recent.late } else { 0.0 };
        lost > (OVERFLOW + self.usual_failures()) * self.recent.answers
    }

    /// Whether requests that are never answered take up so many places that the server mostly has no work. One that
    /// has jammed delivers as little, but is slow or answers them in the end.
    pub fn is_clogged(&self) -> bool {
        let is_prompt = self.recent.mean_latency() < (2.0 * self.baseline.mean).max(PROMISE / 2.0);
        self.drops && self.recent.late > 0.0 && self.delivered() < IDLE && is_prompt
    }

    /// Whether the server has no idle thread, and a queue that shows.
    pub fn is_full(&self) -> bool {
        self.recent.all_waited() && self.baseline.delay(&self.recent) > TRIFLE
    }

    /// What even a server with one thread could be sent at once without delaying anyone much.
    pub fn harmless(&self) -> f32 {
        DELAY * self.baseline.promise() / self.baseline.slowest
    }

    /// Whether the server keeps many requests waiting while it serves newer ones.
    pub fn starves(&self) -> bool {
        !self.drops && self.recent.late > MANY_LATE * self.recent.answers
    }

    /// Whether some requests wait far longer than others. Distance delays all alike.
    pub fn waits_unevenly(&self) -> bool {
        self.has_late_requests() && self.recent.variation() > UNEVEN
    }

    pub fn has_late_requests(&self) -> bool {
        self.recent.late > SOME_LATE * self.recent.answers
    }

    /// Where requests are late, it also lasts long enough for that to show.
    pub fn period(&self) -> f32 {
        let late = if self.has_late_requests() { self.baseline.allowed() } else { 0.0 };
        PERIOD_TIME.max(self.usual_latency).max(1.5 * self.baseline.slowest.max(late))
    }

    pub fn is_period(&self, tally: &Tally) -> bool {
        tally.time >= self.period() && tally.answers >= PERIOD_ANSWERS
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Kind;

    #[test]
    fn an_answer_out_of_a_jam_does_not_swamp_a_young_cost() {
        let cost_under = |strain| {
            let (mut gauge, class) = (Gauge { strain, ..Gauge::default() }, Class::new(Kind::Mar, true));
            for _ in 0..4 {
                gauge.count(class, 0.04, 1, true, false);
            }
            gauge.count(class, 2.0, 2, true, true)
        };
        assert!(cost_under(Strain::Outrun) < 0.06 && cost_under(Strain::Calm) > 0.4);
    }

    #[test]
    fn two_answers_that_were_quick_by_chance_do_not_fix_a_cost() {
        let cost_with = |pending| {
            let (mut gauge, class) = (Gauge::default(), Class::new(Kind::Mar, true));
            gauge.count(class, 0.002, 6, false, false);
            gauge.count(class, 0.002, 6, false, false);
            gauge.slowness = 1.0;
            (0..20).map(|_| gauge.count(class, 0.03, pending, false, false)).last().unwrap()
        };
        assert!(cost_with(6) > 0.02 && cost_with(12) < 0.003);
    }

    #[test]
    fn waves_of_cached_answers_raise_no_cost_in_a_storm() {
        let cost_under = |strain| {
            let (mut gauge, [uar, mar]) = (Gauge::default(), [Kind::Uar, Kind::Mar].map(|kind| Class::new(kind, true)));
            for (class, latency) in [(uar, 0.001), (mar, 0.05)].repeat(40) {
                gauge.count(class, latency, 1, true, false);
            }
            gauge.end_round();
            gauge.strain = strain;
            let waves = [[(uar, 0.001); 60], [(mar, 0.1); 60]].concat().repeat(200);
            waves.into_iter().map(|(class, latency)| gauge.count(class, latency, 20, true, false)).last().unwrap()
        };
        assert!(cost_under(Strain::Calm) > 0.07 && cost_under(Strain::Refusing) == 0.05);
    }

    #[test]
    fn a_slow_answer_teaches_nothing_while_requests_are_passed_over() {
        let cost_with = |late| {
            let (mut gauge, class) = (Gauge::default(), Class::new(Kind::Mar, true));
            (gauge.recent.answers, gauge.recent.late) = (80.0, late);
            let latencies = [0.001; 40].into_iter().chain([0.05; 100]);
            latencies.map(|latency| gauge.count(class, latency, 1, true, false)).last().unwrap()
        };
        assert!(cost_with(0.0) > 0.02 && cost_with(8.0) < 0.002);
    }

    #[test]
    fn a_jammed_server_is_not_taken_for_an_idle_one_however_long_its_tail() {
        let is_clogged = |(latency, drops)| {
            let (mut gauge, class) = (Gauge { drops, ..Gauge::default() }, Class::new(Kind::Mar, true));
            for cost in [0.01, 0.01, 0.01, 0.01, 0.4].repeat(10) {
                gauge.count(class, cost, 1, true, false);
            }
            gauge.end_round();
            (0..4).for_each(|_| gauge.recent.count(class, latency, false));
            (gauge.recent.time, gauge.recent.late) = (3.0, 2.0);
            gauge.is_clogged()
        };
        assert_eq!([(0.09, true), (0.45, true), (0.09, false)].map(is_clogged), [true, false, false]);
    }
}
