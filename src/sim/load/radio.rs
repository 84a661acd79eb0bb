//! Phones that have been challenged, and answer over a radio link.

use std::collections::BTreeMap;
use std::time::Duration;

use super::phone::Phone;
use crate::sim::lognormal;
use crate::time::Time;

/// The sigma of the pause's lognormal distribution. One phone in a hundred takes over 4.6 times the mean.
const SPREAD: f64 = 0.8;

#[derive(Default)]
pub struct Radio {
    /// By when each is back. The number keeps two of the same moment apart.
    away: BTreeMap<(Time, u64), Phone>,
    departures: u64,
}

impl Radio {
    pub fn push(&mut self, phone: Phone, mean: Duration, random: &mut fastrand::Rng, now: Time) {
        self.departures += 1;
        self.away.insert((now + mean.mul_f64(lognormal(SPREAD, random)), self.departures), phone);
    }

    /// When the next phone is back.
    #[inline]
    pub fn next(&self) -> Time {
        self.away.first_key_value().map_or(Time::NEVER, |(&(due, _), _)| due)
    }

    pub fn pop(&mut self, now: Time) -> Option<(Time, Phone)> {
        let ((due, _), phone) = self.away.first_entry().filter(|first| first.key().0 <= now)?.remove_entry();
        Some((due, phone))
    }

    pub fn is_empty(&self) -> bool {
        self.away.is_empty()
    }
}
