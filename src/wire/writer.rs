//! Building messages at the end of a buffer.

use std::net::IpAddr;

use bytes::BufMut;

use super::avp::VENDOR_FLAG;
use super::codes::{VENDOR_3GPP, avp};
use super::{Avp, AvpId, HEADER_LEN, Header, Outcome};

/// Appends AVPs to a buffer, each with the flags that its specification gives it.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
}

impl<'a> Writer<'a> {
    /// For AVPs outside a message, such as ones encoded ahead of time.
    #[inline]
    pub fn new(out: &'a mut Vec<u8>) -> Writer<'a> {
        Writer { out }
    }

    /// The bytes of the AVPs that `fill` writes.
    pub fn encode(fill: impl FnOnce(&mut Writer)) -> Vec<u8> {
        let mut out = Vec::new();
        fill(&mut Writer::new(&mut out));
        out
    }

    /// Appends a whole message, whose AVPs `fill` writes.
    #[inline]
    pub fn message(out: &mut Vec<u8>, header: Header, fill: impl FnOnce(&mut Writer)) {
        let start = out.len();
        out.extend_from_slice(&header.to_bytes());
        Writer::extend(out, start, fill);
    }

    /// Appends `message` with another header, followed by encoded AVPs. All of these are padded already.
    #[inline(always)]
    pub fn copy<const N: usize>(out: &mut Vec<u8>, header: Header, message: &[u8], more: [&[u8]; N]) {
        let start = out.len();
        out.extend_from_slice(message);
        more.into_iter().for_each(|avps| out.extend_from_slice(avps));
        let copy = &mut out[start..];
        copy[..HEADER_LEN].copy_from_slice(&header.to_bytes());
        set_length(copy, copy.len());
    }

    /// Adds AVPs to the last message in `out`, which begins at `start`.
    #[inline]
    pub fn extend(out: &mut Vec<u8>, start: usize, fill: impl FnOnce(&mut Writer)) {
        fill(&mut Writer::new(out));
        let length = out.len() - start;
        set_length(&mut out[start..], length);
    }

    /// Appends an AVP with the id and flags of `like`, whose data `fill` appends.
    #[inline]
    pub fn around<T>(out: &mut Vec<u8>, like: &Avp, fill: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let start = out.len();
        Writer::new(out).header(like.id, like.flags(), 0);
        let result = fill(out);
        let length = out.len() - start;
        set_length(&mut out[start + 4..], length);
        Writer::new(out).pad();
        result
    }

    /// AVPs that are already encoded.
    #[inline]
    pub fn raw(&mut self, avps: &[u8]) -> &mut Self {
        self.out.extend_from_slice(avps);
        self.pad()
    }

    #[inline]
    pub fn bytes(&mut self, id: AvpId, data: impl AsRef<[u8]>) -> &mut Self {
        self.flagged(id, id.flags(), data.as_ref())
    }

    /// An AVP with other flags than its usual ones.
    #[inline]
    pub fn flagged(&mut self, id: AvpId, flags: u8, data: &[u8]) -> &mut Self {
        self.header(id, flags, data.len());
        self.raw(data)
    }

    #[inline]
    pub fn u32(&mut self, id: AvpId, value: u32) -> &mut Self {
        self.bytes(id, value.to_be_bytes())
    }

    #[inline]
    pub fn u64(&mut self, id: AvpId, value: u64) -> &mut Self {
        self.bytes(id, value.to_be_bytes())
    }

    /// The Address type: an IANA address family, then the address (RFC 6733 §4.3.1).
    pub fn address(&mut self, id: AvpId, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(v4) => self.bytes(id, [&[0, 1][..], &v4.octets()].concat()),
            IpAddr::V6(v6) => self.bytes(id, [&[0, 2][..], &v6.octets()].concat()),
        }
    }

    #[inline]
    pub fn group(&mut self, id: AvpId, fill: impl FnOnce(&mut Writer)) -> &mut Self {
        let start = self.out.len();
        self.header(id, id.flags(), 0);
        fill(self);
        let length = self.out.len() - start;
        set_length(&mut self.out[start + 4..], length);
        self
    }

    /// Vendor-Specific-Application-Id for a 3GPP application.
    #[inline]
    pub fn application_3gpp(&mut self, application: u32) -> &mut Self {
        self.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |group| {
            group.u32(avp::VENDOR_ID, VENDOR_3GPP).u32(avp::AUTH_APPLICATION_ID, application);
        })
    }

    /// Result-Code, or 3GPP's Experimental-Result.
    #[inline]
    pub fn outcome(&mut self, outcome: Outcome) -> &mut Self {
        match outcome {
            Outcome::Result(code) => self.u32(avp::RESULT_CODE, code),
            Outcome::Experimental(code) => self.group(avp::EXPERIMENTAL_RESULT, |result| {
                result.u32(avp::VENDOR_ID, VENDOR_3GPP).u32(avp::EXPERIMENTAL_RESULT_CODE, code);
            }),
            Outcome::None => self,
        }
    }

    #[inline]
    fn header(&mut self, id: AvpId, flags: u8, data_len: usize) {
        let has_vendor = flags & VENDOR_FLAG != 0;
        let length = data_len + if has_vendor { 12 } else { 8 };
        self.out.put_u64(u64::from(id.code()) << 32 | u64::from(flags) << 24 | length as u64);
        if has_vendor {
            self.out.put_u32(id.vendor());
        }
    }

    /// Buffers hold whole messages and AVPs only, so alignment in the buffer is alignment in the message.
    #[inline]
    fn pad(&mut self) -> &mut Self {
        if !self.out.len().is_multiple_of(4) {
            let padded = (self.out.len() | 3) + 1;
            self.out.extend_from_slice(&[0; 4]);
            self.out.truncate(padded);
        }
        self
    }
}

/// Fills in the 24 bits after the first byte.
#[inline]
fn set_length(word: &mut [u8], length: usize) {
    let word = &mut word[..4];
    word.copy_from_slice(&(u32::from(word[0]) << 24 | length as u32 & 0x00ff_ffff).to_be_bytes());
}
