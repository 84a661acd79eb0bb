//! Holding a transaction's messages back until it is known whether its peers and its result are wanted.

use std::collections::HashMap;

use crate::relay::capture::{Packet, Record, Transaction};

const MAX_HELD: usize = 32 << 20;

struct Open {
    /// Its place among all transactions.
    number: u64,
    has_peer: bool,
    has_result: bool,
    packets: Vec<Packet>,
    size: usize,
}

#[derive(Default)]
pub struct Sieve {
    only_failures: bool,
    open: HashMap<Transaction, Open>,
    opened: u64,
    held: usize,
    /// Messages that were given up before their transaction had ended.
    pub dropped: u64,
}

impl Sieve {
    pub fn new(only_failures: bool) -> Sieve {
        Sieve { only_failures, ..Sieve::default() }
    }

    /// The messages that are now known to be wanted.
    pub fn sift(&mut self, record: Record) -> Vec<Packet> {
        self.opened += 1;
        let fresh = Open {
            number: self.opened,
            has_peer: false,
            has_result: !self.only_failures,
            packets: Vec::new(),
            size: 0,
        };
        let mut open = self.open.remove(&record.transaction).unwrap_or(fresh);
        self.held -= open.size;
        open.has_peer |= record.has_peer;
        open.has_result |= record.step.is_failure;
        open.size += record.size();
        open.packets.extend(record.packet);
        let mut wanted = Vec::new();
        if open.has_peer && open.has_result {
            (wanted, open.size) = (std::mem::take(&mut open.packets), size_of::<Record>());
        }
        if !record.step.is_last {
            self.held += open.size;
            self.open.insert(record.transaction, open);
        }
        if self.held > MAX_HELD {
            self.give_up_older_half();
        }
        wanted
    }

    /// Most of those are transactions whose end was dropped.
    fn give_up_older_half(&mut self) {
        let mut numbers: Vec<_> = self.open.values().map(|open| open.number).collect();
        let half = numbers.len() / 2;
        let middle = *numbers.select_nth_unstable(half).1;
        for (_, open) in self.open.extract_if(|_, open| open.number <= middle) {
            self.held -= open.size;
            self.dropped += open.packets.len() as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relay::capture::Step;

    #[test]
    fn transactions_that_never_end_take_bounded_memory() {
        let mut sieve = Sieve::new(true);
        let most = MAX_HELD / size_of::<Record>();
        for serial in 0..2 * most as u32 {
            let transaction = Transaction::Relayed { worker: 0, serial };
            sieve.sift(Record { transaction, step: Step::default(), has_peer: true, packet: None });
            assert!(sieve.open.len() <= most);
        }
        assert!(sieve.open.contains_key(&Transaction::Relayed { worker: 0, serial: 2 * most as u32 - 1 }));
    }
}
