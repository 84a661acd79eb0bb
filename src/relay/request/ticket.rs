//! What travels with a request from its arrival to its answer.

use std::time::Duration;

use crate::overload::{Applicant, Lane, Progress};
use crate::relay::ConnectionId;
use crate::relay::observe::stats::Reason;
use crate::routing::{Action, PoolId, ServerId, ServerList};
use crate::time::Time;
use crate::wire::{Kind, Outcome, RequestScan};

/// A connection, anywhere in the process.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Place {
    pub worker: u16,
    pub connection: ConnectionId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Target {
    #[default]
    Unrouted,
    Pool(PoolId),
    /// This server, or the rest of its pool while it is down.
    Preferred(ServerId),
    /// This server only, unless its pool diverts.
    Named(ServerId),
    Client(Place),
}

/// What the configuration says of a peer, as far as it bears on single messages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Terms {
    pub role: Role,
    pub trust_priority: bool,
    pub trust_reports: bool,
    pub send_reports: bool,
    pub action: Option<Action>,
    pub refusal_code: Option<u16>,
    /// For its requests to clients. Other requests have their pool's.
    pub timeout_millis: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Role {
    #[default]
    Client,
    Server,
    /// A server that is itself a relay, so that its requests may be on their way to one of our servers.
    Agent,
    Instance,
}

/// What the sender said of DOIC. Nothing, if it may not see reports.
#[derive(Clone, Copy, Debug, Default)]
pub struct Doic {
    pub reacts: bool,
    pub knows_rate: bool,
    pub takes_peer_reports: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Ticket {
    pub origin: Place,
    pub sender: Terms,
    pub doic: Doic,
    pub received: Time,
    /// Of the message as it arrived.
    pub size: u32,
    pub kind: Kind,

    /// A hash of the user's identity.
    pub user: Option<u64>,
    pub progress: Progress,
    pub lane: Lane,
    pub protected: bool,

    pub route: Option<u16>,
    pub target: Target,
    /// It arrived with a Destination-Host other than the relay.
    pub host_routed: bool,
    /// That Destination-Host still holds.
    pub keeps_host: bool,
    /// A hash of what a report to the sender would be about: its Destination-Host, or else its Destination-Realm.
    pub destination: u64,
    /// The timeout of the first pool that took it.
    pub deadline: Option<Time>,

    pub tried: ServerList,
    pub attempts: u8,
    /// It may have been carried out already, so it is sent with T (RFC 6733 §5.5.4).
    pub resent: bool,
    /// The pool's retry budget paid for this attempt.
    pub retried: bool,
    pub redirects: Redirects,
    /// A bit for each trace that follows it.
    pub traces: u8,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Redirects {
    pub followed: u8,
    /// The last redirect's hosts that have not been tried.
    pub remaining: ServerList,
    /// The pool whose cache gave them, to be asked afresh if they all fail.
    pub cached_by: Option<PoolId>,
    pub cache_failed: bool,
}

impl Ticket {
    /// Whether a refusal would waste work or hurt most, so that a longer wait is the lesser evil.
    #[inline]
    pub fn is_patient(&self) -> bool {
        self.protected || self.lane.is_under_way() || self.attempts > 0
    }

    #[inline]
    pub fn applicant(&self) -> Applicant {
        let client = u64::from(self.origin.worker) << 32 | self.origin.connection.index() as u64;
        Applicant { lane: self.lane, client, bytes: self.size as usize }
    }

    /// The first call decides.
    #[inline]
    pub fn start_clock(&mut self, timeout: Duration) -> Time {
        *self.deadline.get_or_insert(self.received + timeout)
    }
}

/// A request, wherever its bytes are at the moment.
pub struct Request<'a> {
    pub message: &'a [u8],
    /// Naming the peer that it came from, encoded.
    pub route_record: &'a [u8],
    pub scan: &'a RequestScan,
    pub ticket: Ticket,
}

impl Request<'_> {
    /// Whether it came from `host`, or passed it earlier (RFC 6733 §6.1.7).
    #[inline]
    pub fn has_visited(&self, host: &str) -> bool {
        let is_sender =
            || crate::wire::Avps::new(self.route_record).any(|hop| hop.data.eq_ignore_ascii_case(host.as_bytes()));
        self.ticket.sender.role != Role::Client && is_sender() || self.scan.has_visited(self.message, host)
    }
}

/// How a request ended.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    /// `None` if a peer answered.
    pub refusal: Option<Reason>,
    pub outcome: Outcome,
    /// The answer has OC-Supported-Features: the server does its own reporting.
    pub has_features: bool,
}
