//! The kinds of value in the file. Each checks itself while it is read, so that the error has its line.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Value;

use crate::nearest::suggest;
use crate::net::transport;
use crate::wire::MAX_IDENTITY_LEN;
use crate::wire::codes::application;

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Value")]
pub(super) struct Number<const MIN: u32, const MAX: u32 = { u32::MAX }>(pub u32);

/// A DRMP level.
pub(super) type Level = Number<0, 15>;

impl<const MIN: u32, const MAX: u32> TryFrom<Value> for Number<MIN, MAX> {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let number = value.as_integer().and_then(|number| u32::try_from(number).ok());
        let number = number.filter(|number| (MIN..=MAX).contains(number));
        number.map(Number).ok_or_else(|| format!("this must be a whole number from {MIN} to {MAX}, without quotes"))
    }
}

/// The bounds are in milliseconds.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Value")]
pub(super) struct Period<const MIN: u64, const MAX: u64 = 3_600_000>(pub Duration);

impl<const MIN: u64, const MAX: u64> TryFrom<Value> for Period<MIN, MAX> {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let duration = value.as_str().and_then(|text| humantime::parse_duration(text).ok());
        let duration = duration.ok_or(r#"a duration needs quotes and a unit, as in "500ms" or "30s""#)?;
        let [min, max] = [MIN, MAX].map(Duration::from_millis);
        if (min..=max).contains(&duration) {
            return Ok(Period(duration));
        }
        Err(format!("this must be from {} to {}", humantime::format_duration(min), humantime::format_duration(max)))
    }
}

/// In bytes. `kB`, `MB` and `GB` are powers of 1,000, and the other units of 1,024.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kib" => 1 << 10,
        "m" | "mib" => 1 << 20,
        "g" | "gib" => 1 << 30,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        _ => return None,
    };
    number.trim_end().parse::<u64>().ok()?.checked_mul(unit)
}

/// The bounds are in KiB.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Value")]
pub(super) struct Size<const MIN: u64, const MAX: u64>(pub usize);

impl<const MIN: u64, const MAX: u64> TryFrom<Value> for Size<MIN, MAX> {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let bytes = value.as_str().and_then(parse_size).or_else(|| u64::try_from(value.as_integer()?).ok());
        let bytes = bytes.ok_or(r#"write a size as a number of bytes, or as in "64KiB" or "1MiB""#)?;
        if (MIN << 10..=MAX << 10).contains(&bytes) {
            return Ok(Size(bytes as usize));
        }
        Err(format!("this must be from {MIN}KiB to {}MiB", MAX >> 10))
    }
}

/// In percent.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Value")]
pub(super) struct Share(pub f64);

impl TryFrom<Value> for Share {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let percent = value.as_str().and_then(|text| text.trim().strip_suffix('%')?.trim_end().parse().ok());
        let percent = percent.filter(|percent| (0.0..=100.0).contains(percent));
        percent.map(Share).ok_or(r#"write a share from "0%" to "100%", with the quotes"#)
    }
}

/// A host or a realm (RFC 6733 §4.3.1), or a pool's name.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Name(pub String);

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if (1..=MAX_IDENTITY_LEN).contains(&text.len()) && text.bytes().all(allowed) {
            return Ok(Name(text));
        }
        Err(format!("a name is 1 to {MAX_IDENTITY_LEN} letters, digits, dots, hyphens and underscores"))
    }
}

/// A name, `*.suffix` or `*`. Some CSCFs have a port in their name.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Pattern(pub String);

impl TryFrom<String> for Pattern {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let host =
            text.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(&*text, |split| split.0);
        let is_valid = text == "*" || is_name_or_suffix(host);
        is_valid.then_some(Pattern(text)).ok_or(r#"write a host's name, "*.suffix" or "*""#)
    }
}

fn is_name_or_suffix(text: &str) -> bool {
    Name::try_from(text.strip_prefix("*.").unwrap_or(text).to_owned()).is_ok()
}

/// A name, `*.suffix` or `*`, with no port.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct ServerHost(pub String);

impl TryFrom<String> for ServerHost {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text == "*" {
            return Ok(ServerHost(text));
        }
        Name::try_from(text.strip_prefix("*.").unwrap_or(&text).to_owned()).map(|_| ServerHost(text))
    }
}

/// A name or `*.suffix`. `None` is `*`.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Realm(pub Option<String>);

impl TryFrom<String> for Realm {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text == "*" {
            return Ok(Realm(None));
        }
        is_name_or_suffix(&text).then_some(Realm(Some(text))).ok_or(r#"write a realm's name, "*.suffix" or "*""#)
    }
}

/// Never empty.
#[derive(Deserialize)]
#[serde(try_from = "Vec<Value>")]
pub(super) struct Applications(pub Vec<u32>);

impl TryFrom<Vec<Value>> for Applications {
    type Error = String;

    fn try_from(values: Vec<Value>) -> Result<Self, String> {
        let id_of = |value: &Value| match value {
            Value::String(text) => {
                let known = application::names().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, id)| id);
                known.or(text.parse().ok()).ok_or_else(|| {
                    let suggestion = suggest(text, application::names().map(|named| named.0));
                    format!("unknown application {text:?}: give its number, or {suggestion}")
                })
            }
            other => Number::<0>::try_from(other.clone()).map(|id| id.0),
        };
        let mut ids = Vec::new();
        for id in values.iter().map(id_of) {
            let id = id?;
            if !ids.contains(&id) {
                ids.push(id);
            }
        }
        if ids.is_empty() {
            Err("the list is empty; leave the key out to get all".into())
        } else {
            Ok(Applications(ids))
        }
    }
}

/// A network, or one address.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Network(pub IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        network.map(Network).ok_or_else(|| format!(r#"{text:?} is not a network; write one as in "10.0.0.0/24""#))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Address(pub transport::Address);

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map(Address).map_err(|error| error.to_string())
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct HttpAddress(pub SocketAddr);

impl TryFrom<String> for HttpAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(HttpAddress).map_err(|_| r#"write an IP address and a port, as in "127.0.0.1:9868""#)
    }
}
