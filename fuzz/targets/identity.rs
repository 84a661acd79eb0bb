//! Any bytes as each kind of identity: their canonical forms, and lookups in a table with every form of row.
#![no_main]

use std::sync::LazyLock;

use diagate::internals::subscribers::{Found, Identity, Scratch, Table, table_from_csv};

const ROWS: &str = "identity,target\na@x,a\nsip:a@x,b\nsip:%21%25@x,c\ntel:+1,a\ntel:1;phone-context=x,b\nimsi:1,c\n\
    tel:+10..+19,a\nimsi:10..19,b\ntel:+2*,c\nimsi:2*,a\nsip:b!.*!@x,b\nsip:![a-c]+!@x,c\ntel:+3![0-9]!,a\n";

static TABLE: LazyLock<Table> =
    LazyLock::new(|| table_from_csv(ROWS.as_bytes(), &["a", "b", "c"].map(String::from)).unwrap());

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for identity in [Identity::Wildcarded(data), Identity::Msisdn(data), Identity::External(data)] {
        target(identity);
    }
    let (public, private) = (canonical(Identity::Public(data)), canonical(Identity::Private(data)));
    for (given, again) in
        [(Identity::Public(data), Identity::Public(&public)), (Identity::Private(data), Identity::Private(&private))]
    {
        assert_eq!(canonical(given), canonical(again), "a canonical form is not its own");
        assert_eq!(target(given), target(again), "the spelling changed the row");
    }
});

fn canonical(identity: Identity) -> Vec<u8> {
    let mut out = Vec::new();
    identity.write_canonical(&mut out);
    out
}

fn target(identity: Identity) -> Option<usize> {
    let (scratch, target) = (&mut Scratch::default(), |found: Found| found.target);
    let found = TABLE.find(TABLE.prepare(identity, scratch), identity, scratch).map(target);
    assert_eq!(found, TABLE.explain(identity).map(|explained| target(explained.found)), "explain disagrees");
    found
}
