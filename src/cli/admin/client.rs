//! Finding a relay's admin interface, and calling it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::{Method, Request, Response, header};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::section::{Section, Token};
use crate::admin::status::Status;

const DEFAULT_PORT: u16 = 9868;
const TOKEN_VARIABLE: &str = "DIAGATE_TOKEN";
/// For everything but a reload.
pub const PATIENCE: Duration = Duration::from_secs(15);
const MAX_REPLY: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Failed(String),
    #[error("cannot write the output: {0}")]
    Output(#[from] std::io::Error),
}

#[derive(clap::Args, Default)]
pub struct Target {
    /// The relay's configuration file, which gives the admin address and the token
    #[arg(long, short, value_name = "FILE", env = "DIAGATE_CONFIG")]
    config: Option<PathBuf>,
    /// The relay's admin address [default: 127.0.0.1:9868]
    #[arg(long, visible_alias = "address", value_name = "HOST:PORT")]
    pub admin: Option<String>,
}

#[derive(clap::Args)]
pub struct GuardedTarget {
    #[command(flatten)]
    target: Target,
    /// A file that holds the admin token [default: $DIAGATE_TOKEN, or as --config says]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

pub struct Client {
    /// Host and port.
    address: String,
    token: Option<String>,
}

impl Target {
    pub fn client(&self) -> Result<Client, Error> {
        let section = if self.admin.is_some() { None } else { self.section()? };
        Ok(Client { address: self.address(section.as_ref()), token: None })
    }

    fn section(&self) -> Result<Option<Section>, Error> {
        self.config.as_deref().map(Section::of).transpose()
    }

    fn address(&self, section: Option<&Section>) -> String {
        match (&self.admin, section) {
            (Some(address), _) => host_and_port(address),
            (None, Some(section)) => reachable(section.address).to_string(),
            (None, None) => host_and_port("127.0.0.1"),
        }
    }
}

impl GuardedTarget {
    /// The configuration is read only for what the options leave open.
    pub fn client(&self) -> Result<Client, Error> {
        let variable = std::env::var(TOKEN_VARIABLE).ok().filter(|token| !token.is_empty());
        let given = self.token_file.clone().map(Token::In).or(variable.map(Token::Given));
        let section = if given.is_some() && self.target.admin.is_some() { None } else { self.target.section()? };
        let address = self.target.address(section.as_ref());
        let token = given.or(section.and_then(|section| section.token)).map(|token| match token {
            Token::Given(token) => Ok(token),
            Token::In(file) => std::fs::read_to_string(&file)
                .map_err(|error| Error::Failed(format!("cannot read the token from {}: {error}", file.display()))),
        });
        Ok(Client { address, token: token.transpose()?.map(|token| token.trim().into()) })
    }
}

/// Also takes the address as it stands in a browser.
fn host_and_port(address: &str) -> String {
    let address = address.strip_prefix("http://").unwrap_or(address);
    let address = address.split_once('/').map_or(address, |(authority, _)| authority);
    if address.contains(':') && !address.ends_with(']') { address.into() } else { format!("{address}:{DEFAULT_PORT}") }
}

/// A relay that listens on every address is called on loopback.
fn reachable(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}

pub fn encode(value: &str) -> impl std::fmt::Display {
    utf8_percent_encode(value, NON_ALPHANUMERIC)
}

impl Client {
    pub async fn status(&self) -> Result<Status, Error> {
        self.call(Method::GET, "/status", PATIENCE).await
    }

    pub async fn call<T: DeserializeOwned>(&self, method: Method, path: &str, patience: Duration) -> Result<T, Error> {
        self.read_json(self.open(method, path, patience).await?).await
    }

    /// The body of a call that succeeded.
    pub async fn open(&self, method: Method, path: &str, patience: Duration) -> Result<Incoming, Error> {
        #[derive(serde::Deserialize)]
        struct Refusal {
            error: String,
        }
        let response = self.within(patience, self.send(method, path)).await??;
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        if status == hyper::StatusCode::UNAUTHORIZED && self.token.is_none() {
            let ways = format!("give --config FILE or --token-file FILE, or set {TOKEN_VARIABLE}");
            return Err(Error::Failed(format!("this command needs the relay's admin token: {ways}")));
        }
        Err(match self.read_json(response.into_body()).await {
            Ok(Refusal { error }) => Error::Failed(error),
            Err(_) => self.stranger(status),
        })
    }

    async fn send(&self, method: Method, path: &str) -> Result<Response<Incoming>, Error> {
        let stream = self.within(PATIENCE, TcpStream::connect(&self.address)).await?.map_err(|error| {
            let remedy = "is the relay running, with an [admin] section? --config or --admin says where it is";
            Error::Failed(format!("cannot reach {}: {error}\n{remedy}", self.address))
        })?;
        let mut request = Request::builder().method(method).uri(path).header(header::HOST, &self.address);
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.body(Empty::<Bytes>::new());
        let request =
            request.map_err(|error| Error::Failed(format!("the token or an argument is unusable: {error}")))?;
        let handshake = hyper::client::conn::http1::handshake(TokioIo::new(stream));
        let (mut sender, connection) = handshake.await.map_err(|error| self.stranger(error))?;
        tokio::spawn(connection);
        sender.send_request(request).await.map_err(|error| self.stranger(error))
    }

    async fn read_json<T: DeserializeOwned>(&self, body: Incoming) -> Result<T, Error> {
        let body = self.within(PATIENCE, Limited::new(body, MAX_REPLY).collect()).await?;
        serde_json::from_slice(&body.map_err(|error| self.stranger(error))?.to_bytes())
            .map_err(|error| self.stranger(error))
    }

    pub async fn within<T>(&self, patience: Duration, step: impl Future<Output = T>) -> Result<T, Error> {
        let silent = || format!("{} has not answered in {}", self.address, humantime::format_duration(patience));
        timeout(patience, step).await.map_err(|_| Error::Failed(silent()))
    }

    pub fn stranger(&self, cause: impl std::fmt::Display) -> Error {
        Error::Failed(format!("{} does not answer as diagate's admin interface does: {cause}", self.address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_be_written_in_the_usual_ways() {
        assert_eq!(Target::default().client().unwrap().address, "127.0.0.1:9868");
        assert_eq!(host_and_port("http://dra1:80/status"), "dra1:80");
        assert_eq!(host_and_port("[::1]"), "[::1]:9868");
        assert_eq!(reachable("0.0.0.0:1".parse().unwrap()).to_string(), "127.0.0.1:1");
        assert_eq!(reachable("[::]:1".parse().unwrap()).to_string(), "[::1]:1");
    }
}
