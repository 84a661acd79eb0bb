//! Which margin makes a server deliver more, found by using each in turn.

use std::time::Duration;

use super::baseline::Summary;
use crate::time::{Time, nanos};

/// A phase is this many mean costs long, so that most of its requests meet only its own margin, and at least 134 ms.
const PHASE_COSTS: f32 = 5.0;
const SHORTEST_PHASE: u64 = 1 << 27;
/// The answers that each margin's figure stands for: enough to tell a difference of 5%.
const MEMORY: f32 = 500.0;
/// Fewer than this decide nothing.
const FEW: f32 = 24.0;
/// A lead counts from this many standard errors on. The tight margin must also be better by this share.
const CLEAR_LEAD: f32 = 1.0;
const WORTH: f32 = 0.03;
/// A trial runs until each margin has had so many answers, and then in one cycle of so many.
const ENOUGH: f32 = 150.0;
const REPEAT: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Margin {
    Wide,
    Tight,
}

/// Answers, the sum of their costs, and the time that they took.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub answers: f32,
    pub work: f32,
    pub time: f32,
}

impl Tally {
    #[inline]
    pub fn add(&mut self, answers: f32, work: f32, time: f32) {
        *self = Tally { answers: self.answers + answers, work: self.work + work, time: self.time + time };
    }

    pub fn keep(&mut self, share: f32) {
        *self = Tally { answers: self.answers * share, work: self.work * share, time: self.time * share };
    }

    /// How many requests the server was in effect working on at once. NaN while the tally is empty.
    #[inline]
    pub fn delivered(&self) -> f32 {
        self.work / self.time
    }
}

/// Phases are a power of two long and follow the wall clock, so instances that share a server try a margin together.
#[derive(Debug)]
pub struct Trial {
    epoch: Duration,
    phase: u64,
    phase_end: Time,
    /// Of the present phase. An even and an odd one make a cycle.
    number: u64,
    tallies: [Tally; 2],
    answers: f32,
    is_first: bool,
    /// Of the tight margin. NaN until both have been tried.
    lead: f32,
}

impl Trial {
    /// `epoch` is the wall-clock time at [`Time::ZERO`].
    pub fn new(epoch: Duration) -> Trial {
        let (phase_end, number, tallies) = Default::default();
        Trial { epoch, phase: SHORTEST_PHASE, phase_end, number, tallies, answers: 0.0, is_first: true, lead: f32::NAN }
    }

    pub fn epoch(&self) -> Duration {
        self.epoch
    }

    pub fn forget(&mut self) {
        (self.tallies, self.answers, self.is_first, self.lead) = (Default::default(), 0.0, true, f32::NAN);
    }

    /// The wide margin is used until the next repeat.
    pub fn dismiss(&mut self) {
        self.lead = self.lead.min(0.0);
    }

    /// By Little's law, which needs no guess at which answers belong to a stretch of time.
    #[inline]
    pub fn count(&mut self, margin: Margin, cost: f32, latency: f32, pending: u32) {
        self.tallies[margin as usize].add(1.0, cost, latency / pending.max(1) as f32);
        self.answers += 1.0;
    }

    /// Returns whether a cycle has ended.
    pub fn handle_tick(&mut self, costs: &Summary, now: Time) -> bool {
        if now < self.phase_end {
            return false;
        }
        let was_running = self.is_running();
        let clock = nanos(self.epoch + (now - Time::ZERO));
        self.number = clock / self.phase;
        let wanted = ((PHASE_COSTS * costs.mean).max(costs.p99) * 1e9) as u64;
        if self.number.is_multiple_of(4) && wanted > self.phase {
            self.phase *= 2;
        } else if self.number.is_multiple_of(2) && self.phase > SHORTEST_PHASE.max(5 * wanted / 2) {
            self.phase /= 2;
        }
        self.phase_end = now + Duration::from_nanos(self.phase - clock % self.phase);
        let [wide, tight] = self.tallies;
        // Even costs leave the noise of the mix of requests, and no number of samples removes all doubt.
        let error = ((costs.variation + 0.05) * (wide.answers.recip() + tight.answers.recip())).sqrt() + 0.01;
        if self.number.is_multiple_of(2) && was_running && wide.answers.min(tight.answers) >= FEW {
            self.lead = ((tight.delivered() / wide.delivered()).ln() - WORTH) / error;
            self.is_first = self.answers < 2.0 * ENOUGH;
            let share = if self.is_first { 1.0 } else { 0.7 };
            self.tallies.iter_mut().for_each(|tally| tally.keep((MEMORY / wide.answers).min(share)));
        }
        self.number.is_multiple_of(2)
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.is_first || self.number % (2 * REPEAT) < 2
    }

    pub fn margin(&self) -> Margin {
        let is_tight = if self.is_running() { self.number.is_multiple_of(2) } else { self.lead > CLEAR_LEAD };
        if is_tight { Margin::Tight } else { Margin::Wide }
    }

    pub fn favours_tight(&self) -> bool {
        self.lead > 0.0
    }

    /// Whether the tight margin clearly delivers less than this share of what the wide one does.
    #[inline]
    pub fn tight_is_below(&self, share: f32) -> bool {
        self.lead < -CLEAR_LEAD && self.tallies[1].delivered() < share * self.tallies[0].delivered()
    }

    /// What the server has delivered with either margin.
    pub fn proven(&self) -> f32 {
        if self.lead.is_nan() { 0.0 } else { self.tallies[0].delivered().min(self.tallies[1].delivered()) }
    }
}
