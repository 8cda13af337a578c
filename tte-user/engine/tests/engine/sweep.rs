//! Promise 4 on random paths and traffic, each against the same traffic without tte.
//!
//! `TTE_SEEDS=0..200` chooses other seeds. `TTE_SEEDS=17` runs one, and prints its events and rates.

use std::ops::Range;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::traffic::{Algorithm, Limiter, Mix, Path, Setup, Simulation, Steering};

const SEEDS: Range<u64> = 0..8;
const SECONDS: usize = 50;
/// When a fault begins that is not there from the start.
const MID_RUN: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    None,
    DeadBackup,
    SlowBackup,
    LossyBackup,
    SlowLink,
    RandomLoss,
}

#[test]
fn sound_paths_are_both_used() {
    sweep(Fault::None);
}

#[test]
fn a_dead_backup_does_no_harm() {
    sweep(Fault::DeadBackup);
}

#[test]
fn a_slow_backup_gets_what_it_can_carry() {
    sweep(Fault::SlowBackup);
}

#[test]
fn a_lossy_backup_does_no_harm() {
    sweep(Fault::LossyBackup);
}

#[test]
fn a_slow_link_is_relieved() {
    sweep(Fault::SlowLink);
}

#[test]
fn random_loss_is_not_taken_for_congestion() {
    sweep(Fault::RandomLoss);
}

fn sweep(fault: Fault) {
    let (seeds, mut failed) = (seeds(), Vec::new());
    for seed in seeds.clone() {
        let setup = random_setup(fault, seed);
        let (with, without) = (setup.run(Steering::Tte), setup.without_tte());
        let breaches = breaches(fault, &setup, &with, &without);
        if !breaches.is_empty() || seeds.end - seeds.start == 1 {
            let goodput: Vec<_> = without.history.iter().map(|it| it.goodput).collect();
            println!("{fault:?} {setup:.3?}\n{with}without tte: {goodput:.1?}\n");
        }
        failed.extend(breaches.iter().map(|breach| format!("{fault:?}, seed {seed}: {breach}")));
    }
    assert!(failed.is_empty(), "\n{}", failed.join("\n"));
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("TTE_SEEDS") else { return SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("TTE_SEEDS must be like 17 or 0..200");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to))
}

fn breaches(fault: Fault, setup: &Setup, with: &Simulation, without: &Simulation) -> Vec<String> {
    let mut breaches = Vec::new();
    let mut require = |holds: bool, breach: String| breaches.extend((!holds).then_some(breach));

    let [link, backup] = setup.changes.last().map_or(setup.paths, |&(_, paths)| paths).map(|path| path.mbps);
    let is_single = matches!(setup.mixes[..], [Mix::Greedy(1)]);
    let is_steady = !setup.mixes.iter().any(|mix| matches!(mix, Mix::Requests { .. }));
    let has_room = setup.mixes.iter().map(|mix| mix.mbps()).sum::<f64>() < 0.6 * link;
    // TCP does not always fill a path, so what is possible is measured with a split by the true capacities.
    let can_relieve = !is_single && !has_room && !matches!(fault, Fault::DeadBackup | Fault::LossyBackup);
    let ideal = can_relieve.then(|| setup.run(Steering::Fixed(backup / (link + backup))));

    // In a lull, a link without tte is still busy with requests that two paths would have finished.
    let prompt = ideal
        .as_ref()
        .filter(|_| matches!(setup.mixes[..], [Mix::Requests { .. }]) && setup.changes.is_empty());
    let share = |from: usize| {
        let goodput = |run: &Simulation| run.goodput(from..from + 10);
        (goodput(with) / goodput(without).min(prompt.map_or(f64::INFINITY, goodput)), from)
    };
    // Two runs differ by chance once a single packet has gone another way.
    let (worst, from) = (0..=SECONDS - 10).map(share).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    require(worst >= 0.9, format!("harm: {worst:.2} of the goodput without tte in the 10 s from {from} s"));
    let overall = with.goodput(0..SECONDS) / without.goodput(0..SECONDS);
    require(overall >= 0.95, format!("harm: {overall:.2} of the goodput without tte in all"));
    let ((failed, requests), (anyway, _)) = (with.failures(), without.failures());
    require(
        failed <= anyway + requests / 100,
        format!("{failed} of {requests} requests fail, {anyway} without tte"),
    );

    // A backup that has a fault is tried again, which takes a move there and one back.
    let (seconds, most) = match () {
        () if has_room => (0..SECONDS, 2),
        () if is_single => (0..SECONDS, 4),
        () => (SECONDS - 20..SECONDS, 6),
    };
    let moves = with.moves(seconds.clone());
    require(!is_steady || moves <= most, format!("{moves} moves in the seconds {seconds:?}"));

    if let Some(ideal) = &ideal {
        let [got, possible] = [with, ideal].map(|run| run.goodput(SECONDS - 10..SECONDS));
        require(
            got >= 0.85 * possible,
            format!("too little relief: {got:.1} of {possible:.1} Mbit/s at the end"),
        );
    }
    breaches
}

fn random_setup(fault: Fault, seed: u64) -> Setup {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed << 8 | fault as u64);
    let link = f64::from(rng.random_range(6..=16));
    let stated = [link, (link * rng.random_range(0.5..1.5)).round()];
    let round_trip = rng.random_range(5..60);
    let round_trips = [round_trip, round_trip + [0, 10, 40].choose(rng).unwrap()];
    let sound = [0, 1].map(|at| {
        let depth = rng.random_range(20..150);
        let limiter = if rng.random_bool(0.25) { Limiter::Policer(depth) } else { Limiter::Queue(depth) };
        Path { mbps: stated[at], limiter, round_trip: round_trips[at], loss: 0.0 }
    });
    let mut faulty = sound;
    match fault {
        Fault::None => {}
        Fault::DeadBackup => faulty[1].mbps = 0.0,
        Fault::SlowBackup => faulty[1].mbps *= rng.random_range(0.1..0.6),
        Fault::LossyBackup => faulty[1].loss = rng.random_range(0.05..0.3),
        Fault::SlowLink => faulty[0].mbps *= rng.random_range(0.4..0.75),
        Fault::RandomLoss => [faulty[0].loss, faulty[1].loss] = [rng.random_range(0.002..0.015); 2],
    }
    let (paths, changes) =
        if rng.random_bool(0.5) { (faulty, Vec::new()) } else { (sound, vec![(MID_RUN, faulty)]) };
    let mixes = random_mixes(fault, faulty[0].mbps, rng);
    Setup {
        seed,
        seconds: SECONDS as u32,
        stated,
        paths,
        changes,
        mixes,
        algorithm: *[Algorithm::Cubic, Algorithm::Cubic, Algorithm::Reno, Algorithm::Bbr]
            .choose(rng)
            .unwrap(),
        destinations: *[1, 4, 12, 40].choose(rng).unwrap(),
        prefixes: *[1, 3, 10].choose(rng).unwrap(),
    }
}

fn random_mixes(fault: Fault, capacity: f64, rng: &mut impl Rng) -> Vec<Mix> {
    let is_light = rng.random_bool(if fault == Fault::RandomLoss { 0.5 } else { 0.1 });
    let mbps = capacity * if is_light { rng.random_range(0.3..0.6) } else { rng.random_range(0.9..1.6) };
    let connections = rng.random_range(8..48);
    // Plain UDP gives no sign of a fault, so it comes alone only where the stated capacities are true.
    let kinds = if matches!(fault, Fault::None | Fault::RandomLoss) { 9 } else { 8 };
    match rng.random_range(0..kinds) {
        0 => vec![Mix::Greedy(1)],
        1 | 2 => vec![Mix::Greedy(connections)],
        3 | 4 => vec![Mix::Paced { connections, mbps }],
        5 => vec![Mix::Requests { mbps }],
        6 => vec![Mix::Greedy(connections / 2), Mix::Requests { mbps: mbps / 4.0 }],
        7 => vec![Mix::Paced { connections, mbps: 0.7 * mbps }, Mix::Udp { streams: 16, mbps: 0.3 * mbps }],
        _ => vec![Mix::Udp { streams: 4 * connections, mbps }],
    }
}
