//! Whose turn it is. Users come in a shuffled order that repeats. Were each drawn at random, some would register
//! several times in a row, as only a faulty phone does, and a relay would rightly take their priority away.

use fastrand::Rng;

/// Odd, so that multiplying by it maps no two numbers to one.
const SCATTER: u32 = 0x2c1b_3c6d;

pub struct Rota {
    users: u32,
    /// The order is one of all numbers with this many bits. Those that are no user are passed over.
    bits: u32,
    keys: [u32; 3],
    turn: u32,
}

impl Rota {
    pub fn new(users: u32, random: &mut Rng) -> Rota {
        let users = users.max(1);
        Rota { users, bits: users.ilog2() + 1, keys: [(); 3].map(|()| random.u32(..)), turn: 0 }
    }

    #[inline]
    pub fn next_user(&mut self) -> u32 {
        let mask = u32::MAX >> (u32::BITS - self.bits);
        loop {
            self.turn = self.turn.wrapping_add(1);
            let user = self.keys.iter().fold(self.turn, |number, &key| {
                let number = number.wrapping_add(key).wrapping_mul(SCATTER) & mask;
                number ^ number >> self.bits.div_ceil(2)
            });
            if user < self.users {
                return user;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::load::{Class, Population};

    fn turns(users: u32, seed: u64, count: u32) -> Vec<u32> {
        let mut rota = Rota::new(users, &mut Rng::with_seed(seed));
        (0..count).map(|_| rota.next_user()).collect()
    }

    #[test]
    fn nobody_has_a_second_turn_before_everybody_has_had_one() {
        for users in [1, 2, 3, 255, 256, 257, 20_000] {
            let mut first = turns(users, 7, 2 * users);
            let second = first.split_off(users as usize);
            assert_eq!(first, second);
            first.sort_unstable();
            assert!(first.into_iter().eq(0..users), "{users} users");
        }
        assert_ne!(turns(1000, 1, 10), turns(1000, 2, 10));
    }

    /// Evenly spaced ones would be an easier load than the real one.
    #[test]
    fn emergencies_bunch_as_they_do_by_chance() {
        for users in [1_000_000, u32::MAX] {
            let population = Population { users, emergency: 0.1, mps: 0.0 };
            let is_urgent = |user: &&u32| population.class_of(**user) == Class::Emergency;
            let excess = |hundred: &[u32]| hundred.iter().filter(is_urgent).count() as f64 - 10.0;
            let variance =
                turns(users, 7, 200_000).chunks(100).map(|chunk| excess(chunk).powi(2)).sum::<f64>() / 2000.0;
            assert!((8.0..10.0).contains(&variance), "{variance} for {users} users, where chance gives 9");
        }
    }
}
