//! What the relay shows of itself: counters, snapshots, traces, captures and the log.

pub mod capture;
pub mod describe;
pub mod endings;
pub mod incidents;
pub mod log;
pub mod snapshot;
pub mod stats;
pub mod trace;

use std::collections::VecDeque;

use self::capture::Taps;
use self::endings::Endings;
use self::log::LogLimit;
use self::snapshot::{Lookups, TraceEvent};
use self::stats::{Totals, Traffic};
use self::trace::Traces;

/// One worker's records. Nothing in it bears on what becomes of a request.
#[derive(Default)]
pub struct Observer {
    pub totals: Totals,
    pub endings: Endings,
    traffic: Vec<(String, Traffic)>,
    lookups: Vec<Lookups>,
    /// The share of recent time spent working.
    pub load: f64,
    pub log: LogLimit,
    /// Apart, so that clients and strangers cannot crowd out the news of a server.
    pub client_log: LogLimit,
    pub taps: Taps,
    pub traces: Traces,
    pub trace_events: VecDeque<(u8, TraceEvent)>,
}

impl Observer {
    /// The index of the counters with this label from the configuration.
    pub fn traffic_index(&mut self, label: &str) -> usize {
        self.traffic.iter().position(|(known, _)| known == label).unwrap_or_else(|| {
            self.traffic.push((label.into(), Traffic::default()));
            self.traffic.len() - 1
        })
    }

    #[inline]
    pub fn traffic(&mut self, index: usize) -> &mut Traffic {
        &mut self.traffic[index].1
    }

    #[inline]
    pub fn count_lookup(&mut self, table: usize, is_hit: bool) {
        if self.lookups.len() <= table {
            self.lookups.resize(table + 1, Lookups::default());
        }
        let lookups = &mut self.lookups[table];
        *if is_hit { &mut lookups.hits } else { &mut lookups.misses } += 1;
    }
}
