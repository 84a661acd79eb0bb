//! What the load generator sends, and how fast.

use std::time::Duration;

use super::identities::Identities;
use super::population::Population;

/// In procedures a second.
pub const MAX_RATE: f64 = 1e8;

#[derive(Clone, Debug)]
pub struct Settings {
    /// The first CSCF's name. The others count on from it.
    pub host: String,
    pub realm: String,
    pub destination_realm: String,
    pub destination_host: Option<String>,
    /// The Server-Name in MARs and SARs. `None`: one in `realm`.
    pub scscf: Option<String>,
    pub clients: usize,
    /// The nodes that every CSCF connects to. The endpoint of a connection is `client * relays + relay`.
    pub relays: usize,
    /// `None`: all steps of a registration take one relay.
    pub scatter: Option<Scatter>,
    pub workload: Workload,
    /// The share of procedures, 0 to 1, that are calls instead.
    pub calls: f64,
    pub pace: Pace,
    /// How many procedures of an open loop begin at the same moment.
    pub burst: u32,
    pub warmup: Duration,
    /// How long to start procedures for, after the warm-up.
    pub duration: Duration,
    /// The most procedures to start after the warm-up.
    pub count: u64,
    pub timeout: Duration,
    /// Between an answer and the next step of its registration.
    pub gap: Duration,
    /// The mean time that a phone takes to answer its challenge. `None`: exactly `gap`.
    pub radio: Option<Duration>,
    /// How many times a phone starts over after a failure.
    pub retries: u8,
    pub retry_after: Duration,
    pub population: Population,
    pub identities: Identities,
    /// Of the identities that are made. `None`: `destination_realm`.
    pub domain: Option<String>,
    pub auth: Auth,
    pub mps_mark: MpsMark,
    /// Whether the second UAR of an emergency registration lacks the flag.
    pub flag_first_only: bool,
    /// Whether the CSCFs announce DOIC and obey loss reports.
    pub doic: bool,
    /// The step of the report's series.
    pub interval: Duration,
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            host: "cscf1.ims.example.org".into(),
            realm: "ims.example.org".into(),
            destination_realm: "ims.example.org".into(),
            destination_host: None,
            scscf: None,
            clients: 4,
            relays: 1,
            scatter: None,
            workload: Workload::Uar,
            calls: 0.0,
            pace: Pace::Closed { outstanding: 32 },
            burst: 1,
            warmup: Duration::ZERO,
            duration: Duration::from_secs(10),
            count: u64::MAX,
            timeout: Duration::from_secs(5),
            gap: Duration::from_millis(50),
            radio: None,
            retries: 0,
            retry_after: Duration::from_secs(1),
            population: Population::default(),
            identities: Identities::Numbered,
            domain: None,
            auth: Auth::Digest,
            mps_mark: MpsMark::Drmp,
            flag_first_only: false,
            doic: false,
            interval: Duration::from_secs(1),
            seed: 0,
        }
    }
}

impl Settings {
    pub fn domain(&self) -> &str {
        self.domain.as_ref().unwrap_or(&self.destination_realm)
    }
}

/// The authentication scheme that a MAR asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Auth {
    /// IMS AKA, as a phone with a SIM uses.
    Aka,
    /// SIP Digest, with a password.
    Digest,
}

/// Which relay the next step of a registration takes, as the I-CSCF and the S-CSCF choose apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scatter {
    Next,
    Random,
}

/// What one phone does: a procedure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    Uar,
    Mar,
    Sar,
    /// A call.
    Lir,
    /// UAR, MAR, UAR and SAR.
    Registration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Pace {
    /// Each CSCF keeps this many procedures going.
    Closed { outstanding: usize },
    /// Procedures start whatever has become of the earlier ones.
    Open {
        per_second: f64,
        /// Later rates, by the time since the first request, in order.
        changes: Vec<(Duration, f64)>,
        /// At random moments rather than evenly spaced.
        poisson: bool,
    },
}

/// How the requests of an MPS user show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum MpsMark {
    /// DRMP 1 in every request.
    Drmp,
    /// Session-Priority 1 in every request.
    SessionPriority,
    /// Not at all: the relay must find it in the subscriber table.
    Table,
}
