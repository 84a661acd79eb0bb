//! Which of two limits is the better one, found by using each in turn.
//!
//! All figures are differences of logarithms, and so about shares.

use super::gauge::Gauge;
use super::tally::Tally;

/// What a failed request and a late one count against a limit, in answers. A failure is sent again at little cost.
const FAILED: f32 = 0.5;
const LATE: f32 = 1.5;
/// A higher limit must buy at least this much throughput for each share that it adds. The price rises steeply as the
/// delay nears this share of the promise, but a server that turns all that it is sent into answers can always pay it.
const LEAST_PRICE: f32 = 0.01;
const DEAR_DELAY: f32 = 0.5;
const MOST_PRICE: f32 = 0.6;
/// Outside a storm, serving everyone matters more, so delay and lateness count for this much less.
const CALM: f32 = 0.45;
/// The errors that even costs leave: of the mix of requests in each answer, and of their waves in each period.
const MIX_ERROR: f32 = 0.21;
const WAVE_ERROR: f32 = 0.03;
/// A lead of so many errors is clear. Half will do for a higher limit, since too high is the smaller mistake.
const CLEAR: f32 = 1.5;
/// A candidate that is behind by this much, and by twice a clear lead, does not finish its first period.
const HOPELESS: f32 = 0.35;
/// A trial is a draw once its error is this small, or after so many periods.
const PRECISE: f32 = 0.02;
const PERIODS: u8 = 5;
/// A hasty period ends as soon as its mean latency is known within this share.
const HASTY_ERROR: f32 = 0.1;
/// A server has room if answers follow the limit by at least this share, and their latency by less than this.
const ROOM_GAIN: f32 = 0.8;
const ROOM_LATENCY: f32 = 0.2;

#[derive(Clone, Copy, Debug)]
pub struct Side {
    pub size: f32,
    pub tally: Tally,
}

/// The answers of a second, less what the trouble beside them counts.
pub fn worth(tally: &Tally) -> f32 {
    tally.answers / tally.time / (1.0 + (FAILED * tally.failed + LATE * tally.late) / tally.answers)
}

#[derive(Debug)]
pub struct Trial {
    /// The present limit and the candidate.
    sides: [Side; 2],
    tries_candidate: bool,
    period: Tally,
    periods: u8,
    /// The difference is expected to be great, and the present limit has yet to be measured.
    pub is_hasty: bool,
}

/// Of the candidate.
pub struct Verdict {
    pub present: Side,
    pub candidate: Side,
    pub lead: f32,
    pub error: f32,
    pub is_clear: bool,
    /// Whether the server had room with both limits.
    pub has_room: bool,
}

impl Trial {
    pub fn new(present: Side, candidate: f32) -> Trial {
        let (candidate, is_hasty) = (Side { size: candidate, tally: Tally::default() }, present.tally.answers == 0.0);
        Trial {
            sides: [present, candidate],
            tries_candidate: !is_hasty,
            period: Tally::default(),
            periods: 0,
            is_hasty,
        }
    }

    /// The limit to use now.
    #[inline]
    pub fn size(&self) -> f32 {
        self.sides[usize::from(self.tries_candidate)].size
    }

    /// `is_eager`: a lower limit is taken as soon as it proves no worse.
    pub fn handle_round(&mut self, gauge: &Gauge, round: &Tally, is_eager: bool) -> Option<Verdict> {
        self.period.merge(1.0, round);
        self.sides[usize::from(self.tries_candidate)].tally.merge(1.0, round);
        let is_precise =
            self.period.variance() / self.period.answers < (HASTY_ERROR * self.period.mean_latency()).powi(2);
        let is_over = self.is_hasty && is_precise && self.period.time > 0.05 || gauge.is_period(&self.period);
        if self.sides[1].tally.answers > 0.0 {
            self.periods += u8::from(is_over);
            let verdict @ Verdict { lead, error, is_clear, has_room, .. } = self.judge(gauge);
            let is_early = self.periods == 0 && !self.is_hasty && 3.0 * self.period.time > gauge.period();
            let is_no_worse = is_eager && self.sides[1].size < self.sides[0].size && lead > -0.7 * error;
            let is_draw = self.tries_candidate && (error < PRECISE || self.periods >= PERIODS || is_no_worse);
            if is_over && (is_clear || is_draw || has_room && self.is_hasty)
                || is_early && -lead > HOPELESS.max(2.0 * CLEAR * error)
            {
                return Some(verdict);
            }
        }
        if is_over {
            (self.tries_candidate, self.period) = (!self.tries_candidate, Tally::default());
        }
        None
    }

    fn judge(&self, gauge: &Gauge) -> Verdict {
        let (baseline, [present, candidate]) = (&gauge.baseline, self.sides);
        let change = |of: &dyn Fn(&Tally) -> f32| (of(&candidate.tally) / of(&present.tally)).ln();
        let both = |of: &dyn Fn(&Tally) -> f32| of(&candidate.tally) + of(&present.tally);
        let (step, care) = ((candidate.size / present.size).ln(), if gauge.is_storm { 1.0 } else { CALM });

        let gain = change(&|tally| baseline.delivered(tally));
        let gain_variance = both(&|tally| {
            let waves = WAVE_ERROR.powi(2) * gauge.period() / tally.time;
            baseline.error(tally).powi(2) + MIX_ERROR.powi(2) / tally.answers + waves
        });
        let trouble = |tally: &Tally, power| FAILED.powi(power) * tally.failed + (care * LATE).powi(power) * tally.late;
        let harm = change(&|tally| 1.0 + trouble(tally, 1) / tally.answers);
        let harm_variance = both(&|tally| trouble(tally, 2) / (tally.answers + trouble(tally, 1)).powi(2));
        let delay = care * both(&|tally| baseline.delay(tally)) / 2.0;
        let price = (LEAST_PRICE + (delay / DEAR_DELAY).powi(4)).min(MOST_PRICE);

        let (lead, error) = (gain - harm - price * step, (gain_variance + harm_variance).sqrt());
        let is_clear = lead.abs() > CLEAR * error * if lead > 0.0 && step > 0.0 { 0.5 } else { 1.0 };
        let is_flat = |slower: f32| (slower / step).abs() < ROOM_LATENCY;
        let has_room = match self.is_hasty {
            // The costs are wrong, and no use as weights. Only starving would let latency hide a queue.
            true => is_flat(change(&Tally::mean_latency)) && both(&|tally| tally.late) == 0.0,
            false => {
                is_flat(change(&|tally| baseline.stretch(tally)))
                    && gain / step - gain_variance.sqrt() / step.abs() > ROOM_GAIN
            }
        };
        Verdict { present, candidate, lead, error, is_clear, has_room }
    }
}
