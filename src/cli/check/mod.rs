//! `diagate check`: whether a configuration and its tables would load.

mod compare;

use std::error::Error;
use std::io::Write;
use std::process::ExitCode;

use tracing::level_filters::LevelFilter;

use super::configuration::ConfigArgs;
use super::logging::{LogFormat, start_logging};
use crate::config;
use crate::net::transport;
use crate::subscribers::{Location, Source};

const EXAMPLES: &str = "\
Examples:
  diagate check --config diagate.toml
  diagate check --config diagate.toml --new-table export.csv";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArgs,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    /// Leave out the tables in Redis, so that the check works while Redis is down
    #[arg(long)]
    skip_redis: bool,
    #[command(flatten)]
    compare: compare::Args,
}

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    // For the progress of a long load.
    start_logging(LogFormat::Text, LevelFilter::INFO);
    let file = config::Source::from(args.config);
    let mut config = file.load()?;
    let pair = args.compare.apply(&mut config.settings)?;
    let (settings, mut out) = (&config.settings, std::io::stdout());
    let (targets, mut warnings) = (settings.relay.targets(), config.warnings);
    for table in settings.tables.iter().filter(|table| !args.skip_redis || matches!(table.location, Location::File(_)))
    {
        let source = Source::inspect(table, &targets)?;
        source.check(&targets)?;
        let mebibytes = source.table().memory_bytes() as f64 / f64::from(1 << 20);
        writeln!(out, "{table}: {}, {mebibytes:.1} MiB in memory", source.size())?;
        warnings.extend(source.warnings(&targets).iter().map(ToString::to_string));
    }
    warnings.extend(pair.map(|pair| pair.show(&mut out)).transpose()?.flatten());
    let endpoints = settings.listeners.iter().chain(settings.dial.values());
    // The file may be meant for another machine.
    let unsupported =
        endpoints.map(|endpoint| transport::check_supported(endpoint.address.scheme())).find_map(Result::err);
    warnings.extend(unsupported.map(|error| error.to_string()));
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    if args.strict && !warnings.is_empty() {
        return Err(format!("{}: there are warnings, and --strict allows none", file.path.display()).into());
    }
    let (pools, routes) = (&settings.relay.pools, settings.relay.routes.len());
    let servers: usize = pools.iter().map(|pool| pool.servers.len()).sum();
    writeln!(out, "{}: ok (pools: {}, servers: {servers}, routes: {routes})", file.path.display(), pools.len())?;
    Ok(ExitCode::SUCCESS)
}
