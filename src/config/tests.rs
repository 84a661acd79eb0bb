use std::collections::BTreeSet;
use std::time::Duration;

use super::*;
use crate::overload::Rule;

const REFERENCE: &str = include_str!("../../docs/configuration.md");
const NODE: &str = "[node]\nhost = \"dra\"\nrealm = \"ims\"\n";
const LISTEN: &str = "[[listen]]\naddress = \"tcp://127.0.0.1\"\n";
const POOL: &str = "[[pool]]\nname = \"east\"\n";
const SERVER: &str = "[[pool.server]]\nhost = \"hss1\"\naddress = \"tcp://[::1]:3871\"\n";

fn load_bytes(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
    load_with(bytes, &[])
}

fn load_with(bytes: impl AsRef<[u8]>, overrides: &[&str]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("short.token"), "hunter2\n").unwrap();
    let path = folder.path().join("diagate.toml");
    std::fs::write(&path, bytes).unwrap();
    let overrides = overrides.iter().map(|text| text.parse().unwrap()).collect();
    Source { path, overrides }.load().map_err(|error| error.to_string())
}

/// The rest of the file starts on line 11, inside the server's entry.
fn error_with(rest: &str) -> String {
    load_bytes(format!("{NODE}{LISTEN}{POOL}{SERVER}{rest}")).err().unwrap_or_else(|| panic!("accepted: {rest}"))
}

#[test]
fn each_mistake_is_shown_with_its_line_and_remedy() {
    let cases = [
        ("wieght = 2", ":11: unknown key `wieght`; did you mean `weight`?\n  11 | wieght = 2"),
        ("weight = 0", ":11: this must be a whole number from 1 to 65535"),
        ("weight = 1\nweight = 2", ":12: duplicate key"),
        ("from = []", ":11: list a network"),
        ("from = \"10.0.0.0/8\"", "expected a list in square brackets"),
        ("from = [\"10.0.0/8\"]", ":11: \"10.0.0/8\" is not a network"),
        ("discover = true", ":11: this is only for a pool's server whose `address` has one DNS name"),
        ("uri = \"hss1\"", ":11: write a DiameterURI"),
        ("[[pool.server]]\nhost = \"HSS1\"", ":12: this is already the name of a server"),
        (
            "[[pool.server]]\nname = \"b\"\nhost = \"hss1\"",
            ":13: this is already the name of a server; to have several",
        ),
        (
            "name = \"a\"\n[[pool.server]]\nhost = \"hss1\"",
            ":13: this is already the name of a server; to have several",
        ),
        ("name = \"a\"\n[[pool.server]]\nname = \"A\"\nhost = \"hss1\"", ":13: this is already the name of a server"),
        ("name = \"east\"", ":11: this is already the name of a pool"),
        ("name = \"a\"\n[[client]]\nhost = \"hss1\"", ":13: this is the name of a server"),
        ("[[pool.server]]\nname = \"b\"\nhost = \"dra\"", ":13: this is already the name of this relay"),
        ("[[pool.server]]\nhost = \"*.svc\"", ":12: a pattern is only for a pool's server that has a `name`"),
        ("[[instance]]\nname = \"b\"\nhost = \"dra2\"", ":12: an instance is known by its host"),
        ("[[pool.server]]\nhost = \"hss2\"", ":12: it could never be connected"),
        ("[[pool.server]]\nhost = \"hss2\"\naddress = \"tls://hss2\"", ":13: a tls:// address needs [tls]"),
        ("[[pool]]\nname = \"west\"", ":12: this pool has no server"),
        ("[[pool]]\nname = \"west\"\ntimeout = 4", ":13: a duration needs quotes and a unit"),
        ("[[pool]]\nname = \"west\"\nbalance = \"identiy\"", ":13: unknown value `identiy`; did you mean `identity`?"),
        (
            "[[pool]]\nname = \"w\"\nalias = \"HSS1.\"\n[[pool.server]]\nhost = \"b\"\nfrom = [\"::1\"]",
            ":13: this is already the name of another pool's server",
        ),
        (
            "[[pool]]\nname = \"w\"\nalias = \"dra\"\n[[pool.server]]\nhost = \"b\"\nfrom = [\"::1\"]",
            ":13: this is already the name of this relay",
        ),
        ("[[client]]\nhost = \"cscf*\"", ":12: write a host's name"),
        ("[[client]]\nhost = \"hss1\"", ":12: this is the name of a server"),
        ("[[client]]\nhost = \"*\"\nrequire_tls = true", ":12: this client requires TLS"),
        ("[[client]]\nfrom = [\"::1\"]", ":11: `host` is missing"),
        ("[route]\nrealm = \"*\"", ":11: there can be several of these"),
        ("[[route]]\nrealm = \"*\"", ":12: this route leads nowhere"),
        ("[[route]]\nrealm = \"*\"\npool = \"eats\"", ":13: there is no pool \"eats\"; did you mean `east`?"),
        ("[[route]]\nrealm = \"*\"\napplications = [\"gz\"]", ":13: unknown application \"gz\""),
        ("[[route]]\nrealm = \"ims.*\"\npool = \"east\"", ":12: write a realm's name"),
        ("[[route]]\nrealm = \"*\"\npool = \"east\"\nclients = []", ":14: list a client"),
        ("[[route]]\nrealm = \"*\"\nredirect_usage = \"realm\"", "use one of: dont_cache, all_session, all_user"),
        ("[priority]\nemergency = 12", ":12: emergency traffic (level 12) would not go before"),
        ("[priority]\ndefault = 16", ":12: this must be a whole number from 0 to 15"),
        ("[limits]\nmax_message = \"5MiB\"", ":12: this must be from 4KiB to 4MiB"),
        ("[limits]\nmax_buffered = \"1MiB\"", "at least twice max_message"),
        ("[sctp]\nrto_min = \"2s\"", "must not fall"),
        ("[tls]\ncertificate = \"absent.pem\"\nkey = \"k\"\nca = \"c\"", "absent.pem"),
        ("[admin]\naddress = \"127.0.0.1:1\"\ntoken_file = \"short.token\"", ":13: cannot use the token"),
    ];
    for (rest, expected) in cases {
        let error = error_with(rest);
        assert!(error.contains(expected), "{rest}\ngave {error}");
    }
    assert!(load_bytes("").err().unwrap().contains("[node] is missing"));
    assert!(load_bytes(NODE).err().unwrap().contains("there is no listener"));
    assert!(load_bytes(format!("{NODE}watchdog = \"5s\"")).err().unwrap().contains(":4: this must be from 6s"));
}

#[test]
fn a_rule_that_would_break_a_message_or_names_nothing_is_refused() {
    let cases = [
        (
            "to = 'eats'\navp = 'Class'\nremove = true",
            ":14: \"eats\" is no pool, and no [[client]] admits such a name; did you mean `east`?",
        ),
        ("to = 'a.org'\navp = 'Class'\nremove = true", ":14: \"a.org\" is no pool"),
        ("to = 'hss1'\navp = 'Class'\nremove = true", ":14: rules are for a whole pool; write to = \"east\""),
        (
            "avp = 'Visited-Netwrok-Identifier'\nset = 'x'",
            ":15: unknown AVP \"Visited-Netwrok-Identifier\"; did you mean `Visited-Network-Identifier`?",
        ),
        ("avp = 'User-Identity/'\nremove = true", ":15: unknown AVP \"\""),
        ("avp = 'User-Name/MSISDN'\nremove = true", ":15: User-Name is no group"),
        ("avp = 'Class'", ":15: a rule needs exactly one of"),
        ("avp = 'Class'\nremove = false", ":15: a rule needs exactly one of"),
        ("avp = 'Class'\nremove = true\nset = 'x'", ":15: a rule needs exactly one of"),
        ("avp = 'Session-Id'\nset = 'x'", ":16: this rule would break the message"),
        ("avp = '263'\nremove = true", ":16: this rule would break the message"),
        ("avp = '0:264'\nremove = true", ":16: this rule would break the message"),
        ("avp = 'Destination-Realm'\nremove = true", ":16: this rule would break the message"),
        ("avp = 'Result-Code'\nset = 2001\nmessages = 'answers'", ":16: this rule would break the message"),
        ("avp = 'Destination-Host'\nset = 'x'\nmessages = 'answers'", ":16: this rule would break the message"),
        ("avp = 'Vendor-Specific-Application-Id/Vendor-Id'\nremove = true", ":16: this rule would break the message"),
        ("avp = 'User-Identity'\nset = 'x'", ":16: User-Identity is a group"),
        ("avp = '10415:614'\nset = 'x'", ":16: 10415:614 takes a whole number"),
        ("avp = 'DRMP'\nset = -1", ":16: DRMP takes a whole number"),
        ("avp = 'DRMP'\nreplace = ['1', '2']", ":16: DRMP holds no text"),
        ("avp = 'User-Name'\nset = 1", ":16: User-Name takes text"),
        ("avp = 'User-Name'\nset = 1.5", ":16: write text in quotes, or a whole number"),
        ("avp = 'User-Name'\nset = ''", ":16: User-Name would be empty"),
        ("avp = 'Origin-Realm'\nset = 'a b'", ":16: Origin-Realm takes a host's or realm's name"),
        ("avp = 'Visited-PLMN-Id'\nset = '0x62f21'", ":16: Visited-PLMN-Id takes text, or 0x"),
        ("avp = 'User-Name'\nreplace = ['a']", ":16: write a pattern and its replacement"),
        ("avp = 'User-Name'\nreplace = ['(a', 'b']", ":16: the pattern is not valid: unclosed group"),
        ("avp = 'User-Name'\nreplace = ['(a)', '$1b']", ":16: the text names a group that the pattern lacks"),
        ("avp = 'User-Name'\nreplace = ['(a)', '\\1']", ":16: write a group as ${1}"),
        ("avp = 'Class'\nremove = true\ncommands = ['UAX']", ":17: unknown command \"UAX\""),
        (
            "avp = 'Class'\nremove = true\ncommands = [257]",
            ":17: capabilities, watchdogs and disconnects are never relayed",
        ),
        ("avp = 'Class'\nremove = true\ncommands = ['uaa']", ":16: UAA is an answer"),
    ];
    for (rule, expected) in cases {
        let to = if rule.starts_with("to") { "" } else { "to = 'East'\n" };
        let error = error_with(&format!("[[client]]\nhost = '*.example'\n[[rewrite]]\n{to}{rule}"));
        assert!(error.contains(expected), "{rule}\ngave {error}");
    }
}

#[test]
fn an_error_quotes_no_secret() {
    for rest in [
        "[admin]\ntoken = \"hunter2\"",
        "[[route]]\nsubscriber = \"redis://:hunter2@db\"",
        "[[route]]\nsubscriber = \"redis://db?password=hunter2\"",
    ] {
        let error = error_with(rest);
        assert!(error.contains(":12: unknown key") && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_file_loads_however_an_editor_saved_it() {
    let clean = load_bytes(STARTER).unwrap().settings.relay;
    let windows = format!("\u{feff}{}", STARTER.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.into_bytes(), utf16, [b"# K\xf6ln\n", STARTER.as_bytes()].concat()] {
        assert_eq!(load_bytes(bytes).unwrap().settings.relay, clean);
    }
}

#[test]
fn a_rules_text_is_never_read_in_a_guessed_encoding() {
    let with = |text: &[u8]| {
        let start = format!("{NODE}{LISTEN}{POOL}{SERVER}[[rewrite]]\nto = 'east'\navp = 'Class'\nset = ");
        load_bytes([start.as_bytes(), text].concat()).map(|config| config.settings.relay.rewrites[0].in_full())
    };
    assert_eq!(with("'Köln'".as_bytes()).unwrap(), "requests to east: set Class to \"Köln\"");
    assert!(with(b"'Bonn' # not K\xf6ln").is_ok());
    assert!(with(b"'K\xf6ln'").unwrap_err().ends_with("has text beyond ASCII; save the file as UTF-8"));
}

#[test]
fn values_reach_their_settings() {
    let rest =
        "dscp = 26\nsource = [\"::1\"]\n[[route]]\nrealm = \"*\"\npool = \"EAST\"\napplications = [\"Cx\", \"dx\", 4]
        [priority]\ndefault = 8\n[priority.rules]\nmar = 5\n[limits]\nmax_message = \"64KiB\"";
    let settings = load_bytes(format!("{NODE}{LISTEN}{POOL}timeout = \"1s 500ms\"\n{SERVER}{rest}")).unwrap().settings;
    let (relay, options) = (&settings.relay, &settings.dial["hss1"].options);
    assert_eq!((options.dscp, options.source.len(), options.max_message), (Some(26), 1, Some(65_536)));
    assert_eq!(relay.pools[0].timeout, Duration::from_millis(1500));
    assert_eq!(relay.pools[0].servers[0].uri, "aaa://hss1:3871;transport=tcp");
    assert_eq!((&relay.routes[0].realm, &relay.routes[0].applications), (&None, &Some(vec![16_777_216, 4])));
    assert_eq!([Rule::Uar, Rule::Lir, Rule::Mar].map(|rule| relay.priority.unmarked(Some(rule))), [8, 7, 5]);
}

#[test]
fn every_example_loads_and_is_in_the_reference() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap();
    let examples: Vec<_> =
        files.map(|file| file.unwrap().path()).filter(|path| path.to_string_lossy().ends_with(".toml")).collect();
    assert_eq!(examples.len(), REFERENCE.matches("\n| [").count());
    for path in examples {
        let settings = Source::file(&path).load().unwrap().settings;
        assert!(REFERENCE.contains(&format!("(../config/{})", path.file_name().unwrap().display())));
        for file in settings.tables.iter().filter(|table| table.to_string().ends_with(".csv")) {
            crate::subscribers::Source::inspect(file, &settings.relay.targets()).unwrap();
        }
    }
}

/// The reference's sections: the heading, and each row's keys and default.
fn documented() -> Vec<(&'static str, Vec<(&'static str, &'static str)>)> {
    let row = |line: &'static str| {
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        cells[1].split(", ").map(|key| (key.trim_matches('`'), cells[2])).collect::<Vec<_>>()
    };
    let section = |text: &'static str| {
        (text.split('`').next().unwrap(), text.lines().filter(|line| line.starts_with("| `")).flat_map(row).collect())
    };
    REFERENCE.split("\n## `").skip(1).map(section).collect()
}

/// As the parser lists them when it meets an unknown one.
fn keys_under(heading: &str) -> BTreeSet<String> {
    let parent = if heading == "[[pool.server]]" { "[[pool]]" } else { "" };
    let error = toml::from_str::<schema::File>(&format!("{parent}\n{heading}\nzzz = 1")).err().unwrap();
    error.message().split('`').skip(3).step_by(2).map(String::from).collect()
}

#[test]
fn the_reference_has_exactly_the_keys_that_are_accepted() {
    let mut sections = BTreeSet::new();
    for (heading, rows) in documented() {
        sections.insert(heading.trim_matches(['[', ']']).split('.').next().unwrap().to_owned());
        let mut accepted = keys_under(heading);
        accepted.retain(|key| !["server", "rules"].contains(&key.as_str()));
        if heading == "[[instance]]" {
            assert_eq!(accepted, keys_under("[[pool.server]]"));
        } else {
            assert_eq!(accepted, rows.iter().map(|row| row.0.to_owned()).collect(), "{heading}");
        }
    }
    assert_eq!(sections, keys_under(""));
}

#[test]
fn the_reference_gives_the_true_defaults() {
    let sections = documented();
    let file = |with_defaults: bool| {
        let entries = [NODE, LISTEN, POOL, SERVER, "[sctp]\n", "[priority]\n", "[limits]\n"];
        let entries =
            entries.into_iter().chain(["[[client]]\nhost = \"*\"\n", "[[route]]\nrealm = \"*\"\npool = \"east\"\n"]);
        let entries = entries.chain(["[[rewrite]]\nto = \"east\"\navp = \"Class\"\nremove = true\n"]);
        let fill = |entry: &str| {
            let rows = &sections.iter().find(|section| entry.starts_with(section.0)).unwrap().1;
            let literal = |&(key, default): &(&str, &str)| {
                Some(format!("{key} = {}\n", default.strip_prefix('`')?.strip_suffix('`')?))
            };
            entry.to_owned() + &rows.iter().filter(|_| with_defaults).filter_map(literal).collect::<String>()
        };
        entries.map(fill).collect::<String>()
    };
    assert!(file(true).lines().count() > file(false).lines().count() + 30);
    let [stated, implied] = [true, false].map(|with| format!("{:?}", load_bytes(file(with)).unwrap().settings));
    assert_eq!(stated, implied);
}

const CLIENT: &str = "[[client]]\nhost = \"cscf.a\"\n";
const ROUTE: &str = "[[route]]\nrealm = \"ims\"\npool = \"east\"\n";

/// It is 15 lines long.
fn sound() -> String {
    format!("{NODE}{LISTEN}{POOL}{SERVER}{CLIENT}{ROUTE}")
}

#[test]
fn what_is_valid_but_cannot_be_meant_is_a_warning_with_its_line() {
    let client =
        |host: &str, from: &str| format!("[[client]]\nhost = '{host}'\nfrom = [{from}]\n").replace("from = []", "");
    let route = |realm: &str, keys: &str| format!("[[route]]\nrealm = '{realm}'\npool = 'east'\n{keys}\n");
    let (cx, sh, both) = ("applications = ['cx']", "applications = ['sh']", "applications = ['sh', 'cx']");
    let (ten, eleven) = ("'10.0.0.0/8'", "'11.0.0.0/8'");
    let listen = |address: &str| format!("[[listen]]\naddress = '{address}'\n");
    for (rest, expected) in [
        (String::new(), ""),
        (client("CSCF.a.", ten), ":17: this [[client]] is never used: the earlier one for \"cscf.a\""),
        (client("*.a", "") + &client("*.b.a", ""), ":20: this [[client]] is never used"),
        (client("*.b.a", "") + &client("*.a", "") + &client("*", ""), ""),
        (client("*", ten) + &client("x", ""), ""),
        (client("*", ten) + &client("x", "'10.1.0.0/16', '11.0.0.0/8'"), ""),
        (client("*", ten) + &client("x", eleven) + &client("x", "'10.1.0.0/16', '11.0.0.1'"), ":23: this [[client]]"),
        (client("HSS1.", ""), "\"HSS1.\" and \"hss1\" are one name"),
        (route("IMS", cx), ":17: this [[route]] is never used"),
        (route("*", "") + &route("*.b", "") + &route("a.b", ""), ""),
        (route("*", cx) + &route("*", both) + &route("*", ""), ""),
        (route("b", cx) + &route("b", sh) + &route("b", both), ":25: this [[route]]"),
        (route("b", "clients = ['*.a']") + &route("b", "clients = ['x.a', 'y']") + &route("b", ""), ""),
        (route("b", "clients = ['*.a']") + &route("b", "clients = ['x.a']"), ":21: this [[route]]"),
        (route("b", "applications = ['cx', 'relay']"), ":17: no request has the application \"relay\""),
        ("[admin]\naddress = '0.0.0.0:3868'".into(), ":5: [admin] has this port too"),
        ("[admin]\naddress = '127.0.0.2:3868'".into(), ""),
        (listen("tcp://[::]:3868"), ":17: tcp://127.0.0.1:3868 has this port too"),
        (listen("sctp://127.0.0.1:3868") + &listen("tcp://[::1]:3868"), ""),
        (listen("tcp://[::]:3871"), ":17: hss1 has this address too, so the relay would dial itself"),
    ] {
        let warnings = load_bytes(sound() + &rest).unwrap().warnings;
        assert_eq!(warnings.len(), usize::from(!expected.is_empty()), "{rest}: {warnings:?}");
        assert!(warnings.concat().contains(expected), "{rest}: {warnings:?}");
    }
}

#[test]
fn a_secret_in_the_wrong_place_is_not_quoted() {
    let admin = "[admin]\naddress = '127.0.0.1:1'\n";
    for rest in [
        "redis_password = 'hunter2'".to_owned(),
        "subscribers = 'redis://db?auth=hunter2'".into(),
        "subscribers = 'redis:/:hunter2@db'".into(),
        "subscribers = 'db:6379,password=hunter2'".into(),
        format!("{admin}secret = 'hunter2'"),
        format!("{admin}token_file = 'hunter2hunter2hunter2'"),
    ] {
        let error = load_bytes(sound() + &rest).err().expect(&rest);
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn an_override_may_give_a_size_in_bytes_where_the_file_has_a_unit() {
    let file = sound() + "[limits]\nmax_message = '1MiB'\n";
    assert_eq!(load_with(&file, &["limits.max_message=65536"]).unwrap().settings.relay.limits.max_message, 65536);
}

#[test]
fn an_override_replaces_or_adds_a_key() {
    let file = sound() + "[[client]]\nhost = 'cscf.a.b'\n";
    let overrides = [
        "node.host=7",
        "node.workers=3",
        "pool.east.timeout=3s",
        "pool.EAST.server.hss1.weight=5",
        "client.cscf.a.b.max_rate=9",
        "client.0.from=['10.0.0.0/8']",
        "listen.address=tcp://127.0.0.1:1",
        "admin.address=127.0.0.1:2",
        "node.workers=4",
    ];
    let Config { settings, admin, .. } = load_with(&file, &overrides).unwrap();
    let (relay, pool) = (&settings.relay, &settings.relay.pools[0]);
    assert_eq!((&*relay.host, settings.workers), ("7", 4));
    assert_eq!((pool.timeout, pool.servers[0].weight), (Duration::from_secs(3), 5));
    let clients: Vec<_> = relay.clients.iter().map(|client| (client.from.len(), client.max_rate)).collect();
    assert_eq!(clients, [(1, None), (0, Some(9))]);
    assert_eq!((settings.listeners[0].address.port(), admin.unwrap().address.port()), (1, 2));

    for (wrong, expected) in [
        ("node.hots=x", "--set node.hots: unknown key `hots`; did you mean `host`?"),
        ("node.workers=0", "--set node.workers: this must be a whole number from 1 to 64"),
        ("client.0.from=['x']", "--set client.0.from: \"x\" is not a network"),
        ("client.max_rate=1", "--set client.max_rate: there is no such [[client]]"),
        ("pool.west.timeout=1s", "--set pool.west.timeout: there is no such [[pool]]"),
        ("pool.1.timeout=1s", "a number from 0 to 0"),
        ("node.host.x=1", "--set node.host.x: `host` is a value"),
        ("instance.0.host=x", "--set instance.0.host: the file has no [[instance]]"),
        ("route.subscribers=redis://:hunter2@", "--set route.subscribers: "),
        ("route.subscribers=redis://db?password=hunter2", "--set route.subscribers: "),
        ("route.subscribers=redis//:hunter2@db", "a Redis URL starts with"),
    ] {
        let error = load_with(&file, &["node.realm=x", wrong]).err().expect(wrong);
        assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_reload_can_say_what_has_changed_without_telling_secrets() {
    let outline = |text: String| load_bytes(text).unwrap().outline;
    let old = outline(sound() + "subscribers = 'redis://:hunter2@a'\n[[client]]\nhost = 'b'\n[[client]]\nhost = 'c'\n");
    let pools = format!("{POOL}timeout = '1s'\n{}{}", SERVER.replace("3871", "3872"), SERVER.replace("hss1", "hss2"));
    let rest =
        format!("[[client]]\nhost = 'c'\n{CLIENT}{ROUTE}subscribers = 'redis://:hunter3@a'\n[limits]\nmax_pending = 5");
    let new = outline(format!("{NODE}{LISTEN}{pools}{rest}"));
    let expected = [
        "client.b: removed",
        "client: the order has changed",
        "limits.max_pending: was not set, is 5",
        "pool.east.server.hss1.address: was \"tcp://[::1]:3871\", is \"tcp://[::1]:3872\"",
        "pool.east.server.hss2: added",
        "pool.east.timeout: was not set, is \"1s\"",
        "route.ims.subscribers: changed",
    ];
    assert_eq!(new.changes_since(&old), expected);
    assert!(new.changes_since(&new).is_empty());
}

#[test]
fn a_file_of_freediameter_is_named_as_such() {
    let error = load_bytes("# Ours\nIdentity = \"dra.ims\";\nNo_SCTP;\n").err().unwrap();
    assert!(error.contains("a configuration for freeDiameter") && error.contains("docs/freediameter.md"), "{error}");
}
