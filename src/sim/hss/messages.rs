//! The Cx messages of an HSS that knows every user (TS 29.229 §6.1).

use super::aka::AuthenticationCentre;
use super::settings::Settings;
use crate::sim::codes::{self, NO_STATE_MAINTAINED};
use crate::sim::origin::Origin;
use crate::wire::codes::{application, avp, command, result};
use crate::wire::{Avps, Header, Kind, Outcome, RequestScan, Writer, flags};

/// The most AKA vectors in one answer, however many a MAR asks for.
const MAX_VECTORS: u32 = 5;

/// A user's registration, as its SAR described it.
pub struct Registration {
    scscf_host: Vec<u8>,
    scscf_realm: Vec<u8>,
    private: Vec<u8>,
    public: Vec<u8>,
}

impl Registration {
    pub fn of(request: &[u8], scan: &RequestScan) -> Registration {
        Registration {
            scscf_host: scan.origin_host.of(request).into(),
            scscf_realm: scan.origin_realm.of(request).into(),
            private: private_identity(request, scan).into(),
            public: scan.public_identity.of(request).into(),
        }
    }

    /// Appends the RTR that ends it.
    pub fn write_termination(&self, out: &mut Vec<u8>, origin: &Origin, id: u32) {
        let header = Header {
            flags: flags::REQUEST | flags::PROXIABLE,
            command: command::REGISTRATION_TERMINATION,
            application: application::CX,
            hop_by_hop: id,
            end_to_end: id,
        };
        Writer::message(out, header, |request| {
            request
                .bytes(avp::SESSION_ID, format!("{};0;{id}", origin.host))
                .application_3gpp(application::CX)
                .u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)
                .raw(&origin.avps)
                .bytes(avp::DESTINATION_HOST, &self.scscf_host)
                .bytes(avp::DESTINATION_REALM, &self.scscf_realm)
                .bytes(avp::USER_NAME, &self.private)
                .bytes(avp::PUBLIC_IDENTITY, &self.public)
                .group(codes::DEREGISTRATION_REASON, |reason| {
                    reason.u32(codes::REASON_CODE, codes::PERMANENT_TERMINATION);
                });
        });
    }
}

/// The parts of one server's answers that never change, encoded once.
pub struct Answers {
    uaa: Vec<u8>,
    lia: Vec<u8>,
    cx_success: Vec<u8>,
    origin: Vec<u8>,
    realm: String,
    password: String,
    centre: AuthenticationCentre,
    profile_end: String,
    scratch: Vec<u8>,
}

impl Answers {
    pub fn new(origin: &Origin, settings: &Settings, server: usize) -> Answers {
        let common = Writer::encode(|avps| {
            avps.application_3gpp(application::CX).u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED).raw(&origin.avps);
        });
        let cx_success = Writer::encode(|avps| {
            avps.raw(&common).u32(avp::RESULT_CODE, result::SUCCESS);
        });
        let uaa = Writer::encode(|avps| {
            avps.raw(&common).outcome(Outcome::Experimental(codes::FIRST_REGISTRATION));
            if let Some(scscf) = &settings.scscf {
                avps.bytes(codes::SERVER_NAME, scscf);
            }
        });
        let scscf = settings.scscf.clone().unwrap_or_else(|| format!("sip:scscf.{}", settings.realm));
        let lia = Writer::encode(|avps| {
            avps.raw(&cx_success).bytes(codes::SERVER_NAME, scscf);
        });
        Answers {
            uaa,
            lia,
            cx_success,
            origin: origin.avps.clone(),
            realm: settings.realm.clone(),
            password: settings.password.clone(),
            centre: AuthenticationCentre::new(settings.sim, settings.seed.wrapping_add(server as u64)),
            profile_end: profile_end(&settings.realm),
            scratch: Vec::new(),
        }
    }

    /// The AVPs of a successful answer. Commands other than those of a CSCF get a bare 2001.
    #[inline]
    pub fn write(&mut self, answer: &mut Writer, header: &Header, request: &[u8], scan: &RequestScan) {
        if let Some(session) = scan.session_id.get(request) {
            answer.bytes(avp::SESSION_ID, session);
        }
        match Kind::of(header) {
            Kind::Uar => answer.raw(&self.uaa),
            Kind::Lir => answer.raw(&self.lia),
            Kind::Mar => self.write_challenge(answer, request, scan),
            Kind::Sar => self.write_profile(answer, request, scan),
            _ => answer
                .application_3gpp(header.application)
                .u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)
                .raw(&self.origin)
                .u32(avp::RESULT_CODE, result::SUCCESS),
        };
        if scan.has_proxy_info {
            for proxy_info in Avps::of(request).every(avp::PROXY_INFO) {
                answer.raw(proxy_info.raw);
            }
        }
    }

    /// For IMS AKA if the MAR asks for it, and else for SIP Digest.
    fn write_challenge<'a, 'w>(
        &mut self,
        answer: &'a mut Writer<'w>,
        request: &[u8],
        scan: &RequestScan,
    ) -> &'a mut Writer<'w> {
        let (private, avps) = (private_identity(request, scan), Avps::of(request));
        answer
            .raw(&self.cx_success)
            .bytes(avp::USER_NAME, private)
            .bytes(avp::PUBLIC_IDENTITY, scan.public_identity.of(request));
        let wanted = avps.get(codes::SIP_AUTH_DATA_ITEM).map_or(Avps::new(&[]), |item| item.children());
        let scheme = wanted.get(codes::SIP_AUTHENTICATION_SCHEME);
        if scheme.is_some_and(|scheme| scheme.data.eq_ignore_ascii_case(codes::IMS_AKA.as_bytes())) {
            if let Some(token) = wanted.get(codes::SIP_AUTHORIZATION) {
                self.centre.resynchronise(token.data);
            }
            let count = avps.get(codes::SIP_NUMBER_AUTH_ITEMS).and_then(|count| count.u32());
            self.write_vectors(answer, count.unwrap_or(1).clamp(1, MAX_VECTORS));
        } else {
            self.write_digest(answer, private);
        }
        answer
    }

    /// TS 29.228 table 6.3.5.
    fn write_vectors(&mut self, answer: &mut Writer, count: u32) {
        answer.u32(codes::SIP_NUMBER_AUTH_ITEMS, count);
        for number in 1..=count {
            let vector = self.centre.next_vector();
            answer.group(codes::SIP_AUTH_DATA_ITEM, |item| {
                item.u32(codes::SIP_ITEM_NUMBER, number).bytes(codes::SIP_AUTHENTICATION_SCHEME, codes::IMS_AKA);
                item.bytes(codes::SIP_AUTHENTICATE, vector.challenge).bytes(codes::SIP_AUTHORIZATION, vector.xres);
                item.bytes(codes::CONFIDENTIALITY_KEY, vector.ck).bytes(codes::INTEGRITY_KEY, vector.ik);
            });
        }
    }

    /// HA1 is the MD5 of user, realm and password, in hex (RFC 2617 §3.2.2.2).
    fn write_digest(&mut self, answer: &mut Writer, private: &[u8]) {
        self.scratch.clear();
        for part in [private, b":", self.realm.as_bytes(), b":", self.password.as_bytes()] {
            self.scratch.extend_from_slice(part);
        }
        let hex = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
        let ha1 = md5::compute(&self.scratch).map(|byte| [hex(byte >> 4), hex(byte & 15)]);
        answer.u32(codes::SIP_NUMBER_AUTH_ITEMS, 1).group(codes::SIP_AUTH_DATA_ITEM, |item| {
            item.u32(codes::SIP_ITEM_NUMBER, 1).bytes(codes::SIP_AUTHENTICATION_SCHEME, codes::SIP_DIGEST);
            item.group(codes::SIP_DIGEST_AUTHENTICATE, |digest| {
                digest.bytes(codes::DIGEST_REALM, &self.realm).bytes(codes::DIGEST_ALGORITHM, "MD5");
                digest.bytes(codes::DIGEST_QOP, "auth").bytes(codes::DIGEST_HA1, ha1.as_flattened());
            });
        });
    }

    fn write_profile<'a, 'w>(
        &mut self,
        answer: &'a mut Writer<'w>,
        request: &[u8],
        scan: &RequestScan,
    ) -> &'a mut Writer<'w> {
        let private = private_identity(request, scan);
        answer.raw(&self.cx_success).bytes(avp::USER_NAME, private);
        if scan.purpose.u32(request).is_some_and(|purpose| purpose > codes::UNREGISTERED_USER) {
            return answer;
        }
        let xml = &mut self.scratch;
        xml.clear();
        xml.extend_from_slice(br#"<?xml version="1.0" encoding="UTF-8"?><IMSSubscription><PrivateID>"#);
        escape(xml, private);
        xml.extend_from_slice(b"</PrivateID><ServiceProfile><PublicIdentity>");
        xml.extend_from_slice(b"<BarringIndication>0</BarringIndication><Identity>");
        escape(xml, scan.public_identity.of(request));
        xml.extend_from_slice(self.profile_end.as_bytes());
        answer.bytes(codes::USER_DATA, xml)
    }
}

/// User-Name, or else the public identity without its scheme, as a SAR may lack the former.
fn private_identity<'a>(request: &'a [u8], scan: &RequestScan) -> &'a [u8] {
    let public = scan.public_identity.of(request);
    scan.user_name.get(request).unwrap_or(public.strip_prefix(b"sip:").unwrap_or(public))
}

fn escape(xml: &mut Vec<u8>, text: &[u8]) {
    if memchr::memchr3(b'&', b'<', b'>', text).is_none() {
        return xml.extend_from_slice(text);
    }
    for &byte in text {
        match byte {
            b'&' => xml.extend_from_slice(b"&amp;"),
            b'<' => xml.extend_from_slice(b"&lt;"),
            b'>' => xml.extend_from_slice(b"&gt;"),
            _ => xml.push(byte),
        }
    }
}

/// The user profile (TS 29.228 annex E) after the public identity. Its filter criteria bring an SAA to the 2.8 KB of
/// a real one, and match neither REGISTER nor INVITE, so that an S-CSCF needs no application server.
fn profile_end(realm: &str) -> String {
    let mut xml = String::from("</Identity></PublicIdentity>");
    for (priority, method) in ["MESSAGE", "PUBLISH", "OPTIONS", "REFER", "INFO", "UPDATE"].into_iter().enumerate() {
        xml += &format!(
            "<InitialFilterCriteria><Priority>{priority}</Priority><TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF>\
             <SPT><ConditionNegated>0</ConditionNegated><Group>0</Group><Method>{method}</Method></SPT></TriggerPoint>\
             <ApplicationServer><ServerName>sip:applicationserver{priority}.{realm}:5060</ServerName>\
             <DefaultHandling>0</DefaultHandling></ApplicationServer></InitialFilterCriteria>"
        );
    }
    xml + "</ServiceProfile></IMSSubscription>"
}
