//! Cx requests (TS 29.229 §6.1), encoded once and patched as they are sent.

use memchr::memmem;

use super::phone::{Phone, Step};
use super::population::{Class, MPS_LEVEL, USER_DIGITS, digits, private_identity};
use super::settings::{MpsMark, Settings};
use crate::sim::codes;
use crate::sim::origin::Origin;
use crate::wire::codes::{application, avp, feature};
use crate::wire::{HEADER_LEN, Header, Writer, flags};

/// Where the first AVP's data begins.
const SESSION_START: usize = HEADER_LEN + 8;

/// The start of every request of one CSCF: the header, Session-Id and the AVPs that name it.
pub struct Head {
    bytes: Vec<u8>,
    /// Where the End-to-End Identifier goes, at the end of the Session-Id.
    number_at: usize,
}

impl Head {
    /// `run` tells this run's Session-Ids from those of others.
    pub fn new(origin: &Origin, run: u32, doic: bool) -> Head {
        let prefix = format!("{};{:08};", origin.host, run % 100_000_000);
        let mut bytes = Vec::new();
        Writer::message(&mut bytes, Header { application: application::CX, ..Header::default() }, |request| {
            request.bytes(avp::SESSION_ID, [prefix.as_bytes(), &digits(0)].concat()).raw(&origin.avps);
            if doic {
                request.group(avp::OC_SUPPORTED_FEATURES, |features| {
                    features.u64(avp::OC_FEATURE_VECTOR, feature::LOSS | feature::PEER_REPORT);
                    features.bytes(avp::SOURCE_ID, &origin.host);
                });
            }
        });
        Head { bytes, number_at: SESSION_START + prefix.len() }
    }

    #[inline]
    pub fn is_session_of(&self, session: &[u8], end_to_end: u32) -> bool {
        session.split_last_chunk().is_some_and(|(prefix, number)| {
            *number == digits(end_to_end) && *prefix == self.bytes[SESSION_START..self.number_at]
        })
    }
}

/// The rest of one kind of request.
struct Body {
    bytes: Vec<u8>,
    /// Where the user's number goes. Both are the same place in an LIR, which has one identity.
    user_at: [usize; 2],
}

impl Body {
    /// Like Kamailio's, a request has no DRMP of its own accord, and only a UAR can show an emergency.
    fn new(settings: &Settings, step: Step, class: Class) -> Body {
        let private = private_identity(0, &settings.destination_realm);
        let scscf = format!("sip:scscf.{}:6060", settings.realm);
        let bytes = Writer::encode(|avps| {
            if let Some(host) = &settings.destination_host {
                avps.bytes(avp::DESTINATION_HOST, host);
            }
            avps.bytes(avp::DESTINATION_REALM, &settings.destination_realm);
            avps.application_3gpp(application::CX).u32(avp::AUTH_SESSION_STATE, codes::NO_STATE_MAINTAINED);
            if step != Step::Lir {
                avps.bytes(avp::USER_NAME, &private);
            }
            avps.bytes(avp::PUBLIC_IDENTITY, format!("sip:{private}"));
            match step {
                Step::Uar | Step::SecondUar => avps.bytes(codes::VISITED_NETWORK_IDENTIFIER, &settings.realm),
                Step::Mar => avps.u32(codes::SIP_NUMBER_AUTH_ITEMS, 1).bytes(codes::SERVER_NAME, scscf).group(
                    codes::SIP_AUTH_DATA_ITEM,
                    |item| {
                        item.bytes(codes::SIP_AUTHENTICATION_SCHEME, codes::SIP_DIGEST);
                    },
                ),
                Step::Sar => avps
                    .bytes(codes::SERVER_NAME, scscf)
                    .u32(avp::SERVER_ASSIGNMENT_TYPE, codes::REGISTRATION)
                    .u32(codes::USER_DATA_ALREADY_AVAILABLE, 0),
                Step::Lir => avps,
            };
            let flagged = step == Step::Uar || (step == Step::SecondUar && !settings.flag_first_only);
            match (class, settings.mps_mark) {
                (Class::Emergency, _) if flagged => avps.u32(avp::UAR_FLAGS, 1),
                (Class::Mps, MpsMark::Drmp) => avps.u32(avp::DRMP, MPS_LEVEL),
                (Class::Mps, MpsMark::SessionPriority) => avps.u32(avp::SESSION_PRIORITY, MPS_LEVEL),
                _ => avps,
            };
        });
        let number_at = private.len() - settings.destination_realm.len() - 1 - USER_DIGITS;
        let places = [memmem::find(&bytes, private.as_bytes()), memmem::rfind(&bytes, private.as_bytes())];
        Body { user_at: places.map(|place| place.expect("every request has a public identity") + number_at), bytes }
    }
}

pub struct Requests {
    bodies: [[Body; Step::ALL.len()]; Class::ALL.len()],
}

/// The header fields that differ from one sending to the next.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub hop_by_hop: u32,
    pub end_to_end: u32,
    pub retransmitted: bool,
}

impl Requests {
    pub fn new(settings: &Settings) -> Requests {
        Requests { bodies: Class::ALL.map(|class| Step::ALL.map(|step| Body::new(settings, step, class))) }
    }

    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, head: &Head, phone: &Phone, stamp: Stamp) {
        let body = &self.bodies[phone.class as usize][phone.step as usize];
        let start = out.len();
        out.extend_from_slice(&head.bytes);
        out.extend_from_slice(&body.bytes);
        let message = &mut out[start..];
        let flags = flags::REQUEST | flags::PROXIABLE | if stamp.retransmitted { flags::RETRANSMITTED } else { 0 };
        let (first, second) = (1 << 24 | message.len() as u32, u32::from(flags) << 24 | phone.step.command());
        let header = [first, second, application::CX, stamp.hop_by_hop, stamp.end_to_end].map(u32::to_be_bytes);
        message[..HEADER_LEN].copy_from_slice(header.as_flattened());
        message[head.number_at..][..USER_DIGITS].copy_from_slice(&digits(stamp.end_to_end));
        let user = digits(phone.user);
        for at in body.user_at {
            message[head.bytes.len() + at..][..USER_DIGITS].copy_from_slice(&user);
        }
    }
}
