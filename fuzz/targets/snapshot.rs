//! Any bytes as a snapshot, and as each of its parts under a right checksum: a table that can be searched, or an error.
#![no_main]

use diagate::internals::subscribers::{Identity, table_from_snapshot};

const ENTRY: usize = 20;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((assignment, rest)) = data.split_first_chunk() else { return };
    let text = String::from_utf8_lossy(rest);
    let rules = text.lines().map(|rule| format!("[{rule:?},{}]", u64::from_le_bytes(*assignment)));
    let entries = &data[..data.len() / ENTRY * ENTRY];
    assert!(table_from_snapshot(&file(&head(""), &[])).is_ok());
    let with_rules = file(&head(&rules.collect::<Vec<_>>().join(",")), &[]);
    for bytes in [data, &file(data, &[]), &file(&head(""), entries), &with_rules] {
        if let Ok(table) = table_from_snapshot(bytes) {
            assert!(table.rows() <= data.len() as u64);
            text.lines().for_each(|line| drop(table.explain(Identity::from_text(line))));
        }
    }
});

fn head(rules: &str) -> Vec<u8> {
    let fixed = r#""source":"redis://fuzz:6379","position":{"generation":[49],"last_change":null},
        "updated_at":{"secs_since_epoch":1,"nanos_since_epoch":0},"numbered":{"plans":[true,true],"bare":true},
        "targets":["a","b"],"unusable":{"fields":[],"is_overflowing":false}"#;
    format!(r#"{{{fixed},"secret":{:?},"rules":[{rules}]}}"#, [7; 24]).into_bytes()
}

fn file(head: &[u8], entries: &[u8]) -> Vec<u8> {
    let body =
        [b"diagate snapshot", &1u32.to_le_bytes()[..], &(head.len() as u64).to_le_bytes(), head, entries].concat();
    [&body[..], &xxhash_rust::xxh3::xxh3_64(&body).to_le_bytes()].concat()
}
