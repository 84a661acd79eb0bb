//! `diagate capture` and `diagate refused`. tests/interop has Wireshark read the same files.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption::IsbIfDrop;
use pcap_file::pcapng::{Block, PcapNgParser};
use serde_json::Value;

use crate::fixtures::{emergency, one_server};
use crate::harness::*;

const KEY: &[u8] = b"the-secret-key-0";
/// What stands before a message between two IPv4 addresses.
const TAGS: usize = 56;

/// The messages of a pcapng file, and how many it says were dropped.
fn read(file: &[u8]) -> (Vec<Vec<u8>>, u64) {
    assert!(!file.windows(6).any(|bytes| bytes == b"secret"), "a key is in the file");
    let ((mut rest, mut parser), mut messages, mut dropped) = (PcapNgParser::new(file).unwrap(), Vec::new(), 0);
    // The last block may be half written.
    while let Ok((after, block)) = parser.next_block(rest) {
        rest = after;
        match block {
            Block::EnhancedPacket(packet) => messages.push(packet.data[TAGS..].to_vec()),
            Block::InterfaceStatistics(block) if let IsbIfDrop(count) = block.options[0] => dropped = count,
            _ => {}
        }
    }
    (messages, dropped)
}

/// As in "300? 300? 300 300", where ? marks a request. Watchdogs come when they like, so they are left out.
fn outline(messages: &[Vec<u8>]) -> String {
    let heads = messages.iter().map(|message| (word(message, 1) & 0xff_ffff, message[4] & REQUEST != 0));
    let names = heads.filter(|head| head.0 != DWR).map(|(code, asks)| format!("{code}{}", if asks { "?" } else { "" }));
    names.collect::<Vec<_>>().join(" ")
}

struct Capture {
    process: Process,
    file: std::path::PathBuf,
}

impl Capture {
    fn start(relay: &Relay, name: &str, options: &str) -> Capture {
        let process = relay.order(&format!("capture --for 1h --output {name} {options}"));
        process.logged("capturing");
        Capture { process, file: relay.folder.0.path().join(name) }
    }

    /// Stops it once it has as many messages as `expected`.
    #[track_caller]
    fn expect(self, expected: &str) -> Vec<Vec<u8>> {
        let messages =
            || Some(std::fs::read(&self.file).unwrap()).filter(|file| !file.is_empty()).map(|file| read(&file).0);
        wait_until(expected, || messages().is_some_and(|messages| outline(&messages).len() >= expected.len()));
        self.process.signal(Signal::INT);
        self.process.logged("0 dropped");
        assert_eq!(std::fs::metadata(&self.file).unwrap().permissions().mode() & 0o777, 0o600);
        let messages = messages().unwrap();
        assert_eq!(outline(&messages), expected);
        self.process.success();
        messages
    }
}

fn vectors(key: &[u8]) -> Avp {
    Avp::group((TGPP, 612), &[Avp::new((TGPP, 608), "Digest-AKAv1-MD5"), Avp::new((TGPP, 625), key)])
}

#[test]
fn filters_keep_whole_transactions_across_workers_and_peers_get_their_keys() {
    let ports = [Port::listening(), Port::listening()];
    let relay = Relay::start(&format!("workers = 3\n{}", east("", &[("hss1", &ports[0]), ("hss2", &ports[1])])));
    let servers = [("hss1", 2001), ("hss2", 4001)].into_iter().zip(&ports).map(|((name, code), port)| {
        port.open(name).serve_with(move |request| Some(request.answer(name, code).with(vectors(KEY))))
    });
    let _servers: Vec<_> = servers.collect();
    relay.folder.write("all", "an older file that anybody could read");
    let [all, user, server, client, command, failures, several] = [
        ("all", ""),
        ("user", "--user sip:alice@IMS.example.org"),
        ("server", "--peer hss2.ims.example.org"),
        ("client", "--peer other.ims.example.org"),
        ("command", "--command maa,CER"),
        ("failures", "--failures"),
        ("several", "--failures --user bob@ims.example.org --command 302"),
    ]
    .map(|(name, options)| Capture::start(&relay, name, options));

    let (mut cscf, request) = (relay.client("cscf"), Message::cx(MAR, "alice").to("hss1"));
    assert_eq!(cscf.ask(&request).get((TGPP, 612)), Some(&vectors(KEY)));
    assert_eq!(cscf.ask(&Message::cx(SAR, "bob").to("hss2")).result(), 4001);
    // The next clients may be on other workers. This one has handed its copies over once it gives its status.
    relay.status();
    assert_eq!(relay.client("other").ask(&Message::cx(LIR, "bob").set(DESTINATION_REALM, "elsewhere")).result(), 3003);
    relay.status();
    assert_eq!(relay.dial("stranger.example").greet().result(), 3010);

    let [cer, mar, sar, lir] = ["257? 257", "303? 303? 303 303", "301? 301? 301 301", "302? 302"];
    all.expect(&[cer, mar, sar, cer, lir, cer].join(" "));
    let messages = user.expect(mar);
    assert_eq!(messages[0], request.encode());
    assert_eq!(Message::decode(&messages[3]).get((TGPP, 612)), Some(&vectors(&[0; 16])));
    server.expect(sar);
    client.expect(&[cer, lir].join(" "));
    command.expect(&[cer, mar, cer, cer].join(" "));
    failures.expect(&[sar, lir, cer].join(" "));
    several.expect(lir);
    assert!(!relay.process.stderr().contains("alice"));
}

#[test]
fn a_capture_ends_at_its_time_or_its_size_and_can_go_to_a_pipe() {
    let (relay, mut cscf, hss) = one_server("", "");
    let _hss = hss.serve();
    let mut piped = relay.folder.command(&format!("capture --for 1s -o - --admin {}", relay.admin));
    let piped = piped.env("DIAGATE_TOKEN", TOKEN).output().unwrap();
    assert!(String::from_utf8(piped.stderr).unwrap().contains("0 dropped; the time is up"));
    assert_eq!(outline(&read(&piped.stdout).0), "");

    let Capture { process, file } = Capture::start(&relay, "small", "--max-size 4KiB");
    (0..20).for_each(|_| _ = cscf.ask(&Message::cx(UAR, "alice")));
    process.logged("the size limit is reached");
    process.success();
    let file = std::fs::read(file).unwrap();
    assert!((3000..=4096).contains(&file.len()) && read(&file).0.len() > 5, "{}", file.len());
}

#[test]
fn a_capture_that_cannot_start_says_why_and_leaves_the_file_alone() {
    let relay = Relay::start("");
    for (options, cause) in [
        ("--command MAX", "unknown command"),
        ("--for 2h", "from 1 to 3600 seconds"),
        ("--max-size 10", "at least 1024 bytes"),
        ("--user=", "needs ?user="),
    ] {
        assert!(relay.order(&format!("capture --output admin.token {options}")).failure().contains(cause), "{options}");
    }
    assert!(relay.order("capture --output absent/file").failure().contains("cannot write absent/file"));
    assert_eq!(relay.http("GET /capture?usr=alice", Some(TOKEN)).0, 400);
    let untrusted = relay.folder.run(&format!("capture --output admin.token --admin {}", relay.admin));
    assert!(untrusted.failure().contains("needs the relay's admin token"));

    let mut running: Vec<_> = (0..8).map(|number| Capture::start(&relay, &format!("file{number}"), "")).collect();
    assert!(relay.order("capture --output ninth").failure().contains("8 captures are running"));
    running.pop();
    wait_until("a free slot", || relay.order("capture --for 1s --output ninth").exit_code() == Some(0));
}

#[test]
fn a_reader_that_stalls_loses_copies_and_is_told_and_traffic_goes_on() {
    let (relay, mut cscf, hss) = one_server("", "");
    let _hss = hss.serve();
    let mut reader = std::net::TcpStream::connect(relay.admin).unwrap();
    reader.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(reader, "GET /capture?seconds=3600 HTTP/1.0\r\nAuthorization: Bearer {TOKEN}\r\n\r\n").unwrap();
    relay.process.logged("capturing messages");
    let large = Message::cx(UAR, "alice").set((0, 25), vec![b'x'; 100_000]);
    (0..300).for_each(|_| assert_eq!(cscf.ask(&large).result(), 2001));

    // HTTP/1.0 has no chunks, so the file follows the headers as it is.
    let mut reader = std::io::BufReader::new(reader);
    std::io::BufRead::lines(&mut reader).find(|line| line.as_ref().unwrap().is_empty());
    let mut blocks = pcap_file::pcapng::PcapNgReader::new(reader).unwrap();
    // A transaction is four messages. Drops may be told in several counts, each from the start.
    let (mut messages, mut dropped) = (0, 0);
    while messages + dropped < 4 * 300 {
        match blocks.next_block().unwrap().unwrap().0 {
            Block::InterfaceStatistics(block) if let IsbIfDrop(count) = block.options[0] => dropped = count,
            Block::EnhancedPacket(_) => messages += 1,
            _ => {}
        }
    }
    assert!(dropped > 100 && messages + dropped == 4 * 300, "{messages} messages, {dropped} dropped");
}

#[test]
fn refused_and_malformed_messages_are_shown_afterwards_without_their_keys() {
    let port = Port::listening();
    let relay = Relay::start(&format!("workers = 2\n{}", east("resend = 'none'", &[("hss1", &port)])));
    let (mut cscf, mut hss) = (relay.client("cscf"), port.open("hss1"));
    let broken = |message: Message| {
        let mut bytes = message.with(vectors(KEY)).encode();
        let length_of_key = bytes.len() - KEY.len() - 5;
        bytes[length_of_key] = 13;
        [&bytes[..1], &(bytes.len() as u32 + 8).to_be_bytes()[1..], &bytes[4..], &[0; 8]].concat()
    };
    cscf.write(&broken(Message::cx(MAR, "alice")));
    assert_eq!(cscf.receive().result(), 5014);
    cscf.send(&Message::cx(MAR, "bob"));
    let forwarded = hss.receive();
    hss.write(&broken(forwarded.answer("hss1", 2001)));
    assert_eq!(cscf.receive().result(), 3002);
    cscf.send(&emergency("carol"));
    let forwarded = hss.receive();
    hss.reply(&forwarded, 4001);
    cscf.receive();
    for number in 0..50 {
        cscf.ask(&Message::cx(LIR, &format!("user{number}")).set(DESTINATION_REALM, "elsewhere"));
    }
    relay.dial("stranger.example").greet();
    let mut other = relay.client("other");
    other.write(&KEY.repeat(3));
    while other.read().is_some() {}

    let text = relay.order("refused").success();
    for part in [
        "MAR from cscf.ims.example.org for sip:alice@ims.example.org: refused by the relay (invalid avp), answered 5014",
        "MAA from hss1.ims.example.org: an answer with an invalid AVP length",
        "for sip:bob@ims.example.org: refused by the relay (bad answer), answered 3002 (unable to deliver)",
        "emergency UAR from cscf.ims.example.org for sip:carol@ims.example.org: answered by a peer with 4001",
        "sip:user49@",
        "CER from stranger.example: the capabilities exchange failed",
        "bytes from other.ims.example.org: the header has version",
    ] {
        assert!(text.contains(part), "{part:?} is not in\n{text}");
    }
    assert_eq!(text.matches("relay (realm not served)").count(), 8);
    let json = relay.order("refused --json").success();
    assert!(!json.contains("736563726574"), "a key is in {json}");
    let all: Vec<Value> = serde_json::from_str(&json).unwrap();
    assert!(all.len() == 14 && all.iter().all(|one| one["remote"].is_string()), "{json}");
    relay.order("refused --output refused.pcapng").success();
    assert_eq!(read(&std::fs::read(relay.folder.0.path().join("refused.pcapng")).unwrap()).0.len(), 25);
}
