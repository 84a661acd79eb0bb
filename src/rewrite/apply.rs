//! Applying rules to a message in one pass, with the result that they would have one after the other.

use std::sync::Arc;

use super::Rule;
use super::dictionary::Type;
use super::rule::Action;
use super::substitution::{Excess, Search};
use crate::wire::{Avp, AvpId, Avps, HEADER_LEN, Header, Writer, name};

/// What the buffers may keep allocated between messages.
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
    /// The rules for the present message, with the outermost AVP of each.
    active: Vec<(AvpId, usize)>,
    /// The message from its first change on.
    tail: Vec<u8>,
    /// An AVP as one rule has left it, and as the next is making it.
    versions: [Vec<u8>; 2],
    changes: u8,
}

struct Running {
    rule: Arc<Rule>,
    search: Option<Box<Search>>,
    counts: Counts,
    /// It is to add its AVP, unless the message turns out to have one.
    is_wanting: bool,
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
            Running { rule: rule.clone(), search, counts, is_wanting: false }
        };
        self.rules = rules.iter().map(start).collect();
    }

    pub fn counts(&self) -> impl Iterator<Item = (&Rule, Counts)> {
        self.rules.iter().map(|running| (&*running.rule, running.counts))
    }

    /// Applies the `chosen` rules to the last message in `out`, which begins at `start` and whose AVPs are sound at
    /// the top level. No rule makes it longer than `max_len`. Returns the number of changes.
    pub fn apply(&mut self, chosen: &[u16], out: &mut Vec<u8>, start: usize, max_len: usize) -> u8 {
        let message = &out[start..];
        let codes = self.activate(chosen, Header::of(message).command);
        let mut room = max_len.saturating_sub(message.len());
        // Where the first change is, and how far the message has been copied since.
        let (mut first, mut copied, mut offset) = (None, 0, HEADER_LEN);
        for found in Avps::of(message).take_while(|_| codes != 0) {
            if codes & bit(found.id) != 0 && self.pass_through(0, found.id, Some(found.raw), &mut room) {
                let from = if first.is_some() { copied } else { *first.insert(offset) };
                self.tail.extend_from_slice(&message[from..offset]);
                self.tail.extend_from_slice(&self.versions[0]);
                copied = offset + found.raw.len();
            }
            offset += found.raw.len();
        }
        if let Some(first) = first {
            self.tail.extend_from_slice(&message[copied..]);
            out.truncate(start + first);
        }
        self.add_wanting(&mut room);
        if self.changes > 0 {
            Writer::extend(out, start, |avps| _ = avps.raw(&self.tail));
            self.tail.clear();
        }
        for buffer in self.versions.iter_mut().chain([&mut self.tail]).filter(|buffer| buffer.capacity() > KEPT_BYTES) {
            *buffer = Vec::new();
        }
        std::mem::take(&mut self.changes)
    }

    /// Returns a bit for each code that may concern a rule.
    #[inline]
    fn activate(&mut self, chosen: &[u16], command: u32) -> u64 {
        self.active.clear();
        let mut codes = 0;
        for index in chosen.iter().map(|&index| usize::from(index)) {
            let Running { rule, is_wanting, .. } = &mut self.rules[index];
            if rule.covers(command) {
                *is_wanting = rule.path.ids.len() == 1 && matches!(rule.action, Action::Set(_));
                self.active.push((rule.path.ids[0], index));
                codes |= bit(rule.path.ids[0]);
            }
        }
        codes
    }

    /// Takes one AVP through the active rules from `position` on. It is `original`, or else in `versions[0]`, which is
    /// where it is left if it has changed. Returns whether it has.
    #[inline]
    fn pass_through(&mut self, position: usize, id: AvpId, mut original: Option<&[u8]>, room: &mut usize) -> bool {
        for &(_, index) in self.active[position..].iter().filter(|(own, _)| *own == id) {
            let (running, [present, next]) = (&mut self.rules[index], &mut self.versions);
            let Some(found) = Avps::new(original.unwrap_or(present)).next() else { break };
            let limit = found.raw.len() + *room;
            running.is_wanting = false;
            next.clear();
            match edit(&running.rule, &mut running.search, &found, 1, next, limit) {
                Ok(false) => {}
                Ok(true) if next.len() <= limit => {
                    (*room, original) = (limit - next.len(), None);
                    std::mem::swap(present, next);
                    running.counts.changed += 1;
                    self.changes = self.changes.saturating_add(1);
                }
                Ok(true) | Err(Skip) => running.counts.skipped += 1,
            }
        }
        original.is_none()
    }

    /// An AVP that one rule adds is subject to the later ones.
    #[inline]
    fn add_wanting(&mut self, room: &mut usize) {
        for position in 0..self.active.len() {
            let (id, index) = self.active[position];
            let (running, added) = (&mut self.rules[index], &mut self.versions[0]);
            if !running.is_wanting {
                continue;
            }
            added.clear();
            add(&running.rule, added);
            let Some(left) = room.checked_sub(added.len()) else {
                running.counts.skipped += 1;
                continue;
            };
            running.counts.changed += 1;
            (*room, self.changes) = (left, self.changes.saturating_add(1));
            self.pass_through(position + 1, id, None, room);
            self.tail.extend_from_slice(&self.versions[0]);
        }
    }
}

#[inline]
fn bit(id: AvpId) -> u64 {
    1 << (id.code() % 64)
}

/// `found` is the AVP at the first `depth` steps of the rule's path. If the rule changes it, what takes its place is
/// appended to `out`, and the result is true. Work stops once `out` is longer than `limit`.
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
            let is_broken = is_changed && rule.path.last.kind == Type::Name && !name::is_valid(&out[data..]);
            if is_broken { Err(Skip) } else { Ok(is_changed) }
        })?,
        (None, ..) => return Ok(true),
    };
    // A group or a value of which nothing is left goes as well.
    if !is_changed || Avps::new(&out[start..]).next().is_some_and(|written| written.data.is_empty()) {
        out.truncate(start);
    }
    Ok(is_changed)
}

/// `member` is the next step of the path, and `depth` includes it.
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
