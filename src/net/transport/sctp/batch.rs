//! Sending and receiving many SCTP messages in one system call.
#![allow(unsafe_code)]

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use libc::{c_int, iovec, mmsghdr};
use tokio_sctp::SctpSocket;

/// As many as one call takes. The kernel's memory for so many short messages fits its least send buffer.
pub const MAX_BATCH: usize = 64;
/// The room for one received message. A longer one comes in pieces.
const SLOT: usize = 4096;
/// The payload protocol identifier of Diameter in the clear (RFC 6733 §2.1.1).
const PPID: u32 = 46;
const SNDINFO: c_int = 2;
const NOTIFICATION: c_int = 0x8000;

/// A control message that holds a `sctp_sndinfo` (RFC 6458 §5.3.4).
#[repr(C)]
struct SendInfo {
    header: libc::cmsghdr,
    stream: u16,
    flags: u16,
    ppid: u32,
    context: u32,
    association: i32,
}

impl SendInfo {
    fn new(stream: u16) -> SendInfo {
        // SAFETY: it holds only integers. Some C libraries pad it with private ones.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        (header.cmsg_len, header.cmsg_level, header.cmsg_type) =
            (size_of::<SendInfo>() as _, libc::IPPROTO_SCTP, SNDINFO);
        SendInfo { header, stream, flags: 0, ppid: PPID.to_be(), context: 0, association: 0 }
    }
}

/// What one call's headers point to. It is only as initialised as that call needs, since most take one message.
struct Headers {
    headers: [MaybeUninit<mmsghdr>; MAX_BATCH],
    slices: [MaybeUninit<iovec>; MAX_BATCH],
}

impl Headers {
    #[inline(always)]
    fn new() -> Headers {
        Headers { headers: [MaybeUninit::uninit(); MAX_BATCH], slices: [MaybeUninit::uninit(); MAX_BATCH] }
    }

    #[inline(always)]
    fn set(&mut self, index: usize, start: *mut u8, length: usize) -> &mut libc::msghdr {
        // SAFETY: it holds only integers and raw pointers.
        let header = self.headers[index].write(unsafe { std::mem::zeroed() });
        header.msg_hdr.msg_iov = self.slices[index].write(iovec { iov_base: start.cast(), iov_len: length });
        header.msg_hdr.msg_iovlen = 1;
        &mut header.msg_hdr
    }
}

fn counted(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Sends up to [`MAX_BATCH`] messages, each on its stream and whole or not at all. Returns how many it has sent.
///
/// All but the last wait in the kernel for that one, so that they share packets. If fewer are sent, the send buffer
/// is full, and the rest must follow when it has room.
pub fn send(socket: &SctpSocket, messages: &[(&[u8], u16)]) -> io::Result<usize> {
    let (mut batch, mut infos) = (Headers::new(), [const { MaybeUninit::uninit() }; MAX_BATCH]);
    for (index, &(message, stream)) in messages.iter().enumerate() {
        let header = batch.set(index, message.as_ptr().cast_mut(), message.len());
        header.msg_control = std::ptr::from_mut(infos[index].write(SendInfo::new(stream))).cast();
        header.msg_controllen = size_of::<SendInfo>() as _;
    }
    let mut send = |range: std::ops::Range<usize>, flags| {
        let headers = batch.headers[range].as_mut_ptr_range();
        // SAFETY: these headers are set, and all that they point to outlives the call. The kernel only reads that.
        counted(unsafe {
            let count = headers.end.offset_from(headers.start);
            libc::sendmmsg(socket.as_raw_fd(), headers.start.cast(), count as _, (libc::MSG_NOSIGNAL | flags) as _)
        })
    };
    match messages.len() {
        count @ ..=1 => send(0..count, 0),
        count => match send(0..count - 1, libc::MSG_MORE)? {
            sent if sent < count - 1 => Ok(sent),
            sent => Ok(sent + send(sent..count, 0).unwrap_or(0)),
        },
    }
}

/// A message, or a part of one. The kernel finishes a message before it starts another.
pub struct Piece {
    /// Where it lies in the buffer. It is empty once the association has been shut down.
    pub place: std::ops::Range<usize>,
    pub is_notification: bool,
    pub is_last: bool,
}

/// Reads into `buffer`, leaving gaps, and hands it to `take` with each piece. Returns whether more may be waiting.
pub fn receive(socket: &SctpSocket, buffer: &mut [u8], mut take: impl FnMut(&mut [u8], Piece)) -> io::Result<bool> {
    let (mut batch, slots) = (Headers::new(), buffer.len().div_ceil(SLOT).min(MAX_BATCH));
    for (index, slot) in buffer.chunks_mut(SLOT).take(slots).enumerate() {
        batch.set(index, slot.as_mut_ptr(), slot.len());
    }
    let (headers, no_timeout) = (batch.headers.as_mut_ptr().cast(), std::ptr::null_mut());
    // SAFETY: the first `slots` headers are set, and each points to its own part of the buffer.
    let count = counted(unsafe { libc::recvmmsg(socket.as_raw_fd(), headers, slots as _, 0, no_timeout) })?;
    for (header, start) in batch.headers[..count].iter().zip((0..).step_by(SLOT)) {
        // SAFETY: the kernel has filled in no more headers than were set.
        let header = unsafe { header.assume_init_ref() };
        let (place, flags) = (start..start + header.msg_len as usize, header.msg_hdr.msg_flags);
        take(buffer, Piece { place, is_notification: flags & NOTIFICATION != 0, is_last: flags & libc::MSG_EOR != 0 });
    }
    Ok(count == slots)
}
