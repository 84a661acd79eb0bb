//! The 20-byte message header (RFC 6733 §3).

use super::codes::{application, command};

pub const HEADER_LEN: usize = 20;

pub mod flags {
    pub const REQUEST: u8 = 0x80;
    pub const PROXIABLE: u8 = 0x40;
    pub const ERROR: u8 = 0x20;
    pub const RETRANSMITTED: u8 = 0x10;
    /// The other bits are reserved and must be sent as zero.
    pub const DEFINED: u8 = 0xf0;
}

/// A header's fields, less the version and the length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
}

impl Header {
    /// Reads the header of a framed message.
    ///
    /// # Panics
    /// If `message` is shorter than a header, which framing rules out.
    #[inline]
    pub fn of(message: &[u8]) -> Header {
        let (words, _) = message[..HEADER_LEN].as_chunks::<4>();
        Header {
            flags: words[1][0],
            command: u32::from_be_bytes(words[1]) & 0x00ff_ffff,
            application: u32::from_be_bytes(words[2]),
            hop_by_hop: u32::from_be_bytes(words[3]),
            end_to_end: u32::from_be_bytes(words[4]),
        }
    }

    #[inline]
    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    pub fn is_request(&self) -> bool {
        self.has(flags::REQUEST)
    }

    /// Whether it is one of the messages that never leave their connection (RFC 6733 §5).
    #[inline]
    pub fn is_between_peers(&self) -> bool {
        self.application == application::BASE && command::OF_PEERS.iter().any(|own| own.1 == self.command)
    }

    /// The header of the answer to this request (RFC 6733 §6.2).
    #[inline]
    pub fn answer(self, error: bool) -> Header {
        Header { flags: self.flags & flags::PROXIABLE | if error { flags::ERROR } else { 0 }, ..self }
    }

    /// With a length of zero.
    #[inline]
    pub(super) fn to_bytes(self) -> [u8; HEADER_LEN] {
        let second = u32::from(self.flags & flags::DEFINED) << 24 | self.command;
        bytemuck::cast([1 << 24, second, self.application, self.hop_by_hop, self.end_to_end].map(u32::to_be_bytes))
    }
}
