//! A stretch of time with one limit. Stints follow the clock, so that the servers of a pool try a higher limit together,
//! and a lower one. Where they share a database, each would otherwise only see what it takes from the others.

use std::time::Duration;

use super::advice::Advice;
use super::curve::Curve;
use super::gauge::Gauge;
use super::kin::Record;
use super::tally::Tally;
use crate::time::Time;

/// A stint has about so many answers, and so many more for each unit of noise up to the third.
const ANSWERS: f32 = 28.0;
const NOISY_ANSWERS: f32 = 18.0;
const MOST_NOISE: f32 = 8.0;
/// It lasts about so many periods, and at least this share of its length if it began late or brings a surprise.
const PERIODS: f32 = 1.25;
const LEAST: f32 = 0.3;
/// A hasty one ends as soon as its error is this small.
const HASTY_ERROR: f32 = 0.1;
/// A server has ample room if this many times its limit is best, and fewer than this share of requests were in trouble.
const AMPLE: f32 = 1.35;
const UNTROUBLED: f32 = 0.01;
/// The failures that it has anyway come in waves, and so count this many times.
const USUAL: f32 = 1.5;

#[derive(Debug)]
pub struct Stint {
    pub size: f32,
    pub tally: Tally,
    /// What the other servers of the pool did meanwhile.
    pub siblings: Record,
    /// The server has just changed, so the limit may soon be very different.
    pub is_hasty: bool,
    /// Whether the server had room in the stint before.
    pub had_room: bool,
    expected: f32,
    length: f32,
    ends: Time,
}

impl Stint {
    /// `best` is the limit that was best so far.
    pub fn next(curve: &Curve, gauge: &Gauge, best: f32, is_hasty: bool, now: Time) -> (Stint, Advice) {
        let answers = ANSWERS + NOISY_ANSWERS * curve.noise(gauge).min(MOST_NOISE);
        // A power of two, so that servers which are much alike agree on it.
        let length = (PERIODS * gauge.period()).max(answers / gauge.rate()).min(60.0).log2().round().exp2();
        let nanos = (length * 1e9) as u64;
        let number = (now.nanos_since(Time::ZERO) + nanos / 2) / nanos;
        let advice = Advice::new(curve, gauge, best, number % 2 == 1, length);
        let ends = Time::ZERO + Duration::from_nanos((number + 1) * nanos);
        (
            Stint {
                size: advice.next,
                tally: Tally::default(),
                siblings: Record::default(),
                is_hasty,
                had_room: advice.had_room,
                expected: advice.expected,
                length,
                ends,
            },
            advice,
        )
    }

    /// After a change, which has spoilt the round or stint that showed it.
    pub fn afresh(size: f32, now: Time) -> Stint {
        let (tally, siblings) = Default::default();
        Stint { size, tally, siblings, is_hasty: true, had_room: false, expected: 0.0, length: 0.0, ends: now }
    }

    /// Whether the climb ended too soon, after a pause or with costs that were off. `best` is the limit that was best
    /// before this stint.
    pub fn shows_ample_room(&self, best: f32, advice: &Advice, curve: &Curve, gauge: &Gauge) -> bool {
        let trouble = curve.guess(self.size, |tally| (tally.late + tally.failed) / tally.answers);
        advice.had_room
            && advice.best > AMPLE * best.max(self.size) + 1.0
            && trouble < UNTROUBLED + USUAL * gauge.usual_failures()
            && gauge.baseline.stretch(&self.tally) < gauge.unstretched()
    }

    /// Returns whether it is over.
    pub fn handle_round(&mut self, round: &Tally, curve: &Curve, gauge: &Gauge, now: Time) -> bool {
        self.tally.merge(1.0, round);
        let off = gauge.baseline.delivered(&self.tally).ln() - self.expected;
        let variance = curve.variance(&self.tally, gauge);
        let is_telling = if self.is_hasty { variance < HASTY_ERROR.powi(2) } else { Curve::is_surprise(off, variance) };
        now >= self.ends && self.tally.time > LEAST * self.length
            || is_telling && self.tally.time > LEAST * gauge.period()
    }
}
