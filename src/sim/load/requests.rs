//! Cx requests (TS 29.229 §6.1), encoded once and patched as they are sent.

use std::ops::Range;

use memchr::memmem;

use super::identities::{Identities, Names};
use super::phone::{Phone, Step};
use super::population::{Class, MPS_LEVEL, USER_DIGITS, USER_PREFIX, digits};
use super::settings::{Auth, MpsMark, Settings};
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
    /// The AVPs that name the user, which `bytes` has for the first made-up one.
    user_avps: Range<usize>,
    /// Where a made-up user's number goes. Both are the same place in an LIR, which has one identity.
    user_at: [usize; 2],
}

impl Body {
    /// Like Kamailio's, a request has no DRMP of its own accord, and only a UAR can show an emergency.
    fn new(settings: &Settings, step: Step, class: Class) -> Body {
        let mut names = Names::default();
        Identities::Numbered.spell(0, settings.domain(), &mut names);
        let scscf = settings.scscf.clone().unwrap_or_else(|| format!("sip:scscf.{}:6060", settings.realm));
        let scheme = if settings.auth == Auth::Aka { codes::IMS_AKA } else { codes::SIP_DIGEST };
        let before = Writer::encode(|avps| {
            if let Some(host) = &settings.destination_host {
                avps.bytes(avp::DESTINATION_HOST, host);
            }
            avps.bytes(avp::DESTINATION_REALM, &settings.destination_realm);
            avps.application_3gpp(application::CX).u32(avp::AUTH_SESSION_STATE, codes::NO_STATE_MAINTAINED);
        });
        let user = Writer::encode(|avps| write_user(avps, step, &names));
        let after = Writer::encode(|avps| {
            match step {
                Step::Uar | Step::SecondUar => avps.bytes(codes::VISITED_NETWORK_IDENTIFIER, &settings.realm),
                Step::Mar => avps.u32(codes::SIP_NUMBER_AUTH_ITEMS, 1).bytes(codes::SERVER_NAME, scscf).group(
                    codes::SIP_AUTH_DATA_ITEM,
                    |item| {
                        item.bytes(codes::SIP_AUTHENTICATION_SCHEME, scheme);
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
        let private = names.private.as_bytes();
        let places = [memmem::find(&user, private), memmem::rfind(&user, private)];
        let user_at =
            places.map(|place| before.len() + place.expect("every request names its user") + USER_PREFIX.len());
        Body { user_avps: before.len()..before.len() + user.len(), user_at, bytes: [before, user, after].concat() }
    }
}

fn write_user(avps: &mut Writer, step: Step, names: &Names) {
    if step != Step::Lir {
        avps.bytes(avp::USER_NAME, &names.private);
    }
    avps.bytes(avp::PUBLIC_IDENTITY, &names.public);
}

pub struct Requests {
    bodies: [[Body; Step::ALL.len()]; Class::ALL.len()],
    identities: Identities,
    domain: String,
    /// Kept for its memory.
    names: Names,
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
        Requests {
            bodies: Class::ALL.map(|class| Step::ALL.map(|step| Body::new(settings, step, class))),
            identities: settings.identities.clone(),
            domain: settings.domain().into(),
            names: Names::default(),
        }
    }

    #[inline]
    pub fn write(&mut self, out: &mut Vec<u8>, head: &Head, phone: &Phone, stamp: Stamp) {
        let body = &self.bodies[phone.class as usize][phone.step as usize];
        let start = out.len();
        out.extend_from_slice(&head.bytes);
        if let Identities::Numbered = self.identities {
            out.extend_from_slice(&body.bytes);
            let user = digits(phone.user);
            for at in body.user_at {
                out[start + head.bytes.len() + at..][..USER_DIGITS].copy_from_slice(&user);
            }
        } else {
            self.identities.spell(phone.user, &self.domain, &mut self.names);
            out.extend_from_slice(&body.bytes[..body.user_avps.start]);
            write_user(&mut Writer::new(out), phone.step, &self.names);
            out.extend_from_slice(&body.bytes[body.user_avps.end..]);
        }
        let message = &mut out[start..];
        let flags = flags::REQUEST | flags::PROXIABLE | if stamp.retransmitted { flags::RETRANSMITTED } else { 0 };
        let (first, second) = (1 << 24 | message.len() as u32, u32::from(flags) << 24 | phone.step.command());
        let header = [first, second, application::CX, stamp.hop_by_hop, stamp.end_to_end].map(u32::to_be_bytes);
        message[..HEADER_LEN].copy_from_slice(header.as_flattened());
        message[head.number_at..][..USER_DIGITS].copy_from_slice(&digits(stamp.end_to_end));
    }
}
