//! What a row says of its identities: a target, a priority, and the subscriber that they belong to.

use std::fmt;
use std::num::NonZeroU64;

use xxhash_rust::xxh3::xxh3_64;

use super::error::personal;

const LOWEST_PRIORITY: u8 = 15;
const NO_PRIORITY: u8 = 31;
const TIE_BITS: u32 = 40;
const TARGET_SHIFT: u32 = TIE_BITS + 5;

/// What the aliases of one subscriber have in common.
///
/// Instances of different releases choose a server by it and Redis stores it, so its hash must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tie(NonZeroU64);

impl Tie {
    #[inline]
    pub(super) fn of(name: &[u8]) -> Tie {
        Tie(NonZeroU64::new(xxh3_64(name) >> (64 - TIE_BITS)).unwrap_or(NonZeroU64::MIN))
    }

    /// Any name for a subscriber, or a tie as it displays. `None` for no text.
    pub(super) fn parse(text: &[u8]) -> Option<Tie> {
        let displayed = || {
            let digits = text.strip_prefix(b"t").filter(|digits| digits.len() == 10)?;
            let bits =
                digits.iter().try_fold(0, |bits, &digit| Some(bits << 4 | char::from(digit).to_digit(16)? as u64));
            NonZeroU64::new(bits?).map(Tie)
        };
        (!text.is_empty()).then(|| displayed().unwrap_or_else(|| Tie::of(text)))
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0.get()
    }

    /// Spread over 64 bits, to stand where a hash of an identity does.
    #[inline]
    pub fn key(self) -> u64 {
        self.bits().wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

/// The letter keeps a spreadsheet from taking it for a number.
impl fmt::Display for Tie {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "t{:010x}", self.0)
    }
}

/// The target's index plus one, above the priority, above the tie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Assignment(NonZeroU64);

impl Assignment {
    /// In a layer of changes, hides the row beneath.
    pub const DELETED: Assignment = Assignment(NonZeroU64::MAX);
    /// Every target's index is below this.
    pub const TARGETS: usize = (1 << (64 - TARGET_SHIFT)) - 2;

    #[inline]
    pub fn new(target: usize, priority: Option<u8>, tie: Option<Tie>) -> Assignment {
        let level = u64::from(priority.unwrap_or(NO_PRIORITY));
        let bits = (target as u64) << TARGET_SHIFT | level << TIE_BITS | tie.map_or(0, Tie::bits);
        Assignment(const { NonZeroU64::new(1 << TARGET_SHIFT).unwrap() }.saturating_add(bits))
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Option<Assignment> {
        NonZeroU64::new(bits).map(Assignment)
    }

    /// Of bits that were stored outside the process.
    pub fn from_stored(bits: u64) -> Option<Assignment> {
        let is_sound = |own: &Assignment| bits >> TARGET_SHIFT > 0 && own.priority() <= Some(LOWEST_PRIORITY);
        Assignment::from_bits(bits).filter(is_sound)
    }

    pub fn bits(self) -> u64 {
        self.0.get()
    }

    #[inline]
    pub fn target(self) -> usize {
        (self.bits() >> TARGET_SHIFT) as usize - 1
    }

    #[inline]
    pub fn priority(self) -> Option<u8> {
        Some(self.importance()).filter(|&level| level != NO_PRIORITY)
    }

    /// Lower for a more important priority, and highest for none.
    #[inline]
    pub fn importance(self) -> u8 {
        (self.bits() >> TIE_BITS) as u8 & NO_PRIORITY
    }

    #[inline]
    pub fn tie(self) -> Option<Tie> {
        NonZeroU64::new(self.bits() & ((1 << TIE_BITS) - 1)).map(Tie)
    }

    pub fn with_tie(self, tie: Option<Tie>) -> Assignment {
        Assignment::new(self.target(), self.priority(), tie)
    }

    /// What two rows for the same identities come to, unless their targets differ.
    pub fn join(self, other: Assignment) -> Option<Assignment> {
        let tie = self.tie().into_iter().chain(other.tie()).min();
        (self.target() == other.target()).then(|| self.min(other).with_tie(tie))
    }
}

#[inline]
pub(super) fn parse_priority(text: &str) -> Result<Option<u8>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    // Spreadsheets and data frames write 10 as 10.0, 10,00 or 1.0E+01. With three zeros it could be ten thousand.
    let decimal = || {
        let value: f64 = text.replace(',', ".").parse().ok().filter(|_| !text.ends_with("000"))?;
        (0..=LOWEST_PRIORITY).find(|&level| f64::from(level) == value)
    };
    match text.parse().ok().or_else(decimal) {
        Some(level @ 0..=LOWEST_PRIORITY) => Ok(Some(level)),
        _ => Err(format!("the priority {} is not a whole number from 0 (first) to {LOWEST_PRIORITY}", personal(text))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tie_is_the_same_in_every_release_and_reads_back() {
        let tie = Tie::of(b"imsi:001010000000001");
        assert_eq!(tie.to_string(), "t69bd524e96");
        assert_eq!(Tie::parse(tie.to_string().as_bytes()), Some(tie));
        assert_eq!(Tie::parse(b"imsi:001010000000001"), Some(tie));
    }
}
