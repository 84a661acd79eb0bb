//! A release's table and Redis dump still send each user where that release did.

use std::collections::BTreeSet;

use crate::harness::Folder;
use crate::releases;
use crate::server::Server;

fn read(folder: &Folder, name: &str) -> String {
    std::fs::read_to_string(folder.0.path().join(name)).unwrap()
}

/// What `explain` decided, without its remarks and layout.
fn decisions(explained: &str) -> Vec<(&str, &str)> {
    let lines = explained.lines().filter_map(|line| line.split_once(' '));
    let lines = lines.filter(|(key, _)| ["row", "pool", "servers", "priority"].contains(key));
    let remarks = [", in ", " (", ": ", ", from "];
    lines.map(|(key, text)| (key, remarks.iter().fold(text.trim(), |text, mark| before(text, mark)))).collect()
}

fn before<'a>(text: &'a str, mark: &str) -> &'a str {
    text.split_once(mark).map_or(text, |(start, _)| start)
}

#[track_caller]
fn assert_explained_as(folder: &Folder, config: &str, record: &str) {
    let record = read(folder, record);
    let cases: Vec<_> = record.split("## ").filter_map(|case| case.split_once('\n')).collect();
    assert_eq!(cases.len(), read(folder, "identities.txt").lines().count());
    for (identity, then) in cases {
        let now = folder.run(&format!("explain --config {config} {identity}")).success();
        assert!(decisions(then).len() >= 2, "{then}");
        assert_eq!(decisions(&now), decisions(then), "{identity}");
    }
}

/// With what the release saved, and redis.toml to name it.
fn restore(folder: &Folder) -> Server {
    std::fs::create_dir(folder.0.path().join("redis")).unwrap();
    std::fs::rename(folder.0.path().join("dump.rdb"), folder.0.path().join("redis/dump.rdb")).unwrap();
    let server = Server::start(&format!("--dir {}", folder.0.path().join("redis").display()));
    folder.write("redis.toml", read(folder, "table.toml").replace("table.csv", &server.url()));
    server
}

#[test]
fn a_table_gives_each_user_the_same_row_servers_and_priority() {
    for folder in releases() {
        folder.run("check --config table.toml").success();
        assert_explained_as(&folder, "table.toml", "table.explained");
    }
}

#[test]
fn a_redis_dump_has_the_same_rows_and_a_relay_serves_them() {
    for folder in releases() {
        let _server = restore(&folder);
        folder.run("check --config redis.toml").success();
        assert_explained_as(&folder, "redis.toml", "redis.explained");

        let then = read(&folder, "exported.csv");
        let now = folder.run("subscribers export --config redis.toml").success();
        let rows = |text: &str| text.lines().map(String::from).collect::<BTreeSet<_>>();
        // Since 0.2.0, an apostrophe keeps a spreadsheet from taking a row for a formula.
        assert_eq!(rows(&now), rows(&then.replace("\n=", "\n'=")));

        let config = read(&folder, "redis.toml");
        folder.configure(&config[config.find("[[pool]]").unwrap()..]);
        let (relay, count) = (folder.start(), then.lines().count() as u32 - 1);
        relay.await_metric("table_rows", count);
        // The dump's stream of changes goes on.
        relay.folder.run("subscribers set --config redis.toml later@ims.example.org west").success();
        relay.await_metric("table_rows", count + 1);
    }
}

#[test]
fn an_export_can_be_imported_again() {
    for folder in releases() {
        let server = restore(&folder);
        server.run("FLUSHALL");
        folder.run("subscribers import --config redis.toml exported.csv").success();
        assert_explained_as(&folder, "redis.toml", "redis.explained");
    }
}
