//! The load generator and the simulated HSS: models without I/O, and one driver that puts either on sockets.

mod codes;
mod connections;
pub mod demo;
pub mod driver;
pub mod hss;
pub mod load;
mod model;
mod origin;
#[cfg(test)]
mod tests;

pub use connections::{Close, ConnectionId, Side};
pub use model::Model;

use crate::wire::Outcome;

/// How a result is written in reports.
fn outcome_label(outcome: Outcome) -> String {
    match outcome {
        Outcome::Result(code) => code.to_string(),
        Outcome::Experimental(code) => format!("experimental_{code}"),
        Outcome::None => "none".into(),
    }
}
