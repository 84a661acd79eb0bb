//! What travels with a request from its arrival to its answer.

use std::time::Duration;

use super::addressee::Addressee;
use super::store::Runner;
use super::tried::Tried;
use crate::overload::gate::Applicant;
use crate::overload::{Lane, Progress};
use crate::relay::observe::capture::Tag;
use crate::relay::observe::endings::Class;
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::{Address, Profile, Role};
use crate::relay::plan::Target;
use crate::routing::{PoolId, ServerId, ServerList, Sort};
use crate::subscribers::Tie;
use crate::time::Time;
use crate::wire::{Avps, Direction, Kind, Outcome, RequestScan, same_identity};

/// What the sender said of DOIC. Nothing, if it may not see reports.
#[derive(Clone, Copy, Debug, Default)]
pub struct Doic {
    pub reacts: bool,
    pub knows_rate: bool,
    pub takes_peer_reports: bool,
    /// A hash of what a report to the sender would be about: its Destination-Host, or else its Destination-Realm.
    pub destination: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Ticket {
    pub origin: Address,
    pub sender: Profile,
    pub doic: Doic,
    pub received: Time,
    /// Of the message as it arrived.
    pub size: u32,
    pub kind: Kind,
    pub direction: Direction,

    /// A hash of the user's identity.
    pub user: Option<u64>,
    /// From the user's row: what all their identities have in common.
    pub tie: Option<Tie>,
    pub progress: Progress,
    pub lane: Lane,
    pub protected: bool,
    /// What it is counted as, also where DRMP or a spent allowance gives it another lane.
    pub class: Class,
    /// It is a SAR for a registration or its renewal.
    pub completes_registration: bool,

    /// Of the plan that routed it.
    pub generation: u32,
    pub route: Option<u16>,
    pub target: Target,
    pub addressee: Addressee,
    /// It is on the way back to a client.
    pub avoids_hss: bool,
    /// Its Destination-Host still holds, as far as routing is concerned.
    pub keeps_host: bool,
    /// It was last sent with a Destination-Host of our making, or with none.
    pub is_renamed: bool,
    /// It was last sent under its sender's alias.
    pub is_hidden: bool,
    /// How many changes rules made to it then.
    pub rewrites: u8,
    /// The timeout of the first pool that took it.
    pub deadline: Option<Time>,
    /// The last one chosen.
    pub server: Option<ServerId>,
    /// Overload may not move it from that server.
    pub is_tied: bool,

    /// So many like it were refused because the relay lags. They count toward the cut that a report asks for, which
    /// would otherwise fall on priority traffic.
    pub stands_for: u8,
    /// A hash of the realm, and the server, whose reports it has last passed. Each thins a request once.
    pub cleared_realm: Option<u32>,
    pub cleared_server: Option<ServerId>,
    /// The servers that it was sent to, since its last redirect.
    pub tried: Tried,
    /// One of them could not serve it at all, so it returns to none.
    pub has_met_unfit: bool,
    /// How many times it was sent: since its last redirect, and in all.
    pub tries: u8,
    pub attempts: u8,
    /// The other instances are asked in their order. So many have been.
    pub instances_asked: u16,
    /// It may have been carried out already, so it is sent with T (RFC 6733 §5.5.4).
    pub resent: bool,
    /// The pool's retry budget paid for this attempt.
    pub is_paid: bool,
    /// Set if another copy of it may be answered first.
    pub runner: Option<Runner>,
    pub redirects: Redirects,
    /// A bit for each trace that follows it.
    pub traces: u8,
    pub tag: Tag,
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
    /// Whether its sender takes it to be for one host (RFC 7683 §2).
    #[inline]
    pub fn is_host_routed(&self) -> bool {
        self.addressee != Addressee::Realm
    }

    /// Whether only some of a pool's servers will do for it.
    #[inline]
    pub fn is_particular(&self) -> bool {
        self.addressee == Addressee::Replicas || self.avoids_hss
    }

    /// Whether a refusal would waste work or hurt most, so that a longer wait is the lesser evil.
    #[inline]
    pub fn is_patient(&self) -> bool {
        self.protected || self.lane.is_under_way() || self.lane.is_presumed() || self.attempts > 0
    }

    #[inline]
    pub fn applicant(&self) -> Applicant {
        let (lane, client, bytes) = (self.lane, self.sender.id, self.size as usize);
        Applicant { lane, client, bytes, is_patient: self.is_patient(), is_protected: self.protected }
    }

    #[inline]
    pub fn sort(&self) -> Sort {
        Sort { client: self.sender.id, kind: self.kind, names_host: self.keeps_host, is_repeat: self.tries > 1 }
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

impl<'a> Request<'a> {
    /// The name of the peer that it came from.
    #[inline]
    pub fn sender(&self) -> &'a [u8] {
        Avps::new(self.route_record).next().map_or(&[], |record| record.data)
    }

    /// False for most requests, which come straight from a client.
    #[inline]
    pub fn may_have_visited(&self) -> bool {
        self.ticket.sender.role != Role::Client || self.scan.has_route_record
    }

    /// Whether it came from `host`, or passed it earlier (RFC 6733 §6.1.7).
    #[inline]
    pub fn has_visited(&self, host: &str) -> bool {
        let is_sender = || same_identity(self.sender(), host.as_bytes());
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
    /// Its host reports are not passed on, so the relay may make its own.
    pub lacks_host_reports: bool,
}

impl Verdict {
    #[inline]
    pub fn is_failure(&self) -> bool {
        self.refusal.map_or(self.outcome.is_failure(), |reason| reason != Reason::Redirected)
    }
}
