//! SCTP on a real kernel. `make test` runs this under tools/with-sctp and tools/isolated.

#[path = "../e2e/harness/mod.rs"]
pub mod harness;

mod association;
mod network;
mod relay;
