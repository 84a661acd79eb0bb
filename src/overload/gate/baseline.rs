//! How a server behaves while it has room: what each kind of request costs, and how many end badly anyway.
//! Times are in seconds.

use crate::wire::Kind;

/// Priority traffic is promised a p99 within this of the server's own, or within twice that p99 if that is more.
const PROMISE: f32 = 0.05;
/// The p99 lies about this many standard deviations above the mean, from even costs to heavy tails.
const P99_DEVIATIONS: f32 = 2.5;
/// The samples that a mean stands for at most. Heavy tails need about this many to be known within 15%.
const MEMORY: f32 = 256.0;
/// A mean of fewer is little more than a guess.
const FEW: f32 = 8.0;
const FIRST: u8 = 20;
/// With fewer samples of a server that had room, the costs may be those of its queue.
const ENOUGH: u32 = 50;

/// A server whose troubles are rarer than this while it has room has none to speak of.
pub const RARE: f32 = 0.02;

/// A running mean and variance.
#[derive(Clone, Copy, Debug, Default)]
struct Spread {
    weight: f32,
    mean: f32,
    variance: f32,
}

impl Spread {
    #[inline]
    fn add(&mut self, value: f32) {
        self.weight += 1.0;
        let (share, difference) = (self.weight.recip(), value - self.mean);
        self.mean += share * difference;
        self.variance = (1.0 - share) * (self.variance + share * difference * difference);
    }

    /// Few samples are taken to vary by half, whatever they show.
    fn p99(&self) -> f32 {
        self.mean + P99_DEVIATIONS * (self.variance + self.mean * self.mean / (4.0 + self.weight)).sqrt()
    }
}

/// A command, and one fact that splits it in two: for costs, whether it was carried out; for trouble, whether it is a
/// later step of a registration, which a user who always fails never reaches.
#[derive(Clone, Copy, Debug)]
pub struct Class(pub Kind, pub bool);

impl Class {
    #[inline]
    fn index(self) -> usize {
        2 * self.0 as usize + usize::from(self.1)
    }
}

/// Of all classes together.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub mean: f32,
    pub p99: f32,
    /// The largest of the classes' costs, and their sum, which no change in the mix of requests moves.
    pub slowest: f32,
    pub total: f32,
    /// The variance within a class, over the square of the mean.
    pub variation: f32,
}

#[derive(Debug)]
pub struct Baseline {
    costs: [Spread; 2 * Kind::ALL.len()],
    cost: Spread,
    /// Of 1 for a request that failed or was late, and 0 for any other.
    troubles: [Spread; 2 * Kind::ALL.len()],
    trouble: Spread,
    sent: [u8; Kind::ALL.len()],
    samples: u32,
    crowd: u32,
    summary: Summary,
    allowed: f32,
}

impl Default for Baseline {
    fn default() -> Baseline {
        let (costs, cost, troubles, trouble) = Default::default();
        let summary = Summary { mean: PROMISE, p99: PROMISE, slowest: PROMISE, total: PROMISE, variation: 0.0 };
        Baseline {
            costs,
            cost,
            troubles,
            trouble,
            sent: Default::default(),
            samples: 0,
            crowd: 0,
            summary,
            allowed: 2.0 * PROMISE,
        }
    }
}

impl Baseline {
    #[inline]
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// While the costs rest on answers from a server that may have been crowded: the most that were then pending.
    pub fn guessed_at(&self) -> Option<u32> {
        (self.samples < ENOUGH).then_some(self.crowd)
    }

    /// How many times too low the p99 may be: a heavy tail shows only in hundreds of samples.
    #[inline]
    pub fn doubt(&self) -> f32 {
        1.0 + (1.0 - self.samples as f32 / MEMORY).max(0.0) * self.summary.variation.min(1.5)
    }

    /// The delay that priority traffic may meet.
    #[inline]
    pub fn promise(&self) -> f32 {
        PROMISE.max(2.0 * self.summary.p99)
    }

    /// The latency beyond which an answer is late. Half the promise is kept back, since we hear of it after the fact.
    #[inline]
    pub fn allowed(&self) -> f32 {
        self.allowed
    }

    /// The same, for a class that may be slower than all that are common.
    pub fn allowed_for(&self, class: Class) -> f32 {
        self.summary.p99.max(self.costs[class.index()].p99()) + self.promise() / 2.0
    }

    /// The share of a class, and of all requests, that fail or are late whatever the load.
    #[inline]
    pub fn trouble(&self, class: Class) -> (f32, f32) {
        (self.troubles[class.index()].mean, self.trouble.mean)
    }

    pub fn usual_trouble(&self) -> f32 {
        self.trouble.mean
    }

    /// Whether a request that is being sent is among the first of its kind. Those count however crowded the server
    /// is. The first that are answered would be the quickest.
    #[inline]
    pub fn is_among_first(&mut self, kind: Kind) -> bool {
        let sent = &mut self.sent[kind as usize];
        *sent = sent.saturating_add(1);
        *sent <= FIRST
    }

    /// Returns the class's cost. `crowd` is what was pending, unless the server had room. `may_do`: it has not been
    /// seen with room, and a cost that is too high is the lesser evil, since it loses no throughput.
    #[inline]
    pub fn learn_cost(&mut self, class: Class, latency: f32, crowd: Option<u32>, may_do: bool) -> f32 {
        let is_new = self.costs[class.index()].weight < FEW;
        if crowd.is_none() || self.costs[class.index()].weight < 2.0 || may_do && self.cost.weight < MEMORY {
            self.costs[class.index()].add(latency);
            self.cost.add(latency);
            self.samples = self.samples.saturating_add(crowd.is_none().into());
            self.crowd = self.crowd.max(crowd.unwrap_or(0));
        }
        if is_new {
            self.summarise();
        }
        self.costs[class.index()].mean
    }

    /// Of a request that was sent while the server had room.
    #[inline]
    pub fn learn_trouble(&mut self, class: Class, is_trouble: bool) {
        for share in [&mut self.troubles[class.index()], &mut self.trouble] {
            share.weight = share.weight.max(FEW);
            share.add(f32::from(is_trouble));
        }
    }

    /// Old samples give way to new ones, and quickly if the server may have changed.
    pub fn age(&mut self, is_doubted: bool) {
        for spread in self.costs.iter_mut().chain(&mut self.troubles).chain([&mut self.cost, &mut self.trouble]) {
            spread.weight = spread.weight.min(if is_doubted { 2.0 * FEW } else { MEMORY.max(spread.weight / 2.0) });
        }
    }

    pub fn summarise(&mut self) {
        let seen = || self.costs.iter().filter(|class| class.weight > 0.0);
        let (weight, mean) = (seen().map(|class| class.weight).sum::<f32>(), self.cost.mean.max(1e-6));
        if weight > 0.0 {
            self.summary = Summary {
                mean,
                p99: seen().map(Spread::p99).fold(0.0, f32::max).min(self.cost.p99()),
                slowest: seen().map(|class| class.mean).fold(mean, f32::max),
                total: seen().map(|class| class.mean).sum::<f32>().max(mean),
                variation: seen().map(|class| class.weight * class.variance).sum::<f32>() / (weight * mean * mean),
            };
            self.allowed = self.summary.p99 + self.promise() / 2.0;
        }
    }
}
