//! The relay's work on one request, without sockets; and the cost of copying it against writing it in slices.

mod cases;

use std::hint::black_box;
use std::io::{IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use diagate::internals::routing::{RouteSettings, find_route};
use diagate::internals::wire::RequestScan;
use diagate::internals::wire::codes::application;

use self::cases::{BATCH, rig};

fn scan(criterion: &mut Criterion) {
    let request = rig::uars(0..1);
    criterion.bench_function("scan", |bencher| {
        bencher.iter(|| {
            let mut scan = RequestScan::default();
            (scan.read(black_box(&request)), scan)
        });
    });
}

fn route(criterion: &mut Criterion) {
    let route =
        |n| RouteSettings { realm: Some(format!("ims.mnc{n:03}.mcc262.3gppnetwork.org")), ..Default::default() };
    let routes: Vec<_> = (0..8).map(route).collect();
    let last = b"ims.mnc007.mcc262.3gppnetwork.org";
    let find = || find_route(&routes, black_box(last), application::CX, |_, route| route.serves(rig::CSCF.as_bytes()));
    criterion.bench_function("route", |bencher| bencher.iter(find));
}

/// A whole transaction, including the little that the pretend HSS does.
fn forward(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("forward");
    group.throughput(Throughput::Elements(BATCH.into()));
    for name in ["relayed", "crossing", "edited", "refused"] {
        let (mut rig, batches) = cases::prepare(name);
        let mut batches = batches.iter().cycle();
        group.bench_function(name, |bencher| bencher.iter(|| rig.exchange(batches.next().unwrap()).len()));
    }
}

/// A batch of messages, each a new header, its body and an appended AVP, goes to a loopback socket in one call.
fn egress(criterion: &mut Criterion) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut sender = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    sender.set_nodelay(true).unwrap();
    socket2::SockRef::from(&sender).set_send_buffer_size(1 << 20).unwrap();
    let mut receiver = listener.accept().unwrap().0;
    let mut group = criterion.benchmark_group("egress");
    for size in [312, 1024, 2800, 8192, 65_536] {
        let count = (90_000 / size).min(BATCH as usize);
        let (input, header, tail) = (vec![7; size * count], [1; 20], [2; 64]);
        let pieces = || input.chunks(size).flat_map(|message| [&header, &message[20..], &tail]);
        let mut drained = vec![0; pieces().map(<[u8]>::len).sum()];
        let mut timed = |rounds, write: &mut dyn FnMut(&mut TcpStream) -> usize| -> Duration {
            let round = |_| {
                let start = Instant::now();
                let written = write(&mut sender);
                let elapsed = start.elapsed();
                assert_eq!(written, drained.len());
                receiver.read_exact(&mut drained).unwrap();
                elapsed
            };
            (0..rounds).map(round).sum()
        };
        group.throughput(Throughput::Elements(count as u64));
        let (mut buffer, mut slices) = (Vec::new(), Vec::new());
        let mut copy = |socket: &mut TcpStream| {
            buffer.clear();
            pieces().for_each(|piece| buffer.extend_from_slice(piece));
            socket.write(&buffer).unwrap()
        };
        let mut gather = |socket: &mut TcpStream| {
            slices.clear();
            slices.extend(pieces().map(IoSlice::new));
            socket.write_vectored(&slices).unwrap()
        };
        group.bench_function(BenchmarkId::new("copy", size), |bencher| bencher.iter_custom(|n| timed(n, &mut copy)));
        group
            .bench_function(BenchmarkId::new("slices", size), |bencher| bencher.iter_custom(|n| timed(n, &mut gather)));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));
    targets = scan, route, forward, egress
}
criterion_main!(benches);
