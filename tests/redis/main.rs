//! Subscriber tables in real Redis servers.

mod access;
mod changes;
mod commands;
#[path = "../e2e/harness/mod.rs"]
pub mod harness;
mod sentinel;
mod server;
mod snapshot;
mod ties;

use std::path::Path;
use std::sync::Arc;

use diagate::internals::subscribers::{
    Editor, Identity, Import, LoadError, Location, Reach, Scratch, Source, Table, TableSettings,
};
use harness::wait_until;

const TARGETS: [&str; 2] = ["east", "west"];
/// What a user who has a row, but no configured target, is taken to have.
const UNROUTABLE: &str = "3002";
const ROWS: &str = "diagate:v1:{subscribers}:rows";
const CHANGES: &str = "diagate:v1:{subscribers}:changes";

fn editor(url: &str) -> Editor {
    open_editor(url).unwrap()
}

fn open_editor(url: &str) -> Result<Editor, LoadError> {
    let Ok(Location::Redis(address)) = Location::parse(url, Path::new("")) else { panic!("{url} is no Redis URL") };
    Editor::open(&address, &TARGETS.map(String::from))
}

fn import(url: &str, rows: &str) -> Result<usize, LoadError> {
    import_file(url, &format!("identity,target,priority\n{rows}"), &Import::default())
}

fn import_file(url: &str, text: &str, options: &Import) -> Result<usize, LoadError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    editor(url).import(file.path(), options).map(|imported| imported.rows as usize)
}

fn set(url: &str, identity: &str, target: &str) -> Result<(), LoadError> {
    open_editor(url)?.set(identity, target, "", Reach::Identity).map(drop)
}

fn settings(url: &str) -> TableSettings {
    Location::parse(url, Path::new("")).unwrap().into()
}

fn users(count: usize, target: &str) -> String {
    (0..count).map(|n| format!("user{n}@x,{target}\n")).collect()
}

fn target_in(table: &Table, identity: &str) -> Option<&'static str> {
    let (identity, scratch) = (Identity::from_text(identity), &mut Scratch::default());
    table
        .find(table.prepare(identity, scratch), identity, scratch)
        .map(|found| *TARGETS.get(found.target).unwrap_or(&UNROUTABLE))
}

/// One relay's view of a table.
struct Instance(Source);

impl Instance {
    fn open(url: &str) -> Instance {
        Instance::with(&settings(url))
    }

    fn with(settings: &TableSettings) -> Instance {
        Instance(Source::serve(settings, &TARGETS.map(String::from)).unwrap())
    }

    fn table(&self) -> Arc<Table> {
        self.0.table()
    }

    fn target(&self, identity: &str) -> Option<&'static str> {
        target_in(&self.table(), identity)
    }

    #[track_caller]
    fn wait_for(&self, identity: &str, target: Option<&str>) {
        wait_until(identity, || self.target(identity) == target && self.table().is_complete());
    }

    #[track_caller]
    fn wait_for_doubt(&self) {
        wait_until("the table to be incomplete", || !self.table().is_complete());
    }

    fn fault(&self) -> String {
        self.0.check(&TARGETS.map(String::from)).unwrap_err().to_string()
    }
}

#[track_caller]
fn await_outcome(cscf: &mut harness::Peer, user: &str, outcome: (&str, u32)) {
    let uar = || harness::Message::cx(harness::UAR, user);
    harness::wait_until(&format!("{outcome:?} for {user}"), || cscf.ask(&uar()).outcome() == outcome);
}
