//! One kind of HSS: what it can do by itself, and what it does behind the relay.

use std::fmt;

use diagate::internals::sim::hss::{self, Parts};
use diagate::internals::sim::load::{self, Population, Report, Scatter, Workload};

use crate::alone::alone;
use crate::setup::{Setup, completion_rate, during, load, seconds};
use crate::world::World;

/// Before a storm the load is half of the capacity, for so many seconds.
const CALM: f64 = 3.0;
/// Emergency and MPS registrations each take this share of the capacity in a storm.
const PRIORITY_LOAD: f64 = 0.1;

pub struct Kind {
    pub name: String,
    pub hss: hss::Settings,
    pub seed: u64,
    /// Registrations completed per second with the best fixed `max_pending`, and that number.
    pub capacity: f64,
    pub best_cap: u32,
    /// Of a request when the HSS has next to nothing to do, in seconds.
    pub idle_p99: f64,
    /// A storm lasts at least so many seconds.
    pub least_storm: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Onset {
    /// After a few seconds at half the capacity.
    Warm,
    /// As the relay starts.
    Cold,
    /// Warm, through two linked instances, of which each request takes either.
    Linked,
    /// Warm, with the best fixed `max_pending` in place of the adaptive limit.
    Capped,
}

/// What became of one storm.
#[derive(Debug)]
pub struct Storm {
    /// Completed registrations, as a share of capacity.
    pub goodput: f64,
    pub priority_failures: u64,
    /// Their p99 above idle, as a share of what is allowed.
    pub priority_delay: f64,
    /// The share of refusals that came at once.
    pub prompt: f64,
}

/// A load that the HSS alone carries.
pub struct Calm {
    name: &'static str,
    pub completed: f64,
}

fn fix_limit(setup: &mut Setup, cap: u32) {
    for server in &mut setup.relay.pools[0].servers {
        (server.adaptive_limit, server.max_pending) = (false, Some(cap));
    }
}

impl Kind {
    pub fn new(name: String, parts: Parts, servers: usize, seed: u64) -> Kind {
        let hss = hss::Settings { servers, ..parts.into() };
        let nominal = hss.parts.nominal_capacity(servers) * servers as f64 / 4.0;
        let mut kind = Kind { name, hss, seed, capacity: nominal, best_cap: 0, idle_p99: 0.0, least_storm: 0.0 };
        (kind.best_cap, kind.capacity) = kind.search();
        assert!(kind.capacity > 0.0, "{kind}");
        let idle = kind.registrations(&[(0.0, 0.03)], (500.0 / (0.03 * kind.capacity)).max(30.0));
        kind.idle_p99 =
            alone(&kind.hss, load::Settings { interval: seconds(1e4), ..idle }, seed).latency_us.unwrap().p99 / 1e6;
        kind
    }

    pub fn random(seed: u64) -> Kind {
        let (parts, servers) = Parts::random(seed);
        Kind::new(format!("--random {seed}"), parts, servers, seed)
    }

    /// Long enough for a telling count.
    fn duration(&self) -> f64 {
        (1500.0 / self.capacity).clamp(8.0, 100.0).round()
    }

    /// At these multiples of the capacity, not counting the users that the HSS refuses anyway.
    fn registrations(&self, loads: &[(f64, f64)], duration: f64) -> load::Settings {
        let full = self.capacity / (1.0 - self.hss.parts.unknown_users - self.hss.parts.failing_users);
        let rates: Vec<_> = loads.iter().map(|&(from, times)| (from, times * full)).collect();
        let population = Population { users: u32::MAX, ..Default::default() };
        load::Settings { population, ..load(Workload::Registration, &rates, duration) }
    }

    /// With calls beside them, if those are never answered.
    fn setup(&self, registrations: load::Settings) -> Setup {
        let duration = (registrations.warmup + registrations.duration).as_secs_f64();
        let calls = self.hss.parts.never_answered.contains(&hss::parts::Command::Lir);
        let calls = calls.then(|| load(Workload::Lir, &[(0.0, self.capacity / 2.0)], duration));
        Setup { seed: self.seed, ..Setup::new([self.hss.clone()], [registrations].into_iter().chain(calls)) }
    }

    /// Tries caps from the least that could keep the HSS busy, lower ones for as long as the lowest wins, and then closer
    /// around the best. The winner is measured anew, so that its luck does not count.
    fn search(&self) -> (u32, f64) {
        let (parts, servers) = (&self.hss.parts, self.hss.servers as f64);
        let with_cap = |cap: u32, duration: f64, seed| {
            let mut setup = Setup { seed, ..self.setup(self.registrations(&[(0.0, 1.5)], 2.0 + duration)) };
            fix_limit(&mut setup, cap);
            setup.relay.pools[0].queue_wait = Some(seconds(0.5));
            completion_rate(during(&World::new(setup).finish()[0], 2.0, 2.0 + duration))
        };
        let work: f64 =
            parts.stages.iter().map(|stage| (2 * stage.costs[0] + stage.costs[1] + stage.costs[2]).as_secs_f64()).sum();
        let away = parts.latency + parts.jitter + parts.batches.unwrap_or_default() + seconds(0.00025);
        let least = self.capacity / servers * (work + 4.0 * away.as_secs_f64());
        let brief = (self.duration() / 2.0).round().min((20_000.0 / self.capacity).ceil().max(2.0));
        let mut tried: Vec<(u32, f64)> = Vec::new();
        let mut best_of = |caps: &mut dyn Iterator<Item = f64>| {
            for cap in caps.map(|cap| cap.round().max(1.0) as u32) {
                if tried.iter().all(|&(known, _)| known != cap) {
                    tried.push((cap, with_cap(cap, brief, self.seed)));
                }
            }
            tried.iter().copied().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap()
        };
        let (mut rough, mut rate) =
            best_of(&mut [1.0, 1.4, 2.0, 4.0, 10.0, 25.0].into_iter().map(|factor| factor * least));
        // All of those may overflow a short queue, or crowd the server.
        let mut smallest = least;
        while smallest >= 1.5 && (rate == 0.0 || f64::from(rough) < smallest + 1.0) {
            smallest /= 1.5;
            (rough, rate) = best_of(&mut [smallest].into_iter());
        }
        let (best, _) = best_of(&mut [0.8, 1.2].into_iter().map(|factor| factor * f64::from(rough)));
        (best, with_cap(best, self.duration(), !self.seed))
    }

    pub fn storm(&self, times: f64, onset: Onset) -> Storm {
        // A storm has set in once it has outlasted any burst that could be served within the timeout.
        let set_in = 1.0 + 6.0 / (times - 1.0);
        let (lasts, share) = (self.duration().max(set_in + 3.0).max(self.least_storm).ceil(), PRIORITY_LOAD / times);
        let (calm, instances) =
            (if onset == Onset::Cold { 0.0 } else { CALM }, 1 + usize::from(onset == Onset::Linked));
        let mut registrations = self.registrations(&[(0.0, 0.5), (calm, times)], lasts);
        (registrations.population.emergency, registrations.population.mps) = (share, share);
        (registrations.warmup, registrations.scatter) = (seconds(calm), (instances > 1).then_some(Scatter::Random));
        let mut setup = Setup { instances, linked: true, ..self.setup(registrations) };
        if onset == Onset::Capped {
            fix_limit(&mut setup, self.best_cap);
        }
        let mut world = World::new(setup);
        let prompt = world.prompt_refusals(calm + set_in, calm + lasts);
        let report = world.finish().remove(0);
        let priority = [&report.classes.emergency, &report.classes.mps];
        let p99 = priority.map(|class| class.latency_us.unwrap().p99 / 1e6).into_iter().fold(0.0, f64::max);
        Storm {
            goodput: completion_rate(during(&report, calm + 1.0, calm + lasts)) / self.capacity,
            priority_failures: priority.iter().map(|class| class.counts.started - class.counts.completed).sum(),
            priority_delay: (p99 - self.idle_p99) / (2.0 * self.idle_p99).max(0.05),
            prompt,
        }
    }

    /// Each case is run at the highest of its loads that the HSS alone carries, if there is one.
    pub fn calm(&self) -> Vec<Calm> {
        let lasts = self.duration();
        let steady = |load| self.registrations(&[(0.0, load)], lasts);
        // So many seconds of work arrive within 10 ms, twice.
        let bursts = |work| {
            self.registrations(&[(0.0, 0.3), (3.0, 100.0 * work), (3.01, 0.3), (7.0, 100.0 * work), (7.01, 0.3)], 8.0)
        };
        let one_server = hss::Settings { servers: 1, ..self.hss.clone() };
        let cases = [
            ("steady from a cold start", &self.hss, [0.9, 0.7, 0.4].map(steady).to_vec()),
            ("bursts", &self.hss, [2.0, 0.5, 0.1].map(bursts).to_vec()),
            (
                "failover",
                &one_server,
                [0.45, 0.35, 0.2].map(steady).into_iter().filter(|_| self.hss.servers == 2).collect(),
            ),
        ];
        let run = |(name, hss, loads): (&'static str, &hss::Settings, Vec<load::Settings>)| {
            let in_time = |load: &load::Settings| load::Settings { timeout: seconds(4.0), ..load.clone() };
            let load =
                loads.into_iter().find(|load| self.share_completed(&alone(hss, in_time(load), self.seed)) == 1.0)?;
            let mut world = World::new(self.setup(load));
            // The relay's refusals then differ from the HSS's.
            world.setup.relay.clients[0].refusal_code = Some(5999);
            world.reload();
            world.run_to(3.0);
            if hss.servers < self.hss.servers {
                world.kill_server(0);
            }
            let report = world.finish().remove(0);
            Some(Calm { name, completed: self.share_completed(&report) })
        };
        cases.into_iter().filter_map(run).collect()
    }

    /// Of the registrations that the HSS does not refuse anyway.
    fn share_completed(&self, report: &Report) -> f64 {
        let ordinary = &report.classes.ordinary;
        let count = |result| ordinary.results.get(result).copied().unwrap_or(0);
        let own_failures =
            count("experimental_5001") + if self.hss.parts.failing_users > 0.0 { count("5012") } else { 0 };
        ordinary.counts.completed as f64 / (ordinary.counts.started - own_failures) as f64
    }
}

impl fmt::Debug for Calm {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {:.4}", self.name, self.completed)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Kind { name, capacity, best_cap, hss, .. } = self;
        let idle = 1e3 * self.idle_p99;
        write!(
            f,
            "{name}: {capacity:.0}/s at max_pending {best_cap}, idle p99 {idle:.0} ms; --servers {} {}",
            hss.servers, hss.parts
        )
    }
}
