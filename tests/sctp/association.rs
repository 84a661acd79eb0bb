//! The stream itself, against the kernel and against a bare socket.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::time::Duration;

use diagate::internals::net::transport::{Listener, SctpOptions, SocketOptions, Stream, connect};
use diagate::internals::wire::codes::application::{BASE, CX};
use diagate::internals::wire::{AvpId, Header, Writer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_sctp::{RecvInfo, SctpListener, SctpStream};

use crate::network;

async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future).await.expect("it hangs")
}

/// A message whose every data byte is `mark`.
fn message(application: u32, mark: u8, data_len: usize) -> Vec<u8> {
    let mut out = Vec::new();
    let header = Header { flags: 0x80, command: 300, application, hop_by_hop: mark.into(), end_to_end: 0 };
    Writer::message(&mut out, header, |avps| {
        avps.bytes(AvpId::base(9999), vec![mark; data_len]);
    });
    out
}

async fn read_message(stream: &mut Stream) -> Vec<u8> {
    let start = soon(stream.read_u32()).await.unwrap();
    let mut message = start.to_be_bytes().to_vec();
    message.resize(start as usize & 0x00ff_ffff, 0);
    soon(stream.read_exact(&mut message[4..])).await.unwrap();
    message
}

async fn exchange(dialler: &mut Stream, accepted: &mut Stream) {
    let sent = message(CX, 1, 100);
    dialler.write_all(&sent).await.unwrap();
    assert_eq!(read_message(accepted).await, sent);
    accepted.write_all(&sent).await.unwrap();
    assert_eq!(read_message(dialler).await, sent);
}

fn ips(addresses: &[&str]) -> Vec<IpAddr> {
    addresses.iter().map(|address| address.parse().unwrap()).collect()
}

async fn pair_with(address: &str, options: &SocketOptions) -> (Stream, Stream) {
    let listener = Listener::bind(&address.parse().unwrap(), options).unwrap();
    let dialler = soon(connect(&listener.local_address(), options, None, None)).await.unwrap();
    (dialler, soon(listener.accept()).await.unwrap().establish(None).await.unwrap())
}

async fn pair() -> (Stream, Stream) {
    pair_with("sctp://127.0.0.1:0", &SocketOptions::default()).await
}

/// In any order, since they take several streams.
async fn assert_arrival(from: &mut Stream, to: &mut Stream, bytes: &[u8], sent: Vec<Vec<u8>>) {
    let read_all = async {
        let mut received = BTreeSet::new();
        for _ in &sent {
            received.insert(read_message(to).await);
        }
        received
    };
    let (written, received) = tokio::join!(from.write_all(bytes), read_all);
    written.unwrap();
    assert!(received == BTreeSet::from_iter(sent));
}

async fn receive_bare(bare: &SctpStream) -> (Vec<u8>, RecvInfo) {
    let mut received = Vec::with_capacity(4096);
    let (_, info, _) = soon(bare.recvmsg_buf(&mut received)).await.unwrap();
    (received, info)
}

#[tokio::test]
async fn each_message_has_ppid_46_and_leaves_stream_0_only_after_the_peer_replies() {
    let listener = SctpListener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = format!("sctp://{}", listener.local_addr().unwrap()).parse().unwrap();
    let sctp = SctpOptions { streams: 4, ..SctpOptions::default() };
    let mut stream = connect(&address, &SocketOptions { sctp, ..SocketOptions::default() }, None, None).await.unwrap();
    let (bare, _) = listener.accept().await.unwrap();

    let opening = [message(BASE, 0, 8), message(CX, 1, 16), message(CX, 2, 24)];
    stream.write_all(&opening.concat()).await.unwrap();
    for sent in &opening {
        let (received, info) = receive_bare(&bare).await;
        assert_eq!((&received, info.stream, u32::from_be(info.ppid)), (sent, 0, 46));
    }

    let reply = message(BASE, 3, 8);
    bare.sendmsg(&reply, None, &tokio_sctp::SendOptions { stream: 7, ..Default::default() }).await.unwrap();
    assert_eq!(read_message(&mut stream).await, reply);

    let mut batch: Vec<_> = (0..6).map(|mark| message(CX, mark, 8)).collect();
    batch.push(message(BASE, 6, 8));
    stream.write_all(&batch.concat()).await.unwrap();
    let mut streams = [0; 7];
    for _ in &batch {
        let (received, info) = receive_bare(&bare).await;
        streams[Header::of(&received).hop_by_hop as usize] = info.stream;
    }
    assert_eq!(streams, [1, 2, 3, 1, 2, 3, 0]);
}

#[tokio::test]
async fn large_and_small_messages_on_several_streams_arrive_whole() {
    // What the default net.core.wmem_max allows without privilege, and more than the receive buffer.
    const LARGE: usize = 400_000;
    let (mut dialler, mut accepted) = pair().await;
    exchange(&mut dialler, &mut accepted).await;
    let sent: Vec<_> = (0..24).map(|mark| message(CX, mark, if mark % 4 == 0 { LARGE } else { 200 })).collect();
    assert_arrival(&mut dialler, &mut accepted, &sent.concat(), sent).await;
}

#[tokio::test]
async fn a_message_too_large_for_the_send_buffer_does_not_end_the_association() {
    let options = SocketOptions { max_message: Some(4096), ..SocketOptions::default() };
    let (mut dialler, mut accepted) = pair_with("sctp://127.0.0.1:0", &options).await;
    dialler.write_all(&message(CX, 9, 15 << 20)).await.unwrap();
    exchange(&mut dialler, &mut accepted).await;
}

#[tokio::test]
async fn batches_that_fill_the_least_send_buffer_all_arrive_without_a_further_message() {
    let options = SocketOptions { max_message: Some(4096), ..SocketOptions::default() };
    let (mut dialler, mut accepted) = pair_with("sctp://127.0.0.1:0", &options).await;
    exchange(&mut dialler, &mut accepted).await;
    for size in [8, 1000, 3900] {
        let sent: Vec<_> = (0..1536).map(|n| message(CX, n as u8, size + n / 256 * 4)).collect();
        // The last is one that the kernel refuses.
        let bytes = [sent.concat(), message(CX, 0, 1 << 20)].concat();
        assert_arrival(&mut dialler, &mut accepted, &bytes, sent).await;
    }
}

#[tokio::test]
async fn what_came_before_an_abort_is_still_read() {
    let (mut dialler, mut accepted) = pair().await;
    exchange(&mut dialler, &mut accepted).await;
    let last_words = message(CX, 1, 100);
    dialler.write_all(&last_words).await.unwrap();
    dialler.abort();
    assert_eq!(read_message(&mut accepted).await, last_words);
    assert_eq!(soon(accepted.read_u8()).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn an_abort_wakes_a_waiting_reader() {
    let (dialler, mut accepted) = pair().await;
    let (read, ()) = tokio::join!(biased; soon(accepted.read_u8()), async { dialler.abort() });
    assert_eq!(read.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn an_abort_wakes_a_waiting_writer() {
    let (dialler, mut accepted) = pair().await;
    let large = message(CX, 1, 60_000);
    while tokio::time::timeout(Duration::from_millis(500), accepted.write_all(&large)).await.is_ok() {}
    let write = async {
        loop {
            if let Err(error) = accepted.write_all(&large).await {
                return error;
            }
        }
    };
    let (error, ()) = tokio::join!(biased; soon(write), async { dialler.abort() });
    assert!(matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset), "{error}");
}

#[tokio::test]
async fn a_drop_delivers_the_last_message_and_then_the_end() {
    let (mut dialler, mut accepted) = pair().await;
    let last = message(BASE, 1, 8);
    // Input left unread would turn a bare close into an ABORT.
    accepted.write_all(&[&last[..], &last].concat()).await.unwrap();
    dialler.read_u8().await.unwrap();
    dialler.write_all(&last).await.unwrap();
    drop(dialler);
    let mut received = Vec::new();
    soon(accepted.read_to_end(&mut received)).await.unwrap();
    assert_eq!(received, last);
}

#[tokio::test]
async fn a_read_ends_after_ones_own_shutdown() {
    let (mut dialler, _accepted) = pair().await;
    dialler.shutdown().await.unwrap();
    assert_eq!(soon(dialler.read(&mut [0; 1])).await.unwrap(), 0);
}

#[tokio::test]
async fn a_dpr_does_not_overtake_an_answer_that_was_lost() {
    let (mut dialler, mut accepted) = pair_with("sctp://127.0.9.1:0", &SocketOptions::default()).await;
    exchange(&mut dialler, &mut accepted).await;
    let (answer, mut dpr) = (message(CX, 2, 100), Vec::new());
    Writer::message(&mut dpr, Header { flags: 0x80, command: 282, ..Header::default() }, |_| {});
    network::cut("127.0.9.1");
    dialler.write_all(&answer).await.unwrap();
    network::mend("127.0.9.1");
    soon(dialler.write_all(&dpr)).await.unwrap();
    assert_eq!([read_message(&mut accepted).await, read_message(&mut accepted).await], [answer, dpr]);
}

#[tokio::test]
async fn a_closed_port_refuses() {
    let error = soon(connect(&"sctp://127.0.0.1:9".parse().unwrap(), &SocketOptions::default(), None, None)).await;
    assert!(error.unwrap_err().to_string().contains("cannot connect to sctp://127.0.0.1:9: Connection refused"));
}

#[tokio::test]
async fn a_stream_moves_to_another_runtime_in_the_middle_of_a_message() {
    let (mut dialler, mut accepted) = pair().await;
    let sent = message(CX, 1, 100);
    dialler.write_all(&sent).await.unwrap();
    let first = soon(accepted.read_u8()).await.unwrap();
    let detached = accepted.detach().unwrap();
    let worker = std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let mut received = vec![first];
            soon(detached.attach().unwrap().read_to_end(&mut received)).await.unwrap();
            received
        })
    });
    drop(dialler);
    assert_eq!(worker.join().unwrap(), sent);
}

async fn survives_the_loss_of_one_path(address: &str, listening: [&str; 2], sources: [&str; 2]) {
    let options = SocketOptions { source: ips(&sources), ..SocketOptions::default() };
    let (mut dialler, mut accepted) = pair_with(address, &options).await;
    assert_eq!(BTreeSet::from_iter(dialler.local_ips()), BTreeSet::from_iter(ips(&sources)));
    assert_eq!(BTreeSet::from_iter(accepted.local_ips()), BTreeSet::from_iter(ips(&listening)));
    exchange(&mut dialler, &mut accepted).await;
    network::cut(&dialler.remote().ip().to_string());
    for _ in 0..5 {
        exchange(&mut dialler, &mut accepted).await;
    }
}

#[tokio::test]
async fn ipv4_multi_homing_survives_the_loss_of_one_path() {
    let address = "sctp://127.1.0.1,127.1.0.2:0";
    survives_the_loss_of_one_path(address, ["127.1.0.1", "127.1.0.2"], ["127.1.0.3", "127.1.0.4"]).await;
}

#[tokio::test]
async fn ipv6_multi_homing_survives_the_loss_of_one_path() {
    network::add_ipv6(&["fd00:2::1", "fd00:2::2", "fd00:2::3", "fd00:2::4"]);
    let address = "sctp://[fd00:2::1],[fd00:2::2]:0";
    survives_the_loss_of_one_path(address, ["fd00:2::1", "fd00:2::2"], ["fd00:2::3", "fd00:2::4"]).await;
}

#[tokio::test]
async fn one_association_spans_both_families() {
    network::add_ipv6(&["fd00:3::1", "fd00:3::2"]);
    let address = "sctp://127.3.0.1,[fd00:3::1]:0";
    survives_the_loss_of_one_path(address, ["127.3.0.1", "fd00:3::1"], ["127.3.0.2", "fd00:3::2"]).await;
}

#[tokio::test]
async fn dialling_succeeds_when_the_first_path_is_down() {
    let options = SocketOptions { source: ips(&["127.4.0.3"]), ..SocketOptions::default() };
    let listener = Listener::bind(&"sctp://127.4.0.1,127.4.0.2:0".parse().unwrap(), &options).unwrap();
    network::cut("127.4.0.1");
    let mut dialler = soon(connect(&listener.local_address(), &options, None, None)).await.unwrap();
    let mut accepted = soon(listener.accept()).await.unwrap().establish(None).await.unwrap();
    exchange(&mut dialler, &mut accepted).await;
}

/// The kernel's own heartbeat and RTO would take minutes, so this also shows that ours are in force.
#[tokio::test]
async fn the_loss_of_every_path_ends_an_idle_association_at_both_ends() {
    let millis = Duration::from_millis;
    let sctp = SctpOptions {
        rto_initial: millis(200),
        rto_min: millis(200),
        rto_max: millis(400),
        heartbeat: millis(200),
        ..SctpOptions::default()
    };
    let options = SocketOptions { source: ips(&["127.5.0.3"]), sctp, ..SocketOptions::default() };
    let (mut dialler, mut accepted) = pair_with("sctp://127.5.0.1,127.5.0.2:0", &options).await;
    exchange(&mut dialler, &mut accepted).await;
    // All at once, or the first end to give up could still reach the other with its ABORT.
    network::cut("127.5.0.0/24");
    for stream in [&mut dialler, &mut accepted] {
        assert_eq!(soon(stream.read_u8()).await.unwrap_err().kind(), ErrorKind::TimedOut);
    }
}
