//! Many kinds of HSS, each in storms and below its capacity, and what the results come to.

use std::fmt;
use std::sync::Mutex;

use super::kind::{Calm, Kind, Onset, Storm};

/// As multiples of the capacity.
pub const STORMS: [f64; 3] = [2.0, 10.0, 50.0];

#[derive(Default)]
pub struct Survey {
    pub warm: Storms,
    pub cold: Storms,
    pub linked: Storms,
    pub capped: Storms,
    pub calm: Vec<Calm>,
}

#[derive(Default)]
pub struct Storms(Vec<Storm>);

impl Survey {
    /// `make` gives a kind and its storms. A line is printed for each, which shows when a test fails.
    pub fn of<T: Sync>(items: &[T], make: impl Fn(&T) -> (Kind, Vec<f64>) + Sync) -> Survey {
        let (items, survey) = (Mutex::new(items.iter()), Mutex::new(Survey::default()));
        let next = || items.lock().unwrap().next();
        let work = || {
            while let Some((kind, sizes)) = next().map(&make) {
                let warm: Vec<_> = sizes.iter().map(|&times| kind.storm(times, Onset::Warm)).collect();
                let [cold, linked, capped] =
                    [Onset::Cold, Onset::Linked, Onset::Capped].map(|onset| kind.storm(sizes[sizes.len() / 2], onset));
                let calm = kind.calm();
                let others = format!("cold {cold:.3?}\n  linked {linked:.3?}\n  capped {capped:.3?}");
                println!("{kind}\n  {sizes:?} {warm:.3?}\n  {others}\n  {calm:.4?}");
                let survey = &mut *survey.lock().unwrap();
                survey.warm.0.extend(warm);
                survey.cold.0.push(cold);
                survey.linked.0.push(linked);
                survey.capped.0.push(capped);
                survey.calm.extend(calm);
            }
        };
        std::thread::scope(|scope| {
            (0..std::thread::available_parallelism().map_or(1, usize::from)).for_each(|_| drop(scope.spawn(work)));
        });
        survey.into_inner().unwrap()
    }

    /// The share of the loads that the HSS carries alone of which 99.9% complete through the relay.
    pub fn unharmed(&self) -> f64 {
        share(&self.calm, |calm| calm.completed >= 0.999)
    }
}

impl Storms {
    /// The goodput that this share of the storms stay below.
    pub fn goodput(&self, quantile: f64) -> f64 {
        let mut all: Vec<_> = self.0.iter().map(|storm| storm.goodput).collect();
        all.sort_by(f64::total_cmp);
        all[(quantile * all.len() as f64) as usize]
    }

    /// The share of the storms in which every emergency and MPS registration completed.
    pub fn lossless(&self) -> f64 {
        share(&self.0, |storm| storm.priority_failures == 0)
    }

    /// The share in which their p99 kept within its bound.
    pub fn punctual(&self) -> f64 {
        share(&self.0, |storm| storm.priority_delay <= 1.0)
    }

    /// The share in which nine in ten refusals came at once.
    pub fn prompt(&self) -> f64 {
        share(&self.0, |storm| storm.prompt >= 0.9)
    }
}

/// It is 1 for a lone kind that carries no load by itself.
fn share<T>(all: &[T], holds: impl Fn(&T) -> bool) -> f64 {
    1.0 - all.iter().filter(|item| !holds(item)).count() as f64 / all.len().max(1) as f64
}

impl fmt::Display for Survey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Survey { warm, cold, linked, capped, .. } = self;
        for (name, storms) in [("warm", warm), ("cold", cold), ("linked", linked), ("capped", capped)] {
            let [median, tenth, first, worst] = [0.5, 0.1, 0.01, 0.0].map(|quantile| storms.goodput(quantile));
            let (count, ninety) = (storms.0.len(), share(&storms.0, |storm| storm.goodput >= 0.9));
            writeln!(
                f,
                "{name}, {count} storms: goodput median {median:.3}, p10 {tenth:.3}, p1 {first:.3}, worst {worst:.3}"
            )?;
            let (lossless, punctual, prompt) = (storms.lossless(), storms.punctual(), storms.prompt());
            writeln!(f, "  at 90% {ninety:.3}, lossless {lossless:.3}, punctual {punctual:.3}, prompt {prompt:.3}")?;
        }
        write!(f, "{} loads below capacity: unharmed {:.3}", self.calm.len(), self.unharmed())
    }
}
