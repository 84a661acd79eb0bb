//! What a gate is told, and what it tells.

use std::time::Duration;

/// What the operator has said of the server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub adaptive: bool,
    pub max_pending: u32,
    pub max_rate: Option<u32>,
    pub timeout: Duration,
    pub queue_wait: Option<Duration>,
    /// Of the requests that are queued, and again of those that are pending.
    pub max_bytes: usize,
}

/// What keeps the server from being sent more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    Nothing,
    /// More pending requests bring no more answers.
    Throughput,
    /// More would make answers too late for priority traffic.
    Latency,
    /// More would fail.
    Failures,
    MaxPending,
    MaxRate,
}

impl Bound {
    pub const ALL: [Bound; 6] = {
        use Bound::*;
        [Nothing, Throughput, Latency, Failures, MaxPending, MaxRate]
    };

    pub fn label(self) -> &'static str {
        match self {
            Bound::Nothing => "nothing",
            Bound::Throughput => "throughput",
            Bound::Latency => "latency",
            Bound::Failures => "failures",
            Bound::MaxPending => "max_pending",
            Bound::MaxRate => "max_rate",
        }
    }
}

/// What an answer says of the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Success,
    /// The server did its work, and the answer is no: an unknown user, say.
    Denial,
    /// The server had no room for it.
    Failure,
    /// It may be either of those.
    Error,
}

/// What an instance asks of the others that share the server.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wishes {
    /// If each sought its own, they would only take from each other.
    pub limit: Option<u32>,
    /// Their requests may be what starves its own in the server, or gets a priority request failed or dropped.
    pub wants_room: bool,
    /// It sends nothing, to prove that requests were dropped. Their priority traffic could still keep the server from those.
    pub wants_silence: bool,
    /// It makes way, but the server has just answered a request that it sent before.
    pub has_backlog: bool,
    /// What waits for the server at the others is then no burst either.
    pub is_in_storm: bool,
}

#[derive(Clone, Debug)]
pub struct Status {
    pub limit: u32,
    pub queued: usize,
    pub bound: Bound,
    /// Answers per second, when the server last had all that it could take.
    pub capacity: Option<f64>,
}
