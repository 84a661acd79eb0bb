//! The relay's own answers: for each reason, the result and the words.

use super::ticket::{Request, Ticket, Verdict};
use crate::peer::LocalNode;
use crate::relay::observe::stats::Reason;
use crate::relay::plan::Plan;
use crate::routing::RedirectUsage;
use crate::wire::codes::{application, avp, result};
use crate::wire::{BadAvp, Header, Kind, Outcome, Writer, answer};

/// A reason, with what its answer has to say beside the result.
pub enum Refusal {
    Plain(Reason),
    Malformed(BadAvp),
    /// The peers that it could go to have only these applications.
    Application(Vec<u32>),
    /// The Redirect-Hosts, encoded.
    Redirect(Vec<u8>),
}

impl From<Reason> for Refusal {
    #[inline]
    fn from(reason: Reason) -> Refusal {
        Refusal::Plain(reason)
    }
}

impl Refusal {
    #[inline]
    fn reason(&self) -> Reason {
        match self {
            Refusal::Plain(reason) => *reason,
            Refusal::Malformed(_) => Reason::InvalidAvp,
            Refusal::Application(_) => Reason::ApplicationNotServed,
            Refusal::Redirect(_) => Reason::Redirected,
        }
    }

    #[inline]
    pub fn is_for_lack_of_server(&self) -> bool {
        matches!(self.reason(), Reason::NoServer | Reason::HostUnreachable | Reason::ApplicationNotServed)
    }

    #[inline]
    pub fn verdict(&self, request: &Request) -> Verdict {
        let outcome = outcome(self.reason(), &request.ticket, Header::of(request.message));
        Verdict { refusal: Some(self.reason()), outcome, has_features: false, lacks_host_reports: false }
    }

    #[inline]
    pub fn write(self, out: &mut Vec<u8>, plan: &Plan, request: &Request, outcome: Outcome) {
        let (Request { message, scan, .. }, why) = (request, explanation(self.reason()));
        answer::write(out, message, scan, &plan.origin, outcome, why, |avps| self.write_details(avps, plan, request));
    }

    #[inline]
    fn write_details(self, avps: &mut Writer, plan: &Plan, request: &Request) {
        match self {
            Refusal::Plain(Reason::ApplicationNotServed) => {
                let realm = request.scan.destination_realm.of(request.message);
                let routes =
                    plan.settings.routes.iter().filter(|route| route.covers(realm) && route.serves(request.sender()));
                write_supported(avps, routes.flat_map(|route| route.applications.clone()).flatten().collect());
            }
            Refusal::Plain(Reason::NoIdentity) => {
                let missing = match request.ticket.kind {
                    Kind::Lir => avp::PUBLIC_IDENTITY,
                    kind if kind.is_sh() => avp::USER_IDENTITY,
                    _ => avp::USER_NAME,
                };
                answer::failed_missing(avps, missing);
            }
            Refusal::Plain(_) => {}
            Refusal::Malformed(bad) => answer::failed_length(avps, bad),
            Refusal::Application(supported) => write_supported(avps, supported),
            Refusal::Redirect(hosts) => {
                avps.raw(&hosts);
                let route = request.ticket.route.and_then(|route| plan.settings.routes.get(usize::from(route)));
                if let Some(route) = route.filter(|route| route.redirect_usage != RedirectUsage::DontCache) {
                    avps.u32(avp::REDIRECT_HOST_USAGE, route.redirect_usage as u32);
                    avps.u32(avp::REDIRECT_MAX_CACHE_TIME, route.redirect_cache_time.as_secs() as u32);
                }
            }
        }
    }
}

/// TS 29.229 §7.3.1
fn write_supported(avps: &mut Writer, mut applications: Vec<u32>) {
    applications.sort_unstable();
    applications.dedup();
    avps.group(avp::SUPPORTED_APPLICATIONS, |group| LocalNode::write_applications(group, &applications));
}

#[inline]
fn outcome(reason: Reason, ticket: &Ticket, header: Header) -> Outcome {
    Outcome::Result(match reason {
        // RFC 7683 §8: 3004 where another path could succeed. 5012 where a retry would meet the same overload,
        // and for a client without DOIC, whose retries would undo the abatement.
        _ if reason.is_overload() => {
            let is_ours = matches!(reason, Reason::ClientRate | Reason::ClientPending | Reason::RelayBusy);
            let elsewhere = is_ours || ticket.doic.reacts && !ticket.is_host_routed() && reason != Reason::RealmReport;
            let usual = if elsewhere { result::TOO_BUSY } else { result::UNABLE_TO_COMPLY };
            ticket.sender.refusal_code.map_or(usual, u32::from)
        }
        Reason::Timeout
        | Reason::NoServer
        | Reason::HostUnreachable
        | Reason::TableUnavailable
        | Reason::UnusableRow
        | Reason::BadAnswer
        | Reason::RedirectFailed => ticket.sender.refusal_code.map_or(result::UNABLE_TO_DELIVER, u32::from),
        Reason::Disconnecting => ticket.sender.refusal_code.map_or(result::TOO_BUSY, u32::from),
        Reason::UserUnknown => return Outcome::Experimental(result::USER_UNKNOWN),
        Reason::RealmNotServed => result::REALM_NOT_SERVED,
        Reason::Loop => result::LOOP_DETECTED,
        Reason::ForeignOrigin => result::AUTHORIZATION_REJECTED,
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
        Reason::UnusableRow => "the user's row names no configured server",
        Reason::RealmNotServed => "no route for the Destination-Realm",
        Reason::ApplicationNotServed => "no server for this application",
        Reason::NoRealm => "a Destination-Host needs a Destination-Realm",
        Reason::Loop => "the relay is already in a Route-Record",
        Reason::UserUnknown => "the user is not in the subscriber table",
        Reason::NoIdentity => "the request names no user",
        Reason::ForeignOrigin => "this peer may not speak for that Origin-Host",
        Reason::InvalidAvp => "an AVP has an invalid length",
        Reason::InvalidHeader => "a request must not have the E bit",
        Reason::NotRelayable => "the relay serves no application itself: set the P bit and a Destination-Realm",
        Reason::Redirected => "send it to a Redirect-Host",
    }
}
