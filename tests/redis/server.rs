//! Real redis-server processes on loopback.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::Command;

use redis::{Connection, FromRedisValue};
use tempfile::TempDir;

use crate::harness::{Process, wait_until};

/// A loopback address that no other test uses, so that a port stays free while its server is down.
pub fn own_address() -> Ipv4Addr {
    Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255))
}

pub const PORT: u16 = 16379;
pub const TLS_PORT: u16 = 16380;

pub struct Server {
    process: Option<Process>,
    pub host: Ipv4Addr,
    options: Vec<String>,
    folder: TempDir,
}

impl Server {
    pub fn start(options: &str) -> Server {
        Server::start_at(own_address(), options)
    }

    pub fn start_at(host: Ipv4Addr, options: &str) -> Server {
        Server::launch(host, "", options)
    }

    pub fn sentinel(config: &str) -> Server {
        let host = own_address();
        Server::launch(host, &format!("{config}sentinel announce-ip {host}\n"), "--sentinel")
    }

    fn launch(host: Ipv4Addr, config: &str, options: &str) -> Server {
        TcpListener::bind((host, PORT)).expect("the port is free");
        let options =
            format!("own.conf --bind {host} --bind-source-addr {host} --port {PORT} --protected-mode no {options}");
        let options = options.split_whitespace().map(String::from).collect();
        let mut server = Server { process: None, host, options, folder: TempDir::new().unwrap() };
        std::fs::write(server.folder.path().join("own.conf"), config).unwrap();
        server.resume();
        server
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// With what the last SAVE wrote.
    pub fn resume(&mut self) {
        let mut command = Command::new("redis-server");
        command.args(&self.options).args(["--save", ""]).current_dir(&self.folder);
        self.process = Some(Process::start(&mut command));
        wait_until("Redis to listen", || TcpStream::connect((self.host, PORT)).is_ok());
        let is_loading = |error: redis::RedisError| error.code() == Some("LOADING");
        wait_until("Redis to load", || !redis::cmd("DBSIZE").exec(&mut self.connect()).is_err_and(is_loading));
    }

    pub fn node(&self) -> String {
        format!("{}:{PORT}", self.host)
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.node())
    }

    pub fn connect(&self) -> Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    pub fn query<T: FromRedisValue>(&self, words: &str) -> T {
        redis::Cmd::new().arg(words.split(' ').collect::<Vec<_>>()).query(&mut self.connect()).unwrap()
    }

    pub fn run(&self, words: &str) {
        self.query(words)
    }
}

/// Three masters. Gives them with the one that holds the table first.
pub fn cluster() -> [Server; 3] {
    let mut nodes = [(); 3].map(|()| Server::start("--cluster-enabled yes --repl-diskless-sync-delay 0"));
    for (epoch, (node, slots)) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]).enumerate() {
        node.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", epoch + 1));
        node.run(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
    }
    for (a, b) in [(0, 1), (1, 2), (2, 0)] {
        nodes[a].run(&format!("CLUSTER MEET {} {PORT}", nodes[b].host));
    }
    wait_until("the Cluster", || nodes.iter().all(|node| node.query::<String>("CLUSTER INFO").contains("state:ok")));
    nodes.sort_by_key(|node| redis::cmd("EXISTS").arg(crate::ROWS).exec(&mut node.connect()).is_err());
    nodes
}
