//! The identities in a cell of a subscriber's row, as databases and spreadsheets write them.

use crate::subscribers::doubts::{SHORTEST_IMSI, is_null};
use crate::subscribers::error::personal;
use crate::subscribers::identity::{Scheme, begins_with, without_brackets};
use crate::subscribers::selector::{holds, refuse_rounded};

/// What a column takes a value without a scheme for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Imsi,
    Number,
    Private,
    Public,
}

#[inline]
pub(super) fn trim(field: &str) -> &str {
    let is_plain = |byte: &u8| (b'#'..=b'~').contains(byte) && !matches!(byte, b'\'' | b'=');
    if field.as_bytes().first().is_none_or(is_plain) && field.as_bytes().last().is_none_or(is_plain) {
        return field;
    }
    // DOS ends a file with 0x1a.
    let is_padding =
        |character: char| character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\x1a');
    let field = field.trim_matches(is_padding);
    // Quotes after a space, and the ways to keep a spreadsheet from reading a number.
    let marks = [("\"", "\""), ("=\"", "\""), ("'", "'"), ("'", "")];
    marks.iter().find_map(|(open, close)| field.strip_prefix(open)?.strip_suffix(close)).unwrap_or(field).trim()
}

#[inline]
pub(super) fn is_digits(text: &str) -> bool {
    !text.is_empty() && !holds(text.as_bytes(), |byte| !byte.is_ascii_digit())
}

#[inline]
fn is_separator(byte: u8) -> bool {
    (byte <= b' ') | (byte == b',') | (byte == b';') | (byte == b'|') | (byte == b'"')
}

/// Gives `each` the values of a trimmed cell. They may be in a list of JSON, Python or PostgreSQL.
#[inline]
pub(super) fn split(cell: &str, mut each: impl FnMut(&str) -> Result<(), String>) -> Result<(), String> {
    let brackets = [('[', ']'), ('{', '}')].into_iter();
    let list = brackets.filter_map(|(open, close)| cell.strip_prefix(open)?.strip_suffix(close)).next();
    if list.is_none() && !holds(cell.as_bytes(), is_separator) {
        return if is_null(cell) { Ok(()) } else { each(cell) };
    }
    let cell = list.unwrap_or(cell);
    let values = if cell.contains(['@', ':']) { addresses(cell) } else { numbers(cell)? };
    values.into_iter().map(trim).filter(|value| !is_null(value)).try_for_each(each)
}

fn numbers(cell: &str) -> Result<Vec<&str>, String> {
    let refused = |cause| format!("{} {cause}", personal(cell));
    refuse_rounded(cell.as_bytes()).map_err(refused)?;
    let count = |text: &str| text.bytes().filter(u8::is_ascii_digit).count();
    let pieces = cell.split([',', ';', '|', '"', '\n', '\r', '\t']).map(trim).filter(|piece| !is_null(piece));
    let mut values = Vec::new();
    for piece in pieces {
        // Spaces also stand within one number, but there between shorter groups.
        match piece.split_whitespace().all(|word| count(word) >= 7) {
            true => values.extend(piece.split_whitespace()),
            false => values.push(piece),
        }
    }
    if values.len() > 1 && values.iter().any(|value| is_digits(value) && value.len() <= 3) {
        return Err(refused("is a number that a spreadsheet has grouped; format the column as text".into()));
    }
    Ok(values)
}

/// A separator may also belong to a wildcard's expression, and `;` may start a parameter.
fn addresses(mut rest: &str) -> Vec<&str> {
    let piece_length = |text: &str| text.bytes().position(is_separator).unwrap_or(text.len());
    let mut values = Vec::new();
    while !rest.is_empty() {
        let mut end = piece_length(rest);
        while end < rest.len() {
            let (value, next) = (&rest[..end], &rest[end + 1..][..piece_length(&rest[end + 1..])]);
            let is_in_expression = value.matches('!').count() % 2 == 1 && rest[end..].contains('!');
            let starts_value =
                has_scheme(next) || next.starts_with(|first: char| first == '+' || first.is_ascii_digit());
            let lacks_domain = !value.contains('@') && begins_with(value, "sip");
            let is_parameter = rest[end..].starts_with(';') && has_scheme(value) && !starts_value && !next.is_empty();
            let is_digit_group =
                rest[end..].starts_with(' ') && !value.contains('@') && next.len() < 7 && is_digits(next);
            if !(is_in_expression || is_parameter && (lacks_domain || !next.contains('@')) || is_digit_group) {
                break;
            }
            end += 1 + next.len();
        }
        values.push(&rest[..end]);
        rest = rest.get(end + 1..).unwrap_or_default();
    }
    values
}

#[inline]
fn has_scheme(value: &str) -> bool {
    Scheme::split(without_brackets(value.as_bytes())).is_some() || value.starts_with('<')
}

/// The scheme that a value lacks, and the rest. `None` for zeros, which stand for no number.
#[inline]
pub(super) fn complete(kind: Kind, value: &str) -> Option<(&'static str, &str)> {
    let without = |prefix: &str| value.get(prefix.len()..).filter(|_| begins_with(value, prefix));
    if has_scheme(value) {
        return Some(("", without("sip:").filter(|_| kind == Kind::Private).unwrap_or(value)));
    } else if memchr::memchr(b'@', value.as_bytes()).is_some() {
        return Some((if matches!(kind, Kind::Imsi | Kind::Private) { "" } else { "sip:" }, value));
    }
    // A SUPI or GPSI (TS 29.571 §5.3.2), and a column that a data frame has made decimal for its empty cells.
    let value = without("imsi-").or_else(|| without("msisdn-")).unwrap_or(value);
    let value =
        [".0", ".00"].iter().find_map(|end| value.strip_suffix(end).filter(|own| is_digits(own))).unwrap_or(value);
    match kind {
        _ if value.bytes().all(|byte| byte == b'0') => None,
        Kind::Imsi => Some(("imsi:", value)),
        Kind::Private => Some((if is_digits(value) { "imsi:" } else { "" }, value)),
        Kind::Number | Kind::Public => Some(("tel:", value)),
    }
}

/// Of an IMSI's digits. No country's code starts with 1 or 8, and only those for tests start with zeros (ITU-T E.212).
#[inline]
pub(super) fn has_lost_zeros(digits: &[u8]) -> bool {
    digits.len() < SHORTEST_IMSI
        || digits.len() == SHORTEST_IMSI && matches!(digits, [b'1' | b'8', ..] | [b'0', b'1'..=b'9', ..])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(cell: &str) -> Result<String, String> {
        let mut found = Vec::new();
        split(cell, |value| {
            found.push(value.to_string());
            Ok(())
        })?;
        Ok(found.join(" / "))
    }

    #[test]
    fn a_cell_is_split_into_its_values() {
        for (cell, expected) in [
            ("NULL", ""),
            ("[]", ""),
            ("4930123,4930124; 4930125|NULL", "4930123 / 4930124 / 4930125"),
            (r#"["4930123","4930124"]"#, "4930123 / 4930124"),
            ("['4930123', '4930124']", "4930123 / 4930124"),
            ("{4930123}", "4930123"),
            ("4930123 4930124\n4930125", "4930123 / 4930124 / 4930125"),
            ("+49 30 1234567, +49 30 1234568", "+49 30 1234567 / +49 30 1234568"),
            ("sip:a@x;user=phone;tel:+49 30 1;npdi sip:b@x", "sip:a@x;user=phone / tel:+49 30 1;npdi / sip:b@x"),
            ("a@x;b@x, <sip:c@x>", "a@x / b@x / <sip:c@x>"),
            ("sip:a@x;b@x;4930123", "sip:a@x / b@x / 4930123"),
            ("sip:+4930;npdi@x|sip:r-!(a|b){1,3}!@x,sip:c@x", "sip:+4930;npdi@x / sip:r-!(a|b){1,3}!@x / sip:c@x"),
        ] {
            assert_eq!(values(cell).as_deref(), Ok(expected));
        }
        assert!(values("493,012,345").unwrap_err().contains("grouped"));
        assert!(values("4,93E+11").unwrap_err().contains("rounded"));
    }
}
