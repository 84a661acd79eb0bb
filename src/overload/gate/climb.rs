//! Raising the limit quickly for as long as the server keeps up with it.

use super::gauge::{Gauge, PERIOD_ANSWERS, Round, Strain, UNSTRETCHED};

/// Latency and cost are compared over about two dozen answers.
const SMOOTHING: f32 = 0.96;
/// The limit runs ahead of what is delivered by at most this factor: a doubling, and the time to hear of it.
pub const LEAD: f32 = 2.6;
/// A server that delivers less than this share of what it is sent is starving or dropping the rest.
const KEEPING_UP: f32 = 0.6;
/// More failed requests than this for each one served are no accident. A late one counts as three.
const TROUBLE: f32 = 0.15;
/// The failures that a server has anyway raise that by this many times their share, since they come in waves.
const USUAL: f32 = 5.0;
/// A server that has been full for this share of a period will not be sent much more.
const RISING: f32 = 0.5;
/// A server that fails requests may never answer slowly. It is full if the limit has not grown for so many periods.
const STALLED: f32 = 3.0;

/// A limit that prompt answers have raised by this factor is not level.
const GROWTH: f32 = 1.4;

#[derive(Debug)]
pub struct Climb {
    latency: f32,
    prompt: f32,
    /// The limit stays between these. The first has proved its worth.
    floor: f32,
    ceiling: f32,
    /// For how many seconds the limit has bound without growing, and what it was at first.
    level: f32,
    level_size: f32,
    /// Whether the server has been keeping up, so that the limit may soon be much higher.
    pub is_rising: bool,
}

impl Climb {
    pub fn from(floor: f32) -> Climb {
        Climb {
            latency: 0.0,
            prompt: 0.0,
            floor,
            ceiling: LEAD * floor,
            level: 0.0,
            level_size: floor,
            is_rising: true,
        }
    }

    /// Whether this answer earns one more place, which doubles the limit in each latency. `prompt` is the most that it
    /// would take without a queue.
    #[inline]
    pub fn earns_place(&mut self, latency: f32, prompt: f32, pending: u32, size: f32) -> bool {
        (self.latency, self.prompt) = (SMOOTHING * self.latency + latency, SMOOTHING * self.prompt + prompt);
        self.latency < self.prompt && size < self.ceiling && 2.5 * pending as f32 > size
    }

    /// Moves the limit toward the target. Returns whether it has arrived, and the server is full.
    pub fn handle_round(&mut self, size: &mut f32, gauge: &Gauge, round: &Round, has_bound: bool) -> bool {
        let (baseline, recent, target) = (&gauge.baseline, &gauge.recent, gauge.target());
        let (delivered, margin) = (baseline.delivered(&round.tally), 1.0 + baseline.error(&round.tally));
        let is_troubled = is_troubled(gauge);
        let most = delivered.max(gauge.delivered());
        let keeps_up = !is_troubled && (!has_bound || most * margin > KEEPING_UP * round.crowd);
        self.ceiling = if keeps_up { LEAD * most } else { 0.0 };
        self.is_rising = true;
        if !has_bound {
            // A limit that is not used sinks to what a sudden storm could fill without harm.
            let least = gauge.harmless().max(2.5 * round.crowd).max(3.0);
            *size = least.clamp(*size * round.tally.fading(), *size);
            (self.floor, self.level) = (0.0, 0.0);
            return false;
        } else if target > 1.06 * *size && !is_troubled {
            *size = if baseline.is_settled() { target.min(2.0 * *size) } else { *size };
            self.level = 0.0;
            return false;
        } else if gauge.strain != Strain::Calm
            && (!keeps_up || baseline.stretch(&round.tally) > UNSTRETCHED.powi(2) * margin)
        {
            *size = size.min((1.1 * target).max(1.2 * delivered).max(*size / 2.0).max(self.floor));
        }
        if self.level == 0.0 || *size > GROWTH * self.level_size + 1.0 && keeps_up {
            (self.level, self.level_size) = (0.0, *size);
        }
        self.level += round.tally.time;
        let is_full = is_troubled || gauge.stretch() > gauge.unstretched() || !keeps_up && recent.late > 0.0;
        let is_stalled = recent.failed > 0.0 && self.level > STALLED * gauge.period();
        let is_sure = (is_full || is_stalled) && recent.answers >= PERIOD_ANSWERS;
        self.is_rising = !is_sure || self.level < RISING * gauge.period();
        is_sure && self.level >= gauge.period()
    }
}

fn is_troubled(gauge: &Gauge) -> bool {
    gauge.recent.failed + 3.0 * gauge.recent.late > (TROUBLE + USUAL * gauge.failing) * gauge.recent.answers + 2.0
}
