//! The answers that an agent gives by itself (RFC 6733 §6.2, §7).

use super::codes::{NO_STATE_MAINTAINED, application, avp};
use super::{AvpId, Avps, BadAvp, Header, Kind, Outcome, RequestScan, Writer};

/// Origin-Host and Origin-Realm, encoded.
pub fn origin(host: &str, realm: &str) -> Vec<u8> {
    Writer::encode(|avps| _ = avps.bytes(avp::ORIGIN_HOST, host).bytes(avp::ORIGIN_REALM, realm))
}

/// Appends the answer to `request`, from this [`origin`]. `more` adds to the end.
///
/// A protocol error gets the E bit and the generic layout. Other errors follow the command's own layout where
/// that is known, and otherwise get the generic one too (§7.1.5). That needs a Result-Code (§7.2), so an
/// Experimental-Result comes instead with what every 3GPP answer repeats from its request.
#[inline]
pub fn write(
    out: &mut Vec<u8>,
    request: &[u8],
    scan: &RequestScan,
    origin: &[u8],
    outcome: Outcome,
    why: &str,
    more: impl FnOnce(&mut Writer),
) {
    let header = Header::of(request);
    let known_layout = application::is_familiar(header.application);
    let generic = match outcome {
        Outcome::Result(3000..4000) => true,
        Outcome::Result(5000..) => !known_layout && header.application != application::BASE,
        _ => false,
    };
    Writer::message(out, header.answer(generic), |answer| {
        if let Some(session) = scan.session_id.get(request) {
            answer.bytes(avp::SESSION_ID, session);
        }
        if known_layout && !generic {
            answer.application_3gpp(header.application).u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED);
        }
        if !known_layout && matches!(outcome, Outcome::Experimental(_)) {
            let repeated = [
                avp::VENDOR_SPECIFIC_APPLICATION_ID,
                avp::AUTH_APPLICATION_ID,
                avp::AUTH_SESSION_STATE,
                avp::USER_NAME,
            ];
            for found in repeated.into_iter().filter_map(|id| Avps::of(request).get(id)) {
                answer.bytes(found.id, found.data);
            }
        }
        answer.raw(origin).outcome(outcome).bytes(avp::ERROR_MESSAGE, why);
        // Both are optional in an MAA. Without them Kamailio ignores the result, and leaks the answer.
        if Kind::of(&header) == Kind::Mar {
            for (id, identity) in [(avp::USER_NAME, scan.user_name), (avp::PUBLIC_IDENTITY, scan.public_identity)] {
                if let Some(identity) = identity.get(request) {
                    answer.bytes(id, identity);
                }
            }
        }
        if scan.has_proxy_info {
            for proxy_info in Avps::of(request).every(avp::PROXY_INFO) {
                answer.raw(proxy_info.raw);
            }
        }
        more(answer);
    });
}

/// Failed-AVP for an invalid length: the AVP's header, with zeros for data (§7.1.5).
pub fn failed_length(answer: &mut Writer, bad: BadAvp) {
    answer.group(avp::FAILED_AVP, |failed| {
        failed.flagged(bad.id, bad.flags, minimal_data(bad.id));
    });
}

/// Failed-AVP for a missing one: an example of it, with zeros for data (§7.1.5).
pub fn failed_missing(answer: &mut Writer, missing: AvpId) {
    answer.group(avp::FAILED_AVP, |failed| {
        failed.bytes(missing, minimal_data(missing));
    });
}

/// Nothing for a group. Four zeros are a valid string and number alike, for which we have no dictionary.
fn minimal_data(id: AvpId) -> &'static [u8] {
    match id {
        avp::VENDOR_SPECIFIC_APPLICATION_ID
        | avp::PROXY_INFO
        | avp::EXPERIMENTAL_RESULT
        | avp::OC_SUPPORTED_FEATURES
        | avp::OC_OLR
        | avp::LOAD
        | avp::USER_IDENTITY => &[],
        _ => &[0; 4],
    }
}
