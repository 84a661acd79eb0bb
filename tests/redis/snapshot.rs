//! Starting from a local copy.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use diagate::internals::subscribers::{Identity, Import, TableSettings};

use crate::changes::provision;
use crate::server::Server;
use crate::{Instance, UNROUTABLE, import, import_file, set, settings, users, wait_until};

fn start(url: &str, snapshot: &Path) -> Instance {
    Instance::with(&TableSettings { snapshot: Some(snapshot.into()), ..settings(url) })
}

#[test]
fn known_users_are_routed_without_redis_and_changes_are_then_caught_up() {
    let (mut server, folder) = (Server::start(""), tempfile::tempdir().unwrap());
    let (url, path) = (server.url(), folder.path().join("table.snapshot"));
    let file = "imsi,msisdn,target,priority\n001010000000001,4930001,east,2\n001010000000002,4940*,west,\n";
    import_file(&url, file, &Import::default()).unwrap();
    let instance = start(&url, &path);
    wait_until("the snapshot", || path.exists());
    provision(
        &server,
        [("imsi:001010000000002".into(), None), ("a@X".into(), Some("east")), ("b@x".into(), Some("north"))],
    );
    instance.wait_for("b@x", Some(UNROUTABLE));
    let everybody = |instance: &Instance| {
        ["001010000000001", "tel:4930001", "tel:49401", "001010000000002", "a@x", "b@x"].map(|identity| {
            let row = instance.table().explain(Identity::from_text(identity))?;
            Some((row.row, row.target, row.found.priority, row.found.tie))
        })
    };
    let before = everybody(&instance);
    instance.0.save();
    drop(instance);
    assert_eq!((fs::metadata(&path).unwrap().mode() & 0o777, fs::read_dir(&folder).unwrap().count()), (0o600, 1));
    assert!(!String::from_utf8_lossy(&fs::read(&path).unwrap()).contains("4930001"));

    set(&url, "c@x", "west").unwrap();
    server.run("SAVE");
    server.kill();
    let instance = start(&url, &path);
    assert_eq!((everybody(&instance), instance.target("c@x"), instance.table().is_complete()), (before, None, false));
    server.resume();
    instance.wait_for("c@x", Some("west"));
    assert!(!server.query::<String>("INFO commandstats").contains("cmdstat_hscan"), "only the changes are read");

    instance.0.save();
    drop(instance);
    import(&url, "d@x,east\n").unwrap();
    start(&url, &path).wait_for("tel:4930001", None);
}

#[test]
fn a_copy_that_is_torn_corrupt_or_foreign_is_ignored_and_replaced() {
    let (mut server, folder) = (Server::start(""), tempfile::tempdir().unwrap());
    let (url, path) = (server.url(), folder.path().join("table.snapshot"));
    import(&url, &(users(20, "east") + "tel:+49*,west\n")).unwrap();
    start(&url, &path).0.save();
    let whole = fs::read(&path).unwrap();
    server.run("SAVE");
    server.kill();
    let rows = |bytes: &[u8], url: &str| {
        fs::write(&path, bytes).unwrap();
        start(url, &path).table().rows()
    };
    assert_eq!(rows(&whole, &url), 21);
    for at in (0..whole.len()).step_by(7) {
        let mut flipped = whole.clone();
        flipped[at] ^= 1;
        assert_eq!([rows(&whole[..at], &url), rows(&flipped, &url)], [0, 0], "at byte {at}");
    }
    assert_eq!(rows(&whole, &format!("{url}?table=other")), 0);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o666)).unwrap();
    assert_eq!(rows(&whole, &url), 0);

    server.resume();
    fs::write(&path, "somebody's notes").unwrap();
    start(&url, &path).0.save();
    assert_eq!(fs::read_to_string(path.with_added_extension("ignored")).unwrap(), "somebody's notes");
    server.kill();
    assert_eq!(start(&url, &path).table().rows(), 21);
}
