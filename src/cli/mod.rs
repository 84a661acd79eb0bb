//! The command line.

mod bench;
mod hss;
mod simulator;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Load a Diameter node with Cx requests, and check every answer
    Bench(bench::Args),
    /// Play one or more HSSs
    Hss(hss::Args),
}

pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Bench(args) => bench::run(args),
        Command::Hss(args) => hss::run(args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}
