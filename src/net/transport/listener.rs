//! Accepting connections.

use std::io;
use std::net::SocketAddr;

use tokio::net::TcpListener;

#[cfg(feature = "sctp")]
use super::sctp;
use super::stream::{Kind, Stream};
use super::tcp::{self, Tcp};
use super::{Address, Error, Scheme, SocketOptions, Tls, canonical};

pub struct Listener {
    socket: Listening,
    address: Address,
}

enum Listening {
    Tcp(TcpListener),
    #[cfg(feature = "sctp")]
    Sctp(sctp::Listener),
}

/// An accepted connection before any handshake, which can still be refused at no cost by dropping it.
pub struct Incoming {
    socket: Accepted,
    remote: SocketAddr,
}

enum Accepted {
    Tcp(Tcp),
    Tls(Tcp),
    #[cfg(feature = "sctp")]
    Sctp(sctp::Accepted),
}

impl Listener {
    /// Must be called inside a runtime. TCP takes the first address of a name, SCTP all of them.
    pub fn bind(address: &Address, options: &SocketOptions) -> Result<Listener, Error> {
        let failed = |cause| Error::Listen { address: address.clone(), cause };
        let locals = address.resolve_blocking()?;
        match address.scheme() {
            scheme @ (Scheme::Tcp | Scheme::Tls) => {
                let socket = tcp::listen(locals[0], options).map_err(failed)?;
                let port = socket.local_addr().map_err(failed)?.port();
                Ok(Listener { socket: Listening::Tcp(socket), address: Address::bound(scheme, [locals[0].ip()], port) })
            }
            #[cfg(feature = "sctp")]
            Scheme::Sctp => {
                sctp::check_kernel()?;
                let socket = sctp::Listener::bind(&locals, options).map_err(failed)?;
                let port = socket.port().map_err(failed)?;
                let address = Address::bound(Scheme::Sctp, locals.iter().map(SocketAddr::ip), port);
                Ok(Listener { socket: Listening::Sctp(socket), address })
            }
            #[cfg(not(feature = "sctp"))]
            Scheme::Sctp => Err(Error::SctpNotBuilt),
        }
    }

    /// The address as bound: names and port 0 are resolved.
    pub fn local_address(&self) -> Address {
        self.address.clone()
    }

    /// Cancel safe. An error leaves the listener usable, but one for want of file descriptors
    /// returns at once every time, so the caller must pause.
    pub async fn accept(&self) -> io::Result<Incoming> {
        let (socket, remote) = match &self.socket {
            Listening::Tcp(listener) => {
                let (stream, remote) = listener.accept().await?;
                let accepted = if self.address.scheme() == Scheme::Tls { Accepted::Tls } else { Accepted::Tcp };
                (accepted(Tcp::new(stream)), remote)
            }
            #[cfg(feature = "sctp")]
            Listening::Sctp(listener) => {
                let (accepted, remote) = listener.accept().await?;
                (Accepted::Sctp(accepted), remote)
            }
        };
        Ok(Incoming { socket, remote: canonical(remote) })
    }
}

impl Incoming {
    pub fn remote(&self) -> SocketAddr {
        self.remote
    }

    /// Runs the handshake, if the transport has one. The caller bounds the time.
    pub async fn establish(self, tls: Option<&Tls>) -> Result<Stream, Error> {
        let kind = match self.socket {
            Accepted::Tcp(socket) => Kind::Tcp(socket),
            Accepted::Tls(socket) => Kind::Tls(tls.ok_or(Error::TlsNotConfigured)?.accept(socket).await?),
            #[cfg(feature = "sctp")]
            Accepted::Sctp(accepted) => Kind::Sctp(Box::new(accepted.establish().map_err(Error::Accepted)?)),
        };
        Ok(Stream::new(kind, self.remote))
    }
}
