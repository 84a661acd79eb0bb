//! What is wrong with a configuration, and how it is shown.

use std::fmt::Display;
use std::ops::Range;

use toml::Spanned;

use super::Source;
use crate::nearest::suggest;

/// File, line, cause and remedy, ready to print.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

const LONGEST_QUOTE: usize = 200;
const FREEDIAMETER_KEYS: [&str; 6] = ["Identity", "Realm", "ListenOn", "TLS_Cred", "LoadExtension", "ConnectPeer"];

#[derive(Debug)]
pub(super) struct Problem {
    span: Option<Range<usize>>,
    message: String,
}

impl Problem {
    pub fn at<T>(value: &Spanned<T>, message: impl Display) -> Problem {
        Problem::within(Some(value.span()), message)
    }

    pub fn within(span: Option<Range<usize>>, message: impl Display) -> Problem {
        Problem { span, message: message.to_string() }
    }

    pub fn general(message: impl Display) -> Problem {
        Problem::within(None, message)
    }

    pub fn of_syntax(error: toml::de::Error, text: &str) -> Problem {
        let is_theirs = |line: &str| {
            let key = line.split('=').next().unwrap_or_default().trim();
            line.contains(';') && FREEDIAMETER_KEYS.iter().any(|theirs| key.eq_ignore_ascii_case(theirs))
        };
        if text.lines().any(is_theirs) {
            let remedy = "`diagate init` writes one to start from, and docs/freediameter.md translates each setting";
            return Problem::general(format!("this is a configuration for freeDiameter, not for diagate; {remedy}"));
        }
        error.into()
    }

    /// Quotes the line too.
    pub fn locate(self, source: &Source, text: &str) -> Error {
        let mut shown = self.in_one_line(source, text);
        let number = self.line_number(text);
        let line = number.and_then(|number| text.lines().nth(number - 1)).unwrap_or_default().trim();
        if let Some(number) = number.filter(|_| !line.is_empty() && !may_hold_a_secret(line)) {
            let quote: String = line.chars().filter(|c| !c.is_control()).take(LONGEST_QUOTE).collect();
            shown += &format!("\n  {number} | {quote}");
        }
        Error(shown)
    }

    pub fn in_one_line(&self, source: &Source, text: &str) -> String {
        let (path, message) = (source.path.display(), &self.message);
        let past_the_end = self.span.as_ref().and_then(|span| span.start.checked_sub(text.len() + 1));
        match (past_the_end.and_then(|index| source.overrides.get(index)), self.line_number(text)) {
            (Some(change), _) => format!("{change}: {message}"),
            (None, Some(number)) => format!("{path}:{number}: {message}"),
            (None, None) => format!("{path}: {message}"),
        }
    }

    fn line_number(&self, text: &str) -> Option<usize> {
        Some(text.get(..self.span.as_ref()?.start)?.matches('\n').count() + 1)
    }
}

/// Errors go to the log, and a URL's password stands before an `@`. By mistake it may have a key or an option.
pub(super) fn may_hold_a_secret(line: &str) -> bool {
    let line = line.to_ascii_lowercase();
    (line.contains("://") || line.contains("redis")) && line.contains('@')
        || ["token", "passw", "secret", "pass=", "pwd=", "auth="].iter().any(|word| line.contains(word))
}

impl From<toml::de::Error> for Problem {
    fn from(error: toml::de::Error) -> Problem {
        // An empty span at the start stands for the whole file.
        Problem { span: error.span().filter(|span| span.end > 0), message: reword(error.message()) }
    }
}

/// Puts serde's words into an operator's.
fn reword(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let kind = match message.split_once(" `").map(|(start, _)| start) {
        Some("unknown field") => "key",
        Some("unknown variant") => "value",
        Some("missing field") => return format!("`{}` is missing; add it", names.next().unwrap_or_default()),
        _ if message.ends_with("map, expected a sequence") => {
            return "there can be several of these, so write the heading in double brackets, as in [[pool]]".into();
        }
        _ => return message.replace("expected a sequence", "expected a list in square brackets"),
    };
    let unknown = names.next().unwrap_or_default();
    format!("unknown {kind} `{unknown}`; {}", suggest(unknown, names))
}
