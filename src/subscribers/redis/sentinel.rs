//! Finding the master through sentinels, and noticing when they choose another.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use redis::{RedisResult, cmd};

use super::address::{Address, Node};
use super::credentials::{Credentials, anonymous};
use super::link::Error;

/// Short, since a sentinel that is down must not hold up those that are not.
const TIMEOUT: Duration = Duration::from_secs(1);
const INTERVAL: Duration = Duration::from_secs(1);

/// A master that is cut off from the sentinels does not learn that it was replaced, so they are asked again and
/// again, on a thread that ends when this is dropped.
pub(super) struct Watch {
    pub master: Node,
    has_moved: Arc<AtomicBool>,
}

struct Sentinels {
    nodes: Vec<Node>,
    name: String,
    credentials: Credentials,
}

impl Watch {
    pub fn start(address: &Address, name: &str, credentials: &Credentials) -> Result<Watch, Error> {
        let sentinels = Sentinels { nodes: address.nodes.clone(), name: name.into(), credentials: credentials.clone() };
        let (epoch, master) = sentinels.master()?;
        let watch = Watch { master: master.clone(), has_moved: Arc::default() };
        let flag = Arc::downgrade(&watch.has_moved);
        let follow = move || {
            while let ((), Some(has_moved)) = (std::thread::sleep(INTERVAL), flag.upgrade()) {
                if sentinels.master().is_ok_and(|named| named.0 >= epoch && named.1 != master) {
                    has_moved.store(true, Relaxed);
                }
            }
        };
        let thread = std::thread::Builder::new().name("table-sentinel".into());
        thread.spawn(follow).map(|_| watch).map_err(|error| Error::Other(error.to_string()))
    }

    pub fn has_moved(&self) -> bool {
        self.has_moved.load(Relaxed)
    }
}

impl Sentinels {
    /// With its epoch. Sentinels disagree for a moment after a failover, and then the highest epoch is right.
    fn master(&self) -> Result<(u64, Node), Error> {
        let answers: Vec<_> = self.nodes.iter().map(|node| self.ask(node)).collect();
        answers.iter().flatten().max_by_key(|(epoch, _)| epoch).cloned().ok_or_else(|| {
            let cause = answers.iter().find_map(|answer| answer.as_ref().err()).map(ToString::to_string);
            Error::Other(format!("no sentinel names the master {}: {}", self.name, cause.unwrap_or_default()))
        })
    }

    fn ask(&self, node: &Node) -> Result<(u64, Node), Error> {
        let query = |login| -> RedisResult<HashMap<String, String>> {
            cmd("SENTINEL").arg("MASTER").arg(&self.name).query(&mut self.credentials.connect(node, login, TIMEOUT)?)
        };
        let state = match &self.credentials.sentinel_password {
            Some(password) => query(anonymous().set_password(password))?,
            None => match query(anonymous()) {
                Err(error) if error.code() == Some("NOAUTH") => query(self.credentials.login.clone().set_db(0))?,
                state => state?,
            },
        };
        let read = || {
            let master = (state.get("ip")?.clone(), state.get("port")?.parse().ok()?);
            Some((state.get("config-epoch")?.parse().ok()?, master))
        };
        read().ok_or_else(|| Error::Other("its reply has no address".into()))
    }
}
