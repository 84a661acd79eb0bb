//! The simulated users: how many there are, and which of them are important.

use std::io::{self, Write};

use super::identities::{Identities, Names};

/// The DRMP level, Session-Priority and table priority of an MPS user.
pub const MPS_LEVEL: u32 = 1;
/// What an identity's number follows.
pub const USER_PREFIX: &str = "user";
pub const USER_DIGITS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Ordinary,
    Emergency,
    Mps,
}

impl Class {
    /// In the order of their discriminants.
    pub const ALL: [Class; 3] = [Class::Ordinary, Class::Emergency, Class::Mps];

    pub fn name(self) -> &'static str {
        match self {
            Class::Ordinary => "ordinary",
            Class::Emergency => "emergency",
            Class::Mps => "mps",
        }
    }
}

/// Users numbered from 0. A user's class never changes, so a relay's memory of one emergency registration cannot
/// favour a procedure that is counted as ordinary.
#[derive(Clone, Copy, Debug)]
pub struct Population {
    pub users: u32,
    /// A share, 0 to 1.
    pub emergency: f64,
    /// A share, 0 to 1.
    pub mps: f64,
}

impl Default for Population {
    fn default() -> Self {
        Population { users: 10_000_000, emergency: 0.0, mps: 0.0 }
    }
}

impl Population {
    /// From 0 to 1. Multiples of the golden ratio spread evenly, so shares hold in a small population too.
    #[inline]
    fn place(user: u32) -> f64 {
        f64::from(user.wrapping_mul(0x9e37_79b9)) / (1u64 << 32) as f64
    }

    /// Of the user with this public identity, if it is one of ours.
    pub fn place_of(identity: &[u8]) -> Option<f64> {
        let digits = identity.strip_prefix(b"sip:")?.strip_prefix(USER_PREFIX.as_bytes())?.get(..USER_DIGITS)?;
        str::from_utf8(digits).ok()?.parse().ok().map(Population::place)
    }

    /// The two classes take opposite ends, so that a table of MPS users fits any share of emergencies.
    #[inline]
    pub fn class_of(&self, user: u32) -> Class {
        let place = Population::place(user);
        if place < self.mps {
            Class::Mps
        } else if place >= 1.0 - self.emergency {
            Class::Emergency
        } else {
            Class::Ordinary
        }
    }

    /// Writes a subscriber table with both identities of every user, dealing the users out among `targets`.
    pub fn write_table(
        &self,
        mut out: impl Write,
        identities: &Identities,
        domain: &str,
        targets: &[String],
    ) -> io::Result<()> {
        writeln!(out, "identity,target,priority")?;
        let (level, mut names) = (MPS_LEVEL.to_string(), Names::default());
        for (user, target) in (0..self.users).zip(targets.iter().cycle()) {
            let priority = if self.class_of(user) == Class::Mps { &level[..] } else { "" };
            identities.spell(user, domain, &mut names);
            writeln!(out, "{},{target},{priority}\n{},{target},{priority}", names.private, names.public)?;
        }
        out.flush()
    }
}

/// A number as a made-up identity has it, and as a Session-Id ends.
#[inline]
pub fn digits(number: u32) -> [u8; USER_DIGITS] {
    const PAIRS: [[u8; 2]; 100] = {
        let (mut pairs, mut n) = ([[0; 2]; 100], 0);
        while n < 100 {
            pairs[n as usize] = [b'0' + n / 10, b'0' + n % 10];
            n += 1;
        }
        pairs
    };
    let (high, low) = (number as usize / 10_000, number as usize % 10_000);
    bytemuck::cast([
        PAIRS[high / 10_000],
        PAIRS[high / 100 % 100],
        PAIRS[high % 100],
        PAIRS[low / 100],
        PAIRS[low % 100],
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_match_formatting() {
        for number in [0, 7, 100, 99_999_999, 1_234_567_890, u32::MAX] {
            assert_eq!(digits(number), format!("{number:010}").as_bytes());
        }
    }

    #[test]
    fn shares_hold_in_a_small_population() {
        let population = Population { users: 1000, emergency: 0.01, mps: 0.05 };
        let count = |class| (0..1000).filter(|&user| population.class_of(user) == class).count();
        assert!(count(Class::Emergency).abs_diff(10) <= 1 && count(Class::Mps).abs_diff(50) <= 1);
    }

    #[test]
    fn the_table_has_both_identities_and_the_priority() {
        let (population, mut table) = (Population { users: 2, emergency: 0.0, mps: 0.5 }, Vec::new());
        population.write_table(&mut table, &Identities::Numbered, "r", &["east".into(), "west".into()]).unwrap();
        let expected = "identity,target,priority\nuser0000000000@r,east,1\nsip:user0000000000@r,east,1\n\
                        user0000000001@r,west,\nsip:user0000000001@r,west,\n";
        assert_eq!(String::from_utf8(table).unwrap(), expected);
    }
}
