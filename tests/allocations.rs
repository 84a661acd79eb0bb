//! A transaction allocates nothing in steady state. The count is the whole process's, so this binary has one test.

#[path = "core/editing.rs"]
mod editing;
#[path = "core/rig.rs"]
mod rig;

use std::alloc::System;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use diagate::internals::net::{self, Endpoint, Node};
use diagate::internals::relay::Settings;
use diagate::internals::routing::Balance;
use diagate::internals::subscribers::{Location, Source};
use diagate::internals::wire::{AnswerScan, Framer, Header, Outcome};
use rig::{Rig, messages};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const BATCH: u32 = 128;
const ROUNDS: usize = 1000;

#[test]
fn a_transaction_allocates_nothing() {
    for workers in [1, 2] {
        assert_eq!(in_the_core(rig::settings(), workers, Balance::Load), 0, "with {workers} workers");
    }
    assert_eq!(in_the_core(rig::settings(), 1, Balance::Identity), 0);
    assert_eq!(in_the_core(editing::settings(), 2, Balance::Load), 0);
    // With real sockets a read can split in a new way at any time, and a buffer grow once more.
    let allocations = over_sockets();
    assert!(allocations < 200, "{allocations} allocations for {} transactions", BATCH as usize * ROUNDS);
}

fn steady_allocations(mut round: impl FnMut()) -> usize {
    (0..ROUNDS).for_each(|_| round());
    let region = Region::new(ALLOCATOR);
    (0..ROUNDS).for_each(|_| round());
    let change = region.change();
    change.allocations + change.reallocations
}

fn assert_success(answer: &[u8]) {
    assert_eq!(AnswerScan::of(answer).unwrap().outcome, Outcome::Result(2001));
}

fn in_the_core(mut settings: Settings, workers: usize, balance: Balance) -> usize {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    writeln!(file, "identity,target,priority\nuser1@ims.example.org,east,1\nsip:user![2-5].*!@ims.example.org,east,")
        .unwrap();
    (settings.routes[0].table, settings.pools[0].balance) = (Some(0), balance);
    let source = Source::inspect(&Location::File(file.path().into()).into(), &settings.targets()).unwrap();
    let table = source.subscribe().borrow().clone();
    let (mut rig, requests) = (Rig::new(settings, vec![table], workers), rig::uars(0..BATCH));
    steady_allocations(|| assert_eq!(messages(rig.exchange(&requests)).map(assert_success).count(), BATCH as usize))
}

fn over_sockets() -> usize {
    let endpoint = |address: String| Endpoint { address: address.parse().unwrap(), options: Default::default() };
    let mut settings = net::Settings::new(rig::settings());
    settings.listeners.push(endpoint("tcp://127.0.0.1:0".into()));
    for host in rig::HSSS {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        settings.dial.insert(host.into(), endpoint(format!("tcp://{}", listener.local_addr().unwrap())));
        std::thread::spawn(move || play_hss(listener.accept().unwrap().0, host));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let node = runtime.block_on(Node::start(settings)).unwrap();
    let port = node.addresses()[0].port();
    let cscf = runtime.spawn_blocking(move || play_cscf(TcpStream::connect(("127.0.0.1", port)).unwrap()));
    runtime.block_on(cscf).unwrap()
}

fn play_cscf(mut stream: TcpStream) -> usize {
    let (requests, mut framer, mut buffer) = (rig::uars(0..BATCH), Framer::default(), vec![0; 1 << 16]);
    let mut exchange = |requests: &[u8]| {
        stream.write_all(requests).unwrap();
        let mut awaited = messages(requests).count();
        while awaited > 0 {
            let length = stream.read(&mut buffer).unwrap();
            assert_ne!(length, 0, "the relay closed the connection");
            awaited -= framer.feed(&buffer[..length], 1 << 20).map(|answer| assert_success(answer.unwrap())).count();
        }
    };
    exchange(&rig::capabilities(rig::CSCF, None));
    steady_allocations(|| exchange(&requests))
}

fn play_hss(mut stream: TcpStream, host: &str) {
    stream.set_nodelay(true).unwrap();
    let (mut framer, mut buffer, mut out) = (Framer::default(), vec![0; 1 << 16], Vec::new());
    while let Ok(length @ 1..) = stream.read(&mut buffer) {
        out.clear();
        for request in framer.feed(&buffer[..length], 1 << 20).map(Result::unwrap) {
            match Header::of(request) {
                cer @ Header { application: 0, .. } => out.extend(rig::capabilities(host, Some(cer))),
                _ => rig::write_success(&mut out, request, host),
            }
        }
        stream.write_all(&out).unwrap();
    }
}
