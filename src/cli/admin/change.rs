//! `diagate reload`, `drain`, `restore` and `reset`.

use std::io::{Write, stdout};
use std::time::Duration;

use hyper::Method;
use serde::de::IgnoredAny;
use tokio::time::{Instant, sleep};

use super::client::{Error, GuardedTarget, PATIENCE, encode};
use crate::admin::Reloaded;
use crate::admin::status::{PoolStatus, ServerStatus, Status};
use crate::wire::same_identity;

/// Large tables take minutes on a slow disk.
const RELOAD_PATIENCE: Duration = Duration::from_secs(1800);
/// Far longer than any sensible pool timeout, which ends every pending request.
const DRAIN_PATIENCE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct ReloadArgs {
    /// Take a table even if it has lost more rows than `max_shrink` allows
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    target: GuardedTarget,
}

#[derive(clap::Args)]
pub struct ServerArgs {
    /// The name of a server or of a pool, as `diagate status` shows it
    #[arg(value_name = "SERVER|POOL")]
    server: String,
    #[command(flatten)]
    target: GuardedTarget,
}

#[derive(clap::Args)]
pub struct DrainArgs {
    #[command(flatten)]
    server: ServerArgs,
    /// Drain it even if that leaves a pool with no server in use
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub struct ResetArgs {
    /// The name of a server, or the Origin-Host of a connected client
    peer: String,
    #[command(flatten)]
    target: GuardedTarget,
}

pub async fn reload(args: ReloadArgs) -> Result<(), Error> {
    let path = if args.force { "/reload?force=true" } else { "/reload" };
    let reloaded: Reloaded = args.target.client()?.call(Method::POST, path, RELOAD_PATIENCE).await?;
    writeln!(stdout(), "reloaded")?;
    for change in reloaded.changes {
        writeln!(stdout(), "  {change}")?;
    }
    reloaded.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    for setting in reloaded.needs_restart {
        writeln!(stdout(), "the change to {setting} needs a restart; until then the old value holds")?;
    }
    Ok(())
}

pub async fn drain(args: DrainArgs) -> Result<(), Error> {
    let (client, name) = (args.server.target.client()?, &args.server.server);
    let before = client.status().await?;
    let subject = Subject::of(&before, name);
    let is_left_empty = |pool: &&PoolStatus| {
        let in_use = || pool.servers.iter().filter(|server| server.is_in_use());
        in_use().next().is_some() && in_use().all(|server| subject.covers(&pool.name, server))
    };
    if let Some(pool) = before.pools.iter().find(is_left_empty).filter(|_| !args.force) {
        let harm = "so the pool's requests would be refused, emergency ones too; --force drains it anyway";
        return Err(Error::Failed(match subject {
            Subject::Server(_) => format!("{name} is the last server in use in pool {}, {harm}", pool.name),
            Subject::Pool(_) => format!("that leaves pool {} with no server in use, {harm}", pool.name),
        }));
    }
    client.call::<IgnoredAny>(Method::POST, &format!("/drain?{}", subject.query()), PATIENCE).await?;
    let give_up = Instant::now() + DRAIN_PATIENCE;
    loop {
        let status = client.status().await?;
        let left: usize = subject.servers(&status)?.iter().map(|server| server.pending + server.queued).sum();
        if left == 0 {
            let rest = "nothing is pending, and it gets only requests that name it in Destination-Host";
            let mut drained = subject.servers(&status)?.into_iter().map(|server| server.name());
            return drained.try_for_each(|server| Ok(writeln!(stdout(), "{server} is drained: {rest}")?));
        }
        if Instant::now() > give_up {
            let why = "requests that name a server in Destination-Host move only if its pool has `divert`";
            return Err(Error::Failed(format!("{name} is draining and still has {left} requests: {why}")));
        }
        sleep(POLL_INTERVAL).await;
    }
}

pub async fn restore(args: ServerArgs) -> Result<(), Error> {
    let client = args.target.client()?;
    let subject = Subject::of(&client.status().await?, &args.server);
    client.call::<IgnoredAny>(Method::POST, &format!("/restore?{}", subject.query()), PATIENCE).await?;
    for server in subject.servers(&client.status().await?)? {
        writeln!(stdout(), "{} is restored, and is {}", server.name(), server.state)?;
    }
    Ok(())
}

pub async fn reset(args: ResetArgs) -> Result<(), Error> {
    #[derive(serde::Deserialize)]
    struct Reset {
        connections: usize,
    }
    let path = format!("/reset?peer={}", encode(&args.peer));
    let Reset { connections } = args.target.client()?.call(Method::POST, &path, PATIENCE).await?;
    let outcome = match connections {
        0 => "is not connected; if it has an address, it is dialled now".into(),
        1 => "is reset: its connection closes once nothing is in flight".into(),
        many => format!("is reset: its {many} connections close once nothing is in flight"),
    };
    Ok(writeln!(stdout(), "{} {outcome}", args.peer)?)
}

/// What is drained or restored.
enum Subject {
    Server(String),
    Pool(String),
}

impl Subject {
    /// A server's name goes before a server's host, and that before a pool's name. An unknown name is left to the
    /// relay to explain.
    fn of(status: &Status, name: &str) -> Subject {
        let is_it = |own: &str| same_identity(own.as_bytes(), name.as_bytes());
        let with_host: Vec<_> = status.servers().filter(|(_, server)| is_it(&server.host)).collect();
        match (status.servers().find(|(_, server)| is_it(server.name())), &with_host[..]) {
            (Some((_, server)), _) | (None, &[(_, server)]) => Subject::Server(server.name().into()),
            _ => match status.pools.iter().find(|pool| is_it(&pool.name)) {
                Some(pool) => Subject::Pool(pool.name.clone()),
                None => Subject::Server(name.into()),
            },
        }
    }

    fn query(&self) -> String {
        match self {
            Subject::Server(name) => format!("server={}", encode(name)),
            Subject::Pool(name) => format!("pool={}", encode(name)),
        }
    }

    fn covers(&self, pool: &str, server: &ServerStatus) -> bool {
        match self {
            Subject::Server(name) => server.name() == name,
            Subject::Pool(name) => pool == name,
        }
    }

    fn servers<'a>(&self, status: &'a Status) -> Result<Vec<&'a ServerStatus>, Error> {
        let covered = status.servers().filter(|(pool, server)| self.covers(pool, server));
        let (servers, Subject::Server(name) | Subject::Pool(name)) = (Vec::from_iter(covered.map(|(_, it)| it)), self);
        if servers.is_empty() {
            Err(Error::Failed(format!("{name} has no server in the configuration")))
        } else {
            Ok(servers)
        }
    }
}
