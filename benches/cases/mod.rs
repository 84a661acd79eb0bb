//! The transactions of the core that are both timed and counted.

#[path = "../../tests/core/editing.rs"]
mod editing;
#[path = "../../tests/core/rig.rs"]
pub mod rig;

use std::time::Duration;

use rig::Rig;

pub const BATCH: u32 = 32;

/// A relay for the case, and batches of requests to give it in turn.
pub fn prepare(case: &str) -> (Rig, Vec<Vec<u8>>) {
    let mut settings = if case == "edited" { editing::settings() } else { rig::settings() };
    settings.clients[0].max_rate = (case == "refused").then_some(1);
    let mut rig = Rig::new(settings, Vec::new(), if case == "crossing" { 2 } else { 1 });
    rig.latency = Duration::from_micros(100);
    (rig, (0..256).map(|batch| rig::uars(batch * BATCH..(batch + 1) * BATCH)).collect())
}
