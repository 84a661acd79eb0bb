//! `diagate hss`: the simulated HSS.

use std::collections::BTreeMap;
use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::value_parser;

use super::runtime::{Interrupts, block_on};
use super::simulator::{self, TlsArgs, parse_change, parse_duration, parse_name, parse_rate, parse_share};
use crate::net::transport::{Address, Listener, SocketOptions};
use crate::sim::driver::{Running, Way};
use crate::sim::hss::parts::{Command, Pauses, Room, Stage, WhenFull};
use crate::sim::hss::{Behaviour, Counts, Demand, Hss, LoadReport, Overload, Parts, Preset, Scope, Settings, Sim};

const EXAMPLES: &str = "\
Examples:
  diagate hss                                      answers everything at once, on 127.0.0.1:3871
  diagate hss --servers 2 --capacity 1000          hss1 and hss2, on ports 3871 and 3872, which queue in silence
  diagate hss --capacity 1000 --report auto --load real
  diagate hss --servers 2 --preset pyhss           two servers that behave as PyHSS does
  diagate hss --stage cost=1ms --stage threads=2,mar=20ms,sar=20ms,spread=0.5
  diagate hss --connect tcp://127.0.0.1:3868       dials the relay";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to listen. Further servers take the next ports, or repeat this once for each. Port 0 takes a free one
    #[arg(long, value_name = "ADDRESS", default_value = "tcp://127.0.0.1:3871")]
    listen: Vec<Address>,
    /// Dial this node instead of listening; may be repeated
    #[arg(long, value_name = "ADDRESS", conflicts_with = "listen")]
    connect: Vec<Address>,
    /// The first server's Origin-Host; the others count on from it
    #[arg(long, default_value = "hss1.ims.example.org", value_parser = parse_name)]
    host: String,
    #[arg(long, default_value = "ims.example.org", value_parser = parse_name)]
    realm: String,
    /// The number of servers to play [default: one for each --listen]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=4096))]
    servers: Option<u16>,
    /// The Server-Name in UAAs and LIAs [default: none in a UAA, sip:scscf.REALM in an LIA]
    #[arg(long, value_name = "URI")]
    scscf: Option<String>,
    /// End each registration with an RTR this long after its SAR
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    rtr_after: Option<Duration>,
    /// Print the counts at the end as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    secrets: SecretArgs,
    #[command(flatten)]
    service: ServiceArgs,
    #[command(flatten)]
    parts: PartArgs,
    #[command(flatten)]
    reports: ReportArgs,
    #[command(flatten)]
    tls: TlsArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Authentication")]
struct SecretArgs {
    /// Every user's SIP Digest password
    #[arg(long, default_value = "secret")]
    password: String,
    /// Every user's key K for IMS AKA, as 32 hex digits [default: that of test set 1 in TS 35.208]
    #[arg(long, value_name = "HEX")]
    aka_key: Option<String>,
    /// The operator's key OP [default: that of the same test set]
    #[arg(long, value_name = "HEX")]
    aka_op: Option<String>,
    /// OPc, instead of OP
    #[arg(long, value_name = "HEX", conflicts_with = "aka_op")]
    aka_opc: Option<String>,
}

impl SecretArgs {
    /// The keys are parsed here because clap would repeat a mistyped one in its error.
    fn sim(&self) -> Result<Sim, String> {
        let parse = |option: &str, text: &Option<String>| {
            let Some(text) = text else { return Ok(None) };
            let is_key = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
            let key = u128::from_str_radix(text, 16).ok().filter(|_| is_key);
            key.map(Some).ok_or_else(|| format!("{option} must be 32 hex digits"))
        };
        let k = parse("--aka-key", &self.aka_key)?.unwrap_or(Sim::TEST_K);
        Ok(match parse("--aka-opc", &self.aka_opc)? {
            Some(opc) => Sim::with_opc(k, opc),
            None => Sim::with_op(k, parse("--aka-op", &self.aka_op)?.unwrap_or(Sim::TEST_OP)),
        })
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Service")]
struct ServiceArgs {
    /// The requests that each server serves in a second; more wait their turn. With parts, their costs are scaled to
    /// give this [default: no limit]
    #[arg(long, value_name = "N", value_parser = parse_rate)]
    capacity: Option<f64>,
    /// Change the capacity this long after the first request, as in 10s=500; may be repeated
    #[arg(long, value_name = "TIME=N", value_parser = |text: &str| parse_change(text, parse_rate), requires = "capacity")]
    capacity_at: Vec<(Duration, f64)>,
    /// A delay for every answer that uses up no capacity [default: none]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    latency: Option<Duration>,
    /// Change the latency this long after the first request, as in 10s=50ms; may be repeated
    #[arg(long, value_name = "TIME=TIME", value_parser = |text: &str| parse_change(text, parse_duration))]
    latency_at: Vec<(Duration, Duration)>,
    /// A further delay, at random up to this [default: none]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    jitter: Option<Duration>,
    /// Answer 3004 when this many requests are waiting
    #[arg(long, value_name = "N", requires = "capacity")]
    queue: Option<usize>,
    /// Answer every request at once with this Result-Code
    #[arg(long, value_name = "CODE", value_parser = value_parser!(u32).range(1000..6000))]
    result: Option<u32>,
    /// Answer watchdogs, but no requests
    #[arg(long, conflicts_with = "result")]
    no_answers: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Parts")]
struct PartArgs {
    /// A named kind of HSS. The options below add to it
    #[arg(long, value_enum, value_name = "NAME", group = "kind")]
    preset: Option<Preset>,
    /// A kind of HSS drawn at random, with one or two servers. Its parts are printed
    #[arg(long, value_name = "SEED", group = "kind")]
    random: Option<u64>,
    /// Threads with their own queue, as in threads=8,cost=10ms,mar=60ms; may be repeated. Further keys: uar, sar, lir,
    /// snr, other (costs; 0s skips the stage), spread=SIGMA, queues=one|in-turn|by-user,
    /// order=oldest|newest|newest-batch|random, shared, crowding=FACTOR, room=N|TIME, full=3004|5012|silence
    #[arg(long, value_name = "KEYS")]
    stage: Vec<Stage>,
    /// Stop all work for a time, again and again, as in 100ms/2s
    #[arg(long, value_name = "LENGTH/EVERY")]
    pauses: Option<Pauses>,
    /// Let answers leave together, this often
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    batches: Option<Duration>,
    /// Never answer these commands
    #[arg(long, value_enum, value_name = "COMMANDS", value_delimiter = ',')]
    never_answer: Vec<Command>,
    /// The share of users who are unknown
    #[arg(long, value_name = "PERCENT", value_parser = parse_share)]
    unknown_users: Option<f64>,
    /// The share of users who always get 5012
    #[arg(long, value_name = "PERCENT", value_parser = parse_share)]
    failing_users: Option<f64>,
    /// The share of requests that get 5012, whatever the load
    #[arg(long, value_name = "PERCENT", value_parser = parse_share)]
    failing_requests: Option<f64>,
    /// The share of requests that are dropped, whatever the load
    #[arg(long, value_name = "PERCENT", value_parser = parse_share)]
    dropped_requests: Option<f64>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Reports")]
struct ReportArgs {
    /// Send DOIC reports: loss=PERCENT, rate=N, or what keeps the server just full: auto (loss) or auto-rate
    #[arg(long, value_name = "WHAT", value_parser = parse_demand)]
    report: Option<Demand>,
    #[arg(long, value_enum, value_name = "TYPE", default_value = "host", requires = "report")]
    report_type: Scope,
    /// Withdraw the report this long after the first request
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "report")]
    report_for: Option<Duration>,
    /// Send Load reports: a Load-Value from 0 (full) to 65535 (idle), or real
    #[arg(long, value_name = "VALUE", value_parser = parse_load)]
    load: Option<LoadReport>,
}

fn parse_demand(text: &str) -> Result<Demand, &'static str> {
    match (text, text.split_once('=').map(|(algorithm, amount)| (algorithm, amount.parse()))) {
        ("auto", _) => Ok(Demand::AutoLoss),
        ("auto-rate", _) => Ok(Demand::AutoRate),
        (_, Some(("loss", Ok(percent @ ..=100)))) => Ok(Demand::Loss(percent)),
        (_, Some(("rate", Ok(rate)))) => Ok(Demand::Rate(rate)),
        _ => Err("write loss=PERCENT (0 to 100), rate=N, auto or auto-rate"),
    }
}

fn parse_load(text: &str) -> Result<LoadReport, &'static str> {
    match text {
        "real" => Ok(LoadReport::Real),
        _ => text.parse().map(LoadReport::Fixed).map_err(|_| "write a number from 0 to 65535, or real"),
    }
}

impl Args {
    fn settings(&self) -> Result<Settings, String> {
        let Args { service, reports, .. } = self;
        let (kind, drawn) = self.parts.random.map(Parts::random).unzip();
        let servers = self.servers.map(usize::from).or(drawn.filter(|_| self.listen.len() == 1));
        let servers = servers.unwrap_or(self.listen.len());
        let parts = self.parts(kind.or(self.parts.preset.map(Preset::parts)).unwrap_or_default(), servers);
        if self.listen.len() > 1 && self.listen.len() != servers {
            return Err("give --listen once, or once for each of --servers".into());
        }
        if !service.capacity_at.is_empty() && parts.nominal_capacity(servers).is_infinite() {
            return Err("--capacity-at needs a stage in which a UAR, MAR or SAR has a cost".into());
        }
        let measures = matches!(reports.report, Some(Demand::AutoLoss | Demand::AutoRate));
        if (measures || reports.load == Some(LoadReport::Real)) && parts.stages.is_empty() {
            return Err("reports of real load need --capacity, --preset or --stage".into());
        }
        let normal = if service.no_answers { Behaviour::Ignore } else { Behaviour::Serve };
        Ok(Settings {
            host: self.host.clone(),
            realm: self.realm.clone(),
            servers,
            parts,
            capacity_changes: simulator::in_order(service.capacity_at.clone()),
            latency_changes: simulator::in_order(service.latency_at.clone()),
            behaviour: service.result.map_or(normal, Behaviour::Fail),
            overload: reports.report.map(|demand| Overload {
                scope: reports.report_type,
                demand,
                lasts: reports.report_for,
            }),
            load: reports.load,
            password: self.secrets.password.clone(),
            sim: self.secrets.sim()?,
            scscf: self.scscf.clone(),
            terminate_after: self.rtr_after,
            seed: fastrand::u64(..),
            first_sequence: simulator::unix_millis(),
        })
    }

    /// `kind`, as the other options change it.
    fn parts(&self, kind: Parts, servers: usize) -> Parts {
        let Args { service, parts: given, .. } = self;
        let mut parts = Parts {
            stages: [kind.stages, given.stage.clone()].concat(),
            pauses: given.pauses.or(kind.pauses),
            batches: given.batches.or(kind.batches).filter(|period| !period.is_zero()),
            latency: service.latency.unwrap_or(kind.latency),
            jitter: service.jitter.unwrap_or(kind.jitter),
            never_answered: [kind.never_answered, given.never_answer.clone()].concat(),
            unknown_users: given.unknown_users.unwrap_or(kind.unknown_users),
            failing_users: given.failing_users.unwrap_or(kind.failing_users),
            failing_requests: given.failing_requests.unwrap_or(kind.failing_requests),
            dropped_requests: given.dropped_requests.unwrap_or(kind.dropped_requests),
        };
        match service.capacity {
            Some(capacity) if parts.stages.is_empty() => parts.stages = Parts::plain(capacity).stages,
            Some(capacity) => parts.scale_to(capacity, servers),
            None => {}
        }
        if let (Some(waiting), Some(stage)) = (service.queue, parts.stages.last_mut()) {
            (stage.room, stage.when_full) = (Some(Room::Waiting(waiting)), WhenFull::TooBusy);
        }
        parts
    }

    fn listen_address(&self, server: usize) -> Result<Address, String> {
        match self.listen.get(server) {
            Some(address) => Ok(address.clone()),
            None if self.listen[0].port() == 0 => Ok(self.listen[0].clone()),
            None => u16::try_from(usize::from(self.listen[0].port()) + server)
                .map(|port| self.listen[0].with_port(port))
                .map_err(|_| "the servers' ports would pass 65535".into()),
        }
    }
}

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    let hss = block_on(serve(&args))?;
    let mut out = io::stdout().lock();
    if args.json {
        let counts: BTreeMap<_, _> = hss.servers.iter().map(|server| (&server.origin.host, &server.counts)).collect();
        writeln!(out, "{}", serde_json::to_string(&counts)?)?;
    } else {
        hss.servers.iter().try_for_each(|server| print_counts(&mut out, &server.origin.host, &server.counts))?;
    }
    Ok(ExitCode::SUCCESS)
}

async fn serve(args: &Args) -> Result<Hss, Box<dyn Error>> {
    let settings = args.settings()?;
    if args.parts.random.is_some() || args.parts.preset.is_some() {
        eprintln!("its parts: --servers {} {}", settings.servers, settings.parts);
    }
    let hss = Hss::new(&settings);
    let options = args.tls.options(args.listen.iter().chain(&args.connect))?;
    let mut interrupts = Interrupts::new()?;
    let (mut ways, mut lines) = (Vec::new(), String::new());
    for (index, server) in hss.servers.iter().enumerate() {
        if args.connect.is_empty() {
            let listener = Listener::bind(&args.listen_address(index)?, &SocketOptions::default())?;
            lines += &format!("{} listening on {}\n", server.origin.host, listener.local_address());
            ways.push((index, Way::Listen(listener)));
        }
        for address in &args.connect {
            lines += &format!("{} dialling {address}\n", server.origin.host);
            ways.push((index, Way::Dial(address.clone())));
        }
    }
    io::stdout().write_all(lines.as_bytes())?;
    Ok(interrupts.attend(Running::start(hss, ways, options, |_| {})?).await?.model)
}

fn print_counts(out: &mut impl Write, host: &str, counts: &Counts) -> io::Result<()> {
    let Counts { requests, uar, mar, sar, lir, retransmitted, served, failed, dropped, .. } = counts;
    writeln!(out, "{host}: {requests} requests ({uar} UAR, {mar} MAR, {sar} SAR, {lir} LIR; {retransmitted} with T)")?;
    writeln!(
        out,
        "  {served} served, {failed} failed, {dropped} dropped; longest queue {}; {} overload reports",
        counts.longest_queue, counts.overload_reports
    )?;
    if counts.rtr_sent > 0 {
        writeln!(out, "  {} RTRs sent, answered with {:?}", counts.rtr_sent, counts.rtr_answers)?;
    }
    Ok(())
}
