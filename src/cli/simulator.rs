//! What `bench` and `hss` share: their kinds of argument, and running a model until a signal.

use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::runtime::Interrupts;
use crate::net::transport::{self, Address, Scheme, Tls};
use crate::sim::Model;
use crate::sim::driver::{self, Finished, Running};
use crate::sim::load::MAX_RATE;

#[derive(clap::Args)]
#[command(next_help_heading = "TLS")]
pub struct TlsArgs {
    /// This node's certificate (PEM), which a relay checks against the host name
    #[arg(long, value_name = "FILE", requires_all = ["key", "ca"])]
    certificate: Option<PathBuf>,
    /// Its private key (PEM)
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// The authorities to trust (PEM)
    #[arg(long, value_name = "FILE", requires = "certificate")]
    ca: Option<PathBuf>,
    /// The name that a dialled peer's certificate must hold [default: the address's host]
    #[arg(long, value_name = "NAME", requires = "certificate")]
    peer_name: Option<String>,
}

impl TlsArgs {
    /// Also checks that every address can be used.
    pub fn options<'a>(&self, addresses: impl Iterator<Item = &'a Address>) -> Result<driver::Options, Box<dyn Error>> {
        let tls = match (&self.certificate, &self.key, &self.ca) {
            (Some(certificate), Some(key), Some(ca)) => Some(Tls::load(certificate, key, ca)?),
            _ => None,
        };
        for address in addresses {
            transport::check_supported(address.scheme())?;
            if address.scheme() == Scheme::Tls && tls.is_none() {
                return Err(format!("{address} needs --certificate, --key and --ca").into());
            }
        }
        Ok(driver::Options { tls, peer_name: self.peer_name.clone(), spin: false, complain: true })
    }
}

impl Interrupts {
    /// Waits for the model to finish, and passes each signal on to it.
    pub async fn attend<M: Model + Send + 'static>(&mut self, mut running: Running<M>) -> std::io::Result<Finished<M>> {
        loop {
            tokio::select! {
                finished = running.finished() => return finished,
                () = self.next() => running.stop(),
            }
        }
    }
}

pub fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| format!("{error}; write it as 50ms or 10s"))?;
    if duration > Duration::from_secs(366 * 86_400) { Err("it must be at most a year".into()) } else { Ok(duration) }
}

/// A percentage, as a share of 1.
pub fn parse_share(text: &str) -> Result<f64, String> {
    let percent = text.trim_end_matches('%').parse::<f64>().ok().filter(|percent| (0.0..=100.0).contains(percent));
    percent.map(|percent| percent / 100.0).ok_or_else(|| "it must be a percentage from 0 to 100".into())
}

pub fn parse_rate(text: &str) -> Result<f64, String> {
    let rate = text.trim_end_matches("/s").parse::<f64>().ok().filter(|rate| (0.001..=MAX_RATE).contains(rate));
    rate.ok_or_else(|| "it must be a number per second, from 0.001 to 100000000".into())
}

/// A time and the value from then on.
pub fn parse_change<T>(text: &str, parse_value: fn(&str) -> Result<T, String>) -> Result<(Duration, T), String> {
    let (at, value) = text.split_once('=').ok_or("write a time, = and the new value, as in 10s=500")?;
    Ok((parse_duration(at)?, parse_value(value)?))
}

pub fn parse_name(text: &str) -> Result<String, String> {
    let is_name = (1..=240).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    if is_name { Ok(text.into()) } else { Err("it must be a DNS name, such as ims.example.org".into()) }
}

pub fn in_order<T>(mut changes: Vec<(Duration, T)>) -> Vec<(Duration, T)> {
    changes.sort_by_key(|&(at, _)| at);
    changes
}
