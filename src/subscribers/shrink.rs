//! The guard against a table that was cut off, or exported from the wrong place.

/// In percent of the rows in force.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct MaxShrink(pub f64);

impl MaxShrink {
    pub fn check(self, rows_before: u64, rows: u64) -> Result<(), String> {
        let lost = rows_before.saturating_sub(rows) as f64 * 100.0;
        if lost <= self.0 * rows_before as f64 {
            return Ok(());
        }
        let percent = (lost / rows_before as f64).ceil();
        Err(format!(
            "the new table has {rows} rows where there were {rows_before}, which is {percent}% fewer, and max_shrink is {}%",
            self.0
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_more_than_the_share_is_too_much() {
        let allowed =
            [(100, 80), (100, 79), (100, 500), (0, 0), (1, 0)].map(|(old, new)| MaxShrink(20.0).check(old, new));
        assert_eq!(allowed.map(|outcome| outcome.is_ok()), [true, false, true, true, false]);
    }
}
