//! Whether a server is still at work on the requests of those who make way for a drain. They may be ahead of the late
//! ones, in the server or in its database, so until they are done its silence proves nothing.

use crate::time::Time;

#[derive(Debug, Default)]
pub struct Backlog {
    /// When the server last answered a request of a sort that those who make way do not send, and so an old one.
    last_answer: Time,
    /// What that was when other instances were last told, and when one last told of its own.
    told: Time,
    heard: Time,
}

impl Backlog {
    #[inline]
    pub fn handle_answer(&mut self, now: Time) {
        self.last_answer = now;
    }

    pub fn handle_note(&mut self, now: Time) {
        self.heard = now;
    }

    /// `holds_back`: this instance sends no ordinary requests.
    pub fn last_served(&self, holds_back: bool) -> Time {
        if holds_back { self.heard.max(self.last_answer) } else { self.heard }
    }

    /// Whether there was an answer since this was last asked.
    pub fn poll_news(&mut self) -> bool {
        std::mem::replace(&mut self.told, self.last_answer) < self.last_answer
    }
}
