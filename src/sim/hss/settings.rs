//! How a simulated HSS behaves.

use std::time::Duration;

use super::aka::Sim;
use super::parts::Parts;
use crate::wire::codes::report_type;

#[derive(Clone, Debug)]
pub struct Settings {
    /// The first server's name. The others count on from it.
    pub host: String,
    pub realm: String,
    pub servers: usize,
    pub parts: Parts,
    /// Later nominal capacities in requests per second, by the time since the first request, in order.
    pub capacity_changes: Vec<(Duration, f64)>,
    /// Later latencies, likewise.
    pub latency_changes: Vec<(Duration, Duration)>,
    pub behaviour: Behaviour,
    pub overload: Option<Overload>,
    pub load: Option<LoadReport>,
    /// Every user's SIP Digest password.
    pub password: String,
    /// Every user's keys for IMS AKA.
    pub sim: Sim,
    /// The Server-Name for UAAs and LIAs. `None`: a UAA leaves the choice to the I-CSCF.
    pub scscf: Option<String>,
    /// How long after a registration to end it with an RTR.
    pub terminate_after: Option<Duration>,
    pub seed: u64,
    /// The first OC-Sequence-Number. A timestamp keeps it growing across restarts (RFC 7683 §5.2.1.4).
    pub first_sequence: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            host: "hss1.ims.example.org".into(),
            realm: "ims.example.org".into(),
            servers: 1,
            parts: Parts::default(),
            capacity_changes: Vec::new(),
            latency_changes: Vec::new(),
            behaviour: Behaviour::Serve,
            overload: None,
            load: None,
            password: "secret".into(),
            sim: Sim::default(),
            scscf: None,
            terminate_after: None,
            seed: 0,
            first_sequence: 1,
        }
    }
}

impl From<Parts> for Settings {
    fn from(parts: Parts) -> Settings {
        Settings { parts, ..Settings::default() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Behaviour {
    Serve,
    /// Answers every request at once with this Result-Code.
    Fail(u32),
    /// Answers watchdogs only.
    Ignore,
}

/// The DOIC reports to send.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Overload {
    pub scope: Scope,
    pub demand: Demand,
    /// How long after the first request to withdraw the report. `None`: never.
    pub lasts: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[repr(u32)]
pub enum Scope {
    Host = report_type::HOST,
    Realm = report_type::REALM,
    Peer = report_type::PEER,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    /// A percentage.
    Loss(u32),
    /// Requests per second, for each reacting node.
    Rate(u32),
    /// The loss that keeps the server just full.
    AutoLoss,
    /// The rate that keeps the server just full.
    AutoRate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadReport {
    Fixed(u16),
    /// The capacity that is left.
    Real,
}
