//! A request's life: classify, route, admit, forward, answer or fail over. No I/O; the time is passed in.

pub mod report;
mod settings;
pub mod stats;

pub use settings::{ClientSettings, Limits, PoolSettings, Resend, ServerSettings, Settings};
