//! The ways in which a server's throughput can follow its limit, and how well each fits what was measured.
//!
//! Every shape rises in proportion to the limit up to a knee. Throughputs are logarithms, so differences are shares.

use std::sync::LazyLock;

/// Limits are told apart in notches of this share.
pub const NOTCH: f32 = 0.06;
/// A shape is known for so many notches on either side of its knee, and the knee is sought within half of that.
const SPAN: i32 = 96;
/// A server has at least one thread, but may share it.
const LEAST_KNEE: i32 = -4;
/// A knee that lies so many notches above the limit is half as likely, since the climb would have gone on.
const FAR_KNEE: f32 = 20.0;
/// In this share of cases the costs are far off, and then typically by so much: the server has moved, or batches.
const WILD_SHARE: f32 = 0.12;
const WILD: f32 = 1.1;
/// No answer comes sooner than its cost. A fit whose costs exceed the latencies by this logarithm is unlikely.
const TOO_DEAR: f32 = 0.4;
/// Even a server that keeps up has so many requests waiting, if it has few threads.
const FEW_WAITING: f32 = 3.0;
/// No shape is exact, so misfit is judged by Student's distribution, with so many degrees of freedom.
const FREEDOM: i32 = 6;
/// A fit that is less likely than this share of the best is dropped.
const UNLIKELY: f32 = 0.003;

/// How sharp the knee is, how much a queue as long as the knee slows the server, and how common that kind is.
const KINDS: [(f64, f64, f32); 11] = [
    // One queue. Distance and uneven costs round the knee.
    (12.0, 0.0, 0.4),
    (4.0, 0.0, 0.18),
    // A queue for each thread, filled in turn or by user.
    (1.7, 0.0, 0.05),
    (1.0, 0.0, 0.06),
    // Slower when crowded.
    (6.0, 0.08, 0.08),
    (6.0, 0.3, 0.14),
    (6.0, 1.0, 0.03),
    (4.0, 3.0, 0.04),
    (1.0, 0.15, 0.02),
    // The same from far away, where most of what is pending is on its way, and a short queue is a crowd.
    (16.0, 1.0, 0.04),
    (24.0, 4.0, 0.04),
];

/// For each notch: what the server works on, over the knee, and how long a request waits, over its cost.
type Shape = [(f32, f32); 2 * SPAN as usize + 1];

static SHAPES: LazyLock<[Shape; KINDS.len()]> = LazyLock::new(|| {
    KINDS.map(|(sharpness, crowding, _)| {
        std::array::from_fn(|index| {
            let pending = (f64::from(index as i32 - SPAN) * f64::from(NOTCH)).exp();
            let busy = (1.0 + pending.powf(-sharpness)).powf(-1.0 / sharpness);
            let working = busy / (1.0 + crowding * (pending - busy)).min(10.0);
            (working.ln() as f32, (pending / working - 1.0) as f32)
        })
    })
});

pub fn notch(size: f32) -> i32 {
    (size.max(1.0).ln() / NOTCH).round() as i32
}

/// What was delivered with one limit, and the inverse of its variance.
pub struct Sample {
    pub notch: i32,
    pub delivered: f32,
    pub precision: f32,
}

/// One shape, with its knee in one place.
pub struct Fit {
    shape: &'static Shape,
    knee: i32,
    /// By how much the costs, and so all that is delivered, are too high.
    pub excess: f32,
    /// How likely it is.
    pub weight: f32,
}

impl Fit {
    /// The requests that the server works on at once.
    pub fn working(&self, notch: i32) -> f32 {
        self.knee as f32 * NOTCH + self.at(notch).0
    }

    /// How long a request waits in the server, over its cost.
    pub fn wait(&self, notch: i32) -> f32 {
        self.at(notch).1
    }

    fn at(&self, notch: i32) -> (f32, f32) {
        self.shape[((notch - self.knee).clamp(-SPAN, SPAN) + SPAN) as usize]
    }
}

/// How far the costs can be trusted.
#[derive(Clone, Copy)]
pub struct Costs {
    /// The notch of what was pending as they were learnt.
    pub crowd: i32,
    /// Their relative variance.
    pub doubt: f32,
    /// A fit by which only a share of that crowd was being worked on is less likely by this power of the share.
    pub trust: f32,
    /// How many times as long the latest answers took.
    pub stretch: f32,
}

/// The weights add up to 1.
pub fn fit(samples: &[Sample], limit: i32, costs: Costs) -> Vec<Fit> {
    let (Costs { crowd, doubt, trust, .. }, least_excess) = (costs, -costs.stretch.ln());
    let precision: f32 = samples.iter().map(|sample| sample.precision).sum();
    let (tame, wild) = (doubt + precision.recip(), WILD * WILD + precision.recip());
    let of_crowd = |working: f32| ((working.exp() + FEW_WAITING) / (crowd as f32 * NOTCH).exp()).min(1.0).powf(trust);
    let mut fits = Vec::with_capacity(KINDS.len() * SPAN as usize / 2);
    for (shape, (.., share)) in SHAPES.iter().zip(KINDS) {
        for knee in ((limit - SPAN / 2).max(LEAST_KNEE)..limit + SPAN / 2).step_by(2) {
            let fit = Fit { shape, knee, excess: 0.0, weight: 0.0 };
            let offs = || samples.iter().map(|sample| (sample.precision, sample.delivered - fit.working(sample.notch)));
            let excess = offs().map(|(precision, off)| precision * off).sum::<f32>() / precision;
            let misfit: f32 = offs().map(|(precision, off)| precision * (off - excess).powi(2)).sum();
            // Waiting among that crowd explains some of the excess.
            let at_ease = fit.working(crowd);
            let bias = (excess + at_ease - crowd as f32 * NOTCH).powi(2);
            let of_costs = (1.0 - WILD_SHARE) * (1.0 + bias / tame / 16.0).powi(-8) / tame.sqrt()
                + WILD_SHARE / (1.0 + bias / wild) / wild.sqrt();
            let of_costs = of_costs * (1.0 + ((least_excess - excess).max(0.0) / TOO_DEAR).powi(2)).powi(-3);
            let of_costs = of_costs * of_crowd(at_ease);
            let of_knee = (1.0 + ((knee - limit).max(0) as f32 / FAR_KNEE).powi(2)).recip();
            let of_samples = (1.0 + misfit / FREEDOM as f32).sqrt().powi(-FREEDOM - samples.len() as i32);
            fits.push(Fit { excess, weight: (share * of_costs * of_knee * of_samples).max(f32::MIN_POSITIVE), ..fit });
        }
    }
    let best = fits.iter().map(|fit| fit.weight).fold(0.0, f32::max);
    fits.retain(|fit| fit.weight >= UNLIKELY * best);
    let total: f32 = fits.iter().map(|fit| fit.weight).sum();
    fits.iter_mut().for_each(|fit| fit.weight /= total);
    fits
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How much more is expected with a limit of 48 than with the last, and how much too high the costs are.
    fn outlook(points: &[(f32, f32)], stretch: f32) -> (f32, f32) {
        let sample =
            |&(size, delivered): &(f32, f32)| Sample { notch: notch(size), delivered: delivered.ln(), precision: 1e3 };
        let (samples, last) = (points.iter().map(sample).collect::<Vec<_>>(), notch(points[points.len() - 1].0));
        let fits = fit(&samples, last, Costs { crowd: notch(2.0), doubt: 0.01, trust: 0.0, stretch });
        let mean = |of: &dyn Fn(&Fit) -> f32| fits.iter().map(|fit| fit.weight * of(fit)).sum::<f32>().exp();
        (mean(&|fit| fit.working(notch(48.0)) - fit.working(last)), mean(&|fit| fit.excess))
    }

    #[test]
    fn three_points_tell_the_kinds_of_server_apart() {
        let [(one_queue, _), (by_user, _), (crowded, _)] =
            [[4.0, 8.0, 8.0], [2.7, 4.8, 6.0], [4.0, 7.0, 5.0]].map(|delivered| {
                outlook(&[(4.0, delivered[0]), (12.0, delivered[1]), (24.0, delivered[2])], 24.0 / delivered[2])
            });
        assert!(
            (0.95..1.05).contains(&one_queue) && by_user > 1.08 && crowded < 0.8,
            "{one_queue} {by_user} {crowded}"
        );
    }

    #[test]
    fn trusted_costs_keep_a_few_noisy_points_from_shrinking_the_server() {
        let samples = [(60.0, 57.0), (80.0, 58.0f32)].map(|(size, delivered)| Sample {
            notch: notch(size),
            delivered: delivered.ln(),
            precision: 100.0,
        });
        let threads = |trust| {
            let fits = fit(&samples, notch(80.0), Costs { crowd: notch(60.0), doubt: 0.01, trust, stretch: 1.4 });
            fits.iter().map(|fit| fit.weight * fit.working(notch(80.0))).sum::<f32>().exp()
        };
        assert!(threads(0.0) < 25.0 && threads(6.0) > 45.0, "{} {}", threads(0.0), threads(6.0));
    }

    #[test]
    fn places_that_are_wasted_are_not_taken_for_distance() {
        let costs = |stretch| outlook(&[(20.0, 5.0), (24.0, 6.0)], stretch).1;
        assert!(costs(4.0) < 0.4 && costs(1.2) > 0.55, "{} {}", costs(4.0), costs(1.2));
    }

    #[test]
    fn a_server_that_has_moved_away_is_not_taken_for_a_full_one() {
        let (gain, costs) = outlook(&[(6.0, 0.3), (12.0, 0.6), (24.0, 1.2)], 20.0);
        assert!(gain > 1.5 && (0.045..0.06).contains(&costs), "{gain} {costs}");
    }
}
