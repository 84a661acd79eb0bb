//! Random tests, by seed. `DIAGATE_SEED=n` replays one seed, and `DIAGATE_SEEDS=n` runs so many.

use std::panic::catch_unwind;

pub fn from_environment(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

pub fn replayed() -> Option<u64> {
    from_environment("DIAGATE_SEED")
}

/// Fails with the first few seeds that do.
pub fn for_each_seed(count: u64, check: fn(u64)) {
    let seeds = replayed().map_or(0..from_environment("DIAGATE_SEEDS").unwrap_or(count), |seed| seed..seed + 1);
    let failed: Vec<u64> = seeds.filter(|&seed| catch_unwind(|| check(seed)).is_err()).take(10).collect();
    assert!(failed.is_empty(), "replay each of {failed:?} by running this test with DIAGATE_SEED=n");
}
