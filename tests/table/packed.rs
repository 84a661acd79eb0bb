//! gzip and xlsx.

use std::io::{Cursor, Write};

use diagate::internals::subscribers::{Identity, Untargeted};
use flate2::write::GzEncoder;
use rust_xlsxwriter::Workbook;

use crate::{find, inspect, load, outcome};

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = GzEncoder::new(Vec::new(), flate2::Compression::default());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

/// Cells are between commas, and those that start with `#` are stored as numbers.
fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    let mut workbook = Workbook::new();
    for (name, text) in sheets {
        let sheet = workbook.add_worksheet().set_name(*name).unwrap().set_hidden(*name == "Hidden");
        for (row, line) in (0..).zip(text.lines()) {
            for (column, cell) in (1..).zip(line.split(',')) {
                match cell.strip_prefix('#') {
                    Some(number) => sheet.write(row, column, number.parse::<f64>().unwrap()).unwrap(),
                    None => sheet.write(row, column, cell).unwrap(),
                };
            }
        }
    }
    workbook.save_to_buffer().unwrap()
}

#[test]
fn gzip_loads_whole_or_not_at_all() {
    let rows = |users: std::ops::Range<u32>| users.map(|n| format!("00101{n:010},49{n:08},east\n")).collect::<String>();
    let packed =
        [gzip(format!("imsi,msisdn,target\n{}", rows(0..9_000)).as_bytes()), gzip(rows(9_000..20_000).as_bytes())];
    let packed = packed.concat();
    let table = load(&packed).unwrap();
    assert!(table.rows() == 40_000 && table.memory_bytes() <= 40 * table.rows());
    assert_eq!(find(&table, Identity::from_text("tel:+4900019999")).map(outcome), Some(("east", None)));
    for length in [5, packed.len() / 3, packed.len() - 1] {
        assert!(load(&packed[..length]).unwrap_err().contains("cut off or damaged"));
    }
    assert!(load(gzip(&packed)).unwrap_err().contains("packed twice"));
}

#[test]
fn every_visible_sheet_with_a_header_is_read() {
    let file = workbook(&[
        (
            "East",
            "Subscribers of the east\n\nIMSI,MSISDN,HSS,Priority\n001010000000001,#15550100001,east,#1,a note\n,,,",
        ),
        ("Hidden", "IMSI,HSS\n001010000000001,west"),
        ("Notes", "Ask before you change this"),
        ("West", "target,imsi\nwest,#262011234567890"),
    ]);
    let (table, warnings) = inspect(file, Untargeted::None).unwrap();
    let found = ["tel:+15550100001", "001010000000001", "262011234567890"];
    let expected = [("east", Some(1)), ("east", Some(1)), ("west", None)];
    assert_eq!(found.map(|text| find(&table, Identity::from_text(text)).map(outcome)), expected.map(Some));
    assert_eq!(warnings, [r#"1 of sheet 3: the sheet "Notes" has no header, and is left out"#]);
}

#[test]
fn errors_in_a_workbook_name_row_and_sheet() {
    let file = workbook(&[
        ("A", "imsi,target\n\n#1010000000001,east\n262011234567890,east"),
        ("B", "imsi,target\n262011234567890,west"),
    ]);
    let error = load(&file).unwrap_err();
    let lines: Vec<_> = error.lines().collect();
    assert!(lines[0].starts_with(r#"table.csv:3: "1010000000001" is too short for an IMSI"#), "{error}");
    assert!(lines[1].starts_with("table.csv:2 of sheet 2: ") && lines[1].ends_with("east on line 4"), "{error}");
    assert!(load(&file[..file.len() / 2]).unwrap_err().contains("damaged"));
    assert!(load(workbook(&[("A", "a,b")])).unwrap_err().contains("has no column \"identity\""));
}

#[test]
fn what_unpacks_to_too_much_is_refused() {
    let empty_lines = vec![b'\n'; 24 << 20];
    let error = load(gzip(&[b"identity,target\n", &empty_lines[..]].concat())).unwrap_err();
    assert!(error.contains("more than 250 times its size"), "{error}");

    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    archive.start_file("xl/sharedStrings.xml", zip::write::SimpleFileOptions::default()).unwrap();
    archive.write_all(&empty_lines).unwrap();
    let error = load(archive.finish().unwrap().into_inner()).unwrap_err();
    assert!(error.contains("more than 250 times its size"), "{error}");
}
