//! What an operator can set on a socket.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use socket2::{Domain, SockRef};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SocketOptions {
    /// The code point of every packet sent, 0 to 63 (RFC 2474).
    pub dscp: Option<u8>,
    /// Where to dial from. TCP takes the first of the peer's family; SCTP takes all.
    pub source: Vec<IpAddr>,
    pub sctp: SctpOptions,
    /// The largest message to be sent, which must fit in an SCTP send buffer whole. 1 MiB if absent.
    pub max_message: Option<usize>,
}

/// The defaults are for a carrier's own network. Those of RFC 9260 §16, meant for the Internet, take
/// minutes to give up on a peer.
#[derive(Clone, Debug, PartialEq)]
pub struct SctpOptions {
    /// Outbound streams to ask for; the peer may grant fewer.
    pub streams: u16,
    pub rto_initial: Duration,
    pub rto_min: Duration,
    pub rto_max: Duration,
    /// How often an idle path is probed.
    pub heartbeat: Duration,
    /// Timeouts in a row that end the association. Half as many take one path out of use.
    pub max_retransmissions: u16,
}

impl Default for SctpOptions {
    fn default() -> SctpOptions {
        SctpOptions {
            streams: 10,
            rto_initial: Duration::from_millis(500),
            // Above the 200 ms for which a peer may delay its acknowledgement (RFC 9260 §6.2).
            rto_min: Duration::from_millis(250),
            rto_max: Duration::from_secs(1),
            heartbeat: Duration::from_secs(1),
            // 0.25 + 0.5 + 7 × 1: a busy association without any path ends after about 8 s.
            max_retransmissions: 8,
        }
    }
}

pub(super) fn mark(socket: &impl AsFd, dscp: Option<u8>) -> io::Result<()> {
    let Some(dscp) = dscp else { return Ok(()) };
    let socket = SockRef::from(socket);
    // The two low bits belong to ECN.
    let class = u32::from(dscp) << 2;
    if socket.domain()? == Domain::IPV6 {
        socket.set_tclass_v6(class)?;
    }
    // An IPv6 socket may carry IPv4 too.
    socket.set_tos_v4(class)
}

/// Names the source address in an error that would otherwise seem to be about the peer's.
pub(super) fn source_error(source: IpAddr, cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("cannot use the source address {source}: {cause}"))
}
