//! `diagate trace`.

use std::io::{Write, stdout};
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::Method;
use serde::Deserialize;

use super::client::{Error, GuardedTarget, PATIENCE, encode};
use super::terminal::plain;

#[derive(clap::Args)]
pub struct Args {
    /// A private or public identity, such as alice@ims.example.org, sip:alice@ims.example.org or tel:+493012345
    identity: String,
    /// How long to watch, up to 1h
    #[arg(long, visible_alias = "for", default_value = "60s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Stop after this many requests
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Print a line of JSON for each request
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: GuardedTarget,
}

#[derive(Deserialize)]
struct Event {
    time: String,
    client: String,
    command: String,
    route: Option<String>,
    names: Option<String>,
    #[serde(default)]
    host_replaced: bool,
    pool: Option<String>,
    server: Option<String>,
    alias: Option<String>,
    to_client: Option<String>,
    priority: u8,
    under_way: bool,
    attempts: u8,
    #[serde(default)]
    rewrites: u16,
    decision: String,
    result_code: Option<u32>,
    experimental_result_code: Option<u32>,
    latency_ms: f64,
}

pub async fn run(args: Args) -> Result<(), Error> {
    let client = args.target.client()?;
    let path = format!("/trace?identity={}&seconds={}", encode(&args.identity), args.duration.as_secs_f64().ceil());
    let mut body = client.open(Method::GET, &path, PATIENCE).await?;
    eprintln!("tracing {} for {}", args.identity, humantime::format_duration(args.duration));
    let (mut unread, mut count) = (Vec::new(), 0);
    while let Some(frame) = client.within(args.duration + PATIENCE, body.frame()).await? {
        let frame = frame.map_err(|_| Error::Failed("the relay broke off the trace".into()))?;
        unread.extend(frame.into_data().unwrap_or_default());
        while let Some(end) = memchr::memchr(b'\n', &unread) {
            let line: Vec<u8> = unread.drain(..=end).collect();
            if args.json {
                stdout().write_all(&line)?;
            } else {
                let event = serde_json::from_slice(&line).map_err(|error| client.stranger(error))?;
                writeln!(stdout(), "{}", plain(&describe(event)))?;
            }
            count += 1;
            if args.count == Some(count) {
                return Ok(());
            }
        }
    }
    if count == 0 {
        eprintln!("no request named {} in that time", args.identity);
    }
    Ok(())
}

fn describe(event: Event) -> String {
    let Event { time, command, client, priority, decision, latency_ms, .. } = &event;
    let mut line = format!("{time} {command} from {client}, priority {priority}");
    if event.under_way {
        line += " (under way)";
    }
    line.extend(event.names.as_ref().map(|names| format!(", names {names}")));
    if event.host_replaced {
        line += " (replaced)";
    }
    for (name, value) in [
        ("route", &event.route),
        ("pool", &event.pool),
        ("server", &event.server),
        ("to", &event.to_client),
        ("alias", &event.alias),
    ] {
        line.extend(value.as_ref().map(|value| format!(", {name} {value}")));
    }
    if event.attempts > 1 {
        line += &format!(", sent {} times", event.attempts);
    }
    if event.rewrites > 0 {
        line += &format!(", {} rewritten", event.rewrites);
    }
    let verdict = match decision.as_str() {
        "served" | "redirected" | "abandoned" => decision.clone(),
        reason => format!("refused ({reason})"),
    };
    let result = match (event.result_code, event.experimental_result_code) {
        (Some(code), _) => code.to_string(),
        (None, Some(code)) => format!("experimental {code}"),
        (None, None) => "no result".into(),
    };
    format!("{line}: {verdict}, {result}, {latency_ms:.1} ms")
}
