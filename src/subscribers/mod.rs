//! Identities, the table that says which HSS holds each, and the table's sources.

mod assignment;
mod builder;
mod error;
mod exact;
mod expression;
mod file;
mod identity;
mod number;
mod progress;
mod ranges;
mod redis;
mod rules;
mod selector;
mod source;
mod table;
mod wildcards;

pub use self::redis::Editor;
pub use error::LoadError;
pub use exact::Key;
pub use identity::Identity;
pub use source::{Location, Source};
pub use table::{Explained, Found, Scratch, Table};

/// A table from the bytes of a CSV file.
#[cfg(feature = "internals")]
pub fn table_from_csv(csv: &[u8], targets: &[String]) -> Result<Table, LoadError> {
    file::read("table.csv", std::io::Cursor::new(csv), &assignment::Targets::new(targets), |_, _| true)
}
