//! The subscriber table, from a CSV file's bytes to lookups.

mod files;
mod precedence;
mod reference;

use diagate::internals::subscribers::{Found, Identity, Scratch, Table, table_from_csv};

const TARGETS: [&str; 3] = ["east", "west", "hss1.ims.example.org"];

fn load(csv: impl AsRef<[u8]>) -> Result<Table, String> {
    table_from_csv(csv.as_ref(), &TARGETS.map(String::from)).map_err(|error| error.to_string())
}

fn with_header(rows: &str) -> Result<Table, String> {
    load(format!("identity,target,priority\n{rows}"))
}

/// As the relay looks it up.
fn find(table: &Table, identity: Identity) -> Option<Found> {
    let scratch = &mut Scratch::default();
    table.find(table.prepare(identity, scratch), identity, scratch)
}

fn outcome(found: Found) -> (&'static str, Option<u8>) {
    (TARGETS[found.target], found.priority)
}
