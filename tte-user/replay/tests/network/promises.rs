//! What holds on any network: seeded random topologies, weights, surges and failures.

use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::control::{SplitMode, Strategy};
use tte_replay::network::{Network, Options, Stepping};
use tte_replay::{Overrides, Run, Scenario};

use crate::{open, optimum, repetita, with_tte, without_tte};

const MATRICES: u32 = 6;

/// A random network, scaled so that its busiest port peaks at 90% to 250% without TTE.
fn random(seed: u64, options: Options) -> Network {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let routers: usize = rng.random_range(4..=12);
    let mut pairs: Vec<_> = (1..routers).map(|at| (rng.random_range(0..at), at)).collect();
    for _ in 0..rng.random_range(2..=routers) {
        let a = rng.random_range(0..routers);
        pairs.push((a, (a + rng.random_range(1..routers)) % routers));
    }
    let heaviest = *[1, 3, 100].choose(&mut rng).unwrap();
    let link =
        |&(a, b)| (a, b, rng.random_range(1..=heaviest), *[250, 1000, 1000, 4000].choose(&mut rng).unwrap());
    let graph = repetita(routers, &pairs.iter().map(link).collect::<Vec<_>>());

    let usual: Vec<f64> = (0..routers * routers).map(|_| 1e8 * rng.random::<f64>().powi(3)).collect();
    let mut matrices = String::new();
    for _ in 0..MATRICES {
        for rate in &usual {
            let surge = if rng.random_bool(0.04) { rng.random_range(2.0..8.0) } else { 1.0 };
            matrices += &format!("{} ", rate * surge * rng.random_range(0.8..1.2));
        }
        matrices.push('\n');
    }

    let lasts = options.step.unwrap().as_secs_f64() * f64::from(MATRICES);
    let failures = (0..rng.random_range(0..3)).map(|_| {
        let ((a, b), from) = (pairs.choose(&mut rng).unwrap(), rng.random_range(0.0..lasts));
        format!("n{a}-n{b}@{from}..{}", from + rng.random_range(1.0..lasts))
    });
    let options = Options { failures: failures.collect(), ..options };
    let peak = without_tte(&open(&graph, &matrices, options.clone()).unwrap()).peak_utilisation;
    open(&graph, &matrices, Options { scale: rng.random_range(0.9..2.5) / peak, ..options }).unwrap()
}

fn options(step: Duration, igp_delay: Duration) -> Options {
    Options { step: Some(step), igp_delay, ..Options::default() }
}

#[test]
fn tte_is_never_worse_than_no_tte_nor_better_than_the_optimum() {
    for (seconds, least) in [(1, 0.95), (30, 0.9)] {
        let (mut avoidable, mut removed) = (0.0, 0.0);
        for seed in 0..100 {
            let network = random(seed, options(Duration::from_mins(5), Duration::from_secs(seconds)));
            let (tte, none) = (with_tte(&network).overload_bytes, without_tte(&network).overload_bytes);
            let (optimum, rounding) = (optimum(&network), none * 1e-6);
            assert!(
                optimum - rounding <= tte && tte <= none + rounding,
                "seed {seed}: {optimum}, {tte}, {none}"
            );
            avoidable += none - optimum;
            removed += none - tte;
        }
        assert!(removed >= least * avoidable, "every {seconds} s: {}", removed / avoidable);
    }
}

#[test]
fn skipping_quiescent_samples_gives_exactly_the_outcome_of_stepping_every_one() {
    let mut moves = 0;
    for seed in 0..24 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let step = Duration::from_millis(*[900, 20_100, 120_000, 300_000].choose(&mut rng).unwrap());
        let igp_delay = Duration::from_millis(*[0, 1000, 1300, 30_000].choose(&mut rng).unwrap());
        let strategies = [Strategy::MaxFitElephants, Strategy::Random, Strategy::MinFit, Strategy::BestFit];
        let control = Overrides {
            strategy: strategies.choose(&mut rng).copied(),
            split: rng.random_bool(0.2).then_some(SplitMode::Ecmp),
            headroom: Some(rng.random_bool(0.8)),
            high_samples: Some(rng.random_range(1..30)),
            ..Overrides::default()
        };
        let run = Run { control: Some(control), seed, timeline: Some(Run::COLUMNS), ..Run::default() };
        let [skipped, stepped] = [Stepping::SkipQuiescent, Stepping::EverySample].map(|stepping| {
            random(seed, Options { stepping, ..options(step, igp_delay) }).run(&run).unwrap()
        });
        assert!(skipped == stepped, "seed {seed}: {} and {} moves", skipped.moves, stepped.moves);
        moves += stepped.moves;
    }
    assert!(moves > 300);
}
