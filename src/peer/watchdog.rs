//! The transport watchdog of RFC 3539 §3.4.1.

use std::time::Duration;

use crate::time::Time;

const JITTER: Duration = Duration::from_secs(2);
const ANSWERS_TO_REOPEN: i8 = 3;

/// The states of a connected peer. DOWN and INITIAL have no connection, and so no watchdog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Okay,
    Suspect,
    /// Reconnected after a failure, and not trusted with requests yet.
    Reopen {
        answered: i8,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    SendRequest,
    Close,
}

#[derive(Debug)]
pub struct Watchdog {
    liveness: Liveness,
    armed_at: Time,
    period: Duration,
    pending: bool,
}

impl Watchdog {
    pub fn new(reopening: bool, period: Duration, now: Time, rng: &mut fastrand::Rng) -> Watchdog {
        let liveness = if reopening { Liveness::Reopen { answered: 0 } } else { Liveness::Okay };
        Watchdog { liveness, armed_at: now, period: jittered(period, rng), pending: false }
    }

    #[inline]
    pub fn liveness(&self) -> Liveness {
        self.liveness
    }

    pub fn deadline(&self) -> Time {
        self.armed_at + self.period
    }

    /// Anything received. Re-arming is a store, with no timer to move: the owner finds out at the old deadline.
    #[inline]
    pub fn handle_traffic(&mut self, now: Time) {
        if !matches!(self.liveness, Liveness::Reopen { .. }) {
            self.liveness = Liveness::Okay;
            self.armed_at = now;
        }
    }

    pub fn handle_answer(&mut self, now: Time) {
        if std::mem::take(&mut self.pending)
            && let Liveness::Reopen { answered } = self.liveness
        {
            let answered = answered + 1;
            self.liveness = if answered == ANSWERS_TO_REOPEN { Liveness::Okay } else { Liveness::Reopen { answered } };
            self.armed_at = now;
        }
    }

    /// Whether a DWR may be sent now: at most one is outstanding.
    pub fn start_request(&mut self) -> bool {
        !std::mem::replace(&mut self.pending, true)
    }

    /// A DWR sent out of turn gets a whole period to be answered.
    pub fn rearm(&mut self, now: Time) {
        self.armed_at = now;
    }

    pub fn handle_timeout(&mut self, period: Duration, now: Time, rng: &mut fastrand::Rng) -> Option<Expiry> {
        if now < self.deadline() {
            return None;
        }
        (self.armed_at, self.period) = (now, jittered(period, rng));
        let may_ask = self.start_request();
        match self.liveness {
            Liveness::Suspect => return Some(Expiry::Close),
            _ if may_ask => return Some(Expiry::SendRequest),
            Liveness::Okay => self.liveness = Liveness::Suspect,
            Liveness::Reopen { answered: ..0 } => return Some(Expiry::Close),
            Liveness::Reopen { .. } => self.liveness = Liveness::Reopen { answered: -1 },
        }
        None
    }
}

fn jittered(period: Duration, rng: &mut fastrand::Rng) -> Duration {
    (period + JITTER.mul_f64(2.0 * rng.f64())).saturating_sub(JITTER)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Duration = Duration::from_secs(30);

    fn start(reopening: bool) -> Watchdog {
        Watchdog::new(reopening, PERIOD, Time::ZERO, &mut fastrand::Rng::with_seed(1))
    }

    fn expire(watchdog: &mut Watchdog) -> Option<Expiry> {
        let now = watchdog.deadline();
        let expiry = watchdog.handle_timeout(PERIOD, now, &mut fastrand::Rng::with_seed(now.nanos_since(Time::ZERO)));
        assert!((28..32).contains(&(watchdog.deadline() - now).as_secs()));
        expiry
    }

    #[test]
    fn silence_leads_to_one_request_then_suspicion_then_closing() {
        let mut watchdog = start(false);
        assert_eq!(expire(&mut watchdog), Some(Expiry::SendRequest));
        assert_eq!((expire(&mut watchdog), watchdog.liveness()), (None, Liveness::Suspect));
        assert_eq!(expire(&mut watchdog), Some(Expiry::Close));
    }

    #[test]
    fn traffic_ends_suspicion_but_only_an_answer_clears_the_request() {
        let mut watchdog = start(false);
        expire(&mut watchdog);
        expire(&mut watchdog);
        watchdog.handle_traffic(Time::ZERO + 2 * PERIOD);
        assert_eq!(watchdog.liveness(), Liveness::Okay);
        assert_eq!((expire(&mut watchdog), watchdog.liveness()), (None, Liveness::Suspect));
    }

    #[test]
    fn reopening_takes_three_answers_that_were_asked_for() {
        let mut watchdog = start(true);
        for _ in 0..3 {
            watchdog.handle_answer(Time::ZERO);
            assert_ne!(watchdog.liveness(), Liveness::Okay);
            assert!(watchdog.start_request());
            watchdog.handle_answer(Time::ZERO);
        }
        assert_eq!(watchdog.liveness(), Liveness::Okay);
    }

    #[test]
    fn a_silent_reopening_closes_at_the_second_expiry() {
        let mut watchdog = start(true);
        watchdog.start_request();
        assert_eq!([expire(&mut watchdog), expire(&mut watchdog)], [None, Some(Expiry::Close)]);
    }
}
