//! Which limit is best, and which other is worth a trial, going by every shape that fits a server's curve.
//!
//! A limit's worth is the logarithm of its throughput, less what its delay, failures and late requests count.

use std::iter::successors;

use super::Bound;
use super::curve::Curve;
use super::gauge::{Gauge, Strain};
use super::shapes::{self, Costs, Fit, NOTCH, notch};

/// The limits to choose from differ by this factor.
const RUNG: f32 = 1.12;
/// What was sent cannot be taken back, so the limit rises by a smaller factor than it may fall.
const MOST_RISE: f32 = 1.6;
const MOST_FALL: f32 = 5.0;
/// The error of costs that were learnt at ease, and of those that were not, beside what chance explains.
const SURE: f32 = 0.06;
const UNSURE: f32 = 0.3;
/// A server that kept up with its load was not full, so costs that were learnt at ease include little waiting. They are
/// trusted most while the load may still fit, since a limit that is too low would then lose requests.
const TRUST: f32 = 2.0;
const CALM_TRUST: f32 = 6.0;
/// What a failed request counts against a limit, in answers. It is sent again at little cost, but where many fail,
/// registrations are lost half done. So the square of their share counts too.
const FAILED: f32 = 0.4;
const FAILED_AGAIN: f32 = 1.25;
const LATE: f32 = 1.2;
/// A higher limit must buy this much throughput for each share that it adds: at the least, and once the mean
/// delay has passed this share of the promise.
const LEAST_PRICE: f32 = 0.01;
const MOST_PRICE: f32 = 0.5;
const DEAR_DELAY: f32 = 0.75;
/// Where every request waits, it could only take from another relay. So it must buy this much more, times the stretch.
const GREED: f32 = 0.4;
/// Outside a storm, serving everyone matters more, so delay and lateness count for this much less.
const CALM: f32 = 0.3;
/// What a trial may teach pays off for so many stints. Its prospects must exceed its cost by the second.
const HORIZON: f32 = 12.0;
const WORTHWHILE: f32 = 0.003;
/// It may be repeated about so often before it must have told anything.
const REPEATS: f32 = 5.0;
/// No trial is expected to delay by more than this share of the promise, unless the best limit comes near it.
const MOST_DELAY: f32 = 0.25;
/// Failures or late requests hold a limit if a somewhat higher one would have these shares of them.
const MANY_FAILED: f32 = 0.08;
const MANY_LATE: f32 = 0.02;
/// Until requests are refused, this share of late ones is no reason to risk idle threads. Heavy tails make them common.
const BEARABLY_LATE: f32 = 0.15;
/// A server has room while it turns this share of a higher limit into answers.
const ROOM_SLOPE: f32 = 0.85;
/// Costs that seem too low by this logarithm may hide a queue that others keep full. Close by, that looks the same as
/// distance. So a trial divides the limit by the second, unless half of it has been tried.
const SUSPECT: f32 = 0.7;
const DIP: f32 = 3.0;

#[derive(Clone, Copy, Debug)]
pub struct Advice {
    pub best: f32,
    /// The limit to use next, and the logarithm of what it is expected to deliver.
    pub next: f32,
    pub expected: f32,
    pub bound: Bound,
    /// The logarithm of the factor by which the costs are too high.
    pub excess: f32,
    /// Whether the server had room with the latest limit.
    pub had_room: bool,
}

/// One limit. Its figures are means over the fits.
struct Choice {
    size: f32,
    worth: f32,
    /// As a share of the promise.
    delay: f32,
    /// By fit.
    worths: Vec<f32>,
}

struct Adviser<'a> {
    curve: &'a Curve,
    gauge: &'a Gauge,
    fits: Vec<Fit>,
    /// By fit, the share of the promise that a wait as long as the cost takes.
    delays: Vec<f32>,
    care: f32,
}

impl Advice {
    /// `size` was best so far. A trial has a higher limit if `tries_higher`, and else a lower one. `stint` is how long it
    /// would last.
    pub fn new(curve: &Curve, gauge: &Gauge, size: f32, tries_higher: bool, stint: f32) -> Advice {
        let (baseline, samples) = (&gauge.baseline, curve.samples(gauge));
        let (error, trust) = match gauge.strain {
            _ if !gauge.is_sure_of_costs => (UNSURE, 0.0),
            Strain::Calm => (SURE, CALM_TRUST),
            Strain::Outrun | Strain::Refusing => (SURE, TRUST),
        };
        let doubt = baseline.doubt().powi(2) + error.powi(2);
        let costs = Costs { crowd: notch(baseline.crowd), doubt, trust, stretch: gauge.stretch() };
        let fits = shapes::fit(&samples, notch(size), costs);
        let care = if gauge.strain == Strain::Calm { CALM } else { 1.0 };
        let delays = fits.iter().map(|fit| care * baseline.cost_over_promise((-fit.excess).exp())).collect();
        let adviser = Adviser { curve, gauge, fits, delays, care };

        // A climb has overshot if anything, so the first stint goes no higher.
        let most = if curve.tried() == 0 { size } else { MOST_RISE * size + 0.5 };
        let is_too_late = match gauge.strain {
            Strain::Refusing => gauge.has_late_requests(),
            Strain::Calm | Strain::Outrun => gauge.recent.late > BEARABLY_LATE * gauge.recent.answers,
        };
        let is_troubled = adviser.troubles(RUNG * size).0 > MANY_FAILED || is_too_late;
        let least = if is_troubled { 1.0 } else { gauge.least().clamp(1.0, 2.0 * size) };
        let size = size.max(least);
        let lower = |size: &f32| Some((size / RUNG).round().min(size - 1.0)).filter(|&next| next >= least);
        let higher = |size: &f32| Some((size * RUNG).round().max(size + 1.0)).filter(|&next| next <= most);
        let greed = if size > 1.0 && gauge.is_full() { GREED * gauge.stretch() } else { 0.0 };
        let below = successors(lower(&size), lower).take_while(|next| MOST_FALL * next >= size);
        let above = successors(higher(&size), higher).map(|next| adviser.weigh(next, greed * (next / size).ln()));
        let others: Vec<_> = below.map(|next| adviser.weigh(next, 0.0)).chain(above).collect();
        let present = adviser.weigh(size, 0.0);
        let best = others.iter().fold(&present, |best, other| if other.worth > best.worth { other } else { best });

        let noise = curve.variance_of(stint * gauge.rate(), stint, gauge);
        let may_try = |choice: &&Choice| match tries_higher {
            true => choice.size > best.size && choice.delay < MOST_DELAY.max(MOST_RISE * best.delay),
            false => choice.size < best.size && choice.size >= gauge.least(),
        };
        let trials =
            others.iter().chain([&present]).filter(may_try).map(|trial| (adviser.prospect(trial, best, noise), trial));
        let (_, next) = trials.fold((WORTHWHILE, best), |most, trial| if trial.0 > most.0 { trial } else { most });

        let (excess, latest) = (adviser.mean(|fit| fit.excess), samples.first().map_or(0, |sample| sample.notch));
        let (usual, may_dip) = (size.min(best.size), !tries_higher && gauge.strain == Strain::Refusing && size >= DIP);
        let dips = may_dip && excess < -SUSPECT && curve.lowest_tried().is_some_and(|lowest| 2.0 * lowest > usual);
        let next = if dips { (usual / DIP).round().max(1.0) } else { next.size };
        Advice {
            best: best.size,
            next,
            expected: adviser.mean(|fit| fit.working(notch(next))) + excess,
            bound: adviser.bound(best),
            excess,
            had_room: adviser.mean(|fit| fit.working(latest + 1) - fit.working(latest)) > ROOM_SLOPE * NOTCH,
        }
    }
}

impl Adviser<'_> {
    fn mean(&self, of: impl Fn(&Fit) -> f32) -> f32 {
        self.fits.iter().map(|fit| fit.weight * of(fit)).sum()
    }

    /// The requests that fail for lack of room, and those that are late, for each answer.
    fn troubles(&self, size: f32) -> (f32, f32) {
        let usual = self.gauge.usual_failures();
        let failed = self.curve.guess(size, |tally| (tally.failed / tally.answers - usual).max(0.0));
        (failed, self.curve.guess(size, |tally| tally.late / tally.answers))
    }

    fn weigh(&self, size: f32, handicap: f32) -> Choice {
        let (notch, (failed, late)) = (notch(size), self.troubles(size));
        let trouble = FAILED * failed + FAILED_AGAIN * failed * failed + self.care * LATE * late;
        let harm = handicap + LEAST_PRICE * size.ln() + trouble.ln_1p();
        let mut choice = Choice { size, worth: 0.0, delay: 0.0, worths: Vec::with_capacity(self.fits.len()) };
        for (fit, delay) in self.fits.iter().zip(&self.delays) {
            let delay = delay * fit.wait(notch);
            let worth = fit.working(notch) - harm - MOST_PRICE / 4.0 * (1.0 + (delay / DEAR_DELAY).powi(4)).ln();
            (choice.worth, choice.delay) = (choice.worth + fit.weight * worth, choice.delay + fit.weight * delay);
            choice.worths.push(worth);
        }
        choice
    }

    /// What a trial gains if it turns out better, as far as it can tell that from `noise`, less what it costs.
    fn prospect(&self, trial: &Choice, best: &Choice, noise: f32) -> f32 {
        let (expected, mut gain, mut doubt) = (trial.worth - best.worth, 0.0, 0.0);
        for (fit, (trial, best)) in self.fits.iter().zip(trial.worths.iter().zip(&best.worths)) {
            gain += fit.weight * (trial - best).max(0.0);
            doubt += fit.weight * (trial - best - expected).powi(2);
        }
        expected + HORIZON * gain * doubt / (doubt + noise / REPEATS)
    }

    fn bound(&self, best: &Choice) -> Bound {
        match self.troubles(RUNG * best.size) {
            (failed, _) if failed > MANY_FAILED => Bound::Failures,
            (_, late) if late > MANY_LATE || best.delay > MOST_DELAY => Bound::Latency,
            _ => Bound::Throughput,
        }
    }
}
