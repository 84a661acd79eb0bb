//! A slow start for the later steps of a registration. A storm begins with a wave of UARs, which many servers answer
//! from a cache. The limit that they earn would be far too high for the MARs that follow.

use super::climb::LEAD;
use super::gauge::Gauge;
use super::places::Places;
use super::tally::Tally;
use crate::wire::Kind;

const STEPS: [Kind; 2] = [Kind::Mar, Kind::Sar];
/// So many may be pending while their cost is being learnt, since waiting would inflate it.
const LEARNING: f32 = 2.0;
/// After that, chance alone seldom brings so many more than usual.
const LEAST: f32 = 4.0;

#[derive(Debug)]
pub struct Reach {
    /// How many of each step may be pending.
    most: [f32; STEPS.len()],
    /// The most requests of any kind that were pending as it held one back in this round, if it did.
    bound_at: Option<u32>,
    /// Which steps last did.
    is_reached: [bool; STEPS.len()],
}

impl Default for Reach {
    fn default() -> Reach {
        Reach { most: [LEARNING; STEPS.len()], bound_at: None, is_reached: [false; STEPS.len()] }
    }
}

impl Reach {
    /// Whatever the next request is, since the queue keeps its order.
    #[inline]
    pub fn admits(&mut self, places: &Places) -> bool {
        let admits = STEPS.iter().zip(self.most).all(|(&kind, most)| (places.awaited_of(kind) as f32) < most);
        if !admits {
            self.bound_at = self.bound_at.max(Some(places.taken()));
            self.is_reached = std::array::from_fn(|at| places.awaited_of(STEPS[at]) as f32 >= self.most[at]);
        }
        admits
    }

    /// The server has answered all that it had at once, and so been idle.
    pub fn handle_dry(&mut self, factor: f32, gauge: &Gauge) {
        for ((kind, most), is_reached) in
            STEPS.into_iter().zip(&mut self.most).zip(std::mem::take(&mut self.is_reached))
        {
            if is_reached && !gauge.baseline.is_soon_learnt(kind) {
                *most *= factor;
            }
        }
    }

    /// Of an answer that did not wait in the server.
    #[inline]
    pub fn handle_prompt(&mut self, kind: Kind, gauge: &Gauge) {
        if self.bound_at.is_some()
            && !gauge.baseline.is_soon_learnt(kind)
            && let Some(at) = STEPS.iter().position(|&step| step == kind)
        {
            self.most[at] += 1.0;
        }
    }

    /// If it has held a request back, returns the most that were then pending.
    pub fn end_round(&mut self, round: &Tally, gauge: &Gauge) -> Option<u32> {
        let (lead, least) = (LEAD.max(1.0 + gauge.longest_queue()), gauge.harmless().max(LEAST));
        for (&kind, most) in STEPS.iter().zip(&mut self.most).filter(|(kind, _)| !gauge.baseline.is_soon_learnt(**kind))
        {
            *most = (lead * gauge.baseline.delivered_of(kind, round) + least).max(*most * round.fading());
        }
        self.bound_at.take()
    }
}
