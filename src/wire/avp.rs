//! Walking AVPs in place (RFC 6733 §4.1).

use super::HEADER_LEN;
use super::codes::avp;

pub(super) const VENDOR_FLAG: u8 = 0x80;
pub(super) const MANDATORY_FLAG: u8 = 0x40;

/// Vendor and code together: the code alone is ambiguous, as 623 is both OC-OLR and User-Authorization-Type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AvpId(u64);

impl AvpId {
    pub const fn new(vendor: u32, code: u32) -> AvpId {
        AvpId((vendor as u64) << 32 | code as u64)
    }

    pub const fn base(code: u32) -> AvpId {
        AvpId::new(0, code)
    }

    pub const fn vendor(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub const fn code(self) -> u32 {
        self.0 as u32
    }

    /// Whether it is one of the base protocol's that may name the sender or a node behind it, Origin-Host aside.
    #[inline]
    pub fn may_reveal_host(self) -> bool {
        matches!(
            self,
            avp::ORIGIN_STATE_ID
                | avp::FAILED_AVP
                | avp::ERROR_MESSAGE
                | avp::ROUTE_RECORD
                | avp::REDIRECT_HOST
                | avp::DESTINATION_HOST
                | avp::ERROR_REPORTING_HOST
        )
    }

    /// The flags to send it with. M is clear where RFC 6733 §4.5 and TS 29.229 table 6.3.0.1 say so.
    #[inline]
    pub(super) fn flags(self) -> u8 {
        let optional = match self.vendor() {
            0 => matches!(self.code(), 267 | 269 | 281 | 294 | 301 | 621..=627 | 648..=652 | 670),
            _ => matches!(self.code(), 628..=699) || self == avp::EXTERNAL_IDENTIFIER,
        };
        self.flags_with(!optional)
    }

    #[inline]
    pub fn flags_with(self, is_mandatory: bool) -> u8 {
        (if self.vendor() == 0 { 0 } else { VENDOR_FLAG }) | if is_mandatory { MANDATORY_FLAG } else { 0 }
    }
}

/// One AVP, borrowed from its message.
#[derive(Clone, Copy, Debug)]
pub struct Avp<'a> {
    pub id: AvpId,
    pub data: &'a [u8],
    /// Header, data and padding.
    pub raw: &'a [u8],
}

impl<'a> Avp<'a> {
    #[inline]
    pub fn flags(&self) -> u8 {
        self.raw[4]
    }

    #[inline]
    pub fn header_len(&self) -> usize {
        if self.flags() & VENDOR_FLAG == 0 { 8 } else { 12 }
    }

    /// `None` if the data has another size.
    #[inline]
    pub fn u32(&self) -> Option<u32> {
        self.data.try_into().ok().map(u32::from_be_bytes)
    }

    /// `None` if the data has another size.
    #[inline]
    pub fn u64(&self) -> Option<u64> {
        self.data.try_into().ok().map(u64::from_be_bytes)
    }

    /// The members of a Grouped AVP. Nothing descends by itself, so deep nesting costs nothing.
    #[inline]
    pub fn children(&self) -> Avps<'a> {
        Avps::new(self.data)
    }
}

/// An AVP whose length is less than its header or runs past the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("AVP {} of vendor {} has an invalid length", id.code(), id.vendor())]
pub struct BadAvp {
    pub id: AvpId,
    pub flags: u8,
}

/// The AVPs of one level, up to the first malformed one; [`Avps::finish`] tells whether there was one.
#[derive(Clone, Debug)]
pub struct Avps<'a> {
    rest: &'a [u8],
}

impl<'a> Avps<'a> {
    #[inline]
    pub fn new(data: &'a [u8]) -> Avps<'a> {
        Avps { rest: data }
    }

    /// The top level of a framed message.
    #[inline]
    pub fn of(message: &'a [u8]) -> Avps<'a> {
        Avps::new(&message[HEADER_LEN..])
    }

    /// The first one with this id.
    #[inline]
    pub fn get(&self, id: AvpId) -> Option<Avp<'a>> {
        self.clone().find(|avp| avp.id == id)
    }

    /// Every one with this id.
    #[inline]
    pub fn every(self, id: AvpId) -> impl Iterator<Item = Avp<'a>> {
        self.filter(move |avp| avp.id == id)
    }

    /// The next one whose code is `wanted`, whatever its vendor, and how many bytes lie before it. Passing one over
    /// costs half as much as reading it.
    #[inline(always)]
    pub fn next_where(&mut self, wanted: impl Fn(u32) -> bool) -> Option<(usize, Avp<'a>)> {
        let before = self.rest.len();
        while let (code, _, length @ 8..) = head(self.rest)?
            && !wanted(code)
        {
            self.rest = self.rest.get((length + 3) & !3..)?;
        }
        Some((before - self.rest.len(), self.next()?))
    }

    /// Walks the rest, and reports what stopped the walk short of the end.
    #[inline]
    pub fn finish(mut self) -> Result<(), BadAvp> {
        self.by_ref().for_each(drop);
        if self.rest.is_empty() { Ok(()) } else { Err(self.describe_bad()) }
    }

    /// A header that is cut short counts as padded with zeros (RFC 6733 §7.1.5).
    #[cold]
    fn describe_bad(&self) -> BadAvp {
        let mut header = [0; 12];
        let present = self.rest.len().min(header.len());
        header[..present].copy_from_slice(&self.rest[..present]);
        let (words, _) = header.as_chunks::<4>();
        let flags = header[4];
        let vendor = if flags & VENDOR_FLAG == 0 { 0 } else { u32::from_be_bytes(words[2]) };
        BadAvp { id: AvpId::new(vendor, u32::from_be_bytes(words[0])), flags }
    }
}

impl<'a> Iterator for Avps<'a> {
    type Item = Avp<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Avp<'a>> {
        let (code, flags, length) = head(self.rest)?;
        let (raw, rest) = self.rest.split_at_checked((length + 3) & !3).or_else(|| unpadded(self.rest, length))?;
        let whole = &raw[..length];
        let (id, data) = if flags & VENDOR_FLAG == 0 {
            (AvpId::base(code), whole.get(8..)?)
        } else {
            let (header, data) = whole.split_first_chunk::<12>()?;
            (AvpId::new(u32::from_be_bytes(header.as_chunks().0[2]), code), data)
        };
        self.rest = rest;
        Some(Avp { id, data, raw })
    }
}

/// The code, flags and length of the AVP that `avps` begin with.
#[inline(always)]
pub(super) fn head(avps: &[u8]) -> Option<(u32, u8, usize)> {
    let head = u64::from_be_bytes(*avps.first_chunk()?);
    Some(((head >> 32) as u32, (head >> 24) as u8, head as usize & 0x00ff_ffff))
}

/// Some stacks leave the padding of a group's last member out of the group's length.
#[cold]
fn unpadded(rest: &[u8], length: usize) -> Option<(&[u8], &[u8])> {
    (length <= rest.len()).then_some((rest, &[]))
}
