//! Load reports (RFC 8583). A Load-Value is spare capacity: 65535 is idle.

use std::time::Duration;

use crate::time::Time;
use crate::wire::codes::{avp, load_type};
use crate::wire::{Avps, Writer, same_identity};

pub const IDLE: u16 = u16::MAX;

/// A value counts in full for this long, and then fades over [`FADE`].
const FRESH: Duration = Duration::from_secs(5);
const FADE: Duration = Duration::from_secs(10);

/// Whether a Load AVP describes the adjacent hop, and so must not be passed on (§6.2).
pub fn is_peer_report(load: &Avps) -> bool {
    load.get(avp::LOAD_TYPE).and_then(|kind| kind.u32()) == Some(load_type::PEER)
}

pub fn write_peer_report(avps: &mut Writer, value: u16, source: &str) {
    write(avps, load_type::PEER, value, source);
}

pub fn write_host_report(avps: &mut Writer, value: u16, source: &str) {
    write(avps, load_type::HOST, value, source);
}

fn write(avps: &mut Writer, kind: u32, value: u16, source: &str) {
    avps.group(avp::LOAD, |load| {
        load.u32(avp::LOAD_TYPE, kind).u64(avp::LOAD_VALUE, value.into()).bytes(avp::SOURCE_ID, source);
    });
}

/// The last value that a server gave for itself.
#[derive(Clone, Copy, Debug)]
pub struct ReportedLoad {
    value: u16,
    received: Time,
}

impl ReportedLoad {
    /// `None` unless the report is complete and about `server`.
    pub fn parse(load: Avps, server: &str, now: Time) -> Option<ReportedLoad> {
        let (mut known_type, mut value, mut own) = (false, None, false);
        for member in load {
            match member.id {
                avp::LOAD_TYPE => known_type = matches!(member.u32(), Some(load_type::HOST | load_type::PEER)),
                avp::LOAD_VALUE => value = member.u64().and_then(|value| u16::try_from(value).ok()),
                avp::SOURCE_ID => own = same_identity(member.data, server.as_bytes()),
                _ => {}
            }
        }
        value.filter(|_| known_type && own).map(|value| ReportedLoad { value, received: now })
    }

    /// `None` once it has faded.
    pub fn value(&self, now: Time) -> Option<u16> {
        (now < self.received + FRESH + FADE).then_some(self.value)
    }

    /// Moves toward `neutral` with age, so that a server that was busy gets the requests that would show it is not.
    pub fn aged(&self, neutral: f64, now: Time) -> f64 {
        let faded = ((now - (self.received + FRESH)).as_secs_f64() / FADE.as_secs_f64()).min(1.0);
        f64::from(self.value) * (1.0 - faded) + neutral * faded
    }
}
