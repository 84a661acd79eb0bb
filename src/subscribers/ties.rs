//! Rows that share an identity, as two SIMs with one number do, are one subscriber with one tie and one priority.

use foldhash::HashMap;

use super::assignment::{Assignment, Tie};

/// More rows than this that hang together share a placeholder, which would put them all on one server.
pub(super) const MAX_JOINED: u32 = 100;

/// Holds only the ties that need settling, which are few.
#[derive(Debug, Default)]
pub(super) struct Ties {
    /// Leads to the lowest tie of the group, so that the order of the rows does not matter.
    lower: HashMap<Tie, Tie>,
    groups: HashMap<Tie, Group>,
}

#[derive(Clone, Copy, Debug)]
struct Group {
    size: u32,
    priority: Option<u8>,
}

const ALONE: Group = Group { size: 1, priority: None };

impl Ties {
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    fn lowest(&self, tie: Tie) -> Tie {
        std::iter::successors(Some(tie), |tie| self.lower.get(tie).copied()).last().unwrap_or(tie)
    }

    /// The two are for one subscriber. Returns false, and leaves them apart, if that would make it too large.
    pub fn join(&mut self, a: Assignment, b: Assignment) -> bool {
        let (Some(first), Some(second)) = (a.tie().or(b.tie()), b.tie().or(a.tie())) else { return true };
        let (first, second) = (self.lowest(first), self.lowest(second));
        let (low, high) = (first.min(second), first.max(second));
        let [kept, other] = [low, high].map(|tie| self.groups.get(&tie).copied().unwrap_or(ALONE));
        let size = if low == high { kept.size } else { kept.size + other.size };
        if size > MAX_JOINED {
            return false;
        } else if low != high {
            self.lower.insert(high, low);
            self.groups.remove(&high);
        }
        let priority = [kept.priority, other.priority, a.priority(), b.priority()].into_iter().flatten().min();
        self.groups.insert(low, Group { size, priority });
        true
    }

    /// With the tie and the priority of its whole subscriber.
    pub fn settle(&self, own: Assignment) -> Assignment {
        let Some(tie) = own.tie().map(|tie| self.lowest(tie)) else { return own };
        let priority = self.groups.get(&tie).and_then(|group| group.priority).into_iter().chain(own.priority()).min();
        Assignment::new(own.target(), priority, Some(tie))
    }
}
