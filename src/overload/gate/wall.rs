//! The number of pending requests at which a server begins to fail them or answer late.

use super::Bound;
use super::trial::Tally;
use crate::time::Time;

/// Shares of trouble that move no wall. A failure is sent again at little cost; a late answer cannot be mended.
const TOLERATED_FAILURES: f32 = 0.15;
const TOLERATED_LATE: f32 = 0.05;
/// Troubles beyond that share which do: more than chance gives. A busy server has more chances, so the answers of this
/// many seconds are added, up to so many. A server's usual troubles raise both by their noise.
const ALARM: (f32, f32, f32) = (2.5, 0.005, 30.0);
/// A cut takes half the share of requests in trouble, and at least this: much for a first, which may be far too high.
const FIRST_CUT: f32 = 0.15;
const LEAST_CUT: f32 = 0.03;
/// After a cycle without a cut the wall rises by this share, which then doubles, or by this many requests.
const CREEP: (f32, f32) = (0.02, 0.3);
/// A wall that has crept at this rate without trouble is gone.
const LAST_CREEP: f32 = 0.3;

#[derive(Debug, Default)]
pub struct Wall {
    standing: Option<(f32, Bound)>,
    creep: f32,
    alarm: f32,
    /// The recent share of requests in trouble, beyond what is usual for the server.
    excess: f32,
    last_cut: Time,
    was_cut: bool,
}

impl Wall {
    #[inline]
    pub fn standing(&self) -> Option<(f32, Bound)> {
        self.standing
    }

    #[inline]
    pub fn is_of_failures(&self) -> bool {
        matches!(self.standing, Some((_, Bound::Failures)))
    }

    #[inline]
    pub fn excess(&self) -> f32 {
        self.excess
    }

    /// Counts one request's end, and says whether to cut (a CUSUM test). `crowded_at` is when it was sent, unless the
    /// server had room then; what was sent before the last cut says nothing of the present limit.
    #[inline]
    pub fn count(&mut self, is_trouble: bool, crowded_at: Option<Time>, usual: (f32, f32), recent: &Tally) -> bool {
        if !is_trouble && usual.0 == 0.0 && self.excess == 0.0 && self.alarm == 0.0 {
            return false;
        }
        self.excess += (f32::from(is_trouble) - usual.0 - self.excess) / (recent.answers / 16.0).clamp(16.0, 256.0);
        if !is_trouble && self.alarm == 0.0 {
            return false;
        }
        let is_blamed = is_trouble && crowded_at.is_some_and(|sent| sent > self.last_cut);
        let tolerated = if self.is_of_failures() { TOLERATED_FAILURES } else { TOLERATED_LATE };
        self.alarm = (self.alarm + f32::from(is_blamed) - tolerated - usual.0 - usual.0.sqrt() / 4.0).max(0.0);
        let chances = (ALARM.1 * recent.answers / recent.time).max(0.0).min(ALARM.2);
        is_blamed && self.alarm > ALARM.0 + chances + 16.0 * usual.0.max(usual.1).sqrt()
    }

    /// Returns where the wall now stands.
    pub fn cut(&mut self, from: f32, cause: Bound, now: Time) -> f32 {
        let share = (self.excess / 2.0).clamp(if self.standing.is_some() { LEAST_CUT } else { FIRST_CUT }, 0.5);
        let size = from - (share * from).max(2.0 * CREEP.1);
        (self.standing, self.creep) = (Some((size, cause)), CREEP.0);
        (self.alarm, self.last_cut, self.was_cut) = (0.0, now, true);
        size
    }

    /// At the end of a cycle in which the limit could reach it. It matters only between `floor` and `ceiling`.
    pub fn creep(&mut self, floor: f32, ceiling: f32) {
        if let (false, Some((size, cause))) = (std::mem::take(&mut self.was_cut), self.standing) {
            let size = size.max(floor) + (self.creep * size).max(CREEP.1);
            self.creep *= 2.0;
            self.standing = (size < ceiling || self.creep < LAST_CREEP).then_some((size, cause));
        }
    }
}
