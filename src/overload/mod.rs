//! Deciding what is served, what waits and what is refused. No I/O; the time is passed in.

mod bucket;
pub mod doic;
mod hitch;
mod limit;
pub mod load;
mod loss;
mod priority;
mod queue;
mod reporter;
mod reports;
mod retry;
mod users;

pub use bucket::{Pacer, PriorityBucket};
pub use hitch::Hitch;
pub use limit::Limit;
pub use priority::{LEVELS, Lane, Marks, PriorityPolicy, Rule, Stage};
pub use queue::{Applicant, Queue};
pub use reporter::Reporter;
pub use reports::{Passage, Reports, Subject};
pub use retry::RetryBudget;
pub use users::{Progress, Users};
