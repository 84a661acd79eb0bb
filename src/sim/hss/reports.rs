//! The DOIC and Load AVPs in a simulated HSS's answers (RFC 7683, 8581, 8582, 8583).

use std::time::Duration;

use foldhash::HashSet;
use xxhash_rust::xxh3::xxh3_64;

use super::control::{Control, Sample};
use super::settings::{Demand, LoadReport, Overload, Scope, Settings};
use crate::time::Time;
use crate::wire::codes::{avp, feature, load_type};
use crate::wire::{Avps, RequestScan, Writer, same_identity};

const VALIDITY: Duration = Duration::from_secs(10);
/// The most reacting nodes among which a rate is shared out.
const MAX_REACTORS: usize = 4096;

/// What the reports say at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Nothing,
    /// A percentage or a rate.
    Asking(u32),
    /// Repeats validity 0 until every earlier report has run out (RFC 7683 §5.2.1.4).
    Withdrawing,
}

pub struct Reports {
    host: String,
    overload: Option<Overload>,
    load: Option<LoadReport>,
    control: Control,
    standing: Standing,
    sequence: u64,
    issued: Time,
    /// Hashes of those that a rate applies to, seen in this period.
    reactors: HashSet<u64>,
    utilisation: f64,
    /// OC-Supported-Features and OC-OLR, for a request that offered what the report needs.
    encoded_overload: Vec<u8>,
    encoded_load: Vec<u8>,
}

impl Reports {
    pub fn new(host: &str, settings: &Settings) -> Reports {
        let mut reports = Reports {
            host: host.into(),
            overload: settings.overload,
            load: settings.load,
            control: Control::new(),
            standing: match settings.overload.map(|overload| overload.demand) {
                Some(Demand::Loss(amount) | Demand::Rate(amount)) => Standing::Asking(amount),
                _ => Standing::Nothing,
            },
            sequence: settings.first_sequence,
            issued: Time::ZERO,
            reactors: HashSet::default(),
            utilisation: 0.0,
            encoded_overload: Vec::new(),
            encoded_load: Vec::new(),
        };
        reports.encode_overload();
        reports.encode_load();
        reports
    }

    /// The percentage or rate that is being asked for.
    pub fn asking(&self) -> Option<u32> {
        if let Standing::Asking(amount) = self.standing { Some(amount) } else { None }
    }

    /// `running` is the time since the first request.
    pub fn handle_period(&mut self, sample: &Sample, running: Duration, now: Time) {
        self.utilisation += 0.2 * (sample.utilisation().min(1.0) - self.utilisation);
        self.encode_load();
        let Some(overload) = self.overload else { return };
        self.control.update(sample);
        let reactors = self.reactors.len().max(1) as f64;
        self.reactors.clear();
        let amount = match overload.demand {
            _ if overload.lasts.is_some_and(|lasts| running >= lasts) => None,
            Demand::Loss(amount) | Demand::Rate(amount) => Some(amount),
            Demand::AutoLoss => self.control.loss(),
            Demand::AutoRate => self.control.rate(sample).map(|rate| (rate / reactors).ceil() as u32),
        };
        let age = now - self.issued;
        let standing = match (amount, self.standing) {
            (Some(amount), _) => Standing::Asking(amount),
            (None, Standing::Asking(_)) => Standing::Withdrawing,
            (None, Standing::Withdrawing) if age < VALIDITY => Standing::Withdrawing,
            (None, _) => Standing::Nothing,
        };
        // Only a new sequence number prolongs a report.
        if standing != self.standing || (amount.is_some() && age >= VALIDITY / 2) {
            (self.standing, self.issued) = (standing, now);
            self.sequence += 1;
            self.encode_overload();
        }
    }

    /// Adds the reports that the request from `peer` may be given. Returns whether one asks for less traffic.
    #[inline]
    pub fn write(&mut self, answer: &mut Writer, request: &[u8], scan: &RequestScan, peer: &[u8]) -> bool {
        answer.raw(&self.encoded_load);
        let (Some(overload), Some(offer)) = (self.overload, scan.supported_features.get(request)) else { return false };
        if !is_offered(overload, &Avps::new(offer), peer) {
            answer.group(avp::OC_SUPPORTED_FEATURES, |features| {
                features.u64(avp::OC_FEATURE_VECTOR, feature::LOSS);
            });
            return false;
        }
        if overload.demand == Demand::AutoRate && self.reactors.len() < MAX_REACTORS {
            // RFC 8582 §6.3.
            self.reactors.insert(xxh3_64(match overload.scope {
                Scope::Host => scan.origin_host.of(request),
                Scope::Realm => scan.origin_realm.of(request),
                Scope::Peer => peer,
            }));
        }
        answer.raw(&self.encoded_overload);
        self.asking().is_some()
    }

    fn encode_overload(&mut self) {
        let Some(Overload { scope, demand, .. }) = self.overload else { return };
        let (algorithm, amount) = (algorithm(demand), self.asking());
        self.encoded_overload.clear();
        let mut avps = Writer::new(&mut self.encoded_overload);
        avps.group(avp::OC_SUPPORTED_FEATURES, |features| {
            if scope == Scope::Peer {
                features.u64(avp::OC_FEATURE_VECTOR, feature::LOSS | feature::PEER_REPORT);
                features.bytes(avp::SOURCE_ID, &self.host).u64(avp::OC_PEER_ALGO, algorithm);
            } else {
                features.u64(avp::OC_FEATURE_VECTOR, algorithm);
            }
        });
        if self.standing == Standing::Nothing {
            return;
        }
        avps.group(avp::OC_OLR, |report| {
            let amount_id =
                if algorithm == feature::RATE { avp::OC_MAXIMUM_RATE } else { avp::OC_REDUCTION_PERCENTAGE };
            report.u64(avp::OC_SEQUENCE_NUMBER, self.sequence).u32(avp::OC_REPORT_TYPE, scope as u32);
            report.u32(amount_id, amount.unwrap_or(0));
            report.u32(avp::OC_VALIDITY_DURATION, amount.map_or(0, |_| VALIDITY.as_secs() as u32));
            if scope == Scope::Peer {
                report.bytes(avp::SOURCE_ID, &self.host);
            }
        });
    }

    fn encode_load(&mut self) {
        let spare = match self.load {
            None => return,
            Some(LoadReport::Fixed(value)) => value,
            Some(LoadReport::Real) => ((1.0 - self.utilisation) * f64::from(u16::MAX)) as u16,
        };
        self.encoded_load.clear();
        Writer::new(&mut self.encoded_load).group(avp::LOAD, |load| {
            load.u32(avp::LOAD_TYPE, load_type::HOST).u64(avp::LOAD_VALUE, spare.into());
            load.bytes(avp::SOURCE_ID, &self.host);
        });
    }
}

fn algorithm(demand: Demand) -> u64 {
    match demand {
        Demand::Loss(_) | Demand::AutoLoss => feature::LOSS,
        Demand::Rate(_) | Demand::AutoRate => feature::RATE,
    }
}

/// Whether a request's OC-Supported-Features allows the report (RFC 7683 §5.1.2, RFC 8581 §6.1.2).
fn is_offered(overload: Overload, offer: &Avps, peer: &[u8]) -> bool {
    let features = offer.get(avp::OC_FEATURE_VECTOR).and_then(|vector| vector.u64()).unwrap_or(feature::LOSS);
    let peer_supports = || {
        features & feature::PEER_REPORT != 0
            && offer.get(avp::SOURCE_ID).is_some_and(|source| same_identity(source.data, peer))
    };
    features & algorithm(overload.demand) != 0 && (overload.scope != Scope::Peer || peer_supports())
}
