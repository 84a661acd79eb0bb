//! The one place where a request ends: its answer is counted and written to the sender.

use std::time::Duration;

use super::batch::Batch;
use super::ticket::{Ticket, Verdict};
use crate::overload::doic::{Features, Group, OwnReports, Report, Scope, Subject};
use crate::overload::{Lane, Stage, load};
use crate::relay::observe::capture::{self, Step, Way};
use crate::relay::observe::endings::Failure;
use crate::relay::observe::stats::Reason;
use crate::relay::observe::trace;
use crate::relay::peers::connection::{Connection, Connections};
use crate::relay::plan::{Plan, Target};
use crate::relay::turn::Turn;
use crate::wire::codes::{application, feature};
use crate::wire::{AnswerScan, Header, Writer};

pub struct Courier {
    /// By worker.
    outboxes: Vec<Batch>,
    /// Our own Load AVP, encoded.
    load_report: Vec<u8>,
    /// The wall-clock time at `Time::ZERO`.
    epoch: Duration,
}

impl Courier {
    pub fn new(workers: usize, epoch: Duration) -> Courier {
        Courier { outboxes: (0..workers).map(|_| Batch::default()).collect(), load_report: Vec::new(), epoch }
    }

    #[inline]
    pub fn outbox(&mut self, worker: usize) -> &mut Batch {
        &mut self.outboxes[worker]
    }

    /// From 0, idle, to 1.
    pub fn set_load(&mut self, load: f64, plan: &Plan) {
        self.load_report.clear();
        let spare = (1.0 - load) * f64::from(load::IDLE);
        load::write_peer_report(&mut Writer::new(&mut self.load_report), spare as u16, &plan.settings.host);
    }

    /// `write` appends the answer.
    #[inline]
    pub fn deliver(
        &mut self,
        turn: &mut Turn,
        connections: &mut Connections,
        ticket: &Ticket,
        verdict: Verdict,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if ticket.origin.worker() != turn.worker {
            return self.outboxes[ticket.origin.worker()].push_answer(ticket, verdict, write);
        }
        let Some(connection) = connections.writing(ticket.origin.connection) else {
            turn.observer.endings.count_failure(ticket.class, Failure::Abandoned, turn.now);
            if ticket.tag.is_set() {
                capture::abandon(turn, ticket);
            }
            return turn.observer.totals.abandoned += 1;
        };
        let start = connection.output.buffer().len();
        write(connection.output.buffer());
        self.finish(turn, connection, ticket, verdict, start);
        if let Some(client) = connection.client {
            connections.clients[client].unanswered.remove(1, ticket.size as usize);
        }
    }

    /// The answer is the last message of the sender's output, from `start`.
    #[inline]
    fn finish(&self, turn: &mut Turn, connection: &mut Connection, ticket: &Ticket, verdict: Verdict, start: usize) {
        let (inbound, out) = (&mut connection.inbound, connection.output.buffer());
        let (totals, level) = (&mut turn.observer.totals, usize::from(ticket.lane.level()));
        inbound.unanswered.remove(1, ticket.size as usize);
        match verdict.refusal {
            None => totals.served[level] += 1,
            Some(reason) => {
                totals.refused[level][reason as usize] += 1;
                inbound.refused += u64::from(reason != Reason::Redirected);
            }
        }
        turn.observer.endings.count_answer(ticket, verdict, turn.now);
        if let Some(peer) = &connection.peer {
            turn.observer.traffic(peer.traffic).inbound.count_answer(ticket.kind, verdict.outcome);
        }
        if let Some(user) = ticket.user.filter(|_| verdict.outcome.is_success()) {
            turn.plan.shared.users.finish_step(user, ticket.progress, turn.now);
        }

        if ticket.doic.reacts {
            let report = self.own_report(turn, &mut inbound.reports, ticket, verdict, &out[start..]);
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
        if ticket.sender.send_reports && application::is_familiar(Header::of(&out[start..]).application) {
            Writer::extend(out, start, |avps| {
                avps.raw(&self.load_report);
            });
        }
        let rewrites = turn.rewrite(&connection.rewrites.answers, out, start);
        if ticket.traces != 0 {
            trace::record(turn, connection.peer.as_deref(), ticket, verdict, rewrites);
        }
        if ticket.tag.is_set() {
            let step = Step { is_failure: verdict.is_failure(), is_last: true };
            capture::follow(turn, ticket, connection, Way::Sent, connection.output.since(start), step);
        }
    }

    /// Counts the answer toward what the sender is asked to hold back, and gives the report that may go with it.
    ///
    /// A peer report is ours by right. Host and realm reports are made for servers that make none, and only in
    /// answers that come from that host or realm, since the client files them by the answer's origin.
    fn own_report(
        &self,
        turn: &Turn,
        reports: &mut OwnReports,
        ticket: &Ticket,
        verdict: Verdict,
        answer: &[u8],
    ) -> Option<Report> {
        let (scope, name) = match ticket.is_host_routed() {
            _ if ticket.doic.takes_peer_reports => (Scope::Peer, 0),
            _ if !turn.plan.reports_for_servers => return None,
            true => (Scope::Host, ticket.doic.destination),
            false => (Scope::Realm, ticket.doic.destination),
        };
        let subject = Subject { scope, application: Header::of(answer).application, name };
        let is_ours = scope == Scope::Peer || scope == Scope::Host && verdict.lacks_host_reports;
        let reporter = reports.on(subject, verdict.has_features && !is_ours, turn.now)?;
        // What a server's report takes is not asked for again: a share is taken however little is sent.
        let is_reported =
            matches!(verdict.refusal, Some(Reason::HostReport | Reason::RealmReport | Reason::PeerReport));
        let is_shed = verdict.refusal.is_some_and(Reason::is_overload) && !is_reported;
        if is_shed || is_reported || matches!(verdict.refusal, None | Some(Reason::Redirected)) {
            reporter.count(group(ticket), is_shed, self.epoch, turn.now);
        }
        let report = reporter.report(scope, turn.now)?;
        let scan = AnswerScan::of(answer).ok()?;
        let origin = if scope == Scope::Host { scan.origin_host } else { scan.origin_realm };
        // Our reports are of the loss algorithm, and the server may have chosen the other.
        let is_legible = Features::parse(scan.supported_features.of(answer)).vector & feature::RATE == 0;
        (scope == Scope::Peer || is_legible && turn.plan.hash_name(origin.of(answer)) == name).then_some(report)
    }
}

/// The requests that share this one's chances. Pools and servers never have the same id.
fn group(ticket: &Ticket) -> Group {
    let place = match (ticket.target, ticket.server.filter(|_| ticket.is_tied)) {
        (_, Some(server)) | (Target::Preferred(server) | Target::Named(server), _) => server.0,
        (Target::Pool(pool), None) => pool.0,
        (Target::Client(_) | Target::Unrouted, None) => u32::MAX,
    };
    let lane = Lane::new(ticket.lane.level(), if ticket.lane.is_under_way() { Stage::UnderWay } else { Stage::New });
    Group { place, lane: (!ticket.sender.abates_by_priority).then_some(lane) }
}
