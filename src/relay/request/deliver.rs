//! The one place where a request ends: its answer is counted and written to the sender.

use crate::overload::doic::{Features, Report, Scope};
use crate::overload::{Reporter, Subject};
use crate::relay::observe::stats::Reason;
use crate::relay::peers::connection::{Inbound, OwnReport};
use crate::relay::request::ticket::{Ticket, Verdict};
use crate::relay::{Relay, Turn};
use crate::wire::codes::application;
use crate::wire::{AnswerScan, Header, Outcome, Writer};

/// A client chooses what it addresses, so the subjects that we report on to it are bounded.
const MAX_SUBJECTS: usize = 64;

impl Relay {
    /// `write` appends the answer.
    #[inline]
    pub(in crate::relay) fn deliver(
        &mut self,
        turn: Turn,
        ticket: &Ticket,
        verdict: Verdict,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if usize::from(ticket.origin.worker) != self.worker {
            return self.outboxes[usize::from(ticket.origin.worker)].push_answer(ticket, verdict, write);
        }
        let Some(connection) = self.connections.writing(ticket.origin.connection) else {
            self.totals.abandoned += 1;
            return;
        };
        let start = connection.out.len();
        write(&mut connection.out);
        self.finish_answer(turn, ticket, verdict, start);
    }

    /// The answer is the last message of the sender's output, from `start`.
    #[inline]
    fn finish_answer(&mut self, turn: Turn, ticket: &Ticket, verdict: Verdict, start: usize) {
        let Some(connection) = self.connections.get_mut(ticket.origin.connection) else { return };
        let (inbound, out, level) = (&mut connection.inbound, &mut connection.out, usize::from(ticket.lane.level()));
        inbound.unanswered -= 1;
        inbound.unanswered_bytes -= ticket.size as usize;
        match verdict.refusal {
            None => self.totals.served[level] += 1,
            Some(reason) => {
                self.totals.refused[level][reason as usize] += 1;
                inbound.refused += u64::from(reason != Reason::Redirected);
            }
        }
        if let Some(peer) = &connection.peer {
            self.traffic[peer.traffic].1.inbound.count_answer(ticket.kind, verdict.outcome);
        }
        if let (Some(user), Outcome::Result(2000..3000) | Outcome::Experimental(2000..3000)) =
            (ticket.user, verdict.outcome)
        {
            turn.plan.shared.users.finish_step(user, ticket.progress, turn.now);
        }

        if ticket.doic.reacts {
            let report = own_report(turn, self.epoch, inbound, ticket, verdict, &out[start..]);
            let host = turn.plan.settings.host.as_str();
            Writer::extend(out, start, |avps| {
                // Where the server is no reporting node, the relay is (RFC 7683 §5.1.3).
                if !verdict.has_features {
                    Features::parse(&[]).write_choice(avps, ticket.doic.takes_peer_reports.then_some(host));
                }
                if let Some(report) = report {
                    report.write(avps, host);
                }
            });
        }
        if ticket.sender.send_reports && application::is_named(Header::of(&out[start..]).application) {
            Writer::extend(out, start, |avps| {
                avps.raw(&self.load_report);
            });
        }
        if ticket.traces != 0 {
            self.record_trace(turn, ticket, verdict);
        }
    }
}

/// Counts the answer toward what the sender is asked to hold back, and gives the report that may go with it.
///
/// A peer report is ours by right. Host and realm reports are made for servers that make none, and only in answers
/// that come from that host or realm, since the client files them by the answer's origin.
fn own_report(
    turn: Turn,
    epoch: std::time::Duration,
    inbound: &mut Inbound,
    ticket: &Ticket,
    verdict: Verdict,
    answer: &[u8],
) -> Option<Report> {
    let (scope, name) = match ticket.host_routed {
        _ if ticket.doic.takes_peer_reports => (Scope::Peer, 0),
        _ if !turn.plan.reports_for_servers => return None,
        true => (Scope::Host, ticket.destination),
        false => (Scope::Realm, ticket.destination),
    };
    let subject = Subject { scope, application: Header::of(answer).application, name };
    let reporters = &mut inbound.reporters;
    let index = reporters.iter().position(|own| own.subject == subject).unwrap_or(reporters.len());
    if index == reporters.len() && index < MAX_SUBJECTS {
        reporters.push(OwnReport { subject, reporter: Reporter::new(turn.now), server_reports: false });
    }
    let own = reporters.get_mut(index)?;
    own.server_reports |= verdict.has_features && scope != Scope::Peer;
    if own.server_reports {
        return None;
    }
    // What a server's report takes is not asked for again: a share is taken however little is sent.
    let is_reported = matches!(verdict.refusal, Some(Reason::HostReport | Reason::RealmReport | Reason::PeerReport));
    own.reporter.count(verdict.refusal.is_some_and(Reason::is_overload) && !is_reported, epoch, turn.now);
    let report = own.reporter.report(scope, turn.now)?;
    let scan = AnswerScan::of(answer).ok()?;
    let origin = if scope == Scope::Host { scan.origin_host } else { scan.origin_realm };
    (scope == Scope::Peer || turn.plan.hash_name(origin.of(answer)) == name).then_some(report)
}
