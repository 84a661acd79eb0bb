//! A CSCF as a DOIC reacting node, with the loss algorithm (RFC 7683 §5.2, RFC 8581 §6.2).

use std::time::Duration;

use crate::time::Time;
use crate::wire::codes::{avp, report_type};
use crate::wire::{Avps, same_identity};

const DEFAULT_VALIDITY: u32 = 30;
const MAX_VALIDITY: u32 = 86_400;

#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    sequence: u64,
    percent: u32,
    until: Time,
}

impl Report {
    /// The share of requests that it lets through.
    pub fn passing(&self, now: Time) -> f64 {
        if now < self.until { 1.0 - f64::from(self.percent) / 100.0 } else { 1.0 }
    }

    fn update(&mut self, report: &Avps, now: Time) {
        let number = |id| report.get(id).and_then(|found| found.u32());
        let Some(sequence) = report.get(avp::OC_SEQUENCE_NUMBER).and_then(|found| found.u64()) else { return };
        let percent = number(avp::OC_REDUCTION_PERCENTAGE).unwrap_or(0);
        // A new overload may start again from 0, once the last one is well over.
        let forgotten = self.until == Time::ZERO || self.until + Duration::from_secs(DEFAULT_VALIDITY.into()) < now;
        if percent <= 100 && (sequence > self.sequence || forgotten) {
            let validity = number(avp::OC_VALIDITY_DURATION).filter(|&seconds| seconds <= MAX_VALIDITY);
            let until = now + Duration::from_secs(validity.unwrap_or(DEFAULT_VALIDITY).into());
            *self = Report { sequence, percent, until };
        }
    }
}

/// Takes in the reports of an answer that came from `peer`. `destination` is for the host that requests name, or for
/// the realm if they name none.
pub fn read(answer: &[u8], peer: (&[u8], &mut Report), destination: (Option<&str>, &mut Report), now: Time) {
    let names = |avps: &Avps, id, name: &[u8]| avps.get(id).is_some_and(|found| same_identity(found.data, name));
    for report in Avps::of(answer).every(avp::OC_OLR).map(|report| report.children()) {
        match (report.get(avp::OC_REPORT_TYPE).and_then(|found| found.u32()), destination.0) {
            (Some(report_type::PEER), _) if names(&report, avp::SOURCE_ID, peer.0) => peer.1.update(&report, now),
            (Some(report_type::REALM), None) => destination.1.update(&report, now),
            (Some(report_type::HOST), Some(host)) if names(&Avps::of(answer), avp::ORIGIN_HOST, host.as_bytes()) => {
                destination.1.update(&report, now);
            }
            _ => {}
        }
    }
}
