//! One server's admission.

mod hitch;
mod limit;
mod queue;

pub use hitch::Hitch;
pub use limit::Limit;
pub use queue::{Applicant, Queue};
