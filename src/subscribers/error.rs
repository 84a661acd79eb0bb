//! What is wrong or doubtful in a table, worded for an operator's terminal and, without identities, for the log.

use std::fmt;

pub(super) const MAX_PROBLEMS: usize = 20;

/// Around what the log must not show. [`quoted`] escapes both, so no table can hold them.
const PERSONAL: [char; 2] = ['\x02', '\x03'];
/// As many hexadecimal digits are a subscriber's key, which exports hold too.
const KEY_DIGITS: usize = 32;

/// Displays in full.
#[derive(Clone, Debug, PartialEq)]
pub struct Remark(String);

impl Remark {
    pub(super) fn new(place: impl fmt::Display, cause: impl fmt::Display) -> Remark {
        Remark(format!("{place}: {cause}"))
    }

    pub fn for_log(&self) -> String {
        self.0.split(PERSONAL).enumerate().map(|(index, part)| if index % 2 == 0 { part } else { "\"...\"" }).collect()
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.split(PERSONAL).try_for_each(|part| f.write_str(part))
    }
}

/// One line for each problem.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(Remark);

impl LoadError {
    pub(super) fn new(place: impl fmt::Display, cause: impl fmt::Display) -> LoadError {
        LoadError(Remark::new(place, cause))
    }

    pub(super) fn list(table: impl fmt::Display, problems: impl IntoIterator<Item = Remark>) -> LoadError {
        let lines: Vec<_> = first_of(table, "errors", problems).into_iter().map(|remark| remark.0).collect();
        LoadError(Remark(lines.join("\n")))
    }

    pub fn for_log(&self) -> String {
        let hint = if self.0.0.contains(PERSONAL) { "\n`diagate check` shows the text that is left out" } else { "" };
        self.0.for_log() + hint
    }
}

/// As many as anybody would read.
pub(super) fn first_of(table: impl fmt::Display, what: &str, remarks: impl IntoIterator<Item = Remark>) -> Vec<Remark> {
    let mut first: Vec<_> = remarks.into_iter().take(MAX_PROBLEMS + 1).collect();
    if let Some(surplus) = first.get_mut(MAX_PROBLEMS) {
        *surplus = Remark::new(table, format_args!("there are more {what} than these {MAX_PROBLEMS}"));
    }
    first
}

/// Somebody else's text, made short and harmless for a message.
pub(super) fn quoted(text: &str) -> String {
    let is_key = |word: &str| word.len() >= KEY_DIGITS;
    let key = text.split(|character: char| !character.is_ascii_hexdigit()).find(|word| is_key(word));
    let key_start = key.and_then(|key| text.find(key));
    match text.char_indices().nth(100).map(|(end, _)| end).into_iter().chain(key_start).min() {
        Some(end) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Like [`quoted`], for what may tell who a user is. It must end in a [`Remark`] or a [`LoadError`].
pub(super) fn personal(text: &str) -> String {
    format!("{}{}{}", PERSONAL[0], quoted(text), PERSONAL[1])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_gets_no_identity_and_nobody_gets_a_key() {
        let remark = Remark::new("a.csv:2", format!("{} is odd", personal("a\x03@x,465B5CE8B199B49FAA5F0A2EE238A6BC")));
        assert_eq!(remark.to_string(), r#"a.csv:2: "a\u{3}@x,"... is odd"#);
        assert_eq!(remark.for_log(), r#"a.csv:2: "..." is odd"#);
    }
}
