//! `diagate demo`.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::{Process, Signal, diagate, wait_for, wait_until};

/// The counts in a priority's row of the summary: registrations, completed, refused and unanswered.
fn row(output: &str, priority: &str) -> Vec<u64> {
    let row = output.lines().find(|line| line.starts_with(priority)).expect("every priority has a row");
    row.split_whitespace().skip(1).take(4).map(|count| count.parse().unwrap()).collect()
}

#[test]
fn ends_by_itself_having_refused_only_ordinary_requests() {
    let folder = tempfile::tempdir().unwrap();
    let output = Process::start(&mut diagate(folder.path(), "demo")).success();
    let ordinary = row(&output, "ordinary");
    assert!(ordinary[1] > 0 && ordinary[2] > ordinary[1], "{output}");
    for priority in ["emergency", "mps"] {
        let counts = row(&output, priority);
        assert!(counts[0] > 0 && counts[1..] == [counts[0], 0, 0], "{output}");
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn keeps_running_with_its_status_page_until_interrupted() {
    let demo = Process::start(&mut diagate(&std::env::temp_dir(), "demo --keep-running"));
    let address =
        wait_for("the page's address", || Some(demo.stdout().split_once("http://")?.1.split_once('/')?.0.to_string()));
    wait_until("the summary", || demo.stdout().contains("of capacity"));
    wait_until("a second round", || demo.stdout().matches("second  phase").count() == 2);

    let (mut stream, mut status) = (TcpStream::connect(&address).unwrap(), String::new());
    write!(stream, "GET /status HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_to_string(&mut status).unwrap();
    assert!(status.starts_with("HTTP/1.1 200") && status.contains("hss2.ims.example.org"), "{status}");
    demo.signal(Signal::INT);
    demo.success();
}
