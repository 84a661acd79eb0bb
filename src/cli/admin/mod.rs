//! The commands that talk to a running relay through its admin interface.

mod capture;
mod change;
mod client;
mod recording;
mod refused;
mod section;
mod status;
mod terminal;
mod trace;

use self::client::Error;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the peers, pools and overload state of a running relay
    #[command(after_help = "Examples:
  diagate status
  diagate status --config /etc/diagate/diagate.toml
  diagate status --admin 192.0.2.10:9868 --json")]
    Status(status::Args),

    /// Show what becomes of one subscriber's requests, as they pass
    #[command(after_help = "Examples:
  diagate trace --config /etc/diagate/diagate.toml sip:alice@ims.example.org
  diagate trace --token-file admin.token --duration 10m --json tel:+493012345")]
    Trace(trace::Args),

    /// Record a running relay's messages for Wireshark, with their keys blanked
    #[command(after_help = "Examples:
  diagate capture --config /etc/diagate/diagate.toml --for 10s --output cx.pcapng
  diagate capture --user sip:alice@ims.example.org --output - | wireshark -k -i -
  diagate capture --peer hss1.ims.example.org --command MAR,SAR --failures --for 1h --output failed.pcapng")]
    Capture(capture::Args),

    /// Show the last few messages that a running relay has refused, or could not read
    #[command(after_help = "Examples:
  diagate refused --config /etc/diagate/diagate.toml
  diagate refused --config /etc/diagate/diagate.toml --output refused.pcapng")]
    Refused(refused::Args),

    /// Make a running relay read its configuration and tables again, and say how that went
    #[command(after_help = "Example:
  diagate reload --config /etc/diagate/diagate.toml")]
    Reload(change::ReloadArgs),

    /// Send a server, or a whole pool, no new requests, and wait until it has answered the rest
    #[command(after_help = "Examples:
  diagate drain --config /etc/diagate/diagate.toml hss1.ims.example.org
  diagate drain --config /etc/diagate/diagate.toml --force east")]
    Drain(change::DrainArgs),

    /// Put a drained server or pool back in use
    #[command(after_help = "Example:
  diagate restore --config /etc/diagate/diagate.toml hss1.ims.example.org")]
    Restore(change::ServerArgs),

    /// Disconnect from one peer, once its requests are answered, so that it connects anew
    #[command(after_help = "Example:
  diagate reset --config /etc/diagate/diagate.toml hss1.ims.example.org")]
    Reset(change::ResetArgs),
}

impl Command {
    pub async fn run(self) -> Result<(), Error> {
        let outcome = match self {
            Command::Status(args) => status::run(args).await,
            Command::Trace(args) => trace::run(args).await,
            Command::Capture(args) => capture::run(args).await,
            Command::Refused(args) => refused::run(args).await,
            Command::Reload(args) => change::reload(args).await,
            Command::Drain(args) => change::drain(args).await,
            Command::Restore(args) => change::restore(args).await,
            Command::Reset(args) => change::reset(args).await,
        };
        match outcome {
            // As after `| head`.
            Err(Error::Output(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
            outcome => outcome,
        }
    }
}
