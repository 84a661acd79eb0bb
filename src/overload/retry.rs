//! Keeping retries from amplifying a storm.

/// In tenths of a retry: each request earns one.
const RETRY_COST: u32 = 10;
const AT_START: u32 = 32 * RETRY_COST;
const MOST_SAVED: u32 = 1000 * RETRY_COST;

/// The retries that it pays for add at most a tenth to a pool's load. One that succeeds was useful work, and is refunded.
#[derive(Debug)]
pub struct RetryBudget {
    balance: u32,
}

impl Default for RetryBudget {
    fn default() -> Self {
        RetryBudget { balance: AT_START }
    }
}

impl RetryBudget {
    #[inline]
    pub fn earn(&mut self) {
        self.balance = (self.balance + 1).min(MOST_SAVED);
    }

    /// Returns whether it could pay.
    pub fn spend(&mut self) -> bool {
        self.balance.checked_sub(RETRY_COST).map(|left| self.balance = left).is_some()
    }

    pub fn refund(&mut self) {
        self.balance = (self.balance + RETRY_COST).min(MOST_SAVED);
    }
}
