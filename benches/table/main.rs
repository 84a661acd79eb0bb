//! Loading, memory and lookups of large subscriber tables.
//!
//! `cargo bench --bench table` takes 1, 5 and 50 million identities; `-- 1 5` takes those sizes only. It needs
//! redis-server.

#[path = "../../tests/core/rig.rs"]
mod rig;
mod store;

use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use diagate::internals::subscribers::{Identity, Key, Location, Scratch, Source, Table, table_from_csv};
use diagate::internals::wire::Avps;
use diagate::internals::wire::codes::{avp, result};
use rig::{REALM, Rig};
use tempfile::NamedTempFile;

/// Ten digits make the identities 30 and 34 characters long.
const FIRST_USER: u32 = 1_000_000_000;
/// As many requests as the relay takes at once.
const GROUP: usize = 32;
/// Redis takes about 100 bytes a row, and as much again for a tie.
const MOST_IN_REDIS: u32 = 10_000_000;
const ROUNDS: usize = 20_000;

fn main() {
    let mut millions: Vec<u32> = std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    if millions.is_empty() {
        millions = vec![1, 5, 50];
    }
    let sizes = || millions.iter().map(|millions| millions * 1_000_000);
    println!(
        "layout  identities  identities/s  bytes each  at the peak  ns/lookup  ns/request: no table  with it  ratio"
    );
    sizes().for_each(|identities| [Layout::Narrow, Layout::Wide].into_iter().for_each(|it| measure(it, identities)));
    println!("\nlayout  identities  {}", store::HEADING);
    for identities in sizes().filter(|&identities| identities <= MOST_IN_REDIS) {
        for layout in [Layout::Narrow, Layout::Wide] {
            let figures = store::measure(layout.write(identities).0.path(), identities, &rig::settings().targets());
            println!("{:<6}  {identities:>10}  {figures}", layout.name());
        }
    }
    println!("\nwildcard rows  ns/lookup: own fixed text  same fixed text");
    for rows in [10, 1_000, 100_000] {
        let own = wildcard_lookup(rows, |n| format!("sip:pbx{n}-![0-9]+!@{REALM}"));
        let shared = wildcard_lookup(rows, |n| format!("sip:!pbx{n}-[0-9]+!@{REALM}"));
        println!("{rows:>13}  {own:>25.0}  {shared:>15.0}");
    }
}

#[derive(Clone, Copy)]
enum Layout {
    /// An IMPI and an IMPU for each user, in a row each.
    Narrow,
    /// A row for each user, which ties an IMSI, an MSISDN, an IMPI and an IMPU.
    Wide,
}

impl Layout {
    fn name(self) -> &'static str {
        ["narrow", "wide"][self as usize]
    }

    /// Gives the users' numbers too.
    fn write(self, identities: u32) -> (NamedTempFile, Range<u32>) {
        let file = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let (header, per_user) = [("identity,target,priority", 2), ("imsi,msisdn,impi,impu,target", 4)][self as usize];
        let (mut out, users) = (BufWriter::new(file.as_file()), FIRST_USER..FIRST_USER + identities / per_user);
        writeln!(out, "{header}").unwrap();
        for n in users.clone() {
            match self {
                Layout::Narrow => writeln!(out, "user{n}@{REALM},east,\nsip:user{n}@{REALM},east,").unwrap(),
                Layout::Wide => writeln!(out, "26201{n},49{n},user{n}@{REALM},sip:user{n}@{REALM},east").unwrap(),
            }
        }
        out.into_inner().unwrap();
        (file, users)
    }
}

fn measure(layout: Layout, identities: u32) {
    let (file, users) = layout.write(identities);
    // Resets the peak.
    std::fs::write("/proc/self/clear_refs", "5").unwrap();
    let (before, started) = (memory("VmRSS"), Instant::now());
    let source = Source::inspect(&Location::File(file.path().into()).into(), &rig::settings().targets()).unwrap();
    let rate = f64::from(identities) / started.elapsed().as_secs_f64();
    let [resident, peak] = ["VmRSS", "VmHWM"].map(|name| (memory(name) - before) / f64::from(identities));
    let table = source.table();
    assert_eq!(table.rows(), u64::from(identities));

    let lookup = lookup(&table, || format!("sip:user{}@{REALM}", fastrand::u32(users.clone())));
    let [without, with] = relaying(table, users);
    let ratio = with / without;
    println!(
        "{:<6}  {identities:>10}  {rate:>12.0}  {resident:>10.1}  {peak:>11.1}  {lookup:>9.0}  {without:>20.0}  {with:>7.0}  {ratio:>5.2}",
        layout.name()
    );
}

/// In bytes.
fn memory(name: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(name)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0
}

fn nanoseconds_each(mut groups: Vec<Duration>) -> f64 {
    groups.sort();
    groups[groups.len() / 2].as_nanos() as f64 / GROUP as f64
}

fn lookup(table: &Table, draw: impl Fn() -> String) -> f64 {
    let scratch = &mut Scratch::default();
    let round = |_| {
        let texts: [String; GROUP] = std::array::from_fn(|_| draw());
        let (identities, started) = (texts.each_ref().map(|text| Identity::Public(text.as_bytes())), Instant::now());
        let keys: [Key; GROUP] = identities.map(|identity| table.prepare(identity, scratch));
        black_box(keys.iter().fold(0, |sum, &key| sum ^ table.warm(key)));
        assert!(keys.iter().zip(identities).all(|(&key, identity)| table.find(key, identity, scratch).is_some()));
        started.elapsed()
    };
    nanoseconds_each((0..ROUNDS).map(round).collect())
}

/// UARs of random users through the relay without sockets, in turn without the table and with it.
fn relaying(table: Arc<Table>, users: Range<u32>) -> [f64; 2] {
    let mut located = rig::settings();
    (located.routes[0].table, located.routes[0].pool) = (Some(0), None);
    let mut rigs = [Rig::new(rig::settings(), Vec::new(), 1), Rig::new(located, vec![table], 1)];
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..2 * ROUNDS {
        let random = std::iter::repeat_with(|| fastrand::u32(users.clone())).take(GROUP);
        let requests: Vec<u8> = random.flat_map(|user| rig::uars(user..user + 1)).collect();
        let (turn, started) = (round / 100 % 2, Instant::now());
        let answers = rigs[turn].exchange(&requests);
        times[turn].push(started.elapsed());
        assert_eq!(rig::messages(answers).filter(|answer| is_success(answer)).count(), GROUP);
    }
    times.map(nanoseconds_each)
}

fn is_success(answer: &[u8]) -> bool {
    Avps::of(answer).get(avp::RESULT_CODE).and_then(|code| code.u32()) == Some(result::SUCCESS)
}

fn wildcard_lookup(rows: u32, pattern: impl Fn(u32) -> String) -> f64 {
    let csv: String = (0..rows).map(|n| format!("{},east\n", pattern(n))).collect();
    let table = table_from_csv(format!("identity,target\n{csv}").as_bytes(), &["east".into()]).unwrap();
    lookup(&table, || format!("sip:pbx{}-{}@{REALM}", fastrand::u32(..rows), fastrand::u16(..)))
}
