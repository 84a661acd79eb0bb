//! A subscriber's aliases stay together in Redis, beside rows that are written as release 0.1.0 documented.

use diagate::internals::subscribers::{Identity, Import, Reach, Table, Tie, table_from_csv};

use crate::changes::provision;
use crate::server::Server;
use crate::{Instance, ROWS, TARGETS, editor, import, import_file, wait_until};

const FILE: &str = "imsi,msisdn,impu,target,priority\n001010000000001,4930001,sip:jürgen@x sip:pbx-![0-9]+!@x,east,\n\
    001010000000002,4930001,,east,3\n001010000000003,4930003,,west,\n";
const ALIASES: [&str; 7] = [
    "001010000000001",
    "001010000000002",
    "tel:4930001",
    "sip:jürgen@x",
    "sip:pbx-1@x",
    "001010000000003",
    "tel:4930003",
];

/// A target, a priority and a tie.
type Row = (usize, Option<u8>, Option<Tie>);

fn rows(table: &Table) -> [Option<Row>; 7] {
    ALIASES.map(|alias| table.look_up(Identity::from_text(alias)).map(|own| (own.target, own.priority, own.tie)))
}

#[test]
fn an_import_and_an_export_keep_the_ties() {
    let server = Server::start("");
    let from_file = |bytes: &[u8]| rows(&table_from_csv(bytes, &TARGETS.map(String::from)).unwrap());
    assert_eq!(import_file(&server.url(), FILE, &Import::default()).unwrap(), 7);
    let (instance, expected, mut exported) = (Instance::open(&server.url()), from_file(FILE.as_bytes()), Vec::new());
    assert!(expected[..5].iter().all(|own| *own == expected[0] && matches!(own, Some((0, Some(3), Some(_))))));
    assert_eq!(rows(&instance.table()), expected);
    editor(&server.url()).export(&mut exported).unwrap();
    assert_eq!(from_file(&exported), expected);
    assert_eq!(server.query::<String>(&format!("HGET {ROWS} imsi:001010000000001")), "east,3");

    provision(&server, [("tel:+4930003".into(), Some("east")), ("new@x".into(), Some("west"))]);
    instance.wait_for("new@x", Some("west"));
    assert_eq!(rows(&instance.table())[6], expected[5].map(|(_, priority, tie)| (0, priority, tie)));
    import(&server.url(), "tel:+4930003,west\n").unwrap();
    instance.wait_for("new@x", None);
    assert_eq!(rows(&instance.table())[6], Some((1, None, None)));
}

#[test]
fn changes_reach_the_aliases_that_they_are_for() {
    let server = Server::start("");
    import_file(&server.url(), FILE, &Import::default()).unwrap();
    let (instance, mut editor) = (Instance::open(&server.url()), editor(&server.url()));
    let [first, second] = [0, 5].map(|index| rows(&instance.table())[index].unwrap().2);

    assert_eq!(editor.set("tel:4930003", "east", "1", Reach::Identity).unwrap().aliases, 1);
    instance.wait_for("tel:4930003", Some("east"));
    assert_eq!(rows(&instance.table())[5..], [Some((1, Some(1), second)), Some((0, Some(1), second))]);

    assert_eq!(editor.set("tel:4930001", "west", "", Reach::Subscriber).unwrap().aliases, 4);
    instance.wait_for("tel:4930001", Some("west"));
    assert_eq!(rows(&instance.table())[..5], [Some((1, None, first)); 5]);

    assert_eq!(editor.delete("sip:jürgen@x", Reach::Subscriber).unwrap(), 5);
    editor.set("tel:4930001", "west", "", Reach::AliasOf("imsi:001010000000003")).unwrap();
    editor.set("sip:jürgen@x", "east", "", Reach::Identity).unwrap();
    instance.wait_for("sip:jürgen@x", Some("east"));
    assert_eq!(rows(&instance.table())[..5], [None, None, Some((1, Some(1), second)), Some((0, None, None)), None]);
    assert!(editor.set("a@x", "west", "", Reach::AliasOf("b@x")).unwrap_err().to_string().contains("no row"));
}

const TIES: &str = "diagate:v1:{subscribers}:ties";

#[test]
fn a_number_that_is_given_out_again_ties_nobody_to_its_earlier_owner() {
    let server = Server::start("");
    import(&server.url(), "tel:+491,east\n").unwrap();
    let mut editor = editor(&server.url());
    editor.set("old@x", "east", "", Reach::AliasOf("tel:+491")).unwrap();
    editor.delete("tel:+491", Reach::Identity).unwrap();
    editor.set("tel:+491", "west", "", Reach::Identity).unwrap();
    editor.set("new@x", "west", "", Reach::AliasOf("tel:+491")).unwrap();
    assert_eq!(editor.delete("new@x", Reach::Subscriber).unwrap(), 2);
}

#[test]
fn an_empty_tie_is_none() {
    let server = Server::start("");
    import(&server.url(), "a@x,east\n").unwrap();
    redis::cmd("HSET").arg([TIES, "a@x", ""].as_slice()).exec(&mut server.connect()).unwrap();
    let mut editor = editor(&server.url());
    editor.set("b@x", "east", "", Reach::AliasOf("a@x")).unwrap();
    assert_eq!(editor.delete("a@x", Reach::Subscriber).unwrap(), 2);
}

#[test]
fn a_subscribers_ranges_move_together_but_not_into_anothers() {
    let server = Server::start("");
    import(&server.url(), "a@x,east\ntel:+250..+399,east\n").unwrap();
    let mut editor = editor(&server.url());
    for range in ["tel:+100..+199", "tel:+150..+299"] {
        editor.set(range, "east", "", Reach::AliasOf("a@x")).unwrap();
    }
    let refusal = editor.set("a@x", "west", "", Reach::Subscriber).unwrap_err().to_string();
    assert!(refusal.contains("overlaps tel:+250..+399"), "{refusal}");
    assert_eq!(server.query::<String>(&format!("HGET {ROWS} a@x")), "east");
    editor.delete("tel:+250..+399", Reach::Identity).unwrap();
    assert_eq!(editor.set("tel:+100..+199", "west", "", Reach::Subscriber).unwrap().aliases, 2);
}

#[test]
fn a_change_that_an_import_overtakes_writes_nothing_into_the_new_table() {
    let server = Server::start("");
    import(&server.url(), "a@x,east\n").unwrap();
    editor(&server.url()).set("b@x", "east", "", Reach::AliasOf("a@x")).unwrap();
    let others: Vec<_> = (0..200_000).map(|user| (format!("user{user}@x"), user)).collect();
    redis::cmd("HSET").arg(TIES).arg(others).exec(&mut server.connect()).unwrap();
    server.run("CONFIG RESETSTAT");
    std::thread::scope(|scope| {
        scope.spawn(|| editor(&server.url()).set("a@x", "east", "1", Reach::Identity).is_ok());
        wait_until("the scan", || server.query::<String>("INFO commandstats").contains("cmdstat_hscan"));
        import(&server.url(), "a@x,west\nb@x,west\n").unwrap();
    });
    assert_eq!(server.query::<usize>(&format!("HLEN {TIES}")), 0);
    assert_eq!(server.query::<String>(&format!("HGET {ROWS} a@x")), "west");
}
