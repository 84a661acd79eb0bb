//! Logging in to one server.

use std::path::PathBuf;
use std::time::Duration;

use redis::{
    Client, ClientTlsConfig, Connection, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo,
    RedisResult, TlsCertificates,
};

use super::address::{Address, Node};
use super::link::Error;

/// What the files that an address names hold now.
#[derive(Clone)]
pub(super) struct Credentials {
    pub login: RedisConnectionInfo,
    pub sentinel_password: Option<String>,
    pub certificates: Option<TlsCertificates>,
}

impl Credentials {
    pub fn read(address: &Address) -> Result<Credentials, Error> {
        let read = |path: &Option<PathBuf>| {
            let failed = |path: &PathBuf, error| Error::Other(format!("{} cannot be read: {error}", path.display()));
            path.as_ref().map(|path| std::fs::read(path).map_err(|error| failed(path, error))).transpose()
        };
        let password = |bytes: Vec<u8>| {
            String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_string()
        };
        let mut login = anonymous().set_db(address.database.into());
        if let Some(password) = read(&address.password_file)?.map(password).or(address.password.clone()) {
            login = login.set_password(password);
        }
        if let Some(user) = &address.user {
            login = login.set_username(user);
        }
        let own = read(&address.certificate)?.zip(read(&address.key)?);
        let client_tls = own.map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        let certificates = TlsCertificates { client_tls, root_cert: read(&address.ca)? };
        let sentinel_password = read(&address.sentinel_password_file)?.map(password);
        Ok(Credentials { login, sentinel_password, certificates: address.tls.then_some(certificates) })
    }

    pub fn describe(&self, (host, port): &Node, login: RedisConnectionInfo) -> RedisResult<ConnectionInfo> {
        let node = match self.certificates {
            Some(_) => ConnectionAddr::TcpTls { host: host.clone(), port: *port, insecure: false, tls_params: None },
            None => ConnectionAddr::Tcp(host.clone(), *port),
        };
        node.into_connection_info().map(|node| node.set_redis_settings(login))
    }

    pub fn connect(&self, node: &Node, login: RedisConnectionInfo, timeout: Duration) -> RedisResult<Connection> {
        let node = self.describe(node, login)?;
        let client = match self.certificates.clone() {
            Some(certificates) => Client::build_with_tls(node, certificates),
            None => Client::open(node),
        };
        let connection = client?.get_connection_with_timeout(timeout)?;
        connection.set_read_timeout(Some(timeout))?;
        connection.set_write_timeout(Some(timeout))?;
        Ok(connection)
    }
}

pub(super) fn anonymous() -> RedisConnectionInfo {
    RedisConnectionInfo::default().set_skip_set_lib_name()
}
