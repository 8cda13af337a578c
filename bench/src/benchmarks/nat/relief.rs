//! How soon both uplinks are used, and that the second is not while the first suffices.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tte_bench::{Benchmark, Figure, Series, Target};
use tte_lab::{Direction, Family, Link, Masquerade, NatRouter, Rate, TransferLoad, Transfers};

use super::{CAPACITY, FIREWALLS, start};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "nat",
    about: "TCP connections of 3 s behind NAT, offered at twice the first uplink and below low, with tte and without",
    needs_root: true,
    run,
};

/// The payload of a full frame, over its length.
const PAYLOAD: f64 = 1448.0 / 1514.0;
const TARGET_SECONDS: usize = 10;
const SECONDS: usize = 16;

fn run() -> Result<Vec<Figure>> {
    let (mut figures, stated) = (Vec::new(), NatRouter::config(CAPACITY));
    let unstated = NatRouter::config(CAPACITY * 50.0);
    for (direction, way) in [(Direction::Up, "up"), (Direction::Down, "down")] {
        let cases = FIREWALLS.map(|(it, name)| (it, name, &stated)).into_iter();
        for (masquerade, name, config) in
            cases.chain([(Masquerade::Nftables, "capacity measured", &unstated)])
        {
            let (with, without) = thread::scope(|scope| {
                let without = scope.spawn(|| shares(masquerade, direction, None));
                (shares(masquerade, direction, Some(config)), without.join().expect("no panic"))
            });
            let (with, without) = (with?, without?);
            let reached = with.iter().position(|&share| share >= 85.0).map_or(f64::MAX, |at| at as f64 + 1.0);
            let later = |name, shares: &[f64]| Series::new(name, shares[TARGET_SECONDS..].to_vec());
            let time = Figure::new(
                format!("{way}, {name}, until 85% of both"),
                "s",
                Series::exact("tte", reached),
                Series::exact("the target", TARGET_SECONDS as f64),
            );
            figures.extend([
                if config == &stated { time.target(Target::AtMost(1.0)) } else { time },
                Figure::new(
                    format!("{way}, {name}, from then on"),
                    "% of both",
                    later("tte", &with),
                    later("no tte", &without),
                ),
            ]);
        }
        figures.extend(calm(direction, way)?);
    }
    Ok(figures)
}

fn load(direction: Direction, rate: Rate) -> TransferLoad {
    TransferLoad {
        duration: Duration::from_secs(3),
        per_second: 30.0,
        ..TransferLoad::new(Family::V4, direction, rate)
    }
}

/// For each second since the first connection, the payload that arrived as a percentage of what both uplinks can carry.
fn shares(masquerade: Masquerade, direction: Direction, config: Option<&str>) -> Result<Vec<f64>> {
    let lab = NatRouter::new(CAPACITY, masquerade)?;
    let _daemon = config.map(|config| start(&lab.router, config)).transpose()?;
    let both = CAPACITY * (2.0 * PAYLOAD);
    let traffic = Transfers::start(&lab.sender, &lab.receiver, load(direction, both))?;
    let shares = (0..SECONDS).map(|_| 100.0 * traffic.measure(Duration::from_secs(1)).0 / both.0).collect();
    ensure!(lab.leaks()? == 0, "packets left with a wrong address");
    Ok(shares)
}

/// A load below `low`, and then one that the first uplink carries, but above `high`.
fn calm(direction: Direction, way: &str) -> Result<[Figure; 2]> {
    let lab = NatRouter::new(CAPACITY, Masquerade::Nftables)?;
    let _daemon = start(&lab.router, &NatRouter::config(CAPACITY))?;
    let traffic = Transfers::start(&lab.sender, &lab.receiver, load(direction, CAPACITY * (0.45 * PAYLOAD)))?;
    let count = |seconds| {
        let start = Instant::now();
        thread::sleep(Duration::from_secs(seconds));
        [Link::PRIMARY, Link::BACKUP].map(|link| traffic.outcomes().by(link, start) as f64)
    };
    let [first, second] = count(10);
    traffic.scale(2.0);
    count(6);
    let [home, away] = count(12);
    let below_low = [Series::exact("on the second uplink", second), Series::exact("on the first", first)];
    let [subject, baseline] = below_low;
    let needed = Series::exact("what reaches the target of 65%", 100.0 * (90.0 - 65.0) / 90.0);
    Ok([
        Figure::new(format!("{way}, 45% load"), "connections", subject, baseline).target(Target::AtMost(0.0)),
        Figure::new(
            format!("{way}, 90% load"),
            "%",
            Series::exact("diverted", 100.0 * away / (home + away)),
            needed,
        ),
    ])
}
