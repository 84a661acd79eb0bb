//! Files as people save them.

use std::io::Write;
use std::path::Path;

use diagate::internals::subscribers::{Identity, Location, Source, Untargeted};

use crate::{TARGETS, find, inspect, load, outcome, with_header};

const CLEAN: &str = "identity,target,priority\nsip:jürgen@x,east,1\ntel:+4930*,west,\nbob@x,hss1.ims.example.org,0\n";

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_way_of_saving_loads_like_the_clean_file() {
    let each_line = |change: &dyn Fn(&str) -> String| CLEAN.lines().map(|line| change(line) + "\n").collect::<String>();
    let texts = [
        CLEAN.to_string(),
        format!("\u{feff}{CLEAN}"),
        CLEAN.trim_end().to_string(),
        CLEAN.replace('\n', "\r\n") + "\x1a",
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " ,\u{a0}"),
        CLEAN.replace('\n', "\n\n,,\n  \n# a \"note, of sorts\n"),
        CLEAN.replace(",\n", "\n").replace(",1", ",1.0").replace(",0", ",0.0E+00").replace("east", "EAST"),
        CLEAN.replace("identity,target,priority", "IDENTITY,Target,PriorIty"),
        format!("sep=,\n\"Subscribers; east, west\",,\n5\" disk\n\n{CLEAN}"),
        format!("IMSI,MSISDN,HSS,priority\n{CLEAN}"),
        format!("{CLEAN}\u{feff}{CLEAN}"),
        each_line(&|line| format!("\"{}\"", line.replace(',', "\",\""))),
        each_line(&|line| format!(" \"{}\" ", line.replace(',', "\", \""))),
        each_line(&|line| line.rsplit(',').collect::<Vec<_>>().join(",")),
        each_line(&|line| format!("7,{line},note,")),
        CLEAN.replace("priority", "priority,note").replace(",1", ",1,\"two\n\nlines, \"\"quoted\"\"\""),
    ];
    let encoded = [
        utf16(&format!("\u{feff}{}", CLEAN.replace(',', "\t").replace('\n', "\r\n")), u16::to_le_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
    ];
    for file in texts.map(String::into_bytes).into_iter().chain(encoded) {
        let shown = String::from_utf8_lossy(&file);
        let table = load(&file).unwrap_or_else(|error| panic!("{error}\n{shown}"));
        let found = ["sip:j%C3%BCrgen@x", "tel:+49301", "bob@x"].map(|text| find(&table, Identity::from_text(text)));
        let expected = [("east", Some(1)), ("west", None), (TARGETS[2], Some(0))];
        assert_eq!((found.map(|found| found.map(outcome)), table.rows()), (expected.map(Some), 3), "{shown}");
    }
}

#[test]
fn errors_name_file_line_and_cause() {
    let rows = "a@x,east,\n\n2.62E+14,east,\na@X,west,\nb@x,eats,\nc@x,hss1,\nd@x,east,16\ne@x,,\n,east,\n\
        tel:+10..+19,east,\ntel:+15..+25,west,\ntel:+1*,east,\ntel:1*,west,\nsip:![0-9]{1,3}!@x,east,1\n\
        sip:!(!@x,east,\n#N/A,east,\nf@x,\"east\n";
    let expected = [
        r#"4: "2.62E+14" is a number that a spreadsheet has rounded; format the column as text and export it again"#,
        r#"5: "a@x" has two targets: west here and east on line 2"#,
        r#"6: unknown target "eats"; the nearest pool or server is "east""#,
        r#"7: unknown target "hss1"; the nearest pool or server is "hss1.ims.example.org""#,
        r#"8: the priority "16" is not a whole number from 0 (first) to 15"#,
        "9: the target is missing; give a pool's name or a server's host",
        "10: the identity is missing",
        r#"12: the range "tel:+15..+25" (west) overlaps "tel:+10..+19" (east) on line 11"#,
        r#"14: "tel:+1*" has two targets: west here and east on line 13"#,
        "15: the row has more fields than the header's 3; put a field that holds ',' in quotes",
        r#"16: the expression "(" is not valid: unclosed group"#,
        r##"17: "#N/A" is not of the form user@realm"##,
        "18: a quote is opened and never closed",
    ];
    for line_end in ["\n", "\r\n"] {
        let error = with_header(&rows.replace('\n', line_end)).unwrap_err();
        assert_eq!(error.lines().collect::<Vec<_>>(), expected.map(|line| format!("table.csv:{line}")));
    }
}

#[test]
fn what_loads_but_is_doubtful_is_a_warning_with_its_line() {
    let rows = "identity,msisdn,impu,target\na@x,1,,east\ntel:+4910000-4919999,,,east\nNULL,,,west\n";
    let (table, warnings) = inspect(rows, Untargeted::None).unwrap();
    let expected = [
        r#"1: the 2 columns "msisdn", "impu" are ignored"#,
        r#"3: "tel:+4910000-4919999" is taken as one long number; write a range with two dots"#,
        r#"4: "NULL" is taken as a user's name"#,
    ];
    assert!(
        warnings.len() == 3 && warnings.iter().zip(expected).all(|(own, start)| own.starts_with(start)),
        "{warnings:?}"
    );
    assert_eq!(find(&table, Identity::from_text("NULL")).map(outcome), Some(("west", None)));
    assert!(inspect("identity,target\n", Untargeted::None).unwrap().1[0].contains("no rows"));
}

#[test]
fn the_first_twenty_errors_are_reported() {
    let error = with_header(&format!("a@x,east,\n{}", "a@x,west,\nb@x,nowhere,\n".repeat(500))).unwrap_err();
    let lines: Vec<_> = error.lines().collect();
    assert!((3..23).zip(&lines).all(|(number, line)| line.starts_with(&format!("table.csv:{number}: "))), "{error}");
    assert_eq!(lines[20..], ["table.csv: there are more errors than these 20"]);
}

#[test]
fn what_is_no_table_is_refused() {
    let long = format!("identity,target\na@x,east\n{}", "a".repeat(1 << 20));
    let unclosed = format!("identity,target\n\"{}\"", "a@x,east\n".repeat(20_000));
    for (file, expected) in [
        (&b""[..], "1: the file is empty"),
        (b"a@x,east\n", r#"1: "a@x,east" has no column "identity""#),
        (b"Title\nidentity;site\n", r#"2: the header has no column "target""#),
        (b"imsi,hss,pool\n", r#"1: both "hss" and "pool" could be the target"#),
        (b"identity,target,Target\n", r#"1: there are two columns named "target""#),
        (b"identity,target,priorty\n", r#"1: the column "priorty" would be ignored"#),
        (b"PK\x03\x04...", "1: the file is damaged, or is an archive"),
        (b"\xd0\xcf\x11\xe0...", "1: the file is an old or encrypted workbook"),
        (long.as_bytes(), "3: the line is longer than 64 KiB"),
        (unclosed.as_bytes(), "2: a quote is opened and never closed"),
    ] {
        let error = load(file).unwrap_err();
        assert!(error.starts_with(&format!("table.csv:{expected}")), "{error}");
    }
}

#[test]
fn a_large_table_loads_from_a_file_and_from_a_pipe() {
    let rows = (0..50_000).map(|n| format!("user{n}@x,{},\r\n", TARGETS[n % 3]));
    let csv: String = ["identity,target,priority\r\n".to_string()].into_iter().chain(rows).collect();
    let open =
        |path: &str| Source::inspect(&Location::parse(path, Path::new("")).unwrap().into(), &TARGETS.map(String::from));

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &csv).unwrap();
    let (reader, mut writer) = std::io::pipe().unwrap();
    std::thread::spawn(move || writer.write_all(csv.as_bytes()));
    for path in [file.path().display().to_string(), format!("/dev/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&reader))] {
        let table = open(&path).unwrap().table();
        let target = |n| find(&table, Identity::from_text(&format!("user{n}@x"))).map(|found| found.target);
        assert!((0..50_000).all(|n| target(n) == Some(n % 3)) && target(50_000).is_none());
        assert!(table.memory_bytes() <= 40 * table.rows());
    }
    assert!(open("missing.csv").unwrap_err().to_string().starts_with("missing.csv: cannot be read: No such file"));
}
