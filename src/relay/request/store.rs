//! The requests that a worker holds until they are answered, for further attempts and for answers of its own.

use slab::Slab;

use super::ticket::{Request, Ticket};
use crate::relay::peers::connection::ConnectionId;
use crate::relay::peers::pending::Slot;
use crate::relay::plan::Plan;
use crate::wire::RequestScan;

/// Boxes and their buffers are reused, so that holding a request allocates nothing. Larger or further ones are freed.
const SPARE_CAPACITY: usize = 2048;
const MAX_SPARES: usize = 16_384;
const SPARES_WHEN_IDLE: usize = 256;
/// More held requests than this do not stay in a core's cache.
const CACHED: usize = 1024;

/// A copy of its own, so that it pins no read buffer.
#[derive(Clone, Default)]
pub struct Held {
    /// The message, then its Route-Record.
    bytes: Vec<u8>,
    pub scan: RequestScan,
    pub ticket: Ticket,
    /// With which Hop-by-Hop id. `None` while it is queued.
    pub sent: Option<(ConnectionId, u32)>,
}

impl Held {
    #[inline]
    pub fn parts(&self) -> (&[u8], &[u8]) {
        self.bytes.split_at(self.ticket.size as usize)
    }

    #[inline]
    pub fn request(&self) -> Request<'_> {
        let (message, route_record) = self.parts();
        Request { message, route_record, scan: &self.scan, ticket: self.ticket }
    }
}

/// A request that is overdue may be lost or merely slow. So it is sent again while the first copy stays pending, and
/// the first answer wins.
struct Race {
    running: u8,
    newest: u8,
    is_won: bool,
}

/// One copy in a race.
#[derive(Clone, Copy, Debug)]
pub struct Runner {
    race: u32,
    number: u8,
}

#[derive(Default)]
pub struct Store {
    /// Boxed, so that taking one out copies none of its several hundred bytes.
    held: Slab<Box<Held>>,
    races: Slab<Race>,
    #[expect(clippy::vec_box, reason = "the boxes are what is kept")]
    spares: Vec<Box<Held>>,
}

impl Store {
    /// Copies in a race count once.
    pub fn in_flight(&self) -> usize {
        self.held.len()
            - self.races.iter().map(|(_, race)| usize::from(race.running - u8::from(!race.is_won))).sum::<usize>()
    }

    #[inline(always)]
    pub fn hold(&mut self, request: &Request) -> usize {
        let mut held = self.spares.pop().unwrap_or_default();
        let bytes = &mut held.bytes;
        bytes.reserve_exact((request.message.len() + request.route_record.len()).next_multiple_of(128));
        bytes.extend_from_slice(request.message);
        bytes.extend_from_slice(request.route_record);
        held.scan = *request.scan;
        held.ticket = request.ticket;
        held.sent = None;
        self.held.insert(held)
    }

    #[inline]
    pub fn get_mut(&mut self, key: usize) -> &mut Held {
        &mut self.held[key]
    }

    #[inline]
    pub fn is_cached(&self) -> bool {
        self.held.len() <= CACHED
    }

    /// Touches what the answers to these requests will need, so that the cache misses overlap.
    #[inline(never)]
    pub fn warm<'a>(&self, plan: &Plan, slots: impl Iterator<Item = &'a Slot>) {
        let touch = |Held { bytes, scan, ticket, .. }: &Held| {
            let own = u64::from(bytes[0]) ^ u64::from(scan.has_route_record) ^ u64::from(ticket.tag.is_set());
            own ^ u64::from(ticket.size) ^ u64::from(ticket.tries) ^ plan.shared.users.warm(ticket.user.unwrap_or(0))
        };
        std::hint::black_box(slots.fold(0, |sum, slot| sum ^ touch(&self.held[slot.key as usize])));
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Held)> {
        self.held.iter().map(|(key, held)| (key, &**held))
    }

    /// Hand it back with [`Store::recycle`].
    #[inline]
    pub fn take(&mut self, key: usize) -> Box<Held> {
        self.held.remove(key)
    }

    #[inline]
    pub fn recycle(&mut self, mut held: Box<Held>) {
        if held.bytes.capacity() <= SPARE_CAPACITY && self.spares.len() < MAX_SPARES {
            held.bytes.clear();
            self.spares.push(held);
        }
    }

    /// A copy to race the held request.
    pub fn rival_for(&mut self, key: usize) -> Held {
        let first = || Race { running: 1, newest: 0, is_won: false };
        let ticket = &mut self.held[key].ticket;
        let race =
            ticket.runner.get_or_insert_with(|| Runner { race: self.races.insert(first()) as u32, number: 0 }).race;
        let state = &mut self.races[race as usize];
        (state.running, state.newest) = (state.running + 1, state.newest.saturating_add(1));
        let mut rival = Held::clone(&self.held[key]);
        rival.ticket.runner = Some(Runner { race, number: state.newest });
        rival
    }

    /// Whether another copy has been answered.
    #[inline]
    pub fn is_beaten(&self, ticket: &Ticket) -> bool {
        ticket.runner.is_some_and(|runner| self.races[runner.race as usize].is_won)
    }

    /// Whether further attempts are another copy's to make, if any are needed.
    pub fn is_superseded(&self, ticket: &Ticket) -> bool {
        ticket.runner.is_some_and(|runner| {
            let race = &self.races[runner.race as usize];
            race.is_won || race.running > 1 && runner.number < race.newest
        })
    }

    /// A copy has ended. Returns whether its end is the request's: a bad one is only if no other copy is left.
    #[inline]
    pub fn finish(&mut self, ticket: &Ticket, is_good: bool) -> bool {
        let Some(runner) = ticket.runner else { return true };
        let race = &mut self.races[runner.race as usize];
        race.running -= 1;
        let counts = !race.is_won && (is_good || race.running == 0);
        race.is_won |= counts;
        if race.running == 0 {
            self.races.remove(runner.race as usize);
        }
        counts
    }

    pub fn shrink(&mut self) {
        self.spares.truncate(SPARES_WHEN_IDLE);
        if self.held.capacity() > SPARES_WHEN_IDLE {
            self.held.shrink_to_fit();
        }
    }
}
