//! A copy of one worker's state, for metrics, the status page and traces.

use serde::Serialize;

use crate::relay::observe::endings::EndingsSnapshot;
use crate::relay::observe::stats::{Histogram, ServerEvent, Totals, Traffic};

#[derive(Clone, Debug, Default)]
pub struct WorkerSnapshot {
    pub totals: Totals,
    pub endings: EndingsSnapshot,
    /// By a label from the configuration: a server's name, or a client entry's pattern. Workers share labels.
    pub traffic: Vec<(String, Traffic)>,
    /// The servers and instances that belong to this worker.
    pub servers: Vec<ServerSnapshot>,
    /// The clients that are connected to this worker.
    pub clients: Vec<ClientSnapshot>,
    /// The DOIC reports that this worker obeys. Realm reports, which all share, appear on the first.
    pub overload: Vec<ReportSnapshot>,
    /// Subscriber lookups, by table.
    pub lookups: Vec<Lookups>,
    /// For each rule, what it does and how often it has.
    pub rewrites: Vec<(String, crate::rewrite::Counts)>,
    /// Requests that this worker holds, queued or sent.
    pub held: usize,
    /// The share of recent time spent working, 0 to 1.
    pub load: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Lookups {
    pub hits: u64,
    pub misses: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ServerState {
    /// In use, unless it has a hindrance.
    Up,
    /// Not connected.
    Down,
    /// Exchanging capabilities, or the watchdogs that follow a failure.
    Connecting,
    /// Connected, but silent or failing; it is being probed.
    Ejected,
    /// Its watchdog is unanswered (RFC 3539).
    Suspect,
    /// By command, and then it gets only requests that name it, or none with `divert`. Or it has left the configuration.
    Draining,
}

#[derive(Clone, Debug)]
pub struct ServerSnapshot {
    /// From the configuration.
    pub name: String,
    /// For a pattern, what the peer has chosen, if it is connected: never a metric label.
    pub host: String,
    /// `None` for another instance.
    pub pool: Option<String>,
    pub address: Option<String>,
    pub state: ServerState,
    /// Why the last connection failed or ended. May quote the peer.
    pub last_error: Option<String>,
    /// Why it gets no requests although it is connected.
    pub hindrance: Option<String>,
    pub weight: u32,
    pub pending: usize,
    pub gate: crate::overload::gate::Status,
    /// In a `failover` pool, how much longer it must stay sound before its users return.
    pub failback_in: Option<std::time::Duration>,
    /// Its last RFC 8583 Load-Value: 65535 is idle. `None` once that has faded.
    pub load_value: Option<u16>,
    pub latency: Histogram,
    /// By [`ServerEvent`].
    pub events: [u64; ServerEvent::ALL.len()],
}

#[derive(Clone, Debug)]
pub struct ClientSnapshot {
    /// Chosen by the peer: never a metric label.
    pub host: String,
    /// The pattern of the entry that admitted it.
    pub entry: String,
    pub remote: std::net::SocketAddr,
    pub connected_for: std::time::Duration,
    pub requests: u64,
    pub refused: u64,
    /// Its requests that are not answered yet.
    pub pending: usize,
    /// Bytes waiting to be written to it.
    pub buffered: usize,
    /// The largest reduction, in percent, that the relay's own DOIC reports ask of it.
    pub asked_reduction: u8,
}

/// A node whose requests have come through a peer.
#[derive(Clone, Debug)]
pub struct WaySnapshot {
    /// Chosen by the peer, like a client's name in `via`: never a metric label.
    pub host: String,
    pub via: String,
    pub idle: std::time::Duration,
}

#[derive(Clone, Debug, Serialize)]
pub struct ReportSnapshot {
    /// `host`, `realm` or `peer`.
    pub scope: &'static str,
    /// The configured server that delivered it.
    pub server: String,
    /// Chosen by the peer: never a metric label.
    pub application: u32,
    /// In force now, which is less than was asked for while traffic is being brought back.
    pub reduction_percent: Option<f64>,
    pub max_rate: Option<u32>,
    pub seconds_left: f64,
}

/// What became of one request of a traced subscriber. It holds no AVP but the result.
#[derive(Clone, Debug, Serialize)]
pub struct TraceEvent {
    pub client: String,
    pub application: &'static str,
    pub command: &'static str,
    /// The route's realm, or `*`. `None` if Destination-Host decided, or no route matched.
    pub route: Option<String>,
    /// What its Destination-Host names, unless that is absent or the relay.
    pub names: Option<&'static str>,
    /// That Destination-Host did not go on as it was.
    pub host_replaced: bool,
    pub pool: Option<String>,
    /// The last server tried.
    pub server: Option<String>,
    /// The name under which that server, or the sender, was seen.
    pub alias: Option<String>,
    /// The client that it was meant to go to, while that is connected.
    pub to_client: Option<String>,
    pub priority: u8,
    pub under_way: bool,
    /// How many times it was sent.
    pub attempts: u8,
    /// How many AVPs of the request and its answer were changed by rules.
    pub rewrites: u16,
    /// `served`, or the label of the reason for which the relay answered.
    pub decision: &'static str,
    pub result_code: Option<u32>,
    pub experimental_result_code: Option<u32>,
    pub latency_ms: f64,
}

/// Where one route sends one identity.
#[derive(Clone, Debug)]
pub struct Explanation {
    /// An index into the settings' routes.
    pub route: usize,
    pub row: Option<crate::subscribers::Explained>,
    /// `None`: the user is unknown.
    pub pool: Option<String>,
    /// In the order in which they are tried when all are up. Balancing by load has no order: these are by weight.
    pub servers: Vec<String>,
    /// Of a registration that carries no mark.
    pub priority: u8,
}
