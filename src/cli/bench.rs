//! `diagate bench`: the load generator.

use std::error::Error;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::value_parser;

use super::runtime::{Interrupts, block_on};
use super::simulator::{self, TlsArgs, parse_change, parse_duration, parse_name, parse_rate, parse_share};
use crate::net::transport::Address;
use crate::sim::driver::{self, Running, Way};
use crate::sim::load::{Load, MpsMark, Pace, Population, Report, Scatter, Settings, Workload};
use crate::time::Time;

const EXAMPLES: &str = "\
Examples:
  diagate bench                                    as many UARs as the relay on 127.0.0.1:3868 answers
  diagate bench --rate 5000                        the round trip at a steady rate
  diagate bench --workload registration --rate 5000 --emergency 1 --mps 1
  diagate bench --users 1000000 --mps 1 --targets east,west --write-subscribers subscribers.csv";

/// Beyond this, a closed loop's requests would not fit in memory.
const MAX_OUTSTANDING: u64 = 500_000;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The node to load. Repeat it to connect every CSCF to several, and fail over between them
    #[arg(long, value_name = "ADDRESS", default_value = "tcp://127.0.0.1:3868")]
    connect: Vec<Address>,
    /// The number of CSCFs
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u32).range(1..=60_000))]
    connections: u32,
    /// The first CSCF's Origin-Host; the others count on from it
    #[arg(long, default_value = "cscf1.ims.example.org", value_parser = parse_name)]
    host: String,
    #[arg(long, default_value = "ims.example.org", value_parser = parse_name)]
    realm: String,
    /// Also the users' domain [default: --realm]
    #[arg(long, value_name = "REALM", value_parser = parse_name)]
    destination_realm: Option<String>,
    /// [default: none]
    #[arg(long, value_name = "HOST", value_parser = parse_name)]
    destination_host: Option<String>,
    /// Send each step of a registration to the next address or a random one, rather than all to one
    #[arg(long, value_enum, value_name = "TO", num_args = 0..=1, default_missing_value = "next")]
    scatter: Option<Scatter>,
    /// Announce DOIC, and obey loss reports by holding back ordinary procedures
    #[arg(long)]
    doic: bool,
    /// Print the results as JSON, with a series of one entry a second
    #[arg(long)]
    json: bool,
    /// Show no progress
    #[arg(long)]
    quiet: bool,
    #[command(flatten)]
    pace: PaceArgs,
    #[command(flatten)]
    phones: PhoneArgs,
    #[command(flatten)]
    tls: TlsArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Pace")]
struct PaceArgs {
    /// Closed loop: the procedures that each CSCF keeps going
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u32).range(1..))]
    outstanding: u32,
    /// Open loop: the procedures to start each second, in all
    #[arg(long, value_name = "N", value_parser = parse_rate, conflicts_with = "outstanding")]
    rate: Option<f64>,
    /// Change the rate this long after the first request, as in 5s=20000; may be repeated
    #[arg(long, value_name = "TIME=N", value_parser = |text: &str| parse_change(text, parse_rate), requires = "rate")]
    rate_at: Vec<(Duration, f64)>,
    /// Start procedures at random moments rather than evenly spaced
    #[arg(long, requires = "rate")]
    poisson: bool,
    /// Never busy-wait for the moment to send; latencies then include the time to wake up
    #[arg(long)]
    no_spin: bool,
    /// How long to start procedures for, after the warm-up [default: 10s, or no limit with --count]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// How many procedures to start, after the warm-up
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Procedures that begin in this time are not measured [default: 1s, or none with --count]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    warmup: Option<Duration>,
    /// A request that has no answer by then is lost
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    timeout: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Phones")]
struct PhoneArgs {
    /// The procedure that a phone carries out
    #[arg(long, value_enum, default_value = "uar")]
    workload: Workload,
    /// The share of procedures that are calls (LIR) instead
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = parse_share)]
    calls: f64,
    /// The pause between the steps of a registration [default: 50ms with --rate, else none]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    gap: Option<Duration>,
    /// The share of users whose UARs have the emergency flag
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = parse_share)]
    emergency: f64,
    /// Leave the flag out of a registration's second UAR
    #[arg(long)]
    flag_first_only: bool,
    /// The share of users who have priority service
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = parse_share)]
    mps: f64,
    /// How their requests show it
    #[arg(long, value_enum, value_name = "MARK", default_value = "drmp")]
    mps_mark: MpsMark,
    /// How many times a phone starts over after a failure
    #[arg(long, value_name = "N", default_value_t = 0)]
    retries: u8,
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    retry_after: Duration,
    /// The population from which users are drawn at random
    #[arg(long, value_name = "N", default_value_t = Population::default().users, value_parser = value_parser!(u32).range(1..))]
    users: u32,
    /// Write the population as a subscriber table, two rows a user, and send nothing
    #[arg(long, value_name = "FILE", requires = "users")]
    write_subscribers: Option<PathBuf>,
    /// The pools or servers among which that table deals the users out
    #[arg(long, value_name = "NAMES", value_delimiter = ',', default_value = "east", value_parser = parse_name)]
    targets: Vec<String>,
    /// Draw the same users and identifiers in every run [default: from the clock]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl Args {
    fn settings(&self) -> Result<Settings, String> {
        let Args { pace, phones, .. } = self;
        if phones.emergency + phones.mps > 1.0 {
            return Err("--emergency and --mps add up to more than 100%".into());
        }
        if self.connect.len() > 16 {
            return Err("--connect takes at most 16 addresses".into());
        }
        if pace.rate.is_none() && u64::from(pace.outstanding) * u64::from(self.connections) > MAX_OUTSTANDING {
            return Err(format!("--outstanding times --connections must be at most {MAX_OUTSTANDING}"));
        }
        let defaults = Settings::default();
        Ok(Settings {
            host: self.host.clone(),
            realm: self.realm.clone(),
            destination_realm: self.destination_realm.as_ref().unwrap_or(&self.realm).clone(),
            destination_host: self.destination_host.clone(),
            clients: self.connections as usize,
            relays: self.connect.len(),
            scatter: self.scatter,
            workload: phones.workload,
            calls: phones.calls,
            pace: pace.rate.map_or(Pace::Closed { outstanding: pace.outstanding as usize }, |per_second| Pace::Open {
                per_second,
                changes: simulator::in_order(pace.rate_at.clone()),
                poisson: pace.poisson,
            }),
            warmup: pace.warmup.unwrap_or(Duration::from_secs(pace.count.is_none().into())),
            duration: pace.duration.unwrap_or(if pace.count.is_some() { Duration::MAX } else { defaults.duration }),
            count: pace.count.unwrap_or(u64::MAX),
            timeout: pace.timeout,
            gap: phones.gap.unwrap_or(if pace.rate.is_some() { defaults.gap } else { Duration::ZERO }),
            retries: phones.retries,
            retry_after: phones.retry_after,
            population: Population { users: phones.users, emergency: phones.emergency, mps: phones.mps },
            mps_mark: phones.mps_mark,
            flag_first_only: phones.flag_first_only,
            doic: self.doic,
            seed: phones.seed.unwrap_or_else(|| fastrand::u64(..) ^ simulator::unix_millis()),
            ..defaults
        })
    }
}

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    let settings = args.settings()?;
    if let Some(path) = &args.phones.write_subscribers {
        write_subscribers(path, &settings, &args.phones.targets)?;
        return Ok(ExitCode::SUCCESS);
    }
    let report = block_on(generate(&args, settings))?;
    let text = if args.json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_string() };
    std::io::stdout().write_all(text.as_bytes())?;
    Ok(if report.lost == 0 && report.wrong_answers == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn write_subscribers(path: &Path, settings: &Settings, targets: &[String]) -> Result<(), String> {
    File::create(path)
        .and_then(|file| settings.population.write_table(BufWriter::new(file), &settings.destination_realm, targets))
        .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    eprintln!("wrote {} identities to {}", 2 * u64::from(settings.population.users), path.display());
    Ok(())
}

async fn generate(args: &Args, settings: Settings) -> Result<Report, Box<dyn Error>> {
    let options = driver::Options { spin: !args.pace.no_spin, ..args.tls.options(args.connect.iter())? };
    let addresses = args.connect.iter().cycle().take(settings.clients * settings.relays);
    let ways = addresses.cloned().map(Way::Dial).enumerate().collect();
    let (quiet, mut shown) = (args.quiet, 0);
    let show_progress = move |load: &Load| {
        while let Some(interval) = load.series().get(shown).filter(|_| !quiet) {
            eprintln!("{interval}");
            shown += 1;
        }
    };
    let mut interrupts = Interrupts::new()?;
    let finished =
        interrupts.attend(Running::start(Load::new(settings, Time::ZERO), ways, options, show_progress)?).await?;
    Ok(finished.into_report()?)
}
