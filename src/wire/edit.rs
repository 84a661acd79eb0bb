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

/// Copies the AVPs of a scanned message.
#[inline]
pub fn copy_avps<'e>(writer: &mut Writer, message: &[u8], mut decide: impl FnMut(&Avp) -> Edit<'e>) {
    let replacement = |found: &Avp| match decide(found) {
        Edit::Keep => None,
        Edit::Remove => Some(&[][..]),
        Edit::Replace(avps) => Some(avps),
    };
    edit_avps(writer, message, replacement, |writer, _, avps| _ = writer.raw(avps));
}

/// The same, but `write` takes the place of each AVP that `pick` has something for. Each run of the others is copied
/// in one piece.
#[inline]
pub fn edit_avps<T>(
    writer: &mut Writer,
    message: &[u8],
    mut pick: impl FnMut(&Avp) -> Option<T>,
    mut write: impl FnMut(&mut Writer, &Avp, T),
) {
    let (mut run_start, mut offset) = (super::HEADER_LEN, super::HEADER_LEN);
    for avp in Avps::of(message) {
        if let Some(picked) = pick(&avp) {
            write(writer.raw(&message[run_start..offset]), &avp, picked);
            run_start = offset + avp.raw.len();
        }
        offset += avp.raw.len();
    }
    writer.raw(&message[run_start..]);
}
