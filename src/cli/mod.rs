//! The command line.

mod admin;
mod bench;
mod check;
mod configuration;
mod demo;
mod explain;
mod hss;
mod init;
mod logging;
mod run;
mod runtime;
mod simulator;
mod subscribers;

use std::error::Error;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

const EXAMPLES: &str = "\
Examples:
  diagate demo                          see a storm handled, with no set-up
  diagate init                          write diagate.toml
  diagate run --config diagate.toml";

#[derive(Parser)]
#[command(name = "diagate", version, about, after_help = EXAMPLES)]
enum Command {
    /// See a storm handled: the relay, simulated HSSs and CSCFs in one process
    Demo(demo::Args),
    /// Run the relay
    Run(run::Args),
    /// Check a configuration and its subscriber tables
    Check(check::Args),
    /// Show where a subscriber's requests go, and why
    Explain(explain::Args),
    /// Write a configuration to start from
    Init(init::Args),
    /// Manage a subscriber table in Redis
    Subscribers(subscribers::Args),
    #[command(flatten)]
    Admin(admin::Command),
    /// Load a Diameter node with Cx requests, and check every answer
    Bench(bench::Args),
    /// Play one or more HSSs
    Hss(hss::Args),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  diagate completions bash > /etc/bash_completion.d/diagate")]
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages, one for each command
    #[command(after_help = "Example:\n  diagate manual /usr/local/share/man/man1")]
    Manual {
        /// The folder for them, which is made if need be
        folder: PathBuf,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Demo(args) => demo::run(args),
        Command::Run(args) => run::run(args),
        Command::Check(args) => check::run(args),
        Command::Explain(args) => explain::run(args),
        Command::Init(args) => init::run(args),
        Command::Subscribers(args) => subscribers::run(args),
        Command::Admin(command) => runtime::block_on(async { Ok(command.run().await.map(|()| ExitCode::SUCCESS)?) }),
        Command::Bench(args) => bench::run(args),
        Command::Hss(args) => hss::run(args),
        Command::Completions { shell } => completions(shell),
        Command::Manual { folder } => manual(&folder),
    };
    outcome.unwrap_or_else(|error| {
        // As after `| head`.
        if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}

fn completions(shell: clap_complete::Shell) -> Result<ExitCode, Box<dyn Error>> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "diagate", &mut script);
    std::io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

fn manual(folder: &Path) -> Result<ExitCode, Box<dyn Error>> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Command::command(), folder))
        .map_err(|error| format!("cannot write to {}: {error}", folder.display()))?;
    Ok(ExitCode::SUCCESS)
}
