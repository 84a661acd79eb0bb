//! Judging a limit by what the whole pool delivers. Servers that share a database each gain by a higher limit, but only
//! what the others lose. Left to their own figures, they would outbid each other until the database is swamped.
//!
//! Such servers answer equally fast whatever their limits. Those that do not are judged alone.

use super::tally::Tally;

/// The siblings' share in a stint says nothing with fewer answers.
const LEAST_ANSWERS: f32 = 4.0;
/// Servers are apart if the square of the logarithm of their latencies' ratio is above this on average: about 22%.
const APART: f32 = 0.04;
/// The weight of one stint in that average, and the most that it counts for.
const GAIN: f32 = 0.2;
const MOST_APART: f32 = 1.0;
/// Only this share of what chance explains is deducted, since a queue's waits vary together in all who share it.
const CHANCE: f32 = 0.5;

/// What servers did while their limits bound.
#[derive(Clone, Copy, Debug, Default)]
pub struct Record {
    tally: Tally,
    /// Each limit, times how long it was held.
    place_seconds: f32,
}

impl Record {
    pub fn new(size: f32, tally: Tally) -> Record {
        Record { tally, place_seconds: size * tally.time }
    }

    pub fn add(&mut self, other: &Record) {
        if other.tally.answers > 0.0 {
            self.tally.merge(1.0, &other.tally);
            self.place_seconds += other.place_seconds;
        }
    }

    pub fn without(&self, part: &Record) -> Record {
        let mut tally = part.tally;
        tally.merge(-1.0, &self.tally);
        Record { tally, place_seconds: self.place_seconds - part.place_seconds }
    }
}

#[derive(Debug, Default)]
pub struct Kin {
    apart: f32,
}

impl Kin {
    /// The point that a stint adds to the server's curve: the mean limit, and what was done with it. `siblings` covers
    /// the same time.
    pub fn point(&mut self, size: f32, own: Tally, siblings: &Record) -> (f32, Tally) {
        if siblings.tally.answers <= LEAST_ANSWERS {
            return (size, own);
        }
        let (off, variance) = own.slowness_beside(&siblings.tally);
        self.apart = (self.apart + GAIN * ((off * off - CHANCE * variance).min(MOST_APART) - self.apart)).max(0.0);
        if self.apart >= APART {
            return (size, own);
        }
        let mut all = *siblings;
        all.add(&Record::new(size, own));
        (all.place_seconds / all.tally.time, all.tally)
    }
}

#[cfg(test)]
mod tests {
    use super::super::tally::Class;
    use super::*;
    use crate::wire::Kind;

    /// One second with so many pending, each for this long.
    fn second(pending: f32, latency: f32) -> Tally {
        let mut tally = Tally::default();
        (0..(pending / latency) as u32).for_each(|_| tally.count(Class::new(Kind::Mar, true), latency, false));
        tally.time = 1.0;
        tally
    }

    /// The limit and the rate that are noted for a server with 30 pending for 125 ms each, beside one with 10.
    fn noted(kin: &mut Kin, sibling_latency: f32) -> (f32, f32) {
        let own = Record::new(30.0, second(30.0, 0.125));
        let mut pool = Record::new(10.0, second(10.0, sibling_latency));
        pool.add(&own);
        let (size, tally) = kin.point(30.0, own.tally, &pool.without(&own));
        (size, tally.answers / tally.time)
    }

    #[test]
    fn only_servers_that_answer_equally_fast_are_judged_together() {
        assert_eq!([0.125, 0.0625].map(|latency| noted(&mut Kin::default(), latency)), [(20.0, 160.0), (30.0, 240.0)]);
    }

    #[test]
    fn servers_that_were_apart_must_agree_for_several_stints() {
        let kin = &mut Kin::default();
        noted(kin, 0.0625);
        assert_eq!([(); 4].map(|()| noted(kin, 0.125).0), [30.0, 30.0, 30.0, 20.0]);
    }
}
