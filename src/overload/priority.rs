//! How important a request is (RFC 7944; TS 29.228 annexes H to J).

use std::time::Duration;

use serde::Deserialize;

use crate::wire::{Kind, RequestScan};

/// The number of DRMP levels. 0 is the most important.
pub const LEVELS: usize = 16;
pub const LAST_LEVEL: u8 = LEVELS as u8 - 1;

/// The kinds of unmarked request that can have a level of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    /// A UAR, except for a deregistration.
    Uar,
    Mar,
    /// A SAR that no other rule covers.
    Sar,
    Lir,
    /// A SAR of type RE_REGISTRATION.
    Reregistration,
    /// A SAR of type UNREGISTERED_USER, which a call is waiting for.
    UnregisteredUser,
    /// A UAR or SAR that ends a registration.
    Deregistration,
    Rtr,
    Ppr,
    Udr,
    Pur,
    Snr,
    Pnr,
}

impl Rule {
    const COUNT: usize = Rule::Pnr as usize + 1;

    /// `purpose` is User-Authorization-Type or Server-Assignment-Type (TS 29.229 §6.3.24, §6.3.15).
    #[inline]
    pub fn of(kind: Kind, purpose: Option<u32>) -> Option<Rule> {
        Some(match (kind, purpose) {
            (Kind::Uar, Some(1)) | (Kind::Sar, Some(4..=8 | 11)) => Rule::Deregistration,
            (Kind::Sar, Some(2)) => Rule::Reregistration,
            (Kind::Sar, Some(3)) => Rule::UnregisteredUser,
            (Kind::Uar, _) => Rule::Uar,
            (Kind::Sar, _) => Rule::Sar,
            (Kind::Mar, _) => Rule::Mar,
            (Kind::Lir, _) => Rule::Lir,
            (Kind::Rtr, _) => Rule::Rtr,
            (Kind::Ppr, _) => Rule::Ppr,
            (Kind::Udr, _) => Rule::Udr,
            (Kind::Pur, _) => Rule::Pur,
            (Kind::Snr, _) => Rule::Snr,
            (Kind::Pnr, _) => Rule::Pnr,
            (Kind::OtherCx | Kind::OtherSh | Kind::S6a | Kind::Other, _) => return None,
        })
    }
}

/// Every level in it is below [`LEVELS`].
#[derive(Clone, Debug, PartialEq)]
pub struct PriorityPolicy {
    default: u8,
    rules: [u8; Rule::COUNT],
    pub emergency: u8,
    /// The level for each Session-Priority, 0 to 4.
    pub session_priority: [u8; 5],
    /// How long a user's emergency UAR covers the requests that follow.
    pub emergency_memory: Duration,
    /// How many registration requests one user may send with priority in a burst. One is regained each second.
    pub allowance: u32,
}

impl Default for PriorityPolicy {
    /// RFC 7944 §8 recommends level 10.
    fn default() -> Self {
        PriorityPolicy::around(10)
    }
}

impl PriorityPolicy {
    /// The shipped rules (TS 29.228 annex I), placed around `default`.
    pub fn around(default: u8) -> PriorityPolicy {
        let mut policy = PriorityPolicy {
            default,
            rules: [default; Rule::COUNT],
            emergency: 2,
            session_priority: [0, 1, 2, 3, 4],
            emergency_memory: Duration::from_secs(30),
            // Four registrations: a phone that is failed or challenged anew a few times is still within it.
            allowance: 16,
        };
        for rule in [Rule::Lir, Rule::Reregistration, Rule::UnregisteredUser] {
            policy.set_rule(rule, default.saturating_sub(1));
        }
        policy.set_rule(Rule::Deregistration, (default + 2).min(LAST_LEVEL));
        policy
    }

    pub fn set_rule(&mut self, rule: Rule, level: u8) {
        self.rules[rule as usize] = level;
    }

    #[inline]
    pub fn default_level(&self) -> u8 {
        self.default
    }

    /// The level of a request that has no mark.
    #[inline]
    pub fn unmarked(&self, rule: Option<Rule>) -> u8 {
        rule.map_or(self.default, |rule| self.rules[rule as usize])
    }

    /// Whether only a mark can give a request this level: emergency and MPS traffic.
    #[inline]
    pub fn is_protected(&self, level: u8) -> bool {
        level < self.default && self.rules.iter().all(|&unmarked| level < unmarked)
    }

    /// What a trusted peer's request says of itself.
    #[inline]
    pub fn marks(&self, kind: Kind, message: &[u8], scan: &RequestScan) -> Marks {
        // Other applications give these 3GPP codes no meaning, or another one.
        let session_priority = scan.session_priority.u32(message).filter(|_| kind.is_cx() || kind.is_sh());
        Marks {
            drmp: scan.drmp.u32(message).filter(|&level| level < LEVELS as u32).map(|level| level as u8),
            level: session_priority.and_then(|value| self.session_priority.get(value as usize)).copied(),
            emergency: kind == Kind::Uar && scan.uar_flags.u32(message).is_some_and(|flags| flags & 1 != 0),
        }
    }

    #[inline]
    pub fn level(&self, marks: Marks, rule: Option<Rule>) -> u8 {
        let marks = marks.with(marks.emergency.then_some(self.emergency));
        marks.drmp.or(marks.level).unwrap_or_else(|| self.unmarked(rule))
    }
}

/// Everything that can make a request more or less important than its command.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Marks {
    /// Overrides the rest (TS 29.228 §J.2.4).
    pub drmp: Option<u8>,
    /// The most important of Session-Priority and the subscriber table's column.
    pub level: Option<u8>,
    pub emergency: bool,
}

impl Marks {
    #[inline]
    pub fn with(self, level: Option<u8>) -> Marks {
        Marks { level: self.level.zip(level).map(|(a, b)| a.min(b)).or(self.level).or(level), ..self }
    }
}

/// How much of a registration's work is wasted if this request is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The user has been challenged, which is most of the work.
    Finishing,
    /// The step before it was served.
    UnderWay,
    /// It looks like a later step, though the one before it was not seen: it may have taken another instance.
    Presumed,
    New,
}

/// The order of service: by level, then by stage. Lower goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane(u8);

impl Lane {
    const STAGES: u8 = 4;
    /// At most 64, so that a set of lanes is a `u64`.
    pub const COUNT: usize = Lane::STAGES as usize * LEVELS;

    #[inline]
    pub fn new(level: u8, stage: Stage) -> Lane {
        Lane(Lane::STAGES * level + stage as u8)
    }

    #[inline]
    pub(super) fn from_index(index: u32) -> Lane {
        Lane(index as u8)
    }

    #[inline]
    pub fn level(self) -> u8 {
        self.0 / Lane::STAGES
    }

    #[inline]
    pub fn is_under_way(self) -> bool {
        self.0 % Lane::STAGES <= Stage::UnderWay as u8
    }

    #[inline]
    pub fn is_presumed(self) -> bool {
        self.0 % Lane::STAGES == Stage::Presumed as u8
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}
