//! The commonest patterns, matched by comparing bytes. That takes a tenth of the work of a regular expression.

use std::ops::Range;

use memchr::memmem::Finder;
use regex_syntax::hir::{Dot, Hir, HirKind, Look};

#[derive(Debug)]
pub enum Shortcut {
    /// `text`
    Anywhere(Box<Finder<'static>>),
    /// `^text`
    Start(Box<[u8]>),
    /// `text$`
    End(Box<[u8]>),
    /// `^text(.*)text$`, or with `.+` and then at least one byte between.
    Around { prefix: Box<[u8]>, least: usize, suffix: Box<[u8]> },
}

/// Where the pattern matched, and its group if it has one.
pub type Spans = [Range<usize>; 2];

impl Shortcut {
    pub fn of(pattern: &Hir) -> Option<Shortcut> {
        let mut parts =
            if let HirKind::Concat(parts) = pattern.kind() { &parts[..] } else { std::slice::from_ref(pattern) };
        let is_at_start = take(&mut parts, |part| (*part == HirKind::Look(Look::Start)).then_some(())).is_some();
        let prefix = take(&mut parts, literal).unwrap_or_default();
        let least = take(&mut parts, anything);
        let suffix = take(&mut parts, literal).unwrap_or_default();
        let is_at_end = take(&mut parts, |part| (*part == HirKind::Look(Look::End)).then_some(())).is_some();
        match (is_at_start, least, is_at_end) {
            _ if !parts.is_empty() => None,
            (true, Some(least), true) => Some(Shortcut::Around { prefix, least, suffix }),
            _ if least.is_some() || prefix.is_empty() || !suffix.is_empty() => None,
            (true, _, false) => Some(Shortcut::Start(prefix)),
            (false, _, true) => Some(Shortcut::End(prefix)),
            (false, _, false) => Some(Shortcut::Anywhere(Box::new(Finder::new(&prefix).into_owned()))),
            (true, _, true) => None,
        }
    }

    /// A dot matches neither a line break nor a byte that is no character, and so needs care for all but plain text.
    #[inline]
    pub fn is_exact_for(&self, value: &[u8]) -> bool {
        !matches!(self, Shortcut::Around { .. }) || value.is_ascii() && memchr::memchr(b'\n', value).is_none()
    }

    /// The first match from `at` on, where the last one has ended.
    #[inline]
    pub fn find(&self, value: &[u8], at: usize) -> Option<Spans> {
        let all = value.len();
        match self {
            Shortcut::Anywhere(finder) => {
                finder.find(&value[at..]).map(|found| [at + found..at + found + finder.needle().len(), 0..0])
            }
            _ if at > 0 => None,
            Shortcut::Start(text) => value.starts_with(text).then_some([0..text.len(), 0..0]),
            Shortcut::End(text) => value.ends_with(text).then(|| [all - text.len()..all, 0..0]),
            Shortcut::Around { prefix, least, suffix } => {
                let between = value.strip_prefix(&**prefix)?.strip_suffix(&**suffix)?;
                (between.len() >= *least).then(|| [0..all, prefix.len()..all - suffix.len()])
            }
        }
    }
}

/// Takes the first of the parts off, if it is of the kind that `read` reads.
fn take<T>(parts: &mut &[Hir], read: impl Fn(&HirKind) -> Option<T>) -> Option<T> {
    read(parts.first()?.kind()).inspect(|_| *parts = &parts[1..])
}

fn literal(part: &HirKind) -> Option<Box<[u8]>> {
    if let HirKind::Literal(text) = part { Some(text.0.clone()) } else { None }
}

/// The least length of `(.*)` or `(.+)`.
fn anything(part: &HirKind) -> Option<usize> {
    let HirKind::Capture(group) = part else { return None };
    let HirKind::Repetition(repeated) = group.sub.kind() else { return None };
    (repeated.max.is_none() && *repeated.sub == Hir::dot(Dot::AnyCharExceptLF)).then_some(repeated.min as usize)
}
