//! The URL of a table in Redis. No message here may quote it, since it can hold a password.

use std::fmt;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;

use crate::subscribers::error::quoted;

const FORM: &str = "redis://[user:password@]host[:port][,host:port...][/database][?option=value&...]";
const DEFAULT_TABLE: &str = "subscribers";

/// Host and port.
pub(super) type Node = (String, u16);

#[derive(Clone, Default, PartialEq)]
pub struct Address {
    pub(super) tls: bool,
    /// The sentinels, or the server. More than one server are the seeds of a Cluster.
    pub(super) nodes: Vec<Node>,
    /// The name that the sentinels have for the master.
    pub(super) sentinel: Option<String>,
    pub(super) sentinel_password_file: Option<PathBuf>,
    pub(super) database: u16,
    pub(super) table: String,
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    pub(super) password_file: Option<PathBuf>,
    pub(super) ca: Option<PathBuf>,
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
}

impl Address {
    /// Relative paths in its options start at `base`.
    pub fn parse(url: &str, base: &Path) -> Result<Address, String> {
        let (scheme, rest) = url.split_once("://").ok_or_else(|| format!("a Redis URL has the form {FORM}"))?;
        let tls = match &*scheme.to_ascii_lowercase() {
            "redis" => false,
            "rediss" => true,
            _ => return Err("a table is a CSV file, or a URL that starts with redis:// or rediss://".into()),
        };
        // At the last @, so that no part of a password is ever taken for something that may be shown.
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (rest, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (nodes, database) = rest.split_once('/').unwrap_or((rest, ""));
        let given = |text: &str| (!text.is_empty()).then(|| decode(text)).transpose();
        let is_sentinel = options.split('&').any(|option| option.starts_with("sentinel="));
        let mut address = Address {
            tls,
            nodes: nodes
                .split(',')
                .map(|node| parse_node(node, if is_sentinel { "26379" } else { "6379" }))
                .collect::<Option<_>>()
                .ok_or_else(|| format!("the Redis URL has a host or port that is not valid; its form is {FORM}"))?,
            database: given(database)?
                .map_or(Ok(0), |number| number.parse())
                .map_err(|_| "the path of a Redis URL is the number of a database; name a table with ?table=NAME")?,
            table: DEFAULT_TABLE.into(),
            user: given(user)?,
            password: given(password)?,
            ..Address::default()
        };
        options.split('&').filter(|option| !option.is_empty()).try_for_each(|option| address.set(option, base))?;
        address.contradiction().map_or(Ok(address), |cause| Err(format!("the Redis URL {cause}")))
    }

    fn set(&mut self, option: &str, base: &Path) -> Result<(), String> {
        let (name, value) = option.split_once('=').ok_or("an option of the Redis URL is not of the form name=value")?;
        let file = match name {
            "table" => return decode(value).map(|table| self.table = table),
            "sentinel" => return decode(value).map(|name| self.sentinel = Some(name)),
            "sentinel_password_file" => &mut self.sentinel_password_file,
            "password_file" => &mut self.password_file,
            "ca" => &mut self.ca,
            "certificate" => &mut self.certificate,
            "key" => &mut self.key,
            _ => {
                let known = "table, password_file, ca, certificate, key, sentinel and sentinel_password_file";
                return Err(format!("the Redis URL has the unknown option {}; there are {known}", quoted(name)));
            }
        };
        *file = Some(base.join(decode(value)?));
        Ok(())
    }

    fn contradiction(&self) -> Option<&'static str> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let has_password = self.password.is_some() || self.password_file.is_some();
        let faults = [
            (
                self.table.is_empty() || !self.table.bytes().all(is_plain),
                "must name its table with letters, digits, -, _ and .",
            ),
            (self.password.is_some() && self.password_file.is_some(), "has both a password and a password_file"),
            (
                self.user.is_some() && !has_password,
                "has a user but no password; a password alone is written :password@",
            ),
            (self.certificate.is_some() != self.key.is_some(), "needs both a certificate and a key, or neither"),
            (
                !self.tls && (self.ca.is_some() || self.key.is_some()),
                "has TLS options, so it must start with rediss://",
            ),
            (
                self.nodes.len() > 1 && self.sentinel.is_none() && self.database != 0,
                "names a Cluster, which has only database 0",
            ),
            (
                self.sentinel.as_ref().is_some_and(|name| name.is_empty() || !name.bytes().all(is_plain)),
                "must name the sentinels' master with letters, digits, -, _ and .",
            ),
            (
                self.sentinel.is_none() && self.sentinel_password_file.is_some(),
                "has a sentinel_password_file, but no sentinel=NAME",
            ),
        ];
        faults.into_iter().find_map(|(is_there, cause)| is_there.then_some(cause))
    }
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| "the Redis URL has a %-escape that is not UTF-8".into())
}

fn parse_node(node: &str, default_port: &str) -> Option<Node> {
    let (host, port) = node.rsplit_once(':').filter(|_| !node.ends_with(']')).unwrap_or((node, default_port));
    let is_name = !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    let host = match is_name {
        true => host.to_string(),
        false => host.strip_prefix('[')?.strip_suffix(']')?.parse::<std::net::Ipv6Addr>().ok()?.to_string(),
    };
    Some((host, port.parse().ok()?))
}

/// Only what tells one table from another.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let node = |(host, port): &(String, u16)| match host.contains(':') {
            true => format!("[{host}]:{port}"),
            false => format!("{host}:{port}"),
        };
        let nodes = self.nodes.iter().map(node).collect::<Vec<_>>().join(",");
        write!(f, "{}://{nodes}", if self.tls { "rediss" } else { "redis" })?;
        if self.database != 0 {
            write!(f, "/{}", self.database)?;
        }
        let table = Some(&self.table).filter(|table| *table != DEFAULT_TABLE);
        let options = [("sentinel", self.sentinel.as_ref()), ("table", table)];
        let given = options.into_iter().filter_map(|(name, value)| Some((name, value?)));
        given.zip(['?', '&']).try_for_each(|((name, value), mark)| write!(f, "{mark}{name}={value}"))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_read_and_the_password_never_shown() {
        let address =
            Address::parse("rediss://dra:s%33c/r?e@t@a,[::1]:7001?table=east&ca=ca.pem", "/etc".as_ref()).unwrap();
        assert_eq!(format!("{address:?}"), "rediss://a:6379,[::1]:7001?table=east");
        assert_eq!((address.user.as_deref(), address.password.as_deref()), (Some("dra"), Some("s3c/r?e@t")));
        assert_eq!(address.ca, Some("/etc/ca.pem".into()));
        let address = Address::parse("redis://a,b:1/2?table=east&sentinel=hss", "".as_ref()).unwrap();
        assert_eq!(address.to_string(), "redis://a:26379,b:1/2?sentinel=hss&table=east");
    }

    #[test]
    fn faults_are_named_without_the_password() {
        for (url, cause) in [
            ("http://:secret@h", "redis:// or rediss://"),
            ("redis://dra:secret", "host or port"),
            ("redis://secret@h", "no password"),
            ("redis://h?password=secret", "unknown option \"password\""),
            ("redis://:secret@h/east", "?table=NAME"),
            ("redis://:secret@h?ca=x", "rediss://"),
            ("redis://:secret@h?table={a}", "name its table"),
            ("redis://:secret@a,b/1", "database 0"),
        ] {
            let error = Address::parse(url, "".as_ref()).unwrap_err();
            assert!(error.contains(cause) && !error.contains("secret"), "{error}");
        }
    }
}
