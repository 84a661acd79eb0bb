//! Applying rules to a message where it lies, one after the other.

use std::ops::Range;
use std::sync::Arc;

use super::Rule;
use super::dictionary::Type;
use super::rule::Action;
use super::substitution::{Excess, Search};
use crate::wire::{Avp, AvpId, Avps, HEADER_LEN, Header, Writer, name};

/// What the buffer may keep allocated between messages.
const KEPT_BYTES: usize = 64 * 1024;

/// Of the outermost AVPs that a rule has met.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub changed: u64,
    /// Left as they were: a group was malformed, or the result would have been too long or no valid name.
    pub skipped: u64,
}

/// One thread's rules.
#[derive(Default)]
pub struct Rewriter {
    rules: Vec<Running>,
    spare: Vec<u8>,
}

struct Running {
    rule: Arc<Rule>,
    search: Option<Box<Search>>,
    counts: Counts,
}

/// The rule cannot be applied to this AVP.
struct Skip;

impl From<Excess> for Skip {
    fn from(Excess: Excess) -> Skip {
        Skip
    }
}

impl Rewriter {
    /// Rules that it had before keep their counts.
    pub fn configure(&mut self, rules: &[Arc<Rule>]) {
        let mut before = std::mem::take(&mut self.rules);
        let start = |rule: &Arc<Rule>| {
            let search =
                if let Action::Replace(replace) = &rule.action { Some(Box::new(replace.search())) } else { None };
            let same = before.iter().position(|old| old.rule == *rule);
            let counts = same.map(|index| before.remove(index).counts).unwrap_or_default();
            Running { rule: rule.clone(), search, counts }
        };
        self.rules = rules.iter().map(start).collect();
    }

    pub fn counts(&self) -> impl Iterator<Item = (&Rule, Counts)> {
        self.rules.iter().map(|running| (&*running.rule, running.counts))
    }

    /// Applies the `chosen` rules to the last message in `out`, which begins at `start` and whose AVPs are sound at
    /// the top level. No rule makes it longer than `max_len`. Returns the number of changes.
    pub fn apply(&mut self, chosen: &[u16], out: &mut Vec<u8>, start: usize, max_len: usize) -> u8 {
        let (command, mut changes) = (Header::of(&out[start..]).command, 0);
        for &index in chosen {
            let running = &mut self.rules[usize::from(index)];
            if running.rule.covers(command) {
                let (before, room) = (running.counts.changed, (start + max_len).saturating_sub(out.len()));
                running.apply(out, start + HEADER_LEN, room, &mut self.spare);
                changes += running.counts.changed - before;
            }
        }
        if self.spare.capacity() > KEPT_BYTES {
            self.spare = Vec::new();
        }
        Writer::extend(out, start, |_| {});
        changes.try_into().unwrap_or(u8::MAX)
    }
}

impl Running {
    /// The AVPs begin at `offset`, and may grow by `room`. The stretch from the first change to the last is made anew
    /// in `spare` and then put in, so that no byte moves twice however many there are.
    #[inline]
    fn apply(&mut self, out: &mut Vec<u8>, mut offset: usize, room: usize, spare: &mut Vec<u8>) {
        let (rule, mut avps) = (&*self.rule, Avps::new(&out[offset..]));
        let (id, mut stretch, mut is_there) = (rule.path.ids[0], None::<Range<usize>>, false);
        spare.clear();
        while let Some((skipped, found)) = avps.next_where(|code| code == id.code()) {
            let own = offset + skipped..offset + skipped + found.raw.len();
            offset = own.end;
            if found.id != id {
                continue;
            }
            is_there = true;
            if let Some(stretch) = &mut stretch {
                spare.extend_from_slice(&out[std::mem::replace(&mut stretch.end, own.start)..own.start]);
            }
            let (mark, whole) = (spare.len(), stretch.as_ref().map_or(own.start, |stretch| stretch.start)..own.end);
            match edit(rule, &mut self.search, &found, 1, spare, whole.len() + room) {
                Ok(false) => {}
                Ok(true) if spare.len() <= whole.len() + room => {
                    self.counts.changed += 1;
                    stretch = Some(whole);
                }
                Ok(true) | Err(Skip) => {
                    self.counts.skipped += 1;
                    spare.truncate(mark);
                }
            }
        }
        if !is_there && rule.path.ids.len() == 1 && add(rule, spare) {
            stretch = (spare.len() <= room).then_some(out.len()..out.len());
            *if stretch.is_some() { &mut self.counts.changed } else { &mut self.counts.skipped } += 1;
        }
        if let Some(stretch) = stretch {
            splice(out, stretch, spare);
        }
    }
}

/// As `Vec::splice`, which goes byte by byte.
#[inline]
fn splice(out: &mut Vec<u8>, old: Range<usize>, new: &[u8]) {
    let (length, new_end) = (out.len(), old.start + new.len());
    if new_end != old.end {
        if new_end > old.end {
            out.extend_from_slice(&new[old.len()..]);
        }
        out.copy_within(old.end..length, new_end);
        out.truncate(length - old.end + new_end);
    }
    out[old.start..new_end].copy_from_slice(new);
}

/// `found` is the AVP at the first `depth` steps of the rule's path. If the rule changes it, what takes its place is
/// appended to `out`, and the result is true. Work stops once `out` is longer than `limit`.
#[inline]
fn edit(
    rule: &Rule,
    search: &mut Option<Box<Search>>,
    found: &Avp,
    depth: usize,
    out: &mut Vec<u8>,
    limit: usize,
) -> Result<bool, Skip> {
    let start = out.len();
    let is_changed = match (rule.path.ids.get(depth), &rule.action, search) {
        (Some(&member), _, search) => {
            Writer::around(out, found, |out| edit_members(rule, search, found, (member, depth + 1), out, limit))?
        }
        (None, Action::Set(data), _) => {
            Writer::new(out).flagged(found.id, found.flags(), data);
            found.data != data
        }
        (None, Action::Replace(replace), Some(search)) => Writer::around(out, found, |out| {
            let data = out.len();
            let is_changed = replace.write(search, found.data, out, limit)? && out[data..] != *found.data;
            let is_broken = |value: &[u8]| {
                rule.is_required && value.is_empty() || rule.path.last.kind == Type::Name && !name::is_valid(value)
            };
            if is_changed && is_broken(&out[data..]) { Err(Skip) } else { Ok(is_changed) }
        })?,
        (None, ..) => return Ok(true),
    };
    // A group or a value of which nothing is left goes as well.
    if !is_changed || out.len() == start + found.header_len() {
        out.truncate(start);
    }
    Ok(is_changed)
}

/// `member` is the next step of the path, and `depth` includes it.
#[inline(never)]
fn edit_members(
    rule: &Rule,
    search: &mut Option<Box<Search>>,
    group: &Avp,
    (member, depth): (AvpId, usize),
    out: &mut Vec<u8>,
    limit: usize,
) -> Result<bool, Skip> {
    let (mut members, mut is_there, mut is_changed) = (group.children(), false, false);
    for found in members.by_ref() {
        is_there |= found.id == member;
        if found.id == member && edit(rule, search, &found, depth, out, limit)? {
            is_changed = true;
        } else {
            Writer::new(out).raw(found.raw);
        }
        if is_changed && out.len() > limit {
            return Err(Skip);
        }
    }
    members.finish().map_err(|_| Skip)?;
    Ok(is_changed | (!is_there && depth == rule.path.ids.len() && add(rule, out)))
}

/// Appends the AVP that the rule sets. Returns false for a rule that sets nothing.
fn add(rule: &Rule, out: &mut Vec<u8>) -> bool {
    let (Action::Set(data), avp) = (&rule.action, rule.path.last) else { return false };
    Writer::new(out).flagged(avp.id, avp.id.flags_with(avp.is_mandatory), data);
    true
}
