//! Which identities a row is for.

use std::fmt;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::error::personal;
use super::identity::{Identity, Scheme, before_parameters, digits, without_brackets, write_pattern};
use super::number::{MAX_DIGITS, Number, Plan};

/// In bytes. A longer identity in a request matches no wildcard.
pub(super) const MAX_IDENTITY: usize = 512;

/// Displays in the one spelling that all spellings of it share, and parses back from that.
#[derive(Debug, PartialEq)]
pub(super) enum Selector<'a> {
    /// A canonical identity, or `imsi:` and digits.
    Exact(&'a [u8]),
    Rule(Rule),
}

/// Stands for many identities.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Rule {
    Range(Number, Number),
    Prefix(Number),
    Wildcard(Wildcard),
}

/// All three parts are canonical.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Wildcard {
    pub before: Box<[u8]>,
    pub expression: Box<str>,
    pub after: Box<[u8]>,
}

impl<'a> Selector<'a> {
    pub fn parse(text: &str, buffer: &'a mut Vec<u8>) -> Result<Selector<'a>, String> {
        buffer.clear();
        let parsed = match Scheme::split(without_brackets(text.as_bytes())) {
            _ if text.is_empty() => return Err("the identity is missing".into()),
            _ if text.len() > MAX_IDENTITY => Err(format!("is longer than {MAX_IDENTITY} bytes")),
            _ if !text.is_ascii() && text.chars().any(is_unreadable) => {
                Err("holds an invisible or damaged character; type it again".into())
            }
            Some((Scheme::Imsi, rest)) => parse_numbers(Plan::Imsi, rest, buffer),
            Some((_, rest)) if holds(rest, |byte| byte == b'!') && has_two_marks(rest) => parse_wildcard(text, buffer),
            Some((Scheme::Tel, rest)) => parse_tel(text, rest, buffer),
            Some((_, rest)) => parse_sip(text, rest, buffer),
            None => parse_private(text, buffer),
        };
        parsed.map_err(|cause| format!("{} {cause}", personal(text)))
    }
}

/// Does not stop at the first, so that it compiles to vector instructions.
#[inline]
pub(super) fn holds(text: &[u8], test: impl Fn(u8) -> bool) -> bool {
    text.iter().fold(false, |found, &byte| found | test(byte))
}

fn has_two_marks(text: &[u8]) -> bool {
    memchr::memchr_iter(b'!', text).nth(1).is_some()
}

fn is_unreadable(character: char) -> bool {
    let is_invisible = matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{feff}');
    let is_blank = character.is_whitespace() && character != ' ';
    is_invisible || is_blank || character.is_control() || character == char::REPLACEMENT_CHARACTER
}

#[inline]
fn is_stray(byte: u8) -> bool {
    (byte <= b' ') | (byte == b'"') | (byte == b'<') | (byte == b'>') | (byte == 0x7f)
}

const STRAY: &str = "holds a space, a quote, a bracket or a control character; give one bare identity a row";
const NO_STAR: &str = "has a *, which ends only a tel: or imsi: prefix; a wildcard is written sip:name-!.*!@domain";

fn parse_private<'a>(text: &str, buffer: &'a mut Vec<u8>) -> Result<Selector<'a>, String> {
    let bytes = text.as_bytes();
    let is_odd = |byte| is_stray(byte) | (byte == b':') | (byte == b'*') | (byte == b'!');
    if !holds(bytes, |byte| byte == b'@') {
        refuse_rounded(bytes)?;
        // S6a's User-Name is a bare IMSI. With fewer digits it has lost its zeros, or is a telephone number.
        let is_imsi = (MAX_DIGITS - 1..=MAX_DIGITS).contains(&bytes.len()) && bytes.iter().all(u8::is_ascii_digit);
        if !is_imsi && !text.chars().any(char::is_alphabetic) {
            return Err("could be a telephone number or an IMSI; start it with tel:+ or imsi:".into());
        }
    }
    if holds(bytes, is_odd) {
        if text.contains(':') {
            return Err("has an unknown scheme; use sip:, sips:, tel:, imsi: or, for a private identity, none".into());
        } else if holds(bytes, is_stray) {
            return Err(STRAY.into());
        } else if has_two_marks(bytes) {
            return Err("is a private identity, and only a sip: or tel: identity can be a wildcard".into());
        } else if text.contains('*') {
            return Err(NO_STAR.into());
        }
    }
    if text.starts_with(['@', '#']) || text.ends_with('@') {
        return Err("is not of the form user@realm".into());
    }
    Identity::Private(bytes).write_canonical(buffer);
    Ok(Selector::Exact(buffer))
}

fn parse_sip<'a>(text: &str, rest: &[u8], buffer: &'a mut Vec<u8>) -> Result<Selector<'a>, String> {
    let (user, host) = memchr::memrchr(b'@', rest).map_or((None, rest), |at| (Some(&rest[..at]), &rest[at + 1..]));
    if holds(rest, is_stray) {
        return Err(STRAY.into());
    } else if user.is_some_and(|user| user.ends_with(b"*")) || holds(host, |byte| byte == b'*') {
        return Err(NO_STAR.into());
    } else if user.is_some_and(<[u8]>::is_empty) || matches!(host.first(), None | Some(b';' | b'?')) {
        return Err("is not of the form sip:user@domain".into());
    } else if holds(host, |byte| byte == b'!') {
        return Err("has a ! in its domain".into());
    }
    Identity::Public(text.as_bytes()).write_canonical(buffer);
    Ok(Selector::Exact(buffer))
}

fn parse_tel<'a>(text: &str, rest: &[u8], buffer: &'a mut Vec<u8>) -> Result<Selector<'a>, String> {
    let number = before_parameters(rest);
    if number.len() < rest.len() {
        Identity::Public(text.as_bytes()).write_canonical(buffer);
        if !buffer.starts_with(b"tel:+") {
            let is_dialled = digits(number).all(|byte| byte.is_ascii_hexdigit() || byte == b'*' || byte == b'#');
            let is_sound = is_dialled && !holds(buffer, is_stray) && !buffer.contains(&b'!');
            return if is_sound { Ok(Selector::Exact(buffer)) } else { Err("is not a local number".into()) };
        }
        buffer.clear();
    }
    parse_numbers(Plan::Tel, number, buffer)
}

fn parse_numbers<'a>(plan: Plan, text: &[u8], buffer: &'a mut Vec<u8>) -> Result<Selector<'a>, String> {
    if let Some(start) = text.strip_suffix(b"*") {
        return Ok(Selector::Rule(Rule::Prefix(parse_number(plan, start)?)));
    }
    let whole = |text| match parse_number(plan, text)? {
        number if number.length() == 0 => Err("has no digits".to_string()),
        number => Ok(number),
    };
    let Some(dots) = text.windows(2).position(|pair| pair == b"..") else {
        whole(text)?.write(buffer);
        return Ok(Selector::Exact(buffer));
    };
    let last = text[dots + 2..].trim_ascii();
    let scheme = if plan == Plan::Tel { Scheme::Tel } else { Scheme::Imsi };
    let last = Scheme::split(last).filter(|(repeated, _)| *repeated == scheme).map_or(last, |(_, rest)| rest);
    match (whole(&text[..dots])?, whole(last)?) {
        (first, last) if first.length() != last.length() => {
            Err(format!("has ends of {} and {} digits; write both in full", first.length(), last.length()))
        }
        (first, last) if first > last => Err("ends before it starts".into()),
        (first, last) => Ok(Selector::Rule(Rule::Range(first, last))),
    }
}

fn parse_number(plan: Plan, text: &[u8]) -> Result<Number, String> {
    let mut rest = digits(text).peekable();
    rest.next_if(|&byte| byte == b'+' && plan == Plan::Tel);
    // Taken for a visual separator, the point would multiply the number by ten.
    let is_decimal = text.len() > 2 && text.ends_with(b".0") && memchr::memchr_iter(b'.', text).count() == 1;
    match Number::new(plan, rest) {
        Some(_) if is_decimal => Err("ends in .0, as if a spreadsheet had made it a decimal; remove that".into()),
        Some(number) => Ok(number),
        None => refuse_rounded(text).and(Err(format!("is not a number of at most {MAX_DIGITS} digits"))),
    }
}

/// Such as 2.62E+14.
pub(super) fn refuse_rounded(text: &[u8]) -> Result<(), String> {
    let text = String::from_utf8_lossy(text).replace(',', ".");
    if text.contains(['e', 'E']) && text.parse::<f64>().is_ok() {
        return Err("is a number that a spreadsheet has rounded; format the column as text and export it again".into());
    }
    Ok(())
}

fn parse_wildcard<'a>(text: &str, buffer: &mut Vec<u8>) -> Result<Selector<'a>, String> {
    let place = write_pattern(text.as_bytes(), buffer).ok_or("is not a wildcard")?;
    let (before, after) = (&buffer[..place.start - 1], &buffer[place.end + 1..]);
    if let Some(start) = before.strip_prefix(b"tel:") {
        if !start.iter().skip(1).chain(after).all(u8::is_ascii_digit) {
            return Err("may have only digits outside its ! marks".into());
        }
    } else if !after.contains(&b'@') || after.ends_with(b"@") {
        return Err("must have its ! marks in the user part, as in sip:room-![0-9]+!@domain".into());
    }
    let expression = String::from_utf8_lossy(&buffer[place]).into();
    Ok(Selector::Rule(Rule::Wildcard(Wildcard { before: before.into(), expression, after: after.into() })))
}

impl Wildcard {
    /// As [`Identity::Wildcarded`] has it.
    pub fn canonical(&self) -> Vec<u8> {
        [&self.before, &b"!"[..], self.expression.as_bytes(), b"!", &self.after].concat()
    }
}

/// Writes all or part of a canonical SIP URI, escaping what a row would read as syntax.
fn write_escaped(f: &mut fmt::Formatter, text: &[u8], has_host: bool) -> fmt::Result {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'!').add(b'*').add(b'@');
    let (user, host) = text.split_at(if has_host { memchr::memrchr(b'@', text).unwrap_or(0) } else { text.len() });
    write!(f, "{}{}", percent_encode(user, ESCAPED), String::from_utf8_lossy(host))
}

impl fmt::Display for Selector<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Selector::Exact(uri) if uri.starts_with(b"sip:") || uri.starts_with(b"sips:") => {
                write_escaped(f, uri, true)
            }
            Selector::Exact(other) => f.write_str(&String::from_utf8_lossy(other)),
            Selector::Rule(rule) => rule.fmt(f),
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Rule::Range(first, last) => write!(f, "{first}..{}", last.to_string().split(':').next_back().unwrap_or("")),
            Rule::Prefix(start) => write!(f, "{start}*"),
            Rule::Wildcard(Wildcard { before, expression, after }) => {
                write_escaped(f, before, false)?;
                write!(f, "!{expression}!")?;
                write_escaped(f, after, true)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_form_has_one_spelling() {
        for (given, expected) in [
            ("Bob@X.org", "Bob@x.org"),
            ("001010000000001", "001010000000001"),
            ("SIP:a%21b%21@X;lr", "sip:a%21b%21@x"),
            ("tel:49 30-1;npdi", "tel:+49301"),
            ("tel:7;phone-context=X", "tel:7;phone-context=x"),
            ("tel:+49-40*", "tel:+4940*"),
            ("IMSI:00101*", "imsi:00101*"),
            ("tel:+4910 .. tel:4919", "tel:+4910..+4919"),
            ("imsi:0010..0019", "imsi:0010..0019"),
            ("sip:r-![0-9]{1,3}!@X", "sip:r-![0-9]{1,3}!@x"),
            ("tel:4930!.*!", "tel:+4930!.*!"),
        ] {
            assert_eq!(Selector::parse(given, &mut Vec::new()).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn what_is_doubtful_is_refused() {
        for (given, cause) in [
            ("2.62E+14", "spreadsheet"),
            ("imsi:2,62011e14", "spreadsheet"),
            ("tel:4.93E+11", "spreadsheet"),
            ("tel:493012345.0", "decimal"),
            ("+493012345", "tel:+ or imsi:"),
            ("1010000000001", "tel:+ or imsi:"),
            ("mailto:a@x", "unknown scheme"),
            ("a b@x", "a space"),
            ("a\u{200b}b@x", "invisible"),
            ("sip:*@x", "a wildcard is written"),
            ("*@x", "a wildcard is written"),
            ("a!.*!@x", "only a sip: or tel:"),
            ("sip:a@", "sip:user@domain"),
            ("sip:a@!.*!", "user part"),
            ("tel:+", "no digits"),
            ("tel:+1234567890123456", "at most 15"),
            ("tel:+491000..1999", "6 and 4 digits"),
            ("imsi:29..20", "ends before"),
        ] {
            let error = Selector::parse(given, &mut Vec::new()).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }

    proptest! {
        #[test]
        fn the_spelling_parses_back(text in "(sip:|tel:|imsi:|)([aB12+@;%!*é.]|%21|%40|%ff|@x|;phone-context=){1,8}") {
            if let Ok(selector) = Selector::parse(&text, &mut Vec::new()) {
                let mut buffer = Vec::new();
                prop_assert_eq!(Selector::parse(&selector.to_string(), &mut buffer), Ok(selector));
            }
        }
    }
}
