//! A Diameter codec that shares nothing with the relay's, so that the two cannot agree on a mistake.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::{REALM, host};

pub const REQUEST: u8 = 0x80;
pub const PROXIABLE: u8 = 0x40;
pub const ERROR: u8 = 0x20;
pub const RESENT: u8 = 0x10;

pub const CX: u32 = 16_777_216;
pub const SH: u32 = 16_777_217;
pub const S6A: u32 = 16_777_251;
pub const RELAY: u32 = u32::MAX;
pub const TGPP: u32 = 10415;

pub const CER: u32 = 257;
pub const DWR: u32 = 280;
pub const DPR: u32 = 282;
pub const UAR: u32 = 300;
pub const SAR: u32 = 301;
pub const LIR: u32 = 302;
pub const MAR: u32 = 303;
pub const RTR: u32 = 304;
pub const PPR: u32 = 305;
pub const UDR: u32 = 306;
pub const PUR: u32 = 307;
pub const SNR: u32 = 308;
pub const PNR: u32 = 309;

/// Vendor and code.
pub type Id = (u32, u32);
pub const USER_NAME: Id = (0, 1);
pub const HOST_IP_ADDRESS: Id = (0, 257);
pub const AUTH_APPLICATION_ID: Id = (0, 258);
pub const VENDOR_APPLICATION: Id = (0, 260);
pub const REDIRECT_USAGE: Id = (0, 261);
pub const REDIRECT_CACHE_TIME: Id = (0, 262);
pub const SESSION_ID: Id = (0, 263);
pub const ORIGIN_HOST: Id = (0, 264);
pub const SUPPORTED_VENDOR_ID: Id = (0, 265);
pub const VENDOR_ID: Id = (0, 266);
pub const RESULT_CODE: Id = (0, 268);
pub const PRODUCT_NAME: Id = (0, 269);
pub const DISCONNECT_CAUSE: Id = (0, 273);
pub const AUTH_SESSION_STATE: Id = (0, 277);
pub const ORIGIN_STATE_ID: Id = (0, 278);
pub const FAILED_AVP: Id = (0, 279);
pub const ERROR_MESSAGE: Id = (0, 281);
pub const ROUTE_RECORD: Id = (0, 282);
pub const DESTINATION_REALM: Id = (0, 283);
pub const PROXY_INFO: Id = (0, 284);
pub const REDIRECT_HOST: Id = (0, 292);
pub const DESTINATION_HOST: Id = (0, 293);
pub const ORIGIN_REALM: Id = (0, 296);
pub const EXPERIMENTAL_RESULT: Id = (0, 297);
pub const EXPERIMENTAL_RESULT_CODE: Id = (0, 298);
pub const OC_SUPPORTED_FEATURES: Id = (0, 621);
pub const LOAD: Id = (0, 650);
pub const PUBLIC_IDENTITY: Id = (TGPP, 601);
pub const SUPPORTED_APPLICATIONS: Id = (TGPP, 631);
pub const WILDCARDED_IDENTITY: Id = (TGPP, 634);
pub const USER_IDENTITY: Id = (TGPP, 700);
pub const MSISDN: Id = (TGPP, 701);

#[derive(Clone, PartialEq)]
pub struct Avp {
    pub id: Id,
    pub flags: u8,
    pub data: Vec<u8>,
}

impl Avp {
    /// With the M bit.
    pub fn new(id: Id, data: impl AsRef<[u8]>) -> Avp {
        Avp { id, flags: if id.0 == 0 { 0x40 } else { 0xc0 }, data: data.as_ref().into() }
    }

    pub fn number(id: Id, value: u32) -> Avp {
        Avp::new(id, value.to_be_bytes())
    }

    pub fn group(id: Id, children: &[Avp]) -> Avp {
        Avp::new(id, children.iter().flat_map(Avp::encode).collect::<Vec<_>>())
    }

    pub fn application(id: u32) -> Avp {
        Avp::group(VENDOR_APPLICATION, &[Avp::number(VENDOR_ID, TGPP), Avp::number(AUTH_APPLICATION_ID, id)])
    }

    pub fn children(&self) -> Vec<Avp> {
        decode_avps(&self.data)
    }

    pub fn encode(&self) -> Vec<u8> {
        let vendor = if self.flags & 0x80 == 0 { &[][..] } else { &self.id.0.to_be_bytes() };
        let second = u32::from(self.flags) << 24 | (8 + vendor.len() + self.data.len()) as u32;
        let mut bytes = [&self.id.1.to_be_bytes(), &second.to_be_bytes(), vendor, &self.data].concat();
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        bytes
    }
}

impl std::fmt::Debug for Avp {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{:?} {:#x} \"{}\"", self.id, self.flags, self.data[..self.data.len().min(200)].escape_ascii())
    }
}

pub fn word(bytes: &[u8], index: usize) -> u32 {
    u32::from_be_bytes(bytes[4 * index..][..4].try_into().unwrap())
}

fn decode_avps(mut bytes: &[u8]) -> Vec<Avp> {
    let mut avps = Vec::new();
    while !bytes.is_empty() {
        let (flags, length) = (bytes[4], word(bytes, 1) as usize & 0xff_ffff);
        let (vendor, start) = if flags & 0x80 == 0 { (0, 8) } else { (word(bytes, 2), 12) };
        avps.push(Avp { id: (vendor, word(bytes, 0)), flags, data: bytes[start..length].into() });
        assert!(bytes[length..length.next_multiple_of(4)].iter().all(|&byte| byte == 0), "padding is not zero");
        bytes = &bytes[length.next_multiple_of(4)..];
    }
    avps
}

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
    pub avps: Vec<Avp>,
}

impl Message {
    /// A request of the base protocol.
    pub fn base(command: u32, from: &str) -> Message {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        let id = NEXT.fetch_add(1, Relaxed);
        let avps = vec![Avp::new(ORIGIN_HOST, host(from)), Avp::new(ORIGIN_REALM, REALM)];
        Message { flags: REQUEST, command, application: 0, hop_by_hop: id, end_to_end: !id, avps }
    }

    /// A request for the realm, which names no user yet.
    pub fn request(command: u32, application: u32, from: &str) -> Message {
        let mut request = Message { flags: REQUEST | PROXIABLE, application, ..Message::base(command, from) };
        request.avps.insert(0, Avp::new(SESSION_ID, format!("{from};{}", request.hop_by_hop)));
        request
            .with(Avp::application(application))
            .with(Avp::number(AUTH_SESSION_STATE, 1))
            .set(DESTINATION_REALM, REALM)
    }

    /// For `user@REALM` and `sip:user@REALM`.
    pub fn cx(command: u32, user: &str) -> Message {
        let request = Message::request(command, CX, "cscf").set(USER_NAME, format!("{user}@{REALM}"));
        request.set(PUBLIC_IDENTITY, format!("sip:{user}@{REALM}"))
    }

    pub fn cer(from: &str, applications: &[u32]) -> Message {
        Message::base(CER, from).describe(applications)
    }

    /// Adds what a CER and a CEA have in common.
    pub fn describe(self, applications: &[u32]) -> Message {
        let node = self.set(HOST_IP_ADDRESS, [0, 1, 127, 0, 0, 1]).with(Avp::number(VENDOR_ID, 0));
        applications.iter().fold(node.set(PRODUCT_NAME, "script"), |message, &id| {
            message.with(if id >> 24 == 1 { Avp::application(id) } else { Avp::number(AUTH_APPLICATION_ID, id) })
        })
    }

    pub fn answer(&self, from: &str, code: u32) -> Message {
        let own = [Avp::number(RESULT_CODE, code), Avp::new(ORIGIN_HOST, host(from)), Avp::new(ORIGIN_REALM, REALM)];
        let flags = self.flags & PROXIABLE | if code / 1000 == 3 { ERROR } else { 0 };
        Message { flags, avps: self.get(SESSION_ID).cloned().into_iter().chain(own).collect(), ..*self }
    }

    pub fn with(mut self, avp: Avp) -> Message {
        self.avps.push(avp);
        self
    }

    /// Replaces the AVP's data, or appends it.
    pub fn set(mut self, id: Id, data: impl AsRef<[u8]>) -> Message {
        let Some(avp) = self.avps.iter_mut().find(|avp| avp.id == id) else { return self.with(Avp::new(id, data)) };
        avp.data = data.as_ref().into();
        self
    }

    pub fn to(self, name: &str) -> Message {
        self.set(DESTINATION_HOST, host(name))
    }

    pub fn without(mut self, id: Id) -> Message {
        self.avps.retain(|avp| avp.id != id);
        self
    }

    pub fn get(&self, id: Id) -> Option<&Avp> {
        self.avps.iter().find(|avp| avp.id == id)
    }

    pub fn texts(&self, id: Id) -> Vec<&str> {
        self.avps.iter().filter(|avp| avp.id == id).map(|avp| str::from_utf8(&avp.data).unwrap()).collect()
    }

    /// Of an AVP that must occur once.
    #[track_caller]
    pub fn text(&self, id: Id) -> &str {
        let [text] = self.texts(id)[..] else { panic!("not exactly one {id:?} in {self:?}") };
        text
    }

    pub fn number(&self, id: Id) -> Option<u32> {
        self.get(id).map(|avp| word(&avp.data, 0))
    }

    /// Result-Code, or else Experimental-Result-Code.
    #[track_caller]
    pub fn result(&self) -> u32 {
        let children = self.get(EXPERIMENTAL_RESULT).map(Avp::children).unwrap_or_default();
        let experimental = children.iter().find(|avp| avp.id == EXPERIMENTAL_RESULT_CODE);
        self.number(RESULT_CODE).or(experimental.map(|avp| word(&avp.data, 0))).expect("a result")
    }

    /// The first label of Origin-Host, and the result.
    #[track_caller]
    pub fn outcome(&self) -> (&str, u32) {
        (self.text(ORIGIN_HOST).split('.').next().unwrap(), self.result())
    }

    pub fn is_request(&self) -> bool {
        self.flags & REQUEST != 0
    }

    pub fn encode(&self) -> Vec<u8> {
        let body: Vec<u8> = self.avps.iter().flat_map(Avp::encode).collect();
        let (first, second) = (1 << 24 | (20 + body.len() as u32), u32::from(self.flags) << 24 | self.command);
        let header = [first, second, self.application, self.hop_by_hop, self.end_to_end];
        [header.map(u32::to_be_bytes).as_flattened(), &body].concat()
    }

    pub fn decode(bytes: &[u8]) -> Message {
        assert_eq!(word(bytes, 0), 1 << 24 | bytes.len() as u32);
        let (command, avps) = (word(bytes, 1) & 0xff_ffff, decode_avps(&bytes[20..]));
        let [application, hop_by_hop, end_to_end] = [2, 3, 4].map(|index| word(bytes, index));
        Message { flags: bytes[4], command, application, hop_by_hop, end_to_end, avps }
    }
}
