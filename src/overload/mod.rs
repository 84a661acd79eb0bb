//! Deciding what is served, what waits and what is refused. No I/O; the time is passed in.

mod bucket;
pub mod doic;
pub mod gate;
pub mod load;
mod priority;
mod retry;
mod users;

pub use bucket::{Pacer, PriorityBucket};
pub use priority::{LAST_LEVEL, LEVELS, Lane, Marks, PriorityPolicy, Rule, Stage};
pub use retry::RetryBudget;
pub use users::{Progress, Users};
