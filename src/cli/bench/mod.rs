//! `diagate bench`: the load generator.

mod args;
mod users;

use std::error::Error;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

pub use self::args::Args;
use super::runtime::{Interrupts, block_on};
use crate::sim::driver::{self, Finished, Running, Way};
use crate::sim::load::{Findings, Load, Report, Search, Settings};
use crate::sim::page;
use crate::time::Time;

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    let settings = args.settings()?;
    if let Some(path) = &args.users.write_subscribers {
        args.users.write_table(path, &settings)?;
        return Ok(ExitCode::SUCCESS);
    }
    if let Some(path) = &args.results.html {
        try_writing(path).map_err(|error| cannot_write(path, &error))?;
    }
    let (fault, summary) = if args.pace.find_rate {
        let findings = block_on(find_rate(&args, args.search(settings)))?;
        publish(&args, &findings, findings.summary() + "\n", |command| page::of_search(command, &findings))?;
        (findings.fault(), findings.summary())
    } else {
        let report = block_on(measure(&args, settings))?;
        let fault = report.fault(args.results.min_success);
        publish(&args, &report, report.to_string(), |command| page::of_run(command, &report, fault.as_deref()))?;
        (fault, report.summary())
    };
    match fault {
        None => Ok(ExitCode::SUCCESS),
        // The text has the summary already.
        Some(fault) if args.results.json => Err(format!("{fault}\n{summary}").into()),
        Some(fault) => Err(fault.into()),
    }
}

/// Prints the results, and writes the page that `draw` makes from the command line.
fn publish(
    args: &Args,
    results: &impl serde::Serialize,
    text: String,
    draw: impl FnOnce(&str) -> Result<String, Box<dyn Error>>,
) -> Result<(), Box<dyn Error>> {
    let text = if args.results.json { serde_json::to_string_pretty(results)? + "\n" } else { text };
    let printed = io::stdout().write_all(text.as_bytes());
    if let Some(path) = &args.results.html {
        let words: String = std::env::args_os().skip(1).map(|word| format!(" {}", word.display())).collect();
        std::fs::write(path, draw(&format!("diagate{words}"))?).map_err(|error| cannot_write(path, &error))?;
    }
    // A reader that has gone, as after `| head`, must not turn a failed run into a success.
    printed.or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error.into()) })
}

/// A mistake in the path must not cost a long run. This leaves no trace, as the run may end without a report.
fn try_writing(path: &Path) -> io::Result<()> {
    match File::create_new(path) {
        Ok(_) => std::fs::remove_file(path),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => File::options().append(true).open(path).map(drop),
        Err(error) => Err(error),
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> String {
    format!("cannot write {}: {error}", path.display())
}

async fn measure(args: &Args, settings: Settings) -> Result<Report, Box<dyn Error>> {
    Ok(generate(args, settings, !args.results.quiet, &mut Interrupts::new()?).await?.into_report()?)
}

async fn find_rate(args: &Args, mut search: Search) -> Result<Findings, Box<dyn Error>> {
    let mut interrupts = Interrupts::new()?;
    while let Some(settings) = search.poll_run() {
        let finished = generate(args, settings, false, &mut interrupts).await?;
        let was_stopped = finished.model.was_stopped();
        match finished.into_report() {
            _ if was_stopped => search.give_up("it was interrupted".into()),
            Ok(report) => {
                if let Some(trial) = search.handle_report(report).filter(|_| !args.results.quiet) {
                    eprintln!("{trial}");
                }
            }
            Err(trouble) if search.findings.trials.is_empty() => return Err(trouble.into()),
            Err(trouble) => search.give_up(trouble),
        }
    }
    Ok(search.findings)
}

/// Connects, runs the load, and disconnects.
async fn generate(
    args: &Args,
    settings: Settings,
    shows_progress: bool,
    interrupts: &mut Interrupts,
) -> Result<Finished<Load>, Box<dyn Error>> {
    let options = driver::Options { spin: !args.pace.no_spin, ..args.tls.options(args.connect.iter())? };
    let addresses = args.connect.iter().cycle().take(settings.clients * settings.relays);
    let ways = addresses.cloned().map(Way::Dial).enumerate().collect();
    let mut shown = 0;
    let show_progress = move |load: &Load| {
        while let Some(interval) = load.series().get(shown).filter(|_| shows_progress) {
            eprintln!("{interval}");
            shown += 1;
        }
    };
    Ok(interrupts.attend(Running::start(Load::new(settings, Time::ZERO), ways, options, show_progress)?).await?)
}
