//! What is wrong with a configuration, and how it is shown.

use std::fmt::Display;
use std::ops::Range;
use std::path::Path;

use toml::Spanned;

use crate::nearest::suggest;

/// File, line, cause and remedy, ready to print.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

const LONGEST_QUOTE: usize = 200;

#[derive(Debug)]
pub(super) struct Problem {
    span: Option<Range<usize>>,
    message: String,
}

impl Problem {
    pub fn at<T>(value: &Spanned<T>, message: impl Display) -> Problem {
        Problem { span: Some(value.span()), message: message.to_string() }
    }

    pub fn general(message: impl Display) -> Problem {
        Problem { span: None, message: message.to_string() }
    }

    pub fn locate(self, path: &Path, text: &str) -> Error {
        let Problem { span, message } = self;
        let Some(before) = span.and_then(|span| text.get(..span.start)) else {
            return Error(format!("{}: {message}", path.display()));
        };
        let number = before.matches('\n').count() + 1;
        let line = text.lines().nth(number - 1).unwrap_or_default().trim();
        let mut shown = format!("{}:{number}: {message}", path.display());
        if !line.is_empty() && !may_hold_a_secret(line) {
            let quote: String = line.chars().filter(|c| !c.is_control()).take(LONGEST_QUOTE).collect();
            shown += &format!("\n  {number} | {quote}");
        }
        Error(shown)
    }
}

/// Errors go to the log, and a URL's password stands before an `@`.
fn may_hold_a_secret(line: &str) -> bool {
    line.contains("://") && line.contains('@') || line.to_ascii_lowercase().contains("token")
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
