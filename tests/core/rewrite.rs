//! Rewriting by rule, against a model that decodes a message into a tree and applies one rule after the other.

use std::sync::Arc;

use diagate::internals::rewrite::{Change, Command, Messages, Path, Rewriter, Rule, Value};
use diagate::internals::wire::codes::command::{
    LOCATION_INFO as LIR, REGISTRATION_TERMINATION as RTR, USER_AUTHORIZATION as UAR,
};
use diagate::internals::wire::codes::{application, avp};
use diagate::internals::wire::{AvpId, Avps, HEADER_LEN, Writer};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::editing::{self, rule};
use crate::rig;
use crate::scene::{Scene, host, plain, text, to};

const VENDOR: u32 = 99;
/// Codes below this are groups. The others hold text, and one of them looks like a group to a filter by `code % 64`.
const FIRST_LEAF: u32 = 2;
const LEAVES: [u32; 3] = [2, 3, 64];

#[derive(Clone, Debug)]
struct Node {
    code: u32,
    flags: u8,
    text: Vec<u8>,
    members: Vec<Node>,
}

fn encode(nodes: &[Node]) -> Vec<u8> {
    let one = |node: &Node| {
        let data = [node.text.clone(), encode(&node.members)].concat();
        let head = [node.code, u32::from(node.flags) << 24 | (12 + data.len() as u32), VENDOR];
        let mut bytes = [head.map(u32::to_be_bytes).as_flattened(), &data].concat();
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        bytes
    };
    nodes.iter().flat_map(one).collect()
}

fn message(avps: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    Writer::message(&mut out, rig::request_header(UAR, application::CX, 1), |message| _ = message.raw(avps));
    out
}

/// Returns whether anything has changed.
fn model(nodes: &mut Vec<Node>, path: &[u32], change: &Change) -> bool {
    let (&code, rest) = path.split_first().unwrap();
    if let (Change::Set(Value::Text(text)), true) =
        (change, rest.is_empty() && nodes.iter().all(|node| node.code != code))
    {
        nodes.push(Node { code, flags: 0x80, text: text.clone().into(), members: Vec::new() });
        return true;
    }
    let mut any = false;
    nodes.retain_mut(|node| {
        let mut give = |text: Vec<u8>| std::mem::replace(&mut node.text, text.clone()) != text;
        let is_changed = match change {
            _ if node.code != code => return true,
            _ if !rest.is_empty() => model(&mut node.members, rest, change),
            Change::Set(Value::Text(text)) => give(text.clone().into()),
            Change::Replace { pattern, text } => {
                let new = str::from_utf8(&node.text).unwrap().replace(pattern, text).into_bytes();
                std::mem::replace(&mut node.text, new.clone()) != new
            }
            _ => {
                (node.text, node.members) = Default::default();
                true
            }
        };
        any |= is_changed;
        !(is_changed && node.text.is_empty() && node.members.is_empty())
    });
    any
}

fn nodes() -> impl Strategy<Value = Vec<Node>> {
    let flags = || any::<u8>().prop_map(|flags| flags | 0x80);
    let leaf = (prop::sample::select(&LEAVES[..]), flags(), "[abc]{0,9}").prop_map(|(code, flags, text)| Node {
        code,
        flags,
        text: text.into(),
        members: Vec::new(),
    });
    let node = leaf.prop_recursive(3, 24, 4, move |node| {
        (0..FIRST_LEAF, flags(), vec(node, 0..4)).prop_map(|(code, flags, members)| Node {
            code,
            flags,
            text: Vec::new(),
            members,
        })
    });
    vec(node, 0..8)
}

fn rules() -> impl Strategy<Value = Vec<(Vec<u32>, Change)>> {
    let change = prop_oneof![
        "[abc]{1,9}".prop_map(|text| Change::Set(Value::Text(text))),
        Just(Change::Remove),
        ("[abc]{1,2}", "[abc]{0,5}").prop_map(|(pattern, text)| Change::Replace { pattern, text }),
    ];
    let on_leaf = (vec(0..FIRST_LEAF, 0..3), prop::sample::select(&LEAVES[..]), change)
        .prop_map(|(groups, leaf, change)| ([groups, vec![leaf]].concat(), change));
    vec(prop_oneof![9 => on_leaf, 1 => (vec(0..FIRST_LEAF, 1..3), Just(Change::Remove))], 1..6)
}

/// After another message in the same buffer, which must stay as it is.
fn rewritten(rules: &[Arc<Rule>], message: &[u8], max_len: usize) -> (Vec<u8>, u64) {
    let (mut rewriter, mut out) = (Rewriter::default(), message.repeat(2));
    rewriter.configure(rules);
    rewriter.apply(&(0..rules.len() as u16).collect::<Vec<_>>(), &mut out, message.len(), max_len);
    assert_eq!(out[..message.len()], *message);
    (out.split_off(message.len()), rewriter.counts().map(|(_, counts)| counts.skipped).sum())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(13), failure_persistence: None, ..Default::default() })]

    #[test]
    fn rules_change_what_they_name_and_every_other_byte_stays(mut nodes in nodes(), rules in rules()) {
        let before = message(&encode(&nodes));
        let made = rules.iter().map(|(path, change)| {
            model(&mut nodes, path, change);
            let path: Vec<_> = path.iter().map(|code| format!("{VENDOR}:{code}")).collect();
            rule("east", Messages::Requests, &path.join("/"), change.clone())
        });
        let after = rewritten(&made.collect::<Vec<_>>(), &before, 1 << 20);
        prop_assert_eq!(after, (message(&encode(&nodes)), 0));
    }
}

fn set(text: &str) -> Change {
    Change::Set(Value::Text(text.into()))
}

fn replace(pattern: &str, text: &str) -> Change {
    Change::Replace { pattern: pattern.into(), text: text.into() }
}

fn one(path: &str, change: Change, avps: &[u8], max_len: usize) -> (Vec<u8>, u64) {
    let (message, skipped) = rewritten(&[rule("east", Messages::Requests, path, change)], &message(avps), max_len);
    (message[HEADER_LEN..].into(), skipped)
}

fn leaf(id: AvpId, data: impl AsRef<[u8]>) -> Vec<u8> {
    Writer::encode(|avps| _ = avps.bytes(id, data))
}

#[test]
fn the_benchmarks_alias_and_rules_all_take_effect() {
    let (mut rig, mut seen) = (rig::Rig::new(editing::settings(), Vec::new(), 1), Vec::new());
    rig.send(&rig::uars(0..1));
    rig.serve(|out, request, host| {
        seen.extend([avp::USER_NAME, AvpId::new(10415, 600)].map(|id| text(request, id).unwrap().to_owned()));
        rig::write_success(out, request, host);
    });
    let answer = rig.receive();
    assert_eq!(seen, ["user0@ims.example.net", "visited"]);
    assert_eq!(
        (text(answer, avp::ORIGIN_HOST), Avps::of(answer).get(avp::LOAD).is_some()),
        (Some(&*host("hss")), false)
    );
}

#[test]
fn values_are_encoded_as_their_avp_takes_them() {
    let cases: [(&str, Change, u8, &[u8]); 7] = [
        ("Visited-PLMN-Id", set("0x62F210"), 0xc0, &[0x62, 0xf2, 0x10]),
        ("user-name", set("0x62"), 0x40, b"0x62"),
        ("DRMP", set("5"), 0, &[0, 0, 0, 5]),
        ("10415:614", Change::Set(Value::Number(3)), 0xc0, &[0, 0, 0, 3]),
        ("Load-Value", Change::Set(Value::Number(3)), 0, &[0, 0, 0, 0, 0, 0, 0, 3]),
        ("Host-IP-Address", set("192.0.2.1"), 0x40, &[0, 1, 192, 0, 2, 1]),
        ("50:494", Change::Set(Value::Number(258)), 0x80, &[0, 0, 1, 2]),
    ];
    for (path, change, flags, data) in cases {
        let avps = one(path, change, &[], 4096).0;
        assert_eq!(
            Avps::new(&avps).map(|added| (added.flags(), added.data)).collect::<Vec<_>>(),
            [(flags, data)],
            "{path}"
        );
    }
}

#[test]
fn patterns_are_regular_expressions_whose_groups_the_text_can_use() {
    for (pattern, text, before, after) in [
        (r"^tel:0(\d+)$", "tel:+49$1", "tel:03012", "tel:+493012"),
        ("^(?<user>.*)@(?i)OLD$", "${user}x@new$$", "sip:jürgen@old", "sip:jürgenx@new$"),
        ("^", "sip:", "a@b", "sip:a@b"),
        ("$", ".org", "a@b", "a@b.org"),
        (".*", "x", "abc", "x"),
        ("(a)|(b)", "[$2]", "abc", "[][b]c"),
        ("^sip:", "tel:", "xsip:", "xsip:"),
    ] {
        let result = one("Public-Identity", replace(pattern, text), &leaf(avp::PUBLIC_IDENTITY, before), 4096);
        assert_eq!(result, (leaf(avp::PUBLIC_IDENTITY, after), 0), "{pattern}");
    }
}

#[test]
fn a_rule_is_skipped_where_it_would_break_or_inflate_the_message() {
    let crowd = leaf(avp::USER_IDENTITY, leaf(avp::MSISDN, "1").repeat(200));
    let malformed = leaf(avp::USER_IDENTITY, [&leaf(avp::MSISDN, "1")[..], &[0, 0, 0, 1, 0, 0, 0, 99]].concat());
    for (path, change, avps) in [
        ("User-Identity/MSISDN", set(&"1".repeat(100)), crowd),
        ("User-Identity/MSISDN", Change::Remove, malformed),
        ("User-Name", replace("a", &"b".repeat(100)), leaf(avp::USER_NAME, "a".repeat(100))),
        ("User-Name", replace("a", "b"), leaf(avp::USER_NAME, "a".repeat(300))),
        ("Origin-Host", replace(".*", ""), leaf(avp::ORIGIN_HOST, "cscf")),
        ("Proxy-Info/Proxy-State", replace(".+", ""), leaf(avp::PROXY_INFO, leaf(avp::PROXY_STATE, "state"))),
        ("Class", set(&"c".repeat(200)), leaf(avp::USER_NAME, "a".repeat(3900))),
    ] {
        assert_eq!(one(path, change, &avps, 4096), (avps, 1), "{path}");
    }
}

#[test]
fn a_group_whose_last_member_is_not_padded_gets_its_padding() {
    let members = |msisdn| [leaf(avp::MSISDN, msisdn), leaf(avp::PUBLIC_IDENTITY, "sip:a")].concat();
    let loose = leaf(avp::USER_IDENTITY, &members("1")[..members("1").len() - 3]);
    assert_eq!(one("User-Identity/MSISDN", set("12345"), &loose, 4096).0, leaf(avp::USER_IDENTITY, members("12345")));
}

#[test]
fn rules_follow_receiver_direction_and_command_through_failover_and_reloads() {
    let mut settings = rig::settings();
    let only_lir = vec![Command::parse("lir").unwrap()];
    settings.rewrites = vec![
        rule("EAST", Messages::Requests, "User-Name", replace("^", "to-pool.")),
        Rule::new("east", Messages::Requests, only_lir, Path::parse("User-Name").unwrap(), Change::Remove)
            .unwrap()
            .into(),
        rule("east", Messages::Answers, "User-Name", set("answer to pool")),
        rule(&host("cscf"), Messages::Requests, "User-Name", set("request to client")),
        rule("*", Messages::Answers, "User-Name", set("answer to client")),
    ];
    let scene = &mut Scene::with(settings, "", 2);
    let user = |scene: &mut Scene, name| text(&scene.peer(name).inbox[0], avp::USER_NAME).map(String::from);
    let alice = |avps: &mut Writer| _ = avps.bytes(avp::USER_NAME, "alice");

    scene.request("cscf", UAR, alice);
    scene.hang_up("hss1");
    assert_eq!(user(scene, "hss2").unwrap(), "to-pool.alice");
    scene.succeed(|_, _| {});
    assert_eq!(user(scene, "cscf").unwrap(), "answer to client");
    scene.take("cscf");
    scene.request("hss2", RTR, to(host("cscf")));
    assert_eq!(user(scene, "cscf").unwrap(), "request to client");
    scene.succeed(|_, _| {});
    assert_eq!(user(scene, "hss2").unwrap(), "answer to pool");
    scene.take("hss2");
    scene.request("cscf", LIR, alice);
    assert_eq!(user(scene, "hss2"), None);

    // The client is no longer admitted, and is still owed its answer.
    scene.reload(|settings| (settings.rewrites, settings.clients) = (settings.rewrites.split_off(4), Vec::new()));
    scene.request("cscf", RTR, plain);
    assert_eq!(user(scene, "cscf").unwrap(), "answer to client");
    scene.succeed(|_, _| {});
    assert_eq!(scene.take("cscf").len(), 2);
}
