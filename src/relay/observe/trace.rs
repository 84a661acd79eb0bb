//! Following single subscribers.

use crate::relay::observe::snapshot::TraceEvent;
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::Peer;
use crate::relay::plan::{Plan, Target};
use crate::relay::request::ticket::{Ticket, Verdict};
use crate::relay::turn::Turn;
use crate::routing::identities;
use crate::subscribers::Sought;
use crate::time::Time;
use crate::wire::{Kind, Outcome, RequestScan};

/// One bit each in a ticket.
pub const MAX_TRACES: usize = 8;

/// The users who are followed, each in its trace's slot.
#[derive(Clone, Debug, Default)]
pub struct Traces {
    users: Vec<(usize, Sought)>,
    /// When each slot was last free. A request that arrived before then was followed by an earlier trace.
    last_free: [Time; MAX_TRACES],
}

impl Traces {
    /// `slot` is below [`MAX_TRACES`]. `None` frees it.
    pub fn set(&mut self, slot: usize, user: Option<Sought>) {
        self.users.retain(|(used, _)| *used != slot);
        self.users.extend(user.map(|user| (slot, user)));
    }

    /// A slot is freed before it is given to another user.
    pub(crate) fn update(&mut self, new: Traces, now: Time) {
        for (slot, last_free) in self.last_free.iter_mut().enumerate() {
            if self.users.iter().all(|(used, _)| *used != slot) {
                *last_free = now;
            }
        }
        self.users = new.users;
    }

    /// Those of the ticket's slots that still have the same trace.
    fn following(&self, ticket: &Ticket) -> u8 {
        let same = self.users.iter().filter(|(slot, _)| ticket.received >= self.last_free[*slot]);
        ticket.traces & same.fold(0, |slots, (slot, _)| slots | 1 << slot)
    }

    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        !self.users.is_empty()
    }

    /// A bit for each slot that follows the request's user.
    #[cold]
    pub(crate) fn matching(
        &self,
        plan: &Plan,
        kind: Kind,
        message: &[u8],
        scan: &RequestScan,
        scratch: &mut Vec<u8>,
    ) -> u8 {
        let following = self.users.iter().filter(|(_, user)| is_about(user, plan, kind, message, scan, scratch));
        following.fold(0, |slots, (slot, _)| slots | 1 << slot)
    }
}

pub(super) fn is_about(
    user: &Sought,
    plan: &Plan,
    kind: Kind,
    message: &[u8],
    scan: &RequestScan,
    scratch: &mut Vec<u8>,
) -> bool {
    identities::all(kind, message, scan).any(|identity| user.matches(identity, &plan.tables, scratch))
}

/// The request has ended. `sender` is who sent it, and `rewrites` counts the changes to its answer.
#[cold]
pub fn record(turn: &mut Turn, sender: Option<&Peer>, ticket: &Ticket, verdict: Verdict, rewrites: u8) {
    let plan = turn.plan;
    let route = ticket.route.and_then(|route| plan.settings.routes.get(usize::from(route)));
    let pool = plan.pool_of(ticket.target);
    let server = ticket.server.filter(|_| ticket.attempts > 0).and_then(|id| plan.servers.get(id));
    let hidden = if ticket.is_hidden { ticket.sender.server } else { server.map(|server| server.id) };
    let event = TraceEvent {
        client: sender.map(|peer| peer.capabilities.host.clone()).unwrap_or_default(),
        application: ticket.kind.application(),
        command: ticket.kind.command(),
        route: route.map(|route| route.realm.as_deref().unwrap_or("*").into()),
        names: ticket.addressee.label(),
        host_replaced: ticket.is_host_routed() && ticket.is_renamed,
        pool: pool.filter(|pool| !pool.is_instances).map(|pool| pool.settings.name.clone()),
        server: server.map(|server| server.settings.name().into()),
        alias: hidden.and_then(|id| plan.alias_of(id)).map(String::from),
        to_client: if let Target::Client(at) = ticket.target { plan.shared.directory.name_of_client(at) } else { None },
        priority: ticket.lane.level(),
        under_way: ticket.lane.is_under_way(),
        attempts: ticket.attempts,
        rewrites: u16::from(ticket.rewrites) + u16::from(rewrites),
        decision: verdict.refusal.map_or("served", Reason::label),
        result_code: if let Outcome::Result(code) = verdict.outcome { Some(code) } else { None },
        experimental_result_code: if let Outcome::Experimental(code) = verdict.outcome { Some(code) } else { None },
        latency_ms: (turn.now - ticket.received).as_secs_f64() * 1e3,
    };
    turn.observer.trace_events.push_back((turn.observer.traces.following(ticket), event));
}
