//! Identities and their canonical forms (TS 23.003 §13, RFC 3261 §19.1.4, RFC 3966).
//!
//! Instances of different releases hash these forms to choose a server, so they must not change. A canonical form is
//! its own canonical form, which lets the table try an identity as it came.

use memchr::{memchr, memchr2, memrchr};
use percent_encoding::percent_decode;

/// An identity as a request carries it: any bytes at all.
#[derive(Clone, Copy, Debug)]
pub enum Identity<'a> {
    /// User-Name: an IMPI, or an IMSI on S6a.
    Private(&'a [u8]),
    /// A SIP or tel URI. A `!` in it is just a character.
    Public(&'a [u8]),
    /// The stored pattern of a wildcarded PSI or IMPU, with its `!` marks.
    Wildcarded(&'a [u8]),
    /// In TBCD (TS 29.329 §6.3.2).
    Msisdn(&'a [u8]),
    External(&'a [u8]),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scheme {
    Sip,
    Sips,
    Tel,
    /// Ours, for the table.
    Imsi,
}

/// In either case.
#[inline]
pub(super) fn begins_with(text: impl AsRef<[u8]>, prefix: impl AsRef<[u8]>) -> bool {
    let prefix = prefix.as_ref();
    text.as_ref().get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

impl Scheme {
    /// The scheme, and what follows its colon.
    pub fn split(text: &[u8]) -> Option<(Scheme, &[u8])> {
        let schemes = [Scheme::Sip, Scheme::Tel, Scheme::Sips, Scheme::Imsi];
        let scheme = schemes.into_iter().find(|scheme| begins_with(text, scheme.text()))?;
        Some((scheme, &text[scheme.text().len()..]))
    }

    fn text(self) -> &'static [u8] {
        match self {
            Scheme::Sip => b"sip:",
            Scheme::Sips => b"sips:",
            Scheme::Tel => b"tel:",
            Scheme::Imsi => b"imsi:",
        }
    }
}

impl<'a> Identity<'a> {
    /// As a row spells it.
    pub fn from_text(text: &'a str) -> Self {
        Identity::from_bytes(text.trim().as_bytes())
    }

    pub(super) fn from_bytes(text: &'a [u8]) -> Self {
        match Scheme::split(without_brackets(text)) {
            Some((Scheme::Imsi, digits)) => Identity::Private(digits),
            Some(_) => Identity::Public(text),
            None => Identity::Private(text),
        }
    }

    /// Appends to `out`.
    pub fn write_canonical(&self, out: &mut Vec<u8>) {
        match *self {
            Identity::Private(name) | Identity::External(name) => write_name(name, out),
            Identity::Public(uri) => write_uri(uri, out),
            Identity::Wildcarded(pattern) => match write_pattern(pattern, out) {
                Some(_) => {}
                None => write_uri(pattern, out),
            },
            Identity::Msisdn(tbcd) => {
                out.extend_from_slice(b"tel:+");
                let nibbles = tbcd.iter().flat_map(|pair| [pair & 0xf, pair >> 4]).take_while(|&nibble| nibble != 0xf);
                out.extend(nibbles.map(|nibble| b"0123456789*#abc"[usize::from(nibble)]));
            }
        }
    }
}

/// Appends the canonical form of a wildcarded identity, and tells where in `out` its expression lies.
/// The outermost pair of `!` delimits that (TS 23.003 §13.5).
pub(super) fn write_pattern(pattern: &[u8], out: &mut Vec<u8>) -> Option<std::ops::Range<usize>> {
    let (scheme, rest) = Scheme::split(without_brackets(pattern)).filter(|(scheme, _)| *scheme != Scheme::Imsi)?;
    let (open, close) = memchr(b'!', rest).zip(memrchr(b'!', rest)).filter(|(open, close)| open < close)?;
    let (before, after) = (&rest[..open], &rest[close + 1..]);
    out.extend_from_slice(scheme.text());
    match scheme {
        Scheme::Tel if before.is_empty() => {}
        Scheme::Tel => write_global_number(before, out),
        _ => write_user(before, out),
    }
    let start = out.len() + 1;
    out.extend_from_slice(&rest[open..=close]);
    let expression = start..out.len() - 1;
    match scheme {
        Scheme::Tel => out.extend(digits(before_parameters(after))),
        _ => write_user_and_host(after, out),
    }
    Some(expression)
}

pub(super) fn without_brackets(uri: &[u8]) -> &[u8] {
    uri.strip_prefix(b"<").and_then(|inner| inner.strip_suffix(b">")).unwrap_or(uri)
}

pub(super) fn before_parameters(text: &[u8]) -> &[u8] {
    &text[..memchr2(b';', b'?', text).unwrap_or(text.len())]
}

/// A number without its escapes and visual separators.
pub(super) fn digits(number: &[u8]) -> impl Iterator<Item = u8> {
    let kept = percent_decode(number).filter(|byte| !matches!(byte, b'-' | b'.' | b'(' | b')' | b' '));
    // What would read as syntax the next time round cannot be part of a number.
    kept.map(|byte| if matches!(byte, b'%' | b';' | b'?') { b'_' } else { byte.to_ascii_lowercase() })
}

/// The realm ignores case (RFC 7542 §2.4).
fn write_name(name: &[u8], out: &mut Vec<u8>) {
    let realm = out.len() + memrchr(b'@', name).unwrap_or(name.len());
    out.extend_from_slice(name);
    out[realm..].make_ascii_lowercase();
}

fn write_uri(uri: &[u8], out: &mut Vec<u8>) {
    match Scheme::split(without_brackets(uri)) {
        Some((Scheme::Tel, rest)) => write_tel(rest, out),
        Some((scheme @ (Scheme::Sip | Scheme::Sips), rest)) => {
            out.extend_from_slice(scheme.text());
            write_user_and_host(rest, out);
        }
        _ => write_name(uri, out),
    }
}

/// Neither a parameter nor a header may hold an `@`, while the user part may hold `;` and `?`.
fn write_user_and_host(text: &[u8], out: &mut Vec<u8>) {
    let (user, host) = text.split_at(memrchr(b'@', text).unwrap_or(0));
    write_user(user, out);
    let start = out.len();
    out.extend_from_slice(before_parameters(host));
    out[start..].make_ascii_lowercase();
}

fn write_user(user: &[u8], out: &mut Vec<u8>) {
    if memchr(b'%', user).is_none() {
        return out.extend_from_slice(user);
    }
    for byte in percent_decode(user) {
        match byte {
            b'%' => out.extend_from_slice(b"%25"),
            byte => out.push(byte),
        }
    }
}

fn write_tel(text: &[u8], out: &mut Vec<u8>) {
    const CONTEXT: &[u8] = b"phone-context=";
    out.extend_from_slice(Scheme::Tel.text());
    let number = before_parameters(text);
    let context = text[number.len()..].split(|&byte| byte == b';').find(|parameter| begins_with(parameter, CONTEXT));
    match context.filter(|_| digits(number).next() != Some(b'+')) {
        // A local number is not the global number with the same digits.
        Some(context) => {
            out.extend(digits(number));
            out.push(b';');
            out.extend(context.iter().map(u8::to_ascii_lowercase));
        }
        None => write_global_number(number, out),
    }
}

/// Kamailio leaves the plus out.
fn write_global_number(number: &[u8], out: &mut Vec<u8>) {
    out.push(b'+');
    match number.strip_prefix(b"+").unwrap_or(number) {
        plain if plain.iter().all(u8::is_ascii_digit) => out.extend_from_slice(plain),
        _ => out.extend(digits(number).skip_while(|&byte| byte == b'+')),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn canonical(identity: Identity) -> Vec<u8> {
        let mut out = Vec::new();
        identity.write_canonical(&mut out);
        out
    }

    #[test]
    fn spellings_of_one_identity_meet() {
        for (given, expected) in [
            ("Alice@IMS.Example.org", "Alice@ims.example.org"),
            ("a%41@x", "a%41@x"),
            ("SIP:Alice@IMS.example.org;user=phone;lr?subject=x", "sip:Alice@ims.example.org"),
            ("<sips:%61lice@x:5061>", "sips:alice@x:5061"),
            ("sip:a;b?c@x", "sip:a;b?c@x"),
            ("sip:100%@x", "sip:100%25@x"),
            ("sip:%2541@x", "sip:%2541@x"),
            ("sip:Conference.Example;lr", "sip:conference.example"),
            ("TEL:+49-(30)-123.45;npdi", "tel:+493012345"),
            ("tel:493012345", "tel:+493012345"),
            ("tel:%2B4930", "tel:+4930"),
            ("tel:+4930;phone-context=x", "tel:+4930"),
            ("tel:12-34;ext=1;Phone-Context=Example.org", "tel:1234;phone-context=example.org"),
            (" imsi:262011234567890 ", "262011234567890"),
        ] {
            assert_eq!(String::from_utf8_lossy(&canonical(Identity::from_text(given))), expected);
        }
    }

    #[test]
    fn an_msisdn_is_a_tel_uri() {
        assert_eq!(canonical(Identity::Msisdn(&[0x94, 0x03, 0x21, 0xf3])), b"tel:+4930123");
        assert_eq!(canonical(Identity::Msisdn(&[0x94, 0x03])), b"tel:+4930");
    }

    #[test]
    fn a_pattern_keeps_its_expression_untouched() {
        for (given, expected) in [
            ("SIP:R%6fom-![A-Z]?;%41!x!-B@IMS.org;lr", "sip:Room-![A-Z]?;%41!x!-B@ims.org"),
            ("tel:49-30!(1|2).*!-9;npdi", "tel:+4930!(1|2).*!9"),
            ("sip:only!one@X", "sip:only!one@x"),
        ] {
            assert_eq!(String::from_utf8_lossy(&canonical(Identity::Wildcarded(given.as_bytes()))), expected);
        }
    }

    proptest! {
        #[test]
        fn a_canonical_form_is_its_own(uri in "<?(sip:|SIPS:|tel:|)([aB1+@;?%!>.-]|%25|%40|%3b|%2b|;phone-context=){0,9}") {
            let once = canonical(Identity::Public(uri.as_bytes()));
            prop_assert_eq!(canonical(Identity::Public(&once)), once);
        }
    }
}
