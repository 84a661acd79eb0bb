//! What the relay remembers of users: whose registration is under way, and who is in an emergency.
//!
//! A registration is four requests. If each were a lottery of its own, almost none would finish in a storm, and only
//! the UAR says that it is an emergency. The steps come from different CSCFs, so all workers share this memory.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::{Rule, Stage};
use crate::time::Time;

/// How long the next step is waited for: a phone's answer to a challenge, with a few SIP retransmissions.
const STEP_MEMORY: Duration = Duration::from_secs(10);
/// How long a step that is in flight or was refused keeps its repeats from being favoured.
const SPENT_MEMORY: Duration = Duration::from_secs(2);
/// MAR, UAR and SAR, and two more for a resynchronisation. Then the user queues like a new one.
const MAX_STEPS: u8 = 5;

/// One request of a user's allowance is regained in this time: a second, in whole ticks so that nothing is rounded.
const REGAIN: Duration = Duration::from_nanos(15 << TICK_SHIFT);
/// Requests beyond the allowance count too, up to so many, so that a phone stays last until its loop has ended.
const OVERDRAFT: u32 = 2;

/// 2 MiB: ten seconds of 25,000 registrations a second.
const REGISTRATION_SETS: usize = 1 << 16;
/// A table of their own, so that ordinary traffic cannot push them out.
const EMERGENCY_SETS: usize = 1 << 14;

/// Users are known by a keyed hash. Two workers may race for a slot, which at worst forgets one user.
#[derive(Debug)]
pub struct Users {
    registrations: Notes,
    emergencies: Notes,
    /// A user's note expires when the whole allowance is regained.
    allowances: Notes,
    /// Spares a lookup while there is no emergency at all.
    last_emergency_ends: AtomicU64,
}

/// A request's place in its registration, to be handed back once it is served.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Progress {
    step: Step,
    favoured: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Step {
    /// Nothing may follow on it.
    #[default]
    Spent,
    Uar,
    Mar,
}

impl Progress {
    /// Whether another step follows on it.
    pub fn has_next(self) -> bool {
        self.step != Step::Spent
    }

    pub fn to_byte(self) -> u8 {
        self.favoured << 2 | self.step as u8
    }

    pub fn from_byte(note: u8) -> Progress {
        Progress { step: [Step::Spent, Step::Uar, Step::Mar, Step::Spent][usize::from(note & 3)], favoured: note >> 2 }
    }
}

impl Default for Users {
    fn default() -> Users {
        Users {
            registrations: Notes::new(REGISTRATION_SETS),
            emergencies: Notes::new(EMERGENCY_SETS),
            allowances: Notes::new(EMERGENCY_SETS),
            last_emergency_ends: AtomicU64::new(0),
        }
    }
}

impl Users {
    /// Touches the user's cache line, so that the misses of a batch overlap.
    #[inline]
    pub fn warm(&self, user: u64) -> u64 {
        self.registrations.set(user).0[0].load(Relaxed)
    }

    /// Ranks an arriving request. The favour is used up at once, so repeats in flight get none.
    #[inline]
    pub fn begin_step(&self, user: u64, rule: Option<Rule>, now: Time) -> (Stage, Progress) {
        let step = match rule {
            Some(Rule::Uar) => Step::Uar,
            Some(Rule::Mar) => Step::Mar,
            Some(Rule::Sar | Rule::Reregistration) => Step::Spent,
            _ => return (Stage::New, Progress::default()),
        };
        let last = self.registrations.get(user, now).map(Progress::from_byte);
        let (stage, favoured) = match last {
            None if step == Step::Uar => return (Stage::New, Progress { step, favoured: 0 }),
            None => (Stage::Presumed, 1),
            Some(last) if last.step == Step::Spent || last.favoured >= MAX_STEPS => (Stage::New, 0),
            Some(last) if last.step != step && last.favoured == 0 => (Stage::UnderWay, 1),
            Some(last) if last.step != step => (Stage::Finishing, last.favoured + 1),
            // A second UAR, whose MAR may have gone through another instance.
            Some(Progress { step: Step::Uar, favoured: 0 }) => (Stage::Presumed, 1),
            Some(_) => (Stage::New, 0),
        };
        self.registrations.put(user, Progress::default().to_byte(), now + SPENT_MEMORY);
        (stage, Progress { step, favoured })
    }

    /// The request succeeded, so its next step is favoured.
    #[inline]
    pub fn finish_step(&self, user: u64, progress: Progress, now: Time) {
        if progress.step != Step::Spent {
            self.registrations.put(user, progress.to_byte(), now + STEP_MEMORY);
        }
    }

    /// Counts a request that has priority. Returns false if it is a step of a registration beyond the user's allowance.
    /// Calls are not counted, since many may be for one user.
    pub fn spend(&self, user: u64, rule: Option<Rule>, allowance: u32, now: Time) -> bool {
        if !matches!(rule, Some(Rule::Uar | Rule::Mar | Rule::Sar | Rule::Reregistration)) {
            return true;
        }
        let spent = self.allowances.time_left(user, now);
        self.allowances.put(user, 0, now + (spent + REGAIN).min(REGAIN * (allowance + OVERDRAFT)));
        spent + REGAIN / 2 < REGAIN * allowance
    }

    pub fn mark_emergency(&self, user: u64, memory: Duration, now: Time) {
        self.emergencies.put(user, 0, now + memory);
        self.last_emergency_ends.fetch_max((now + memory).nanos_since(Time::ZERO), Relaxed);
    }

    #[inline]
    pub fn is_in_emergency(&self, user: u64, now: Time) -> bool {
        now.nanos_since(Time::ZERO) < self.last_emergency_ends.load(Relaxed)
            && self.emergencies.get(user, now).is_some()
    }
}

/// A set-associative table of one byte per user. A full set drops the note that expires first.
///
/// A slot is a 24-bit tag, the note, and a 32-bit expiry in ticks of 67 ms, which last nine years.
#[derive(Debug)]
struct Notes {
    sets: Box<[Set]>,
}

#[derive(Debug, Default)]
#[repr(align(32))]
struct Set([AtomicU64; 4]);

const TAG_SHIFT: u32 = 40;
const TICK_SHIFT: u32 = 26;

#[inline]
fn ticks(time: Time) -> u32 {
    (time.nanos_since(Time::ZERO) >> TICK_SHIFT) as u32
}

impl Notes {
    /// `sets` is a power of two.
    fn new(sets: usize) -> Notes {
        Notes { sets: (0..sets).map(|_| Set::default()).collect() }
    }

    #[inline]
    fn set(&self, user: u64) -> &Set {
        &self.sets[user as usize & (self.sets.len() - 1)]
    }

    #[inline]
    fn get(&self, user: u64, now: Time) -> Option<u8> {
        self.slot(user).filter(|&slot| slot as u32 > ticks(now)).map(|slot| (slot >> 32) as u8)
    }

    fn time_left(&self, user: u64, now: Time) -> Duration {
        let left = self.slot(user).map_or(0, |slot| (slot as u32).saturating_sub(ticks(now)));
        Duration::from_nanos(u64::from(left) << TICK_SHIFT)
    }

    #[inline]
    fn slot(&self, user: u64) -> Option<u64> {
        self.set(user).0.iter().map(|slot| slot.load(Relaxed)).find(|slot| (slot ^ user) >> TAG_SHIFT == 0)
    }

    #[inline]
    fn put(&self, user: u64, note: u8, expires: Time) {
        let set = &self.set(user).0;
        let own = set.iter().find(|slot| (slot.load(Relaxed) ^ user) >> TAG_SHIFT == 0);
        if let Some(slot) = own.or_else(|| set.iter().min_by_key(|slot| slot.load(Relaxed) as u32)) {
            slot.store(user >> TAG_SHIFT << TAG_SHIFT | u64::from(note) << 32 | u64::from(ticks(expires)), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Stage::*;

    const USER: u64 = 0x1234_5678_9abc_def0;

    fn serve(users: &Users, steps: &[Rule]) -> Vec<Stage> {
        let serve_one = |&rule| {
            let (stage, progress) = users.begin_step(USER, Some(rule), Time::ZERO);
            users.finish_step(USER, progress, Time::ZERO);
            stage
        };
        steps.iter().map(serve_one).collect()
    }

    #[test]
    fn a_registration_is_favoured_from_its_second_step_to_its_last() {
        let stages = serve(&Users::default(), &[Rule::Uar, Rule::Mar, Rule::Uar, Rule::Sar, Rule::Uar]);
        assert_eq!(stages, [New, UnderWay, Finishing, Finishing, New]);
    }

    #[test]
    fn repeating_does_not_keep_the_favour() {
        assert_eq!(serve(&Users::default(), &[Rule::Mar; 3]), [Presumed, New, New]);
        assert_eq!(serve(&Users::default(), &[Rule::Sar; 3]), [Presumed, New, New]);
        assert_eq!(serve(&Users::default(), &[[Rule::Uar, Rule::Mar]; 4].concat())[6], New);
    }

    #[test]
    fn only_one_request_at_a_time_is_favoured() {
        let users = Users::default();
        serve(&users, &[Rule::Uar]);
        let stages = [(); 2].map(|()| users.begin_step(USER, Some(Rule::Mar), Time::ZERO).0);
        assert_eq!(stages, [UnderWay, New]);
    }

    #[test]
    fn a_user_in_a_loop_spends_the_allowance_once_and_regains_it_after_the_loop() {
        let users = Users::default();
        let spend = |user, rule, millis| users.spend(user, Some(rule), 16, Time::ZERO + Duration::from_millis(millis));
        assert_eq!((0..1200).filter(|n| spend(USER, Rule::Uar, 50 * n)).count(), 17);
        assert!(spend(USER, Rule::Lir, 60_000) && spend(!USER, Rule::Uar, 60_000));
        assert!((0..4).all(|_| spend(USER, Rule::Uar, 67_000)));
        assert!((0..100).all(|n| spend(1 << 63, Rule::Uar, 2000 * n)), "a phone that tries every 2 s");
    }

    #[test]
    fn an_emergency_mark_covers_its_user_until_it_expires() {
        let (users, memory) = (Users::default(), Duration::from_secs(30));
        users.mark_emergency(USER, memory, Time::ZERO);
        assert!(users.is_in_emergency(USER, Time::ZERO + Duration::from_secs(29)));
        assert!(!users.is_in_emergency(!USER, Time::ZERO));
        assert!(!users.is_in_emergency(USER, Time::ZERO + memory));
    }
}
