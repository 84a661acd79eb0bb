//! The results of a run, as JSON and as a table. docs/bench.md describes every field.

use std::collections::BTreeMap;
use std::fmt;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::population::Class;
use super::verdict::Failure;

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub seconds: f64,
    pub requests: u64,
    pub succeeded: u64,
    pub refused: u64,
    pub lost: u64,
    pub answers_per_second: f64,
    pub completed_per_second: f64,
    pub latency_us: Option<Latency>,
    pub commonest_failure: Option<Failure>,
    pub backlog_growth: u64,
    pub wrong_answers: u64,
    pub flaws: BTreeMap<&'static str, u64>,
    pub late_answers: u64,
    pub failovers: u64,
    pub requests_with_warmup: u64,
    pub requests_from_peers: u64,
    pub max_send_lag_us: f64,
    pub classes: PerClass<ClassReport>,
    pub series: Vec<Interval>,
}

#[derive(Clone, Debug, Serialize)]
pub struct PerClass<T> {
    pub ordinary: T,
    pub emergency: T,
    pub mps: T,
}

impl<T> From<[T; 3]> for PerClass<T> {
    fn from([ordinary, emergency, mps]: [T; 3]) -> Self {
        PerClass { ordinary, emergency, mps }
    }
}

impl<T> PerClass<T> {
    pub fn iter(&self) -> impl Iterator<Item = (Class, &T)> {
        Class::ALL.into_iter().zip([&self.ordinary, &self.emergency, &self.mps])
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct ClassReport {
    #[serde(flatten)]
    pub counts: Activity,
    pub completed_per_second: f64,
    pub results: BTreeMap<String, u64>,
    pub latency_us: Option<Latency>,
    pub refusal_latency_us: Option<Latency>,
}

/// The first four count procedures, the next three requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Activity {
    pub started: u64,
    pub completed: u64,
    pub failed: u64,
    pub retried: u64,
    pub succeeded: u64,
    pub refused: u64,
    pub lost: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub p99_us: Option<f64>,
}

impl Activity {
    pub fn requests(&self) -> u64 {
        self.succeeded + self.refused + self.lost
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Interval {
    /// When it ended, counted from the first request.
    pub second: f64,
    #[serde(flatten)]
    pub classes: PerClass<Activity>,
}

impl Interval {
    pub fn sum(&self, field: impl Fn(&Activity) -> u64) -> u64 {
        self.classes.iter().map(|(_, activity)| field(activity)).sum()
    }
}

/// In microseconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    pub fn of(nanos: &Histogram<u64>) -> Option<Latency> {
        let at = |quantile| nanos.value_at_quantile(quantile) as f64 / 1e3;
        (!nanos.is_empty()).then(|| Latency {
            mean: nanos.mean().round() / 1e3,
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        })
    }
}

/// Microseconds in the unit that suits them.
pub fn duration_text(micros: Option<f64>) -> String {
    match micros {
        None => "-".into(),
        Some(micros @ ..1e3) => format!("{micros:.0} us"),
        Some(micros @ ..1e6) => format!("{:.1} ms", micros / 1e3),
        Some(micros) => format!("{:.2} s", micros / 1e6),
    }
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let p99 = self.classes.iter().filter_map(|(_, activity)| activity.p99_us).reduce(f64::max);
        write!(
            f,
            "{:>5} s {:>9} started {:>9} completed | requests {:>9} succeeded {:>9} refused {:>6} lost | p99 {}",
            self.second,
            self.sum(|activity| activity.started),
            self.sum(|activity| activity.completed),
            self.sum(|activity| activity.succeeded),
            self.sum(|activity| activity.refused),
            self.sum(|activity| activity.lost),
            duration_text(p99),
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let classes = || self.classes.iter().filter(|(_, report)| report.counts.started > 0);
        writeln!(f, "priority      started   completed   share  per second       p50       p99     p99.9       max")?;
        for (class, report) in classes() {
            let Activity { started, completed, .. } = report.counts;
            // Rounded down, so that only all of them show as 100%.
            let share = (1000 * completed / started) as f64 / 10.0;
            write!(
                f,
                "{:<10}{started:>11}{completed:>12}{share:>7.1}%{:>12.0}",
                class.name(),
                report.completed_per_second
            )?;
            let quantiles = report.latency_us.map(|latency| [latency.p50, latency.p99, latency.p999, latency.max]);
            for quantile in quantiles.map_or([None; 4], |quantiles| quantiles.map(Some)) {
                write!(f, "{:>10}", duration_text(quantile))?;
            }
            writeln!(f)?;
        }
        writeln!(f, "\npriority   result               requests")?;
        for (class, report) in classes() {
            for (result, count) in &report.results {
                writeln!(f, "{:<11}{result:<18}{count:>11}", class.name())?;
            }
        }
        let Report { requests, seconds, answers_per_second, lost, wrong_answers, late_answers, failovers, .. } = self;
        writeln!(f, "\n{requests} requests in {seconds:.1} s, {answers_per_second:.0} answers a second")?;
        writeln!(f, "{lost} lost, {wrong_answers} wrong answers, {late_answers} late, {failovers} failed over")?;
        self.flaws.iter().try_for_each(|(flaw, count)| writeln!(f, "  {flaw}: {count}"))?;
        writeln!(f, "\n{}", self.summary())
    }
}
