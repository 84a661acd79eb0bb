//! Telling a hitch from a storm. A queue that forms because the server has taken fewer requests than usual, rather
//! than because more have come, is left by a pause or a longer path, and will most likely be worked off.

use std::time::Duration;

use crate::time::Time;

const RATE_WINDOW: Duration = Duration::from_millis(500);
/// A queue that lasts longer is overload, however it began.
const LONGEST: Duration = Duration::from_millis(1500);
/// Room for chance: a factor on the shortfall, and a number of requests.
const SLACK: f32 = 2.5;
const MORE: f32 = 12.0;

#[derive(Debug, Default)]
pub struct Hitch {
    sent: u64,
    /// Requests per second, before the present queue.
    rate: f32,
    /// When the rate's window began, and the count then.
    window: (Time, u64),
    /// The same for the present queue. `None` once that is known to be no hitch.
    queue: Option<(Time, u64)>,
    /// The most that the server has been behind its rate. It fades, since the later steps of delayed
    /// registrations form a queue of their own.
    shortfall: f32,
}

impl Hitch {
    #[inline]
    pub fn handle_sent(&mut self) {
        self.sent += 1;
    }

    /// To be called just before a request joins an empty queue, and regularly while it is empty.
    #[inline]
    pub fn handle_empty_queue(&mut self, now: Time) {
        self.queue = Some((now, self.sent));
        let (since, sent_before) = self.window;
        if now - since >= RATE_WINDOW {
            self.rate = (self.sent - sent_before) as f32 / (now - since).as_secs_f32();
            (self.window, self.shortfall) = ((now, self.sent), self.shortfall / 2.0);
        }
    }

    #[inline]
    pub fn explains(&mut self, queued: usize, now: Time) -> bool {
        self.queue = self.queue.filter(|&(since, sent_before)| {
            let (age, sent) = (now - since, self.sent - sent_before);
            self.shortfall = self.shortfall.max(self.rate * age.as_secs_f32() - sent as f32);
            age < LONGEST && queued as f32 <= SLACK * self.shortfall + MORE
        });
        self.queue.is_some()
    }
}
