//! Reading a peer's CER or CEA (RFC 6733 §5.3).

use crate::wire::codes::{application, avp, result};
use crate::wire::{Avp, AvpId, Avps, BadAvp, MAX_IDENTITY_LEN, name};

/// Far more than any stack advertises; it bounds what a CER can make us keep.
const MAX_APPLICATIONS: usize = 256;
const NO_INBAND_SECURITY: u32 = 0;

/// Only what the relay acts on is checked: real stacks omit or misflag much of the rest.
#[derive(Clone, Debug, PartialEq)]
pub struct Capabilities {
    /// As the peer spells it. Printable ASCII.
    pub host: String,
    pub realm: String,
    applications: Vec<u32>,
}

/// Why a capabilities exchange fails.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Rejection {
    #[error(transparent)]
    Malformed(#[from] BadAvp),
    #[error("{} is missing", describe_avp(*.0))]
    Missing(AvpId),
    #[error("{} is not a host or realm name", describe_avp(*.0))]
    InvalidName(AvpId, Vec<u8>),
    #[error("no application in common")]
    NoCommonApplication,
    #[error("in-band TLS is not offered: connect to a tls:// listener")]
    NoCommonSecurity,
    #[error("this Origin-Host is not allowed to connect from this address")]
    UnknownPeer,
    #[error("this peer must connect with TLS")]
    TlsRequired,
    #[error("the TLS certificate is not valid for this Origin-Host")]
    WrongCertificate,
    #[error("this Origin-Host is already connected")]
    Duplicate,
    #[error("the relay is shutting down")]
    ShuttingDown,
}

fn describe_avp(id: AvpId) -> String {
    match id {
        avp::ORIGIN_HOST => "Origin-Host".into(),
        avp::ORIGIN_REALM => "Origin-Realm".into(),
        avp::RESULT_CODE => "Result-Code".into(),
        other => format!("AVP {}", other.code()),
    }
}

impl Rejection {
    pub fn result_code(&self) -> u32 {
        match self {
            Rejection::Malformed(_) => result::INVALID_AVP_LENGTH,
            Rejection::Missing(_) => result::MISSING_AVP,
            Rejection::InvalidName(..) => result::INVALID_AVP_VALUE,
            Rejection::NoCommonApplication => result::NO_COMMON_APPLICATION,
            Rejection::NoCommonSecurity | Rejection::TlsRequired => result::NO_COMMON_SECURITY,
            Rejection::UnknownPeer | Rejection::WrongCertificate => result::UNKNOWN_PEER,
            Rejection::Duplicate => result::ELECTION_LOST,
            Rejection::ShuttingDown => result::TOO_BUSY,
        }
    }
}

impl Capabilities {
    /// `secured`: the connection already uses TLS, so a wish for in-band TLS is met.
    pub fn parse(message: &[u8], secured: bool) -> Result<Capabilities, Rejection> {
        let avps = Avps::of(message);
        avps.clone().finish()?;
        let (host, realm) = (read_name(&avps, avp::ORIGIN_HOST)?, read_name(&avps, avp::ORIGIN_REALM)?);

        let mut security = avps.clone().every(avp::INBAND_SECURITY_ID).peekable();
        if !secured && security.peek().is_some() && !security.any(|id| id.u32() == Some(NO_INBAND_SECURITY)) {
            return Err(Rejection::NoCommonSecurity);
        }

        let grouped = avps.clone().every(avp::VENDOR_SPECIFIC_APPLICATION_ID).flat_map(|group| group.children());
        let is_application = |found: &Avp| matches!(found.id, avp::AUTH_APPLICATION_ID | avp::ACCT_APPLICATION_ID);
        let mut applications = Vec::new();
        for id in avps.chain(grouped).filter(is_application).filter_map(|id| id.u32()) {
            if applications.len() < MAX_APPLICATIONS && !applications.contains(&id) {
                applications.push(id);
            }
        }
        Ok(Capabilities { host, realm, applications })
    }

    /// A relay supports everything (RFC 6733 §2.4). So does a server that accepts our CER and lists nothing.
    #[inline]
    pub fn supports(&self, id: u32) -> bool {
        self.applications.iter().any(|&own| own == id || own == application::RELAY) || self.applications.is_empty()
    }

    pub fn is_relay(&self) -> bool {
        self.applications.contains(&application::RELAY)
    }

    pub fn shares_any(&self, ours: &[u32]) -> bool {
        !self.applications.is_empty() && ours.iter().any(|&id| self.supports(id) || id == application::RELAY)
    }

    pub fn applications(&self) -> &[u32] {
        &self.applications
    }
}

fn read_name(avps: &Avps, id: AvpId) -> Result<String, Rejection> {
    let data = avps.get(id).ok_or(Rejection::Missing(id))?.data;
    if name::is_valid(data) {
        Ok(String::from_utf8_lossy(data).into_owned())
    } else {
        Err(Rejection::InvalidName(id, data[..data.len().min(MAX_IDENTITY_LEN + 1)].to_vec()))
    }
}
