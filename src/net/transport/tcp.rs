//! TCP sockets that can move between runtimes.

use std::io::{self, IoSlice, Read};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::options::{SocketOptions, mark, source_error};

/// The kernel lowers this to `net.core.somaxconn`.
pub const BACKLOG: u16 = u16::MAX;

/// How long one silent address of a name may keep the next from being tried.
const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(1500);

/// A connection, which is empty while it moves. TLS state wraps this, and so survives the move.
pub struct Tcp(Option<TcpStream>);

fn open(address: SocketAddr, options: &SocketOptions) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Accepted sockets inherit both.
    socket.set_nodelay(true)?;
    mark(&socket, options.dscp)?;
    Ok(socket)
}

pub fn listen(address: SocketAddr, options: &SocketOptions) -> io::Result<TcpListener> {
    let socket = open(address, options)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG.into())
}

/// Connects to the first of `candidates` that answers.
pub async fn connect(candidates: &[SocketAddr], options: &SocketOptions) -> io::Result<(Tcp, SocketAddr)> {
    let (&last, others) = candidates.split_last().ok_or(io::ErrorKind::AddrNotAvailable)?;
    for &remote in others {
        if let Ok(Ok(socket)) = tokio::time::timeout(ATTEMPT_TIMEOUT, connect_to(remote, options)).await {
            return Ok((socket, remote));
        }
    }
    Ok((connect_to(last, options).await?, last))
}

async fn connect_to(remote: SocketAddr, options: &SocketOptions) -> io::Result<Tcp> {
    let socket = open(remote, options)?;
    if let Some(&first) = options.source.first() {
        let source = *(options.source.iter().find(|source| source.is_ipv4() == remote.is_ipv4()))
            .ok_or_else(|| source_error(first, io::Error::other(format!("{} is of another family", remote.ip()))))?;
        socket.bind(SocketAddr::new(source, 0)).map_err(|cause| source_error(source, cause))?;
    }
    let stream = socket.connect(remote).await?;
    // Dialling a closed local port often enough draws that very port as the source.
    if stream.local_addr()? == remote {
        Tcp::new(stream).abort();
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    Ok(Tcp::new(stream))
}

impl Tcp {
    pub fn new(stream: TcpStream) -> Tcp {
        Tcp(Some(stream))
    }

    pub fn socket(&self) -> Option<SockRef<'_>> {
        self.0.as_ref().map(SockRef::from)
    }

    pub fn abort(&mut self) {
        if let Some(stream) = self.0.take() {
            // Should this fail, the close is merely graceful.
            let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
        }
    }

    pub fn detach(&mut self) -> io::Result<std::net::TcpStream> {
        self.0.take().ok_or(io::ErrorKind::NotConnected)?.into_std()
    }

    pub fn attach(&mut self, socket: std::net::TcpStream) -> io::Result<()> {
        self.0 = Some(TcpStream::from_std(socket)?);
        Ok(())
    }

    #[inline]
    fn stream(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        self.0.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }

    /// tokio takes a socket for full until its reactor has said otherwise. A refusing CEA cannot wait for that: it is
    /// written and the socket closed in the very turn that attaches it.
    #[cold]
    fn write_unannounced(&mut self, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        match SockRef::from(&*self.stream()?).send_vectored(bufs) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
            written => Poll::Ready(written),
        }
    }
}

impl Drop for Tcp {
    fn drop(&mut self) {
        if let Some(socket) = self.socket() {
            discard_input(&*socket);
        }
    }
}

/// Closing with unread input resets the connection, which may lose the last message sent, such as a
/// refusing CEA. The effort is bounded: a peer that floods gets its reset.
pub fn discard_input(mut socket: impl Read) {
    let mut scrap = [0; 4096];
    for _ in 0..32 {
        if !matches!(socket.read(&mut scrap), Ok(1..)) {
            break;
        }
    }
}

impl AsyncRead for Tcp {
    #[inline]
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.stream()?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Tcp {
    #[inline]
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        match self.stream()?.poll_write(cx, buf) {
            Poll::Pending => self.write_unannounced(&[IoSlice::new(buf)]),
            written => written,
        }
    }

    // With these two, TLS sends all its waiting records in one call.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match self.stream()?.poll_write_vectored(cx, bufs) {
            Poll::Pending => self.write_unannounced(bufs),
            written => written,
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream()?.poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[tokio::test]
    async fn a_socket_takes_bytes_as_soon_as_it_is_attached() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let near = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        near.set_nonblocking(true).unwrap();
        let (mut tcp, context) = (Tcp(None), &mut Context::from_waker(Waker::noop()));
        tcp.attach(near).unwrap();
        assert!(Pin::new(&mut tcp).poll_write(context, b"last ").is_ready());
        assert!(Pin::new(&mut tcp).poll_write_vectored(context, &[IoSlice::new(b"words")]).is_ready());
        drop(tcp);
        assert_eq!(io::read_to_string(listener.accept().unwrap().0).unwrap(), "last words");
    }
}
