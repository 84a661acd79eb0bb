//! Copying a message with a few AVPs replaced or left out, and every other byte as it was.

use super::{Avp, Avps, Writer};

/// What becomes of one AVP.
#[derive(Clone, Copy)]
pub enum Edit<'a> {
    Keep,
    Remove,
    /// Put these encoded AVPs in its place, since agents must not reorder (RFC 6733 §2.7).
    Replace(&'a [u8]),
}

/// Copies the AVPs of a scanned message, each run of kept ones in one piece.
#[inline]
pub fn copy_avps<'e>(writer: &mut Writer, message: &[u8], mut decide: impl FnMut(&Avp) -> Edit<'e>) {
    let (mut run_start, mut offset) = (super::HEADER_LEN, super::HEADER_LEN);
    for avp in Avps::of(message) {
        let edit = decide(&avp);
        if !matches!(edit, Edit::Keep) {
            writer.raw(&message[run_start..offset]);
            run_start = offset + avp.raw.len();
        }
        if let Edit::Replace(avps) = edit {
            writer.raw(avps);
        }
        offset += avp.raw.len();
    }
    writer.raw(&message[run_start..]);
}
