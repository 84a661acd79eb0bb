//! `diagate capture`.

use std::path::PathBuf;
use std::time::Duration;

use hyper::Method;

use super::client::{Error, GuardedTarget, PATIENCE, encode};
use super::recording::Destination;

#[derive(clap::Args)]
pub struct Args {
    /// The pcapng file to write, or - for standard output
    #[arg(long, short, short_alias = 'w', value_name = "FILE")]
    output: PathBuf,
    /// How long to capture, up to 1h
    #[arg(long = "for", visible_alias = "duration", default_value = "60s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Stop before the output grows beyond this
    #[arg(long, value_name = "SIZE", default_value = "100MiB", value_parser = parse_size)]
    max_size: u64,
    /// Only this user's requests, with the identity written as for `trace`
    #[arg(long, value_name = "IDENTITY")]
    user: Option<String>,
    /// Only requests from or to this peer: a name, a *.suffix or an IP address
    #[arg(long)]
    peer: Option<String>,
    /// Only these commands, such as MAR or 303; separate several with commas
    #[arg(long, value_name = "COMMAND", value_delimiter = ',')]
    command: Vec<String>,
    /// Only requests that get neither a success nor a redirect, and malformed messages
    #[arg(long, alias = "failed")]
    failures: bool,
    #[command(flatten)]
    target: GuardedTarget,
}

pub async fn run(args: Args) -> Result<(), Error> {
    let (client, destination) = (args.target.client()?, Destination::new(args.output)?);
    let seconds = args.duration.as_secs_f64().ceil();
    let mut path = format!("/capture?seconds={seconds}&bytes={}&failures={}", args.max_size, args.failures);
    let commands = (!args.command.is_empty()).then(|| args.command.join(","));
    for (name, value) in [("user", args.user), ("peer", args.peer), ("commands", commands)] {
        path.extend(value.map(|value| format!("&{name}={}", encode(&value))));
    }
    let body = client.open(Method::GET, &path, PATIENCE).await?;
    let recording = destination.open()?;
    eprintln!("capturing for {seconds} s, with keys and authentication vectors blanked");
    recording.fill(&client, body, args.duration + PATIENCE).await
}

fn parse_size(text: &str) -> Result<u64, String> {
    crate::config::parse_size(text).ok_or_else(|| "write a size as a number of bytes, or as in 64KiB or 10MiB".into())
}
