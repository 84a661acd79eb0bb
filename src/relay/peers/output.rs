//! The bytes that wait to be written to one connection.

use std::time::Duration;

use crate::time::Time;
use crate::wire::frame_length;

/// With this much waiting for a peer, a client is not read from and a server is sent no requests.
const BACKED_UP: usize = 1 << 20;
const IDLE_CAPACITY: usize = 4096;
/// About as many connections as one turn writes to. The others keep their buffers.
const MAX_SPARES: usize = 256;
const MAX_SPARE_BYTES: usize = 8 << 20;
/// The time that a peer with `max_write` is given to read one portion before the next.
const PORTION_GAP: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Output {
    /// Whole messages, of which `written` bytes are gone.
    buffer: Vec<u8>,
    written: usize,
    /// How much of it was there at the last write. That is a number of whole messages.
    reviewed: usize,
    /// Since when the peer has taken nothing of what waits for it.
    blocked_since: Option<Time>,
    portions: Option<Portions>,
}

/// For a peer that cannot take many bytes at once. Writes close together count as one, as they do in its socket.
#[derive(Default)]
struct Portions {
    max: usize,
    /// The bytes of the present portion, and how many of them are not written yet.
    size: usize,
    unwritten: usize,
    /// When the present portion counts as read.
    read_at: Time,
}

impl Output {
    /// For appending whole messages.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.buffer
    }

    #[inline]
    pub fn waiting(&self) -> &[u8] {
        &self.buffer[self.written..]
    }

    /// From a position in [`Output::buffer`].
    pub fn since(&self, start: usize) -> &[u8] {
        &self.buffer[start..]
    }

    /// The messages that were added since the last write.
    pub fn unreviewed(&self) -> &[u8] {
        self.since(self.reviewed)
    }

    /// What may be written now.
    #[inline]
    pub fn ready(&self) -> &[u8] {
        self.portions.as_ref().map_or(self.waiting(), |portions| &self.waiting()[..portions.unwritten])
    }

    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.buffer.len() - self.written >= BACKED_UP
    }

    pub fn blocked_since(&self) -> Option<Time> {
        self.blocked_since
    }

    pub fn set_max_write(&mut self, max: Option<usize>) {
        // What waits already may begin in the middle of a message, so it stays one portion.
        let present = Portions { unwritten: self.waiting().len(), ..Portions::default() };
        self.portions = max.map(|max| Portions { max, ..self.portions.take().unwrap_or(present) });
    }

    /// Adds whole messages to the present portion, or to a new one. Returns when to call it again.
    pub fn release(&mut self, now: Time) -> Time {
        let Some(portions) = &mut self.portions else { return Time::NEVER };
        if portions.unwritten == 0 && now >= portions.read_at {
            portions.size = 0;
        }
        while let Some(start) = self.buffer[self.written + portions.unwritten..].first_chunk() {
            let length = frame_length(*start, usize::MAX).expect("the relay writes whole messages");
            if portions.size > 0 && portions.size + length > portions.max {
                return if portions.unwritten > 0 { now + PORTION_GAP } else { portions.read_at };
            }
            (portions.size, portions.unwritten) = (portions.size + length, portions.unwritten + length);
        }
        Time::NEVER
    }

    #[inline]
    pub fn handle_written(&mut self, count: usize, now: Time) {
        if let Some(portions) = self.portions.as_mut().filter(|_| count > 0) {
            (portions.unwritten, portions.read_at) = (portions.unwritten - count, now + PORTION_GAP);
        }
        self.written += count;
        if self.written == self.buffer.len() {
            self.buffer.clear();
            self.written = 0;
        } else if self.written >= self.buffer.len() / 2 {
            // Whole words only: the writer pads by position in the buffer.
            self.buffer.drain(..self.written & !3);
            self.written &= 3;
        }
        self.reviewed = self.buffer.len();
        let since = self.blocked_since.filter(|_| count == 0).unwrap_or(now);
        self.blocked_since = (!self.ready().is_empty()).then_some(since);
    }

    pub fn shrink(&mut self) {
        self.buffer.shrink_to(IDLE_CAPACITY);
    }
}

/// Buffers that were just written out. They are still in the CPU's cache, as each of many connections' own would not be.
#[derive(Default)]
pub struct SpareBuffers {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

impl SpareBuffers {
    #[inline]
    pub fn lend(&mut self, output: &mut Output) {
        if output.buffer.capacity() == 0 {
            output.buffer = self.buffers.pop().unwrap_or_default();
            self.bytes -= output.buffer.capacity();
        }
    }

    #[inline]
    pub fn reclaim(&mut self, output: &mut Output) {
        let size = output.buffer.capacity();
        let fits = self.buffers.len() < MAX_SPARES && self.bytes + size <= MAX_SPARE_BYTES;
        if output.buffer.is_empty() && (1..=BACKED_UP).contains(&size) && fits {
            self.bytes += size;
            self.buffers.push(std::mem::take(&mut output.buffer));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spare_buffers_are_bounded_in_bytes() {
        let mut spares = SpareBuffers::default();
        let mut outputs: Vec<_> = (0..20).map(|_| Output::default()).collect();
        for _ in 0..2 {
            for output in &mut outputs {
                spares.lend(output);
                output.buffer.reserve_exact(BACKED_UP);
            }
            outputs.iter_mut().for_each(|output| spares.reclaim(output));
            assert_eq!(outputs.iter().filter(|output| output.buffer.capacity() == 0).count(), 8);
        }
    }
}
