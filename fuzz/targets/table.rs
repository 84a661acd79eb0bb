//! Any bytes as a table's file, as its rows and as a cell: a table whose rows can be found and written out again, or a short error.
#![no_main]

use diagate::internals::subscribers::{Identity, Table, table_from_csv};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    load(data);
    load(&[b"imsi,msisdn,impi,impu,target,priority\n", data].concat());
    // One cell at a time, since few random rows get past all their cells.
    for column in ["imsi", "msisdn", "impi", "impu"] {
        let cell = String::from_utf8_lossy(data).replace('"', "\"\"");
        load(format!("{column},target\n\"{cell}\",a\n").as_bytes());
    }
    let Some(table) = load(&[b"identity,target,priority\n", data].concat()) else { return };
    let text = String::from_utf8_lossy(data);
    for explained in text.split([',', '\n']).filter_map(|field| table.explain(Identity::from_text(field))) {
        let again = format!("identity,target\n\"{}\",a\n", explained.row.replace('"', "\"\""));
        // A row that starts like a spreadsheet's mark for text would lose that mark.
        let is_marked = explained.row.starts_with(['\'', '=']);
        assert!(is_marked || load(again.as_bytes()).is_some(), "{:?} is not a row", explained.row);
    }
});

fn load(csv: &[u8]) -> Option<Table> {
    let loaded = table_from_csv(csv, &["a", "b"].map(String::from));
    if let Err(error) = &loaded {
        let error = error.to_string();
        assert!(error.lines().count() <= 21 && error.lines().all(|line| line.starts_with("table.csv:")), "{error}");
    }
    loaded.ok()
}
