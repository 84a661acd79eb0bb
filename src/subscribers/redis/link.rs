//! A blocking connection to one server or to a Cluster.

use std::path::PathBuf;
use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::{
    Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo, ConnectionLike, FromRedisValue, IntoConnectionInfo,
    Pipeline, RedisConnectionInfo, RedisError, TlsCertificates, Value,
};

use super::Address;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("{0}")]
    Redis(#[from] RedisError),
    #[error("unexpected reply: {0}")]
    Reply(#[from] redis::ParsingError),
    #[error("there is no table here yet; make one with `diagate subscribers import`")]
    NoTable,
    #[error("{0}")]
    Other(String),
}

/// What the files that an address names hold now.
pub(super) struct Credentials {
    login: RedisConnectionInfo,
    certificates: Option<TlsCertificates>,
}

impl Credentials {
    pub fn read(address: &Address) -> Result<Credentials, Error> {
        let read = |path: &Option<PathBuf>| {
            let failed = |path: &PathBuf, error| Error::Other(format!("{} cannot be read: {error}", path.display()));
            path.as_ref().map(|path| std::fs::read(path).map_err(|error| failed(path, error))).transpose()
        };
        let mut login = RedisConnectionInfo::default().set_db(address.database.into()).set_skip_set_lib_name();
        let from_file = read(&address.password_file)?.map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let from_file =
            from_file.as_ref().map(|text| text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']));
        if let Some(password) = from_file.or(address.password.as_deref()) {
            login = login.set_password(password);
        }
        if let Some(user) = &address.user {
            login = login.set_username(user);
        }
        let own = read(&address.certificate)?.zip(read(&address.key)?);
        let client_tls = own.map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        let certificates = TlsCertificates { client_tls, root_cert: read(&address.ca)? };
        Ok(Credentials { login, certificates: address.tls.then_some(certificates) })
    }
}

/// Of no further use after an error.
pub(super) struct Link(Box<dyn ConnectionLike + Send>);

impl Link {
    pub fn open(address: &Address, timeout: Duration) -> Result<Link, Error> {
        let Credentials { login, certificates } = Credentials::read(address)?;
        let node = |(host, port): (String, u16)| {
            let node = match address.tls {
                true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
                false => ConnectionAddr::Tcp(host, port),
            };
            node.into_connection_info().map(|node| node.set_redis_settings(login.clone()))
        };
        let nodes: Vec<ConnectionInfo> = address.nodes.iter().cloned().map(node).collect::<Result<_, _>>()?;
        if let [node] = &nodes[..] {
            let client = match certificates.clone() {
                Some(certificates) => Client::build_with_tls(node.clone(), certificates),
                None => Client::open(node.clone()),
            };
            let mut connection = client?.get_connection_with_timeout(timeout)?;
            connection.set_read_timeout(Some(timeout))?;
            connection.set_write_timeout(Some(timeout))?;
            // Only a node of a Cluster knows about slots.
            if let Value::ServerError(_) = connection.req_command(redis::cmd("CLUSTER").arg("KEYSLOT").arg("any"))? {
                return Ok(Link(Box::new(connection)));
            }
        }
        // A scan that silently went on at another node would skip rows, so nothing is retried.
        let mut cluster =
            ClusterClient::builder(nodes).retries(0).connection_timeout(timeout).response_timeout(timeout);
        if let Some(certificates) = certificates {
            cluster = cluster.certs(certificates);
        }
        let connection = cluster.build()?.get_connection()?;
        connection.set_read_timeout(Some(timeout))?;
        connection.set_write_timeout(Some(timeout))?;
        Ok(Link(Box::new(connection)))
    }

    pub fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Error> {
        Ok(command.query(&mut *self.0)?)
    }

    /// Runs the commands between MULTI and EXEC, and gives all their replies. A Cluster allows that for keys of one
    /// slot, though `Pipeline::query` does not.
    pub fn transact<T: FromRedisValue>(&mut self, commands: &mut Pipeline) -> Result<T, Error> {
        let packed = commands.atomic().get_packed_pipeline();
        let replies = self.0.req_packed_commands(&packed, 0, commands.len() + 2)?;
        let replies: Vec<_> = replies.into_iter().map(Value::extract_error).collect::<Result<_, _>>()?;
        match replies.into_iter().next_back() {
            None | Some(Value::Nil) => Err(Error::Other("a key changed during the transaction".into())),
            Some(executed) => Ok(T::from_redis_value(executed)?),
        }
    }
}
