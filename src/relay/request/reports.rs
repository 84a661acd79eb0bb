//! Servers' overload reports: taking them from answers, and enforcing those that the sender does not enforce itself,
//! so that each thins a request once (RFC 7683 §5.2.2).

use super::addressee::{self, Addressee};
use super::store::Held;
use super::ticket::Request;
use crate::overload::doic::{Delivery, Features, Passage, Report, Scope, Subject};
use crate::overload::load::ReportedLoad;
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::{Peer, Role};
use crate::relay::peers::server::{Server, Tenure};
use crate::relay::plan::Target;
use crate::relay::turn::Turn;
use crate::wire::codes::avp;
use crate::wire::{AnswerScan, Avps, Header, same_identity};

/// `peer` is the server's, if it is connected.
pub fn obey(turn: &mut Turn, server: &mut Server, peer: Option<&Peer>, request: &mut Request) -> Result<(), Reason> {
    let Request { message, scan, ticket, .. } = request;
    let (plan, now, id, is_agent) = (turn.plan, turn.now, server.plan.id, server.plan.settings.agent);
    let passage = &mut Passage::new(ticket.lane, ticket.protected, std::mem::take(&mut ticket.stands_for));
    let subject = |scope, name| Subject { scope, application: Header::of(message).application, name };

    // A request whose host the relay has to pick is one for the realm, whatever it names.
    let stays = |peer| addressee::stays(plan, ticket, scan.destination_host.of(message), server, peer);
    let is_for_one_host = ticket.addressee == Addressee::Server || peer.map_or(ticket.keeps_host, stays);
    if !is_for_one_host && plan.shared.has_realm_reports() {
        let addressed = scan.destination_realm.of(message);
        let realm = peer.filter(|_| !is_agent).map_or(addressed, |peer| peer.capabilities.realm.as_bytes());
        // The sender applies a report only to the realm that it addressed, and not if it named a host, be that us.
        let is_applied = ticket.doic.reacts && same_identity(realm, addressed) && !scan.destination_host.is_present();
        let (realm, originator) = (subject(Scope::Realm, plan.hash_name(realm)), scan.origin_realm.of(message));
        let is_new = ticket.cleared_realm.replace(realm.name as u32) != Some(realm.name as u32);
        if is_new
            && !is_applied
            && !plan.shared.realm_reports().admit(realm, plan.hash_name(originator), passage, now, turn.rng)
        {
            return Err(Reason::RealmReport);
        }
    }
    if server.reports.is_empty() || ticket.cleared_server == Some(id) || ticket.tried.has(id) {
        return Ok(());
    }
    let names_it = ticket.keeps_host && !server.plan.shares_name() && (is_agent || ticket.target == Target::Named(id));
    let host = match is_agent {
        true => ticket.keeps_host.then(|| plan.hash_name(scan.destination_host.of(message))),
        false => Some(0),
    };
    let originator = plan.hash_name(scan.origin_host.of(message));
    if let Some(host) = host.filter(|_| !(ticket.doic.reacts && names_it))
        && !server.reports.admit(subject(Scope::Host, host), originator, passage, now, turn.rng)
    {
        Err(Reason::HostReport)
    } else if !server.reports.admit(subject(Scope::Peer, 0), 0, passage, now, turn.rng) {
        Err(Reason::PeerReport)
    } else {
        Ok(())
    }
}

/// Takes the DOIC and Load reports from a trusted server's answer.
pub fn take(turn: &Turn, server: &mut Server, peer: &Peer, held: &Held, answer: &[u8], scan: &AnswerScan) {
    let (plan, request, features) = (turn.plan, held.parts().0, Features::parse(scan.supported_features.of(answer)));
    for found in Avps::of(answer).filter(|_| server.tenure != Tenure::Removed) {
        if found.id == avp::LOAD {
            server.load = ReportedLoad::parse(found.children(), &peer.name, turn.now).or(server.load);
        }
        let report = (found.id == avp::OC_OLR).then(|| Report::parse(found.children(), &features, &peer.name));
        let Some(report) = report.flatten().filter(|report| speaks_for(peer, report.scope, answer, scan)) else {
            continue;
        };
        let (name, originator) = match report.scope {
            Scope::Host if peer.profile.role == Role::Server => (0, plan.hash_name(held.scan.origin_host.of(request))),
            Scope::Host => {
                (plan.hash_name(scan.origin_host.of(answer)), plan.hash_name(held.scan.origin_host.of(request)))
            }
            Scope::Realm => {
                (plan.hash_name(scan.origin_realm.of(answer)), plan.hash_name(held.scan.origin_realm.of(request)))
            }
            Scope::Peer => (0, 0),
        };
        let subject = Subject { scope: report.scope, application: Header::of(request).application, name };
        // The relay offers the rate algorithm for a sender that makes no offer of its own.
        let offered_rate = held.ticket.doic.knows_rate || !held.ticket.doic.reacts;
        let delivery = Delivery { source: server.plan.id, originator, offered_rate, ordinary: plan.ordinary_lane() };
        if report.scope == Scope::Realm {
            plan.shared.change_realm_reports(|reports| reports.update(subject, report, delivery, turn.now));
        } else {
            server.reports.update(subject, report, delivery, turn.now);
        }
    }
}

/// Whether the report is about the peer itself or its realm, or the peer may speak for others (RFC 7683 §10.1).
pub fn speaks_for(peer: &Peer, scope: Scope, answer: &[u8], scan: &AnswerScan) -> bool {
    peer.profile.role != Role::Server
        || match scope {
            Scope::Host => same_identity(scan.origin_host.of(answer), peer.name.as_bytes()),
            Scope::Realm => same_identity(scan.origin_realm.of(answer), peer.capabilities.realm.as_bytes()),
            Scope::Peer => true,
        }
}
