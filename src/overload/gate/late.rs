//! The requests that later ones have overtaken. A server may be starving them, and then they must keep their places so
//! that it can catch up. Or it has dropped them, and then their places only keep it idle.

use std::collections::BTreeSet;
use std::time::Duration;

use super::drain::Drain;
use crate::time::Time;

/// The shares of them that vanish, from which a server is taken to drop some, and to starve none.
const OFTEN: f32 = 0.4;
const MOSTLY: f32 = 0.75;
/// However busy the server seems, they count as dropped once none was answered for this many of its longest latencies.
const WRITTEN_OFF: f32 = 3.0;
/// A server that has slowed down needs a longer silence to prove anything, by this factor at most.
const MOST_SLOWED: f32 = 4.0;
/// If the server still had so many, it would hardly take longer than usual over every one.
const SEVERAL: u32 = 3;
/// A server is idling if less than the first share of its room is in use, and late requests take up the second. Waiting
/// to see whether it answers them would cost as much as a drain.
const IDLING: (f32, f32) = (0.7, 0.3);
/// A proof is not firm if the doubt was this large, which it is once answers take twice their cost.
const FIRM_DOUBT: f32 = 4.0;
/// The weight in the share that vanish of one that is written off at once. Were only answers counted, a heavy tail
/// would soon undo a proof.
const VANISHED: f32 = 0.25;
/// A request is young only if so many are older. Counting stops at the second.
const FEW_OLDER: u32 = 4;
const MANY_OLDER: u32 = 64;
/// More than any limit, so no more need be counted.
const MOST_BURIED: u32 = 1 << 16;

/// What a server's answers say of its room.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// A server that has work answers in about the first, and within the second.
    pub usual: Duration,
    pub longest: Duration,
    /// It has threads to spare while it has no more requests than this.
    pub few: f32,
    /// From 1. Slow answers suggest that the missing requests are still in it.
    pub doubt: f32,
    /// So many may be in progress during a drain.
    pub trickle: u32,
    /// Not while the relay keeps the server full, which also spoils what it knows of the costs.
    pub is_certain: bool,
}

#[derive(Debug, Default)]
pub struct Late {
    numbers: BTreeSet<u32>,
    /// Those that the relay no longer waits for, or had written off. The server does not know that.
    abandoned: u32,
    /// Those that count as dropped on the strength of the last proof.
    written_off: u32,
    /// How many were answered since any last counted as dropped. A doubted proof counts as very many.
    answered: u32,
    /// Since when the server has answered none of them.
    since: Time,
    /// Since when it has also had threads to spare on average, and the sum of those threads over the ticks.
    spare_since: Time,
    spare: f32,
    /// The recent share of them that were never answered.
    vanishing: f32,
    drain: Drain,
    /// Whether the server was prompt and had answered its other requests, at the last proof. A jam is silent too.
    is_firm: bool,
}

impl Late {
    #[inline]
    pub fn places(&self) -> u32 {
        self.numbers.len() as u32 + self.abandoned
    }

    #[inline]
    pub fn drain(&self) -> Drain {
        self.drain
    }

    /// Whether the request is late, and still has its place.
    pub fn holds(&self, number: u32) -> bool {
        self.numbers.contains(&number)
    }

    pub fn has_firm_proof(&self) -> bool {
        self.is_firm && self.drain.has_proof()
    }

    pub fn vanishing(&self) -> f32 {
        self.vanishing
    }

    #[inline]
    pub fn often_vanish(&self) -> bool {
        self.vanishing > OFTEN
    }

    pub fn mostly_vanish(&self) -> bool {
        self.vanishing > MOSTLY
    }

    /// Whether a request that is overtaken counts as dropped at once.
    pub fn surely_vanish(&self) -> bool {
        self.mostly_vanish() && self.drain.has_proof()
    }

    pub fn add(&mut self, number: u32) {
        if !self.surely_vanish() {
            self.numbers.insert(number);
        } else {
            self.written_off = self.written_off.saturating_add(1);
            self.vanishing += if self.is_firm { VANISHED * (1.0 - self.vanishing) } else { 0.0 };
        }
    }

    /// The server seems to drop more than it answers. If the proof was wrong, it is buried under all of those. So they
    /// take their places again, until it answers them or there is new proof.
    pub fn doubt(&mut self, longest: Duration, now: Time) {
        if self.drain.may_repeat(longest, now) {
            self.abandoned += std::mem::take(&mut self.written_off).min(MOST_BURIED);
            (self.drain, self.answered) = (Drain::Ordinary(now), u32::MAX);
        }
    }

    pub fn abandon(&mut self, number: u32) {
        self.abandoned += u32::from(self.numbers.remove(&number) && !self.drain.has_proof());
    }

    pub fn forget_abandoned(&mut self) {
        self.abandoned = 0;
    }

    pub fn handle_answer(&mut self, number: u32, now: Time) {
        // A heavy tail keeps bringing answers that are only just late. They say nothing of the older requests.
        if !self.is_young(number) {
            self.wait_anew(now);
        }
        if !self.numbers.remove(&number) {
            self.abandoned = self.abandoned.saturating_sub(1);
        }
        self.answered = self.answered.saturating_add(1);
        self.vanishing *= 7.0 / 8.0;
    }

    pub fn handle_answer_to_abandoned(&mut self, now: Time) {
        if self.abandoned > 0 {
            self.abandoned -= 1;
            self.wait_anew(now);
        }
    }

    /// `held` counts the requests that are not late.
    pub fn handle_tick(&mut self, held: u32, last_answer: Time, room: impl FnOnce() -> Room, now: Time) {
        if self.drain.is_stale(now) {
            (self.drain, self.written_off, self.answered) = (Drain::Off, 0, 0);
        }
        if self.places() == 0 {
            return self.wait_anew(now);
        }
        let Room { usual, longest, few, doubt, trickle, is_certain } = room();
        self.spare += few - held as f32;
        if self.spare < 0.0 {
            (self.spare_since, self.spare) = (now, 0.0);
        }
        let may_hurry = trickle > 0 && !is_certain && !self.drain.has_proof() && self.answered < self.places();
        let is_idling = (held as f32) < IDLING.0 * few && self.places() > SEVERAL.max((IDLING.1 * few) as u32);
        let seem_dropped = may_hurry && is_idling
            || now - self.spare_since > longest
            || now - self.since > longest.mul_f32(WRITTEN_OFF * doubt);
        if seem_dropped && trickle > 0 && !is_certain {
            self.drain.halt(now);
        }
        if self.drain.is_on() {
            self.is_firm = held <= trickle && doubt < FIRM_DOUBT;
        }
        // A server that starves requests answers most of them in the end. Its silence must be the longest.
        let silence = if self.places() >= SEVERAL && self.answered < self.places() { usual } else { longest };
        let silence = silence.mul_f32(doubt.sqrt().min(MOST_SLOWED));
        if (seem_dropped || self.drain.is_on()) && (is_certain || self.drain.confirms(last_answer, silence, now)) {
            self.vanishing = 1.0 - (1.0 - self.vanishing) * 0.75f32.powi(self.places() as i32);
            if self.drain.has_proof() {
                self.written_off = self.written_off.saturating_add(self.places());
            }
            self.numbers.clear();
            (self.abandoned, self.answered) = (0, 0);
            self.drain.stop();
        }
    }

    /// Whether it is among the newer half.
    fn is_young(&self, number: u32) -> bool {
        // Numbers wrap, so the older ones are those in the half of the circle that ends here.
        let backwards = self.numbers.range(..number).rev().chain(self.numbers.range(number..).rev());
        let older = backwards.take_while(|&&other| number.wrapping_sub(other) as i32 > 0);
        let older = self.abandoned + older.take(MANY_OLDER as usize).count() as u32;
        self.numbers.contains(&number) && older >= (self.places() / 2).clamp(FEW_OLDER, MANY_OLDER)
    }

    fn wait_anew(&mut self, now: Time) {
        (self.since, self.spare_since, self.spare) = (now, now, 0.0);
        self.drain.stop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of a pressed server with ten threads, whose usual latency is half of its longest.
    fn room(longest_millis: u64, doubt: f32) -> Room {
        let longest = Duration::from_millis(longest_millis);
        Room { usual: longest / 2, longest, few: 10.0, doubt, trickle: 0, is_certain: false }
    }

    /// After how many ticks of 10 ms a late request loses its place, with these numbers held in turn.
    fn ticks(held: &[u32], doubt: f32) -> usize {
        let mut late = Late::default();
        late.add(1);
        let room = || Room { is_certain: true, ..room(104, doubt) };
        let mut ticks = (1..).map(|tick| Time::ZERO + Duration::from_millis(10 * tick)).zip(held.iter().cycle());
        let last = ticks.position(|(now, &held)| {
            late.handle_tick(held, now, room, now);
            late.places() == 0
        });
        1 + last.unwrap()
    }

    fn at(millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis)
    }

    /// Ticks over these milliseconds, in which the server is silent.
    fn stay_silent(late: &mut Late, millis: std::ops::Range<u64>) {
        millis.step_by(10).for_each(|now| late.handle_tick(0, Time::ZERO, || room(10, 1.0), at(now)));
    }

    /// A server that has been shown to drop requests, and seems to have dropped 100.
    fn proven() -> Late {
        let mut late = Late::default();
        (0..10).for_each(|number| late.add(number));
        stay_silent(&mut late, 0..100);
        (10..100).for_each(|number| late.add(number));
        assert!(late.surely_vanish() && late.places() == 0);
        late
    }

    #[test]
    fn a_doubted_proof_gives_the_places_back_until_there_is_another() {
        let late = &mut proven();
        let mut places_after_doubt = |millis| {
            late.doubt(Duration::from_millis(10), at(millis));
            late.places()
        };
        assert_eq!([places_after_doubt(200), places_after_doubt(1000)], [0, 100]);
        late.handle_answer(99, at(1001));
        assert_eq!(late.places(), 99);
        stay_silent(late, 1010..1200);
        assert!(late.surely_vanish() && late.places() == 0);
    }

    #[test]
    fn only_an_answer_to_an_old_one_shows_that_the_others_are_still_in_the_server() {
        for first in [0, u32::MAX - 6] {
            let places_after_answer_to = |index| {
                let late = &mut Late::default();
                (0..10).for_each(|index| late.add(first.wrapping_add(index)));
                stay_silent(late, 0..40);
                late.handle_answer(first.wrapping_add(index), at(40));
                stay_silent(late, 40..80);
                late.places()
            };
            assert_eq!([1, 8].map(places_after_answer_to), [9, 0], "from {first}");
        }
    }

    /// When so many late requests are proven to be dropped.
    fn proof(missing: u32, answered: u32, doubt: f32) -> u64 {
        let mut late = Late::default();
        (0..missing + answered).for_each(|number| late.add(number));
        (0..answered).for_each(|number| late.handle_answer(number, Time::ZERO));
        let end = (0..).step_by(10).find(|&millis| {
            late.handle_tick(0, Time::ZERO, || room(104, doubt), at(millis));
            late.places() == 0
        });
        end.unwrap()
    }

    #[test]
    fn a_server_that_has_slowed_down_must_be_silent_for_longer() {
        assert_eq!([1.0, 4.0].map(|doubt| proof(1, 0, doubt)), [260, 390]);
    }

    #[test]
    fn a_shorter_silence_will_do_if_several_are_missing_and_fewer_were_answered() {
        assert_eq!([proof(5, 4, 1.0), proof(5, 5, 1.0), proof(2, 0, 1.0)], [190, 260, 260]);
    }

    /// Ticks until ten late requests are written off. Returns when that is.
    fn prove(late: &mut Late, held: u32, trickle: u32) -> u64 {
        (0..10).for_each(|number| late.add(number));
        let end = (0..).step_by(10).find(|&millis| {
            late.handle_tick(held, Time::ZERO, || Room { trickle, ..room(104, 1.0) }, at(millis));
            late.places() == 0
        });
        end.unwrap()
    }

    #[test]
    fn a_server_that_is_idling_anyway_is_drained_at_once() {
        let cases = [(2, 4), (8, 4), (2, 0)];
        assert_eq!(cases.map(|(held, trickle)| prove(&mut Late::default(), held, trickle)), [60, 170, 190]);
    }

    #[test]
    fn a_heavy_tail_undoes_only_a_proof_that_a_jam_could_have_given() {
        let survives = |held| {
            let late = &mut Late::default();
            prove(late, held, 4);
            for number in 10..100 {
                late.add(number);
                (number % 4 == 0).then(|| late.handle_answer(number, at(200)));
            }
            late.surely_vanish()
        };
        assert_eq!([4, 5].map(survives), [true, false]);
    }

    #[test]
    fn a_proof_runs_out_although_no_place_is_held() {
        let late = &mut proven();
        stay_silent(late, 200_000..200_010);
        late.add(100);
        assert_eq!(late.places(), 1);
    }

    #[test]
    fn a_place_is_freed_soonest_where_the_server_has_room_on_average() {
        assert_eq!([ticks(&[7, 7, 12], 1.0), ticks(&[12], 1.0), ticks(&[12], 4.0)], [11, 32, 125]);
    }
}
