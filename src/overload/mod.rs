//! Deciding what is served, what waits and what is refused. No I/O; the time is passed in.

mod priority;

pub use priority::{LEVELS, Lane, Marks, PriorityPolicy, Rule};
