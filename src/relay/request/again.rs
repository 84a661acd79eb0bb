//! Whether a request gets another attempt after its server has failed it, gone away or fallen silent
//! (RFC 6733 §5.5.4). Every further attempt is allowed here or not at all.

use std::time::Duration;

use super::choose::Detour;
use super::redirects;
use super::rest::Retry;
use super::store::Held;
use super::ticket::{Request, Ticket};
use crate::relay::Resend;
use crate::relay::observe::stats::ServerEvent;
use crate::relay::peers::Peers;
use crate::relay::plan::{Plan, Target};
use crate::relay::turn::Turn;
use crate::routing::{Redirect, ServerId};
use crate::time::Time;

/// How often a request is sent, between redirects.
const TRIES: u8 = 4;
/// A server that had no room is likely to have none at the next attempt either.
const FULL_TRIES: u8 = 8;
/// A server that fails one attempt in five then fails fewer than three priority requests in a million.
const PRIORITY_TRIES: u8 = 8;
/// One that is full fails many in a row, and so quickly that other instances have yet to make way.
const CROWDED_TRIES: u8 = 64;

/// What went wrong with the last attempt. `by_load`: the server was crowded at the time, which may be the cause.
#[derive(Clone, Copy, Debug)]
pub enum Setback {
    /// 3002.
    Undelivered,
    /// 3004.
    Busy,
    /// 5012.
    Failed {
        by_load: bool,
    },
    Redirected(Redirect),
    /// The answer cannot be read.
    Unreadable,
    /// The server has answered later requests, and not this one.
    PassedOver {
        by_load: bool,
    },
    Silent,
    /// Its connection is gone.
    Lost,
}

impl Setback {
    /// Whether the server may have carried the request out, in whole or in part.
    fn may_be_done(self) -> bool {
        !matches!(self, Setback::Undelivered | Setback::Busy | Setback::Redirected(_))
    }

    fn is_by_load(self) -> bool {
        matches!(self, Setback::Busy | Setback::Failed { by_load: true } | Setback::PassedOver { by_load: true })
    }

    /// Whether another attempt adds to the load of a pool whose servers are all at work.
    fn adds_load(self) -> bool {
        !matches!(self, Setback::Redirected(_) | Setback::Silent | Setback::Lost)
    }
}

/// Returns how the next server is to be chosen, and makes the ticket ready for it.
pub fn permit(
    turn: &Turn,
    peers: &mut Peers,
    request: &mut Request,
    from: ServerId,
    setback: Setback,
) -> Option<Detour> {
    let pool = peers.servers.get(from)?.plan.pool.clone();
    let ticket = &mut request.ticket;
    let may_repeat = match pool.settings.resend {
        Resend::All => true,
        Resend::Safe => ticket.kind.is_repeatable() || matches!(setback, Setback::Lost),
        Resend::None => false,
    };
    if setback.may_be_done() && !may_repeat {
        return None;
    }
    // T is for a request that has had no proper answer (RFC 6733 §3).
    ticket.resent |= setback.may_be_done() && !matches!(setback, Setback::Failed { .. });
    ticket.is_paid = false;
    ticket.has_met_unfit |= matches!(setback, Setback::Undelivered | Setback::Unreadable);

    let detour = match setback {
        Setback::Redirected(redirect) => {
            return redirects::follow(turn, peers, request, from, &redirect).then_some(Detour::None);
        }
        Setback::Undelivered | Setback::Busy | Setback::Unreadable if redirects::take_next(ticket) => {
            return Some(Detour::None);
        }
        Setback::Failed { by_load } | Setback::PassedOver { by_load } if !(by_load || ticket.protected) => return None,
        Setback::Failed { .. } | Setback::PassedOver { .. } => Detour::Repeat(from),
        Setback::Busy => Detour::Busy(from),
        Setback::Undelivered | Setback::Unreadable => Detour::Unfit(from),
        Setback::Silent => Detour::Silent(from),
        Setback::Lost => Detour::None,
    };
    // Each instance is asked once, and its 3002 only says that it does not have the client.
    if pool.is_instances {
        return Some(detour);
    }
    if ticket.tries >= most_tries(ticket, setback) {
        return None;
    }
    // The budget is for storms. It would cost a burst the requests that overflow a short queue.
    if setback.adds_load() && !peers.servers[from].gate.is_catching_up() {
        ticket.is_paid = peers.pools.get_mut(pool.id).is_some_and(|pool| pool.retries.spend());
        // Priority requests are few, and are sent again even when the budget is spent.
        if !ticket.is_paid && !ticket.protected {
            peers.servers[from].count(ServerEvent::RetryDenied);
            return None;
        }
    }
    Some(detour)
}

fn most_tries(ticket: &Ticket, setback: Setback) -> u8 {
    match (ticket.protected, setback.is_by_load()) {
        (false, false) => TRIES,
        (false, true) => FULL_TRIES,
        (true, false) => PRIORITY_TRIES,
        (true, true) => CROWDED_TRIES,
    }
}

/// How long an attempt that was permitted is put off. A failure can take next to no time, so the second half of a priority
/// request's tries are spread out, each by as long as a slow request takes. They use at most half of the time that is left.
pub fn rest(peers: &Peers, ticket: &Ticket, Retry { from, setback, .. }: Retry, now: Time) -> Option<Duration> {
    let (server, most) = (&peers.servers[from], most_tries(ticket, setback));
    let left = most.checked_sub(ticket.tries).filter(|&left| left > 0 && left <= most / 2)?;
    let is_quick = matches!(setback, Setback::Busy | Setback::Failed { .. });
    let longest = (ticket.deadline? - now) / (2 * u32::from(left));
    (ticket.protected && is_quick && !server.plan.pool.is_instances).then(|| server.gate.slow_latency().min(longest))
}

/// The client's connection on which it was pending is gone. Another may lead to the same node.
pub fn after_client<'a>(plan: &Plan, held: &'a Held) -> Option<Request<'a>> {
    let mut request = held.request();
    let (ticket, sender) = (&mut request.ticket, held.ticket.sender.server.and_then(|id| plan.servers.get(id)));
    (ticket.target, ticket.resent, ticket.avoids_hss) = (Target::Unrouted, true, true);
    let may_repeat = sender.is_none_or(|sender| sender.pool.settings.resend != Resend::None);
    (may_repeat && ticket.tries < TRIES).then_some(request)
}

/// Counts an attempt that was permitted. `was_made`: a server was found for it.
pub fn account(peers: &mut Peers, ticket: &Ticket, from: ServerId, setback: Setback, was_made: bool) {
    if was_made {
        peers.servers[from].count(match setback {
            Setback::Redirected(_) => ServerEvent::RedirectFollowed,
            Setback::Silent | Setback::Lost => ServerEvent::Failover,
            _ => ServerEvent::Retry,
        });
    } else if ticket.is_paid {
        refund(peers, ticket);
    }
}

/// The attempt that the budget paid for was useful work, or was never made.
pub fn refund(peers: &mut Peers, ticket: &Ticket) {
    let pool = ticket.server.and_then(|server| Some(peers.servers.get(server)?.plan.pool.id));
    if let Some(pool) = pool.and_then(|pool| peers.pools.get_mut(pool)) {
        pool.retries.refund();
    }
}
