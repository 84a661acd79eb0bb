//! The loop by which a simulated HSS decides how much traffic to ask for.

use std::time::Duration;

/// How often it decides.
pub const PERIOD: Duration = Duration::from_millis(100);
/// The backlog to aim for, in seconds of work: enough that the server seldom runs dry.
const TARGET_BACKLOG: f64 = 0.008;
/// The seconds in which to work off, or build up, the difference from that backlog.
const HORIZON: f64 = 0.25;
/// Fewer arrivals than this say too little about their rate, so the loop then takes a smaller step.
const TELLING_ARRIVALS: f64 = 200.0;
/// A loss report is in whole percent, and 100 would idle the server.
const LEAST_SHARE: f64 = 0.01;

/// What one period looked like.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub seconds: f64,
    pub arrivals: f64,
    pub capacity: f64,
    /// In seconds of work.
    pub backlog: f64,
}

impl Sample {
    /// Arrivals as a share of capacity.
    pub fn utilisation(&self) -> f64 {
        self.arrivals / (self.capacity * self.seconds)
    }

    /// The arrivals that would bring the backlog to its target, as a share of capacity.
    fn wanted(&self) -> f64 {
        (1.0 + (TARGET_BACKLOG - self.backlog) / HORIZON).max(0.1)
    }
}

#[derive(Debug)]
pub struct Control {
    /// The share of the offered traffic to let through.
    share: f64,
}

impl Control {
    pub fn new() -> Control {
        Control { share: 1.0 }
    }

    /// A relay that limits its pending requests hides how much is offered: arrivals then sit at capacity, and only
    /// the backlog moves the share, slowly. Without such a relay the share finds its level in a few periods.
    pub fn update(&mut self, sample: &Sample) {
        if self.share == 1.0 && sample.backlog <= TARGET_BACKLOG {
            return;
        }
        let correction = (sample.wanted() / sample.utilisation()).clamp(0.05, 4.0);
        let gain = (sample.arrivals.max(sample.capacity * sample.seconds) / TELLING_ARRIVALS).clamp(0.25, 0.5);
        self.share = (self.share * correction.powf(gain)).clamp(LEAST_SHARE, 1.0);
    }

    /// `None` if the server is not overloaded. Rounded down, as too much traffic only queues and too little is lost.
    pub fn loss(&self) -> Option<u32> {
        (self.share < 1.0).then_some((100.0 * (1.0 - self.share)) as u32)
    }

    /// For all reacting nodes together. `None` if the server is not overloaded.
    pub fn rate(&self, sample: &Sample) -> Option<f64> {
        (self.share < 1.0).then(|| sample.capacity * sample.wanted())
    }
}
