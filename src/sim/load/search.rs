//! The search for the highest rate that a node completes: double or halve the rate, then bisect. No I/O.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::report::{Report, duration_text};
use super::settings::{MAX_RATE, Pace, Settings};
use super::verdict::percent_text;

/// The search ends when the lowest rate that failed is within this factor of the highest that passed.
const PRECISION: f64 = 1.05;
/// A trial of fewer procedures says too little.
const FEWEST_PROCEDURES: f64 = 4.0;
/// The share of a trial's procedures by which the node may fall behind.
const BACKLOG_ALLOWED: f64 = 0.01;
/// The share of a trial's time by which the bench itself may fall behind.
const LAG_ALLOWED: f64 = 0.1;
/// How many single procedures may fail after a failed trial, before the node counts as not recovering.
const MAX_PROBES: u32 = 12;

#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    pub rate: f64,
    /// Why it failed. `None` if it passed.
    pub fault: Option<String>,
    pub report: Report,
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Trial { rate, fault, report } = self;
        let (share, p99) = (report.completed_share(), report.latency_us.map(|latency| latency.p99));
        write!(f, "{rate:>9} a second {:>7} completed, p99 {:>8}: ", percent_text(share), duration_text(p99))?;
        f.write_str(fault.as_deref().unwrap_or("passed"))
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Findings {
    /// In procedures a second.
    pub highest_rate: Option<f64>,
    pub lowest_failed_rate: Option<f64>,
    /// Why the search ended before it had narrowed the rate down.
    pub cut_short: Option<String>,
    pub trials: Vec<Trial>,
}

impl Findings {
    /// The trial at the highest rate that passed, or else the last.
    pub fn telling_trial(&self) -> Option<&Trial> {
        self.trials.iter().rfind(|trial| trial.fault.is_none()).or(self.trials.last())
    }

    pub fn summary(&self) -> String {
        let mut text = match self.highest_rate {
            Some(rate) => format!("The highest rate that passed is {rate} procedures a second."),
            None => "No rate passed.".into(),
        };
        if let Some(Trial { rate, fault: Some(fault), report }) =
            self.trials.iter().rfind(|trial| trial.fault.is_some())
        {
            text += &format!("\nAt {rate} a second, {fault}.");
            if report.commonest_failure.is_some() {
                text += &format!("\n{}", report.summary());
            }
        }
        text + &self.cut_short.as_ref().map(|why| format!("\nThe search ended early: {why}.")).unwrap_or_default()
    }

    pub fn fault(&self) -> Option<String> {
        self.cut_short.clone().or(self.highest_rate.is_none().then(|| "no rate passed".into()))
    }
}

/// Run what [`Search::poll_run`] gives, and pass its report to [`Search::handle_report`], until there is no more.
pub struct Search {
    settings: Settings,
    min_success: f64,
    poisson: bool,
    /// Of the next trial.
    rate: Option<f64>,
    /// Set while single procedures test whether the node has worked off a failed trial: how many have failed.
    probes: Option<u32>,
    pub findings: Findings,
}

impl Search {
    /// Each trial has `settings`, but for its pace.
    pub fn new(settings: Settings, first_rate: f64, poisson: bool, min_success: f64) -> Search {
        Search { settings, min_success, poisson, rate: Some(first_rate), probes: None, findings: Findings::default() }
    }

    pub fn poll_run(&mut self) -> Option<Settings> {
        let (rate, pace) = (self.rate?, |per_second, poisson| Pace::Open { per_second, changes: Vec::new(), poisson });
        // A node may take identifiers that it has just seen for duplicates (RFC 6733 §3).
        self.settings.seed = self.settings.seed.wrapping_add(1);
        let settings = self.settings.clone();
        Some(match self.probes {
            None => Settings { pace: pace(rate, self.poisson), ..settings },
            Some(_) => Settings { pace: pace(1.0, false), warmup: Duration::ZERO, count: 1, burst: 1, ..settings },
        })
    }

    /// Returns the trial, unless the run was a probe.
    pub fn handle_report(&mut self, report: Report) -> Option<&Trial> {
        if let Some(failed) = self.probes {
            self.probes = (report.completed() == 0).then_some(failed + 1);
            if self.probes == Some(MAX_PROBES) {
                self.give_up("the node did not recover from the last trial".into());
            }
            return None;
        }
        let (rate, fault) = (self.rate?, self.fault(&report));
        match fault {
            None => self.findings.highest_rate = Some(rate),
            Some(_) => (self.findings.lowest_failed_rate, self.probes) = (Some(rate), Some(0)),
        }
        // A node that refuses everything from the start does not do so because of the rate.
        let is_hopeless = self.findings.trials.is_empty() && report.completed() == 0 && report.lost == 0;
        self.rate = self.next_rate().filter(|_| !is_hopeless);
        self.findings.trials.push(Trial { rate, fault, report });
        self.findings.trials.last()
    }

    pub fn give_up(&mut self, why: String) {
        (self.rate, self.findings.cut_short) = (None, Some(why));
    }

    fn fault(&self, report: &Report) -> Option<String> {
        if report.max_send_lag_us / 1e6 > LAG_ALLOWED * report.seconds {
            return Some("the bench itself could not send so fast".into());
        }
        let falls_behind = report.backlog_growth as f64 > (BACKLOG_ALLOWED * report.started() as f64).max(1.0);
        let growth = || format!("the node fell behind by {} requests", report.backlog_growth);
        report.fault(Some(self.min_success)).or_else(|| falls_behind.then(growth))
    }

    fn next_rate(&self) -> Option<f64> {
        let rate = match (self.findings.highest_rate, self.findings.lowest_failed_rate) {
            (Some(passed), Some(failed)) => Some((passed * failed).sqrt()).filter(|_| failed > PRECISION * passed),
            (Some(passed), None) => Some(2.0 * passed).filter(|&rate| rate <= MAX_RATE),
            (None, failed) => {
                Some(failed? / 2.0).filter(|rate| rate * self.settings.duration.as_secs_f64() >= FEWEST_PROCEDURES)
            }
        };
        // Three digits are more than the search can tell.
        format!("{:.2e}", rate?).parse().ok()
    }
}
