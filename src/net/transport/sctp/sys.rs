//! The SCTP socket options that tokio-sctp lacks, laid out as in `<linux/sctp.h>` (RFC 6458).
#![allow(unsafe_code)]

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use libc::{IPPROTO_SCTP, c_int};
use tokio::io::unix::AsyncFd;
use tokio_sctp::SctpSocket;

use crate::net::transport::SctpOptions;

const RTOINFO: c_int = 0;
const ASSOCINFO: c_int = 1;
const PEER_ADDR_PARAMS: c_int = 9;
const EVENTS: c_int = 11;
const BINDX_ADD: c_int = 100;
const GET_LOCAL_ADDRS: c_int = 109;
const CONNECTX: c_int = 110;

const HEARTBEAT_ENABLE: u32 = 1 << 0;
const SACK_DELAY_ENABLE: u32 = 1 << 5;

/// Short enough for peers whose minimum RTO is well under the kernel's own delay of 200 ms.
const SACK_DELAY_MS: u32 = 40;

const SOCKADDR_IN_LEN: usize = size_of::<libc::sockaddr_in>();
const SOCKADDR_IN6_LEN: usize = size_of::<libc::sockaddr_in6>();

pub fn register(socket: SctpSocket) -> io::Result<AsyncFd<SctpSocket>> {
    // SAFETY: the socket owns its descriptor, and nothing replaces or closes it before it is dropped.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

pub fn descriptor(socket: &SctpSocket) -> BorrowedFd<'_> {
    // SAFETY: the socket keeps its descriptor open for as long as it is borrowed.
    unsafe { BorrowedFd::borrow_raw(socket.as_raw_fd()) }
}

fn set(socket: &SctpSocket, level: c_int, option: c_int, value: &[u8]) -> io::Result<()> {
    // SAFETY: the kernel reads no more than the given length, and none of these options holds a pointer.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value.as_ptr().cast(), value.len() as _) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn get(socket: &SctpSocket, option: c_int, value: &mut [u8]) -> io::Result<()> {
    let mut length = value.len() as libc::socklen_t;
    // SAFETY: the kernel writes no more than `length` bytes, and any bytes are valid in `value`.
    let result =
        unsafe { libc::getsockopt(socket.as_raw_fd(), IPPROTO_SCTP, option, value.as_mut_ptr().cast(), &mut length) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// An ABORT or the loss of every path raises only POLLERR, which wakes no reader. A notification does.
pub fn subscribe_to_association_changes(socket: &SctpSocket) -> io::Result<()> {
    let (data_io, association) = (0, 1);
    set(socket, IPPROTO_SCTP, EVENTS, &[data_io, association])
}

pub fn set_timers(socket: &SctpSocket, options: &SctpOptions) -> io::Result<()> {
    // Zero would mean "leave it as it is".
    let millis = |time: Duration| u32::try_from(time.as_millis()).unwrap_or(u32::MAX).max(1).to_ne_bytes();

    let rto = [[0; 4], millis(options.rto_initial), millis(options.rto_max), millis(options.rto_min)];
    set(socket, IPPROTO_SCTP, RTOINFO, rto.as_flattened())?;

    let mut association = [0; 20];
    association[4..6].copy_from_slice(&options.max_retransmissions.to_ne_bytes());
    set(socket, IPPROTO_SCTP, ASSOCINFO, &association)?;

    // A packed `sctp_paddrparams`, whose empty address stands for every path.
    let mut path = [0; 152];
    path[132..136].copy_from_slice(&millis(options.heartbeat));
    path[136..138].copy_from_slice(&options.max_retransmissions.div_ceil(2).to_ne_bytes());
    path[142..146].copy_from_slice(&SACK_DELAY_MS.to_ne_bytes());
    path[146..150].copy_from_slice(&(HEARTBEAT_ENABLE | SACK_DELAY_ENABLE).to_ne_bytes());
    set(socket, IPPROTO_SCTP, PEER_ADDR_PARAMS, &path)
}

/// Returns the size granted, which is the largest message that the socket will take.
pub fn grow_send_buffer(socket: &SctpSocket, wanted: usize) -> io::Result<usize> {
    if socket.inner.send_buffer_size()? < wanted {
        // The kernel doubles the figure, and caps it at net.core.wmem_max unless the process may force it.
        let half = c_int::try_from(wanted.div_ceil(2)).unwrap_or(c_int::MAX).to_ne_bytes();
        set(socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &half)
            .or_else(|_| set(socket, libc::SOL_SOCKET, libc::SO_SNDBUF, &half))?;
    }
    socket.inner.send_buffer_size()
}

/// Port 0 stands for the port that the socket has, or for any if it has none yet.
pub fn add_local_address(socket: &SctpSocket, address: SocketAddr) -> io::Result<()> {
    set(socket, IPPROTO_SCTP, BINDX_ADD, &pack(&[address]))
}

pub fn start_connecting(socket: &SctpSocket, remotes: &[SocketAddr]) -> io::Result<()> {
    match set(socket, IPPROTO_SCTP, CONNECTX, &pack(remotes)) {
        Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => Ok(()),
        other => other,
    }
}

pub fn local_ips(socket: &SctpSocket) -> io::Result<Vec<IpAddr>> {
    let mut reply = vec![0; 16 * 1024];
    // Any id but 0 asks for the addresses of the socket's one association, rather than those it is bound to.
    reply[..4].copy_from_slice(&1u32.to_ne_bytes());
    get(socket, GET_LOCAL_ADDRS, &mut reply)?;
    let count = u32::from_ne_bytes([reply[4], reply[5], reply[6], reply[7]]);
    let mut rest = &reply[8..];
    Ok((0..count).map_while(|_| unpack_ip(&mut rest)).collect())
}

/// `sockaddr_in` and `sockaddr_in6` structures end to end, each at its own length.
fn pack(addresses: &[SocketAddr]) -> Vec<u8> {
    let mut packed = Vec::new();
    for address in addresses {
        let family = if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        packed.extend((family as libc::sa_family_t).to_ne_bytes());
        packed.extend(address.port().to_be_bytes());
        match address {
            SocketAddr::V4(v4) => packed.extend(v4.ip().octets().into_iter().chain([0; 8])),
            SocketAddr::V6(v6) => {
                packed.extend([0; 4].into_iter().chain(v6.ip().octets()).chain(v6.scope_id().to_ne_bytes()));
            }
        }
    }
    packed
}

fn unpack_ip(packed: &mut &[u8]) -> Option<IpAddr> {
    let family = c_int::from(libc::sa_family_t::from_ne_bytes(*packed.first_chunk()?));
    let ip = match family {
        libc::AF_INET => IpAddr::from(*packed.split_off(..SOCKADDR_IN_LEN)?[4..].first_chunk::<4>()?),
        libc::AF_INET6 => IpAddr::from(*packed.split_off(..SOCKADDR_IN6_LEN)?[8..].first_chunk::<16>()?),
        _ => return None,
    };
    Some(ip.to_canonical())
}
