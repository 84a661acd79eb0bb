//! Writing a held request to a connection, with the few edits that an agent makes (RFC 6733 §6.1.9).

use super::addressee::{self, is_spelled_as};
use super::hide;
use super::store::Held;
use crate::overload::doic::Features;
use crate::relay::observe::capture::{self, Step, Way};
use crate::relay::peers::Peers;
use crate::relay::peers::connection::{ConnectionId, Peer};
use crate::relay::peers::pending::Slot;
use crate::relay::peers::server::Server;
use crate::relay::plan::{Plan, ServerPlan};
use crate::relay::turn::Turn;
use crate::wire::codes::{application, avp};
use crate::wire::edit::{Edit, copy_avps};
use crate::wire::{Header, Span, Writer, flags};

/// What becomes of each kind of AVP. A replacement for one that is absent is appended.
struct Changes<'a> {
    host: Edit<'a>,
    realm: Edit<'a>,
    drmp: Edit<'a>,
    features: Edit<'a>,
}

/// The connection is open and has room.
#[inline]
pub fn forward(
    turn: &mut Turn,
    peers: &mut Peers,
    key: usize,
    held: &mut Held,
    id: ConnectionId,
    scratch: &mut Vec<u8>,
) {
    let Some(connection) = peers.connections.writing(id) else { return };
    let Some(peer) = connection.peer.as_deref() else { return };
    let (ticket, mut server) = (&mut held.ticket, connection.server.map(|server| &mut peers.servers[server]));
    if ticket.attempts == 0 {
        turn.observer.totals.wait.record(turn.now.nanos_since(ticket.received));
    }
    (ticket.attempts, ticket.tries) = (ticket.attempts.saturating_add(1), ticket.tries.saturating_add(1));
    let place = server.as_mut().map(|server| {
        server.health.handle_sent(turn.now);
        ticket.tried.add(server.plan.id);
        server.gate.handle_sent(ticket.kind, ticket.tries, ticket.protected, turn.now)
    });
    let hop_by_hop = connection.pending.insert(Slot { key: key as u32, size: ticket.size, sort: ticket.sort(), place });
    if let Some(server) = server.as_deref().filter(|_| ticket.protected) {
        connection.pending.remind(hop_by_hop, turn.now + server.gate.priority_wait(ticket.tries));
    }
    turn.observer.traffic(peer.traffic).outbound.requests[ticket.kind as usize] += 1;
    turn.timers.expire_by(ticket.deadline.unwrap_or(turn.now));
    held.sent = Some((id, hop_by_hop));
    let is_renamed = |server: &Server| {
        let host = held.scan.destination_host.of(held.parts().0);
        !addressee::stays(turn.plan, &held.ticket, host, server, peer)
    };
    held.ticket.is_renamed = server.as_deref().is_some_and(|server| !held.ticket.keeps_host || is_renamed(server));
    let server = server.map(|server| &*server.plan);
    let out = connection.output.buffer();
    let start = out.len();
    write_request(out, turn.plan, held, hop_by_hop, peer, server, scratch);
    let alias = hide::alias_between(turn.plan, &held.ticket.sender, &peer.profile);
    held.ticket.is_hidden = alias.is_some();
    if let Some(alias) = alias {
        let own = [held.request().sender(), held.scan.origin_host.of(held.parts().0)];
        hide::request(turn.plan, alias, own, out, start, scratch);
    }
    held.ticket.rewrites = turn.rewrite(&connection.rewrites.requests, out, start);
    if held.ticket.tag.is_set() {
        capture::follow(turn, &held.ticket, connection, Way::Sent, connection.output.since(start), Step::default());
    }
}

#[inline]
fn write_request(
    out: &mut Vec<u8>,
    plan: &Plan,
    held: &Held,
    hop_by_hop: u32,
    to: &Peer,
    server: Option<&ServerPlan>,
    scratch: &mut Vec<u8>,
) {
    let ((message, route_record), scan, ticket) = (held.parts(), &held.scan, &held.ticket);
    let header = Header::of(message);
    let mut changes = Changes {
        host: Edit::Keep,
        realm: Edit::Keep,
        drmp: if ticket.sender.trust_priority { Edit::Keep } else { Edit::Remove },
        // A sender that may not see reports does not get to ask for them (RFC 7683 §10.4).
        features: if ticket.doic.reacts { Edit::Keep } else { Edit::Remove },
    };
    let mut insert_drmp = false;
    if let Some(server) = server {
        let is_final = !server.settings.agent;
        if ticket.is_renamed {
            changes.host = if is_final { Edit::Replace(&to.host_avp) } else { Edit::Remove };
        }
        if is_final && !is_spelled_as(scan.destination_realm.of(message), &to.capabilities.realm) {
            changes.realm = Edit::Replace(&to.realm_avp);
        }
        if to.profile.trust_reports && !ticket.doic.reacts && application::is_familiar(header.application) {
            changes.features = Edit::Replace(&plan.doic_offer);
        }
        insert_drmp = server.pool.settings.insert_drmp && !(scan.drmp.is_present() && ticket.sender.trust_priority);
    }

    // What an offer says of peer reports holds for one hop (RFC 8581 §6.1.1).
    if ticket.doic.reacts {
        let offer = Features::parse(scan.supported_features.of(message));
        scratch.clear();
        offer.write_offer(
            &mut Writer::new(scratch),
            offer.vector,
            to.profile.trust_reports.then_some(&plan.settings.host),
        );
        changes.features = Edit::Replace(scratch);
    }

    // P is missing only if the sender is excused, which the next node does not know.
    let flags = header.flags | flags::PROXIABLE | if ticket.resent { flags::RETRANSMITTED } else { 0 };
    let header = Header { flags, hop_by_hop, ..header };
    let is_changed = |span: Span, change| span.is_present() && !matches!(change, Edit::Keep);
    let is_edited = is_changed(scan.destination_host, changes.host)
        || is_changed(scan.destination_realm, changes.realm)
        || is_changed(scan.drmp, changes.drmp)
        || is_changed(scan.supported_features, changes.features);
    if !is_edited && !insert_drmp {
        let [host, features] = changes.to_append();
        return Writer::copy(out, header, message, [host, features, route_record]);
    }
    Writer::message(out, header, |request| {
        copy_avps(request, message, |found| changes.apply(found.id));
        changes.to_append().into_iter().for_each(|avps| _ = request.raw(avps));
        if insert_drmp {
            request.u32(avp::DRMP, ticket.lane.level().into());
        }
        request.raw(route_record);
    });
}

impl<'a> Changes<'a> {
    #[inline(always)]
    fn to_append(&self) -> [&'a [u8]; 2] {
        let replacement = |change| if let Edit::Replace(avps) = change { avps } else { &[][..] };
        [replacement(self.host), replacement(self.features)]
    }

    /// A replacement takes the place of the first such AVP, and any repeats are removed.
    #[inline]
    fn apply(&mut self, id: crate::wire::AvpId) -> Edit<'a> {
        let change = match id {
            avp::DESTINATION_HOST => &mut self.host,
            avp::DESTINATION_REALM => &mut self.realm,
            avp::DRMP => &mut self.drmp,
            avp::OC_SUPPORTED_FEATURES => &mut self.features,
            _ => return Edit::Keep,
        };
        match *change {
            Edit::Replace(_) => std::mem::replace(change, Edit::Remove),
            same => same,
        }
    }
}
