//! Where in a file a row stands.

use std::fmt;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Line {
    /// Of a workbook, from 0.
    pub sheet: u32,
    pub number: u64,
}

impl From<u64> for Line {
    fn from(number: u64) -> Line {
        Line { sheet: 0, number }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.sheet {
            0 => self.number.fmt(f),
            sheet => write!(f, "{} of sheet {}", self.number, sheet + 1),
        }
    }
}
