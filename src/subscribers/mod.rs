//! Identities, the table that says which HSS holds each, and the table's sources.

mod assignment;
mod builder;
mod compare;
mod doubts;
mod error;
mod exact;
mod expression;
mod file;
mod identity;
mod number;
mod place;
mod progress;
mod ranges;
mod redis;
mod rules;
mod selector;
mod shrink;
mod sought;
mod source;
mod table;
mod targets;
mod ties;
mod wildcards;

#[cfg(feature = "internals")]
pub use self::redis::table_from_snapshot;
pub use self::redis::{Editor, Import, Reach};
pub use assignment::Tie;
pub use compare::compare;
pub use error::LoadError;
pub use exact::Key;
pub use file::{User, read_users};
pub use identity::Identity;
pub use shrink::MaxShrink;
pub use sought::Sought;
pub use source::{Location, Source, TableSettings, describe_size};
pub use table::{Explained, Found, Scratch, Table};
pub use targets::{OF_ROUTE, Untargeted};

/// A table from the bytes of a file.
#[cfg(feature = "internals")]
pub fn table_from_csv(bytes: &[u8], targets: &[String]) -> Result<Table, LoadError> {
    let (input, targets) = (std::io::Cursor::new(bytes), targets::Targets::new(targets));
    file::read("table.csv", input, targets, file::ignore).map(|loaded| loaded.table)
}
