//! The name under which a simulated node speaks.

use crate::wire::codes::{avp, result};
use crate::wire::{Avps, Header, Outcome, Writer};

use super::codes::NO_STATE_MAINTAINED;

#[derive(Clone, Debug)]
pub struct Origin {
    pub host: String,
    /// Origin-Host and Origin-Realm, encoded.
    pub avps: Vec<u8>,
}

impl Origin {
    pub fn new(host: &str, realm: &str) -> Origin {
        let avps = Writer::encode(|avps| {
            avps.bytes(avp::ORIGIN_HOST, host).bytes(avp::ORIGIN_REALM, realm);
        });
        Origin { host: host.into(), avps }
    }

    pub fn succeed(&self, out: &mut Vec<u8>, request: &[u8]) {
        self.answer(out, request, Outcome::Result(result::SUCCESS));
    }

    /// Appends an answer that holds a result and nothing else.
    pub fn answer(&self, out: &mut Vec<u8>, request: &[u8], outcome: Outcome) {
        let header = Header::of(request);
        let protocol_error = matches!(outcome, Outcome::Result(3000..4000));
        Writer::message(out, header.answer(protocol_error), |answer| {
            if let Some(session) = Avps::of(request).get(avp::SESSION_ID) {
                answer.raw(session.raw);
                if !protocol_error {
                    answer.application_3gpp(header.application).u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED);
                }
            }
            answer.outcome(outcome).raw(&self.avps);
            for proxy_info in Avps::of(request).every(avp::PROXY_INFO) {
                answer.raw(proxy_info.raw);
            }
        });
    }
}

/// The name `offset` places after `first`: `hss1.example.org` is followed by `hss2.example.org`.
pub fn numbered(first: &str, offset: usize) -> String {
    if offset == 0 {
        return first.into();
    }
    let (label, domain) = first.split_at(first.find('.').unwrap_or(first.len()));
    let (stem, digits) = label.split_at(label.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    let number = digits.parse::<u32>().unwrap_or(1) as usize + offset;
    format!("{stem}{number:0width$}{domain}", width = digits.len())
}

#[cfg(test)]
mod tests {
    use super::numbered;

    #[test]
    fn names_count_on_from_the_first() {
        assert_eq!(numbered("hss1.ims.example.org", 11), "hss12.ims.example.org");
        assert_eq!(numbered("hss007.mnc001.org", 1), "hss008.mnc001.org");
        assert_eq!([numbered("cscf", 0), numbered("cscf", 1)], ["cscf", "cscf2"]);
    }
}
