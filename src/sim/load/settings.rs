//! What the load generator sends, and how fast.

use std::time::Duration;

use super::population::Population;

#[derive(Clone, Debug)]
pub struct Settings {
    /// The first CSCF's name. The others count on from it.
    pub host: String,
    pub realm: String,
    pub destination_realm: String,
    pub destination_host: Option<String>,
    pub clients: usize,
    /// The nodes that every CSCF connects to. The endpoint of a connection is `client * relays + relay`.
    pub relays: usize,
    /// `None`: all steps of a registration take one relay.
    pub scatter: Option<Scatter>,
    pub workload: Workload,
    /// The share of procedures, 0 to 1, that are calls instead.
    pub calls: f64,
    pub pace: Pace,
    pub warmup: Duration,
    /// How long to start procedures for, after the warm-up.
    pub duration: Duration,
    /// The most procedures to start after the warm-up.
    pub count: u64,
    pub timeout: Duration,
    /// Between an answer and the next step of its registration.
    pub gap: Duration,
    /// How many times a phone starts over after a failure.
    pub retries: u8,
    pub retry_after: Duration,
    pub population: Population,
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
            clients: 4,
            relays: 1,
            scatter: None,
            workload: Workload::Uar,
            calls: 0.0,
            pace: Pace::Closed { outstanding: 32 },
            warmup: Duration::ZERO,
            duration: Duration::from_secs(10),
            count: u64::MAX,
            timeout: Duration::from_secs(5),
            gap: Duration::from_millis(50),
            retries: 0,
            retry_after: Duration::from_secs(1),
            population: Population::default(),
            mps_mark: MpsMark::Drmp,
            flag_first_only: false,
            doic: false,
            interval: Duration::from_secs(1),
            seed: 0,
        }
    }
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
