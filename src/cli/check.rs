//! `diagate check`: whether a configuration and its tables would load.

use std::error::Error;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use tracing::level_filters::LevelFilter;

use super::logging::{LogFormat, start_logging};
use crate::config::{self, Config};
use crate::net::{Settings, transport};
use crate::subscribers::{LoadError, Source, Table};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  diagate check --config diagate.toml")]
pub struct Args {
    /// The configuration file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    let config = config::load(&args.config)?;
    let (settings, mut out) = (&config.settings, std::io::stdout());
    for (location, source) in settings.tables.iter().zip(open_sources(settings)?) {
        source.check()?;
        let table = source.table();
        let mebibytes = table.memory_bytes() as f64 / f64::from(1 << 20);
        writeln!(out, "{location}: {} rows, {mebibytes:.1} MiB in memory", table.rows())?;
    }
    let endpoints = settings.listeners.iter().chain(settings.dial.values());
    // The file may be meant for another machine.
    let unsupported =
        endpoints.map(|endpoint| transport::check_supported(endpoint.address.scheme())).find_map(Result::err);
    for warning in warnings(&config).into_iter().map(String::from).chain(unsupported.map(|error| error.to_string())) {
        eprintln!("warning: {warning}");
    }
    let (pools, routes) = (&settings.relay.pools, settings.relay.routes.len());
    let servers: usize = pools.iter().map(|pool| pool.servers.len()).sum();
    writeln!(out, "{}: ok (pools: {}, servers: {servers}, routes: {routes})", args.config.display(), pools.len())?;
    Ok(ExitCode::SUCCESS)
}

/// With the progress of a long load on standard error.
fn open_sources(settings: &Settings) -> Result<Vec<Source>, LoadError> {
    start_logging(LogFormat::Text, LevelFilter::INFO);
    let targets = settings.relay.targets();
    settings.tables.iter().map(|location| Source::open(location, &targets)).collect()
}

/// As the relay would use them, so rows in Redis that it ignores are no error.
pub fn load_tables(settings: &Settings) -> Result<Vec<Arc<Table>>, LoadError> {
    open_sources(settings)?.iter().map(|source| source.check_loaded().map(|()| source.table())).collect()
}

/// What is valid, but unlikely to be meant.
pub fn warnings(config: &Config) -> Vec<&'static str> {
    let relay = &config.settings.relay;
    let doubts = [
        (relay.clients.is_empty(), "there is no [[client]], so every CSCF is refused with 3010"),
        (relay.routes.is_empty(), "there is no [[route]], so only requests that name a peer are relayed"),
    ];
    doubts.into_iter().filter_map(|(applies, warning)| applies.then_some(warning)).collect()
}
