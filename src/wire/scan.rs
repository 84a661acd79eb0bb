//! One pass over a message's top-level AVPs, noting the few that matter.

use super::avp::{VENDOR_FLAG, head};
use super::codes::avp;
use super::{AvpId, Avps, BadAvp, HEADER_LEN};

/// Where an AVP's data lies in its message. The default stands for an absent AVP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    start: u32,
    end: u32,
}

impl Span {
    #[inline]
    pub fn is_present(self) -> bool {
        self.start != 0
    }

    /// Empty if the AVP is absent.
    #[inline]
    pub fn of(self, message: &[u8]) -> &[u8] {
        &message[self.start as usize..self.end as usize]
    }

    #[inline]
    pub fn get(self, message: &[u8]) -> Option<&[u8]> {
        self.is_present().then(|| self.of(message))
    }

    /// `None` if the AVP is absent or has another size.
    #[inline]
    pub fn u32(self, message: &[u8]) -> Option<u32> {
        self.get(message)?.try_into().ok().map(u32::from_be_bytes)
    }

    /// The bytes of the message before and after the AVP, which has no Vendor-Id.
    #[inline]
    pub fn around(self, message: &[u8]) -> (&[u8], &[u8]) {
        (&message[..self.start as usize - 8], &message[(self.end as usize + 3) & !3..])
    }

    /// Keeps the first of several, as the node behind us would.
    #[inline(always)]
    fn note(&mut self, found: Span) {
        if !self.is_present() {
            *self = found;
        }
    }
}

/// Gives `each` the id and the data of every top-level AVP, and whether it has a Vendor-Id. Counting in offsets takes
/// fewer instructions than [`Avps`] does.
#[inline(always)]
fn walk(message: &[u8], mut each: impl FnMut(AvpId, Span, bool)) -> Result<(), BadAvp> {
    let mut at = HEADER_LEN;
    while let Some((code, flags, length)) = message.get(at..at + 8).and_then(head) {
        let end = at + length;
        let data = |header_len: usize| Span { start: (at + header_len) as u32, end: end as u32 };
        if end > message.len() || length < 8 {
            break;
        } else if flags & VENDOR_FLAG == 0 {
            each(AvpId::base(code), data(8), false);
        } else if let Some(vendor) = message[at + 8..end].first_chunk() {
            each(AvpId::new(u32::from_be_bytes(*vendor), code), data(12), true);
        } else {
            break;
        }
        at = (end + 3) & !3;
    }
    if at < message.len() { Avps::new(&message[at..]).finish() } else { Ok(()) }
}

/// What routing and admission need from a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestScan {
    pub session_id: Span,
    pub origin_host: Span,
    pub origin_realm: Span,
    pub destination_host: Span,
    pub destination_realm: Span,
    pub user_name: Span,
    /// The first one.
    pub public_identity: Span,
    pub drmp: Span,
    pub session_priority: Span,
    pub uar_flags: Span,
    /// User-Authorization-Type or Server-Assignment-Type.
    pub purpose: Span,
    pub supported_features: Span,
    /// Whether there are identities beside `user_name` and `public_identity`.
    pub more_identities: bool,
    pub has_route_record: bool,
    pub has_proxy_info: bool,
}

impl RequestScan {
    /// After an error it holds what came before the bad AVP.
    #[inline]
    pub fn read(&mut self, message: &[u8]) -> Result<(), BadAvp> {
        *self = RequestScan::default();
        walk(
            message,
            #[inline(always)]
            |id, found, _| match id {
                avp::SESSION_ID => self.session_id.note(found),
                avp::ORIGIN_HOST => self.origin_host.note(found),
                avp::ORIGIN_REALM => self.origin_realm.note(found),
                avp::DESTINATION_HOST => self.destination_host.note(found),
                avp::DESTINATION_REALM => self.destination_realm.note(found),
                avp::USER_NAME => self.user_name.note(found),
                avp::PUBLIC_IDENTITY if !self.public_identity.is_present() => self.public_identity = found,
                avp::PUBLIC_IDENTITY | avp::WILDCARDED_PUBLIC_IDENTITY | avp::WILDCARDED_IMPU | avp::USER_IDENTITY => {
                    self.more_identities = true;
                }
                avp::DRMP => self.drmp.note(found),
                avp::SESSION_PRIORITY => self.session_priority.note(found),
                avp::UAR_FLAGS => self.uar_flags.note(found),
                avp::USER_AUTHORIZATION_TYPE | avp::SERVER_ASSIGNMENT_TYPE => self.purpose.note(found),
                avp::OC_SUPPORTED_FEATURES => self.supported_features.note(found),
                avp::ROUTE_RECORD => self.has_route_record = true,
                avp::PROXY_INFO => self.has_proxy_info = true,
                _ => {}
            },
        )
    }

    /// Whether the request has already been through `host` (RFC 6733 §6.1.3, §6.1.7).
    #[inline]
    pub fn has_visited(&self, message: &[u8], host: &str) -> bool {
        #[inline(never)]
        fn search(message: &[u8], host: &str) -> bool {
            Avps::of(message).every(avp::ROUTE_RECORD).any(|hop| super::same_identity(hop.data, host.as_bytes()))
        }
        self.has_route_record && search(message, host)
    }
}

/// What an answer says of its request (RFC 6733 §7.1, §7.6).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Outcome {
    Result(u32),
    Experimental(u32),
    #[default]
    None,
}

/// What the relay needs from an answer.
#[derive(Clone, Copy, Debug, Default)]
pub struct AnswerScan {
    pub outcome: Outcome,
    pub origin_host: Span,
    pub origin_realm: Span,
    pub supported_features: Span,
    pub has_overload_report: bool,
    pub has_load: bool,
    pub has_drmp: bool,
    /// Whether AVPs beside the reports and one plain Origin-Host may say something of the host that it is from.
    pub may_reveal_host: bool,
}

impl AnswerScan {
    pub fn of(message: &[u8]) -> Result<AnswerScan, BadAvp> {
        let mut scan = AnswerScan::default();
        scan.read(message).map(|()| scan)
    }

    /// Fills in an empty one, which is cheaper than moving a full one.
    #[inline]
    pub fn read(&mut self, message: &[u8]) -> Result<(), BadAvp> {
        walk(
            message,
            #[inline(always)]
            |id, found, has_vendor| match id {
                avp::RESULT_CODE => self.outcome = found.u32(message).map_or(self.outcome, Outcome::Result),
                avp::EXPERIMENTAL_RESULT if self.outcome == Outcome::None => {
                    let code =
                        Avps::new(found.of(message)).get(avp::EXPERIMENTAL_RESULT_CODE).and_then(|code| code.u32());
                    self.outcome = code.map_or(Outcome::None, Outcome::Experimental);
                }
                avp::ORIGIN_HOST => {
                    self.may_reveal_host |= self.origin_host.is_present() || has_vendor;
                    self.origin_host.note(found);
                }
                avp::ORIGIN_REALM => self.origin_realm.note(found),
                avp::OC_SUPPORTED_FEATURES => self.supported_features.note(found),
                avp::OC_OLR => self.has_overload_report = true,
                avp::LOAD => self.has_load = true,
                avp::DRMP => self.has_drmp = true,
                id if id.may_reveal_host() => self.may_reveal_host = true,
                _ => {}
            },
        )
    }
}
