//! Rows that are valid, but will hardly match what their author meant.

use super::identity::{Scheme, before_parameters, digits, without_brackets};
use super::number::MAX_DIGITS;
use super::selector::{Rule, Selector, holds};

/// How databases, data frames and people write that there is no value.
#[inline]
pub(super) fn is_null(text: &str) -> bool {
    const WORDS: [&str; 12] =
        ["null", "\\N", "n/a", "na", "none", "nil", "nan", "-", "(null)", "<null>", "<na>", "undefined"];
    text.len() <= 9 && (text.is_empty() || WORDS.iter().any(|word| text.eq_ignore_ascii_case(word)))
}

/// The likely meaning, to follow the quoted `text` that was read as `selector`.
#[inline]
pub(super) fn doubt(text: &str, selector: &Selector) -> Option<&'static str> {
    let (scheme, rest) = match Scheme::split(without_brackets(text.as_bytes())) {
        Some((scheme, rest)) => (Some(scheme), rest),
        None => (None, text.as_bytes()),
    };
    match (scheme, selector) {
        (_, Selector::Rule(Rule::Wildcard(_))) => None,
        (Some(Scheme::Tel), _) => of_number(rest, selector),
        (Some(Scheme::Imsi), Selector::Rule(Rule::Prefix(_))) => None,
        (Some(Scheme::Imsi), Selector::Rule(Rule::Range(first, _))) => {
            (first.length() < SHORTEST_IMSI).then_some(SHORT)
        }
        (Some(Scheme::Imsi), _) => (digits(rest).count() < SHORTEST_IMSI).then_some(SHORT),
        (None, _) if is_null(text) => Some("is taken as a user's name; remove the row if it stands for no value"),
        _ => of_name(rest, scheme.is_some()),
    }
}

pub(super) const SHORTEST_IMSI: usize = MAX_DIGITS - 1;
const SHORT: &str = "is too short for an IMSI; a spreadsheet may have dropped its leading zeros";
const SEVERAL: &str = "is taken as one identity; give each of them a row";
pub(super) const NATIONAL: &str =
    "starts with 0, so it matches only requests that do; numbers are usually sent with their country code first";

fn of_number(rest: &[u8], selector: &Selector) -> Option<&'static str> {
    let number = before_parameters(rest);
    let is_local = matches!(selector, Selector::Exact(canonical) if !canonical.starts_with(b"tel:+"));
    let halves = |mark| {
        let at = memchr::memchr(mark, number)?;
        Some((number[..at].strip_prefix(b"+").unwrap_or(&number[..at]).trim_ascii(), number[at + 1..].trim_ascii()))
    };
    let are_alike = |(a, b): (&[u8], &[u8])| {
        a.len() == b.len() && a.len() >= 4 && a[..2] == b[..2] && a.iter().chain(b).all(u8::is_ascii_digit)
    };
    let is_identity = |piece: &[u8]| {
        Scheme::split(piece).is_some() || piece.first().is_some_and(|&byte| byte == b'+' || byte.is_ascii_digit())
    };
    if rest[number.len()..].split(|&byte| byte == b';').any(|piece| is_identity(piece.trim_ascii())) {
        Some(SEVERAL)
    } else if halves(b'-').is_some_and(are_alike) {
        Some("is taken as one long number; write a range with two dots, as in tel:+4910..+4919")
    } else if halves(b' ').is_some_and(are_alike) {
        Some(SEVERAL)
    } else if halves(b'.').is_some_and(|(whole, rest)| rest == b"00" && whole.iter().all(u8::is_ascii_digit)) {
        Some("is taken with the two zeros; remove them if a spreadsheet has made it a decimal")
    } else if number.windows(3).any(|part| part == b"(0)") {
        Some("is taken with the 0, which requests do not have after a country code")
    } else {
        (!is_local && digits(number).find(|&byte| byte != b'+') == Some(b'0')).then_some(NATIONAL)
    }
}

/// Of a private identity, or of what follows `sip:`.
#[inline]
fn of_name(name: &[u8], is_sip: bool) -> Option<&'static str> {
    let signs = name.iter().fold(0u16, |count, &byte| count + u16::from(byte == b'@'));
    let is_odd = |byte| matches!(byte, b',' | b';' | b'|' | b'[' | b'*' | b'!' | b'\\');
    if signs == 1 && !holds(name, is_odd) && !name.ends_with(b".") && (is_sip || name[0] != b'+') {
        return None;
    }
    let pieces = name.split(|byte| matches!(byte, b',' | b';' | b'|'));
    let count = name.iter().filter(|byte| byte.is_ascii_digit()).count();
    if signs > 1 || pieces.skip(1).any(|piece| Scheme::split(piece).is_some()) {
        Some(SEVERAL)
    } else if holds(before_parameters(name), |byte| matches!(byte, b'[' | b'*' | b'!' | b'\\')) && !name.ends_with(b"]")
    {
        Some("is taken letter by letter; a wildcard is written sip:name-![0-9]+!@domain")
    } else if name.ends_with(b".") || name.ends_with(b",") {
        Some("ends in punctuation, which requests do not")
    } else if signs == 1 {
        (!is_sip && name[0] == b'+').then_some("is taken as a private identity; a public one starts with sip:")
    } else if is_sip {
        (!name.contains(&b'.')).then_some("has no domain; write sip:user@domain, or tel:+ for a number")
    } else {
        (count >= 7 && count < name.len()).then_some("is taken as a user's name; start a number with tel:+ or imsi:")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn doubt_of(text: &str) -> Option<&'static str> {
        doubt(text, &Selector::parse(text, &mut Vec::new()).unwrap())
    }

    #[test]
    fn likely_mistakes_are_named() {
        for (text, meaning) in [
            ("tel:+4910000-4919999", "two dots"),
            ("tel:+4930123;tel:+4930124", "each of them"),
            ("tel:+4930123; +4930124", "each of them"),
            ("tel:4930123 4930124", "each of them"),
            ("sip:a@x,sip:b@x", "each of them"),
            ("sip:a@x;tel:+4930", "each of them"),
            ("a@x|b@x", "each of them"),
            ("tel:03012345", "country code"),
            ("tel:004930*", "country code"),
            ("tel:+49(0)3012345", "with the 0"),
            ("tel:493012345.00", "decimal"),
            ("NULL", "no value"),
            ("N/A", "no value"),
            ("\\N", "no value"),
            ("imsi:1010000000001", "leading zeros"),
            ("imsi:1010000000000..1010000000099", "leading zeros"),
            ("imsi-001010000000001", "imsi:"),
            ("+493012345@x", "sip:"),
            ("sip:493012345", "no domain"),
            ("sip:room-[0-9]+@x", "wildcard"),
            ("sip:a@ims.example.org.", "punctuation"),
        ] {
            assert!(doubt_of(text).is_some_and(|doubt| doubt.contains(meaning)), "{text}: {:?}", doubt_of(text));
        }
    }

    #[test]
    fn ordinary_rows_are_not_doubted() {
        let rows = "alice alice@x sip:+4930@x;user=phone sip:conference.example sip:a@[::1] tel:+49-30-12345 \
            tel:+1-555-0100;npdi tel:030;phone-context=x tel:+4910..+4919 imsi:00101* imsi:001010000000001 \
            001010000000001 sip:r-![0-9]+!@x";
        rows.split(' ').for_each(|text| assert_eq!(doubt_of(text), None, "{text}"));
    }
}
