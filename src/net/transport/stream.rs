//! An open connection over any transport.

use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

#[cfg(feature = "sctp")]
use super::sctp;
use super::tcp::Tcp;
use super::tls::{PeerCertificate, Session};
use super::{Scheme, canonical};

/// Reads yield messages one after another, split anywhere. Each write must start where the last one
/// stopped and end with a whole message, and be followed by a flush. Dropping it closes gracefully.
pub struct Stream {
    kind: Kind,
    remote: SocketAddr,
}

pub(super) enum Kind {
    Tcp(Tcp),
    Tls(Session),
    #[cfg(feature = "sctp")]
    Sctp(Box<sctp::Association>),
}

/// A stream on its way to another thread's runtime, with whatever it has buffered.
pub struct Detached {
    parts: Parts,
    remote: SocketAddr,
}

enum Parts {
    Tcp(Tcp, std::net::TcpStream),
    Tls(Session, std::net::TcpStream),
    #[cfg(feature = "sctp")]
    Sctp(sctp::Detached),
}

macro_rules! delegate {
    ($stream:expr, $method:ident($($argument:expr),*)) => {
        match &mut $stream.kind {
            Kind::Tcp(inner) => Pin::new(inner).$method($($argument),*),
            Kind::Tls(inner) => Pin::new(inner).$method($($argument),*),
            #[cfg(feature = "sctp")]
            Kind::Sctp(inner) => Pin::new(inner).$method($($argument),*),
        }
    };
}

impl Stream {
    pub(super) fn new(kind: Kind, remote: SocketAddr) -> Stream {
        Stream { kind, remote: canonical(remote) }
    }

    /// On SCTP, the primary path when the association began.
    pub fn remote(&self) -> SocketAddr {
        self.remote
    }

    /// On SCTP, one of the association's addresses.
    pub fn local(&self) -> Option<SocketAddr> {
        let of_tcp = |tcp: &Tcp| tcp.socket()?.local_addr().ok()?.as_socket();
        let local = match &self.kind {
            Kind::Tcp(tcp) => of_tcp(tcp),
            Kind::Tls(session) => of_tcp(session.tcp()),
            #[cfg(feature = "sctp")]
            Kind::Sctp(association) => association.local(),
        };
        local.map(canonical)
    }

    /// For Host-IP-Address: on SCTP, every address that the association may use (RFC 6733 §5.3.5).
    pub fn local_ips(&self) -> Vec<IpAddr> {
        match &self.kind {
            Kind::Tcp(_) | Kind::Tls(_) => self.local().map(|local| local.ip()).into_iter().collect(),
            #[cfg(feature = "sctp")]
            Kind::Sctp(association) => association.local_ips(),
        }
    }

    pub fn scheme(&self) -> Scheme {
        match self.kind {
            Kind::Tcp(_) => Scheme::Tcp,
            Kind::Tls(_) => Scheme::Tls,
            #[cfg(feature = "sctp")]
            Kind::Sctp(_) => Scheme::Sctp,
        }
    }

    /// Present on every TLS stream, and on no other.
    pub fn certificate(&self) -> Option<PeerCertificate> {
        if let Kind::Tls(session) = &self.kind { session.certificate() } else { None }
    }

    /// Closes with a TCP reset or an SCTP ABORT, discarding what is unsent.
    pub fn abort(self) {
        match self.kind {
            Kind::Tcp(mut tcp) => tcp.abort(),
            Kind::Tls(mut session) => session.tcp_mut().abort(),
            #[cfg(feature = "sctp")]
            Kind::Sctp(association) => association.abort(),
        }
    }

    pub fn detach(self) -> io::Result<Detached> {
        let parts = match self.kind {
            Kind::Tcp(mut tcp) => tcp.detach().map(|socket| Parts::Tcp(tcp, socket)),
            Kind::Tls(mut session) => session.tcp_mut().detach().map(|socket| Parts::Tls(session, socket)),
            #[cfg(feature = "sctp")]
            Kind::Sctp(association) => association.detach().map(Parts::Sctp),
        }?;
        Ok(Detached { parts, remote: self.remote })
    }
}

impl Detached {
    /// Registers the stream with the calling thread's runtime.
    pub fn attach(self) -> io::Result<Stream> {
        let kind = match self.parts {
            Parts::Tcp(mut tcp, socket) => tcp.attach(socket).map(|()| Kind::Tcp(tcp)),
            Parts::Tls(mut session, socket) => session.tcp_mut().attach(socket).map(|()| Kind::Tls(session)),
            #[cfg(feature = "sctp")]
            Parts::Sctp(detached) => detached.attach().map(|association| Kind::Sctp(Box::new(association))),
        }?;
        Ok(Stream { kind, remote: self.remote })
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Stream({}://{})", self.scheme(), self.remote)
    }
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_read(cx, buf))
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        delegate!(self, poll_write(cx, buf))
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_shutdown(cx))
    }
}
