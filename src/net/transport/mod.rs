//! TCP, TLS and SCTP behind one stream type.

mod address;
mod certificates;
mod error;
mod listener;
mod options;
#[cfg(feature = "sctp")]
mod sctp;
mod stream;
mod tcp;
mod tls;
mod tls_failure;

use std::net::SocketAddr;

pub use address::{Address, Scheme};
pub use error::Error;
pub use listener::{Incoming, Listener};
pub use options::{SctpOptions, SocketOptions};
pub use stream::{Detached, Stream};
pub use tls::Tls;

use stream::Kind;

/// Dials `address`, resolving its names afresh. The caller bounds the time.
///
/// Over TLS the certificate must be valid for `peer_host`, or without one for the address's host.
pub async fn connect(
    address: &Address,
    options: &SocketOptions,
    tls: Option<&Tls>,
    peer_host: Option<&str>,
) -> Result<Stream, Error> {
    let failed = |cause| Error::Connect { address: address.clone(), cause };
    match address.scheme() {
        Scheme::Tcp => {
            let (socket, remote) = tcp::connect(&address.resolve().await?, options).await.map_err(failed)?;
            Ok(Stream::new(Kind::Tcp(socket), remote))
        }
        Scheme::Tls => {
            let tls = tls.ok_or(Error::TlsNotConfigured)?;
            let (socket, remote) = tcp::connect(&address.resolve().await?, options).await.map_err(failed)?;
            let session = tls.connect(socket, peer_host.unwrap_or(&address.hosts()[0])).await?;
            Ok(Stream::new(Kind::Tls(session), remote))
        }
        #[cfg(feature = "sctp")]
        Scheme::Sctp => {
            sctp::check_kernel()?;
            let (association, remote) = sctp::connect(&address.resolve().await?, options).await.map_err(failed)?;
            Ok(Stream::new(Kind::Sctp(Box::new(association)), remote))
        }
        #[cfg(not(feature = "sctp"))]
        Scheme::Sctp => Err(Error::SctpNotBuilt),
    }
}

/// Whether this build and this kernel can carry `scheme`, so that an address that could never be
/// dialled stops the start instead of failing for ever.
pub fn check_supported(scheme: Scheme) -> Result<(), Error> {
    match scheme {
        Scheme::Tcp | Scheme::Tls => Ok(()),
        #[cfg(feature = "sctp")]
        Scheme::Sctp => sctp::check_kernel(),
        #[cfg(not(feature = "sctp"))]
        Scheme::Sctp => Err(Error::SctpNotBuilt),
    }
}

/// An IPv6 socket shows its IPv4 peers as `::ffff:a.b.c.d`, which no IPv4 network would match.
fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
