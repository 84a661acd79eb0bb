//! The options of `diagate bench`, and the settings that they make.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;

use super::users::UserArgs;
use crate::cli::simulator::{self, TlsArgs, parse_change, parse_duration, parse_name, parse_rate, parse_share};
use crate::net::transport::Address;
use crate::sim::load::{MpsMark, Pace, Population, Scatter, Search, Settings, Workload};

const EXAMPLES: &str = "\
Examples:
  diagate bench                                    as many UARs as the relay on 127.0.0.1:3868 answers
  diagate bench --rate 5000                        the round trip at a steady rate
  diagate bench --workload registration --rate 5000 --emergency 1 --mps 1
  diagate bench --workload registration --imsi 001010000000001..001010000000100 --rate 4 --min-success 100
  diagate bench --workload registration --subscribers users.csv --find-rate --html report.html
  diagate bench --users 1000000 --mps 1 --targets east,west --write-subscribers bench-users.csv";

/// Beyond this, a closed loop's requests would not fit in memory.
const MAX_OUTSTANDING: u64 = 500_000;
/// Where a search begins: low enough for the slowest real HSS.
const FIRST_RATE: f64 = 10.0;
const TRIAL: Duration = Duration::from_secs(5);
const TRIAL_SUCCESS: f64 = 0.999;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The node to load. Repeat it to connect every CSCF to several, and fail over between them
    #[arg(long, value_name = "ADDRESS", default_value = "tcp://127.0.0.1:3868")]
    pub connect: Vec<Address>,
    /// The number of CSCFs
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u32).range(1..=60_000))]
    connections: u32,
    /// The first CSCF's Origin-Host; the others count on from it
    #[arg(long, default_value = "cscf1.ims.example.org", value_parser = parse_name)]
    host: String,
    #[arg(long, default_value = "ims.example.org", value_parser = parse_name)]
    realm: String,
    /// [default: --realm]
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
    /// The S-CSCF's name in MARs and SARs [default: sip:scscf.REALM:6060]
    #[arg(long, value_name = "URI", value_parser = parse_name)]
    scscf: Option<String>,
    #[command(flatten)]
    pub pace: PaceArgs,
    #[command(flatten)]
    phones: PhoneArgs,
    #[command(flatten)]
    pub users: UserArgs,
    #[command(flatten)]
    pub results: ResultArgs,
    #[command(flatten)]
    pub tls: TlsArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub struct ResultArgs {
    /// The share of procedures that must complete for exit status 0 [default: at least one, and no request lost; 99.9
    /// for a trial of --find-rate]
    #[arg(long, value_name = "PERCENT", value_parser = parse_share)]
    pub min_success: Option<f64>,
    /// Print the results as JSON, with a series of one entry a second
    #[arg(long)]
    pub json: bool,
    /// Also write them as a page with plots, which needs no other file
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Show no progress
    #[arg(long)]
    pub quiet: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Pace", group = clap::ArgGroup::new("open_loop").multiple(true))]
pub struct PaceArgs {
    /// Closed loop: the procedures that each CSCF keeps going
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u32).range(1..))]
    outstanding: u32,
    /// Open loop: the procedures to start each second, in all
    #[arg(long, value_name = "N", value_parser = parse_rate, conflicts_with = "outstanding", group = "open_loop")]
    rate: Option<f64>,
    /// Search for the highest rate that the node completes, in trials that begin at --rate or 10
    #[arg(long, conflicts_with_all = ["outstanding", "rate_at", "count"], group = "open_loop")]
    pub find_rate: bool,
    /// Change the rate this long after the first request, as in 5s=20000; may be repeated
    #[arg(long, value_name = "TIME=N", value_parser = |text: &str| parse_change(text, parse_rate), requires = "rate")]
    rate_at: Vec<(Duration, f64)>,
    /// Start procedures at random moments rather than evenly spaced
    #[arg(long, requires = "open_loop")]
    poisson: bool,
    /// Start this many procedures at once, at the same mean rate
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_OUTSTANDING as i64), requires = "open_loop")]
    burst: Option<u32>,
    /// Never busy-wait for the moment to send; latencies then include the time to wake up
    #[arg(long)]
    pub no_spin: bool,
    /// How long to start procedures for, after the warm-up [default: 10s; 5s for a trial; no limit with --count]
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
    /// The pause between the steps of a registration [default: 50ms with --rate or --find-rate, else none]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    gap: Option<Duration>,
    /// The mean time that a phone takes to answer its challenge, which varies as on a radio link [default: --gap]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    radio: Option<Duration>,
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
    /// Draw the same users and identifiers in every run [default: from the clock]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl Args {
    pub fn settings(&self) -> Result<Settings, String> {
        let Args { pace, phones, users, .. } = self;
        let rate = pace.rate.or(pace.find_rate.then(|| self.first_rate()));
        if phones.emergency + phones.mps > 1.0 {
            return Err("--emergency and --mps add up to more than 100%".into());
        }
        if self.connect.len() > 16 {
            return Err("--connect takes at most 16 addresses".into());
        }
        if rate.is_none() && u64::from(pace.outstanding) * u64::from(self.connections) > MAX_OUTSTANDING {
            return Err(format!("--outstanding times --connections must be at most {MAX_OUTSTANDING}"));
        }
        if phones.radio.is_some() && phones.workload != Workload::Registration {
            return Err("--radio needs --workload registration, since only that has a challenge".into());
        }
        if users.subscribers.is_some() && phones.mps > 0.0 && phones.mps_mark == MpsMark::Table {
            return Err("--mps-mark table needs a table from --write-subscribers, and cannot take --subscribers".into());
        }
        if pace.find_rate && pace.duration.is_some_and(|duration| duration < Duration::from_secs(1)) {
            return Err("--find-rate needs a --duration of at least 1s".into());
        }
        let defaults = Settings::default();
        let destination_realm = self.destination_realm.as_ref().unwrap_or(&self.realm);
        let (identities, user_count) = users.identities(users.domain.as_ref().unwrap_or(destination_realm))?;
        let usual_duration = if pace.find_rate { TRIAL } else { defaults.duration };
        Ok(Settings {
            host: self.host.clone(),
            realm: self.realm.clone(),
            destination_realm: destination_realm.clone(),
            destination_host: self.destination_host.clone(),
            clients: self.connections as usize,
            relays: self.connect.len(),
            scatter: self.scatter,
            workload: phones.workload,
            calls: phones.calls,
            scscf: self.scscf.clone(),
            burst: pace.burst.unwrap_or(1),
            pace: rate.map_or(Pace::Closed { outstanding: pace.outstanding as usize }, |per_second| Pace::Open {
                per_second,
                changes: simulator::in_order(pace.rate_at.clone()),
                poisson: pace.poisson,
            }),
            warmup: pace.warmup.unwrap_or(Duration::from_secs(pace.count.is_none().into())),
            duration: pace.duration.unwrap_or(if pace.count.is_some() { Duration::MAX } else { usual_duration }),
            count: pace.count.unwrap_or(u64::MAX),
            timeout: pace.timeout,
            gap: phones.gap.unwrap_or(if rate.is_some() { defaults.gap } else { Duration::ZERO }),
            radio: phones.radio,
            retries: phones.retries,
            retry_after: phones.retry_after,
            identities,
            domain: users.domain.clone(),
            auth: users.auth(),
            population: Population { users: user_count, emergency: phones.emergency, mps: phones.mps },
            mps_mark: phones.mps_mark,
            flag_first_only: phones.flag_first_only,
            doic: self.doic,
            seed: phones.seed.unwrap_or_else(|| fastrand::u64(..) ^ simulator::unix_millis()),
            ..defaults
        })
    }

    pub fn search(&self, settings: Settings) -> Search {
        let min_success = self.results.min_success.unwrap_or(TRIAL_SUCCESS);
        Search::new(settings, self.first_rate(), self.pace.poisson, min_success)
    }

    /// With less than a burst a second, a trial might have none.
    fn first_rate(&self) -> f64 {
        self.pace.rate.unwrap_or(FIRST_RATE.max(self.pace.burst.unwrap_or(1).into()))
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args as _, Command, FromArgMatches};

    use super::*;

    #[test]
    fn a_search_begins_with_at_least_one_burst_a_second() {
        let first_rate = |options: &str| {
            let matches = Args::augment_args(Command::new("bench")).get_matches_from(options.split(' '));
            Args::from_arg_matches(&matches).unwrap().first_rate()
        };
        let searches =
            ["bench --find-rate", "bench --find-rate --burst 200", "bench --find-rate --burst 200 --rate 50"];
        assert_eq!(searches.map(first_rate), [10.0, 200.0, 50.0]);
    }
}
