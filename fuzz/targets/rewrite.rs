//! Any choice of rules on any message: it stays sound and bounded, and the AVPs that no rule names stay as they were.
#![no_main]

use std::cell::RefCell;
use std::sync::Arc;

use diagate::internals::rewrite::{Change, Messages, Path, Rewriter, Rule, Value};
use diagate::internals::wire::{AvpId, Avps, Header, Writer, frame_length};

const MAX_MESSAGE: usize = 1024;
/// Small codes, which chance finds. 1 is User-Name, and the others are unknown.
const PATHS: [&str; 6] = ["1", "2", "2/1", "2/2/3", "3/2", "1:3"];
const NAMED: [AvpId; 4] = [AvpId::base(1), AvpId::base(2), AvpId::base(3), AvpId::new(1, 3)];

fn changes() -> [Change; 6] {
    let replace = |pattern: &str, text: &str| Change::Replace { pattern: pattern.into(), text: text.into() };
    [
        Change::Remove,
        Change::Set(Value::Text("x".into())),
        Change::Set(Value::Text("long".repeat(50))),
        replace("(?-u:(.))", "$1$1$1"),
        replace("a*", "é"),
        replace(r"^\x00+|\b\w\b", ""),
    ]
}

thread_local! {
    static REWRITER: RefCell<Rewriter> = {
        let rule = |path, change| Rule::new("to", Messages::Requests, Vec::new(), Path::parse(path).unwrap(), change);
        let rules = PATHS.into_iter().flat_map(|path| changes().map(|change| Arc::new(rule(path, change).unwrap())));
        let mut rewriter = Rewriter::default();
        rewriter.configure(&rules.collect::<Vec<_>>());
        rewriter.into()
    };
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((picks, avps)) = data.split_first_chunk::<4>() else { return };
    let mut chosen: Vec<u16> = picks.iter().map(|&pick| u16::from(pick) % 36).collect();
    chosen.sort_unstable();
    chosen.dedup();
    let mut message = Vec::new();
    Writer::message(&mut message, Header::default(), |message| {
        Avps::new(avps).for_each(|found| _ = message.raw(found.raw))
    });

    let mut edited = message.clone();
    let changes = REWRITER.with_borrow_mut(|rewriter| rewriter.apply(&chosen, &mut edited, 0, MAX_MESSAGE));
    assert_eq!(frame_length(*edited.first_chunk().unwrap(), MAX_MESSAGE.max(message.len())), Ok(edited.len()));
    assert_eq!(Avps::of(&edited).finish(), Ok(()));
    assert!(changes > 0 || edited == message, "a change was not counted");
    let others = |message| Avps::of(message).filter(|found| !NAMED.contains(&found.id)).map(|found| found.raw);
    assert!(others(&message).eq(others(&edited)), "a rule touched another AVP");
});
