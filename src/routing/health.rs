//! Noticing a server that is connected but of no use, long before the watchdog would, and bringing it back.

use std::time::Duration;

use crate::peer::Backoff;
use crate::time::Time;

/// A run of failures must be this long, in answers and in time, with no success in between.
const FAILURE_RUN: u32 = 10;
const FAILURE_TIME: Duration = Duration::from_millis(50);
const FIRST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(4);
/// A server that fails again sooner than this after its return is flapping, and rests longer.
const STABLE: Duration = Duration::from_secs(10);

/// An ejected server is sent a watchdog. Once it is heard from and has rested, it gets one request as a trial, and
/// any good answer brings it back.
#[derive(Debug)]
pub struct Health {
    ejection: Option<Ejection>,
    /// Since when requests have been waiting without any answer.
    waiting_since: Option<Time>,
    failures: u32,
    failing_since: Time,
    returned: Time,
    rest: Backoff,
}

#[derive(Debug)]
struct Ejection {
    trial_from: Time,
    heard: bool,
    on_trial: bool,
}

impl Default for Health {
    fn default() -> Health {
        Health {
            ejection: None,
            waiting_since: None,
            failures: 0,
            failing_since: Time::ZERO,
            returned: Time::ZERO,
            rest: Backoff::new(FIRST_REST, LONGEST_REST),
        }
    }
}

impl Health {
    #[inline]
    pub fn is_ejected(&self) -> bool {
        self.ejection.is_some()
    }

    #[inline]
    pub fn wants_trial(&self, now: Time) -> bool {
        self.ejection
            .as_ref()
            .is_some_and(|ejection| ejection.heard && !ejection.on_trial && now >= ejection.trial_from)
    }

    /// How long requests have been waiting without any answer.
    pub fn silence(&self, now: Time) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| now - since)
    }

    /// Whether it fails everything: such a server is quick, and would attract the pool's traffic.
    pub fn is_failing(&self, now: Time) -> bool {
        match &self.ejection {
            Some(ejection) => ejection.on_trial && self.failures > 0,
            None => self.failures >= FAILURE_RUN && now >= self.failing_since + FAILURE_TIME,
        }
    }

    #[inline]
    pub fn handle_sent(&mut self, now: Time) {
        self.waiting_since.get_or_insert(now);
        if self.wants_trial(now)
            && let Some(ejection) = &mut self.ejection
        {
            (ejection.on_trial, self.failures) = (true, 0);
        }
    }

    /// Any bytes at all.
    #[inline]
    pub fn handle_traffic(&mut self) {
        if let Some(ejection) = &mut self.ejection {
            ejection.heard = true;
        }
    }

    /// Returns whether this ends an ejection.
    #[inline]
    pub fn handle_answer(&mut self, failed: bool, more_awaited: bool, now: Time) -> bool {
        self.waiting_since = more_awaited.then_some(now);
        if failed {
            if self.failures == 0 {
                self.failing_since = now;
            }
            self.failures = self.failures.saturating_add(1);
            return false;
        }
        self.failures = 0;
        let returned = self.ejection.take().is_some();
        if returned {
            self.returned = now;
        }
        returned
    }

    /// What is still pending was overtaken, so its silence says nothing about the server.
    pub fn handle_nothing_awaited(&mut self) {
        self.waiting_since = None;
    }

    pub fn eject(&mut self, now: Time, rng: &mut fastrand::Rng) {
        if self.ejection.is_none() && now >= self.returned + STABLE {
            self.rest.reset();
        }
        self.ejection = Some(Ejection { trial_from: now + self.rest.next(rng), heard: false, on_trial: false });
        (self.waiting_since, self.failures) = (None, 0);
    }
}
