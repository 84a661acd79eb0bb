//! The requests that a worker holds until they are answered, for further attempts and for answers of its own.

use std::hint::black_box;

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
/// More boxes than this do not stay in a core's cache.
const CACHED: usize = 1024;
const CACHE_LINE: usize = 64;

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

    /// These fields lie far enough apart to be in all of its cache lines.
    #[inline]
    fn warm(&self) -> u64 {
        let Held { bytes, scan, ticket, .. } = self;
        let wide = ticket.user.unwrap_or(0) ^ ticket.doic.destination ^ bytes.len() as u64;
        let narrow = ticket.size ^ ticket.sender.id ^ u32::from(ticket.tries ^ ticket.redirects.followed);
        wide ^ u64::from(narrow) ^ u64::from(ticket.tag.is_set() ^ scan.user_name.is_present() ^ scan.has_route_record)
    }

    #[inline]
    fn warm_bytes(&self) -> u8 {
        self.bytes.iter().step_by(CACHE_LINE).chain(self.bytes.last()).fold(0, |sum, byte| sum ^ byte)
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
        bytes.clear();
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
        self.held.len() + self.spares.len() <= CACHED
    }

    /// Touches what so many new requests will be copied to, so that the cache misses overlap.
    #[inline(never)]
    pub fn warm_spares(&self, count: usize) {
        let spares = &self.spares[self.spares.len().saturating_sub(count)..];
        black_box(spares.iter().fold(0, |sum, held| sum ^ held.warm()));
        black_box(spares.iter().fold(0, |sum, held| sum ^ held.warm_bytes()));
    }

    /// The same for what the answers to these requests will need. Each pass finds the addresses for the next.
    #[inline(never)]
    pub fn warm<'a>(&self, plan: &Plan, slots: impl Iterator<Item = &'a Slot> + Clone) {
        let all = slots.map(|slot| &*self.held[slot.key as usize]);
        black_box(all.clone().fold(0, |sum, held| sum ^ held.warm()));
        let beyond = |held: &Held| u64::from(held.bytes[0]) ^ plan.shared.users.warm(held.ticket.user.unwrap_or(0));
        black_box(all.fold(0, |sum, held| sum ^ beyond(held)));
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Held)> {
        self.held.iter().map(|(key, held)| (key, &**held))
    }

    /// Hand it back with [`Store::recycle`].
    #[inline]
    pub fn take(&mut self, key: usize) -> Box<Held> {
        self.held.remove(key)
    }

    #[inline(always)]
    pub fn recycle(&mut self, held: Box<Held>) {
        if held.bytes.capacity() <= SPARE_CAPACITY && self.spares.len() < MAX_SPARES {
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
