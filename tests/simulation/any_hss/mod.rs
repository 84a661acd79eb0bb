//! Overload control on every kind of HSS, with default settings. The bounds are what the relay reaches, and
//! guard against falling back. docs/performance.md has the figures beside the aims.

mod cases;
mod kind;
mod survey;

use clap::ValueEnum;
use diagate::internals::sim::hss::Preset;

use self::kind::Kind;
use self::survey::{STORMS, Survey};
use crate::seeds::from_environment;

#[test]
fn every_preset_holds_in_storms_and_comes_to_no_harm_below_capacity() {
    let survey = Survey::of(Preset::value_variants(), |preset| {
        (Kind::new(format!("{preset:?}"), preset.parts(), 2, 1), STORMS.to_vec())
    });
    println!("{survey}");
    assert!(survey.warm.goodput(0.5) >= 0.97 && survey.linked.goodput(0.5) >= 0.97 && survey.cold.goodput(0.5) >= 0.95);
    assert!([&survey.warm, &survey.cold, &survey.linked].iter().all(|storms| storms.goodput(0.0) >= 0.8));
    assert!(survey.warm.lossless() == 1.0 && survey.cold.lossless() == 1.0);
    assert!(!survey.calm.is_empty() && survey.calm.iter().all(|calm| calm.completed >= 0.99), "{:?}", survey.calm);
}

/// `HSS_FIRST` and `HSS_KINDS` choose other seeds, each of which then meets one size of storm. `HSS_SECONDS` lengthens
/// the storms.
#[test]
fn random_kinds_hold_in_storms_and_come_to_no_harm_below_capacity() {
    let (first, count) = (from_environment("HSS_FIRST"), from_environment("HSS_KINDS").unwrap_or(200));
    let seeds: Vec<u64> = (first.unwrap_or(0)..).take(count as usize).collect();
    let survey = Survey::of(&seeds, |&seed| {
        let storms = if first.is_some() { vec![STORMS[seed as usize % STORMS.len()]] } else { STORMS.to_vec() };
        (Kind { least_storm: from_environment("HSS_SECONDS").unwrap_or(0) as f64, ..Kind::random(seed) }, storms)
    });
    println!("{survey}");
    for storms in [&survey.warm, &survey.cold, &survey.linked] {
        assert!(storms.goodput(0.5) >= 0.97 && storms.goodput(0.1) >= 0.8 && storms.lossless() >= 0.9);
    }
    assert!(survey.warm.goodput(0.01) >= 0.5 && survey.warm.lossless() >= 0.95 && survey.warm.prompt() >= 0.9);
    assert!(count == 1 || survey.warm.punctual() > survey.capped.punctual());
    assert!(survey.unharmed() >= 0.93 && (count == 1 || !survey.calm.is_empty()));
}
