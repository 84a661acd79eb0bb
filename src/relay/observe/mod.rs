//! What the relay shows of itself: counters, snapshots, traces and the log.

pub mod describe;
pub mod log;
pub mod snapshot;
pub mod stats;
pub mod trace;
