//! An answer arrives: what it says of its server, and what of it is passed back (RFC 6733 §6.2.2).

use std::sync::atomic::Ordering::Relaxed;

use crate::overload::Subject;
use crate::overload::doic::{Features, Report, Scope};
use crate::overload::load::{self, ReportedLoad};
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::{ConnectionId, Peer};
use crate::relay::request::store::{Held, Sent};
use crate::relay::request::ticket::{Ticket, Verdict};
use crate::relay::{Relay, Turn};
use crate::routing::ServerId;
use crate::wire::codes::{avp, result};
use crate::wire::edit::{Edit, copy_avps};
use crate::wire::{AnswerScan, Avp, Avps, HEADER_LEN, Header, Outcome, Writer, flags, same_identity};

impl Relay {
    /// Answers are matched by connection and Hop-by-Hop id alone: some HSSs get the other fields wrong.
    #[inline]
    pub(in crate::relay) fn receive_answer(&mut self, turn: Turn, id: ConnectionId, peer: &Peer, message: &[u8]) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        let traffic = &mut self.traffic[peer.traffic].1;
        let Some(key) = connection.pending.remove(Header::of(message).hop_by_hop) else {
            traffic.late_answers += 1;
            return;
        };
        let held = self.store.held.remove(key);
        connection.pending.bytes -= held.ticket.size as usize;
        let scan = AnswerScan::of(message);
        traffic.outbound.count_answer(held.ticket.kind, scan.map_or(Outcome::None, |scan| scan.outcome));

        let (server, awaited) = (connection.server, connection.pending.awaited());
        if let (Some(server), Some(sent)) = (server, held.sent) {
            self.judge_server(turn, server, sent, scan.ok().map(|scan| scan.outcome), awaited);
        }
        match (scan, server) {
            (Err(_), None) => self.refuse(turn, &held.request(), Reason::BadAnswer),
            (Err(_), Some(server)) if self.retry(turn, server, &held, false) => {}
            (Err(_), Some(_)) => self.refuse(turn, &held.request(), Reason::BadAnswer),
            (Ok(scan), None) => self.pass_back(turn, peer, &held, message, &scan),
            (Ok(scan), Some(server)) => {
                if peer.terms.trust_reports && (scan.has_overload_report || scan.has_load) {
                    self.take_reports(turn, server, peer, &held, message, &scan);
                }
                if !self.mend(turn, server, &held, message, scan.outcome) {
                    self.pass_back(turn, peer, &held, message, &scan);
                }
            }
        }
        self.store.recycle(held);
    }

    /// `outcome` is `None` for an answer that cannot be read.
    #[inline]
    fn judge_server(&mut self, turn: Turn, id: ServerId, sent: Sent, outcome: Option<Outcome>, awaited: usize) {
        let server = &mut self.servers[id];
        server.latency.record(turn.now.nanos_since(sent.at));
        let failed = match outcome {
            Some(Outcome::Result(result::REDIRECT_INDICATION)) => false,
            Some(Outcome::Result(result::TOO_BUSY)) => {
                server.limit.handle_busy(awaited, turn.now);
                true
            }
            // Another instance answers 3002 for every client that it does not have.
            Some(Outcome::Result(3000..4000)) => !server.plan.pool.is_instances,
            Some(Outcome::Result(result::UNABLE_TO_COMPLY)) | None => true,
            Some(_) => false,
        };
        // A failure is quicker than real work, and would pass for the base latency.
        if !failed {
            server.limit.handle_answer(sent.at, turn.now);
        }
        if server.health.handle_answer(failed, awaited > 0, turn.now) {
            server.recover(turn.now);
            if self.log.allows(turn.now) {
                tracing::info!(server = server.host(), "server answers again, and is back in use");
            }
        }
    }

    /// Tries to make good a protocol error, which is a matter of one hop (RFC 6733 §7.1.3). Returns whether the
    /// request is taken care of.
    #[inline]
    fn mend(&mut self, turn: Turn, id: ServerId, held: &Held, answer: &[u8], outcome: Outcome) -> bool {
        match outcome {
            Outcome::Result(result::UNABLE_TO_DELIVER) if self.retry(turn, id, held, false) => true,
            Outcome::Result(result::TOO_BUSY) if self.retry(turn, id, held, true) => true,
            // The client has its own code because it mishandles these.
            Outcome::Result(code @ (result::UNABLE_TO_DELIVER | result::TOO_BUSY)) => {
                let reason = if code == result::TOO_BUSY { Reason::Overload } else { Reason::NoServer };
                held.ticket.sender.refusal_code.map(|_| self.refuse(turn, &held.request(), reason)).is_some()
            }
            Outcome::Result(result::REDIRECT_INDICATION) => self.follow_redirect(turn, id, held, answer),
            _ => {
                if held.ticket.retried
                    && let Some(pool) = self.pools.get_mut(self.servers[id].plan.pool.id)
                {
                    pool.retries.refund();
                }
                false
            }
        }
    }

    fn take_reports(&mut self, turn: Turn, id: ServerId, peer: &Peer, held: &Held, answer: &[u8], scan: &AnswerScan) {
        let (plan, server, request) = (turn.plan, &mut self.servers[id], held.parts().0);
        let is_agent = server.plan.settings.agent;
        let features = Features::parse(scan.supported_features.of(answer));
        for found in Avps::of(answer) {
            if found.id == avp::LOAD {
                server.load = ReportedLoad::parse(found.children(), &peer.name, turn.now).or(server.load);
            }
            let report = (found.id == avp::OC_OLR).then(|| Report::parse(found.children(), &features, &peer.name));
            let Some(report) = report.flatten().filter(|report| speaks_for(peer, is_agent, report.scope, answer, scan))
            else {
                continue;
            };
            let (name, originator) = match report.scope {
                Scope::Host if !is_agent => (0, plan.hash_name(held.scan.origin_host.of(request))),
                Scope::Host => {
                    (plan.hash_name(scan.origin_host.of(answer)), plan.hash_name(held.scan.origin_host.of(request)))
                }
                Scope::Realm => {
                    (plan.hash_name(scan.origin_realm.of(answer)), plan.hash_name(held.scan.origin_realm.of(request)))
                }
                Scope::Peer => (0, 0),
            };
            let subject = Subject { scope: report.scope, application: Header::of(request).application, name };
            let (by, ordinary) = (&server.plan.settings.host, plan.ordinary_lane());
            if report.scope == Scope::Realm {
                let mut reports = plan.shared.realm_reports();
                reports.update(subject, originator, report, by, ordinary, turn.now);
                plan.shared.has_realm_reports.store(true, Relaxed);
            } else {
                server.reports.update(subject, originator, report, by, ordinary, turn.now);
            }
        }
    }

    #[inline]
    fn pass_back(&mut self, turn: Turn, from: &Peer, held: &Held, answer: &[u8], scan: &AnswerScan) {
        let (ticket, request, header) = (&held.ticket, Header::of(held.parts().0), Header::of(answer));
        // Both ids are restored, since Kamailio matches on either.
        let header = Header {
            flags: header.flags & !flags::RETRANSMITTED,
            hop_by_hop: request.hop_by_hop,
            end_to_end: request.end_to_end,
            ..header
        };
        let has_features = scan.supported_features.is_present();
        let verdict =
            Verdict { refusal: None, outcome: scan.outcome, has_features: has_features && from.terms.trust_reports };
        if !(has_features || scan.has_overload_report || scan.has_load || scan.has_drmp && !from.terms.trust_priority) {
            return self.deliver(turn, ticket, verdict, |out| {
                Writer::message(out, header, |avps| {
                    avps.raw(&answer[HEADER_LEN..]);
                });
            });
        }

        let mut features = std::mem::take(&mut self.scratch);
        features.clear();
        let chosen = Features::parse(scan.supported_features.of(answer));
        if ticket.doic.reacts && (ticket.doic.takes_peer_reports || chosen.mentions_peer()) {
            let host = ticket.doic.takes_peer_reports.then_some(turn.plan.settings.host.as_str());
            chosen.write_choice(&mut Writer::new(&mut features), host);
        }
        let filter = Filter { from, ticket, answer, scan, features: &features };
        self.deliver(turn, ticket, verdict, |out| {
            Writer::message(out, header, |avps| copy_avps(avps, answer, |found| filter.decide(found)));
        });
        self.scratch = features;
    }
}

/// Whether the report is about the peer itself or its realm, or the peer may speak for others (RFC 7683 §10.1).
fn speaks_for(peer: &Peer, is_agent: bool, scope: Scope, answer: &[u8], scan: &AnswerScan) -> bool {
    is_agent
        || match scope {
            Scope::Host => same_identity(scan.origin_host.of(answer), peer.name.as_bytes()),
            Scope::Realm => same_identity(scan.origin_realm.of(answer), peer.capabilities.realm.as_bytes()),
            Scope::Peer => true,
        }
}

/// Which of an answer's AVPs its receiver gets to see.
struct Filter<'a> {
    from: &'a Peer,
    ticket: &'a Ticket,
    answer: &'a [u8],
    scan: &'a AnswerScan,
    /// The OC-Supported-Features to put in place of the server's, if it has to change.
    features: &'a [u8],
}

impl<'a> Filter<'a> {
    #[inline]
    fn decide(&self, found: &Avp) -> Edit<'a> {
        let (terms, doic) = (&self.from.terms, &self.ticket.doic);
        let passes = match found.id {
            avp::DRMP => terms.trust_priority,
            avp::LOAD => {
                terms.trust_reports && self.ticket.sender.send_reports && !load::is_peer_report(&found.children())
            }
            avp::OC_SUPPORTED_FEATURES | avp::OC_OLR if !(terms.trust_reports && doic.reacts) => false,
            avp::OC_SUPPORTED_FEATURES if !self.features.is_empty() => {
                // Only the first is replaced, so that repeats cannot inflate the answer.
                let is_first = std::ptr::eq(found.data, self.scan.supported_features.of(self.answer));
                return if is_first { Edit::Replace(self.features) } else { Edit::Remove };
            }
            avp::OC_OLR => {
                let (report, is_agent) = (found.children(), terms.role != crate::relay::request::ticket::Role::Server);
                let is_for_us =
                    |scope| scope == Scope::Peer || !speaks_for(self.from, is_agent, scope, self.answer, self.scan);
                !Scope::of(&report).is_some_and(is_for_us)
                    && (doic.knows_rate || report.get(avp::OC_MAXIMUM_RATE).is_none())
            }
            _ => true,
        };
        if passes { Edit::Keep } else { Edit::Remove }
    }
}
