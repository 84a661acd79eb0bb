//! A blocking connection to one server, to the master that sentinels name, or to a Cluster.

use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::{Cmd, ConnectionLike, FromRedisValue, InfoDict, Pipeline, RedisError, Value, cmd};

use super::Address;
use super::credentials::Credentials;
use super::sentinel::Watch;
use crate::subscribers::exact::NoMemory;

/// In seconds. A master pings its replicas every 10, and they would wait for 60 before they gave it up.
const MASTER_SILENCE: i64 = 15;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("{0}")]
    Redis(#[from] RedisError),
    #[error("unexpected reply: {0}")]
    Reply(#[from] redis::ParsingError),
    #[error("there is no table here yet; make one with `diagate subscribers import`")]
    NoTable,
    #[error("{0}")]
    Memory(#[from] NoMemory),
    #[error("{0}")]
    Other(String),
}

/// Of no further use after an error.
pub(super) struct Link {
    connection: Box<dyn ConnectionLike + Send>,
    kind: Kind,
}

enum Kind {
    /// `is_info_refused`: the user's rights do not include INFO.
    Server {
        is_info_refused: bool,
    },
    /// It only talks to masters.
    Cluster,
    Sentinel(Watch),
}

impl Link {
    pub fn open(address: &Address, timeout: Duration) -> Result<Link, Error> {
        let credentials = Credentials::read(address)?;
        if let Some(name) = &address.sentinel {
            let watch = Watch::start(address, name, &credentials)?;
            let connection = Box::new(credentials.connect(&watch.master, credentials.login.clone(), timeout)?);
            return Ok(Link { connection, kind: Kind::Sentinel(watch) });
        } else if let [node] = &address.nodes[..] {
            let mut connection = credentials.connect(node, credentials.login.clone(), timeout)?;
            // Only a node of a Cluster knows about slots.
            if let Value::ServerError(_) = connection.req_command(cmd("CLUSTER").arg("KEYSLOT").arg("any"))? {
                return Ok(Link { connection: Box::new(connection), kind: Kind::Server { is_info_refused: false } });
            }
        }
        let nodes = address.nodes.iter().map(|node| credentials.describe(node, credentials.login.clone()));
        // A scan that silently went on at another node would skip rows, so nothing is retried.
        let cluster = ClusterClient::builder(nodes.collect::<Result<Vec<_>, _>>()?).retries(0);
        let mut cluster = cluster.connection_timeout(timeout).response_timeout(timeout);
        if let Some(certificates) = credentials.certificates {
            cluster = cluster.certs(certificates);
        }
        let connection = cluster.build()?.get_connection()?;
        connection.set_read_timeout(Some(timeout))?;
        connection.set_write_timeout(Some(timeout))?;
        Ok(Link { connection: Box::new(connection), kind: Kind::Cluster })
    }

    /// Why the server may lack changes that its master has. An error if another server should be asked.
    pub fn lag(&mut self) -> Result<Option<&'static str>, Error> {
        let connection = &mut *self.connection;
        let is_info_refused = match &mut self.kind {
            Kind::Cluster => return Ok(None),
            Kind::Sentinel(watch) if watch.has_moved() || is_replica(connection)? => {
                return Err(Error::Other("the sentinels have chosen another master".into()));
            }
            Kind::Sentinel(_) => return Ok(None),
            Kind::Server { is_info_refused } => is_info_refused,
        };
        if *is_info_refused && !is_replica(connection)? {
            return Ok(None);
        }
        let info = connection.req_command(cmd("INFO").arg("replication"))?;
        *is_info_refused = matches!(info, Value::ServerError(_));
        if *is_info_refused {
            let cause = "Redis is a replica, and the relay's user may not ask for INFO to see whether it has a master";
            return Ok(is_replica(connection)?.then_some(cause));
        }
        let info = InfoDict::from_redis_value(info)?;
        let is_linked = info.get("master_link_status") == Some("up".to_string())
            && info.get("master_last_io_seconds_ago") <= Some(MASTER_SILENCE);
        let is_cut_off = info.contains_key(&"master_link_status") && !is_linked;
        Ok(is_cut_off.then_some("Redis is a replica that has lost its master"))
    }

    pub fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Error> {
        Ok(command.query(&mut *self.connection)?)
    }

    /// Runs the commands between MULTI and EXEC, and gives all their replies. A Cluster allows that for keys of one
    /// slot, though `Pipeline::query` does not.
    pub fn transact<T: FromRedisValue>(&mut self, commands: &mut Pipeline) -> Result<T, Error> {
        let packed = commands.atomic().get_packed_pipeline();
        let replies = self.connection.req_packed_commands(&packed, 0, commands.len() + 2)?;
        let replies: Vec<_> = replies.into_iter().map(Value::extract_error).collect::<Result<_, _>>()?;
        match replies.into_iter().next_back() {
            None | Some(Value::Nil) => Err(Error::Other("a key changed during the transaction".into())),
            Some(executed) => Ok(T::from_redis_value(executed)?),
        }
    }
}

/// HELLO tells it to users with the least rights. A server that does not know HELLO passes for a master.
fn is_replica(connection: &mut dyn ConnectionLike) -> Result<bool, Error> {
    let hello = connection.req_command(cmd("HELLO").arg(2))?;
    Ok(hello.as_sequence().unwrap_or_default().contains(&Value::BulkString(b"replica".into())))
}
