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

    /// `protected` requests are few, and are retried even when the budget is spent.
    pub fn spend(&mut self, protected: bool) -> bool {
        let allowed = protected || self.balance >= RETRY_COST;
        if allowed {
            self.balance = self.balance.saturating_sub(RETRY_COST);
        }
        allowed
    }

    pub fn refund(&mut self) {
        self.balance = (self.balance + RETRY_COST).min(MOST_SAVED);
    }
}
