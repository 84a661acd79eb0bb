//! `diagate reload`, `drain` and `restore`.

use std::io::{Write, stdout};
use std::time::Duration;

use hyper::Method;
use serde::de::IgnoredAny;
use tokio::time::{Instant, sleep};

use super::client::{Client, Error, GuardedTarget, PATIENCE, encode};
use crate::admin::Reloaded;
use crate::admin::status::{PoolStatus, ServerStatus};
use crate::wire::same_identity;

/// Large tables take minutes on a slow disk.
const RELOAD_PATIENCE: Duration = Duration::from_secs(1800);
/// Far longer than any sensible pool timeout, which ends every pending request.
const DRAIN_PATIENCE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct ReloadArgs {
    #[command(flatten)]
    target: GuardedTarget,
}

#[derive(clap::Args)]
pub struct ServerArgs {
    /// The server's name, as `diagate status` shows it
    server: String,
    #[command(flatten)]
    target: GuardedTarget,
}

#[derive(clap::Args)]
pub struct DrainArgs {
    #[command(flatten)]
    server: ServerArgs,
    /// Drain it even if it is the last server in use in its pool
    #[arg(long)]
    force: bool,
}

pub async fn reload(args: ReloadArgs) -> Result<(), Error> {
    let reloaded: Reloaded = args.target.client()?.call(Method::POST, "/reload", RELOAD_PATIENCE).await?;
    writeln!(stdout(), "reloaded")?;
    for change in reloaded.changes {
        writeln!(stdout(), "  {change}")?;
    }
    for setting in reloaded.needs_restart {
        writeln!(stdout(), "the change to {setting} needs a restart; until then the old value holds")?;
    }
    Ok(())
}

pub async fn drain(args: DrainArgs) -> Result<(), Error> {
    let (client, host) = (args.server.target.client()?, &args.server.server);
    if !args.force
        && let Some(pool) = client.status().await?.pools.iter().find(|pool| depends_on(pool, host))
    {
        let harm = "so the pool's requests would be refused, emergency ones too; --force drains it anyway";
        return Err(Error::Failed(format!("{host} is the last server in use in pool {}, {harm}", pool.name)));
    }
    client.call::<IgnoredAny>(Method::POST, &format!("/drain?server={}", encode(host)), PATIENCE).await?;
    let give_up = Instant::now() + DRAIN_PATIENCE;
    loop {
        let server = look_up(&client, host).await?;
        let left = server.pending + server.queued;
        if left == 0 {
            let rest = "nothing is pending, and it gets only requests that name it in Destination-Host";
            return Ok(writeln!(stdout(), "{} is drained: {rest}", server.name())?);
        }
        if Instant::now() > give_up {
            let why = "requests that name it in Destination-Host move only if its pool has `divert`";
            return Err(Error::Failed(format!("{host} is {} and still has {left} requests: {why}", server.state)));
        }
        sleep(POLL_INTERVAL).await;
    }
}

pub async fn restore(args: ServerArgs) -> Result<(), Error> {
    let (client, host) = (args.target.client()?, &args.server);
    client.call::<IgnoredAny>(Method::POST, &format!("/restore?server={}", encode(host)), PATIENCE).await?;
    let server = look_up(&client, host).await?;
    Ok(writeln!(stdout(), "{} is restored, and is {}", server.name(), server.state)?)
}

fn depends_on(pool: &PoolStatus, host: &str) -> bool {
    let in_use: Vec<_> = pool.servers.iter().filter(|server| server.state == "up").collect();
    matches!(in_use[..], [only] if is_called(only, host))
}

fn is_called(server: &ServerStatus, name: &str) -> bool {
    [server.name(), &server.host].iter().any(|own| same_identity(own.as_bytes(), name.as_bytes()))
}

async fn look_up(client: &Client, host: &str) -> Result<ServerStatus, Error> {
    let status = client.status().await?;
    let servers = status.pools.into_iter().flat_map(|pool| pool.servers).chain(status.instances);
    let found =
        servers.filter(|server| is_called(server, host)).min_by_key(|server| !server.name().eq_ignore_ascii_case(host));
    found.ok_or_else(|| Error::Failed(format!("{host} has left the configuration")))
}
