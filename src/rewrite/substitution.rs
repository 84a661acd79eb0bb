//! Replacing what a regular expression matches, without allocating.

use std::ops::Range;

use regex_automata::Input;
use regex_automata::meta::{Cache, Regex};
use regex_automata::util::captures::Captures;
use regex_automata::util::iter::Searcher;
use regex_automata::util::{interpolate, syntax};

use super::shortcut::Shortcut;

/// Each search may read the rest of the value, so this keeps the time linear in its length.
const MAX_MATCHES: usize = 256;
const MAX_AUTOMATON: usize = 1 << 20;

#[derive(Debug)]
pub struct Substitution {
    regex: Regex,
    shortcut: Option<Shortcut>,
    /// The replacement without its references to groups.
    text: Vec<u8>,
    /// Where in `text` each group goes, and which.
    groups: Vec<(usize, usize)>,
}

/// One thread's memory for the searches of one substitution.
pub struct Search {
    cache: Cache,
    captures: Captures,
}

/// The result would be too long, or too much work.
pub struct Excess;

impl Substitution {
    /// In `replacement`, `$1` and `${name}` stand for groups, and `$$` for a dollar sign.
    pub fn new(pattern: &str, replacement: &str) -> Result<Substitution, String> {
        let parsed = syntax::parse_with(pattern, &syntax::Config::new().utf8(false)).map_err(|error| match error {
            regex_syntax::Error::Parse(error) => format!("the pattern is not valid: {}", error.kind()),
            regex_syntax::Error::Translate(error) => format!("the pattern is not valid: {}", error.kind()),
            _ => "the pattern is not valid".into(),
        })?;
        let regex =
            Regex::builder().configure(Regex::config().nfa_size_limit(Some(MAX_AUTOMATON))).build_from_hir(&parsed);
        let regex = regex.map_err(|_| "the pattern is too large")?;
        if replacement.as_bytes().windows(2).any(|pair| pair[0] == b'\\' && pair[1].is_ascii_digit()) {
            return Err("write a group as ${1}, not with a backslash".into());
        }
        let (info, mut text, mut groups) = (regex.group_info(), Vec::new(), Vec::new());
        let index_of = |name: &str| Some(info.to_index(Default::default(), name).unwrap_or(usize::MAX));
        interpolate::bytes(replacement.as_bytes(), |group, text| groups.push((text.len(), group)), index_of, &mut text);
        if groups.iter().any(|&(_, group)| group >= info.all_group_len()) {
            return Err(
                "the text names a group that the pattern lacks; write a group as ${1}, and a dollar as $$".into()
            );
        }
        Ok(Substitution { regex, shortcut: Shortcut::of(&parsed), text, groups })
    }

    pub fn search(&self) -> Search {
        // Finding where the groups are takes several times as long as finding the match.
        let info = self.regex.group_info().clone();
        let captures = if self.groups.is_empty() { Captures::matches(info) } else { Captures::all(info) };
        Search { cache: self.regex.create_cache(), captures }
    }

    /// Appends `value` with every match replaced, as long as `out` stays within `limit`. Returns whether there was one.
    #[inline]
    pub fn write(&self, search: &mut Search, value: &[u8], out: &mut Vec<u8>, limit: usize) -> Result<bool, Excess> {
        let mut output = Output { out, limit, value, copied: 0, matches: 0 };
        if let Some(shortcut) = self.shortcut.as_ref().filter(|shortcut| shortcut.is_exact_for(value)) {
            while let Some(spans) = shortcut.find(value, output.copied)
                && output.replace(self, spans[0].clone(), |group| spans[group].clone())?
            {}
        } else {
            self.search_all(search, &mut output)?;
        }
        if output.matches > 0 && output.copied < value.len() {
            output.out.extend_from_slice(&value[output.copied..]);
        }
        Ok(output.matches > 0)
    }

    #[inline(never)]
    fn search_all(&self, Search { cache, captures }: &mut Search, output: &mut Output) -> Result<(), Excess> {
        let mut searcher = Searcher::new(Input::new(output.value));
        while let Some(found) = searcher.advance(|input| {
            self.regex.search_captures_with(cache, input, captures);
            Ok(captures.get_match())
        }) && output
            .replace(self, found.range(), |group| captures.get_group(group).map_or(0..0, |span| span.range()))?
        {
        }
        Ok(())
    }
}

/// A value on its way to a buffer.
struct Output<'a> {
    out: &'a mut Vec<u8>,
    limit: usize,
    value: &'a [u8],
    copied: usize,
    matches: usize,
}

impl Output<'_> {
    /// Writes up to the end of a match. Returns whether any of the value is left.
    #[inline]
    fn replace(
        &mut self,
        by: &Substitution,
        found: Range<usize>,
        group: impl Fn(usize) -> Range<usize>,
    ) -> Result<bool, Excess> {
        self.out.extend_from_slice(&self.value[self.copied..found.start]);
        let mut written = 0;
        for &(at, index) in &by.groups {
            self.out.extend_from_slice(&by.text[std::mem::replace(&mut written, at)..at]);
            self.out.extend_from_slice(&self.value[group(index)]);
            if self.out.len() > self.limit {
                return Err(Excess);
            }
        }
        self.out.extend_from_slice(&by.text[written..]);
        (self.copied, self.matches) = (found.end, self.matches + 1);
        if self.matches > MAX_MATCHES || self.out.len() > self.limit {
            Err(Excess)
        } else {
            Ok(found.end < self.value.len())
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn applied(substitution: &Substitution, value: &[u8]) -> (Option<bool>, Vec<u8>) {
        let mut out = Vec::new();
        (substitution.write(&mut substitution.search(), value, &mut out, usize::MAX).ok(), out)
    }

    #[test]
    fn the_commonest_patterns_have_a_shortcut() {
        for pattern in ["old", r"^sip:", r"@old\.example$", r"^sip:(.+)@old$", r#"^"(?<inside>.*)"$"#] {
            assert!(Substitution::new(pattern, "x").unwrap().shortcut.is_some(), "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_shortcut_gives_what_the_regular_expression_gives(
            pattern in r"\^?[abé]{0,2}(\(\.[*+]\??\))?[ab]{0,2}\$?",
            values in proptest::collection::vec("[ab]{0,5}|[abé\n]{0,5}", 20),
        ) {
            let text = if pattern.contains('(') { "<$1|$0>" } else { "<$0>" };
            let [quick, plain] = [(); 2].map(|()| Substitution::new(&pattern, text).unwrap());
            let plain = Substitution { shortcut: None, ..plain };
            for value in values {
                prop_assert_eq!(applied(&quick, value.as_bytes()), applied(&plain, value.as_bytes()), "{}", value);
            }
        }
    }
}
