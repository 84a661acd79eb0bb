//! Telephone numbers and IMSIs, and how an identity yields one.

use std::fmt;

use memchr::memrchr;

use super::identity::{Identity, before_parameters, digits};

/// Of both E.164 and an IMSI.
pub(super) const MAX_DIGITS: usize = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Plan {
    Tel,
    Imsi,
}

/// Plan, count of digits and value in one integer, so that the numbers of a range are consecutive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Number(pub u64);

const LENGTH_SHIFT: u32 = 52;
const PLAN_SHIFT: u32 = 56;

impl Number {
    /// `None` for anything but at most [`MAX_DIGITS`] digits.
    pub fn new(plan: Plan, digits: impl IntoIterator<Item = u8>) -> Option<Number> {
        let (mut value, mut length) = (0, 0);
        for digit in digits {
            if !digit.is_ascii_digit() || length == MAX_DIGITS {
                return None;
            }
            (value, length) = (value * 10 + u64::from(digit - b'0'), length + 1);
        }
        Some(Number::from_parts(plan, length, value))
    }

    /// The number that `tel:` or `imsi:` rows know the identity by.
    pub fn of(identity: Identity, canonical: &[u8]) -> Option<Number> {
        let number = match identity {
            Identity::Wildcarded(_) | Identity::External(_) => None,
            Identity::Private(_) if canonical.contains(&b'@') => derived_imsi(canonical),
            Identity::Private(_) => Number::new(Plan::Imsi, canonical.iter().copied()),
            Identity::Public(_) | Identity::Msisdn(_) => match canonical.strip_prefix(b"tel:+") {
                Some(digits) => Number::new(Plan::Tel, digits.iter().copied()),
                None => of_sip(without_sip(canonical)?),
            },
        };
        number.filter(|number| number.length() > 0)
    }

    /// What the digits of `digits@domain` stand for if no row takes the identity as it is. Open5GS, PyHSS and FHoSS
    /// issue numbers without a plus, and IMSIs in front of the operator's own domain.
    pub fn guess(identity: Identity, canonical: &[u8]) -> Option<Number> {
        let address = match identity {
            Identity::Public(_) => without_sip(canonical)?,
            Identity::Private(_) => canonical,
            _ => return None,
        };
        let (user, realm) = address.split_at(memrchr(b'@', address)?);
        let user = before_parameters(user);
        let is_imsi = user.len() == MAX_DIGITS
            || user.len() == MAX_DIGITS - 1 && country_of(realm).is_some_and(|country| user.starts_with(country));
        let plan = if is_imsi { Plan::Imsi } else { Plan::Tel };
        Number::new(plan, user.iter().copied())
            .filter(|number| number.length() > 0 && (is_imsi || matches!(identity, Identity::Public(_))))
    }

    pub fn all_of(identity: Identity, canonical: &[u8]) -> [Option<Number>; 2] {
        [Number::of(identity, canonical), Number::guess(identity, canonical)]
    }

    fn from_parts(plan: Plan, length: usize, value: u64) -> Number {
        Number((plan as u64) << PLAN_SHIFT | (length as u64) << LENGTH_SHIFT | value)
    }

    pub fn plan(self) -> Plan {
        if self.0 >> PLAN_SHIFT == Plan::Tel as u64 { Plan::Tel } else { Plan::Imsi }
    }

    pub fn length(self) -> usize {
        (self.0 >> LENGTH_SHIFT & 0xf) as usize
    }

    fn value(self) -> u64 {
        self.0 & ((1 << LENGTH_SHIFT) - 1)
    }

    /// Itself, and then each shorter prefix down to the empty one.
    pub fn prefixes(self) -> impl Iterator<Item = Number> {
        std::iter::successors(Some(self), |longer| {
            Some(Number::from_parts(longer.plan(), longer.length().checked_sub(1)?, longer.value() / 10))
        })
    }

    /// Appends it as a row spells it.
    pub fn write(self, out: &mut Vec<u8>) {
        out.extend_from_slice(if self.plan() == Plan::Tel { b"tel:+" } else { b"imsi:" });
        let start = out.len();
        out.extend(self.prefixes().take(self.length()).map(|prefix| b'0' + (prefix.value() % 10) as u8));
        out[start..].reverse();
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        f.write_str(&String::from_utf8_lossy(&text))
    }
}

fn without_sip(canonical: &[u8]) -> Option<&[u8]> {
    canonical.strip_prefix(b"sip:").or_else(|| canonical.strip_prefix(b"sips:"))
}

/// The MCC of `@ims.mnc<MNC>.mcc<MCC>.3gppnetwork.org`.
fn country_of(realm: &[u8]) -> Option<&[u8; 3]> {
    realm.strip_prefix(b"@ims.")?.strip_suffix(b".3gppnetwork.org")?.last_chunk()
}

fn of_sip(address: &[u8]) -> Option<Number> {
    match address.strip_prefix(b"+") {
        Some(rest) => Number::new(Plan::Tel, digits(before_parameters(&rest[..memrchr(b'@', rest)?]))),
        None => derived_imsi(address),
    }
}

/// `<IMSI>@ims.mnc<MNC>.mcc<MCC>.3gppnetwork.org` (TS 23.003 §13.3).
fn derived_imsi(name: &[u8]) -> Option<Number> {
    let (user, realm) = name.split_at(memrchr(b'@', name)?);
    let country = country_of(realm)?;
    // Open5GS and PyHSS also put telephone numbers, without a plus, in front of this domain.
    let is_imsi = user.len() >= MAX_DIGITS - 1 || user.starts_with(country);
    Number::new(Plan::Imsi, user.iter().copied()).filter(|_| is_imsi)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn identities_yield_their_numbers() {
        for (text, expected) in [
            ("tel:+49-30", Some("tel:+4930")),
            ("sip:+49-30;npdi@x;user=phone", Some("tel:+4930")),
            ("001010000000001", Some("imsi:001010000000001")),
            ("262011234567890@IMS.mnc001.mcc262.3gppnetwork.org", Some("imsi:262011234567890")),
            ("sip:262011234567890@ims.nid1.mnc001.mcc262.3gppnetwork.org", Some("imsi:262011234567890")),
            ("sip:493012345@ims.mnc001.mcc262.3gppnetwork.org", None),
            ("262011234567890@ims.example.org", None),
            ("sip:4930@x", None),
            ("tel:30;phone-context=+49", None),
            ("tel:+1234567890123456", None),
            ("tel:+", None),
        ] {
            let (identity, mut canonical) = (Identity::from_text(text), Vec::new());
            identity.write_canonical(&mut canonical);
            assert_eq!(
                Number::of(identity, &canonical).map(|number| number.to_string()).as_deref(),
                expected,
                "{text}"
            );
        }
    }
}
