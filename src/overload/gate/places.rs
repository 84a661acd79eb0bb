//! Which of the requests sent to a server still take up room in it. One that it has dropped, or never answers, does
//! not; one that it is only slow with does.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::time::Time;
use crate::wire::Kind;

/// A silent server gives up no place sooner: that outlasts a TCP retransmission and most pauses.
const SILENCE: Duration = Duration::from_millis(250);
/// A command is taken to be one that the server never answers after so many in a row were passed over.
const IGNORED_RUN: u8 = 4;
/// Late requests keep their places for this long, or until the server is idle. Were they replaced while it starves
/// them, they would pile up in it.
const LATE: Duration = Duration::from_secs(2);
/// The shares of late requests that vanish, from which a server is taken to drop some, and to starve none.
const OFTEN: f32 = 0.35;
const MOSTLY: f32 = 0.65;

/// A request that was sent. It comes back to the gate exactly once, with an answer or without.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub sent: Time,
    pub(super) kind: Kind,
    /// For priority traffic, which try this is.
    pub(super) urgent_try: Option<u8>,
    /// The places that were taken once it was sent.
    pub(super) pending: u32,
    pub(super) had_room: bool,
    pub(super) is_early: bool,
    number: u32,
    hold: Hold,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hold {
    Held,
    /// The server has gone silent, and may still have it. It counts against `max_pending` alone.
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

    #[inline]
    pub(super) fn is_late(&self) -> bool {
        self.hold == Hold::Late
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
    fn is_after(self, place: &Place) -> bool {
        self.0.wrapping_sub(place.number) as i32 > 0
    }
}

#[derive(Debug, Default)]
pub struct Places {
    held: u32,
    unheard: u32,
    /// Late requests that keep their places, and until when.
    late: BTreeMap<u32, Time>,
    /// The recent share of late requests that were never answered.
    vanishing: f32,
    sent: u32,
    last_sent: Time,
    answered: Answered,
    by_kind: [Answered; Kind::ALL.len()],
    /// By kind, how many in a row the server has passed over.
    ignored: [u8; Kind::ALL.len()],
    /// When the server's last pause ended, and how many answers must come before a silence counts as another.
    pause: (Time, u32),
}

impl Places {
    #[inline]
    pub fn taken(&self) -> u32 {
        self.held + self.late.len() as u32
    }

    #[inline]
    pub fn taken_at_most(&self) -> u32 {
        self.taken() + self.unheard
    }

    pub fn is_ignored(&self, kind: Kind) -> bool {
        self.ignored[kind as usize] >= IGNORED_RUN
    }

    #[inline]
    pub fn has_passed_over(&self, place: &Place) -> bool {
        self.answered.is_after(place)
    }

    /// How long requests have been waiting without any answer, if that may be a pause.
    #[inline]
    pub fn silence(&self, now: Time) -> Option<Duration> {
        (now > self.answered.1 && self.held > 0 && self.pause.1 == 0).then(|| now - self.answered.1)
    }

    #[inline]
    pub fn often_vanish(&self) -> bool {
        self.vanishing > OFTEN
    }

    pub fn mostly_vanish(&self) -> bool {
        self.vanishing > MOSTLY
    }

    pub fn vanishing(&self) -> f32 {
        self.vanishing
    }

    /// How long it is since anything was sent or answered.
    #[inline]
    pub fn standstill(&self, now: Time) -> Duration {
        now - self.last_sent.max(self.answered.1)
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
    pub fn take(&mut self, kind: Kind, urgent_try: Option<u8>, now: Time) -> Place {
        let hold = if self.is_ignored(kind) { Hold::Ignored } else { Hold::Held };
        self.answered.1 = if self.held == 0 { now } else { self.answered.1 };
        (self.held, self.sent) = (self.held + u32::from(hold == Hold::Held), self.sent.wrapping_add(1));
        self.last_sent = now;
        let (pending, number) = (self.taken(), self.sent);
        Place { sent: now, kind, urgent_try, pending, had_room: false, is_early: false, number, hold }
    }

    #[inline]
    pub fn handle_answer(&mut self, place: &Place, now: Time) {
        for latest in [&mut self.answered, &mut self.by_kind[place.kind as usize]] {
            *latest = Answered(if latest.is_after(place) { latest.0 } else { place.number }, now);
        }
        self.ignored[place.kind as usize] = 0;
        self.pause.1 = self.pause.1.saturating_sub((!self.sat_through_pause(place)).into());
        if place.hold == Hold::Late {
            self.vanishing -= self.vanishing / 8.0;
        }
    }

    #[inline]
    pub fn release(&mut self, place: &Place) {
        match place.hold {
            Hold::Held => self.held -= 1,
            Hold::Unheard => self.unheard -= 1,
            Hold::Late => drop(self.late.remove(&place.number)),
            Hold::Ignored => {}
        }
    }

    /// Stops holding the place if its answer is overdue. Returns whether that is because others of its kind have
    /// overtaken it.
    pub fn review(&mut self, place: &mut Place, allowed: Duration, now: Time) -> bool {
        let (own, heard, since) = (self.by_kind[place.kind as usize], self.answered.1, place.sent.max(self.pause.0));
        // No HSS lacks the commands of a registration. Any other that it has yet to answer, it may never answer.
        let is_optional = !matches!(place.kind, Kind::Uar | Kind::Mar | Kind::Sar | Kind::S6a | Kind::Other);
        let is_untried = is_optional && own.1 == Time::ZERO;
        let is_overtaken = self.has_passed_over(place) || is_untried;
        // A slow command that is answered in its own order is only waiting in a queue of its own.
        let is_skipped = is_overtaken && (own.is_after(place) || heard - own.1 > allowed) && heard - since > allowed;
        let patience = if is_untried { SILENCE } else { SILENCE.max(2 * allowed) };
        if !place.is_held() || !is_skipped && now - since.max(heard) <= patience {
            return false;
        }
        (self.held, self.unheard) = (self.held - 1, self.unheard + u32::from(!is_overtaken));
        place.hold = if is_overtaken { Hold::Late } else { Hold::Unheard };
        if is_overtaken && own.1 < place.sent {
            self.ignored[place.kind as usize] = self.ignored[place.kind as usize].saturating_add(1);
        } else if is_overtaken && !self.mostly_vanish() {
            self.late.insert(place.number, now + LATE);
        }
        is_overtaken && own.1 >= place.sent
    }

    /// A server that has been silent for `longest` has no more work.
    pub fn handle_tick(&mut self, longest: Duration, now: Time) {
        let is_idle = self.held == 0 && now - self.answered.1 > longest;
        while let Some(late) = self.late.first_entry().filter(|late| is_idle || *late.get() <= now) {
            late.remove();
            self.vanishing += (1.0 - self.vanishing) / 4.0;
        }
    }
}
