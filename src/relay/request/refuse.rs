//! The relay's own answers: for each reason, the result and the words.

use crate::peer::LocalNode;
use crate::relay::observe::stats::Reason;
use crate::relay::request::ticket::{Request, Ticket, Verdict};
use crate::relay::{Relay, Turn};
use crate::wire::codes::{application, avp, result};
use crate::wire::{BadAvp, Header, Kind, Outcome, Writer, answer};

impl Relay {
    #[inline]
    pub(in crate::relay) fn refuse(&mut self, turn: Turn, request: &Request, reason: Reason) {
        match reason {
            Reason::ApplicationNotServed => {
                let realm = request.scan.destination_realm.of(request.message);
                let routes = turn.plan.settings.routes.iter().filter(|route| route.covers(realm));
                self.refuse_application(
                    turn,
                    request,
                    routes.flat_map(|route| route.applications.clone()).flatten().collect(),
                );
            }
            Reason::NoIdentity => {
                let missing = match request.ticket.kind {
                    Kind::Lir => avp::PUBLIC_IDENTITY,
                    kind if kind.is_sh() => avp::USER_IDENTITY,
                    _ => avp::USER_NAME,
                };
                self.answer(turn, request, reason, |avps| answer::failed_missing(avps, missing));
            }
            _ => self.answer(turn, request, reason, |_| {}),
        }
    }

    pub(in crate::relay) fn refuse_held(&mut self, turn: Turn, key: usize, reason: Reason) {
        let held = self.store.held.remove(key);
        self.refuse(turn, &held.request(), reason);
        self.store.recycle(held);
    }

    #[cold]
    pub(in crate::relay) fn refuse_malformed(&mut self, turn: Turn, request: &Request, bad: BadAvp) {
        self.answer(turn, request, Reason::InvalidAvp, |avps| answer::failed_length(avps, bad));
    }

    /// TS 29.229 §7.3.1
    #[cold]
    pub(in crate::relay) fn refuse_application(&mut self, turn: Turn, request: &Request, mut supported: Vec<u32>) {
        supported.sort_unstable();
        supported.dedup();
        self.answer(turn, request, Reason::ApplicationNotServed, |avps| {
            avps.group(avp::SUPPORTED_APPLICATIONS, |group| LocalNode::write_applications(group, &supported));
        });
    }

    #[inline]
    pub(in crate::relay) fn answer(
        &mut self,
        turn: Turn,
        request: &Request,
        reason: Reason,
        more: impl FnOnce(&mut Writer),
    ) {
        let outcome = outcome(reason, &request.ticket, Header::of(request.message));
        let verdict = Verdict { refusal: Some(reason), outcome, has_features: false };
        self.deliver(turn, &request.ticket, verdict, |out| {
            answer::write(out, request.message, request.scan, &turn.plan.origin, outcome, explanation(reason), more);
        });
    }
}

#[inline]
fn outcome(reason: Reason, ticket: &Ticket, header: Header) -> Outcome {
    Outcome::Result(match reason {
        // RFC 7683 §8: 3004 where another path could succeed. 5012 where a retry would meet the same overload,
        // and for a client without DOIC, whose retries would undo the abatement.
        _ if reason.is_overload() => {
            let is_ours = matches!(reason, Reason::ClientRate | Reason::ClientPending | Reason::RelayBusy);
            let elsewhere = is_ours || ticket.doic.reacts && !ticket.host_routed && reason != Reason::RealmReport;
            let usual = if elsewhere { result::TOO_BUSY } else { result::UNABLE_TO_COMPLY };
            ticket.sender.refusal_code.map_or(usual, u32::from)
        }
        Reason::Timeout | Reason::NoServer | Reason::HostUnreachable | Reason::TableUnavailable => {
            ticket.sender.refusal_code.map_or(result::UNABLE_TO_DELIVER, u32::from)
        }
        Reason::Disconnecting => ticket.sender.refusal_code.map_or(result::TOO_BUSY, u32::from),
        Reason::UserUnknown => return Outcome::Experimental(result::USER_UNKNOWN),
        Reason::RealmNotServed => result::REALM_NOT_SERVED,
        Reason::Loop => result::LOOP_DETECTED,
        Reason::NoIdentity => result::MISSING_AVP,
        Reason::InvalidAvp => result::INVALID_AVP_LENGTH,
        Reason::InvalidHeader => result::INVALID_HDR_BITS,
        Reason::NotRelayable if header.application == application::BASE => result::COMMAND_UNSUPPORTED,
        Reason::NotRelayable => result::APPLICATION_UNSUPPORTED,
        Reason::Redirected => result::REDIRECT_INDICATION,
        _ => result::UNABLE_TO_DELIVER,
    })
}

/// For Error-Message.
fn explanation(reason: Reason) -> &'static str {
    match reason {
        Reason::Overload => "the server is overloaded",
        Reason::QueueTimeout => "the server is overloaded: no room came free in time",
        Reason::HostReport => "throttled as the server's overload report asks",
        Reason::RealmReport => "throttled as the realm's overload report asks",
        Reason::PeerReport => "throttled as the next hop's overload report asks",
        Reason::ClientRate => "over this client's rate limit",
        Reason::ClientPending => "this peer has too many unanswered requests",
        Reason::RelayBusy => "the relay is overloaded",
        Reason::Disconnecting => "the relay is disconnecting",
        Reason::Timeout => "no answer within the timeout",
        Reason::NoServer => "no server of the pool is available",
        Reason::HostUnreachable => "the Destination-Host is not reachable",
        Reason::BadAnswer => "the answer had an invalid AVP length",
        Reason::RedirectFailed => "redirected to no configured server, or too often",
        Reason::TableUnavailable => "the subscriber store is unavailable",
        Reason::RealmNotServed => "no route for the Destination-Realm",
        Reason::ApplicationNotServed => "no server for this application",
        Reason::NoRealm => "a Destination-Host needs a Destination-Realm",
        Reason::Loop => "the relay is already in a Route-Record",
        Reason::UserUnknown => "the user is not in the subscriber table",
        Reason::NoIdentity => "the request names no user",
        Reason::InvalidAvp => "an AVP has an invalid length",
        Reason::InvalidHeader => "a request must not have the E bit",
        Reason::NotRelayable => "the relay serves no application itself: set the P bit and a Destination-Realm",
        Reason::Redirected => "send it to a Redirect-Host",
    }
}
