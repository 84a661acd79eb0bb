//! Reading and writing the AVPs of DOIC (RFC 7683 §7, RFC 8581 §7, RFC 8582 §7).

use std::time::Duration;

use crate::wire::codes::{avp, feature, report_type};
use crate::wire::{Avps, Writer, same_identity};

const DEFAULT_VALIDITY: u32 = 30;
const MAX_VALIDITY: u32 = 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    Host,
    Realm,
    Peer,
}

impl Scope {
    pub fn label(self) -> &'static str {
        match self {
            Scope::Host => "host",
            Scope::Realm => "realm",
            Scope::Peer => "peer",
        }
    }

    /// Of an OC-OLR. `None` for a type that is missing or unknown.
    pub fn of(report: &Avps) -> Option<Scope> {
        match report.get(avp::OC_REPORT_TYPE)?.u32()? {
            report_type::HOST => Some(Scope::Host),
            report_type::REALM => Some(Scope::Realm),
            report_type::PEER => Some(Scope::Peer),
            _ => None,
        }
    }

    fn code(self) -> u32 {
        match self {
            Scope::Host => report_type::HOST,
            Scope::Realm => report_type::REALM,
            Scope::Peer => report_type::PEER,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Abatement {
    /// A percentage.
    Loss(u8),
    /// Requests per second.
    Rate(u32),
}

/// An OC-OLR.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Report {
    pub scope: Scope,
    pub sequence: u64,
    /// Zero ends the overload.
    pub validity: Duration,
    pub abatement: Abatement,
}

impl Report {
    /// `features` are those of the same answer, and choose the algorithm. `peer` is who delivered it.
    /// `None` for a report that is to be ignored.
    pub fn parse(report: Avps, features: &Features, peer: &str) -> Option<Report> {
        let scope = Scope::of(&report)?;
        if scope == Scope::Peer && !same_identity(report.get(avp::SOURCE_ID)?.data, peer.as_bytes()) {
            return None;
        }
        let number = |id| report.get(id).and_then(|found| found.u32());
        let validity = number(avp::OC_VALIDITY_DURATION).filter(|&seconds| seconds <= MAX_VALIDITY);
        let algorithms = if scope == Scope::Peer { features.peer_algorithm } else { features.vector };
        let abatement = match number(avp::OC_MAXIMUM_RATE) {
            Some(rate) if algorithms & feature::RATE != 0 => Abatement::Rate(rate),
            _ if validity == Some(0) => Abatement::Loss(0),
            _ => Abatement::Loss(number(avp::OC_REDUCTION_PERCENTAGE).filter(|&percent| percent <= 100)? as u8),
        };
        Some(Report {
            scope,
            sequence: report.get(avp::OC_SEQUENCE_NUMBER)?.u64()?,
            validity: Duration::from_secs(validity.unwrap_or(DEFAULT_VALIDITY).into()),
            abatement,
        })
    }

    /// `source` is our own identity, which a peer report carries.
    pub fn write(&self, avps: &mut Writer, source: &str) {
        avps.group(avp::OC_OLR, |report| {
            report.u64(avp::OC_SEQUENCE_NUMBER, self.sequence).u32(avp::OC_REPORT_TYPE, self.scope.code());
            match self.abatement {
                Abatement::Loss(percent) => report.u32(avp::OC_REDUCTION_PERCENTAGE, percent.into()),
                Abatement::Rate(rate) => report.u32(avp::OC_MAXIMUM_RATE, rate),
            };
            report.u32(avp::OC_VALIDITY_DURATION, self.validity.as_secs() as u32);
            if self.scope == Scope::Peer {
                report.bytes(avp::SOURCE_ID, source);
            }
        });
    }
}

/// An OC-Supported-Features.
#[derive(Clone, Debug)]
pub struct Features<'a> {
    members: Avps<'a>,
    pub vector: u64,
    peer_algorithm: u64,
    source: Option<&'a [u8]>,
}

impl<'a> Features<'a> {
    /// An empty group means the loss algorithm alone.
    #[inline]
    pub fn parse(data: &'a [u8]) -> Features<'a> {
        let mut features =
            Features { members: Avps::new(data), vector: feature::LOSS, peer_algorithm: 0, source: None };
        for member in Avps::new(data) {
            match member.id {
                avp::OC_FEATURE_VECTOR => features.vector = member.u64().unwrap_or(feature::LOSS),
                avp::OC_PEER_ALGO => features.peer_algorithm = member.u64().unwrap_or(0),
                avp::SOURCE_ID => features.source = Some(member.data),
                _ => {}
            }
        }
        features
    }

    /// Whether the adjacent peer itself supports peer reports, rather than a node behind it (RFC 8581 §6.1.2).
    pub fn offers_peer_reports(&self, peer: &str) -> bool {
        self.vector & feature::PEER_REPORT != 0 && self.source.is_some_and(|id| same_identity(id, peer.as_bytes()))
    }

    /// For a request: `vector`, and peer reports to be sent to `host` if it is given (RFC 8581 §6.1.1).
    pub fn write_offer(&self, avps: &mut Writer, vector: u64, host: Option<&str>) {
        let peer_reports = host.map_or(0, |_| feature::PEER_REPORT);
        self.write(avps, vector & !feature::PEER_REPORT | feature::LOSS | peer_reports, host, None);
    }

    /// For an answer: the server's choice, with the peer-report part ours if `host` is given, else gone (§6.1.2).
    pub fn write_choice(&self, avps: &mut Writer, host: Option<&str>) {
        let vector = self.vector & !feature::PEER_REPORT | host.map_or(0, |_| feature::PEER_REPORT);
        self.write(avps, if vector == 0 { feature::LOSS } else { vector }, host, host.map(|_| feature::LOSS));
    }

    /// Whether it says anything about peer reports, which is true of one hop only.
    pub fn mentions_peer(&self) -> bool {
        self.vector & feature::PEER_REPORT != 0 || self.source.is_some() || self.peer_algorithm != 0
    }

    fn write(&self, avps: &mut Writer, vector: u64, source: Option<&str>, peer_algorithm: Option<u64>) {
        avps.group(avp::OC_SUPPORTED_FEATURES, |group| {
            group.u64(avp::OC_FEATURE_VECTOR, vector);
            if let Some(source) = source {
                group.bytes(avp::SOURCE_ID, source);
            }
            if let Some(algorithm) = peer_algorithm {
                group.u64(avp::OC_PEER_ALGO, algorithm);
            }
            for member in self.members.clone() {
                if !matches!(member.id, avp::OC_FEATURE_VECTOR | avp::SOURCE_ID | avp::OC_PEER_ALGO) {
                    group.raw(member.raw);
                }
            }
        });
    }
}
