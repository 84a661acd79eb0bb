//! One stage at work: who is being served, who waits, and who is next.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use fastrand::Rng;

use super::parts::{Order, Queues, Room, Stage};
use crate::time::Time;

/// How many requests [`Order::NewestBatch`] takes together.
const BATCH: usize = 100;
/// However crowded a stage is, work takes at most this many times its cost.
const MAX_SLOWDOWN: f64 = 10.0;

#[derive(Clone, Copy)]
pub struct Work {
    pub job: usize,
    pub cost: Duration,
}

pub struct Station {
    pub stage: Stage,
    lines: Vec<Line>,
    turn: usize,
    waiting: usize,
}

/// A queue and the threads that serve it.
struct Line {
    idle: usize,
    waiting: VecDeque<Work>,
    taken: Vec<Work>,
    /// When each thread will have done what was let in, if served in order. Only for [`Room::Wait`].
    free_at: BinaryHeap<Reverse<Time>>,
}

impl Station {
    pub fn new(stage: &Stage) -> Station {
        let (lines, threads) = if stage.queues == Queues::One { (1, stage.threads) } else { (stage.threads, 1) };
        let line = |_| Line {
            idle: threads,
            waiting: VecDeque::new(),
            taken: Vec::new(),
            free_at: vec![Reverse(Time::ZERO); threads].into(),
        };
        Station { stage: stage.clone(), lines: (0..lines).map(line).collect(), turn: 0, waiting: 0 }
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// Returns the line that it has joined, or `None` if the stage is full.
    pub fn join(&mut self, work: Work, user: u64, now: Time) -> Option<usize> {
        self.turn += 1;
        let index = if self.stage.queues == Queues::ByUser { user as usize } else { self.turn } % self.lines.len();
        let line = &mut self.lines[index];
        match self.stage.room {
            Some(Room::Waiting(most)) if line.idle == 0 && self.waiting >= most => return None,
            Some(Room::Wait(longest)) => {
                let mut first = line.free_at.peek_mut().filter(|first| first.0 - now <= longest)?;
                first.0 = first.0.max(now) + work.cost;
            }
            _ => {}
        }
        line.waiting.push_back(work);
        self.waiting += 1;
        Some(index)
    }

    /// The work that an idle thread of the line takes up, at what it costs now.
    pub fn start(&mut self, line: usize, random: &mut Rng) -> Option<Work> {
        let line = Some(&mut self.lines[line]).filter(|line| line.idle > 0)?;
        let work = match self.stage.order {
            Order::Oldest => line.waiting.pop_front(),
            Order::Newest => line.waiting.pop_back(),
            Order::Random => line.waiting.swap_remove_back(random.usize(..line.waiting.len().max(1))),
            Order::NewestBatch => {
                if line.taken.is_empty() {
                    line.taken.extend(line.waiting.drain(line.waiting.len().saturating_sub(BATCH)..));
                }
                line.taken.pop()
            }
        }?;
        line.idle -= 1;
        self.waiting -= 1;
        if self.stage.crowding == 0.0 {
            return Some(work);
        }
        let slowdown = 1.0 + self.stage.crowding * self.waiting as f64 / self.stage.threads as f64;
        Some(Work { cost: work.cost.mul_f64(slowdown.min(MAX_SLOWDOWN)), ..work })
    }

    pub fn finish(&mut self, line: usize) {
        self.lines[line].idle += 1;
    }
}
