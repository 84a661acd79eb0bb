//! Where to listen or dial: `tcp://host:port`, `tls://[::1]`, `sctp://a,b:port`.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use super::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    Tcp,
    Tls,
    Sctp,
}

impl Scheme {
    pub fn name(self) -> &'static str {
        match self {
            Scheme::Tcp => "tcp",
            Scheme::Tls => "tls",
            Scheme::Sctp => "sctp",
        }
    }

    /// As registered with IANA (RFC 6733 §11.4).
    fn default_port(self) -> u16 {
        match self {
            Scheme::Tcp | Scheme::Sctp => 3868,
            Scheme::Tls => 5868,
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    scheme: Scheme,
    hosts: Vec<String>,
    port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("the address names no transport; start it with tcp://, tls:// or sctp://, as in tcp://127.0.0.1:3868")]
    NoScheme,
    #[error("{0:?} is not a transport; use tcp://, tls:// or sctp://")]
    Scheme(String),
    #[error("a host is missing; write one as in tcp://127.0.0.1:3868, or 0.0.0.0 to listen on every interface")]
    NoHost,
    #[error("{0:?} is neither an IP address nor a DNS name; write one as in 10.0.0.1, [::1] or hss1.example.org")]
    Host(String),
    #[error("an IPv6 address needs brackets, as in tcp://[::1]:3868")]
    BareIpv6,
    #[error("{0:?} is not a port; use a number from 0 to 65535")]
    Port(String),
    #[error("the hosts share one port; write it once at the end, as in sctp://10.0.0.1,10.0.1.1:3868")]
    PortPerHost,
    #[error("only SCTP is multi-homed; give {0}:// one host")]
    SeveralHosts(Scheme),
    #[error("{0} is listed twice; remove one")]
    Repeated(String),
}

impl Address {
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn with_port(&self, port: u16) -> Address {
        Address { port, ..self.clone() }
    }

    /// Never empty. IPv6 addresses have no brackets.
    pub fn hosts(&self) -> &[String] {
        &self.hosts
    }

    pub(in crate::net) fn bound(scheme: Scheme, ips: impl IntoIterator<Item = IpAddr>, port: u16) -> Address {
        Address { scheme, hosts: ips.into_iter().map(|ip| ip.to_string()).collect(), port }
    }

    /// Every address of every host. One name that fails does not take down the other paths.
    pub(in crate::net) async fn resolve(&self) -> Result<Vec<SocketAddr>, Error> {
        let mut found = Vec::new();
        let mut failure = None;
        for host in &self.hosts {
            let lookup = tokio::net::lookup_host((host.as_str(), self.port)).await;
            failure = failure.or(collect(&mut found, host, lookup).err());
        }
        match failure {
            Some(error) if found.is_empty() => Err(error),
            _ => Ok(found),
        }
    }

    /// Every address of every host, for a listener, which must have them all.
    pub(super) fn resolve_blocking(&self) -> Result<Vec<SocketAddr>, Error> {
        let mut found = Vec::new();
        for host in &self.hosts {
            collect(&mut found, host, (host.as_str(), self.port).to_socket_addrs())?;
        }
        Ok(found)
    }
}

fn collect(
    found: &mut Vec<SocketAddr>,
    host: &str,
    lookup: io::Result<impl Iterator<Item = SocketAddr>>,
) -> Result<(), Error> {
    let failed = |cause| Error::Resolve { host: host.to_owned(), cause };
    for address in lookup.map_err(failed)? {
        if !found.contains(&address) {
            found.push(address);
        }
    }
    if found.is_empty() { Err(failed(io::Error::other("the name has no address"))) } else { Ok(()) }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Address, AddressError> {
        let (name, rest) = text.split_once("://").ok_or(AddressError::NoScheme)?;
        let scheme = [Scheme::Tcp, Scheme::Tls, Scheme::Sctp]
            .into_iter()
            .find(|scheme| scheme.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| AddressError::Scheme(name.to_owned()))?;
        let mut hosts = Vec::new();
        let mut port = None;
        for part in rest.split(',') {
            if port.is_some() {
                return Err(AddressError::PortPerHost);
            }
            let host;
            (host, port) = parse_host_and_port(part.trim())?;
            if hosts.contains(&host) {
                return Err(AddressError::Repeated(host));
            }
            hosts.push(host);
        }
        if hosts.len() > 1 && scheme != Scheme::Sctp {
            return Err(AddressError::SeveralHosts(scheme));
        }
        Ok(Address { scheme, hosts, port: port.unwrap_or(scheme.default_port()) })
    }
}

fn parse_host_and_port(text: &str) -> Result<(String, Option<u16>), AddressError> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, Some(port)),
        _ => (text, None),
    };
    let host = match host.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).map(Ipv6Addr::from_str) {
        Some(Ok(ip)) => ip.to_string(),
        None if host.contains(':') => return Err(AddressError::BareIpv6),
        None if host.is_empty() => return Err(AddressError::NoHost),
        None if Ipv4Addr::from_str(host).is_ok() || is_dns_name(host) => host.to_ascii_lowercase(),
        _ => return Err(AddressError::Host(host.to_owned())),
    };
    let port = port.map(|port| port.parse().map_err(|_| AddressError::Port(port.to_owned()))).transpose()?;
    Ok((host, port))
}

fn is_dns_name(text: &str) -> bool {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    // A resolver would read a mistyped IPv4 address, such as 10.0.1, as some other address.
    let is_numeric = name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    name.len() <= 253 && name.split('.').all(is_label) && !is_numeric
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bracketed = |host: &String| if host.contains(':') { format!("[{host}]") } else { host.clone() };
        let hosts: Vec<String> = self.hosts.iter().map(bracketed).collect();
        f.pad(&format!("{}://{}:{}", self.scheme, hosts.join(","), self.port))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_print_in_a_form_that_parses_back() {
        for (text, printed) in [
            ("tcp://127.0.0.1:1", "tcp://127.0.0.1:1"),
            ("TCP://HSS1.example.org", "tcp://hss1.example.org:3868"),
            ("tls://[0:0::1]", "tls://[::1]:5868"),
            ("tcp://[::]:0", "tcp://[::]:0"),
            ("sctp://10.0.0.1, [fd00::1],b.example:7", "sctp://10.0.0.1,[fd00::1],b.example:7"),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.to_string(), printed);
            assert_eq!(printed.parse(), Ok(address));
        }
    }

    #[test]
    fn each_mistake_has_its_own_error() {
        for (text, error) in [
            ("127.0.0.1:3868", AddressError::NoScheme),
            ("udp://127.0.0.1", AddressError::Scheme("udp".into())),
            ("tcp://:3868", AddressError::NoHost),
            ("sctp://a,", AddressError::NoHost),
            ("tcp://10.0.1", AddressError::Host("10.0.1".into())),
            ("tcp://[nonsense]", AddressError::Host("[nonsense]".into())),
            ("tcp://a/b", AddressError::Host("a/b".into())),
            ("tcp://::1", AddressError::BareIpv6),
            ("tcp://a:65536", AddressError::Port("65536".into())),
            ("sctp://a:1,b:1", AddressError::PortPerHost),
            ("tls://a,b", AddressError::SeveralHosts(Scheme::Tls)),
            ("sctp://a,A", AddressError::Repeated("a".into())),
        ] {
            assert_eq!(text.parse::<Address>(), Err(error), "{text}");
        }
    }
}
