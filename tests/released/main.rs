//! What earlier releases wrote or accepted, which every later one must open. Each release has a folder, and `record`
//! makes that release note there what it saw. A failure here breaks an upgrade: mend the code, never the folder.

mod configurations;
#[path = "../e2e/harness/mod.rs"]
pub mod harness;
#[path = "../redis/server.rs"]
pub mod server;
mod tables;

use std::path::{Path, PathBuf};

use harness::Folder;

/// For `server`.
const ROWS: &str = "diagate:v1:{subscribers}:rows";

fn home() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released")
}

fn files_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    folder.read_dir().unwrap().map(|entry| entry.unwrap().path())
}

/// A copy of one release's folder.
fn copy_of(release: &Path) -> Folder {
    let folder = Folder::new("");
    for file in files_in(release) {
        std::fs::copy(&file, folder.0.path().join(file.file_name().unwrap())).unwrap();
    }
    folder
}

fn releases() -> Vec<Folder> {
    let releases: Vec<_> = files_in(&home()).filter(|path| path.is_dir()).map(|path| copy_of(&path)).collect();
    assert!(!releases.is_empty());
    releases
}
