//! Replacing what a regular expression matches, without allocating.

use regex_automata::Input;
use regex_automata::meta::{Cache, Regex};
use regex_automata::util::captures::Captures;
use regex_automata::util::iter::Searcher;
use regex_automata::util::{interpolate, syntax};

/// Each search may read the rest of the value, so this keeps the time linear in its length.
const MAX_MATCHES: usize = 256;
const MAX_AUTOMATON: usize = 1 << 20;

#[derive(Debug)]
pub struct Substitution {
    regex: Regex,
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
        let mut builder = Regex::builder();
        builder
            .syntax(syntax::Config::new().utf8(false))
            .configure(Regex::config().nfa_size_limit(Some(MAX_AUTOMATON)));
        let regex = builder.build(pattern).map_err(|error| match error.syntax_error() {
            Some(regex_syntax::Error::Parse(error)) => format!("the pattern is not valid: {}", error.kind()),
            Some(regex_syntax::Error::Translate(error)) => format!("the pattern is not valid: {}", error.kind()),
            _ => "the pattern is too large".into(),
        })?;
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
        Ok(Substitution { regex, text, groups })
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
        let (Search { cache, captures }, mut searcher) = (search, Searcher::new(Input::new(value)));
        let (mut copied, mut matches) = (0, 0);
        while let Some(found) = searcher.advance(|input| {
            self.regex.search_captures_with(cache, input, captures);
            Ok(captures.get_match())
        }) {
            out.extend_from_slice(&value[copied..found.start()]);
            let mut written = 0;
            for &(at, group) in &self.groups {
                out.extend_from_slice(&self.text[std::mem::replace(&mut written, at)..at]);
                out.extend_from_slice(captures.get_group(group).map_or(&[], |span| &value[span.range()]));
            }
            out.extend_from_slice(&self.text[written..]);
            (copied, matches) = (found.end(), matches + 1);
            if matches > MAX_MATCHES || out.len() > limit {
                return Err(Excess);
            } else if copied == value.len() {
                break;
            }
        }
        if matches > 0 {
            out.extend_from_slice(&value[copied..]);
        }
        Ok(matches > 0)
    }
}
