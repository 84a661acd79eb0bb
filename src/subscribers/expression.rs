//! The regular expressions of wildcard rows, matched in time linear in the identity.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, NFA, WhichCaptures};
use regex_automata::util::pool::Pool;
use regex_automata::{Anchored, Input};
use regex_syntax::hir::{Hir, Look};

const MAX_LENGTH: usize = 256;
/// Of one expression's automaton, in bytes. Counted repetitions are what makes it large.
const MAX_COMPILED: usize = 32 << 10;
/// For the states that a thread has met, beyond what grows with the automaton.
const CACHE_BYTES: usize = 32 << 10;

/// Whether the expression is sound and within the limits.
pub(super) fn check(expression: &str) -> Result<(), String> {
    if expression.len() > MAX_LENGTH {
        return Err(format!("is longer than {MAX_LENGTH} bytes"));
    }
    let automaton = compile(&[parse(expression)?], Some(MAX_COMPILED))
        .map_err(|_| format!("compiles to more than {} KiB; lower its repetition counts", MAX_COMPILED >> 10))?;
    if automaton.look_set_any().contains_word_unicode() {
        return Err("uses Unicode word boundaries, which POSIX does not have".into());
    }
    Ok(())
}

fn parse(expression: &str) -> Result<Hir, String> {
    let mut parser = regex_syntax::ParserBuilder::new();
    parser.unicode(false).utf8(false).dot_matches_new_line(true).nest_limit(32);
    match parser.build().parse(&from_posix(expression)) {
        Ok(parsed) => Ok(Hir::concat(vec![parsed, Hir::look(Look::End)])),
        Err(regex_syntax::Error::Parse(error)) => Err(format!("is not valid: {}", error.kind())),
        Err(regex_syntax::Error::Translate(error)) => Err(format!("is not valid: {}", error.kind())),
        Err(error) => Err(format!("is not valid: {error}")),
    }
}

/// Between brackets, POSIX takes `[`, `&&` and `~~` as they stand, while the parser sees set operations.
fn from_posix(expression: &str) -> String {
    let (mut out, mut rest, mut in_brackets) = (String::new(), expression, false);
    while let Some(next) = rest.chars().next() {
        let mut length = next.len_utf8();
        match next {
            '\\' => length += rest[1..].chars().next().map_or(0, char::len_utf8),
            '[' if !in_brackets => {
                in_brackets = true;
                length = ["[^]", "[]"].iter().find(|start| rest.starts_with(**start)).map_or(1, |start| start.len());
            }
            '[' if rest.starts_with("[:") => length = rest.find(":]").map_or(1, |end| end + 2),
            '[' | '&' | '~' if in_brackets => out.push('\\'),
            ']' => in_brackets = false,
            _ => {}
        }
        out.push_str(&rest[..length]);
        rest = &rest[length..];
    }
    out
}

fn compile(expressions: &[Hir], limit: Option<usize>) -> Result<NFA, String> {
    let config = thompson::Config::new().utf8(false).which_captures(WhichCaptures::None).nfa_size_limit(limit);
    thompson::Compiler::new().configure(config).build_many_from_hir(expressions).map_err(|error| error.to_string())
}

type NewCache = Box<dyn Fn() -> Cache + Send + Sync + UnwindSafe + RefUnwindSafe>;

/// Any number of expressions in one automaton. Its states are built as they are met, since there can be
/// exponentially many.
pub(super) struct Matcher {
    automaton: Arc<DFA>,
    caches: Pool<Cache, NewCache>,
}

impl Matcher {
    pub fn new(expressions: &[&str]) -> Result<Matcher, String> {
        let parsed: Vec<_> = expressions.iter().map(|expression| parse(expression)).collect::<Result<_, _>>()?;
        let nfa = compile(&parsed, None)?;
        let config =
            DFA::config().cache_capacity(CACHE_BYTES + 16 * nfa.memory_usage()).skip_cache_capacity_check(true);
        let automaton = Arc::new(DFA::builder().configure(config).build_from_nfa(nfa).map_err(|e| e.to_string())?);
        let shared = automaton.clone();
        Ok(Matcher { automaton, caches: Pool::new(Box::new(move || shared.create_cache())) })
    }

    /// The index of the first expression that matches all of `text`.
    pub fn find(&self, text: &[u8]) -> Option<usize> {
        let found = self.automaton.try_search_fwd(&mut self.caches.get(), &Input::new(text).anchored(Anchored::Yes));
        Some(found.ok()??.pattern().as_usize())
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<DFA>() + self.automaton.get_nfa().memory_usage()
    }
}

impl fmt::Debug for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Matcher of {} expressions", self.automaton.pattern_len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expressions_are_posix_and_match_whole() {
        for (expression, good, bad) in [
            ("a|ab", "ab", "abc"),
            ("[[:digit:]]{2,3}", "123", "1234"),
            ("[]a[]+", "][a", "b"),
            ("[^]&]", "a", "&"),
            ("[a&&b]", "&", "c"),
            (r"^a\.é$", "a.é", "axé"),
        ] {
            let matcher = Matcher::new(&[expression]).unwrap();
            assert_eq!([good, bad].map(|text| matcher.find(text.as_bytes())), [Some(0), None], "{expression}");
        }
    }

    #[test]
    fn what_would_make_a_backtracker_hang_is_matched() {
        let matcher = Matcher::new(&["(a+)+b", ".*a.{40}c", "a*"]).unwrap();
        assert_eq!(matcher.find(&[b'a'; 500]), Some(2));
    }

    #[test]
    fn limits_are_kept() {
        assert!(check("((a{999}){999}){999}").unwrap_err().contains("32 KiB"));
        assert!(check(&"a".repeat(257)).unwrap_err().contains("256 bytes"));
        assert!(check("[0-9").unwrap_err().contains("unclosed"));
        assert_eq!(check(".{1,200}"), Ok(()));
    }
}
