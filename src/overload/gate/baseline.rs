//! What each kind of request costs a server while it has room. Times are in seconds.

use std::f32::consts::LN_2;

use super::tally::{Class, Tally};
use crate::wire::Kind;

/// Priority traffic is promised a p99 within this of the server's own, or within twice that p99 if that is more.
pub const PROMISE: f32 = 0.05;
/// An answer is late once it has used this share of the promise. The rest is kept for sending it again.
const LATE: f32 = 0.6;
/// The samples that a cost stands for at most. Heavy tails need about this many to be known within 15%.
const MEMORY: f32 = 400.0;
/// A server may never be seen at ease. So a command's first requests are taken to have had room, and its very first
/// answers set its cost whatever speaks against that.
const FIRST: u8 = 10;
const ANYHOW: f32 = 2.0;
/// The first requests of a command that costs less than this can be sent a few at a time, with little loss.
const QUICK: f32 = 0.03;
/// One answer counts for no more than this many standard deviations, so that a hiccup is not taken for a heavy tail.
const OUTLIER: f32 = 5.0;
/// Fewer samples say too little of the tail for that.
const FEW: f32 = 30.0;
/// Until then an answer after a long silence counts for no more than so many means and standard deviations.
const CREDIBLE: (f32, f32) = (1.5, 3.0);
/// A cost that rests on so many samples is good enough for a storm.
const FIRM: f32 = 40.0;
/// A cost that is set anew stands for this many samples.
const RENEWED: f32 = 24.0;
/// No answer takes less.
const LEAST_COST: f32 = 1e-6;
/// A class that is missing from so many answers no longer says how slow the server is.
const ABSENCE: u64 = 2000;
/// A heavy tail shows in the logarithms long before it does in the variance. What they suggest is taken this many
/// times over, since too much doubt does less harm than too little, but no variation above the second is.
const CAUTION: f32 = 1.5;
const MOST_VARIATION: f32 = 16.0;

/// The bits of a float are nearly its logarithm plus a constant, and much cheaper.
#[inline]
fn log(value: f32) -> f32 {
    value.to_bits() as i32 as f32 * (LN_2 / (1 << 23) as f32)
}

/// A running mean and variance.
#[derive(Clone, Copy, Debug, Default)]
struct Cost {
    weight: f32,
    mean: f32,
    variance: f32,
    /// The same of the logarithms.
    log: f32,
    log_variance: f32,
    /// The mean number that were pending.
    crowd: f32,
    /// Which of the server's answers was the last of this class.
    last_seen: u64,
}

impl Cost {
    #[inline]
    fn add(&mut self, latency: f32, pending: u32) {
        let most = if self.weight < FEW { latency } else { 3.0 * self.mean + OUTLIER * self.variance().sqrt() };
        self.weight = (self.weight + 1.0).min(MEMORY);
        let (share, difference) = (self.weight.recip(), latency.min(most) - self.mean);
        let off = log(latency) - self.log;
        self.log += share * off;
        self.log_variance = (1.0 - share) * (self.log_variance + share * off * off);
        self.mean += share * difference;
        self.crowd += share * (pending as f32 - self.crowd);
        self.variance = (1.0 - share) * (self.variance + share * difference * difference);
    }

    /// Few samples are taken to vary by nearly half, whatever they show.
    #[inline]
    fn variance(&self) -> f32 {
        self.variance + self.mean * self.mean / (5.0 + self.weight)
    }

    /// It lies more deviations out in a heavy tail: 2.3 where the deviation equals the mean, 4.3 at three times it.
    fn p99(&self) -> f32 {
        self.mean + 1.3 * self.variance().sqrt() + self.variance() / self.mean.max(f32::MIN_POSITIVE)
    }
}

#[derive(Debug)]
pub struct Baseline {
    costs: [Cost; Class::COUNT],
    sent: [u8; Kind::ALL.len()],
    answers: u64,
    /// Of the present mix of requests.
    pub mean: f32,
    /// The variance within a class, over the square of the mean.
    pub variation: f32,
    /// The largest cost of a class, and the largest p99.
    pub slowest: f32,
    pub p99: f32,
    /// The mean number that were pending as the costs were learnt, and how many samples that stands for.
    pub crowd: f32,
    samples: f32,
    /// The factor that takes the waiting among that crowd out of the costs.
    pub ease: f32,
}

impl Default for Baseline {
    fn default() -> Baseline {
        let (costs, sent) = Default::default();
        Baseline {
            crowd: 1.0,
            ease: 1.0,
            samples: 0.0,
            costs,
            sent,
            answers: 0,
            mean: PROMISE,
            variation: 0.0,
            slowest: PROMISE,
            p99: PROMISE,
        }
    }
}

impl Baseline {
    /// The delay that priority traffic may meet.
    #[inline]
    pub fn promise(&self) -> f32 {
        PROMISE.max(2.0 * self.p99 * self.ease.min(1.0))
    }

    /// If the true costs are so many times these. Higher ones are mostly distance, which adds nothing to the tail.
    pub fn cost_over_promise(&self, ease: f32) -> f32 {
        let p99 = (self.p99 * ease).min(self.p99 + self.mean * (ease - 1.0).max(0.0));
        self.mean * ease / PROMISE.max(2.0 * p99)
    }

    /// The latency beyond which an answer is late.
    #[inline]
    pub fn allowed(&self) -> f32 {
        self.p99 + LATE * self.promise()
    }

    /// The relative error of the costs.
    pub fn doubt(&self) -> f32 {
        (self.variation / self.costs.iter().map(|cost| cost.weight).sum::<f32>()).sqrt()
    }

    /// The queue, for each request being worked on, that delays by this share of the promise.
    pub fn queue_for(&self, delay: f32) -> f32 {
        delay * self.promise() / self.mean
    }

    /// Of a request that is being sent. The first that are answered would be the quickest.
    #[inline]
    pub fn is_among_first(&mut self, kind: Kind) -> bool {
        let sent = &mut self.sent[kind as usize];
        *sent = sent.saturating_add(1);
        *sent <= FIRST
    }

    /// Whether the command's first requests are still being sent, and will not take long.
    pub fn is_soon_learnt(&self, kind: Kind) -> bool {
        self.sent[kind as usize] < FIRST && self.costs[Class::new(kind, true).index()].mean < QUICK
    }

    /// Whether the class has a cost that a further answer can be judged by.
    pub fn knows(&self, class: Class) -> bool {
        self.costs[class.index()].weight >= ANYHOW
    }

    /// Whether the class's cost rests on more than a few answers.
    #[inline]
    pub fn is_firm(&self, class: Class) -> bool {
        self.costs[class.index()].weight >= FIRM
    }

    /// Whether an answer with so many pending is as good a sample as the few that the class has.
    #[inline]
    pub fn lacks(&self, class: Class, pending: u32) -> bool {
        let cost = &self.costs[class.index()];
        cost.weight < f32::from(FIRST) && pending as f32 <= cost.crowd
    }

    /// Whether costs no longer follow the crowd.
    pub fn is_settled(&self) -> bool {
        self.sent.iter().map(|&count| u32::from(count)).sum::<u32>() >= 4 * u32::from(FIRST)
    }

    /// By what logarithm an answer is slower than is usual for its class. A heavy tail would hide that in a mean.
    #[inline]
    pub fn slowness(&self, class: Class, latency: f32) -> f32 {
        let cost = &self.costs[class.index()];
        if cost.weight < ANYHOW { 0.0 } else { log(latency) - cost.log }
    }

    /// The error that chance leaves in the mean slowness of so many answers.
    pub fn slowness_error(&self, answers: f32) -> f32 {
        let samples = self.costs.iter().map(|cost| cost.weight).sum::<f32>();
        let variance = self.costs.iter().map(|cost| cost.weight * cost.log_variance).sum::<f32>() / samples;
        (variance * (answers.recip() + samples.recip())).sqrt()
    }

    /// What an answer after a long silence may teach. It may have waited in a jam, which would swamp a cost that
    /// rests on few others.
    #[cold]
    pub fn credible(&self, class: Class, latency: f32) -> f32 {
        let cost = &self.costs[class.index()];
        let most = CREDIBLE.0 * cost.mean + CREDIBLE.1 * cost.variance().sqrt();
        if (1.0..FEW).contains(&cost.weight) { latency.min(most) } else { latency }
    }

    /// Returns the class's cost.
    #[inline]
    pub fn learn(&mut self, class: Class, latency: f32, pending: u32, had_room: bool) -> f32 {
        let cost = &mut self.costs[class.index()];
        self.answers += 1;
        cost.last_seen = self.answers;
        if had_room || cost.weight < ANYHOW {
            cost.add(latency, pending);
            self.samples = (self.samples + 1.0).min(2.0 * MEMORY);
            self.crowd += (pending as f32 - self.crowd) / self.samples;
        }
        cost.mean
    }

    /// Takes these latencies, of a time with `crowd` pending, for the costs.
    pub fn renew(&mut self, tally: &Tally, crowd: f32) {
        let stretch = self.stretch(tally);
        (self.crowd, self.samples, self.ease) = (crowd, 2.0 * RENEWED, 1.0);
        for (cost, seen) in self.costs.iter_mut().zip(&tally.classes).filter(|(cost, _)| cost.mean > 0.0) {
            // A class that is never seen must not grow with each renewal, nor dwindle to nothing.
            let guess = stretch.min((4.0 * tally.mean_latency() / cost.mean).max(1.0)).max(LEAST_COST / cost.mean);
            let factor = if seen.count >= 2.0 { seen.latency / seen.count / cost.mean } else { guess };
            // Distance adds no variance, and slower work adds its square.
            let variance = cost.variance * factor * factor.min(1.0);
            *cost = Cost {
                weight: cost.weight.min(seen.count.clamp(4.0, RENEWED)),
                mean: cost.mean * factor,
                variance,
                log: cost.log + factor.ln(),
                log_variance: cost.log_variance / factor.max(1.0).powi(2),
                ..*cost
            };
        }
        self.summarise(tally);
    }

    pub fn summarise(&mut self, mix: &Tally) {
        let is_present = |cost: &Cost| cost.weight > 0.0 && self.answers < cost.last_seen + ABSENCE;
        let known = || self.costs.iter().zip(&mix.classes).filter(|(cost, _)| is_present(cost));
        let sum = |value: fn(&Cost) -> f32| known().map(|(cost, seen)| (seen.count + 0.5) * value(cost)).sum::<f32>();
        let (weight, work, variance) = (sum(|_| 1.0), sum(|cost| cost.mean), sum(Cost::variance));
        let spread = sum(|cost| cost.mean * cost.log_variance) / work;
        if work > 0.0 {
            let most = |value: fn(&Cost) -> f32| known().map(|(cost, _)| value(cost)).fold(0.0, f32::max);
            (self.mean, self.variation, self.slowest, self.p99) =
                (work / weight, variance * weight / (work * work), most(|cost| cost.mean), most(Cost::p99));
            self.variation = self.variation.max((CAUTION * spread.exp_m1()).min(MOST_VARIATION));
        }
    }

    fn work(&self, tally: &Tally) -> f32 {
        self.costs.iter().zip(&tally.classes).map(|(cost, seen)| cost.mean * seen.count).sum::<f32>().max(1e-12)
    }

    /// How many requests the server was in effect working on at once.
    pub fn delivered(&self, tally: &Tally) -> f32 {
        self.work(tally) / tally.time.max(1e-6)
    }

    /// The part of that which is one command's.
    pub fn delivered_of(&self, kind: Kind, tally: &Tally) -> f32 {
        let work = |class: Class| self.costs[class.index()].mean * tally.classes[class.index()].count;
        (work(Class::new(kind, false)) + work(Class::new(kind, true))) / tally.time.max(1e-6)
    }

    /// How many times their cost the answers took.
    pub fn stretch(&self, tally: &Tally) -> f32 {
        tally.latency() / self.work(tally)
    }

    /// Answers that come clearly sooner than their costs prove these too high.
    pub fn is_refuted_by(&self, tally: &Tally) -> bool {
        self.stretch(tally) < 0.94 - 1.8 * self.error(tally)
    }

    /// The wait of the class that waits longest, as a share of the promise.
    pub fn delay(&self, tally: &Tally) -> f32 {
        let waits = tally.major_classes().map(|(class, seen)| seen.latency / seen.count - self.costs[class].mean);
        waits.fold(0.0, f32::max) / self.promise()
    }

    /// Waiting only adds variance, so the latencies' own bounds that of the costs.
    pub fn variation_in(&self, tally: &Tally) -> f32 {
        self.variation.min(tally.variance() / (self.mean * self.mean))
    }

    /// The relative error that chance leaves in what is delivered.
    pub fn error(&self, tally: &Tally) -> f32 {
        (self.variation_in(tally) / tally.answers).sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answers(baseline: &mut Baseline, kind: Kind, count: usize, latency: f32, had_room: bool) -> Tally {
        let mut tally = Tally::default();
        for _ in 0..count {
            baseline.learn(Class::new(kind, true), latency, 1, had_room);
            tally.count(Class::new(kind, true), latency, false);
        }
        baseline.summarise(&tally);
        tally
    }

    #[test]
    fn one_slow_answer_to_a_rare_command_is_forgotten() {
        let baseline = &mut Baseline::default();
        answers(baseline, Kind::Pur, 1, 3.0, true);
        answers(baseline, Kind::Uar, 100, 0.001, true);
        assert_eq!(baseline.slowest, 3.0);
        answers(baseline, Kind::Uar, 2000, 0.001, true);
        assert_eq!(baseline.slowest, 0.001);
    }

    #[test]
    fn a_command_that_comes_back_after_many_renewals_gets_its_cost_back() {
        let baseline = &mut Baseline::default();
        answers(baseline, Kind::Pur, 10, 0.005, true);
        for _ in 0..500 {
            answers(baseline, Kind::Uar, 3000, 0.001, true);
            let near = answers(baseline, Kind::Uar, 20, 0.0008, false);
            baseline.renew(&near, 1.0);
        }
        let storm = answers(baseline, Kind::Pur, 20, 0.005, false);
        baseline.renew(&storm, 1.0);
        assert!((0.999..1.001).contains(&baseline.stretch(&storm)), "{baseline:?}");
    }

    #[test]
    fn a_server_that_moves_to_and_fro_inflates_no_cost() {
        let baseline = &mut Baseline::default();
        answers(baseline, Kind::Pur, 10, 0.001, true);
        for _ in 0..50 {
            answers(baseline, Kind::Uar, 3000, 0.001, true);
            let far = answers(baseline, Kind::Uar, 20, 0.1, false);
            baseline.renew(&far, 1.0);
        }
        answers(baseline, Kind::Pur, 1, 0.1, false);
        assert!(baseline.slowest < 0.5, "{baseline:?}");
    }
}
