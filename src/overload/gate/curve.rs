//! What a server has done with each of the limits that were lately used.

use super::gauge::Gauge;
use super::shapes::{Sample, notch};
use super::tally::Tally;

/// Enough for a climb and the trials after it.
const POINTS: usize = 16;
/// Limits within this share of each other are one point. A climb passes too quickly to tell any closer than the second.
const SAME: f32 = 0.05;
const CLIMB_STEP: f32 = 0.25;
/// The errors that even costs leave: of the mix of requests in each answer, and of their waves in each period.
const MIX_ERROR: f32 = 0.33;
const WAVE_ERROR: f32 = 0.02;
/// Queues take time to form, so a climb sees a server at its best. Its points have this error, stand for at most so
/// many answers, and keep only this share of them after each stint.
const CLIMB_ERROR: f32 = 0.06;
const CLIMB_ANSWERS: f32 = 400.0;
const CLIMB_KEPT: f32 = 0.9;
/// A server is taken to change by this share in each stint, so that a limit which lost is in time tried again.
const DRIFT: f32 = 0.02;
/// The weight of one repeated measurement in the noise, where it counts for at most so many errors.
const NOISE_GAIN: f32 = 0.1;
const OUTLIER: f32 = 3.5;
/// A server has changed if it is off by this share and so many errors. Heavy tails make large errors common.
const CHANGE: f32 = 0.35;
const SURPRISE: f32 = 8.0;
/// What a limit says of the failures at another fades with the square of their distance, at this rate for each answer.
const NEAR: f32 = 0.35;

#[derive(Clone, Copy, Debug)]
struct Point {
    size: f32,
    tally: Tally,
    is_of_climb: bool,
}

#[derive(Debug, Default)]
pub struct Curve {
    /// The latest first.
    points: Vec<Point>,
    /// The variance for one answer that repeated measurements have shown.
    scatter: f32,
}

impl Curve {
    pub fn forget(&mut self) {
        self.points.clear();
    }

    /// How many limits were held for a stint.
    pub fn tried(&self) -> usize {
        self.points.iter().filter(|point| !point.is_of_climb).count()
    }

    pub fn lowest_tried(&self) -> Option<f32> {
        self.points.iter().filter(|point| !point.is_of_climb).map(|point| point.size).reduce(f32::min)
    }

    /// The relative variance of what is delivered, times the answers that it rests on.
    pub fn noise(&self, gauge: &Gauge) -> f32 {
        self.scatter.max(gauge.baseline.variation_in(&gauge.recent) + MIX_ERROR.powi(2))
    }

    pub fn variance(&self, tally: &Tally, gauge: &Gauge) -> f32 {
        self.variance_of(tally.answers, tally.time, gauge)
    }

    pub fn variance_of(&self, answers: f32, time: f32, gauge: &Gauge) -> f32 {
        self.noise(gauge) / answers + WAVE_ERROR.powi(2) * gauge.period() / time
    }

    /// Whether what was delivered is off by more than chance explains.
    pub fn is_surprise(off: f32, variance: f32) -> bool {
        off.abs() > CHANGE + SURPRISE * variance.sqrt()
    }

    /// A round of a climb, with so many pending on average.
    pub fn add_round(&mut self, crowd: f32, mut tally: Tally) {
        let size = ((crowd.max(1.0).ln() / CLIMB_STEP).round() * CLIMB_STEP).exp();
        // By Little's law, since the limit was not that all the time.
        tally.time = tally.latency() / size;
        let mut known = self.take(size, true).unwrap_or_default();
        known.merge(CLIMB_ANSWERS / known.answers, &tally);
        self.put(Point { size, tally: known, is_of_climb: true });
    }

    /// Returns false if the server has changed, and everything is forgotten instead.
    pub fn add_stint(&mut self, size: f32, tally: &Tally, gauge: &Gauge) -> bool {
        for at in 0..self.points.len() {
            let Point { tally, is_of_climb, .. } = &self.points[at];
            let kept =
                if *is_of_climb { CLIMB_KEPT } else { 1.0 / (1.0 + DRIFT.powi(2) / self.variance(tally, gauge)) };
            self.points[at].tally.merge(kept, &Tally::default());
        }
        self.points.retain(|point| point.tally.answers > 1.0);
        let mut known = self.take(size, false).unwrap_or_default();
        if known.answers > 0.0 {
            let off = (gauge.baseline.delivered(tally) / gauge.baseline.delivered(&known)).ln();
            let variance = self.variance(tally, gauge) + self.variance(&known, gauge);
            let seen = (off * off).min(OUTLIER.powi(2) * variance) / (tally.answers.recip() + known.answers.recip());
            if Curve::is_surprise(off, variance) {
                self.forget();
                return false;
            }
            self.scatter += NOISE_GAIN * (seen - self.scatter);
        }
        known.merge(1.0, tally);
        self.put(Point { size, tally: known, is_of_climb: false });
        true
    }

    pub fn samples(&self, gauge: &Gauge) -> Vec<Sample> {
        let variance = |point: &Point| match point.is_of_climb {
            true => self.noise(gauge) / point.tally.answers + CLIMB_ERROR.powi(2),
            false => self.variance(&point.tally, gauge),
        };
        let sample = |point: &Point| Sample {
            // Priority traffic may have kept more pending than the limit.
            notch: notch(point.size.max(point.tally.latency() / point.tally.time)),
            delivered: gauge.baseline.delivered(&point.tally).ln(),
            precision: variance(point).recip(),
        };
        self.points.iter().map(sample).collect()
    }

    /// No more than this share of requests fail whatever the load.
    pub fn most_failing(&self) -> f32 {
        let most = |tally: &Tally| (tally.failed + 1.5 * tally.failed.sqrt() + 1.5) / (tally.failed + tally.answers);
        self.points.iter().map(|point| most(&point.tally)).fold(1.0, f32::min)
    }

    /// What the nearest points say of a kind of trouble, which is taken to grow in proportion to the limit.
    pub fn guess(&self, size: f32, trouble: impl Fn(&Tally) -> f32) -> f32 {
        let (mut sum, mut weights) = (0.0, 0.0);
        for point in &self.points {
            let ratio = size / point.size;
            let weight = (point.tally.answers.min(1000.0).recip() + NEAR * ratio.ln().powi(2)).recip();
            (sum, weights) = (sum + weight * ratio * trouble(&point.tally), weights + weight);
        }
        sum / weights
    }

    fn take(&mut self, size: f32, is_of_climb: bool) -> Option<Tally> {
        let is_same = |point: &Point| point.is_of_climb == is_of_climb && (point.size / size - 1.0).abs() < SAME;
        Some(self.points.remove(self.points.iter().position(is_same)?).tally)
    }

    fn put(&mut self, point: Point) {
        self.points.truncate(POINTS - 1);
        self.points.insert(0, point);
    }
}
