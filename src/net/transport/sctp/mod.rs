//! One-to-one SCTP sockets: the only code that uses tokio-sctp.
//!
//! It takes the crate's socket but not its stream, whose read hangs after an ABORT and which cannot
//! move between runtimes, nor its `bindx` and `connectx`, which cut IPv6 addresses short.

mod association;
mod batch;
mod sys;

use std::io;
use std::net::SocketAddr;
use std::sync::Once;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio_sctp::{InitMsg, SctpSocket};

pub use association::{Association, Detached};

use super::options::{SocketOptions, mark, source_error};
use super::{Error, tcp};

const DEFAULT_MAX_MESSAGE: usize = 1 << 20;
/// Linux's default. A batch that waits for its last message must not fill the buffer by itself.
const LEAST_SEND_BUFFER: usize = 208 << 10;

/// Room for what a relay adds to a message of the largest size.
const SEND_HEADROOM: usize = 4096;

pub fn check_kernel() -> Result<(), Error> {
    match SctpSocket::new(libc::AF_INET.into()) {
        Err(cause) if matches!(cause.raw_os_error(), Some(libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT)) => {
            Err(Error::SctpNotInKernel(cause))
        }
        _ => Ok(()),
    }
}

/// Accepted sockets inherit all of this but the DSCP.
fn open(ipv6: bool, options: &SocketOptions) -> io::Result<SctpSocket> {
    // An IPv6 socket takes addresses of both families.
    let socket = SctpSocket::new(if ipv6 { libc::AF_INET6 } else { libc::AF_INET }.into())?;
    socket.set_nonblocking(true)?;
    socket.set_nodelay(true)?;
    socket.set_sctp_initmsg(&InitMsg {
        num_ostreams: options.sctp.streams,
        // A node must accept messages on every stream (RFC 6733 §2.1.1), but each costs kernel memory.
        max_instreams: options.sctp.streams.max(1024),
        max_attempts: options.sctp.max_retransmissions,
        max_init_timeout: options.sctp.rto_max.as_millis().try_into().unwrap_or(u16::MAX),
    })?;
    sys::subscribe_to_association_changes(&socket)?;
    sys::set_timers(&socket, &options.sctp)?;
    mark(&sys::descriptor(&socket), options.dscp)?;

    let wanted = LEAST_SEND_BUFFER.max(options.max_message.unwrap_or(DEFAULT_MAX_MESSAGE) + SEND_HEADROOM);
    let granted = sys::grow_send_buffer(&socket, wanted)?;
    if granted < wanted {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            tracing::warn!("SCTP cannot send messages over {granted} bytes; set net.core.wmem_max to {wanted}");
        });
    }
    Ok(socket)
}

pub struct Listener {
    socket: AsyncFd<SctpSocket>,
    dscp: Option<u8>,
}

pub struct Accepted {
    socket: SctpSocket,
    dscp: Option<u8>,
}

impl Listener {
    pub fn bind(locals: &[SocketAddr], options: &SocketOptions) -> io::Result<Listener> {
        let socket = open(locals.iter().any(SocketAddr::is_ipv6), options)?;
        socket.set_reuseaddr(true)?;
        for &local in locals {
            sys::add_local_address(&socket, local)?;
        }
        socket.listen(tcp::BACKLOG.into())?;
        Ok(Listener { socket: sys::register(socket)?, dscp: options.dscp })
    }

    pub fn port(&self) -> io::Result<u16> {
        Ok(self.socket.get_ref().local_addr()?.port())
    }

    pub async fn accept(&self) -> io::Result<(Accepted, SocketAddr)> {
        let (socket, remote) = self.socket.async_io(Interest::READABLE, SctpSocket::accept).await?;
        Ok((Accepted { socket, dscp: self.dscp }, remote))
    }
}

impl Accepted {
    pub fn establish(self) -> io::Result<Association> {
        self.socket.set_nonblocking(true)?;
        mark(&sys::descriptor(&self.socket), self.dscp)?;
        Ok(Association::new(sys::register(self.socket)?))
    }
}

/// Opens one association with all of `remotes` as its paths. The kernel tries each in turn.
pub async fn connect(remotes: &[SocketAddr], options: &SocketOptions) -> io::Result<(Association, SocketAddr)> {
    let ipv6 = remotes.iter().any(SocketAddr::is_ipv6) || options.source.iter().any(|source| source.is_ipv6());
    let socket = open(ipv6, options)?;
    for &source in &options.source {
        sys::add_local_address(&socket, SocketAddr::new(source, 0)).map_err(|cause| source_error(source, cause))?;
    }
    sys::start_connecting(&socket, remotes)?;
    let socket = sys::register(socket)?;
    socket.ready(Interest::WRITABLE | Interest::ERROR).await?.retain_ready();
    if let Some(error) = socket.get_ref().take_error()? {
        return Err(error);
    }
    let remote = socket.get_ref().peer_addr()?;
    Ok((Association::new(socket), remote))
}
