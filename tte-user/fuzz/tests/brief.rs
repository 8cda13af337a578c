//! Every target on its seeds, and on seeded damage to them.

use std::panic::catch_unwind;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_fuzz::TARGETS;

const INPUTS: usize = 500;

fn damaged(seeds: &[Vec<u8>], rng: &mut ChaCha8Rng) -> Vec<u8> {
    let mut input = seeds.choose(rng).unwrap().clone();
    let start = rng.random_range(0..input.len());
    let span = start..input.len().min(start + rng.random_range(1..16));
    match rng.random_range(0..6) {
        0 => input.truncate(start),
        1 => drop(input.drain(span)),
        2 => {
            let other = seeds.choose(rng).unwrap();
            input.splice(span, other.iter().skip(rng.random_range(0..other.len())).take(16).copied());
        }
        3 => input[span].fill(*[0, 0xff, b'9'].choose(rng).unwrap()),
        _ => input[start] ^= 1 << rng.random_range(0..8),
    }
    input
}

#[test]
fn every_target_survives_damage_and_gets_past_its_parser() {
    for target in TARGETS {
        let (name, seeds, mut rng) = (target.name, (target.seeds)(), ChaCha8Rng::seed_from_u64(1));
        let run = |input: &[u8]| {
            catch_unwind(|| (target.run)(input))
                .unwrap_or_else(|_| panic!("{name} fails on b\"{}\"", input.escape_ascii()))
        };
        let sound = seeds.iter().filter(|seed| run(seed)).count();
        assert!(2 * sound > seeds.len(), "{name} takes only {sound} of its {} seeds", seeds.len());
        let taken = (0..INPUTS).filter(|_| run(&damaged(&seeds, &mut rng))).count();
        assert!((1..INPUTS).contains(&taken), "{name} takes {taken} of {INPUTS} damaged inputs");
    }
}
