//! `diagate reload`, `drain` and `restore`.

use std::io::{Write, stdout};
use std::time::Duration;

use hyper::Method;
use serde::de::IgnoredAny;
use tokio::time::{Instant, sleep};

use super::client::{Client, Error, GuardedTarget, PATIENCE, encode};
use crate::admin::Reloaded;
use crate::admin::status::ServerStatus;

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
    /// The server's host, as in the configuration
    server: String,
    #[command(flatten)]
    target: GuardedTarget,
}

pub async fn reload(args: ReloadArgs) -> Result<(), Error> {
    let reloaded: Reloaded = args.target.client()?.call(Method::POST, "/reload", RELOAD_PATIENCE).await?;
    writeln!(stdout(), "reloaded")?;
    for setting in reloaded.needs_restart {
        writeln!(stdout(), "the change to {setting} needs a restart; until then the old value holds")?;
    }
    Ok(())
}

pub async fn drain(args: ServerArgs) -> Result<(), Error> {
    let (client, host) = (args.target.client()?, &args.server);
    client.call::<IgnoredAny>(Method::POST, &format!("/drain?server={}", encode(host)), PATIENCE).await?;
    let give_up = Instant::now() + DRAIN_PATIENCE;
    loop {
        let (server, pool_without_servers) = look_up(&client, host).await?;
        let left = server.pending + server.queued;
        if left == 0 {
            if let Some(pool) = pool_without_servers {
                eprintln!("warning: pool {pool} now has no server in use, so its requests are refused");
            }
            return Ok(writeln!(stdout(), "{host} is drained: it gets no new requests and has none pending")?);
        }
        if Instant::now() > give_up {
            return Err(Error::Failed(format!("{host} is {} and still has {left} requests", server.state)));
        }
        sleep(POLL_INTERVAL).await;
    }
}

pub async fn restore(args: ServerArgs) -> Result<(), Error> {
    let (client, host) = (args.target.client()?, &args.server);
    client.call::<IgnoredAny>(Method::POST, &format!("/restore?server={}", encode(host)), PATIENCE).await?;
    let (server, _) = look_up(&client, host).await?;
    Ok(writeln!(stdout(), "{host} is restored, and is {}", server.state)?)
}

/// The server, and the name of its pool if none of that pool is up.
async fn look_up(client: &Client, host: &str) -> Result<(ServerStatus, Option<String>), Error> {
    let status = client.status().await?;
    let pools = status
        .pools
        .into_iter()
        .map(|pool| (pool.servers.iter().all(|server| server.state != "up").then_some(pool.name), pool.servers));
    let mut groups = pools.chain([(None, status.instances)]);
    let found = groups.find_map(|(pool, servers)| {
        Some((servers.into_iter().find(|server| server.host.eq_ignore_ascii_case(host))?, pool))
    });
    found.ok_or_else(|| Error::Failed(format!("{host} has left the configuration")))
}
