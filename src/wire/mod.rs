//! Diameter on the wire (RFC 6733 §3, §4): framing, scanning in place, editing and building. No I/O, no clock.

pub mod answer;
mod avp;
pub mod codes;
pub mod edit;
mod frame;
mod header;
mod kind;
mod scan;
mod writer;

pub use avp::{Avp, AvpId, Avps, BadAvp};
pub use frame::{FrameError, Framer, frame_length};
pub use header::{HEADER_LEN, Header, flags};
pub use kind::Kind;
pub use scan::{AnswerScan, Outcome, RequestScan};
pub use writer::Writer;

/// The longest DiameterIdentity: a DNS name (RFC 1035 §2.3.4).
pub const MAX_IDENTITY_LEN: usize = 255;

/// Whether two DiameterIdentities are the same, which ignores case.
#[inline]
pub fn same_identity(a: &[u8], b: &[u8]) -> bool {
    a == b || a.eq_ignore_ascii_case(b)
}
