//! `diagate refused`.

use std::io::{Write, stdout};
use std::path::PathBuf;

use hyper::Method;

use super::client::{Error, GuardedTarget, PATIENCE};
use super::recording::Destination;
use super::terminal::plain;
use crate::admin::Refused;

#[derive(clap::Args)]
pub struct Args {
    /// Write the messages and their answers to this pcapng file, or with - to standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print JSON, which has each message in hexadecimal
    #[arg(long, conflicts_with = "output")]
    json: bool,
    #[command(flatten)]
    target: GuardedTarget,
}

pub async fn run(args: Args) -> Result<(), Error> {
    let client = args.target.client()?;
    if let Some(destination) = args.output.map(Destination::new).transpose()? {
        let body = client.open(Method::GET, "/refused?format=pcapng", PATIENCE).await?;
        return destination.open()?.fill(&client, body, PATIENCE).await;
    } else if args.json {
        let all: serde_json::Value = client.call(Method::GET, "/refused", PATIENCE).await?;
        return Ok(writeln!(stdout(), "{all:#}")?);
    }
    let all: Vec<Refused> = client.call(Method::GET, "/refused", PATIENCE).await?;
    if all.is_empty() {
        eprintln!("no message has been refused or malformed since the relay started");
    }
    all.into_iter().try_for_each(|one| Ok(writeln!(stdout(), "{}", plain(&describe(one)))?))
}

fn describe(Refused { time, reason, description, class, peer, remote, command, user, result, .. }: Refused) -> String {
    let mut line = format!("{time} ");
    line.extend((class != "ordinary").then(|| format!("{class} ")));
    line += command.as_deref().unwrap_or("bytes");
    line.extend(peer.or(remote).map(|peer| format!(" from {peer}")));
    line.extend(user.map(|user| format!(" for {user}")));
    line += &format!(": {description}");
    // A peer's result is in the description.
    line.extend(result.filter(|_| !reason.starts_with("answered")).map(|result| format!(", answered {result}")));
    line
}
