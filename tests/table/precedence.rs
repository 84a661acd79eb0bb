//! Which row wins, for one identity and between the identities of a request.

use diagate::internals::subscribers::Identity::{self, External, Msisdn, Private, Public, Wildcarded};

use crate::{find, outcome, with_header};

const ROWS: &str = "\
alice@ims.example.org,east,3
sip:alice@ims.example.org,west,
tel:+4989150,hss1.ims.example.org,
sip:+4989151@ims.example.org,east,
tel:+4989100..+4989199,west,
tel:+4989*,east,
tel:+49*,west,
tel:+!4[0-9]*!,east,
imsi:26201*,east,
imsi:262011000000000..262011000999999,west,
imsi:262011000000007,east,1
sip:room-![0-9]+!@ims.example.org,east,
sip:room-!.*!@ims.example.org,west,
sip:!.*-.*!@ims.example.org,hss1.ims.example.org,
sip:room-7@ims.example.org,west,
sip:a%21.%21@ims.example.org,west,
";

#[test]
fn exact_beats_range_beats_longest_prefix_beats_wildcard() {
    let table = with_header(ROWS).unwrap();
    for (identity, row) in [
        (Private(b"alice@IMS.example.org"), Some("alice@ims.example.org")),
        (External(b"alice@ims.example.org"), Some("alice@ims.example.org")),
        (Public(b"sip:%61lice@ims.example.org;x=y"), Some("sip:alice@ims.example.org")),
        (Public(b"sip:Alice@ims.example.org"), None),
        (Public(b"sips:alice@ims.example.org"), None),
        (Public(b"sip:alice@ims.example.org:5060"), None),
        (Public(b"tel:4989150"), Some("tel:+4989150")),
        (Msisdn(&[0x94, 0x98, 0x51, 0xf0]), Some("tel:+4989150")),
        (Public(b"sip:+49-89-150@elsewhere;user=phone"), Some("tel:+4989150")),
        (Public(b"sip:+4989151@ims.example.org"), Some("sip:+4989151@ims.example.org")),
        (Public(b"tel:+4989151"), Some("tel:+4989100..+4989199")),
        (Public(b"tel:+49891510"), Some("tel:+4989*")),
        (Public(b"tel:+4930"), Some("tel:+49*")),
        (Public(b"tel:+4420"), Some("tel:+!4[0-9]*!")),
        (Public(b"sip:+4420@elsewhere"), Some("tel:+!4[0-9]*!")),
        (Public(b"tel:4930;phone-context=x"), None),
        (Public(b"tel:+262011000000007"), None),
        (Private(b"262011000000007"), Some("imsi:262011000000007")),
        (Private(b"262011000000008@ims.mnc001.mcc262.3gppnetwork.org"), Some("imsi:262011000000000..262011000999999")),
        (Public(b"sip:262012000000008@ims.mnc001.mcc262.3gppnetwork.org"), Some("imsi:26201*")),
        (Public(b"sip:room-7@ims.example.org"), Some("sip:room-7@ims.example.org")),
        (Public(b"sip:room-77@ims.example.org"), Some("sip:room-![0-9]+!@ims.example.org")),
        (Public(b"sip:room-7a@ims.example.org"), Some("sip:room-!.*!@ims.example.org")),
        (Public(b"sip:hall-7@ims.example.org"), Some("sip:!.*-.*!@ims.example.org")),
        (Public(b"sip:room-7@imsxexample.org"), None),
        (Public(b"sip:room-![0-9]+!@ims.example.org"), Some("sip:room-!.*!@ims.example.org")),
        (Wildcarded(b"SIP:room-![0-9]+!@IMS.example.org"), Some("sip:room-![0-9]+!@ims.example.org")),
        (Public(b"sip:a!.!@ims.example.org"), Some("sip:a%21.%21@ims.example.org")),
        (Wildcarded(b"sip:a!.!@ims.example.org"), None),
    ] {
        let explained = table.explain(identity);
        assert_eq!(explained.as_ref().map(|explained| &*explained.row), row, "{identity:?}");
        assert_eq!(find(&table, identity).map(outcome), explained.map(|explained| outcome(explained.found)));
    }
    assert_eq!(table.rows(), 16);
}

#[test]
fn the_same_order_decides_between_identities_and_the_best_priority_stays() {
    let table = with_header(ROWS).unwrap();
    let private = Private(b"alice@ims.example.org");
    let cases: [([Identity; 2], _); 5] = [
        ([Public(b"sip:alice@ims.example.org"), private], ("west", Some(3))),
        ([Public(b"tel:+4989151"), private], ("east", Some(3))),
        ([Public(b"tel:+4930"), Private(b"262012000000008")], ("east", None)),
        ([Public(b"tel:+4930"), Public(b"sip:room-77@ims.example.org")], ("west", None)),
        ([Public(b"sip:room-77@ims.example.org"), Wildcarded(b"sip:room-!.*!@ims.example.org")], ("west", None)),
    ];
    for (identities, expected) in cases {
        let [a, b] = identities.map(|identity| find(&table, identity).unwrap());
        assert_eq!([outcome(a.merge(b)), outcome(b.merge(a))], [expected; 2], "{identities:?}");
    }
}

#[test]
fn many_wildcards_each_keep_their_own_users() {
    let target = |n: usize| ["east", "west"][n % 2];
    let rows = |n| format!("sip:pbx{n}-![0-9]+!@x,{0},\nsip:!room{n}-[a-z]+!@x,{0},\n", target(n));
    let table = with_header(&(0..3_000).map(rows).collect::<String>()).unwrap();
    for n in 0..3_000 {
        for identity in [format!("sip:pbx{n}-12@x"), format!("sip:room{n}-ab@x")] {
            assert_eq!(find(&table, Public(identity.as_bytes())).map(outcome), Some((target(n), None)));
        }
    }
    assert!(find(&table, Public(b"sip:room3000-ab@x")).is_none());
}
