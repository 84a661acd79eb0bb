//! The load generator and the simulated HSS: models without I/O, and one driver that puts either on sockets.

mod codes;
mod connections;
pub mod demo;
pub mod driver;
pub mod hss;
pub mod load;
mod model;
mod origin;
pub mod page;
#[cfg(test)]
mod tests;

use std::f64::consts::TAU;

pub use connections::{Close, ConnectionId, Side};
pub use model::Model;

/// No request takes more than this many times its command's mean.
const LONGEST_TAIL: f64 = 30.0;

/// With a mean of 1, but for the cut tail.
fn lognormal(sigma: f64, random: &mut fastrand::Rng) -> f64 {
    if sigma == 0.0 {
        return 1.0;
    }
    let normal = (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (TAU * random.f64()).cos();
    (sigma * normal - sigma * sigma / 2.0).exp().min(LONGEST_TAIL)
}
