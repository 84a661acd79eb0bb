//! Noticing a server that is connected but of no use, long before the watchdog would, and bringing it back.
//!
//! Only evidence about the server counts. Any client can draw errors or silence from a sound server with the right
//! requests, so a failure says something only if the server used to serve such requests, and now serves nobody.

use std::time::Duration;

use crate::peer::Backoff;
use crate::time::Time;
use crate::wire::Kind;

/// A run of failures, with no success in between, must be this long. A request that gets no answer counts as four.
const FAILURE_RUN: u32 = 10;
const UNANSWERED: u32 = 4;
/// It must also last this many times the usual gap between successes, which chance does once in 3,000 times.
const GAPS: u32 = 8;
const SHORTEST_RUN: Duration = Duration::from_millis(50);
/// The longest that this may take when several clients are hit, and when one is.
const LONGEST_SHARED_RUN: Duration = Duration::from_secs(1);
const LONGEST_RUN: Duration = Duration::from_secs(10);
/// A client that was served this recently will be heard from again, and can confirm another's failures.
const WITNESS_MEMORY: Duration = Duration::from_secs(60);
const FIRST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(4);
/// A server that fails again sooner than this after its return is flapping, and rests longer.
const STABLE: Duration = Duration::from_secs(10);
const SORTS: usize = 64;

/// Requests that a server can be expected to treat alike.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sort {
    pub client: u32,
    pub kind: Kind,
    pub names_host: bool,
    /// It has failed elsewhere already, so the fault may well be its own.
    pub is_repeat: bool,
}

impl Sort {
    #[inline]
    fn slot(self) -> usize {
        (self.client as usize).wrapping_add(2 * self.kind as usize + usize::from(self.names_host)) % SORTS
    }
}

/// What an answer suggests of its server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Evidence {
    Works,
    Fails,
    /// A protocol error, which a sound server gives the wrong request too.
    Rejects,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Silence {
    Harmless,
    /// It is time to send a watchdog.
    Suspicious,
    /// That was not answered either.
    Dead,
}

/// An ejected server is sent a watchdog. Once it is heard from and has rested, it gets one request as a trial, and
/// any good answer brings it back.
#[derive(Debug)]
pub struct Health {
    ejection: Option<Ejection>,
    /// Since when requests have been waiting without a sign of life, and whether a watchdog has asked for one.
    waiting: Option<(Time, bool)>,
    run: Option<Run>,
    /// Some of the sorts that it has served.
    served: [Option<Sort>; SORTS],
    /// When it last served anybody, and whom; and when it last served another client than that.
    last_served: Option<(Time, u32)>,
    other_served: Option<Time>,
    /// The usual time between two successes, in nanoseconds.
    gap: u64,
    returned: Time,
    rest: Backoff,
}

#[derive(Debug)]
struct Run {
    since: Time,
    length: u32,
    client: u32,
    has_several_clients: bool,
    /// While nothing but the requests themselves need explain the failures: their sort.
    excuse: Option<Sort>,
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
            waiting: None,
            run: None,
            served: [None; SORTS],
            last_served: None,
            other_served: None,
            gap: 0,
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
        // A trial may end without a verdict, as when it times out early or its command is never answered.
        let wait = |ejection: &Ejection| if ejection.on_trial { LONGEST_REST } else { Duration::ZERO };
        self.ejection.as_ref().is_some_and(|ejection| ejection.heard && now >= ejection.trial_from + wait(ejection))
    }

    /// Whether it fails everything: such a server is quick, and would attract the pool's traffic.
    #[inline]
    pub fn is_failing(&self, now: Time) -> bool {
        let Some(run) = &self.run else { return false };
        if let Some(ejection) = &self.ejection {
            return ejection.on_trial;
        }
        let others = self.last_served.filter(|&(_, client)| client != run.client).map(|(at, _)| at);
        let has_witness = others.or(self.other_served).is_some_and(|at| now < at + WITNESS_MEMORY);
        let longest = if run.has_several_clients { LONGEST_SHARED_RUN } else { LONGEST_RUN };
        run.length >= FAILURE_RUN
            && now >= run.since + (GAPS * Duration::from_nanos(self.gap)).clamp(SHORTEST_RUN, longest)
            && (run.has_several_clients || !has_witness)
    }

    /// Requests that may be at fault for the present failures, unless another server serves them.
    pub fn excuse(&self) -> Option<Sort> {
        self.run.as_ref().filter(|run| !run.has_several_clients && !self.is_ejected())?.excuse
    }

    pub fn has_served(&self, sort: Sort) -> bool {
        self.served[sort.slot()] == Some(sort)
    }

    /// To be asked often. `quiet` is how long a silence may last.
    pub fn judge_silence(&mut self, is_awaited: bool, quiet: Duration, now: Time) -> Silence {
        self.waiting = self.waiting.filter(|_| is_awaited);
        match &mut self.waiting {
            Some((since, true)) if now - *since > quiet => Silence::Dead,
            Some((since, asked @ false)) if now - *since > quiet / 3 => {
                // However late we ask, it has the other two thirds to answer.
                (*since, *asked) = (Time::ZERO + ((now - Time::ZERO) - quiet / 3), true);
                Silence::Suspicious
            }
            _ => Silence::Harmless,
        }
    }

    pub fn handle_new_connection(&mut self) {
        (self.ejection, self.waiting, self.run) = (None, None, None);
    }

    #[inline]
    pub fn handle_sent(&mut self, now: Time) {
        self.waiting.get_or_insert((now, false));
        if self.wants_trial(now)
            && let Some(ejection) = &mut self.ejection
        {
            (ejection.on_trial, ejection.trial_from, self.run) = (true, now, None);
        }
    }

    /// Any bytes at all. Returns whether they are the first since it was ejected.
    #[inline]
    pub fn handle_traffic(&mut self, is_awaited: bool, now: Time) -> bool {
        self.waiting = is_awaited.then_some((now, false));
        self.ejection.as_mut().is_some_and(|ejection| !std::mem::replace(&mut ejection.heard, true))
    }

    /// Returns whether this ends an ejection.
    #[inline]
    pub fn handle_answer(&mut self, evidence: Evidence, sort: Sort, now: Time) -> bool {
        if evidence != Evidence::Works {
            self.count_failure(sort, evidence, u32::from(evidence != Evidence::None), now);
            return false;
        }
        self.served[sort.slot()] = Some(Sort { is_repeat: false, ..sort });
        if let Some((at, client)) = self.last_served.replace((now, sort.client)) {
            let gap = now.nanos_since(at).min(crate::time::nanos(LONGEST_RUN));
            self.gap = self.gap - self.gap / 16 + gap / 16;
            self.other_served = if client == sort.client { self.other_served } else { Some(at) };
        }
        self.run = None;
        let returned = self.ejection.take().is_some();
        if returned {
            self.returned = now;
        }
        returned
    }

    /// A request that was sent then has had no answer, and nor has any later one.
    pub fn handle_unanswered(&mut self, sort: Sort, sent: Time) {
        // Some servers ignore the commands that they lack, and those are seldom Cx.
        let counts = self.last_served.is_some() || sort.kind.is_cx() || sort.kind == Kind::S6a;
        self.count_failure(sort, Evidence::Fails, if counts { UNANSWERED } else { 0 }, sent);
    }

    pub fn eject(&mut self, now: Time, rng: &mut fastrand::Rng) {
        if self.ejection.is_none() && now >= self.returned + STABLE {
            self.rest.reset();
        }
        self.ejection = Some(Ejection { trial_from: now + self.rest.next(rng), heard: false, on_trial: false });
        (self.waiting, self.run) = (None, None);
    }

    fn count_failure(&mut self, sort: Sort, evidence: Evidence, weight: u32, now: Time) {
        // With no recent success, it may be failing requests that it has had no chance to serve.
        let is_untried = self.last_served.is_none_or(|(at, _)| now > at + WITNESS_MEMORY);
        if weight > 0 && !sort.is_repeat && (is_untried || self.has_served(sort)) {
            // One that has never served anybody, and owns to the trouble, has no user to lose by a move.
            let is_to_blame = self.has_served(sort) || self.last_served.is_none() && evidence == Evidence::Fails;
            let first =
                Run { since: now, length: 0, client: sort.client, has_several_clients: false, excuse: Some(sort) };
            let run = self.run.get_or_insert(first);
            run.excuse = run.excuse.filter(|_| !is_to_blame);
            run.length = run.length.saturating_add(weight);
            run.has_several_clients |= sort.client != run.client;
        } else if let Some(ejection) = &mut self.ejection {
            // The trial has shown nothing.
            ejection.on_trial &= self.run.is_some();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trial_without_a_verdict_is_followed_by_another() {
        let (mut health, at) = (Health::default(), |seconds| Time::ZERO + Duration::from_secs(seconds));
        health.eject(at(100), &mut fastrand::Rng::with_seed(1));
        health.handle_traffic(false, at(100));
        health.handle_sent(at(101));
        assert_eq!([102, 105].map(|seconds| health.wants_trial(at(seconds))), [false, true]);
    }
}
