//! What instances tell each other: of their users, since the steps of one registration may take different instances,
//! and of the servers that they share.
//!
//! A note is a Proxy-State AVP in a watchdog request, whose first byte says what follows. An instance that does not
//! know that byte answers the watchdog and ignores the rest. Nothing waits for a note.

use super::ticket::Request;
use crate::overload::Progress;
use crate::overload::gate::Wishes;
use crate::relay::peers::Peers;
use crate::relay::peers::connection::{Peer, Role};
use crate::relay::turn::Turn;
use crate::routing::identities;
use crate::wire::codes::{avp, command};
use crate::wire::{Avps, Header, Writer};

/// A byte of news, and the user's identity.
const USER: u8 = 1;
/// The limit in four bytes, and the server's name.
const LIMIT: u8 = 2;
/// The key of a tie in eight bytes: its subscriber is in an emergency.
const TIE: u8 = 3;
/// The name of a server in which a priority request finds no room.
const ROOM: u8 = 4;
/// The name of a server that is still answering what was sent before room was asked for.
const BACKLOG: u8 = 5;
/// The name of a server for which requests have long been refused.
const STORM: u8 = 6;
/// The name of a server whose silence is to prove that it has dropped requests.
const SILENCE: u8 = 7;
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
    if let Some(tie) = request.ticket.tie.filter(|_| news == EMERGENCY) {
        let mut data = [TIE; 9];
        data[1..].copy_from_slice(&tie.key().to_be_bytes());
        Writer::new(out).bytes(avp::PROXY_STATE, data);
    }
    let identity = identities::user(request.ticket.kind, request.message, request.scan);
    if let Some(identity) = identity.filter(|identity| identity.len() <= MAX_IDENTITY) {
        let data = &mut [0; 2 + MAX_IDENTITY][..2 + identity.len()];
        data[..2].copy_from_slice(&[USER, news]);
        data[2..].copy_from_slice(identity);
        Writer::new(out).bytes(avp::PROXY_STATE, data);
    }
}

/// Writes what this instance wishes of each server's other users, and grants what they have wished.
pub fn exchange_wishes(turn: &Turn, peers: &mut Peers, out: &mut Vec<u8>) {
    let mut heard = turn.plan.shared.wishes();
    for server in peers.servers.values_mut().filter(|server| !server.plan.pool.is_instances) {
        if let Some(wishes) = heard.remove(&server.plan.id) {
            server.gate.handle_wishes(wishes, turn.now);
        }
        let (wishes, name) = (server.gate.poll_wishes(turn.now), server.plan.settings.name().as_bytes());
        if let Some(places) = wishes.limit {
            Writer::new(out).bytes(avp::PROXY_STATE, [&[LIMIT][..], &places.to_be_bytes(), name].concat());
        }
        let news = [
            (ROOM, wishes.wants_room),
            (BACKLOG, wishes.has_backlog),
            (STORM, wishes.is_in_storm),
            (SILENCE, wishes.wants_silence),
        ];
        for (kind, _) in news.into_iter().filter(|note| note.1) {
            Writer::new(out).bytes(avp::PROXY_STATE, [&[kind], name].concat());
        }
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
    let mark_emergency = |key| users.mark_emergency(key, plan.settings.priority.emergency_memory, turn.now);
    let wish = |name: &[u8], change: &dyn Fn(&mut Wishes)| {
        if let Some(server) = str::from_utf8(name).ok().and_then(|name| plan.server_called(name)) {
            change(plan.shared.wishes().entry(server.id).or_default());
        }
    };
    for note in Avps::of(message).every(avp::PROXY_STATE) {
        match note.data {
            [USER, EMERGENCY, identity @ ..] => mark_emergency(plan.hash(identity)),
            [TIE, key @ ..] => key.try_into().map(u64::from_be_bytes).into_iter().for_each(mark_emergency),
            [USER, step, identity @ ..] => users.finish_step(plan.hash(identity), Progress::from_byte(*step), turn.now),
            // The instance whose name sorts first leads, so no two follow each other.
            &[LIMIT, a, b, c, d, ref name @ ..] if peer.name < plan.settings.host.to_ascii_lowercase() => {
                wish(name, &|wishes| wishes.limit = Some(u32::from_be_bytes([a, b, c, d])));
            }
            [ROOM, name @ ..] => wish(name, &|wishes| wishes.wants_room = true),
            [BACKLOG, name @ ..] => wish(name, &|wishes| wishes.has_backlog = true),
            [STORM, name @ ..] => wish(name, &|wishes| wishes.is_in_storm = true),
            [SILENCE, name @ ..] => wish(name, &|wishes| wishes.wants_silence = true),
            _ => {}
        }
    }
}
