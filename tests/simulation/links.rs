//! Pretend connections between instances.

use diagate::internals::relay::{ConnectionId, Relay, ServerId};
use diagate::internals::time::Time;

use crate::world::link;

/// A worker, and its connection.
type End = (usize, ConnectionId);
type Workers = [Option<Relay>];

#[derive(Default)]
pub struct Links(Vec<[End; 2]>);

impl Links {
    pub fn dial(&mut self, workers: &mut Workers, (from, server): (usize, ServerId), to: usize, now: Time) {
        let result = workers[to].as_ref().map(|_| link()).ok_or("it is gone".into());
        let dialled = workers[from].as_mut().and_then(|relay| relay.handle_dialled(server, result, now));
        if let (Some(dialled), Some(other)) = (dialled, &mut workers[to]) {
            self.0.push([(from, dialled), (to, other.handle_accepted(link(), now))]);
        }
    }

    pub fn close(&mut self, workers: &mut Workers, end: End, last_words: &[u8], now: Time) {
        for ends in self.0.extract_if(.., |ends| ends.contains(&end)) {
            let (worker, id) = ends[usize::from(ends[0] == end)];
            if let Some(other) = &mut workers[worker] {
                other.handle_input(id, last_words, now);
                other.handle_closed(id, "the peer closed the connection", now);
            }
        }
    }

    /// Returns whether anything crossed.
    pub fn carry(&mut self, workers: &mut Workers, now: Time) -> bool {
        let mut crossed = false;
        for (from, to) in self.0.iter().flat_map(|&[a, b]| [(a, b), (b, a)]) {
            let Some(sender) = workers[from.0].as_mut().filter(|relay| !relay.output(from.1).is_empty()) else {
                continue;
            };
            let bytes = sender.output(from.1).to_vec();
            sender.handle_written(from.1, bytes.len(), now);
            workers[to.0].iter_mut().for_each(|relay| relay.handle_input(to.1, &bytes, now));
            crossed = true;
        }
        crossed
    }
}
