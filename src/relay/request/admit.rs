//! Whether a request is sent now, waits, or is refused.

use std::time::Duration;

use super::choose::{Choice, Detour};
use super::path::Next;
use super::refuse::Refusal;
use super::reports;
use super::store::Store;
use super::ticket::Request;
use crate::relay::observe::stats::Reason;
use crate::relay::peers::Peers;
use crate::relay::peers::connection::{Address, Connections};
use crate::relay::turn::{Task, Turn};
use crate::wire::Header;

pub fn to_client(turn: &Turn, connections: &Connections, request: &mut Request, address: Address) -> Next {
    let open = connections.get(address.connection).filter(|client| client.session.takes_requests());
    let Some((client, peer)) = open.and_then(|client| Some((client, client.peer.as_ref()?))) else {
        return Reason::HostUnreachable.into();
    };
    let limits = &turn.plan.settings.limits;
    if request.has_visited(&peer.name) {
        Reason::HostUnreachable.into()
    } else if !peer.capabilities.supports(Header::of(request.message).application) {
        // RFC 6733 §2.7
        Next::Refuse(Refusal::Application(peer.capabilities.applications().into()))
    } else if client.pending.len() >= limits.max_pending as usize || !client.has_room(limits.max_buffered) {
        Reason::Overload.into()
    } else {
        request.ticket.start_clock(Duration::from_millis(request.ticket.sender.timeout_millis.into()));
        Next::Forward(client.id)
    }
}

/// The reports that cover the request have their say, and then the server's gate.
#[inline]
pub fn to_server(
    turn: &mut Turn,
    peers: &mut Peers,
    store: &mut Store,
    request: &mut Request,
    Choice { server: id, room }: Choice,
    detour: &mut Detour,
) -> Next {
    let server = &mut peers.servers[id];
    if turn.plan.shared.has_realm_reports() || !server.reports.is_empty() {
        let peer = server.open(&peers.connections).and_then(|connection| connection.peer.as_deref());
        match reports::obey(turn, server, peer, request) {
            Ok(()) => {}
            // Within an overloaded realm, another server is no help (RFC 7683 §4).
            Err(reason) if reason == Reason::RealmReport || *detour != Detour::None => return reason.into(),
            Err(reason) => {
                *detour = Detour::Abated(id, reason);
                return Next::Choose;
            }
        }
    }
    request.ticket.cleared_server = Some(id);
    let find_room = || Some(server.writable(&peers.connections)?.id).filter(|_| server.gate.has_room(turn.now));
    if let Some(connection) = room.or_else(find_room) {
        return Next::Forward(connection);
    }
    let (ticket, agenda) = (&request.ticket, &mut *turn.agenda);
    let push_out = |key| agenda.push_back(Task::Refuse { key, reason: Reason::Overload });
    let deadline = ticket.deadline.unwrap_or(turn.now);
    if !server.gate.enqueue(ticket.applicant(), deadline, turn.now, || store.hold(request), push_out) {
        return Reason::Overload.into();
    }
    if ticket.protected {
        turn.agenda.push_back(Task::Serve(id));
    }
    turn.timers.tick_by(server.gate.next_tick(turn.now));
    Next::Wait
}
