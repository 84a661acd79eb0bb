//! A table in Redis. Each instance keeps all of it in memory, so no request ever waits for Redis.

mod address;
mod credentials;
mod editor;
mod fields;
mod follower;
mod import;
mod link;
mod replica;
mod saver;
mod sentinel;
mod snapshot;
mod store;
mod unusable;

use std::time::Duration;

pub use address::Address;
pub use editor::{Editor, Reach};
pub(super) use follower::{Following, Terms, follow};
pub use import::Import;

use super::assignment::Assignment;
use super::error::LoadError;
use super::selector::{Rule, Selector};
use super::table::Table;

/// For commands, which have time.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Reads the table once, and gives its rules too.
pub(super) fn read(address: &Address) -> Result<(Table, foldhash::HashMap<Rule, Assignment>), LoadError> {
    let read = || {
        let mut replica = replica::Replica::load(&mut store::Store::open(address, TIMEOUT)?, address, &[], || Ok(()))?;
        Ok(replica.state()?)
    };
    let state = read().map_err(|error: link::Error| LoadError::new(address, error))?;
    Ok((state.table, foldhash::HashMap::clone(&state.rules)))
}

/// Shows `each` the identities of the rows that can be used.
pub(super) fn visit(address: &Address, mut each: impl FnMut(&Selector)) -> Result<(), LoadError> {
    let mut fields = fields::Fields::default();
    let scanned = store::Store::open(address, TIMEOUT).and_then(|mut store| {
        store.scan(store::Hash::Rows, "*", |_, rows| {
            rows.iter().for_each(|(field, _)| _ = fields.read(field).map(|selector| each(&selector)));
            Ok(())
        })
    });
    scanned.map_err(|error| LoadError::new(address, error))
}

/// The table in the bytes of a snapshot of `redis://fuzz:6379`.
#[cfg(feature = "internals")]
pub fn table_from_snapshot(bytes: &[u8]) -> Result<Table, String> {
    let state = snapshot::decode(bytes, bytes.len() as u64, "redis://fuzz:6379")?;
    replica::Replica::resume(state).state().map(|state| state.table).map_err(|error| error.to_string())
}
