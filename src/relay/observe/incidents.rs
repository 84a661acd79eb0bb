//! The last few messages that were refused or malformed, kept so that nobody has to ask for them in advance.
//!
//! Each cause has places of its own, and emergency and priority requests have them apart from the rest, so a storm
//! cannot push out the one message that matters. Places are reused with their buffers. The copies still hold their keys.

use std::collections::{HashMap, VecDeque};

use super::capture::Leg;
use super::endings::{Class, Failure};
use super::stats::Reason;
use crate::relay::peers::connection::{Address, Connection, Connections};
use crate::relay::request::ticket::Request;
use crate::time::Time;
use crate::wire::FrameError;

const PLACES_PER_CAUSE: usize = 8;
const MAX_EXCERPT: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Request(Failure),
    UnreadableAnswer,
    Unframeable(FrameError),
    /// The connection was closed on this message, before capabilities were agreed.
    Handshake,
}

impl Fault {
    const GROUPS: usize = Reason::ALL.len() + 4;

    #[inline]
    fn group(self) -> usize {
        match self {
            Fault::Request(Failure::Refused(reason)) => reason as usize,
            Fault::Request(_) => Reason::ALL.len(),
            Fault::UnreadableAnswer => Reason::ALL.len() + 1,
            Fault::Unframeable(_) => Reason::ALL.len() + 2,
            Fault::Handshake => Reason::ALL.len() + 3,
        }
    }

    /// A label, and words.
    pub fn describe(self) -> (String, String) {
        match self {
            Fault::Request(failure) => (failure.label(), failure.describe()),
            Fault::UnreadableAnswer => ("unreadable_answer".into(), "an answer with an invalid AVP length".into()),
            Fault::Unframeable(error) => ("unframeable".into(), error.to_string()),
            Fault::Handshake => ("handshake".into(), "the capabilities exchange failed; the log says why".into()),
        }
    }
}

/// The start of a message.
#[derive(Clone, Debug, Default)]
pub struct Excerpt {
    pub time: Time,
    /// Of the whole. 0 if there is no message.
    pub length: usize,
    pub bytes: Vec<u8>,
}

impl Excerpt {
    #[inline]
    pub fn set(&mut self, message: &[u8], time: Time) {
        (self.time, self.length) = (time, message.len());
        self.bytes.clear();
        self.bytes.extend_from_slice(&message[..message.len().min(MAX_EXCERPT)]);
    }
}

#[derive(Clone, Debug)]
pub struct Incident {
    pub fault: Fault,
    pub class: Class,
    /// `None` if the connection was another worker's, and has closed since.
    pub leg: Option<Leg>,
    origin: Address,
    /// The peer's name. Empty if it has not given one.
    pub peer: Vec<u8>,
    pub received: Excerpt,
    pub answer: Excerpt,
}

pub struct Incidents {
    /// Two for each group of faults. The oldest comes first.
    rings: Vec<VecDeque<Incident>>,
}

impl Default for Incidents {
    fn default() -> Incidents {
        Incidents { rings: vec![VecDeque::new(); 2 * Fault::GROUPS] }
    }
}

impl Incidents {
    /// Keeps a request that has failed, and gives the place for its answer.
    #[inline]
    pub fn keep_request(
        &mut self,
        request: &Request,
        failure: Failure,
        leg: impl FnOnce() -> Option<Leg>,
    ) -> Option<&mut Excerpt> {
        let (ticket, fault) = (&request.ticket, Fault::Request(failure));
        // Shedding has to stay cheap, so of the requests that came in one read, one stands for all.
        let is_shed = matches!(failure, Failure::Refused(reason) if reason.is_overload());
        if is_shed && self.ring(fault, ticket.class).back().is_some_and(|last| last.received.time == ticket.received) {
            return None;
        }
        let incident = self.place(fault, ticket.class, request.sender());
        (incident.leg, incident.origin) = (leg(), ticket.origin);
        incident.received.set(request.message, ticket.received);
        Some(&mut incident.answer)
    }

    /// Keeps anything else, and gives the place for its answer.
    #[cold]
    pub fn keep(&mut self, fault: Fault, leg: Leg, message: &[u8], now: Time) -> &mut Excerpt {
        let incident = self.place(fault, Class::Ordinary, leg.peer().unwrap_or_default().as_bytes());
        incident.leg = Some(leg);
        incident.received.set(message, now);
        &mut incident.answer
    }

    #[inline]
    fn ring(&mut self, fault: Fault, class: Class) -> &mut VecDeque<Incident> {
        &mut self.rings[2 * fault.group() + usize::from(class != Class::Ordinary)]
    }

    fn place(&mut self, fault: Fault, class: Class, peer: &[u8]) -> &mut Incident {
        let ring = self.ring(fault, class);
        let oldest = if ring.len() < PLACES_PER_CAUSE { None } else { ring.pop_front() };
        let (mut name, received, mut answer) =
            oldest.map(|old| (old.peer, old.received, old.answer)).unwrap_or_default();
        peer.clone_into(&mut name);
        answer.set(&[], Time::ZERO);
        ring.push_back_mut(Incident {
            fault,
            class,
            leg: None,
            origin: Address::default(),
            peer: name,
            received,
            answer,
        })
    }

    pub fn snapshot(&self, worker: usize, connections: &Connections) -> IncidentsSnapshot {
        let leg = |connection: &Connection| (Address::new(worker, connection.id), Leg::of(connection));
        let incidents = self.rings.iter().flatten().cloned().collect();
        IncidentsSnapshot { incidents, legs: connections.iter().map(leg).collect() }
    }
}

/// One worker's incidents, and its connections, on which the requests of other workers' incidents may have come.
pub struct IncidentsSnapshot {
    incidents: Vec<Incident>,
    legs: Vec<(Address, Leg)>,
}

impl IncidentsSnapshot {
    /// The oldest first.
    pub fn merge(workers: Vec<IncidentsSnapshot>) -> Vec<Incident> {
        let (mut all, mut legs) = (Vec::new(), HashMap::new());
        for worker in workers {
            all.extend(worker.incidents);
            legs.extend(worker.legs);
        }
        for incident in all.iter_mut().filter(|incident| incident.leg.is_none()) {
            incident.leg = legs.get(&incident.origin).cloned();
        }
        all.sort_by_key(|incident| incident.received.time);
        all
    }
}
