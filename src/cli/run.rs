//! `diagate run`: the relay, as a service.

use std::error::Error;
use std::process::ExitCode;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::configuration::ConfigArgs;
use super::logging::{LogFormat, start_logging};
use super::runtime::{Interrupts, block_on};
use crate::admin::{self, Admin};
use crate::config;
use crate::net::Node;

const EXAMPLES: &str = "\
SIGHUP reloads the configuration. SIGTERM finishes what is in flight and exits; a second one exits at once.

Examples:
  diagate run --config diagate.toml
  diagate run --config /etc/diagate/diagate.toml --log-format json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArgs,
    /// The form of the log, which goes to standard error
    #[arg(long, value_name = "FORMAT", env = "DIAGATE_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// The least that is logged: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", env = "DIAGATE_LOG_LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    start_logging(args.log_format, args.log_level);
    block_on(serve(args.config.into()))
}

async fn serve(source: config::Source) -> Result<ExitCode, Box<dyn Error>> {
    // Before the tables load, since SIGHUP would otherwise end the process.
    let (mut hangups, mut interrupts) = (signal(SignalKind::hangup())?, Interrupts::new()?);
    let config = source.load()?;
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let node = tokio::select! {
        node = Node::start(config.settings) => node.map_err(|error| error.for_log())?,
        () = interrupts.next() => return Ok(ExitCode::SUCCESS),
    };
    let (address, token) = config.admin.map(|admin| (admin.address, admin.token)).unzip();
    let options = admin::Options { address, token: token.flatten(), configuration: Some((source, config.outline)) };
    let admin = Admin::start(node.clone(), options).await?;
    for address in node.addresses() {
        tracing::info!(%address, "listening");
    }
    tracing::info!(version = env!("CARGO_PKG_VERSION"), host = node.settings().relay.host, "ready");
    notify(NotifyState::Ready);

    let reloads = async {
        while hangups.recv().await.is_some() {
            // It logs and counts its own failure.
            admin.reload(false).await.ok();
        }
    };
    tokio::select! {
        () = reloads => {}
        () = interrupts.next() => {}
        () = node.failed() => return Err("a worker thread has failed".into()),
    }
    tracing::info!("stopping, once what is in flight is answered");
    notify(NotifyState::Stopping);
    tokio::select! {
        () = node.shutdown() => tracing::info!("stopped"),
        () = interrupts.next() => return Err("stopped by a second signal, with requests in flight".into()),
    }
    Ok(ExitCode::SUCCESS)
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}
