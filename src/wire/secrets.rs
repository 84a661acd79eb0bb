//! Overwriting keys and authentication vectors with zeros, in a copy of a message that people will see.
//!
//! The message may be malformed, and a wrong length can hide a key inside any AVP or between two. So whatever cannot
//! be shown to be harmless is blanked too.

use super::codes::{VENDOR_3GPP, VENDOR_ETSI};
use super::{Avp, AvpId, Avps, HEADER_LEN};

/// Groups nest three deep in an AIA. Anything deeper than this is blanked whole.
const MAX_DEPTH: usize = 8;
/// Anything shorter is a number or a flag.
const SHORTEST_KEY: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Secrecy {
    Value,
    /// Every member is secret, unless it is known not to be.
    Group,
}

fn secrecy(id: AvpId) -> Option<Secrecy> {
    Some(match (id.vendor(), id.code()) {
        // SIP-Auth-Data-Item and SIP-Digest-Authenticate (TS 29.229 §6.3), Authentication-Info and its vectors
        // (TS 29.272 §7.3). Some stacks forget the vendor.
        (VENDOR_3GPP | 0, 612 | 635 | 1413..=1416) => Secrecy::Group,
        // SIP-Authenticate, SIP-Authorization, SIP-Authentication-Context; Re-Synchronization-Info, RAND, XRES,
        // AUTN, KASME, Kc and SRES.
        (VENDOR_3GPP | 0, 609..=611 | 1411 | 1447..=1450 | 1453 | 1454) => Secrecy::Value,
        // CK and IK; the key material of Zn (TS 29.109) and WLCP-Key (TS 29.273).
        (VENDOR_3GPP, 625 | 626 | 405 | 406 | 1535) => Secrecy::Value,
        // User-Password, Digest-HA1, MIP-Session-Key and EAP's payloads and key; RFC 4740's SIP-Auth-Data-Item.
        (0, 2 | 121 | 343 | 462..=464) => Secrecy::Value,
        (0, 376) | (VENDOR_ETSI, 501..=503) => Secrecy::Group,
        (VENDOR_ETSI, 511) => Secrecy::Value,
        _ => return None,
    })
}

/// Members of a secret group that say how a user is authenticated, and not with what: the scheme, the item numbers,
/// the realm, QoP and algorithm of Digest, and the IPv4 address or line that stand in for a password.
fn is_harmless(member: &Avp) -> bool {
    match (member.id.vendor(), member.id.code()) {
        (VENDOR_3GPP, 613 | 1419) | (0, 8) => member.data.len() == 4,
        (VENDOR_3GPP, 608) | (0, 104 | 110 | 111) | (VENDOR_ETSI, 500) => {
            member.data.iter().all(|byte| (b' '..=b'~').contains(byte))
        }
        _ => false,
    }
}

/// Lengths stay as they are, so a well-formed message still is. `message` may be cut short, or be any bytes at all.
pub fn blank_secrets(message: &mut [u8]) {
    match message.split_first_chunk_mut::<HEADER_LEN>() {
        Some((header, avps)) if is_header(header) => blank_level(avps, false, 0),
        // After a wrong length, what is taken for the next message may be the middle of a key.
        _ => message.fill(0),
    }
}

/// Few random bytes pass. One of the version, the length and the command may be odd, but not two.
fn is_header(header: &[u8; HEADER_LEN]) -> bool {
    let command = u32::from_be_bytes([0, header[5], header[6], header[7]]);
    // The base protocol and 3GPP have their commands in these ranges.
    let is_usual_command = matches!(command, 256..1024 | 0x80_0000..0x80_0400);
    let is_usual_length = header[1] == 0 && header[3].is_multiple_of(4);
    match header[0] {
        // Any AVP begins like this.
        0 => false,
        1 => is_usual_command || is_usual_length,
        _ => is_usual_command && is_usual_length,
    }
}

fn blank_level(mut avps: &mut [u8], is_secret: bool, depth: usize) {
    let mut has_met_secret = is_secret;
    while let Some(avp) = Avps::new(avps).next() {
        // Where CK and IK lack their vendor, only their size tells them from DOIC's numbers.
        let is_bare_key = matches!(avp.id.code(), 625 | 626) && avp.data.len() > SHORTEST_KEY;
        let treatment = match secrecy(avp.id) {
            Some(secrecy) => Some(secrecy),
            None if is_bare_key && avp.id.vendor() == 0 => Some(Secrecy::Value),
            // As Failed-AVP does, or an AVP that is too long and has swallowed the next.
            None if holds_secret(&avp.raw[8..]) => Some(Secrecy::Group),
            None => (is_secret && !is_harmless(&avp)).then_some(Secrecy::Value),
        };
        let (header_len, data_len, whole) = (avp.header_len(), avp.data.len(), avp.raw.len());
        let (this, rest) = avps.split_at_mut(whole);
        match treatment {
            Some(Secrecy::Group) if depth < MAX_DEPTH => {
                let (data, padding) = this[header_len..].split_at_mut(data_len);
                blank_level(data, true, depth + 1);
                padding.fill(0);
            }
            Some(_) if has_vendor(this) => this[header_len..].fill(0),
            // Under a wrong flag, what passes for a vendor is the start of the key.
            Some(_) => this[8..].fill(0),
            None => {}
        }
        has_met_secret |= treatment.is_some();
        avps = rest;
    }
    // The header of the AVP that is at fault stays, unless it may really be the end of a key.
    let header_len = if avps.get(4).is_some_and(|flags| flags & 0x80 != 0) && has_vendor(avps) { 12 } else { 8 };
    let kept = if has_met_secret && secret_at(avps).is_none() { 0 } else { header_len.min(avps.len()) };
    avps[kept..].fill(0);
}

fn has_vendor(avp: &[u8]) -> bool {
    avp.get(8..12)
        .is_some_and(|vendor| [VENDOR_3GPP, VENDOR_ETSI].map(u32::to_be_bytes).iter().any(|own| own == vendor))
}

/// Whether the header of a secret AVP is anywhere in `data`.
fn holds_secret(data: &[u8]) -> bool {
    (0..data.len()).any(|start| {
        // Without a vendor there is little to go by, and 2 is a common value. So the length has to fit as well.
        secret_at(&data[start..])
            .is_some_and(|(id, length)| id.vendor() != 0 || (8 + SHORTEST_KEY..=data.len() - start).contains(&length))
    })
}

/// The id and the length, if `bytes` begin with the header of a secret AVP.
fn secret_at(bytes: &[u8]) -> Option<(AvpId, usize)> {
    let word = |index: usize| Some(u32::from_be_bytes(*bytes.get(4 * index..)?.first_chunk()?));
    let (code, [flags, length @ ..]) = (word(0)?, word(1)?.to_be_bytes());
    let id = if has_vendor(bytes) { AvpId::new(word(2)?, code) } else { AvpId::base(code) };
    let length = u32::from_be_bytes([0, length[0], length[1], length[2]]) as usize;
    (secrecy(id).is_some() && (id.vendor() != 0 || flags & 0xbf == 0)).then_some((id, length))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::codes::avp;
    use crate::wire::{Header, Writer};

    /// No other byte of these messages has this value.
    const KEY: u8 = 0xee;

    fn tgpp(code: u32) -> AvpId {
        AvpId::new(VENDOR_3GPP, code)
    }

    /// An MAA and an AIA in one, with `key` wherever a secret belongs.
    fn answer(key: u8) -> Vec<u8> {
        let (mut out, key) = (Vec::new(), [key; 16]);
        Writer::message(&mut out, Header { command: 303, ..Header::default() }, |avps| {
            avps.bytes(avp::SESSION_ID, "cscf;1").u32(avp::SERVER_ASSIGNMENT_TYPE, 2).u32(avp::RESULT_CODE, 2001);
            avps.group(tgpp(612), |item| {
                item.u32(tgpp(613), 1).bytes(tgpp(608), "Digest-AKAv1-MD5");
                [609, 610, 625, 626].into_iter().for_each(|code| _ = item.bytes(tgpp(code), key));
                item.group(tgpp(635), |digest| {
                    _ = digest.bytes(AvpId::base(104), "realm").bytes(AvpId::base(121), key)
                });
            });
            avps.bytes(avp::USER_NAME, "alice").group(tgpp(1413), |info| {
                info.group(tgpp(1414), |vector| (1447..=1450).for_each(|code| _ = vector.bytes(tgpp(code), key)));
            });
            avps.group(avp::FAILED_AVP, |failed| _ = failed.bytes(tgpp(1411), key));
            avps.group(avp::OC_OLR, |report| {
                _ = report.u32(avp::OC_REPORT_TYPE, 2).u32(avp::OC_VALIDITY_DURATION, 121)
            });
        });
        out
    }

    fn blanked(message: &[u8]) -> Vec<u8> {
        let mut copy = message.to_vec();
        blank_secrets(&mut copy);
        copy
    }

    #[test]
    fn in_a_sound_message_only_the_secrets_change() {
        assert_eq!(blanked(&answer(KEY)), answer(0));
    }

    #[test]
    fn members_of_a_secret_group_that_nobody_knows_are_secret() {
        let mut message = answer(0);
        Writer::extend(&mut message, 0, |avps| {
            avps.group(tgpp(612), |item| {
                _ = item.bytes(AvpId::new(99, 1), [KEY; 16]).bytes(AvpId::base(625), [KEY; 16])
            });
        });
        assert!(!blanked(&message).contains(&KEY));
    }

    #[test]
    fn no_wrong_byte_outside_the_keys_gives_one_away() {
        let sound = answer(KEY);
        for place in (0..sound.len()).filter(|&place| sound[place] != KEY) {
            for value in (0..=u8::MAX).filter(|&value| value != KEY) {
                let mut message = sound.clone();
                message[place] = value;
                // The Failed-AVP's only member is known as a secret by its own header alone.
                let is_disguised = !holds_secret(&message[sound.len() - 60..]);
                assert!(is_disguised || !blanked(&message).contains(&KEY), "byte {place} as {value}");
            }
        }
    }

    #[test]
    fn no_piece_of_a_message_gives_a_key_away() {
        let sound = answer(KEY);
        for cut in 0..sound.len() {
            assert!(!blanked(&sound[..cut]).contains(&KEY), "up to {cut}");
            assert!(!blanked(&sound[cut..]).contains(&KEY), "from {cut}");
        }
    }
}
