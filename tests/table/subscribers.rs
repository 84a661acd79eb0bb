//! One subscriber to a row, and the forms of identity that real HSSs issue.

use diagate::internals::subscribers::{Identity, OF_ROUTE, Table, Tie, Untargeted, User, read_users};

use crate::{find, inspect, load, outcome, with_header};

const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";

fn target(table: &Table, identity: &str) -> Option<&'static str> {
    find(table, Identity::from_text(identity)).map(|found| outcome(found).0)
}

#[track_caller]
fn tie(table: &Table, identity: &str) -> Tie {
    find(table, Identity::from_text(identity)).and_then(|found| found.tie).expect(identity)
}

#[test]
fn exports_of_every_kind_give_the_same_subscriber() {
    let aliases = [
        format!("001010000000001@{DOMAIN}"),
        format!("sip:001010000000001@{DOMAIN}"),
        "001010000000001@ims.example.org".into(),
        "001010000000001".into(),
        "tel:15550100001".into(),
        format!("sip:15550100002@{DOMAIN};user=phone"),
        "sip:+15550100002@x".into(),
    ];
    let expected = tie(&load("imsi,target\n001010000000001,east").unwrap(), &aliases[0]);
    for export in [
        "imsi,msisdn,target\n001010000000001,15550100001;15550100002,east\n001010000000002,,west",
        "imsi,msisdn,hss\n001010000000001,\"[\"\"15550100001\"\",\"\"15550100002\"\"]\",east\n001010000000002,[],west",
        "ims_subscriber_id\tmsisdn\tmsisdn_list\timsi\tPool\n1\t15550100001\t15550100002,15550100001\t001010000000001\teast\n\
            2\tNULL\tNULL\t001010000000002\twest",
        "Subscribers\n\nTarget;MSISDN 1;MSISDN 2;IMSI;Priority\neast;+1 555 010 0002;15550100001.0;'001010000000001;NULL\n\
            west;0;N/A;=\"001010000000002\";",
        "supi|impu|target\nimsi-001010000000001|tel:+15550100001|east\nimsi-001010000000002|\\N|west\n\
            imsi-001010000000001|15550100002|east",
        "impi,impu,target\n001010000000001,tel:15550100002 tel:15550100001,east\nimpi,impu,target\n001010000000002,,west",
    ] {
        let (table, warnings) = inspect(export, Untargeted::None).unwrap_or_else(|error| panic!("{error}\n{export}"));
        assert_eq!((table.rows(), &warnings[..]), (4, &[][..]), "{export}");
        for alias in &aliases {
            assert_eq!((target(&table, alias), tie(&table, alias)), (Some("east"), expected), "{alias} in {export}");
        }
        assert!(target(&table, "imsi:001010000000002") == Some("west") && tie(&table, "001010000000002") != expected);
    }
}

#[test]
fn what_a_spreadsheet_has_spoilt_is_refused_with_its_line() {
    for (row, cause) in [
        ("1010000000001,4930123", "lost a leading zero"),
        ("10100000000001,4930123", "lost a leading zero"),
        ("1010000000001.0,4930123", "lost a leading zero"),
        ("1010000000001..1010000000009,", "lost a leading zero"),
        ("2.62011E+14,4930123", "rounded"),
        ("262011234567890,\"4,93E+11\"", "rounded"),
        ("262011234567890,\"4,930,123\"", "grouped"),
        ("262011234567890,#N/A", "not a number"),
    ] {
        let error = load(format!("imsi,msisdn,target\n26201123456789,,east\n{row},east")).unwrap_err();
        assert!(error.starts_with("table.csv:3: ") && error.contains(cause), "{error}");
    }
    let error = load("imsi,msisdn,target\n001010000000001,4930123,east\n001010000000002,+4930123,west").unwrap_err();
    assert_eq!(error, r#"table.csv:3: "tel:+4930123" has two targets: west here and east on line 2"#);
}

#[test]
fn rows_that_share_an_identity_are_one_subscriber_in_any_order() {
    let mut rows = [
        "001010000000001,4930001,,east,",
        "001010000000002,4930001;4930002,,east,",
        "001010000000003,4930002,sip:pbx-![0-9]+!@x,east,",
        "001010000000003,4930100..4930199,,east,3",
        "001010000000004,4930004,,east,",
    ];
    let mut ties = Vec::new();
    for seed in 0..20 {
        fastrand::Rng::with_seed(seed).shuffle(&mut rows);
        let table = load(format!("imsi,msisdn,impu,target,priority\n{}", rows.join("\n"))).unwrap();
        for alias in ["001010000000001", "001010000000002", "tel:4930001", "tel:4930150", "sip:pbx-1@x"] {
            assert_eq!(find(&table, Identity::from_text(alias)).map(outcome), Some(("east", Some(3))), "{alias}");
            ties.push(tie(&table, alias));
        }
        assert_eq!(find(&table, Identity::from_text("tel:4930004")).map(outcome), Some(("east", None)));
        assert_ne!(tie(&table, "tel:4930004"), ties[0]);
    }
    assert!(ties.iter().all(|tie| *tie == ties[0]));

    let placeholder: String = (0..200).map(|n| format!("00101{n:010},999999999,east\n")).collect();
    let error = load(format!("imsi,msisdn,target\n{placeholder}")).unwrap_err();
    assert!(error.starts_with(r#"table.csv:102: "tel:+999999999" is shared by more than 100 subscribers"#), "{error}");
}

#[test]
fn only_a_subscriber_or_a_tie_column_ties() {
    let table = load("identity,target,priority,tie\na@x,east,,7\ntel:+1,east,2,7\nb@x,east,,\n").unwrap();
    let found = ["a@x", "tel:+1", "b@x"].map(|text| find(&table, Identity::from_text(text)).unwrap());
    assert_eq!(
        found.map(|own| (own.tie, own.priority)),
        [(found[1].tie, Some(2)), (found[0].tie, Some(2)), (None, None)]
    );
    let table = load("imsi,target\n26201*,east\n").unwrap();
    assert_eq!(find(&table, Identity::from_text("262011234567890")).map(|found| found.tie), Some(None));
}

#[test]
fn rows_go_without_a_target_only_where_the_route_has_one() {
    let (no_column, empty_cell) = ("imsi\n001010000000001\n", "imsi,target\n001010000000001,NULL\n");
    let outcome = |file, untargeted| {
        let table = inspect(file, untargeted).ok()?.0;
        find(&table, Identity::from_text("001010000000001")).map(|found| found.target)
    };
    let all = [Untargeted::None, Untargeted::WithoutColumn, Untargeted::Any];
    assert_eq!(all.map(|own| outcome(no_column, own)), [None, Some(OF_ROUTE), Some(OF_ROUTE)]);
    assert_eq!(all.map(|own| outcome(empty_cell, own)), [None, None, Some(OF_ROUTE)]);
    assert!(inspect("imsi,traget\n", Untargeted::Any).unwrap_err().contains("name it \"target\""));
    assert_eq!(outcome("imsi,market\n001010000000001,de\n", Untargeted::Any), Some(OF_ROUTE));
}

#[test]
fn a_row_is_never_taken_for_the_header() {
    let valid = "impu\nsip:a@x.org\ntel:+493012345;tel:+493012346\nsip:b@x.org\n";
    assert_eq!(inspect(valid, Untargeted::Any).unwrap().0.rows(), 4);
    for header in ["", "identiy,target\n"] {
        let file = format!("{header}tel:+493012345,west\ntel:+493012346,west\n");
        assert!(inspect(&file, Untargeted::Any).unwrap_err().contains("no column \"identity\""), "{file}");
    }
    for later in ["# imsi,hss,priority", "001010000000003,west,phone,priority"] {
        let file = format!("imsi,hss,device,class\n001010000000001,west,,\n{later}\n001010000000002,east,,\n");
        assert_eq!(target(&inspect(file, Untargeted::Any).unwrap().0, "001010000000001"), Some("west"), "{later}");
    }
    let joined = "imsi,hss\n001010000000001,west\nimsi,hss,priority\n001010000000002,west,1\n";
    assert!(inspect(joined, Untargeted::Any).unwrap_err().starts_with("3:"));
}

#[test]
fn what_would_silently_cost_a_row_its_target_or_priority_is_a_warning() {
    for (file, warning) in [
        ("imsi,HSS Name\nA,west\n", "if it is the target"),
        ("imsi,target,Priority Level\nA,west,1\n", "if it is the priority"),
        ("imsi,target,priority,x\nA,west,1,\nimsi,target,x,priority\nB,west,,3\n", "3: this header has"),
        ("imsi,target,note\nA,west,\"\nB,west,\"\n", "2: a quote that opens here"),
        ("impu,target\n\"sip:a@x.org\nsip:b@x.org\",west\n", ""),
        ("imsi,target,hss_vendor,priority,prio_note\nA,west,x,1,\"two,\nlines\"\n", ""),
    ] {
        let file = file.replace("A,", "001010000000001,").replace("B,", "001010000000002,");
        let warnings = inspect(&file, Untargeted::Any).unwrap().1;
        assert_eq!(warnings.len(), usize::from(!warning.is_empty()), "{file}: {warnings:?}");
        assert!(warnings.concat().contains(warning), "{file}: {warnings:?}");
    }
}

#[test]
fn a_bare_imsi_matches_what_is_derived_from_it_unless_another_row_does() {
    let (impi, impu) = (format!("001010000000001@{DOMAIN}"), format!("sip:001010000000001@{DOMAIN}"));
    for (other, expected) in [("", "east"), ("imsi:001010000000001,west", "west"), ("imsi:001*,west", "west")] {
        let table = with_header(&format!("001010000000001,east\n{other}")).unwrap();
        assert_eq!([&impi, &impu].map(|identity| target(&table, identity)), [Some(expected); 2]);
        assert_eq!(target(&table, "001010000000001"), Some("east"));
    }
}

#[test]
fn a_number_without_a_plus_matches_when_nothing_else_does() {
    let rows = "tel:15550100001,east\ntel:+4930*,east\ntel:+441..+449,east\ntel:+33!.*!,east\nsip:4930!.*!@y,west\n\
        tel:+001010000000001,east\ntel:+00101000000001,east\ntel:+310123456,east\nimsi:26201*,west";
    let table = with_header(rows).unwrap();
    for (identity, expected) in [
        ("sip:15550100001@x", Some("east")),
        (&format!("sips:15550100001@{DOMAIN};user=phone"), Some("east")),
        ("sip:49301@x", Some("east")),
        ("sip:445@x", Some("east")),
        ("sip:331@x", Some("east")),
        ("sip:310123456@ims.mnc410.mcc310.3gppnetwork.org", Some("east")),
        ("sip:49301@y", Some("west")),
        ("sip:15550100002@x", None),
        ("15550100001@x", None),
        (&format!("sip:001010000000001@{DOMAIN}"), None),
        (&format!("sip:00101000000001@{DOMAIN}"), None),
        ("sip:001010000000001@x", None),
    ] {
        assert_eq!(target(&table, identity), expected, "{identity}");
    }
    let [guessed, sure] = ["sip:15550100001@x", "262011234567890"].map(|own| find(&table, Identity::from_text(own)));
    assert_eq!(outcome(guessed.unwrap().merge(sure.unwrap())).0, "west", "a request keeps the row that it had");
}

#[test]
fn the_users_of_a_table_can_be_listed() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "imsi,msisdn,impi\n001010000000001,4930123,a@X\n26201*,,\n").unwrap();
    let user =
        User { imsi: Some("001010000000001".into()), private: vec!["a@x".into()], public: vec!["tel:+4930123".into()] };
    assert_eq!(read_users(file.path()).unwrap(), [user]);
}
