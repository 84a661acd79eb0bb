//! Changing AVPs by the operator's rules. No I/O, no clock.
//!
//! A [`Rule`] is checked when it is made, so that applying it cannot break a message. A [`Rewriter`] applies rules.

mod apply;
mod commands;
mod dictionary;
mod rule;
mod shortcut;
mod substitution;

pub use apply::{Counts, Rewriter};
pub use commands::{Command, command_codes, command_name};
pub use dictionary::Path;
pub use rule::{Change, Messages, Rule, Value};
