//! Which of the requests sent to a server still take up room in it. One that it has dropped, or never answers, does
//! not; one that it is only slow with does, even after the relay has stopped waiting for it.

use std::time::Duration;

use super::late::{Late, Room};
use crate::time::Time;
use crate::wire::Kind;

/// A silent server has no request sent again sooner: that outlasts a TCP retransmission and most pauses.
const SILENCE: Duration = Duration::from_millis(250);
/// A command that the server has yet to answer may be far slower than those that it has.
const FIRST_ANSWER: Duration = Duration::from_millis(500);
/// The next answer of a jammed server may take this many times as long as its last.
const STILL_SLOW: u32 = 2;
/// A command is taken to be one that the server never answers after so many in a row were passed over.
const IGNORED_RUN: u8 = 4;

/// A request that was sent. It comes back to the gate exactly once, with an answer or without.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub sent: Time,
    pub(super) kind: Kind,
    /// Which try this is, from 1.
    pub(super) tries: u8,
    pub(super) is_protected: bool,
    /// The places that were taken once it was sent.
    pub(super) pending: u32,
    pub(super) had_room: bool,
    pub(super) is_early: bool,
    pub(super) number: u32,
    hold: Hold,
    is_overdue: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hold {
    Held,
    /// The server has gone silent on its command, and may still have it.
    Unheard,
    /// The server has answered later ones.
    Late,
    Ignored,
}

impl Place {
    /// Whether the server may have had no room for it.
    pub fn was_crowded(&self) -> bool {
        !self.had_room
    }

    /// Returns whether this is the first time, so that each try is followed by one more at most.
    pub fn mark_overdue(&mut self) -> bool {
        !std::mem::replace(&mut self.is_overdue, true)
    }

    #[inline]
    pub(super) fn is_late(&self) -> bool {
        self.hold == Hold::Late
    }

    #[inline]
    pub(super) fn is_unheard(&self) -> bool {
        self.hold == Hold::Unheard
    }

    #[inline]
    pub(super) fn is_held(&self) -> bool {
        self.hold == Hold::Held
    }
}

/// The latest request that was answered, and when an answer last came.
#[derive(Clone, Copy, Debug, Default)]
struct Answered(u32, Time);

impl Answered {
    #[inline]
    fn is_after(self, number: u32) -> bool {
        self.0.wrapping_sub(number) as i32 > 0
    }
}

/// What the server has done with one command.
#[derive(Clone, Copy, Debug, Default)]
struct Command {
    answered: Answered,
    /// How many in a row it has passed over.
    ignored: u8,
    held: u32,
    /// How many are unheard of, when the first of them was sent, and the last. They keep their places until a later
    /// one is answered. Were they replaced while the server is stuck, they would pile up in it.
    unheard: u32,
    first_unheard: Time,
    last_unheard: (u32, Time),
}

#[derive(Debug, Default)]
pub struct Places {
    held: u32,
    unheard: u32,
    late: Late,
    sent: u32,
    /// Not of a command that is ignored, since no answer to that will show what became of the others.
    last_sent: Time,
    answered: Answered,
    commands: [Command; Kind::ALL.len()],
    /// When the server's last pause ended, and how many answers must come before a silence counts as another.
    pause: (Time, u32),
    /// The server has answered a request that was unheard of. Until then its silence is taken for the same slowness.
    slow_until: Time,
}

impl Places {
    #[inline]
    pub fn taken(&self) -> u32 {
        self.awaited() + self.late.places()
    }

    /// Those that no later request has overtaken.
    #[inline]
    fn awaited(&self) -> u32 {
        self.held + self.unheard
    }

    #[inline]
    pub fn awaited_of(&self, kind: Kind) -> u32 {
        self.commands[kind as usize].held + self.commands[kind as usize].unheard
    }

    /// Those that the server is probably at work on.
    pub fn in_progress(&self) -> u32 {
        if self.late.often_vanish() { self.held } else { self.awaited() }
    }

    pub fn is_ignored(&self, kind: Kind) -> bool {
        self.commands[kind as usize].ignored >= IGNORED_RUN
    }

    #[inline]
    pub fn has_passed_over(&self, place: &Place) -> bool {
        self.answered.is_after(place.number)
    }

    /// How long requests have been waiting without any answer, if that may be a pause.
    #[inline]
    pub fn silence(&self, now: Time) -> Option<Duration> {
        (now > self.answered.1 && self.awaited() > 0 && self.pause.1 == 0).then(|| now - self.answered.1)
    }

    /// How long requests have been waiting without any answer.
    pub fn unanswered_for(&self, now: Time) -> Duration {
        if self.awaited() > 0 { now - self.answered.1 } else { Duration::ZERO }
    }

    /// Whether the server has gone silent on requests of this command, and may still have them.
    pub fn is_stuck_on(&self, kind: Kind) -> bool {
        self.commands[kind as usize].unheard > 0
    }

    #[inline]
    pub fn late(&self) -> &Late {
        &self.late
    }

    /// How long nothing was sent or answered.
    #[inline]
    pub fn standstill(&self, now: Time) -> Duration {
        now - self.last_sent.max(self.answered.1)
    }

    /// Whether nothing was sent or answered for this long, nor sent for a third of the server's silence. Never while a
    /// server that has just proved slow may still answer.
    #[inline]
    pub fn has_stood_for(&self, seconds: f32, now: Time) -> bool {
        let standstill = self.standstill(now);
        standstill.as_secs_f32() > seconds && 3 * standstill > now - self.answered.1 && now > self.slow_until
    }

    /// Silences that follow each other within `answers` to new requests are how the server works, and no pauses.
    pub fn end_pause(&mut self, answers: u32, now: Time) {
        self.pause = (now, answers);
    }

    #[inline]
    pub fn sat_through_pause(&self, place: &Place) -> bool {
        place.sent < self.pause.0
    }

    #[inline]
    pub fn take(&mut self, kind: Kind, tries: u8, is_protected: bool, now: Time) -> Place {
        let hold = if self.is_ignored(kind) { Hold::Ignored } else { Hold::Held };
        self.answered.1 = if self.awaited() == 0 { now } else { self.answered.1 };
        (self.held, self.sent) = (self.held + u32::from(hold == Hold::Held), self.sent.wrapping_add(1));
        self.commands[kind as usize].held += u32::from(hold == Hold::Held);
        // Numbers wrap, so after 2^31 requests of other commands its latest answer would seem to lie ahead.
        let latest = &mut self.commands[kind as usize].answered;
        if latest.is_after(self.sent) {
            latest.0 = self.sent.wrapping_sub(1 << 30);
        }
        self.last_sent = if hold == Hold::Held { now } else { self.last_sent };
        let (pending, number) = (self.taken(), self.sent);
        let (had_room, is_early, is_overdue) = Default::default();
        Place { sent: now, kind, tries, is_protected, pending, had_room, is_early, number, hold, is_overdue }
    }

    /// Frees its place.
    #[inline]
    pub fn handle_answer(&mut self, place: &Place, now: Time) {
        let command = &mut self.commands[place.kind as usize];
        for latest in [&mut self.answered, &mut command.answered] {
            *latest = Answered(if latest.is_after(place.number) { latest.0 } else { place.number }, now);
        }
        command.ignored = 0;
        if command.unheard > 0 && command.answered.is_after(command.last_unheard.0) {
            self.free_unheard(place.kind, u32::MAX);
        }
        self.pause.1 = self.pause.1.saturating_sub((!self.sat_through_pause(place)).into());
        match place.hold {
            Hold::Held => self.free_held(place.kind),
            Hold::Unheard => self.handle_unheard_answer(place.kind, place.sent, now),
            Hold::Late => self.late.handle_answer(place.number, now),
            Hold::Ignored => {}
        }
    }

    /// To a request that was abandoned.
    pub fn handle_late_answer(&mut self, kind: Kind, now: Time) {
        let command = &mut self.commands[kind as usize];
        (command.answered.1, command.ignored) = (now, 0);
        match *command {
            Command { unheard: 0, .. } => self.late.handle_answer_to_abandoned(now),
            Command { last_unheard: (_, sent), .. } => self.handle_unheard_answer(kind, sent, now),
        }
    }

    /// The relay waits no longer for it.
    pub fn abandon(&mut self, place: &Place) {
        if place.is_held() {
            self.free_held(place.kind);
            if !self.commands[place.kind as usize].answered.is_after(place.number) {
                self.count_unheard(place);
            }
        }
        self.late.abandon(place.number);
    }

    /// The server has none of the requests that were abandoned.
    pub fn forget_abandoned(&mut self) {
        self.late.forget_abandoned();
        Kind::ALL.into_iter().for_each(|kind| self.free_unheard(kind, u32::MAX));
    }

    /// Stops awaiting its answer if that is overdue. Returns whether that is because others of its kind have
    /// overtaken it.
    pub fn review(&mut self, place: &mut Place, allowed: Duration, now: Time) -> bool {
        let (own, since) = (self.commands[place.kind as usize].answered, place.sent.max(self.pause.0));
        // No HSS lacks the commands of a registration. Any other that it has yet to answer, it may never answer.
        let is_optional = !matches!(place.kind, Kind::Uar | Kind::Mar | Kind::Sar | Kind::S6a | Kind::Other);
        let is_untried = is_optional && own.1 == Time::ZERO;
        // A command that the server is known to answer may only be waiting in a queue of its own.
        let heard = if is_optional || own.1 == Time::ZERO || own.is_after(place.number) { self.answered } else { own };
        let is_overtaken = heard.is_after(place.number) || is_untried;
        let longest = if own.1 == Time::ZERO && !is_optional { allowed.max(FIRST_ANSWER) } else { allowed };
        let is_skipped =
            is_overtaken && (own.is_after(place.number) || heard.1 - own.1 > longest) && heard.1 - since > longest;
        let patience = if is_untried { SILENCE } else { SILENCE.max(2 * allowed) };
        if !place.is_held() || !is_skipped && now - since.max(heard.1) <= patience {
            return false;
        }
        self.free_held(place.kind);
        place.hold = if is_overtaken { Hold::Late } else { Hold::Unheard };
        if !is_overtaken {
            self.count_unheard(place);
        } else if own.1 < place.sent {
            let command = &mut self.commands[place.kind as usize];
            command.ignored = command.ignored.saturating_add(1);
        } else {
            self.late.add(place.number);
        }
        is_overtaken && own.1 >= place.sent
    }

    pub fn doubt_drops(&mut self, longest: Duration, now: Time) {
        self.late.doubt(longest, now);
    }

    /// When an answer last came, or else requests began to wait for one.
    pub fn last_answer(&self) -> Time {
        self.answered.1
    }

    /// `last_busy`: when the server last showed that it has other work than the late requests.
    pub fn handle_tick(&mut self, room: impl FnOnce() -> Room, last_busy: Time, timeout: Duration, now: Time) {
        self.late.handle_tick(self.held, last_busy, room, now);
        if self.unheard == 0 {
            return;
        }
        for kind in Kind::ALL {
            let command = &mut self.commands[kind as usize];
            // The server goes on with other commands, and has stopped answering this one.
            let since = command.first_unheard.max(command.answered.1).max(self.pause.0);
            let has_stopped = command.unheard > 0 && self.answered.1 - since > timeout / 2;
            command.ignored = if has_stopped { IGNORED_RUN } else { command.ignored };
            // Their own command may not be sent again for long, since they keep the limit full.
            let are_dropped = self.late.surely_vanish() && self.answered.is_after(command.last_unheard.0);
            if has_stopped || are_dropped || now - command.last_unheard.1.max(command.answered.1) > timeout {
                self.free_unheard(kind, u32::MAX);
            }
        }
    }

    #[inline]
    fn free_held(&mut self, kind: Kind) {
        self.held -= 1;
        self.commands[kind as usize].held -= 1;
    }

    fn count_unheard(&mut self, place: &Place) {
        let command = &mut self.commands[place.kind as usize];
        command.first_unheard = if command.unheard == 0 { place.sent } else { command.first_unheard };
        command.last_unheard = (place.number, place.sent);
        (command.unheard, self.unheard) = (command.unheard + 1, self.unheard + 1);
    }

    fn handle_unheard_answer(&mut self, kind: Kind, sent: Time, now: Time) {
        self.slow_until = self.slow_until.max(now + STILL_SLOW * (now - sent));
        self.free_unheard(kind, 1);
    }

    fn free_unheard(&mut self, kind: Kind, most: u32) {
        let command = &mut self.commands[kind as usize];
        let freed = command.unheard.min(most);
        (command.unheard, self.unheard) = (command.unheard - freed, self.unheard - freed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALLOWED: Duration = Duration::from_millis(50);
    const TIMEOUT: Duration = Duration::from_secs(4);

    fn at(millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis)
    }

    fn serve(places: &mut Places, kind: Kind, millis: u64) {
        let place = places.take(kind, 1, false, at(millis));
        places.handle_answer(&place, at(millis + 1));
        places.handle_tick(
            || Room { usual: ALLOWED, longest: ALLOWED, few: 1.0, doubt: 1.0, trickle: 0, is_certain: true },
            Time::ZERO,
            TIMEOUT,
            at(millis + 1),
        );
    }

    /// A server that has answered a MAR, and then none of eight more, which the relay has abandoned.
    fn stuck() -> Places {
        let mut places = Places::default();
        serve(&mut places, Kind::Mar, 0);
        let mars = [(); 8].map(|()| places.take(Kind::Mar, 1, false, at(10)));
        serve(&mut places, Kind::Uar, 500);
        for mut mar in mars {
            places.review(&mut mar, ALLOWED, at(600));
            places.abandon(&mar);
        }
        places
    }

    #[test]
    fn a_jammed_command_keeps_its_places_until_it_is_answered_however_late() {
        let mut places = stuck();
        for second in 1..=8 {
            assert_eq!((places.taken(), places.is_ignored(Kind::Mar)), (9 - second, false));
            places.handle_late_answer(Kind::Mar, at(1000 * u64::from(second)));
            serve(&mut places, Kind::Uar, 1000 * u64::from(second) + 900);
        }
    }

    #[test]
    fn a_slow_command_is_not_taken_for_one_that_is_never_answered() {
        let mut places = Places::default();
        let mut mars = [(); 8].map(|()| places.take(Kind::Mar, 1, false, at(10)));
        let mut review_at = |millis| {
            serve(&mut places, Kind::Uar, millis);
            for mar in &mut mars {
                places.review(mar, ALLOWED, at(millis + 1));
            }
            (places.taken(), places.is_ignored(Kind::Mar))
        };
        assert_eq!([review_at(300), review_at(600)], [(8, false), (0, true)]);
    }

    #[test]
    fn a_command_that_was_unused_for_days_keeps_its_places_too() {
        let mut places = Places { sent: 3 << 30, answered: Answered(3 << 30, at(0)), ..Places::default() };
        let mar = places.take(Kind::Mar, 1, false, at(10));
        places.abandon(&mar);
        assert_eq!(places.taken(), 1);
    }

    #[test]
    fn one_later_answer_frees_all_that_were_dropped() {
        let mut places = stuck();
        serve(&mut places, Kind::Mar, 700);
        assert_eq!(places.taken(), 0);
    }

    #[test]
    fn an_answer_to_any_command_frees_them_if_the_server_is_known_to_drop_requests() {
        let mut places = stuck();
        (100..110).for_each(|number| places.late.add(number));
        let room = || Room { usual: ALLOWED, longest: ALLOWED, few: 1.0, doubt: 1.0, trickle: 0, is_certain: false };
        for millis in (610..900).step_by(10) {
            assert!(places.taken() >= 8 || places.late.surely_vanish());
            places.handle_tick(room, Time::ZERO, TIMEOUT, at(millis));
        }
        assert_eq!((places.taken(), places.is_ignored(Kind::Mar)), (0, false));
    }

    #[test]
    fn a_command_that_is_never_answered_does_not_end_a_standstill() {
        let mut places = stuck();
        places.commands[Kind::Lir as usize].ignored = IGNORED_RUN;
        let mut stands_after = |kind| {
            places.take(kind, 1, false, at(1500));
            places.has_stood_for(0.1, at(1500))
        };
        assert_eq!([stands_after(Kind::Lir), stands_after(Kind::Uar)], [true, false]);
    }

    #[test]
    fn a_server_that_has_proved_slow_is_given_time_for_its_next_answer() {
        let mut places = stuck();
        assert!(places.has_stood_for(0.1, at(1000)));
        places.handle_late_answer(Kind::Mar, at(1010));
        assert_eq!([2900, 3100].map(|millis| places.has_stood_for(0.1, at(millis))), [false, true]);
    }

    #[test]
    fn a_command_that_is_no_longer_answered_soon_holds_no_place() {
        let mut places = stuck();
        serve(&mut places, Kind::Uar, 2100);
        assert_eq!((places.taken(), places.is_ignored(Kind::Mar)), (0, true));
    }
}
