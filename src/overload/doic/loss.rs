//! The loss algorithm (RFC 7683 §6), taking its share from the least important requests up.

use std::time::Duration;

use crate::overload::Lane;
use crate::time::Time;

/// The mix of lanes is judged over about this many requests.
const MIX_WINDOW: f32 = 2048.0;
/// Ordinary requests assumed at the start, so that the first emergency and MPS ones are spared.
const PRIOR: f32 = 64.0;
/// How far the count may fall behind before a lane is cut that has less important traffic beneath it.
const PATIENCE: f32 = 8.0;
/// How far before the mix is taken to be out of date.
const OVERDUE: f32 = 2.0 * PATIENCE;
/// Old shortfalls and excesses beyond this are forgiven.
const MAX_DEBT: f32 = 256.0;
/// A loan rests on the traffic of about this long, which outlasts a burst of calls or a relay's catching up.
const LOAN_HALF_LIFE: Duration = Duration::from_millis(500);

/// Lanes wholly inside the share to be abated lose everything, and lanes outside it nothing. The one on the border
/// makes up the exact count.
#[derive(Clone, Debug)]
pub struct Loss {
    mix: [f32; Lane::COUNT],
    total: f32,
    /// What is left of [`PRIOR`].
    prior: f32,
    /// Requests that should have been abated, less those that were.
    debt: f32,
    loan: Loan,
}

/// Priority traffic may come in clumps, which have nothing beneath them to cut. It then borrows the turns of ordinary
/// requests to come, as many as have lately passed. Only the credit fades: what is owed is paid in full.
#[derive(Clone, Debug, Default)]
struct Loan {
    credit: u32,
    owed: u32,
    halved: Time,
}

impl Loan {
    /// Whether a request passes, given whether it has a turn.
    fn settle(&mut self, has_turn: bool, protected: bool, now: Time) -> bool {
        if now - self.halved >= LOAN_HALF_LIFE {
            let halvings = (now - self.halved).div_duration_f32(LOAN_HALF_LIFE).min(31.0) as u32;
            (self.credit, self.halved) = (self.credit >> halvings, now);
        }
        match (has_turn, protected) {
            (false, true) if self.credit > 0 => (self.credit, self.owed) = (self.credit - 1, self.owed + 1),
            (true, false) if self.owed > 0 => {
                (self.credit, self.owed) = (self.credit + 1, self.owed - 1);
                return false;
            }
            (true, false) => self.credit += 1,
            _ => return has_turn,
        }
        true
    }
}

impl Loss {
    pub fn new() -> Loss {
        Loss { mix: [0.0; Lane::COUNT], total: 0.0, prior: PRIOR, debt: 0.0, loan: Loan::default() }
    }

    /// `share` is from 0 to 1. `refused`: so many like this one never came here, which counts as abating them.
    pub fn admit(&mut self, lane: Lane, protected: bool, refused: f32, share: f32, now: Time) -> bool {
        self.observe(lane, 1.0 + refused);
        if share >= 1.0 {
            return false;
        }
        let has_turn = self.has_turn(lane, protected, refused, share);
        self.loan.settle(has_turn, protected, now)
    }

    fn has_turn(&mut self, lane: Lane, protected: bool, refused: f32, share: f32) -> bool {
        self.debt = (self.debt + share * (1.0 + refused) - refused).clamp(-MAX_DEBT, MAX_DEBT);
        if self.debt > OVERDUE {
            self.doubt_those_beneath(lane);
        }
        let prior = if protected { self.prior } else { 0.0 };
        let wanted = share * (self.total + prior);
        let beneath = prior + self.mix[lane.index() + 1..].iter().sum::<f32>();
        let debt_to_cut = match beneath {
            _ if beneath >= wanted => return true,
            _ if beneath + self.mix[lane.index()] <= wanted => -PATIENCE,
            1.0.. => PATIENCE,
            _ => 0.5,
        };
        let cut = self.debt >= debt_to_cut;
        self.debt -= f32::from(cut);
        !cut
    }

    /// The traffic that was to be cut in this lane's place has evidently stopped.
    fn doubt_those_beneath(&mut self, lane: Lane) {
        self.mix[lane.index() + 1..].iter_mut().chain([&mut self.prior]).for_each(|count| *count *= 0.9);
        self.total = self.mix.iter().sum();
    }

    fn observe(&mut self, lane: Lane, count: f32) {
        self.mix[lane.index()] += count;
        self.total += count;
        if self.total >= MIX_WINDOW {
            self.mix.iter_mut().for_each(|count| *count = if *count < 1.0 { 0.0 } else { *count / 2.0 });
            (self.total, self.prior) = (self.mix.iter().sum(), 0.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::overload::Stage;

    /// The shares of ordinary and of urgent requests that are abated, of 5,000 a second with these numbers.
    fn abated(loss: &mut Loss, share: f32, numbers: Range<u32>, mut is_urgent: impl FnMut(u32) -> bool) -> [f32; 2] {
        let lanes = [Lane::new(10, Stage::New), Lane::new(2, Stage::New)];
        let (mut offered, mut cut) = ([0.0; 2], [0.0; 2]);
        for number in numbers.clone() {
            let (class, now) = (usize::from(is_urgent(number)), Time::ZERO + number * Duration::from_micros(200));
            offered[class] += 1.0;
            cut[class] += f32::from(!loss.admit(lanes[class], class == 1, 0.0, share, now));
        }
        assert!(((cut[0] + cut[1]) / numbers.len() as f32 - share).abs() < 0.005, "{cut:?} for {share}");
        [cut[0] / offered[0], cut[1] / offered[1]]
    }

    fn abated_at_random(share: f32, urgent_share: f32) -> [f32; 2] {
        let mut rng = fastrand::Rng::with_seed(3);
        abated(&mut Loss::new(), share, 0..20_000, |_| rng.f32() < urgent_share)
    }

    #[test]
    fn urgent_requests_are_spared_while_the_rest_is_enough() {
        for share in [0.0, 0.1, 0.5, 0.9] {
            assert_eq!(abated_at_random(share, 0.05)[1], 0.0);
        }
    }

    #[test]
    fn urgent_requests_make_up_what_the_rest_cannot() {
        let [ordinary, urgent] = abated_at_random(0.75, 0.5);
        assert!(ordinary > 0.995 && (urgent - 0.5).abs() < 0.02, "{ordinary} {urgent}");
    }

    #[test]
    fn clumps_of_urgent_requests_are_spared_too() {
        let urgent = abated(&mut Loss::new(), 0.9, 0..100_000, |number| (1900..2000).contains(&(number % 2000)))[1];
        assert_eq!(urgent, 0.0);
    }

    #[test]
    fn nothing_is_lent_on_ordinary_traffic_that_has_long_stopped() {
        let loss = &mut Loss::new();
        abated(loss, 0.5, 0..20_000, |_| false);
        assert!((abated(loss, 0.5, 100_000..120_000, |_| true)[1] - 0.5).abs() < 0.005);
    }
}
