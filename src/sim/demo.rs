//! The storm that `diagate demo` plays, and how its course is told.

use std::fmt::{self, Write};
use std::time::Duration;

use super::load::{Activity, Interval, Pace, Population, Report, Workload, duration_text};
use super::{hss, load};

const SERVERS: usize = 2;
/// Requests per second, for each server.
const CAPACITY: f64 = 1000.0;
/// The registrations that all servers together can complete in a second.
const FULL_LOAD: f64 = SERVERS as f64 * CAPACITY / 4.0;

/// For how many seconds what multiple of the capacity is offered.
const PHASES: [Phase; 3] = [
    Phase { name: "normal", seconds: 4, load: 0.5 },
    Phase { name: "storm", seconds: 8, load: 10.0 },
    Phase { name: "after", seconds: 3, load: 0.5 },
];

struct Phase {
    name: &'static str,
    seconds: usize,
    load: f64,
}

/// Each phase, with the second at which it begins.
fn schedule() -> impl Iterator<Item = (usize, &'static Phase)> {
    PHASES.iter().scan(0, |end, phase| Some((std::mem::replace(end, *end + phase.seconds), phase)))
}

fn seconds(count: usize) -> Duration {
    Duration::from_secs(count as u64)
}

/// They queue what is beyond their capacity, and report nothing.
pub fn servers() -> hss::Settings {
    hss::Settings { servers: SERVERS, parts: hss::Parts::plain(CAPACITY), ..Default::default() }
}

pub fn clients(seed: u64) -> load::Settings {
    let changes = schedule().map(|(from, phase)| (seconds(from), phase.load * FULL_LOAD)).collect();
    load::Settings {
        workload: Workload::Registration,
        pace: Pace::Open { per_second: FULL_LOAD, changes, poisson: true },
        duration: seconds(PHASES.iter().map(|phase| phase.seconds).sum()),
        population: Population { emergency: 0.01, mps: 0.01, ..Default::default() },
        seed,
        ..Default::default()
    }
}

pub fn introduction() -> String {
    let Phase { seconds, load, .. } = PHASES[1];
    format!(
        "{SERVERS} simulated HSSs can complete {FULL_LOAD} registrations a second, and report no overload.\n\
         For {seconds} s, simulated CSCFs will offer {load} times that: 1% emergency, 1% MPS, the rest ordinary.\n\
         The relay between them has its default settings.\n"
    )
}

pub const PROGRESS_HEADER: &str = concat!(
    "                    registrations              requests refused\n",
    "second  phase    offered  completed     ordinary  emergency    mps"
);

/// A row beneath [`PROGRESS_HEADER`]. `None` once no more registrations begin.
pub fn progress(interval: &Interval) -> Option<String> {
    let second = interval.second.round() as usize;
    let (_, phase) = schedule().find(|(from, phase)| second <= from + phase.seconds)?;
    let (offered, completed) = (interval.sum(|activity| activity.started), interval.sum(|activity| activity.completed));
    let classes = &interval.classes;
    Some(format!(
        "{second:>6}  {:<7}{offered:>9}{completed:>11}{:>13}{:>11}{:>7}",
        phase.name, classes.ordinary.refused, classes.emergency.refused, classes.mps.refused
    ))
}

pub fn summary(report: &Report) -> Result<String, fmt::Error> {
    let mut text = String::from("priority   registrations  completed    refused  unanswered   p99 per request\n");
    for (class, served) in report.classes.iter() {
        let Activity { started, completed, refused, lost, .. } = served.counts;
        let (name, p99) = (class.name(), duration_text(served.latency_us.map(|latency| latency.p99)));
        writeln!(text, "{name:<11}{started:>13}{completed:>11}{refused:>11}{lost:>12}{p99:>18}")?;
    }
    let (from, length) = (PHASES[0].seconds, PHASES[1].seconds);
    if let Some(storm) = report.series.get(from..from + length) {
        let completed: u64 = storm.iter().map(|interval| interval.sum(|activity| activity.completed)).sum();
        let rate = completed as f64 / length as f64;
        let share = 100.0 * rate / FULL_LOAD;
        writeln!(text, "\nIn the storm, {rate:.0} registrations completed each second: {share:.0}% of capacity.")?;
    }
    Ok(text)
}
