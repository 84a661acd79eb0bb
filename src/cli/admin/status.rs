//! `diagate status`.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{self, Write, stdout};
use std::time::Duration;

use hyper::Method;

use super::client::{Error, PATIENCE, Target};
use super::terminal::{plain, table};
use crate::admin::status::{ClientStatus, PriorityStatus, Status};

/// Rates are the difference between two looks, this far apart.
const INTERVAL: Duration = Duration::from_millis(500);
/// More would push the servers off the screen.
const MAX_CLIENTS: usize = 20;
/// The latest causes of each class.
const MAX_FAILURES: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    /// The same as --admin
    #[arg(value_name = "HOST:PORT", conflicts_with = "admin")]
    at: Option<String>,
    #[command(flatten)]
    target: Target,
    /// Print the relay's /status document
    #[arg(long)]
    json: bool,
}

pub async fn run(mut args: Args) -> Result<(), Error> {
    args.target.admin = args.target.admin.or(args.at);
    let client = args.target.client()?;
    if args.json {
        let status: serde_json::Value = client.call(Method::GET, "/status", PATIENCE).await?;
        return Ok(writeln!(stdout(), "{status:#}")?);
    }
    let before = client.status().await?;
    tokio::time::sleep(INTERVAL).await;
    let view = View { before, now: client.status().await? };
    let out = &mut stdout().lock();
    for part in [
        View::summary,
        View::classes,
        View::priorities,
        View::servers,
        View::reports,
        View::clients,
        View::ways,
        View::rewrites,
        View::tables,
    ] {
        part(&view, out)?;
    }
    Ok(())
}

struct View {
    before: Status,
    now: Status,
}

impl View {
    fn rate(&self, now: u64, before: u64) -> String {
        let seconds = self.now.uptime_seconds - self.before.uptime_seconds;
        format!("{:.0}", now.saturating_sub(before) as f64 / seconds.max(INTERVAL.as_secs_f64()))
    }

    fn summary(&self, out: &mut impl Write) -> io::Result<()> {
        let now = &self.now;
        let state = match &now.obstacles[..] {
            _ if !now.ready => "shutting down".into(),
            [] => "ready".into(),
            obstacles => format!("not ready for traffic ({})", plain(&obstacles.join("; "))),
        };
        let uptime = seconds(now.uptime_seconds);
        writeln!(out, "{}: {state}, up {uptime}, diagate {}", plain(&now.host), plain(&now.version))?;
        // Not `troubles`, which a relay of release 0.1.0 does not give.
        for trouble in now.find_troubles() {
            writeln!(out, "WARNING: {}", plain(&trouble.text))?;
        }
        let busiest = percent(now.worker_load.iter().copied().fold(0.0, f64::max));
        let memory = now.resident_bytes.map_or(String::new(), |bytes| format!(", {} resident", mebibytes(bytes)));
        writeln!(out, "{} clients, {} in flight, busiest worker {busiest}{memory}", now.client_count, now.in_flight)?;
        let closed = now.connections_closed.iter().map(|(reason, count)| format!("{count} {reason}"));
        if let Some(closed) = closed.reduce(|list, next| format!("{list}, {next}")) {
            writeln!(out, "connections closed since the start: {}", plain(&closed))?;
        }
        for pool in now.pools.iter().filter(|pool| pool.balance.is_some()) {
            if let Some(alias) = &pool.alias {
                writeln!(out, "pool {} is seen as {}", plain(&pool.name), plain(alias))?;
            }
        }
        Ok(())
    }

    fn classes(&self, out: &mut impl Write) -> io::Result<()> {
        let rows = self.now.classes.iter().zip(&self.before.classes).map(|(now, before)| {
            [
                now.class.clone(),
                self.rate(now.registrations, before.registrations),
                self.rate(now.succeeded, before.succeeded),
                self.rate(now.failed, before.failed),
                now.succeeded.to_string(),
                now.failed.to_string(),
            ]
        });
        table(out, ["CLASS", "#REGISTRATIONS/S", "#SUCCEEDED/S", "#FAILED/S", "#SUCCEEDED", "#FAILED"], rows)?;
        let rows = self.now.classes.iter().flat_map(|class| {
            class.failures.iter().take(MAX_FAILURES).map(|failure| {
                let last = format!("{} ago", seconds(failure.seconds_since_last));
                [class.class.clone(), failure.count.to_string(), last, failure.description.clone()]
            })
        });
        table(out, ["FAILED", "#COUNT", "#LAST", "CAUSE"], rows)
    }

    fn priorities(&self, out: &mut impl Write) -> io::Result<()> {
        let served = |level: &PriorityStatus| level.served + level.redirected;
        let refused = |level: &PriorityStatus| level.refused.iter().map(|refusals| refusals.count).sum();
        let rows = self.now.priorities.iter().map(|level| {
            let before = self.before.priorities.iter().find(|before| before.level == level.level);
            let reasons = level.refused.iter().map(|refusals| format!("{} {}", refusals.count, refusals.reason));
            [
                format!("{} {}", level.level, level.class),
                self.rate(served(level), before.map_or(0, served)),
                self.rate(refused(level), before.map_or(0, refused)),
                served(level).to_string(),
                or_dash(reasons.reduce(|list, next| format!("{list}, {next}"))),
            ]
        });
        table(out, ["PRIORITY", "#SERVED/S", "#REFUSED/S", "#SERVED", "REFUSED"], rows)
    }

    fn servers(&self, out: &mut impl Write) -> io::Result<()> {
        let rows = self.now.servers().map(|(pool, server)| {
            let before = self.before.servers().map(|(_, server)| server).find(|before| before.name() == server.name());
            let before = before.unwrap_or(server);
            let answers = server.answers.saturating_sub(before.answers);
            let latency = (server.latency_seconds - before.latency_seconds) / answers as f64;
            let failback = server.failback_seconds.map(|left| format!("back in use in {}", seconds(left)));
            let trouble =
                server.unused_because.as_ref().or(server.last_error.as_ref().filter(|_| server.state != "up"));
            [
                pool.into(),
                if server.name() == server.host {
                    server.host.clone()
                } else {
                    format!("{} ({})", server.name(), server.host)
                },
                server.state.clone(),
                self.rate(answers, 0),
                or_dash((answers > 0).then(|| format!("{:.1} ms", latency * 1e3))),
                format!("{}/{}", server.pending, server.limit),
                server.queued.to_string(),
                or_dash(server.capacity.map(|capacity| format!("{capacity:.0}"))),
                or_dash(Some(&server.bound).filter(|bound| !matches!(bound.as_str(), "" | "nothing"))),
                or_dash(server.reported_load.map(percent)),
                or_dash(trouble.or(failback.as_ref()).or(server.address.as_ref())),
            ]
        });
        let last = "ADDRESS OR TROUBLE";
        table(
            out,
            [
                "POOL",
                "SERVER",
                "STATE",
                "#ANSWERS/S",
                "#LATENCY",
                "#PENDING",
                "#QUEUED",
                "#CAPACITY/S",
                "HELD BY",
                "#LOAD",
                last,
            ],
            rows,
        )
    }

    fn reports(&self, out: &mut impl Write) -> io::Result<()> {
        let rows = self.now.reports.iter().map(|report| {
            let reduction = report.reduction_percent.map(|percent| format!("{percent:.0}% less"));
            let each = match report.scope.as_str() {
                "host" => " per client",
                "realm" => " per realm",
                _ => "",
            };
            [
                report.server.clone(),
                report.scope.clone(),
                report.application.to_string(),
                or_dash(report.max_rate.map(|rate| format!("at most {rate}/s{each}")).or(reduction)),
                seconds(report.seconds_left),
            ]
        });
        table(out, ["OVERLOAD REPORT FROM", "SCOPE", "APPLICATION", "ASKS FOR", "#ENDS IN"], rows)
    }

    fn clients(&self, out: &mut impl Write) -> io::Result<()> {
        let before: HashMap<_, _> =
            self.before.clients.iter().map(|client| (&client.remote, (client.requests, client.refused))).collect();
        let before = |client: &ClientStatus| before.get(&client.remote).copied().unwrap_or_default();
        let mut shown: Vec<_> = self.now.clients.iter().collect();
        shown.sort_by_key(|client| Reverse(client.requests.saturating_sub(before(client).0)));
        shown.truncate(MAX_CLIENTS);
        shown.sort_by_key(|client| &client.host);
        let rows = shown.iter().map(|client| {
            let (requests, refused) = before(client);
            [
                client.host.clone(),
                client.remote.clone(),
                seconds(client.connected_seconds as f64),
                self.rate(client.requests, requests),
                self.rate(client.refused, refused),
                client.pending.to_string(),
            ]
        });
        table(out, ["CLIENT", "FROM", "#CONNECTED", "#REQUESTS/S", "#REFUSED/S", "#PENDING"], rows)?;
        match self.now.clients.len() - shown.len() {
            0 => Ok(()),
            more => writeln!(out, "and {more} that are less busy; --json lists all"),
        }
    }

    fn ways(&self, out: &mut impl Write) -> io::Result<()> {
        let shown = &self.now.ways[..self.now.ways.len().min(MAX_CLIENTS)];
        let rows = shown.iter().map(|way| [way.host.clone(), way.via.clone(), seconds(way.idle_seconds)]);
        table(out, ["NODE BEHIND A PEER", "REACHED THROUGH", "#IDLE"], rows)?;
        match self.now.way_count.saturating_sub(shown.len()) {
            0 => Ok(()),
            more => writeln!(out, "and {more} that have been idle for longer"),
        }
    }

    fn rewrites(&self, out: &mut impl Write) -> io::Result<()> {
        let rows =
            self.now.rewrites.iter().map(|row| [row.rule.clone(), row.changed.to_string(), row.skipped.to_string()]);
        table(out, ["REWRITE", "#CHANGED", "#SKIPPED"], rows)
    }

    fn tables(&self, out: &mut impl Write) -> io::Result<()> {
        let rows = self.now.tables.iter().map(|table| {
            [
                format!("{}{}", table.name, if table.stale { " (STALE)" } else { "" }),
                table.rows.to_string(),
                mebibytes(table.bytes),
                seconds(table.age_seconds),
                table.hits.to_string(),
                table.misses.to_string(),
            ]
        });
        table(out, ["TABLE", "#ROWS", "#MEMORY", "#AGE", "#HITS", "#MISSES"], rows)
    }
}

fn or_dash(text: Option<impl Into<String>>) -> String {
    text.map_or("-".into(), Into::into)
}

fn percent(ratio: f64) -> String {
    format!("{:.0}%", 100.0 * ratio)
}

fn mebibytes(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}

fn seconds(seconds: f64) -> String {
    let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= 2.0 * size).unwrap_or((1.0, "s"));
    format!("{} {unit}", (seconds / size).floor())
}
