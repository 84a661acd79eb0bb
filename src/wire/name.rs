//! Host and realm names (RFC 6733 §4.3.1). Neither case nor a final dot makes a difference.

/// The longest DiameterIdentity: a DNS name (RFC 1035 §2.3.4).
pub const MAX_IDENTITY_LEN: usize = 255;

#[inline]
pub fn same_identity(a: &[u8], b: &[u8]) -> bool {
    a == b || without_dot(a).eq_ignore_ascii_case(without_dot(b))
}

/// Whether it is fit to be kept, logged and shown.
pub fn is_valid(name: &[u8]) -> bool {
    (1..=MAX_IDENTITY_LEN).contains(&name.len()) && name.iter().all(u8::is_ascii_graphic)
}

#[inline]
fn without_dot(name: &[u8]) -> &[u8] {
    name.strip_suffix(b".").unwrap_or(name)
}

/// `None` if it has none. PyHSS takes an S-CSCF's name from its SIP URI, port included.
pub fn without_port(name: &[u8]) -> Option<&[u8]> {
    Some(&name[..memchr::memchr(b':', name)?])
}

/// In lower case and without a final dot, as names are kept in maps.
pub fn canonical(name: &str) -> String {
    name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase()
}

/// The same without allocating. A name that is too long to be one keeps its case.
#[inline]
pub fn with_canonical<T>(name: &[u8], with: impl FnOnce(&[u8]) -> T) -> T {
    let name = without_dot(name);
    if !name.iter().any(u8::is_ascii_uppercase) || name.len() > MAX_IDENTITY_LEN {
        return with(name);
    }
    let buffer = &mut [0; MAX_IDENTITY_LEN][..name.len()];
    buffer.copy_from_slice(name);
    buffer.make_ascii_lowercase();
    with(buffer)
}

/// Whether it is `*.suffix` or `*`, rather than one name.
#[inline]
pub fn is_wildcard(pattern: &str) -> bool {
    pattern.starts_with('*')
}

/// `pattern` is a name, `*.suffix` or `*`.
#[inline]
pub fn matches(pattern: &str, name: &[u8]) -> bool {
    pattern.as_bytes() == name || matches_loosely(pattern, name)
}

fn matches_loosely(pattern: &str, name: &[u8]) -> bool {
    let Some(suffix) = pattern.strip_prefix('*') else { return same_identity(pattern.as_bytes(), name) };
    let (suffix, name) = (without_dot(suffix.as_bytes()), without_dot(name));
    name.len().checked_sub(suffix.len()).is_some_and(|start| name[start..].eq_ignore_ascii_case(suffix))
}

/// Of two patterns that match a name, the one with the greater precision says more about it.
#[inline]
pub fn precision(pattern: &str) -> usize {
    if is_wildcard(pattern) { without_dot(pattern.as_bytes()).len() } else { usize::MAX }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_labels_whatever_the_case_and_the_final_dot() {
        for (pattern, name, expected) in [
            ("a.example", "A.example.", true),
            ("a.example.", "a.example", true),
            ("a.example", "a.example..", false),
            ("a.example", "a.example:6060", false),
            ("*.example", "a.b.EXAMPLE.", true),
            ("*.example.", "a.example", true),
            ("*.example", "example", false),
            ("*.example", "counterexample", false),
            ("*", "", true),
        ] {
            assert_eq!(matches(pattern, name.as_bytes()), expected, "{pattern} and {name}");
        }
    }
}
