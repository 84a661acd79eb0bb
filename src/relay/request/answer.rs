//! An answer arrives: what it says of its server, and whether it is passed back.

use super::again::Setback;
use super::store::Held;
use super::ticket::{Ticket, Verdict};
use super::{notes, redirects, reports};
use crate::overload::gate;
use crate::relay::observe::capture::{self, Leg, Step, Way};
use crate::relay::observe::incidents::{Fault, Incidents};
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::{Connection, Peer, Role};
use crate::relay::peers::pending::Slot;
use crate::relay::peers::server::Server;
use crate::relay::turn::Turn;
use crate::routing::{Evidence, ServerId};
use crate::wire::codes::result;
use crate::wire::{AnswerScan, Outcome};

pub struct Answer<'a> {
    pub from: &'a Peer,
    pub message: &'a [u8],
    /// Empty if it cannot be read.
    pub scan: AnswerScan,
    is_readable: bool,
    /// Whether an earlier request on its connection is still awaited.
    overtakes: bool,
}

impl<'a> Answer<'a> {
    #[inline]
    pub fn new(from: &'a Peer, message: &'a [u8], overtakes: bool) -> Answer<'a> {
        let mut answer = Answer { from, message, scan: AnswerScan::default(), is_readable: true, overtakes };
        if answer.scan.read(message).is_err() {
            (answer.scan, answer.is_readable) = (AnswerScan::default(), false);
        }
        answer
    }

    /// Copies it for a capture that follows its request, and keeps it if it is malformed.
    #[inline]
    pub fn observe(&self, turn: &mut Turn, connection: &Connection, ticket: &Ticket, incidents: &mut Incidents) {
        if ticket.tag.is_set() {
            let step = Step { is_failure: self.scan.outcome.is_failure(), is_last: false };
            capture::follow(turn, ticket, connection, Way::Received, self.message, step);
        }
        if !self.is_readable {
            incidents.keep(Fault::UnreadableAnswer, Leg::of(connection), self.message, turn.now);
        }
    }

    /// Counts it, and tells the server's gate and health. Returns what may be made good by another attempt.
    #[inline]
    pub fn learn_from(
        &self,
        turn: &mut Turn,
        server: Option<&mut Server>,
        slot: &Slot,
        held: &Held,
        notes: &mut Vec<u8>,
    ) -> Option<(ServerId, Setback)> {
        let (scan, now) = (&self.scan, turn.now);
        turn.observer.traffic(self.from.traffic).outbound.count_answer(held.ticket.kind, scan.outcome);
        let (server, place) = (server?, slot.place.as_ref()?);
        server.latency.record(now.nanos_since(place.sent));
        let origin = scan.origin_host.of(self.message);
        if origin != self.from.capabilities.host.as_bytes() && self.from.profile.role == Role::Server {
            server.note_other_name(turn.plan.hash_name(origin));
        }
        let (outcome, evidence) = self.judge();
        server.gate.handle_answer(*place, outcome, now);
        if server.health.handle_answer(evidence, slot.sort, now) {
            server.return_to_use(now);
            if turn.observer.log.allows(now) {
                tracing::info!(server = server.name(), "server answers again, and is back in use");
            }
        }
        if self.from.profile.trust_reports && (scan.has_overload_report || scan.has_load) {
            reports::take(turn, server, self.from, held, self.message, scan);
        }
        let setback = match scan.outcome {
            _ if outcome == gate::Outcome::Success => {
                // Which registrations are under way matters only where some are refused.
                if turn.plan.instances.is_some() && (server.gate.is_pressed(now) || !server.reports.is_empty()) {
                    notes::write(notes, notes::Note::Step(held.ticket.progress), &held.request());
                }
                return None;
            }
            _ if !self.is_readable => Setback::Unreadable,
            // Protocol errors are a matter of one hop (RFC 6733 §7.1.3).
            Outcome::Result(result::UNABLE_TO_DELIVER) => Setback::Undelivered,
            Outcome::Result(result::TOO_BUSY) => Setback::Busy,
            Outcome::Result(result::REDIRECT_INDICATION) if server.plan.pool.settings.follow_redirects => {
                Setback::Redirected(redirects::read(turn.plan, server.plan.id, self.message))
            }
            Outcome::Result(result::UNABLE_TO_COMPLY) => {
                Setback::Failed { by_load: server.gate.blames_load(place, held.ticket.lane.is_under_way(), now) }
            }
            _ => return None,
        };
        Some((server.plan.id, setback))
    }

    #[inline]
    fn judge(&self) -> (gate::Outcome, Evidence) {
        use gate::Outcome::{Denial, Error, Failure, Success};
        match self.scan.outcome {
            outcome if outcome.is_success() => (Success, Evidence::Works),
            _ if !self.is_readable => (Denial, Evidence::Fails),
            // Another instance answers 3002 for every client that it does not have.
            _ if self.from.profile.role == Role::Instance => (Denial, Evidence::Works),
            // A server that is at work on an earlier request is full, not broken.
            Outcome::Result(result::TOO_BUSY) if self.overtakes => (Failure, Evidence::None),
            Outcome::Result(result::TOO_BUSY) => (Failure, Evidence::Fails),
            Outcome::Result(result::UNABLE_TO_COMPLY) => (Error, Evidence::Fails),
            Outcome::Result(result::REDIRECT_INDICATION) => (Denial, Evidence::Works),
            Outcome::Result(3000..4000) => (Denial, Evidence::Rejects),
            _ => (Denial, Evidence::Works),
        }
    }

    /// Why the sender gets the relay's answer in place of this one, if it does.
    #[inline]
    pub fn refusal_for(&self, ticket: &Ticket, setback: Option<Setback>) -> Option<Reason> {
        match setback {
            _ if !self.is_readable => Some(Reason::BadAnswer),
            Some(Setback::Redirected(_)) => Some(Reason::RedirectFailed),
            // The client has its own code because it mishandles these.
            Some(Setback::Busy) => ticket.sender.refusal_code.map(|_| Reason::Overload),
            Some(Setback::Undelivered) => ticket.sender.refusal_code.map(|_| Reason::NoServer),
            _ => None,
        }
    }

    #[inline]
    pub fn verdict(&self) -> Verdict {
        let has_features = self.scan.supported_features.is_present() && self.from.profile.trust_reports;
        let lacks_host_reports = self.from.profile.shares_name;
        Verdict { refusal: None, outcome: self.scan.outcome, has_features, lacks_host_reports }
    }
}
