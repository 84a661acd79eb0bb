//! `diagate run`, in a folder of its own.

use std::fmt::Display;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::*;

pub const TOKEN: &str = "a-token-for-the-tests";
pub const RUN: &str = "run --config diagate.toml";

/// A pool's entry with `keys`, and its servers by name and address. Further keys go to the last server.
pub fn pool(name: &str, keys: &str, servers: &[(&str, &dyn Display)]) -> String {
    let server = |(name, address): &(&str, &dyn Display)| {
        format!("[[pool.server]]\nhost = '{}'\naddress = '{address}'\n", host(name))
    };
    format!("[[pool]]\nname = '{name}'\n{keys}\n{}", servers.iter().map(server).collect::<String>())
}

pub fn route(keys: &str) -> String {
    format!("[[route]]\nrealm = '{REALM}'\n{keys}\n")
}

/// The pool `east` and a route to it.
pub fn east(keys: &str, servers: &[(&str, &dyn Display)]) -> String {
    route("pool = 'east'") + &pool("east", keys, servers)
}

pub struct Folder(pub TempDir);

impl Folder {
    /// With `config` as for [`Folder::configure`].
    pub fn new(config: &str) -> Folder {
        let folder = Folder(TempDir::new().unwrap());
        folder.write("admin.token", TOKEN);
        folder.configure(config);
        folder
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), contents).unwrap();
    }

    /// Writes diagate.toml. `config` may begin with keys of `[node]`. Where it says nothing else, the relay is `dra1`,
    /// listens on free ports, has the admin token [`TOKEN`], and admits any client of the realm.
    pub fn configure(&self, config: &str) {
        let unless = |given: bool, default: &str| if given { String::new() } else { default.into() };
        let parts = [
            format!("[node]\nrealm = '{REALM}'"),
            unless(config.starts_with("host ="), "host = 'dra1.ims.example.org'"),
            config.into(),
            unless(config.contains("[[listen]]"), "[[listen]]\naddress = 'tcp://127.0.0.1:0'"),
            unless(config.contains("[admin]"), "[admin]\naddress = '127.0.0.1:0'\ntoken_file = 'admin.token'"),
            unless(config.contains("[[client]]"), "[[client]]\nhost = '*.ims.example.org'"),
        ];
        self.write("diagate.toml", parts.join("\n"));
    }

    pub fn command(&self, words: &str) -> Command {
        diagate(self.0.path(), words)
    }

    pub fn run(&self, words: &str) -> Process {
        Process::start(&mut self.command(words))
    }

    #[track_caller]
    pub fn start(self) -> Relay {
        let mut command = self.command(RUN);
        self.start_with(&mut command)
    }

    /// `command` ends up as `diagate run`.
    #[track_caller]
    pub fn start_with(self, command: &mut Command) -> Relay {
        let mut process = Process::start(command.env("DIAGATE_LOG_FORMAT", "json"));
        wait_until("the relay to start", || {
            assert_eq!(process.exited(), None);
            process.stderr().contains(r#""message":"ready""#)
        });
        let lines: Vec<Value> = process.stderr().lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
        let addresses = |message: &str| -> Vec<String> {
            let lines = lines.iter().filter(|line| line["message"] == message);
            lines.map(|line| line["address"].as_str().unwrap().into()).collect()
        };
        let admin = addresses("admin interface listening")[0].parse().unwrap();
        Relay { listeners: addresses("listening"), admin, process, folder: self }
    }
}

pub struct Relay {
    pub process: Process,
    pub folder: Folder,
    /// As in `tcp://127.0.0.1:40000`.
    pub listeners: Vec<String>,
    pub admin: SocketAddr,
}

impl Relay {
    /// With `config` as for [`Folder::configure`].
    #[track_caller]
    pub fn start(config: &str) -> Relay {
        Folder::new(config).start()
    }

    pub fn address(&self, listener: usize) -> SocketAddr {
        self.listeners[listener].split_once("://").unwrap().1.parse().unwrap()
    }

    /// With nothing sent.
    #[track_caller]
    pub fn dial(&self, name: &str) -> Peer {
        Peer::dial(self.address(0), name)
    }

    #[track_caller]
    pub fn client(&self, name: &str) -> Peer {
        let mut peer = self.dial(name);
        assert_eq!(peer.greet().result(), 2001);
        peer
    }

    /// Runs an admin command, such as `reload`, against this relay.
    pub fn order(&self, words: &str) -> Process {
        self.folder.run(&format!("{words} --admin {} --token-file admin.token", self.admin))
    }

    #[track_caller]
    pub fn reload(&self, config: &str) -> String {
        self.folder.configure(config);
        self.order("reload").success()
    }

    /// `call` is a method and a path. Gives the status and the body.
    #[track_caller]
    pub fn http(&self, call: &str, token: Option<&str>) -> (u16, String) {
        let authorization = token.map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default();
        let (mut stream, mut reply) = (TcpStream::connect(self.admin).unwrap(), String::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(format!("{call} HTTP/1.0\r\nHost: {}\r\n{authorization}\r\n", self.admin).as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.into())
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.http("GET /status", None).1).unwrap()
    }

    /// The sum of the series that match `query`: a name without its prefix, then labels, as in
    /// `requests_refused_total reason=loop`.
    #[track_caller]
    pub fn metric(&self, query: &str) -> f64 {
        let mut words = query.split_whitespace();
        let name = words.next().unwrap();
        // A series is absent until it has counted something, so a wrong name would read as 0.
        let catalogue = include_str!("../../../src/admin/metrics/catalogue.rs");
        assert!(catalogue.contains(&format!("{name}\"")), "no metric is named {name}");
        let name = format!("diagate_{name}");
        let labels: Vec<_> = words.map(|label| label.replace('=', "=\"") + "\"").collect();
        let text = self.http("GET /metrics", None).1;
        let series = text.lines().filter(|line| line.split(['{', ' ']).next() == Some(&name));
        let matching = series.filter(|line| labels.iter().all(|label| line.contains(label)));
        matching.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    #[track_caller]
    pub fn await_metric(&self, query: &str, value: u32) {
        wait_until(&format!("{query} to be {value}"), || self.metric(query) == f64::from(value));
    }

    #[track_caller]
    pub fn await_state(&self, server: &str, state: &str) {
        self.await_metric(&format!("server_state server={} state={state}", host(server)), 1);
    }

    #[track_caller]
    pub fn await_closed(&self, reason: &str, count: u32) {
        self.await_metric(&format!("connections_closed_total reason={reason}"), count);
    }
}
