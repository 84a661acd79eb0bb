//! What of an answer is passed back (RFC 6733 §6.2.2).

use super::answer::Answer;
use super::hide::{self, Mask, RESTORED};
use super::reports;
use super::store::Held;
use super::ticket::Ticket;
use crate::overload::doic::{Features, Scope};
use crate::overload::load;
use crate::relay::plan::Plan;
use crate::wire::codes::{avp, result};
use crate::wire::edit::{Edit, copy_avps, edit_avps};
use crate::wire::{Avp, Avps, HEADER_LEN, Header, Outcome, Writer, flags};

impl Answer<'_> {
    /// Appends it as the request's sender is to see it. `load` is that of the server's pool.
    #[inline(always)]
    pub fn write(&self, out: &mut Vec<u8>, plan: &Plan, held: &Held, load: Option<u16>, scratch: &mut Vec<u8>) {
        let (scan, request, header) = (&self.scan, Header::of(held.parts().0), Header::of(self.message));
        // Both ids are restored, since Kamailio matches on either. A request without P gets an answer without.
        let header = Header {
            flags: header.flags & !(flags::RETRANSMITTED | !request.flags & flags::PROXIABLE),
            hop_by_hop: request.hop_by_hop,
            end_to_end: request.end_to_end,
            ..header
        };
        let has_reports = scan.supported_features.is_present() || scan.has_overload_report || scan.has_load;
        let needs_edits = has_reports
            || held.ticket.is_hidden
            || scan.has_drmp && !self.from.profile.trust_priority
            || self.is_redirect();
        match hide::alias_between(plan, &self.from.profile, &held.ticket.sender) {
            None if !needs_edits => Writer::copy(out, header, self.message, []),
            // Most answers name their server only once, and need no second walk.
            Some(alias) if !needs_edits && scan.origin_host.is_present() && !scan.may_reveal_host => {
                let (before, after) = scan.origin_host.around(self.message);
                Writer::message(out, header, |avps| {
                    avps.raw(&before[HEADER_LEN..]).bytes(avp::ORIGIN_HOST, alias).raw(after);
                });
            }
            _ => Writer::message(out, header, |avps| self.copy_edited(avps, plan, held, load, scratch)),
        }
    }

    #[inline]
    fn is_redirect(&self) -> bool {
        self.scan.outcome == Outcome::Result(result::REDIRECT_INDICATION)
    }

    #[inline(never)]
    fn copy_edited(&self, avps: &mut Writer, plan: &Plan, held: &Held, load: Option<u16>, features: &mut Vec<u8>) {
        let (ticket, chosen) = (&held.ticket, Features::parse(self.scan.supported_features.of(self.message)));
        features.clear();
        if ticket.doic.reacts && (ticket.doic.takes_peer_reports || chosen.mentions_peer()) {
            let host = ticket.doic.takes_peer_reports.then_some(plan.settings.host.as_str());
            chosen.write_choice(&mut Writer::new(features), host);
        }
        if ticket.is_hidden
            || self.is_redirect()
            || hide::alias_between(plan, &self.from.profile, &ticket.sender).is_some()
        {
            self.copy_hidden(avps, plan, held, load, features);
        } else {
            copy_avps(avps, self.message, |found| self.decide(found, ticket, features));
        }
    }

    /// For an answer that has names to hide, or whose request had.
    fn copy_hidden(&self, avps: &mut Writer, plan: &Plan, held: &Held, load: Option<u16>, features: &[u8]) {
        let (ticket, request) = (&held.ticket, Avps::of(held.parts().0));
        let alias = hide::alias_between(plan, &self.from.profile, &ticket.sender);
        let mut mask = Mask::new(plan, alias, [self.from.name.as_bytes(), self.scan.origin_host.of(self.message)]);
        mask.load = load;
        let pick = |found: &Avp| match self.decide(found, ticket, features) {
            _ if ticket.is_hidden && RESTORED.contains(&found.id) => Some(Edit::Remove),
            Edit::Keep => Mask::concerns(found.id).then_some(Edit::Keep),
            edit => Some(edit),
        };
        if ticket.is_hidden {
            request.get(avp::SESSION_ID).inspect(|session| _ = avps.raw(session.raw));
        }
        edit_avps(avps, self.message, pick, |avps, found, edit| match edit {
            Edit::Keep => mask.write(avps, found),
            Edit::Remove => {}
            Edit::Replace(other) => _ = avps.raw(other),
        });
        if ticket.is_hidden {
            request.every(avp::PROXY_INFO).for_each(|proxy| _ = avps.raw(proxy.raw));
        }
    }

    /// Whether its receiver gets to see an AVP. `features` take the place of the server's, unless empty.
    #[inline]
    fn decide<'f>(&self, found: &Avp, ticket: &Ticket, features: &'f [u8]) -> Edit<'f> {
        let (profile, doic) = (&self.from.profile, &ticket.doic);
        let passes = match found.id {
            avp::DRMP => profile.trust_priority,
            avp::LOAD => {
                profile.trust_reports && ticket.sender.send_reports && !load::is_peer_report(&found.children())
            }
            avp::OC_SUPPORTED_FEATURES | avp::OC_OLR if !(profile.trust_reports && doic.reacts) => false,
            avp::OC_SUPPORTED_FEATURES if !features.is_empty() => {
                // Only the first is replaced, so that repeats cannot inflate the answer.
                let is_first = std::ptr::eq(found.data, self.scan.supported_features.of(self.message));
                return if is_first { Edit::Replace(features) } else { Edit::Remove };
            }
            avp::OC_OLR => {
                let report = found.children();
                let is_for_us = |scope| {
                    scope == Scope::Peer
                        || scope == Scope::Host && profile.shares_name
                        || !reports::speaks_for(self.from, scope, self.message, &self.scan)
                };
                !Scope::of(&report).is_some_and(is_for_us)
                    && (doic.knows_rate || report.get(avp::OC_MAXIMUM_RATE).is_none())
            }
            _ => true,
        };
        if passes { Edit::Keep } else { Edit::Remove }
    }
}
