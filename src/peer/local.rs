//! This node's identity, and the base messages that it sends (RFC 6733 §5.3 to §5.5).

use std::net::IpAddr;
use std::time::Duration;

use super::Rejection;
use crate::wire::codes::{VENDOR_3GPP, VENDOR_ETSI, application, avp, command, result};
use crate::wire::{Header, Writer, answer, flags};

/// The block of application ids that IANA hands to vendors, where in practice all traffic is 3GPP's.
const VENDOR_APPLICATIONS: std::ops::Range<u32> = 0x0100_0000..application::RELAY;

#[derive(Debug)]
pub struct LocalNode {
    origin: Vec<u8>,
    state_id: u32,
    next_id: u32,
}

impl LocalNode {
    /// `started` is the wall-clock time, from which the ids must differ after a restart (§3, §8.16).
    pub fn new(host: &str, realm: &str, started: Duration, rng: &mut fastrand::Rng) -> LocalNode {
        let origin = answer::origin(host, realm);
        let state_id = started.as_secs() as u32;
        LocalNode { origin, state_id, next_id: state_id << 20 | rng.u32(..1 << 20) }
    }

    pub fn write_cer(&mut self, out: &mut Vec<u8>, addresses: &[IpAddr], applications: &[u32]) {
        Writer::message(out, self.request(command::CAPABILITIES_EXCHANGE), |cer| {
            self.describe(cer, addresses, applications);
        });
    }

    pub fn write_cea(&self, out: &mut Vec<u8>, cer: Header, addresses: &[IpAddr], verdict: Result<&[u32], &Rejection>) {
        let code = verdict.err().map_or(result::SUCCESS, Rejection::result_code);
        Writer::message(out, cer.answer((3000..4000).contains(&code)), |cea| {
            self.describe(cea.u32(avp::RESULT_CODE, code), addresses, verdict.unwrap_or_default());
            let Err(rejection) = verdict else { return };
            cea.bytes(avp::ERROR_MESSAGE, rejection.to_string());
            match rejection {
                Rejection::Malformed(bad) => answer::failed_length(cea, *bad),
                Rejection::Missing(id) => answer::failed_missing(cea, *id),
                Rejection::InvalidName(id, data) => {
                    cea.group(avp::FAILED_AVP, |failed| {
                        failed.bytes(*id, data);
                    });
                }
                _ => {}
            }
        });
    }

    /// `more` are encoded AVPs.
    pub fn write_dwr(&mut self, out: &mut Vec<u8>, more: &[u8]) {
        Writer::message(out, self.request(command::DEVICE_WATCHDOG), |dwr| {
            dwr.raw(&self.origin).u32(avp::ORIGIN_STATE_ID, self.state_id).raw(more);
        });
    }

    pub fn write_dpr(&mut self, out: &mut Vec<u8>, cause: u32) {
        Writer::message(out, self.request(command::DISCONNECT_PEER), |dpr| {
            dpr.raw(&self.origin).u32(avp::DISCONNECT_CAUSE, cause);
        });
    }

    /// A DWA or DPA.
    pub fn write_success(&self, out: &mut Vec<u8>, request: Header) {
        Writer::message(out, request.answer(false), |answer| {
            answer.u32(avp::RESULT_CODE, result::SUCCESS).raw(&self.origin);
            if request.command == command::DEVICE_WATCHDOG {
                answer.u32(avp::ORIGIN_STATE_ID, self.state_id);
            }
        });
    }

    fn request(&mut self, command: u32) -> Header {
        self.next_id = self.next_id.wrapping_add(1);
        let id = self.next_id;
        Header { flags: flags::REQUEST, command, application: application::BASE, hop_by_hop: id, end_to_end: id }
    }

    fn describe(&self, message: &mut Writer, addresses: &[IpAddr], applications: &[u32]) {
        message.raw(&self.origin);
        for &address in addresses {
            message.address(avp::HOST_IP_ADDRESS, address);
        }
        message.u32(avp::VENDOR_ID, 0).bytes(avp::PRODUCT_NAME, "diagate").u32(avp::ORIGIN_STATE_ID, self.state_id);
        // Ro and Rf have the IETF's ids, and 3GPP's AVPs.
        let is_charging = |id| matches!(id, application::ACCOUNTING | application::CREDIT_CONTROL);
        if applications.iter().any(|&id| VENDOR_APPLICATIONS.contains(&id) || is_charging(id)) {
            // TS 29.229 §5.6
            message.u32(avp::SUPPORTED_VENDOR_ID, VENDOR_3GPP).u32(avp::SUPPORTED_VENDOR_ID, VENDOR_ETSI);
        }
        LocalNode::write_applications(message, applications);
    }

    /// Each id in the form that its application's endpoints look for: Kamailio matches on vendor and id together.
    pub fn write_applications(avps: &mut Writer, applications: &[u32]) {
        for &id in applications {
            match id {
                application::ACCOUNTING => avps.u32(avp::ACCT_APPLICATION_ID, id),
                _ if VENDOR_APPLICATIONS.contains(&id) => avps.application_3gpp(id),
                _ => avps.u32(avp::AUTH_APPLICATION_ID, id),
            };
        }
    }
}
