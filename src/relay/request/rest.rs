//! Failed requests that wait a moment before their next attempt. Their server may be short of room for one user only,
//! and would fail all their tries in a row while it serves everyone else.

use super::again::Setback;
use super::choose::Detour;
use crate::routing::ServerId;
use crate::time::Time;

/// An attempt that has been permitted.
#[derive(Clone, Copy, Debug)]
pub struct Retry {
    pub from: ServerId,
    pub setback: Setback,
    pub detour: Detour,
}

/// Each has a request's key in the store, and so counts against its sender's limits.
#[derive(Default)]
pub struct Resting(Vec<(Time, usize, Retry)>);

impl Resting {
    pub fn add(&mut self, until: Time, key: usize, retry: Retry) {
        self.0.push((until, key, retry));
    }

    pub fn take_due(&mut self, now: Time) -> Vec<(usize, Retry)> {
        self.0.extract_if(.., |(until, ..)| *until <= now).map(|(_, key, retry)| (key, retry)).collect()
    }
}
