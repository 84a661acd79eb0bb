//! Kinds of HSS: those with a name, and any number drawn at random.

use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;

use super::parts::{Command, Order, Parts, Pauses, Queues, Room, Stage, WhenFull};

/// Each is nominally good for 50 registrations a second, except PyHSS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Preset {
    /// 8 threads behind one queue
    Threads,
    /// One thread
    Serial,
    /// 40 slow threads
    Slow,
    /// A few requests take thirty times the mean
    HeavyTail,
    /// UAR and LIR come from a cache, and the rest wait for two database connections
    Cache,
    /// All servers wait for one database
    SharedDatabase,
    /// A queue for each thread
    PerThread,
    /// The newest request is served first
    Newest,
    /// Slows down when crowded
    Crowded,
    /// Stops for 150 ms every 2 s
    Pauses,
    /// Answers leave together every 100 ms
    Batches,
    /// 50 ms away
    Distant,
    /// Answers 3004 when a request would wait over 20 ms
    Busy,
    /// Answers 5012 then
    Failing,
    /// Drops the request then
    Silent,
    /// PyHSS 2.0.0 with SQLite, as measured: about 10 registrations a second
    Pyhss,
}

const THREADS: &str = "threads=8,cost=10ms,mar=60ms,sar=80ms,spread=0.5";

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl Preset {
    pub fn parts(self) -> Parts {
        let stages = |stages: &[&str]| {
            let stages = stages.iter().map(|stage| stage.parse().expect("the presets are well written"));
            Parts { stages: stages.collect(), ..Parts::default() }
        };
        let threads = |more: &str| stages(&[&format!("{THREADS},{more}")]);
        match self {
            Preset::Threads => stages(&[THREADS]),
            Preset::Serial => stages(&["cost=1250us,mar=7500us,sar=10ms,spread=0.5"]),
            Preset::Slow => stages(&["threads=40,cost=50ms,mar=300ms,sar=400ms,spread=0.5"]),
            Preset::HeavyTail => threads("spread=1.5"),
            Preset::Cache => stages(&["threads=8,cost=1ms,spread=0.5", "threads=2,mar=20ms,sar=20ms,spread=0.5"]),
            Preset::SharedDatabase => {
                stages(&["threads=8,cost=2ms,spread=0.5", "threads=4,cost=2ms,mar=16ms,sar=20ms,spread=0.5,shared"])
            }
            Preset::PerThread => threads("queues=in-turn"),
            Preset::Newest => threads("order=newest"),
            Preset::Crowded => threads("crowding=0.25"),
            Preset::Pauses => {
                Parts { pauses: Some(Pauses { length: millis(150), every: millis(2000) }), ..stages(&[THREADS]) }
            }
            Preset::Batches => Parts { batches: Some(millis(100)), ..stages(&[THREADS]) },
            Preset::Distant => Parts { latency: millis(50), jitter: millis(5), ..stages(&[THREADS]) },
            Preset::Busy => threads("room=20ms,full=3004"),
            Preset::Failing => threads("room=20ms,full=5012"),
            Preset::Silent => threads("room=20ms,full=silence"),
            Preset::Pyhss => Parts {
                batches: Some(millis(100)),
                never_answered: vec![Command::Snr],
                ..stages(&["cost=15ms,mar=35ms,sar=39ms,lir=16ms,spread=0.3,order=newest-batch"])
            },
        }
    }
}

impl Parts {
    /// An HSS, and how many servers it has. Together they are nominally good for 10 to 10,000 registrations a second.
    pub fn random(seed: u64) -> (Parts, usize) {
        let draw = &mut Draw(Rng::with_seed(seed));
        let servers = draw.pick(&[1, 2, 2]);
        let per_second = 4.0 * draw.between(10.0, 10_000.0) / servers as f64;
        let mut narrow = draw.stage(per_second);
        let mut stages = Vec::new();
        if draw.chance(0.35) {
            // A front end with capacity to spare. What it serves from its cache skips the database behind it.
            let headroom = draw.between(1.5, 10.0);
            stages.push(draw.stage(headroom * per_second));
            if draw.chance(0.5) {
                [Command::Uar, Command::Lir].iter().for_each(|&cached| narrow.costs[cached as usize] = Duration::ZERO);
            }
            narrow.shared = servers > 1 && draw.chance(0.5);
        }
        if draw.chance(0.15) && narrow.threads > 1 {
            narrow.queues = draw.pick(&[Queues::InTurn, Queues::ByUser]);
        }
        if draw.chance(0.25) {
            narrow.order = draw.pick(&[Order::Newest, Order::NewestBatch, Order::Random]);
        }
        if draw.chance(0.2) {
            narrow.crowding = draw.pick(&[0.02, 0.05, 0.1, 0.2, 0.3]);
        }
        let mut alone = Parts { stages: vec![narrow], ..Parts::default() };
        alone.scale_to(per_second, servers);
        let mut narrow = alone.stages.remove(0);
        if draw.chance(0.3) {
            let waiting = Room::Waiting((narrow.threads as f64 * draw.between(0.5, 10.0)) as usize + 2);
            let wait = Room::Wait(draw.millis(10.0, 200.0));
            narrow.room = Some(draw.pick(&[waiting, wait]));
            narrow.when_full = draw.pick(WhenFull::value_variants());
        }
        stages.push(narrow);

        let mut parts = Parts { stages, ..Parts::default() };
        if draw.chance(0.15) {
            parts.pauses = Some(Pauses { length: draw.millis(20.0, 250.0), every: draw.millis(1500.0, 6000.0) });
        }
        if draw.chance(0.15) {
            parts.batches = Some(draw.millis(5.0, 100.0));
        }
        if draw.chance(0.4) {
            parts.latency = draw.millis(1.0, 80.0);
            parts.jitter = draw.pick(&[Duration::ZERO, parts.latency / 10]);
        }
        if draw.chance(0.1) {
            parts.never_answered.push(Command::Lir);
        }
        if draw.chance(0.15) {
            parts.unknown_users = draw.pick(&[0.01, 0.05, 0.2]);
        }
        if draw.chance(0.1) {
            parts.failing_users = draw.pick(&[0.01, 0.05, 0.2]);
        }
        (parts, servers)
    }
}

struct Draw(Rng);

impl Draw {
    fn chance(&mut self, share: f64) -> bool {
        self.0.f64() < share
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    /// Every order of magnitude is as likely as another.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.0.f64())
    }

    fn millis(&mut self, low: f64, high: f64) -> Duration {
        millis(self.between(low, high).round() as u64)
    }

    /// It has no more threads than leave a registration time to finish within a CSCF's timeouts.
    fn stage(&mut self, per_second: f64) -> Stage {
        let spread = self.pick(&[0.0, 0.25, 0.5, 0.5, 1.0, 1.5]);
        let longest_mean = 0.15 / (1.0 + 2.0 * spread);
        let threads = self.between(1.0, (per_second * longest_mean).clamp(1.0, 200.0)).round();
        let weights = match self.chance(0.2) {
            true => [1.0; 3],
            false => [self.between(0.05, 1.0), self.between(0.5, 1.5), self.between(0.5, 2.0)],
        };
        let unit = threads / per_second * 4.0 / (2.0 * weights[0] + weights[1] + weights[2]);
        let [light, mar, sar] = weights.map(|weight| Duration::from_secs_f64(weight * unit));
        Stage { threads: threads as usize, costs: [light, mar, sar, light, light, light], spread, ..Stage::default() }
    }
}
