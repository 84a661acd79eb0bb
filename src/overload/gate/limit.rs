//! The adaptive limit on one server's pending requests.
//!
//! It keeps a short queue at the server: long enough that the server never idles, short enough that an emergency
//! request is not stuck in it. The signal is how far the *fastest* answer of a round lags the server's base latency.
//! That ignores slow commands and jitter, since only a standing queue delays every request.

use std::time::Duration;

use crate::time::{Time, nanos};

/// The queueing delay to keep at a saturated server.
const TARGET: f64 = 10e6;
/// The target grows, to double at most, by this share of the time that important requests wait at the relay. Other
/// instances see the server's queue grow and give way, so the one with the more pressing work gets the larger share.
const URGENCY: f64 = 0.04;
/// A long path varies more, so its target is this share of the base latency, up to double.
const TARGET_SHARE: f64 = 0.5;

const INITIAL: f64 = 32.0;
const AFTER_RECOVERY: f64 = 8.0;
/// One being served and one ready to be. Only delay, which shows that the server has other work, cuts below it.
const MINIMUM: f64 = 2.0;
/// How much of a limit that is not in use is left after a round.
const LAPSE: f64 = 0.7;

const BATCH_GAP: Duration = Duration::from_millis(1);
const ROUND_BATCHES: u32 = 8;
/// Enough for a round of [`LONG_ROUND`].
const FEW_BATCHES: u32 = 3;
const LONG_ROUND: Duration = Duration::from_millis(100);
/// The fastest of a few uneven answers lags the base by chance: by up to this many times their spread over their number.
const CHANCE: f64 = 5.0;
const ROUND_TIME: Duration = Duration::from_millis(10);
/// Requests sent this soon after a change of the limit still see the old queue.
const SETTLE: Duration = Duration::from_millis(1);

/// A saturated server hides its base latency, so the queue is drained now and then. All instances do it at the same
/// wall-clock times: one that measured alone would take the others' queue for distance.
const PROBE_PERIOD: Duration = Duration::from_secs(4);
const PROBE_TIME: Duration = Duration::from_millis(25);
/// In targets. A lesser delay that cuts do not cure is taken for another instance's queue.
const STUBBORN: f64 = 1.5;
/// Rounds without a queue, after which the limit doubles again.
const CALM_ROUNDS: u8 = 3;
/// After a 3004 the limit only creeps up for this long.
const CAUTION: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Limit {
    limit: f64,
    ceiling: f64,
    /// The latency with no queue, in nanoseconds.
    base: u64,
    /// The smoothed mean latency, in nanoseconds. Zero until known.
    usual: f64,
    round: Round,
    calm_rounds: u8,
    cuts: Option<Cuts>,
    /// How many of the last round's pending requests were being served or travelling, rather than queued.
    unqueued: f64,
    /// While probing: the limit to return to.
    probe: Option<f64>,
    next_probe: Time,
    /// The wall-clock time at [`Time::ZERO`].
    epoch: Duration,
    cautious_until: Time,
}

/// How things stood before the present run of cuts.
#[derive(Debug)]
struct Cuts {
    limit: f64,
    used: f64,
    delay: f64,
}

/// Only requests sent during the round are sampled, so that it shows the effect of the present limit.
#[derive(Debug, Default)]
struct Round {
    samples_from: Time,
    samples: u32,
    /// Answers that come together share any stall on their way, so they are one piece of evidence.
    batches: u32,
    last_batch: Time,
    fastest: u64,
    total: u64,
    most_pending: usize,
    /// Whether a request was held back.
    binding: bool,
    urgent_wait: Duration,
}

impl Round {
    fn starting(now: Time) -> Round {
        Round { samples_from: now + SETTLE, fastest: u64::MAX, ..Round::default() }
    }
}

impl Limit {
    pub fn new(ceiling: u32, epoch: Duration, now: Time) -> Limit {
        Limit {
            limit: INITIAL,
            ceiling: f64::from(ceiling),
            base: u64::MAX,
            usual: 0.0,
            round: Round::starting(now),
            calm_rounds: CALM_ROUNDS,
            cuts: None,
            unqueued: 0.0,
            probe: None,
            next_probe: next_probe(epoch, now),
            epoch,
            cautious_until: Time::ZERO,
        }
    }

    /// The slow start of a server that is back.
    pub fn restart(&mut self, now: Time) {
        *self = Limit { limit: AFTER_RECOVERY, usual: self.usual, ..Limit::new(self.ceiling as u32, self.epoch, now) };
    }

    pub fn set_ceiling(&mut self, ceiling: u32) {
        self.ceiling = f64::from(ceiling);
    }

    #[inline]
    pub fn get(&self) -> usize {
        self.limit.min(self.ceiling) as u32 as usize
    }

    /// Priority traffic need not wait for a free place, which a small server has only every few milliseconds.
    #[inline]
    pub fn for_priority(&self, now: Time) -> usize {
        // Beyond a limit that a 3004 has set, it would only get another.
        if now < self.cautious_until { self.get() } else { self.get() + self.get() / 4 + 1 }
    }

    /// Whether the limit has found the server's capacity, rather than still growing toward it.
    #[inline]
    pub fn is_settled(&self, now: Time) -> bool {
        self.calm_rounds == 0 || self.limit >= self.ceiling || now < self.cautious_until
    }

    pub fn usual_latency(&self) -> Duration {
        Duration::from_nanos(self.usual as u64)
    }

    pub fn base_latency(&self) -> Duration {
        if self.base == u64::MAX { Duration::ZERO } else { Duration::from_nanos(self.base) }
    }

    #[inline]
    pub fn handle_sent(&mut self, pending: usize) {
        self.round.most_pending = self.round.most_pending.max(pending);
    }

    #[inline]
    pub fn handle_held_back(&mut self) {
        self.round.binding = true;
    }

    /// Priority traffic, or a step of a registration that another instance let in, was held back for this long.
    #[inline]
    pub fn handle_urgent_wait(&mut self, waited: Duration) {
        self.round.urgent_wait = self.round.urgent_wait.max(waited);
    }

    /// An answer that took the server's normal work.
    #[inline]
    pub fn handle_answer(&mut self, sent: Time, now: Time) {
        let latency = now.nanos_since(sent);
        self.base = self.base.min(latency);
        if self.round.binding && self.is_doubling(now) && ((latency - self.base) as f64) < self.calm() {
            self.limit = (self.limit + 1.0).min(self.ceiling);
        }
        if now >= self.next_probe {
            self.probe_on_schedule(now);
        }
        let round = &mut self.round;
        if sent < round.samples_from {
            return;
        }
        round.samples += 1;
        round.total += latency;
        round.fastest = round.fastest.min(latency);
        if now >= round.last_batch + BATCH_GAP {
            (round.batches, round.last_batch) = (round.batches + 1, now);
        }
        let length = match round.batches {
            ..FEW_BATCHES => return,
            ROUND_BATCHES.. if self.probe.is_some() => PROBE_TIME,
            ROUND_BATCHES.. => ROUND_TIME,
            _ => LONG_ROUND,
        };
        if now.nanos_since(round.samples_from) >= round.fastest + nanos(length) {
            self.end_round(now);
        }
    }

    /// A 3004, with `pending` other requests at the server: evidently as many as it takes.
    pub fn handle_busy(&mut self, pending: usize, now: Time) {
        self.limit = (pending as f64).clamp(self.limit * 0.9, self.limit).max(MINIMUM);
        self.cautious_until = now + CAUTION;
    }

    /// A timeout during which the server answered nothing else either.
    pub fn handle_timeout(&mut self) {
        self.limit = (self.limit * 0.9).max(MINIMUM);
    }

    #[inline]
    fn target(&self) -> f64 {
        (TARGET_SHARE * self.base as f64).clamp(TARGET, 2.0 * TARGET)
    }

    /// A delay below this is no sign of a queue.
    #[inline]
    fn calm(&self) -> f64 {
        self.target() / 2.0
    }

    #[inline]
    fn is_doubling(&self, now: Time) -> bool {
        self.calm_rounds >= CALM_ROUNDS && self.probe.is_none() && now >= self.cautious_until
    }

    fn end_round(&mut self, now: Time) {
        let round = std::mem::replace(&mut self.round, Round::starting(now));
        self.round.binding = round.binding && self.is_doubling(now) && round.most_pending >= self.get();
        let mean = (round.total as f64 / f64::from(round.samples)).max(1.0);
        self.usual = if self.usual == 0.0 { mean } else { 0.75 * self.usual + 0.25 * mean };
        if let Some(before_probe) = self.probe.take() {
            return self.end_probe(before_probe, round.fastest, now);
        }

        let by_chance = CHANCE * (mean - round.fastest as f64) / f64::from(round.samples);
        let delay = ((round.fastest - self.base) as f64 - by_chance).max(0.0);
        self.calm_rounds = if delay < self.calm() { self.calm_rounds.saturating_add(1) } else { 0 };
        let used = self.limit.min(round.most_pending as f64);
        let is_stubborn = self.is_stubborn(delay, round.most_pending as f64);

        // By Little's law, scaling the pending requests like this brings the delay to the target. The square root
        // favours the smaller of two limits on one server, so that instances converge on equal shares.
        let target = self.target() + (URGENCY * nanos(round.urgent_wait) as f64).min(TARGET);
        let ideal = used * (1.0 + (target - delay) / mean) + used.sqrt() / 4.0;
        if delay > target && ideal < used {
            self.limit = ideal.max(self.limit / 4.0);
        } else if round.binding && now < self.cautious_until {
            self.limit += 1.0;
        } else if round.binding {
            self.limit = ideal.clamp(self.limit, 2.0 * self.limit);
        } else {
            // A storm fills the whole limit before any answer can tell, so what is not in use lapses. A server
            // does at least one request per base latency.
            let harmless = (TARGET / self.base as f64).max(1.5 * used).max(MINIMUM + 1.0);
            self.limit = harmless.clamp(LAPSE * self.limit, self.limit);
        }
        self.limit = self.limit.min(self.ceiling).max(1.0);
        self.unqueued = used * (mean - delay) / mean;
        if is_stubborn {
            self.begin_probe(now);
        }
    }

    /// Whether deep cuts have done nothing for the delay, so that the base latency is in doubt.
    fn is_stubborn(&mut self, delay: f64, used: f64) -> bool {
        if delay < STUBBORN * self.target() {
            self.cuts = None;
            return false;
        }
        let first = self.cuts.get_or_insert(Cuts { limit: self.limit, used, delay });
        let is_deep = used <= (first.used / 3.0).max(1.0) && used < first.used;
        is_deep && delay >= 0.75 * first.delay || used <= 1.0 && delay > 3.0 * TARGET
    }

    #[cold]
    fn probe_on_schedule(&mut self, now: Time) {
        self.next_probe = next_probe(self.epoch, now);
        if self.calm_rounds == 0 && self.probe.is_none() {
            self.begin_probe(now);
        }
    }

    fn begin_probe(&mut self, now: Time) {
        self.probe = Some(self.limit);
        self.limit = (self.unqueued / 2.0).max(1.0);
        self.round = Round::starting(now);
    }

    fn end_probe(&mut self, before_probe: f64, fastest: u64, now: Time) {
        self.limit = before_probe;
        // If the server has become slower rather than fuller, the cuts were a mistake.
        if let Some(cuts) = self.cuts.take().filter(|_| fastest.saturating_sub(self.base) as f64 > TARGET) {
            (self.limit, self.calm_rounds) = (cuts.limit.max(before_probe), CALM_ROUNDS);
        }
        self.base = fastest;
        self.round = Round::starting(now);
    }
}

fn next_probe(epoch: Duration, now: Time) -> Time {
    let into_period = nanos(epoch + (now - Time::ZERO)) % nanos(PROBE_PERIOD);
    now + (PROBE_PERIOD - Duration::from_nanos(into_period))
}
