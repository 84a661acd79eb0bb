//! What instances tell each other of their users, since the steps of one registration may take different instances.
//!
//! A note is a Proxy-State AVP in a watchdog request: a format byte, a byte of news, and the user's identity. An
//! instance that does not know the format answers the watchdog and ignores the rest. Nothing waits for a note.

use super::ticket::Request;
use crate::overload::Progress;
use crate::relay::peers::connection::{Peer, Role};
use crate::relay::turn::Turn;
use crate::routing::identities;
use crate::wire::codes::{avp, command};
use crate::wire::{Avps, Header, Writer};

const FORMAT: u8 = 1;
const EMERGENCY: u8 = u8::MAX;
/// Longer identities are not passed on, and a watchdog stays below the least `max_message`, which is 4 KiB.
const MAX_IDENTITY: usize = 256;
const PORTION: usize = 3000;

pub enum Note {
    Emergency,
    /// This step of the user's registration has succeeded.
    Step(Progress),
}

pub fn write(out: &mut Vec<u8>, note: Note, request: &Request) {
    let news = match note {
        Note::Emergency => EMERGENCY,
        Note::Step(progress) if progress.has_next() => progress.to_byte(),
        Note::Step(_) => return,
    };
    let identity = identities::user(request.ticket.kind, request.message, request.scan);
    if let Some(identity) = identity.filter(|identity| identity.len() <= MAX_IDENTITY) {
        let data = &mut [0; 2 + MAX_IDENTITY][..2 + identity.len()];
        data[..2].copy_from_slice(&[FORMAT, news]);
        data[2..].copy_from_slice(identity);
        Writer::new(out).bytes(avp::PROXY_STATE, data);
    }
}

/// Cuts notes into as many pieces as there are to be watchdogs.
pub fn portions(mut notes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let ends = Avps::new(notes).scan(0, |end, note| {
            *end += note.raw.len();
            Some(*end)
        });
        notes.split_off(..ends.take_while(|&end| end <= PORTION).last()?)
    })
}

/// Takes any base message.
pub fn read(turn: &Turn, peer: &Peer, message: &[u8]) {
    let is_trusted = peer.profile.role == Role::Instance && peer.profile.trust_priority;
    if !is_trusted || Header::of(message).command != command::DEVICE_WATCHDOG {
        return;
    }
    let (plan, users) = (turn.plan, &turn.plan.shared.users);
    for note in Avps::of(message).every(avp::PROXY_STATE) {
        match note.data {
            [FORMAT, EMERGENCY, identity @ ..] => {
                users.mark_emergency(plan.hash(identity), plan.settings.priority.emergency_memory, turn.now);
            }
            [FORMAT, step, identity @ ..] => {
                users.finish_step(plan.hash(identity), Progress::from_byte(*step), turn.now)
            }
            _ => {}
        }
    }
}
