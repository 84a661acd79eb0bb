//! What a simulated HSS is made of, and how that is written on the command line.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use clap::ValueEnum;
use humantime::{format_duration, parse_duration};

use crate::wire::Kind;

/// UAR, MAR, UAR and SAR.
const REGISTRATION: [Command; 4] = [Command::Uar, Command::Mar, Command::Uar, Command::Sar];
const MAX_THREADS: usize = 10_000;
const MAX_COST: Duration = Duration::from_secs(3600);

/// With no stage, a server answers everything at once.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parts {
    /// A request passes them in order.
    pub stages: Vec<Stage>,
    pub pauses: Option<Pauses>,
    /// Answers, also those to watchdogs, leave together this often.
    pub batches: Option<Duration>,
    /// Added to every answer without using up capacity, as distance does.
    pub latency: Duration,
    /// The most that is added to the latency at random.
    pub jitter: Duration,
    pub never_answered: Vec<Command>,
    /// The share of users, 0 to 1, who get "user unknown" after the first stage.
    pub unknown_users: f64,
    /// The share of users who get 5012 after the first stage.
    pub failing_users: f64,
    /// The share of all requests, whatever the load, that get 5012 after the first stage.
    pub failing_requests: f64,
    /// The share that are dropped on arrival.
    pub dropped_requests: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Command {
    Uar,
    Mar,
    Sar,
    Lir,
    /// Sh's Subscribe-Notifications-Request.
    Snr,
    Other,
}

/// Threads, and the queue in front of them.
#[derive(Clone, Debug, PartialEq)]
pub struct Stage {
    pub threads: usize,
    /// The mean time that a thread takes, by [`Command`]. A command that costs nothing skips the stage.
    pub costs: [Duration; Command::COUNT],
    /// The sigma of the costs' lognormal distribution: 0 is even, and 1.5 has a heavy tail.
    pub spread: f64,
    pub queues: Queues,
    pub order: Order,
    /// Whether all servers use this one stage, as they do a database.
    pub shared: bool,
    /// How much longer all work takes for each waiting request per thread.
    pub crowding: f64,
    /// `None`: requests wait, however long ago their sender gave up.
    pub room: Option<Room>,
    pub when_full: WhenFull,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Queues {
    One,
    /// One for each thread, filled in turn.
    InTurn,
    /// One for each thread, chosen by the user.
    ByUser,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Order {
    Oldest,
    Newest,
    /// Up to a hundred of the newest are taken together, and served newest first.
    NewestBatch,
    Random,
}

/// When a stage is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Waiting(usize),
    /// A new request would wait longer than this.
    Wait(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum WhenFull {
    #[value(name = "3004")]
    TooBusy,
    #[value(name = "5012")]
    UnableToComply,
    Silence,
}

/// All work stops for `length`, once in `every`, which is longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pauses {
    pub length: Duration,
    pub every: Duration,
}

impl Command {
    pub const COUNT: usize = Command::Other as usize + 1;

    pub fn of(kind: Kind) -> Command {
        match kind {
            Kind::Uar => Command::Uar,
            Kind::Mar => Command::Mar,
            Kind::Sar => Command::Sar,
            Kind::Lir => Command::Lir,
            Kind::Snr => Command::Snr,
            _ => Command::Other,
        }
    }
}

impl Parts {
    /// One thread that serves so many requests a second, first come first served.
    pub fn plain(per_second: f64) -> Parts {
        let costs = [Duration::from_secs_f64(per_second.recip()); Command::COUNT];
        Parts { stages: vec![Stage { costs, ..Stage::default() }], ..Parts::default() }
    }

    /// The requests of registrations that each of so many servers could serve in a second, if its narrowest stage
    /// never idled and were never crowded.
    pub fn nominal_capacity(&self, servers: usize) -> f64 {
        let of_stage = |stage: &Stage| {
            let cost: Duration = REGISTRATION.iter().map(|&command| stage.costs[command as usize]).sum();
            let threads = stage.threads as f64 / if stage.shared { servers as f64 } else { 1.0 };
            threads * REGISTRATION.len() as f64 / cost.as_secs_f64()
        };
        self.stages.iter().map(of_stage).fold(f64::INFINITY, f64::min)
    }

    /// Makes all work quicker or slower, to give this [`Parts::nominal_capacity`].
    pub fn scale_to(&mut self, per_second: f64, servers: usize) {
        let factor = self.nominal_capacity(servers) / per_second;
        for cost in self.stages.iter_mut().flat_map(|stage| &mut stage.costs) {
            *cost = Duration::try_from_secs_f64(cost.as_secs_f64() * factor).map_or(*cost, |new| new.min(MAX_COST));
        }
    }
}

impl Default for Stage {
    fn default() -> Stage {
        Stage {
            threads: 1,
            costs: [Duration::ZERO; Command::COUNT],
            spread: 0.0,
            queues: Queues::One,
            order: Order::Oldest,
            shared: false,
            crowding: 0.0,
            room: None,
            when_full: WhenFull::TooBusy,
        }
    }
}

impl FromStr for Stage {
    type Err = String;

    /// As in `threads=8,cost=10ms,mar=60ms`. A later key overrides an earlier one.
    fn from_str(text: &str) -> Result<Stage, String> {
        let mut stage = Stage::default();
        for entry in text.split(',').map(str::trim) {
            let (key, value) = entry.split_once('=').unwrap_or((entry, ""));
            stage.set(key, value).map_err(|why| format!("{entry:?}: {why}"))?;
        }
        if stage.costs.iter().all(Duration::is_zero) {
            return Err("this stage has no work to do; give it a cost, as in cost=10ms or mar=60ms".into());
        }
        Ok(stage)
    }
}

impl Stage {
    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let time = || parse_duration(value).ok().filter(|time| *time <= MAX_COST).ok_or("write a time, as in 20ms");
        let factor = || value.parse().ok().filter(|n| (0.0..=3.0).contains(n)).ok_or("write a number from 0 to 3");
        match key {
            "threads" => {
                let threads = value.parse().ok().filter(|threads| (1..=MAX_THREADS).contains(threads));
                self.threads = threads.ok_or(format!("write a number from 1 to {MAX_THREADS}"))?;
            }
            "cost" => self.costs.fill(time()?),
            "spread" => self.spread = factor()?,
            "queues" => self.queues = choice(value)?,
            "order" => self.order = choice(value)?,
            "shared" => self.shared = value.is_empty().then_some(true).ok_or("this key takes no value")?,
            "crowding" => self.crowding = factor()?,
            "room" => {
                let room = value.parse().map(Room::Waiting).or_else(|_| time().map(Room::Wait));
                self.room = Some(room.map_err(|_| "write a number of waiting requests, or a time as in 20ms")?);
            }
            "full" => self.when_full = choice(value)?,
            _ => {
                let keys = "threads, cost, spread, queues, order, shared, crowding, room, full, or a command";
                let command: Command = choice(key).map_err(|commands| format!("the keys are {keys} ({commands})"))?;
                self.costs[command as usize] = time()?;
            }
        }
        Ok(())
    }
}

impl FromStr for Pauses {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Pauses, &'static str> {
        let times = text.split_once('/').and_then(|(a, b)| parse_duration(a).ok().zip(parse_duration(b).ok()));
        let pauses = times.map(|(length, every)| Pauses { length, every });
        let is_sound = |pauses: &Pauses| pauses.length < pauses.every && pauses.every <= MAX_COST;
        pauses.filter(is_sound).ok_or("write a length and a longer period, as in 100ms/2s")
    }
}

fn choice<T: ValueEnum>(text: &str) -> Result<T, String> {
    let names = || T::value_variants().iter().map(name).collect::<Vec<_>>().join(", ");
    T::from_str(text, true).map_err(|_| format!("write one of {}", names()))
}

fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

/// One word, which humantime's own form is not.
fn time(duration: Duration) -> String {
    format_duration(duration).to_string().replace(' ', "")
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let plain = Stage::default();
        let costs = Command::value_variants().iter().zip(self.costs).filter(|(_, cost)| !cost.is_zero());
        let room = self.room.map(|room| match room {
            Room::Waiting(count) => count.to_string(),
            Room::Wait(wait) => time(wait),
        });
        let traits = [
            (self.spread != plain.spread).then(|| format!("spread={}", self.spread)),
            (self.queues != plain.queues).then(|| format!("queues={}", name(&self.queues))),
            (self.order != plain.order).then(|| format!("order={}", name(&self.order))),
            self.shared.then(|| "shared".into()),
            (self.crowding != plain.crowding).then(|| format!("crowding={}", self.crowding)),
            room.map(|room| format!("room={room},full={}", name(&self.when_full))),
        ];
        write!(f, "threads={}", self.threads)?;
        let costs = costs.map(|(command, cost)| format!("{}={}", name(command), time(cost)));
        costs.chain(traits.into_iter().flatten()).try_for_each(|entry| write!(f, ",{entry}"))
    }
}

/// As the options of `diagate hss`.
impl fmt::Display for Parts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut options: Vec<_> = self.stages.iter().map(|stage| format!("--stage {stage}")).collect();
        options.extend(self.pauses.map(|pauses| format!("--pauses {}/{}", time(pauses.length), time(pauses.every))));
        let times = [("batches", self.batches.unwrap_or_default()), ("latency", self.latency), ("jitter", self.jitter)];
        for (option, value) in times.into_iter().filter(|(_, value)| !value.is_zero()) {
            options.push(format!("--{option} {}", time(value)));
        }
        options.extend(self.never_answered.iter().map(|command| format!("--never-answer {}", name(command))));
        let shares = [
            ("unknown-users", self.unknown_users),
            ("failing-users", self.failing_users),
            ("failing-requests", self.failing_requests),
            ("dropped-requests", self.dropped_requests),
        ];
        for (option, share) in shares.into_iter().filter(|(_, share)| *share > 0.0) {
            options.push(format!("--{option} {}", 100.0 * share));
        }
        f.write_str(&options.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stage_is_written_as_it_is_read() {
        for stage in (0..200).flat_map(|seed| Parts::random(seed).0.stages) {
            assert_eq!(stage.to_string().parse(), Ok(stage));
        }
    }

    #[test]
    fn a_bad_stage_is_refused_with_the_entry_at_fault() {
        for (text, expected) in [
            ("cost=1ms,threads=0", "\"threads=0\": write a number from 1"),
            ("mar=60", "\"mar=60\": write a time"),
            ("cost=1ms,order=lifo", "\"order=lifo\": write one of oldest, newest, newest-batch, random"),
            ("cost=1ms,spread=NaN", "\"spread=NaN\": write a number from 0 to 3"),
            ("thread=8", "\"thread=8\": the keys are threads, "),
            ("threads=8", "this stage has no work to do"),
        ] {
            let error = text.parse::<Stage>().unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
