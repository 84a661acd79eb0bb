//! A table in a real Redis: importing it, reading it, and starting from its snapshot.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use diagate::internals::subscribers::{Editor, Import, Location, Source, TableSettings};

struct Redis(Child, u16);

impl Redis {
    fn start() -> Redis {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]).stdout(Stdio::null());
        let redis = Redis(command.spawn().expect("redis-server is installed"), port);
        let listens = |_| {
            TcpStream::connect(("127.0.0.1", port))
                .inspect_err(|_| std::thread::sleep(Duration::from_millis(50)))
                .is_ok()
        };
        assert!((0..200).any(listens));
        redis
    }

    /// Of its main thread, which runs every command.
    fn cpu_seconds(&self) -> f64 {
        let scheduled = std::fs::read_to_string(format!("/proc/{}/schedstat", self.0.id())).unwrap();
        scheduled.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub const HEADING: &str = "rows/s: import      read  Redis alone  seconds from the snapshot";

/// "Redis alone" is the rate at which reading would take all of Redis's one thread.
pub fn measure(file: &Path, rows: u32, targets: &[String]) -> String {
    let (redis, folder) = (Redis::start(), tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    let location = Location::parse(&format!("redis://127.0.0.1:{}", redis.1), Path::new("")).unwrap();
    let Location::Redis(address) = &location else { unreachable!() };
    let rate = |since: Instant| f64::from(rows) / since.elapsed().as_secs_f64();

    let (options, started) = (Import::default(), Instant::now());
    Editor::open(address, targets).unwrap().import(file, &options).unwrap();
    let import = rate(started);

    let settings = TableSettings { snapshot: Some(folder.path().join("snapshot")), ..location.into() };
    let (cpu, started) = (redis.cpu_seconds(), Instant::now());
    let source = Source::serve(&settings, targets).unwrap();
    let (read, alone) = (rate(started), f64::from(rows) / (redis.cpu_seconds() - cpu));
    assert_eq!(source.table().rows(), u64::from(rows));
    source.save();
    drop((source, redis));

    let started = Instant::now();
    let source = Source::serve(&settings, targets).unwrap();
    let resumed = started.elapsed().as_secs_f64();
    assert_eq!(source.table().rows(), u64::from(rows));
    format!("{import:>14.0}  {read:>8.0}  {alone:>11.0}  {resumed:>25.2}")
}
