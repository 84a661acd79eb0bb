//! An instance's copy follows Redis, whatever happens to that.

use std::io::Write;
use std::os::fd::AsRawFd;

use diagate::internals::subscribers::{Identity, Import, MaxShrink, Reach, TableSettings, table_from_csv};

use crate::server::Server;
use crate::{
    CHANGES, Instance, ROWS, TARGETS, UNROUTABLE, editor, import, import_file, set, settings, target_in, users,
    wait_until,
};

/// Each form of row, and an identity that it is for.
const FORMS: [(&str, &str); 10] = [
    ("Alice@X", "Alice@x"),
    ("SIP:j%c3%bcrgen%21%21@x;lr", "sip:jürgen!!@x"),
    ("tel:49-30-123", "sip:+4930123@x"),
    ("tel:7;phone-context=x", "tel:7;phone-context=X"),
    ("imsi:001010000000001", "001010000000001"),
    ("tel:+4940*", "tel:+49401"),
    ("tel:+4989100..+4989199", "tel:+4989150"),
    ("imsi:26201*", "262011234567890@ims.mnc001.mcc262.3gppnetwork.org"),
    ("sip:room-![0-9]{1,3}!@x", "sip:room-12@x"),
    ("tel:+4950!.*!", "tel:+49501"),
];

#[test]
fn every_form_of_row_works_as_from_a_file() {
    let server = Server::start("");
    let rows = FORMS.map(|(row, _)| format!("\"{row}\",east,3\n\"{row}\",east,\n\"{row}\",east,5\n")).concat();
    assert_eq!(import(&server.url(), &rows).unwrap(), FORMS.len());
    let (instance, mut editor, mut exported) = (Instance::open(&server.url()), editor(&server.url()), Vec::new());
    instance.0.check(&TARGETS.map(String::from)).unwrap();
    editor.export(&mut exported).unwrap();
    let from_csv = |csv: &[u8]| table_from_csv(csv, &TARGETS.map(String::from)).unwrap();
    let tables = [from_csv(format!("identity,target,priority\n{rows}").as_bytes()), from_csv(&exported)];
    for (_, identity) in FORMS {
        let explained = [&*instance.table(), &tables[0], &tables[1]].map(|table| {
            let explained = table.explain(Identity::from_text(identity)).expect(identity);
            (explained.row, explained.found.target, explained.found.priority)
        });
        assert!(explained.iter().all(|(row, target, level)| (row, *target, *level) == (&explained[0].0, 0, Some(3))));
    }

    FORMS.iter().for_each(|(row, _)| assert_eq!(editor.delete(row, Reach::Identity).unwrap(), 1));
    FORMS.iter().for_each(|(_, identity)| instance.wait_for(identity, None));
    assert_eq!(instance.table().rows(), 0);
    FORMS.iter().for_each(|(row, _)| drop(editor.set(row, "WEST", "", Reach::Identity).unwrap()));
    FORMS.iter().for_each(|(_, identity)| instance.wait_for(identity, Some("west")));
    assert_eq!(instance.table().rows(), FORMS.len() as u64);
}

/// As docs/redis.md tells a provisioning system to.
pub fn provision(server: &Server, rows: impl IntoIterator<Item = (String, Option<&'static str>)>) {
    let mut write = redis::pipe();
    for (identity, value) in rows {
        match value {
            Some(value) => write.hset(ROWS, &identity, value),
            None => write.hdel(ROWS, &identity),
        };
        write.xadd(CHANGES, "*", &[("identity", &identity)]);
    }
    write.atomic().exec(&mut server.connect()).unwrap();
}

#[test]
fn many_changes_reach_every_instance_and_do_not_pile_up() {
    let server = Server::start("");
    import(&server.url(), &users(6_000, "east")).unwrap();
    let instances = [Instance::open(&server.url()), Instance::open(&server.url())];
    let before = instances[0].table();
    let value = |n: usize, round: usize| [Some("west"), None, Some("east")][(n + round) % 3];
    for round in 0..3 {
        provision(&server, (0..12_000).map(|n| (format!("user{n}@x"), value(n, round))));
        for instance in &instances {
            wait_until("every change", || {
                (0..12_000).all(|n| instance.target(&format!("user{n}@x")) == value(n, round))
            });
            assert_eq!(instance.table().rows(), 8_000);
        }
    }
    wait_until("the changes to be merged", || instances[0].table().memory_bytes() < 8_000 * 32 + 4_096 * 43);
    assert!((0..12_000).all(|n| instances[0].target(&format!("user{n}@x")) == value(n, 2)));
    assert!((0..6_000).all(|n| target_in(&before, &format!("user{n}@x")) == Some("east")), "a snapshot changed");
}

#[test]
fn a_table_with_too_many_unusable_rows_is_complete_again_once_they_are_fewer() {
    let server = Server::start("");
    import(&server.url(), "a@x,east\n").unwrap();
    let misspelt = |number| format!("user{number}@X");
    provision(&server, (0..100_001).map(|number| (misspelt(number), Some("east"))));
    let instance = Instance::open(&server.url());
    assert_eq!((instance.target("a@x"), instance.table().is_complete()), (Some("east"), false));
    provision(&server, (0..2).map(|number| (misspelt(number), None)));
    instance.wait_for("user0@x", None);
    assert_eq!(instance.target("user100000@x"), Some(UNROUTABLE));
}

#[test]
fn rows_that_cannot_be_used_are_reported_and_harm_no_others() {
    let server = Server::start("");
    import(&server.url(), "a@x,east\ntel:+10..+29,east\n").unwrap();
    let running = Instance::open(&server.url());
    let rows = [
        ("b@X", "east"),
        ("a@x", "north"),
        ("sip:!(!@x", "east"),
        ("tel:+15..+19", "west"),
        ("4930123", "east"),
        ("d@x", "east,high"),
        ("c@x", "west,1"),
    ];
    provision(&server, rows.map(|(identity, value)| (identity.into(), Some(value))));
    let started = Instance::open(&server.url());
    for instance in [&running, &started] {
        instance.wait_for("c@x", Some("west"));
        let found =
            ["a@x", "b@x", "tel:+4930123", "tel:+16", "tel:+20", "d@x"].map(|identity| instance.target(identity));
        assert_eq!(found, [UNROUTABLE, UNROUTABLE, UNROUTABLE, "west", "east", "east"].map(Some));
        assert_eq!(["sip:any@x", "sip:any@y"].map(|identity| instance.target(identity)), [Some(UNROUTABLE), None]);
        assert_eq!((instance.target("e@x"), instance.table().unroutable_rows(&TARGETS.map(String::from))), (None, 4));
    }
    for cause in ["must be spelt \"b@x\"", "unknown target \"north\"", "unclosed group", "overlaps"] {
        assert!(started.fault().contains(cause), "{}", started.fault());
    }
    let mut editor = editor(&server.url());
    assert_eq!(editor.delete("b@X", Reach::Identity).unwrap(), 1);
    running.wait_for("b@x", None);
    assert!(
        editor
            .set("tel:+29..+30", "west", "", Reach::Identity)
            .unwrap_err()
            .to_string()
            .contains("overlaps tel:+10..+29 (east)")
    );
    assert!(editor.set("sip:![!@x", "west", "", Reach::Identity).unwrap_err().to_string().contains("not valid"));
}

#[test]
fn known_users_outlast_redis_and_its_data() {
    let mut server = Server::start("");
    server.kill();
    let instance = Instance::open(&server.url());
    assert!(!instance.table().is_complete() && instance.fault().contains("refused"), "{}", instance.fault());
    server.resume();
    import(&server.url(), "a@x,east\n").unwrap();
    instance.wait_for("a@x", Some("east"));

    server.kill();
    instance.wait_for_doubt();
    server.resume();
    // An empty Redis is not an empty table, and one row must not make it a table either.
    assert!(set(&server.url(), "b@x", "west").unwrap_err().to_string().contains("no table"));
    wait_until("the instance to look", || server.query::<String>("INFO commandstats").contains("cmdstat_xrange"));
    assert_eq!((instance.target("a@x"), instance.table().is_complete()), (Some("east"), false));

    import(&server.url(), "a@x,west\n").unwrap();
    server.run("SAVE");
    set(&server.url(), "b@x", "west").unwrap();
    instance.wait_for("b@x", Some("west"));
    server.kill();
    server.resume();
    set(&server.url(), "c@x", "west").unwrap();
    instance.wait_for("c@x", Some("west"));
    assert_eq!([instance.target("a@x"), instance.target("b@x")], [Some("west"), None], "Redis went back to its SAVE");
}

#[test]
fn changes_missed_while_cut_off_are_caught_up() {
    let server = Server::start("");
    import(&server.url(), "a@x,east\n").unwrap();
    server.run("ACL SETUSER relay on >secret ~* +@all");
    let instance = Instance::open(&format!("redis://relay:secret@{}", server.node()));
    for (identity, is_trimmed) in [("b@x", false), ("c@x", true)] {
        instance.wait_for("a@x", Some("east"));
        server.run("ACL SETUSER relay off");
        server.run("CLIENT KILL USER relay");
        instance.wait_for_doubt();
        set(&server.url(), identity, "west").unwrap();
        if is_trimmed {
            server.run(&format!("XTRIM {CHANGES} MAXLEN 0"));
        }
        server.run("CONFIG RESETSTAT");
        server.run("ACL SETUSER relay on");
        instance.wait_for(identity, Some("west"));
        assert_eq!(server.query::<String>("INFO commandstats").contains("cmdstat_hscan"), is_trimmed);
    }
    set(&server.url(), "d@x", "west").unwrap();
    instance.wait_for("d@x", Some("west"));
}

#[test]
fn a_row_that_was_never_announced_is_found() {
    let server = Server::start("");
    import(&server.url(), "a@x,east\n").unwrap();
    let instance = Instance::open(&server.url());
    server.run(&format!("HSET {ROWS} b@x west"));
    instance.wait_for("b@x", Some("west"));
}

#[test]
fn nobody_is_unknown_while_an_import_is_being_read() {
    let server = Server::start("");
    import(&server.url(), "a@x,east\n").unwrap();
    let instance = Instance::open(&server.url());
    let mut tables = instance.0.subscribe();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| import(&server.url(), &users(200_000, "west")).unwrap());
        runtime.block_on(tables.changed()).unwrap();
        let table = tables.borrow().clone();
        assert_eq!((target_in(&table, "a@x"), table.is_complete()), (Some("east"), false));
    });
    instance.wait_for("user199999@x", Some("west"));
}

#[test]
fn a_table_that_has_shrunk_too_much_is_taken_only_by_force() {
    let server = Server::start("");
    let (url, max_shrink) = (server.url(), Some(MaxShrink(20.0)));
    let table = |count| format!("identity,target\n{}", users(count, "east"));
    let guarded = |count, is_forced| import_file(&url, &table(count), &Import { max_shrink, is_forced, target: None });
    guarded(100, false).unwrap();
    let settings = TableSettings { max_shrink, ..settings(&url) };
    let instance = Instance::with(&settings);
    assert!(guarded(79, false).unwrap_err().to_string().contains("79 rows where there were 100"));
    assert!(server.query::<Vec<String>>("KEYS *:draft:*").is_empty());
    guarded(50, true).unwrap();
    instance.wait_for("user50@x", None);

    // A provisioning system knows nothing of the guard.
    server.run("CONFIG RESETSTAT");
    import_file(&url, &table(5), &Import::default()).unwrap();
    let calls = |command| {
        let stats = server.query::<redis::InfoDict>("INFO commandstats").get::<String>(command).unwrap_or_default();
        stats.split(['=', ',']).nth(1).map_or(0, |count| count.parse::<u32>().unwrap())
    };
    wait_until("the instance to read it", || calls("cmdstat_hscan") == 2);
    let polls = calls("cmdstat_xrange");
    wait_until("the instance to judge it", || calls("cmdstat_xrange") > polls + 2);
    assert_eq!((instance.target("user49@x"), instance.table().is_complete()), (Some("east"), false));
    instance.0.reconfigure(&settings, &TARGETS.map(String::from), true);
    instance.wait_for("user49@x", None);
}

#[test]
fn a_silent_redis_is_not_believed() {
    let server = Server::start("");
    import(&server.url(), "a@x,east\n").unwrap();
    let instance = Instance::open(&server.url());
    instance.wait_for("a@x", Some("east"));
    server.run("CLIENT PAUSE 600000 ALL");
    instance.wait_for_doubt();
    assert_eq!(instance.target("a@x"), Some("east"));
}

#[test]
fn a_half_finished_import_is_never_served() {
    let server = Server::start("");
    import(&server.url(), &users(10, "east")).unwrap();
    let instance = Instance::open(&server.url());
    let drafts = || server.query::<Vec<String>>("KEYS *:draft:*");

    let error = import(&server.url(), &(users(12_000, "west") + "a@x,north\n")).unwrap_err().to_string();
    assert!(error.contains(":12002: unknown target") && drafts().is_empty(), "{error}");

    for loses_rows in [true, false] {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let mut importer = editor(&server.url());
        let import = std::thread::spawn(move || {
            importer.import(format!("/dev/fd/{}", reader.as_raw_fd()).as_ref(), &Import::default())
        });
        write!(writer, "identity,target\n{}", users(12_000, "west")).unwrap();
        wait_until("the draft", || drafts().len() == 1);
        assert!(server.query::<i64>(&format!("TTL {}", drafts()[0])) > 0);
        for instance in [&instance, &Instance::open(&server.url())] {
            assert_eq!((instance.table().rows(), instance.target("user1@x")), (10, Some("east")));
        }
        if loses_rows {
            server.run(&format!("DEL {}", drafts()[0]));
        }
        drop(writer);
        assert_eq!(import.join().unwrap().is_err(), loses_rows);
    }
    wait_until("the new table", || {
        let table = instance.table();
        let seen = (table.rows(), target_in(&table, "user1@x"));
        assert!([(10, Some("east")), (12_000, Some("west"))].contains(&seen), "{seen:?}");
        table.rows() == 12_000
    });
    assert_eq!(server.query::<i64>(&format!("TTL {ROWS}")), -1);
    assert_eq!(import(&server.url(), "").unwrap(), 0);
    instance.wait_for("user1@x", None);
}
