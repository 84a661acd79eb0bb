//! The subscriber table, from a CSV file's bytes to lookups.

mod files;
mod packed;
mod precedence;
mod reference;
mod subscribers;

use std::sync::Arc;

use diagate::internals::subscribers::{
    Found, Identity, Location, Scratch, Source, Table, TableSettings, Untargeted, table_from_csv,
};

const TARGETS: [&str; 3] = ["east", "west", "hss1.ims.example.org"];

fn load(csv: impl AsRef<[u8]>) -> Result<Table, String> {
    table_from_csv(csv.as_ref(), &TARGETS.map(String::from)).map_err(|error| error.to_string())
}

/// With its warnings, from which the file's name is cut.
fn inspect(bytes: impl AsRef<[u8]>, untargeted: Untargeted) -> Result<(Arc<Table>, Vec<String>), String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let (settings, targets) =
        (TableSettings { untargeted, ..Location::File(file.path().into()).into() }, TARGETS.map(String::from));
    let unnamed = |text: String| text.replace(&format!("{}:", file.path().display()), "");
    let source = Source::inspect(&settings, &targets).map_err(|error| unnamed(error.to_string()))?;
    Ok((source.table(), source.warnings(&targets).iter().map(ToString::to_string).map(unnamed).collect()))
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
