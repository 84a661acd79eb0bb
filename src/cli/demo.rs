//! `diagate demo`: the relay, simulated HSSs and simulated CSCFs in one process.

use std::error::Error;
use std::io::{Write, stdout};
use std::net::SocketAddr;
use std::process::ExitCode;

use super::runtime::{Interrupts, block_on};
use crate::admin::{self, Admin};
use crate::net::transport::{Address, Listener, SocketOptions};
use crate::net::{self, Endpoint, Node};
use crate::relay::{self, ClientSettings, PoolSettings, ServerSettings};
use crate::routing::RouteSettings;
use crate::sim::demo;
use crate::sim::driver::{Options, Running, Way};
use crate::sim::hss::Hss;
use crate::sim::load::{Load, Report};
use crate::time::Time;

const EXAMPLES: &str = "\
Examples:
  diagate demo
  diagate demo --keep-running --admin 127.0.0.1:9868     for the status page, `diagate status` or Prometheus";

const ANY_PORT: &str = "tcp://127.0.0.1:0";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Repeat the storm until interrupted
    #[arg(long)]
    keep_running: bool,
    /// Where to serve the status page and metrics. Port 0 takes a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0")]
    admin: SocketAddr,
}

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    block_on(async {
        let mut interrupts = Interrupts::new()?;
        tokio::select! {
            outcome = play(&args) => outcome,
            () = interrupts.next() => Ok(ExitCode::SUCCESS),
        }
    })
}

async fn play(args: &Args) -> Result<ExitCode, Box<dyn Error>> {
    let (hss, mut ways, mut servers) = (Hss::new(&demo::servers()), Vec::new(), Vec::new());
    for (index, server) in hss.servers.iter().enumerate() {
        let listener = Listener::bind(&ANY_PORT.parse()?, &SocketOptions::default())?;
        servers.push((server.origin.host.clone(), listener.local_address()));
        ways.push((index, Way::Listen(listener)));
    }
    let _hss = Running::start(hss, ways, Options::default(), |_| {})?;
    let node = Node::start(relay_settings(ANY_PORT.parse()?, servers)).await?;
    let admin = Admin::start(node.clone(), admin::Options { address: Some(args.admin), ..Default::default() }).await?;

    writeln!(stdout(), "{}\nStatus page: http://{}/", demo::introduction(), admin.address().unwrap_or(args.admin))?;
    loop {
        writeln!(stdout(), "\n{}", demo::PROGRESS_HEADER)?;
        let report = storm(&node.addresses()[0]).await?;
        write!(stdout(), "\n{}", demo::summary(&report)?)?;
        if !args.keep_running {
            writeln!(stdout(), "Next: `diagate demo --keep-running` to watch the status page, or `diagate init`.")?;
            node.shutdown().await;
            return Ok(if report.lost + report.wrong_answers == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE });
        }
    }
}

/// One pool, and every default.
fn relay_settings(listen: Address, servers: Vec<(String, Address)>) -> net::Settings {
    let endpoint = |address| Endpoint { address, options: SocketOptions::default() };
    let realm = demo::servers().realm;
    let mut relay = relay::Settings::new(&format!("dra1.{realm}"), &realm);
    let listed = servers.iter().map(|(host, address)| ServerSettings::new(host, &address.to_string()));
    relay.pools.push(PoolSettings::new("east", listed.collect()));
    relay.clients.push(ClientSettings::new(&format!("*.{realm}")));
    relay.routes.push(RouteSettings { realm: Some(realm), pool: Some("east".into()), ..Default::default() });
    net::Settings {
        listeners: vec![endpoint(listen)],
        dial: servers.into_iter().map(|(host, address)| (host, endpoint(address))).collect(),
        ..net::Settings::new(relay)
    }
}

async fn storm(relay: &Address) -> Result<Report, Box<dyn Error>> {
    let settings = demo::clients(fastrand::u64(..));
    let ways = (0..settings.clients).map(|client| (client, Way::Dial(relay.clone()))).collect();
    let mut shown = 0;
    let show_progress = move |load: &Load| {
        for row in load.series()[shown..].iter().filter_map(demo::progress) {
            // A closed output ends the demo at its summary.
            writeln!(stdout(), "{row}").ok();
        }
        shown = load.series().len();
    };
    let mut clients = Running::start(Load::new(settings, Time::ZERO), ways, Options::default(), show_progress)?;
    Ok(clients.finished().await?.into_report()?)
}
