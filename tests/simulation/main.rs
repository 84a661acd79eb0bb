//! The relay between simulated CSCFs and HSSs, on a pretend network with a pretend clock.
//!
//! `cargo test --test simulation -- --nocapture` prints the figures.

mod alone;
mod any_hss;
mod calm;
mod faults;
mod links;
mod order;
mod random;
mod reports;
#[path = "../core/seeds.rs"]
mod seeds;
mod setup;
mod storm;
mod wire;
mod world;
