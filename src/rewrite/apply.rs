//! Applying rules to a message in one pass, with the result that they would have one after the other.

use std::sync::Arc;

use super::Rule;
use super::dictionary::Type;
use super::rule::Action;
use super::substitution::{Excess, Search};
use crate::wire::{Avp, AvpId, Avps, HEADER_LEN, Header, Sieve, Writer, name};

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
    /// The message from the first AVP on that a rule has looked at.
    tail: Vec<u8>,
    /// An AVP as one rule has left it, for the next.
    spare: Vec<u8>,
    /// By how much the present message may still grow, and how many changes it has had.
    room: usize,
    changes: u8,
    /// How many of the active rules are wanting.
    wanting: usize,
}

struct Running {
    rule: Arc<Rule>,
    outermost: AvpId,
    /// It sets an AVP at the top level.
    adds: bool,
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
            let adds = rule.path.ids.len() == 1 && matches!(rule.action, Action::Set(_));
            Running { rule: rule.clone(), outermost: rule.path.ids[0], adds, search, counts, is_wanting: false }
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
        let sieve = self.activate(chosen, Header::of(message).command);
        if sieve == Sieve::NONE {
            return 0;
        }
        (self.room, self.changes) = (max_len.saturating_sub(message.len()), 0);
        // The tail stands for the message from `first` to `copied`.
        let (mut avps, mut first, mut copied, mut offset) =
            (Avps::of(message), message.len(), message.len(), HEADER_LEN);
        self.tail.clear();
        while let Some((skipped, found)) = avps.next_in(sieve) {
            offset += skipped;
            if let Some(position) = self.active.iter().position(|(id, _)| *id == found.id) {
                if offset < first {
                    first = offset;
                } else {
                    self.tail.extend_from_slice(&message[copied..offset]);
                }
                copied = offset + if self.pass_through(position, &found) { found.raw.len() } else { 0 };
            }
            offset += found.raw.len();
        }
        if self.changes > 0 || self.wanting > 0 {
            self.tail.extend_from_slice(&message[copied..]);
            if self.wanting > 0 {
                self.add_wanting();
            }
            out.truncate(start + first);
            Writer::extend(out, start, |avps| _ = avps.raw(&self.tail));
        }
        if self.tail.capacity() > KEPT_BYTES {
            (self.tail, self.spare) = Default::default();
        }
        self.changes
    }

    #[inline]
    fn activate(&mut self, chosen: &[u16], command: u32) -> Sieve {
        self.active.clear();
        self.wanting = 0;
        let mut sieve = Sieve::NONE;
        for &index in chosen {
            let running = &mut self.rules[usize::from(index)];
            if running.rule.covers(command) {
                running.is_wanting = running.adds;
                self.wanting += usize::from(running.adds);
                self.active.push((running.outermost, index.into()));
                sieve = sieve.with(&[running.outermost]);
            }
        }
        sieve
    }

    /// Takes an AVP through the active rules for it, from `position` on. Returns whether it has changed, and then the
    /// tail ends in what has become of it.
    #[inline]
    fn pass_through(&mut self, position: usize, found: &Avp) -> bool {
        let start = self.tail.len();
        for position in position..self.active.len() {
            if self.active[position].0 == found.id && self.attempt(position, found) {
                self.pass_on(position, start);
                return true;
            }
        }
        false
    }

    /// The rule at `position` has made the AVP at `start` of the tail. It is subject to the later ones.
    #[inline]
    fn pass_on(&mut self, position: usize, start: usize) {
        let id = self.active[position].0;
        for position in position + 1..self.active.len() {
            if self.active[position].0 == id {
                self.attempt_again(position, start);
            }
        }
    }

    #[cold]
    fn attempt_again(&mut self, position: usize, start: usize) {
        let mut present = std::mem::take(&mut self.spare);
        present.clear();
        present.extend(self.tail.drain(start..));
        if Avps::new(&present).next().is_some_and(|found| !self.attempt(position, &found)) {
            self.tail.extend_from_slice(&present);
        }
        self.spare = present;
    }

    /// One rule on one AVP. Returns whether it has changed, and then appends what has become of it to the tail.
    #[inline]
    fn attempt(&mut self, position: usize, found: &Avp) -> bool {
        let (running, start) = (&mut self.rules[self.active[position].1], self.tail.len());
        let limit = start + found.raw.len() + self.room;
        self.wanting -= usize::from(std::mem::take(&mut running.is_wanting));
        match edit(&running.rule, &mut running.search, found, 1, &mut self.tail, limit) {
            Ok(false) => return false,
            Ok(true) if self.tail.len() <= limit => {
                running.counts.changed += 1;
                (self.room, self.changes) = (limit - self.tail.len(), self.changes.saturating_add(1));
                return true;
            }
            Ok(true) | Err(Skip) => running.counts.skipped += 1,
        }
        self.tail.truncate(start);
        false
    }

    #[inline]
    fn add_wanting(&mut self) {
        for position in 0..self.active.len() {
            let (running, start) = (&mut self.rules[self.active[position].1], self.tail.len());
            if !(running.is_wanting && add(&running.rule, &mut self.tail)) {
                continue;
            }
            if let Some(room) = self.room.checked_sub(self.tail.len() - start) {
                running.counts.changed += 1;
                (self.room, self.changes) = (room, self.changes.saturating_add(1));
                self.pass_on(position, start);
            } else {
                running.counts.skipped += 1;
                self.tail.truncate(start);
            }
        }
    }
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
            let is_broken = is_changed && rule.path.last.kind == Type::Name && !name::is_valid(&out[data..]);
            if is_broken { Err(Skip) } else { Ok(is_changed) }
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
