//! Why a table cannot be used.

use std::fmt;

pub(super) const MAX_PROBLEMS: usize = 20;

/// One line for each problem.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(String);

impl LoadError {
    pub(super) fn new(place: impl fmt::Display, cause: impl fmt::Display) -> LoadError {
        LoadError(format!("{place}: {cause}"))
    }

    /// The first of `problems`, which name their own places.
    pub(super) fn list(table: impl fmt::Display, problems: impl IntoIterator<Item = String>) -> LoadError {
        let mut lines: Vec<_> = problems.into_iter().take(MAX_PROBLEMS + 1).collect();
        if let Some(surplus) = lines.get_mut(MAX_PROBLEMS) {
            *surplus = format!("{table}: there are more errors than these {MAX_PROBLEMS}");
        }
        LoadError(lines.join("\n"))
    }
}

/// Somebody else's text, made short and harmless for a message.
pub(super) fn quoted(text: &str) -> String {
    match text.char_indices().nth(100) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
