//! `diagate explain`: where one identity goes, and why.

use std::error::Error;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use tracing::level_filters::LevelFilter;

use super::configuration::ConfigArgs;
use super::logging::{LogFormat, start_logging};
use super::runtime::block_on;
use crate::config;
use crate::net::{Discovery, Settings};
use crate::relay::Plan;
use crate::relay::snapshot::Explanation;
use crate::routing::Balance;
use crate::subscribers::{LoadError, OF_ROUTE, Sought, Source, Table};
use crate::wire::codes::application;

const EXAMPLES: &str = "\
Examples:
  diagate explain --config diagate.toml sip:alice@ims.example.org
  diagate explain --config diagate.toml +493012345
  diagate explain --config diagate.toml 262011234567890@ims.mnc001.mcc262.3gppnetwork.org";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArgs,
    /// A public identity (sip: or tel:), a private one (user@realm), an IMSI or a telephone number
    identity: String,
}

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    let settings = config::Source::from(args.config).load()?.settings;
    let tables = load_tables(&settings)?;
    let settings = block_on(async { Ok(Discovery::start(settings, None).await.settings()) })?;
    let (sought, mut canonical) = (Sought::new(&args.identity), Vec::new());
    let identity = sought.identity(&tables);
    let plan = Plan::new(settings.relay.clone(), tables, 1);
    identity.write_canonical(&mut canonical);
    let mut out = std::io::stdout().lock();
    writeln!(out, "canonical  {}", String::from_utf8_lossy(&canonical))?;
    for explanation in plan.explain(identity) {
        writeln!(out)?;
        for (label, text) in describe(&explanation, &settings) {
            writeln!(out, "{label:<10} {text}")?;
        }
    }
    for (index, rule) in settings.relay.rewrites.iter().filter(|rule| !settings.relay.has_pool(&rule.to)).enumerate() {
        writeln!(out, "{}{:<10} {}", if index == 0 { "\n" } else { "" }, "rewrite", rule.in_full())?;
    }
    Ok(ExitCode::SUCCESS)
}

fn describe(explanation: &Explanation, settings: &Settings) -> Vec<(&'static str, String)> {
    let route = &settings.relay.routes[explanation.route];
    let name = |&id: &u32| application::label(id);
    let applications = route.applications.as_ref().map(|ids| ids.iter().map(name).collect::<Vec<_>>().join(", "));
    let (realm, applications) =
        (route.realm.as_deref().unwrap_or("*"), applications.unwrap_or("all applications".into()));
    let mut lines = vec![("route", format!("{realm} ({applications})"))];
    if !route.clients.is_empty() {
        lines.push(("only from", route.clients.join(", ")));
    }
    if let Some(table) = route.table.map(|index| &settings.tables[index]) {
        let row = explanation.row.as_ref().map_or("none matches", |row| &row.row);
        lines.push(("row", format!("{row}, in {table}")));
        let tie = explanation.row.as_ref().and_then(|row| row.found.tie);
        lines.extend(tie.map(|tie| ("tie", format!("{tie}, as for all aliases of this subscriber"))));
    }
    let Some(pool) = settings.relay.pools.iter().find(|pool| Some(&pool.name) == explanation.pool.as_ref()) else {
        let outcome = match &explanation.row {
            Some(row) => format!("none: the row's target ({}) is not configured, so the user gets 3002", row.target),
            None => "none: the user is unknown, and gets Experimental-Result 5001".into(),
        };
        lines.push(("pool", outcome));
        return lines;
    };
    let target = explanation.row.as_ref().and_then(|row| match row.found.target {
        OF_ROUTE => route.target.as_ref(),
        _ => Some(&row.target),
    });
    let is_pinned = target.is_some_and(|target| !settings.relay.has_pool(target));
    let order = match pool.balance {
        Balance::Load if !is_pinned => "shared by weight and load",
        _ => "the first that is up",
    };
    lines.push(("pool", pool.name.clone()));
    lines.push(("servers", format!("{} ({order})", explanation.servers.join(", "))));
    lines.extend(pool.alias.clone().map(|alias| ("seen as", alias)));
    lines.extend(settings.relay.rewrites_for_pool(&pool.name).map(|(_, rule)| ("rewrite", rule.in_full())));
    lines.push(("priority", explanation.priority.to_string()));
    lines
}

/// As the relay would use them, so rows in Redis that it ignores are no error.
fn load_tables(settings: &Settings) -> Result<Vec<Arc<Table>>, LoadError> {
    start_logging(LogFormat::Text, LevelFilter::INFO);
    let targets = settings.relay.targets();
    let load = |table| {
        let source = Source::inspect(table, &targets)?;
        source.check_loaded().map(|()| source.table())
    };
    settings.tables.iter().map(load).collect()
}
