//! Showing messages to the holder of the token: as they pass, and those that have failed lately.

mod live;
mod pcapng;
pub mod refused;
mod sieve;

pub(super) use live::start;
