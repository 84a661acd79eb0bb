//! What a server did in a stretch of time. Times are in seconds.

use crate::wire::Kind;

/// A class that makes up less of the answers than this says too little to be judged alone.
const MAJOR: f32 = 0.12;
/// Where fewer than this share of a class find an idle thread, the server has none.
const FEW_PROMPT: f32 = 0.12;

/// Requests that cost a server about the same: a command, and whether it was carried out.
#[derive(Clone, Copy, Debug)]
pub struct Class(usize);

impl Class {
    pub const COUNT: usize = 2 * Kind::ALL.len();

    #[inline]
    pub fn new(kind: Kind, is_success: bool) -> Class {
        Class(2 * kind as usize + usize::from(is_success))
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Answers {
    pub count: f32,
    /// Their sum.
    pub latency: f32,
    /// Those that did not wait in the server.
    prompt: f32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub classes: [Answers; Class::COUNT],
    pub answers: f32,
    /// The sum of the squares of the latencies.
    squares: f32,
    /// While the server had work.
    pub time: f32,
    pub failed: f32,
    /// Requests that later ones overtook, weighted by how likely they are to be lost.
    pub late: f32,
}

impl Tally {
    #[inline]
    pub fn count(&mut self, class: Class, latency: f32, is_prompt: bool) {
        let own = &mut self.classes[class.index()];
        *own = Answers {
            count: own.count + 1.0,
            latency: own.latency + latency,
            prompt: own.prompt + f32::from(is_prompt),
        };
        (self.answers, self.squares) = (self.answers + 1.0, self.squares + latency * latency);
    }

    /// Keeps at most this share of what it holds, and adds the other.
    pub fn merge(&mut self, share: f32, other: &Tally) {
        let mix = |own: &mut f32, other: f32| *own = *own * share.min(1.0) + other;
        for (own, other) in self.classes.iter_mut().zip(&other.classes) {
            mix(&mut own.count, other.count);
            mix(&mut own.latency, other.latency);
            mix(&mut own.prompt, other.prompt);
        }
        mix(&mut self.answers, other.answers);
        mix(&mut self.squares, other.squares);
        mix(&mut self.time, other.time);
        mix(&mut self.failed, other.failed);
        mix(&mut self.late, other.late);
    }

    /// The share that is left after this time of a bound that is not used. It takes several rounds to lose it.
    pub fn fading(&self) -> f32 {
        1.0 - self.time.min(0.3)
    }

    pub fn latency(&self) -> f32 {
        self.classes.iter().map(|class| class.latency).sum()
    }

    /// Of the latencies.
    pub fn variance(&self) -> f32 {
        (self.squares / self.answers - self.mean_latency().powi(2)).max(0.0)
    }

    /// That variance, over the square of the mean.
    pub fn variation(&self) -> f32 {
        self.variance() / self.mean_latency().powi(2)
    }

    pub fn mean_latency(&self) -> f32 {
        self.latency() / self.answers
    }

    /// The logarithm of how many times as long the same commands took as in the other, and its variance.
    pub fn slowness_beside(&self, other: &Tally) -> (f32, f32) {
        let (mut own_sum, mut other_sum, mut weights) = (0.0, 0.0, 0.0);
        for (own, other) in self.classes.iter().zip(&other.classes).filter(|(a, b)| a.count.min(b.count) > 0.5) {
            let weight = own.count * other.count / (own.count + other.count);
            own_sum += weight * own.latency / own.count;
            other_sum += weight * other.latency / other.count;
            weights += weight;
        }
        match weights > 0.0 {
            true => ((own_sum / other_sum).ln(), (self.variation() + other.variation()) / 2.0 / weights),
            false => (f32::INFINITY, 0.0),
        }
    }

    pub fn major_classes(&self) -> impl Iterator<Item = (usize, &Answers)> {
        self.classes.iter().enumerate().filter(|(_, class)| class.count > MAJOR * self.answers)
    }

    /// Whether some class still often takes no longer than its cost. None does if the server has moved further away.
    pub fn shows_no_distance(&self) -> bool {
        self.major_classes().any(|(_, class)| class.prompt > 2.0 * FEW_PROMPT * class.count)
    }

    /// Whether the server had no idle thread for some class. With a queue for each thread, it always has some.
    pub fn all_waited(&self) -> bool {
        self.major_classes().any(|(_, class)| class.prompt < FEW_PROMPT * class.count)
    }
}
