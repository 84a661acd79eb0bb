//! The bench's results as one HTML page, which loads nothing and runs no script.

mod plot;

use std::error::Error;

use self::plot::{BLUE, GREEN, GREY, Line, ORANGE, RED};
use super::load::{Activity, Findings, Interval, Report, Trial, duration_text, percent_text};

/// The seconds of a longer run are joined, to keep the page small.
const MOST_POINTS: usize = 600;
const TIME_AXIS: &str = "seconds, with the warm-up";
const RATE_AXIS: &str = "procedures offered a second";

type Drawn<T = ()> = Result<T, Box<dyn Error>>;

/// `command` is the command line, and `fault` says why the run failed.
pub fn of_run(command: &str, report: &Report, fault: Option<&str>) -> Drawn<String> {
    let mut page = Page::new(command, verdict(fault, report.completed_share()), &report.summary());
    page.run(report)?;
    Ok(page.finish())
}

pub fn of_search(command: &str, findings: &Findings) -> Drawn<String> {
    let mut page = Page::new(command, verdict(findings.fault().as_deref(), 1.0), &findings.summary());
    page.trials(&findings.trials)?;
    if let Some(Trial { rate, report, .. }) = findings.telling_trial() {
        page.0 += &format!("<h1>The trial at {rate} a second</h1>\n");
        page.run(report)?;
    }
    Ok(page.finish())
}

/// The style and the words of the headline. A storm passes with most procedures refused, which must not look healthy.
fn verdict(fault: Option<&str>, completed_share: f64) -> (&'static str, String) {
    match fault {
        Some(why) => ("failed", format!("Failed: {why}")),
        None if completed_share < 1.0 => {
            ("partly", format!("Passed, with {} completed", percent_text(completed_share)))
        }
        None => ("passed", "Passed".into()),
    }
}

struct Page(String);

impl Page {
    fn new(command: &str, (class, verdict): (&str, String), summary: &str) -> Page {
        Page(format!(
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>diagate bench</title>
<style>{style}</style>
<main>
<h1>diagate bench</h1>
<code>{command}</code>
<section class="{class}"><h2>{verdict}</h2><p>{summary}</p></section>
"#,
            style = include_str!("page.css"),
            command = escape(command),
            verdict = escape(&verdict),
            summary = escape(summary),
        ))
    }

    fn finish(self) -> String {
        self.0 + "</main>\n</html>\n"
    }

    fn section(&mut self, title: &str, html: &str) {
        self.0 += &format!("<section><h2>{title}</h2>\n{html}</section>\n");
    }

    fn table<const N: usize>(&mut self, title: &str, heads: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
        let row = |tag: &str, cells: [String; N]| {
            format!("<tr>{}</tr>\n", cells.map(|cell| format!("<{tag}>{}</{tag}>", escape(&cell))).concat())
        };
        let body: String = rows.into_iter().map(|cells| row("td", cells)).collect();
        self.section(title, &format!("<table>{}{body}</table>", row("th", heads.map(String::from))));
    }

    /// Leaves out a plot that has no points.
    fn plot(&mut self, title: &str, x_title: &str, lines: &[Line]) -> Drawn {
        if lines.iter().any(|line| !line.points.is_empty()) {
            self.section(title, &plot::plot(x_title, lines)?);
        }
        Ok(())
    }

    fn run(&mut self, report: &Report) -> Drawn {
        let classes = || report.classes.iter().filter(|(_, class)| class.counts.started > 0);
        let rows = classes().map(|(priority, class)| {
            let (Activity { started, completed, .. }, latency) = (class.counts, class.latency_us);
            [
                priority.name().into(),
                started.to_string(),
                completed.to_string(),
                percent_text(completed as f64 / started as f64),
                format!("{:.1}", class.completed_per_second),
                duration_text(latency.map(|latency| latency.p50)),
                duration_text(latency.map(|latency| latency.p99)),
                duration_text(latency.map(|latency| latency.max)),
            ]
        });
        self.table("Procedures", ["Priority", "Started", "Completed", "Share", "A second", "p50", "p99", "Max"], rows);
        self.course(&report.series)?;
        let results = classes().flat_map(|(priority, class)| {
            class.results.iter().map(move |(result, count)| [priority.name().into(), result.clone(), count.to_string()])
        });
        self.table("Results", ["Priority", "Result", "Requests"], results);
        let checks = [
            ("Requests lost", report.lost.to_string()),
            ("Wrong answers", report.wrong_answers.to_string()),
            ("Late answers", report.late_answers.to_string()),
            ("Requests failed over", report.failovers.to_string()),
            ("The bench's own longest delay", duration_text(Some(report.max_send_lag_us))),
        ];
        let flaws = report.flaws.iter().map(|(flaw, count)| [format!("Wrong answers: {flaw}"), count.to_string()]);
        self.table(
            "Checks",
            ["Check", "Found"],
            checks.map(|(name, found)| [name.into(), found]).into_iter().chain(flaws),
        );
        Ok(())
    }

    fn course(&mut self, series: &[Interval]) -> Drawn {
        let spans = || series.chunks(series.len().div_ceil(MOST_POINTS).max(1));
        let end = |span: &[Interval]| span[span.len() - 1].second;
        let count = |name, colour, field: fn(&Activity) -> u64| {
            let mean =
                |span: &[Interval]| span.iter().map(|one| one.sum(field) as f64).sum::<f64>() / span.len() as f64;
            Line { name, colour, points: spans().map(|span| (end(span), mean(span))).collect() }
        };
        let procedures = [
            count("started", GREY, |activity| activity.started),
            count("failed", ORANGE, |activity| activity.failed),
            count("completed", GREEN, |activity| activity.completed),
        ];
        self.plot("Procedures a second", TIME_AXIS, &procedures)?;
        let requests = [
            count("lost", RED, |activity| activity.lost),
            count("refused", ORANGE, |activity| activity.refused),
            count("succeeded", GREEN, |activity| activity.succeeded),
        ];
        self.plot("Requests a second", TIME_AXIS, &requests)?;
        let p99 = |name, colour, class: fn(&Interval) -> &Activity| {
            let worst = |span: &[Interval]| span.iter().filter_map(|one| class(one).p99_us).reduce(f64::max);
            Line { name, colour, points: spans().filter_map(|span| Some((end(span), worst(span)? / 1e3))).collect() }
        };
        let latencies = [
            p99("ordinary", GREY, |interval| &interval.classes.ordinary),
            p99("emergency", RED, |interval| &interval.classes.emergency),
            p99("mps", BLUE, |interval| &interval.classes.mps),
        ];
        self.plot("p99 of successful requests, in milliseconds", TIME_AXIS, &latencies)
    }

    fn trials(&mut self, trials: &[Trial]) -> Drawn {
        let mut by_rate: Vec<&Trial> = trials.iter().collect();
        by_rate.sort_by(|left, right| left.rate.total_cmp(&right.rate));
        let line = |name, colour, value: fn(&Trial) -> Option<f64>| Line {
            name,
            colour,
            points: by_rate.iter().filter_map(|trial| Some((trial.rate, value(trial)?))).collect(),
        };
        let shares = [line("completed", GREEN, |trial| Some(100.0 * trial.report.completed_share()))];
        self.plot("Procedures that completed, in percent", RATE_AXIS, &shares)?;
        let latencies = [
            line("p50", GREY, |trial| Some(trial.report.latency_us?.p50 / 1e3)),
            line("p99", BLUE, |trial| Some(trial.report.latency_us?.p99 / 1e3)),
        ];
        self.plot("Latency of successful requests, in milliseconds", RATE_AXIS, &latencies)?;
        let rows = by_rate.iter().map(|Trial { rate, fault, report }| {
            let p99 = duration_text(report.latency_us.map(|latency| latency.p99));
            [rate.to_string(), percent_text(report.completed_share()), p99, fault.clone().unwrap_or("passed".into())]
        });
        self.table("Trials", ["Offered a second", "Completed", "p99", "Outcome"], rows);
        Ok(())
    }
}

/// For text between tags. No text is ever put in an attribute.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
