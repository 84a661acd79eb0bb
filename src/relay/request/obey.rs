//! Enforcing the overload reports that the sender does not enforce itself, so that each thins a request once
//! (RFC 7683 §5.2.2).

use std::sync::atomic::Ordering::Relaxed;

use crate::overload::doic::Scope;
use crate::overload::{Passage, Subject};
use crate::relay::observe::stats::{Reason, ServerEvent};
use crate::relay::plan::PoolPlan;
use crate::relay::request::choose::{Fitness, may_divert};
use crate::relay::request::ticket::{Request, Target};
use crate::relay::{Relay, Turn};
use crate::routing::ServerId;
use crate::wire::{Header, same_identity};

impl Relay {
    /// Returns the server to use: `id`, or a sibling.
    pub(in crate::relay) fn obey_reports(
        &mut self,
        turn: Turn,
        pool: &PoolPlan,
        request: &Request,
        id: ServerId,
        is_new: bool,
    ) -> Result<ServerId, Reason> {
        let (ticket, mut passage) = (&request.ticket, Passage::new(request.ticket.lane));
        if is_new && !ticket.host_routed && turn.plan.shared.has_realm_reports.load(Relaxed) {
            self.pass_realm_report(turn, request, id, &mut passage)?;
        }
        let Err(reason) = self.pass_server_reports(turn, request, id, passage) else { return Ok(id) };

        // Another agent would only lead to the same overloaded host.
        if !may_divert(pool, ticket) || self.servers[id].plan.settings.agent && reason == Reason::HostReport {
            return Err(reason);
        }
        let sibling = match self.sibling_with_room(turn, pool, request, id) {
            Some(sibling) => sibling,
            None if ticket.is_patient() => {
                // A sibling that reports too may have less important requests to take its own share from.
                let best = self.best(turn, pool, request, |other| other != id);
                let (sibling, _) = best.filter(|(_, fitness)| *fitness == Fitness::Ready).ok_or(reason)?;
                self.pass_server_reports(turn, request, sibling, passage).map(|()| sibling)?
            }
            None => return Err(reason),
        };
        self.servers[id].count(ServerEvent::Diversion);
        Ok(sibling)
    }

    fn pass_realm_report(
        &mut self,
        Turn { plan, now }: Turn,
        Request { message, scan, ticket, .. }: &Request,
        id: ServerId,
        passage: &mut Passage,
    ) -> Result<(), Reason> {
        let (server, addressed) = (&self.servers[id], scan.destination_realm.of(message));
        let peer = server.open(&self.connections).and_then(|connection| connection.peer.as_ref());
        let realm =
            peer.filter(|_| !server.plan.settings.agent).map_or(addressed, |peer| peer.capabilities.realm.as_bytes());
        // The sender can only apply a report on the realm that it addressed.
        if ticket.doic.reacts && same_identity(realm, addressed) {
            return Ok(());
        }
        let subject = subject(Scope::Realm, message, plan.hash_name(realm));
        let originator = || plan.hash_name(scan.origin_realm.of(message));
        let passes = plan.shared.realm_reports().admit(subject, originator, passage, now, &mut self.rng);
        if passes { Ok(()) } else { Err(Reason::RealmReport) }
    }

    fn pass_server_reports(
        &mut self,
        Turn { plan, now }: Turn,
        Request { message, scan, ticket, .. }: &Request,
        id: ServerId,
        mut passage: Passage,
    ) -> Result<(), Reason> {
        let (server, rng) = (&mut self.servers[id], &mut self.rng);
        let is_agent = server.plan.settings.agent;
        let names_it = ticket.keeps_host && (is_agent || ticket.target == Target::Named(id));
        let host = match is_agent {
            true => ticket.keeps_host.then(|| plan.hash_name(scan.destination_host.of(message))),
            false => Some(0),
        };
        let originator = || plan.hash_name(scan.origin_host.of(message));
        if let Some(host) = host.filter(|_| !(ticket.doic.reacts && names_it))
            && !server.reports.admit(subject(Scope::Host, message, host), originator, &mut passage, now, rng)
        {
            Err(Reason::HostReport)
        } else if !server.reports.admit(subject(Scope::Peer, message, 0), || 0, &mut passage, now, rng) {
            Err(Reason::PeerReport)
        } else {
            Ok(())
        }
    }
}

fn subject(scope: Scope, request: &[u8], name: u64) -> Subject {
    Subject { scope, application: Header::of(request).application, name }
}
