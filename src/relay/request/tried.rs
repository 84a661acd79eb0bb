//! The servers that a request has been sent to.

use crate::routing::{ServerId, ServerList};

/// Exact for the first few. A later one sets a bit, which it shares with the servers whose ids are a multiple of 64 away.
/// Ids are given in turn, so only a very large or much changed pool has two such servers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tried {
    first: ServerList,
    later: u64,
}

impl Tried {
    #[inline]
    pub fn add(&mut self, server: ServerId) {
        self.first.push(server);
        if !self.first.as_slice().contains(&server) {
            self.later |= bit(server);
        }
    }

    /// A first attempt asks this of every server, and so is answered at once.
    #[inline]
    pub fn has(&self, server: ServerId) -> bool {
        !self.first.as_slice().is_empty() && (self.first.as_slice().contains(&server) || self.later & bit(server) != 0)
    }
}

#[inline]
fn bit(server: ServerId) -> u64 {
    1 << (server.0 % u64::BITS)
}
