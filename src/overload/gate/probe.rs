//! Doubling the limit of a server that delivers far less than it did, to learn why.

use super::trial::Tally;

/// The answers that are compared, before the doubling and after it.
const SAMPLE: f32 = 48.0;
/// Smaller differences between two such samples may be chance.
const CLEAR: f32 = 1.15;
/// After a probe that did harm there is none for so many cycles.
const REST: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// It has room at latencies that its costs call a long queue.
    FurtherAway,
    LessCapacity,
    SlowsWhenCrowded,
}

#[derive(Debug, Default)]
pub struct Probe {
    running: Option<Parts>,
    rest: u8,
}

/// While the change sets in, before the doubling, while that sets in, and after.
#[derive(Debug, Default)]
struct Parts {
    tallies: [Tally; 4],
    latencies: [f32; 4],
    present: usize,
}

impl Probe {
    #[inline]
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub fn doubles(&self) -> bool {
        self.running.as_ref().is_some_and(|parts| parts.present > 1)
    }

    pub fn handle_cycle(&mut self) {
        self.rest = self.rest.saturating_sub(1);
    }

    /// Nothing is doubled unless `is_wanted` lasts. `is_all_late`: hardly any answer comes in time.
    pub fn handle_round(
        &mut self,
        (round, latency): (Tally, f32),
        places: u32,
        is_wanted: bool,
        is_all_late: bool,
    ) -> Option<Finding> {
        if !is_wanted && !self.doubles() {
            self.running = None;
            return None;
        }
        let Parts { tallies, latencies, present } = self.running.get_or_insert_default();
        tallies[*present].add(round.answers, round.work, round.time);
        latencies[*present] += latency;
        *present += usize::from(tallies[*present].answers >= if *present % 2 == 0 { places as f32 } else { SAMPLE });
        let [_, before, _, after] = *tallies;
        let is_no_slower = latencies[3] / after.work < CLEAR * latencies[1] / before.work;
        let finding = match *present {
            2 if self.rest > 0 => Finding::SlowsWhenCrowded,
            ..4 => return None,
            // A server that starves its oldest requests also answers the others no slower, but not all of them late.
            _ if is_no_slower && (after.delivered() > CLEAR * before.delivered() || is_all_late) => {
                Finding::FurtherAway
            }
            _ if after.delivered() < before.delivered() => {
                self.rest = REST;
                Finding::SlowsWhenCrowded
            }
            _ => Finding::LessCapacity,
        };
        self.running = None;
        Some(finding)
    }
}
