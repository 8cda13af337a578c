//! Ten minutes of the lab's soak. A loop, a black hole or a leaked descriptor is an error.

use std::time::Duration;

use anyhow::Result;
use tte_bench::{Benchmark, Figure, Series, Target, tte_binary};
use tte_lab::{Footprint, Soak, Tally};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "soak",
    about: "Loss and growth in ten minutes of churn, flaps, reloads, killed peers and a full disk",
    needs_root: true,
    run,
};

const LENGTH: Duration = Duration::from_mins(10);

fn run() -> Result<Vec<Figure>> {
    let soak = Soak::run(&tte_binary()?, rand::random(), LENGTH)?;
    let (rounds, quarter) = (&soak.footprints, soak.footprints.len().div_ceil(4));
    // The first quarter fills the allocator's pools.
    let growth = |title: &str, unit: &str, limit: f64, of: fn(&Footprint) -> f64| {
        let series =
            |name, from: usize| Series::new(name, rounds[from..][..quarter].iter().map(of).collect());
        let (late, early) =
            (series("last quarter", rounds.len() - quarter), series("second quarter", quarter));
        Figure::new(title, unit, late, early).target(Target::AtMost(limit))
    };
    let packets = |title: &str, fate: &str, count: usize, of: Tally| {
        Figure::new(
            title,
            "packets",
            Series::exact(fate, count as f64),
            Series::exact("sent", of.sent as f64),
        )
    };
    let loss = |name: &str, tally: Tally| Series::exact(name, 100.0 * tally.loss());
    Ok(vec![
        packets("while the IGP's paths stand", "lost", soak.steady.lost, soak.steady)
            .target(Target::AtMost(1e-4)),
        packets("beyond the IGP's outages", "lost", soak.lost_beyond_outages, soak.converging)
            .target(Target::AtMost(1e-3)),
        Figure::new(
            "lost while they change",
            "%",
            loss("flows that move", soak.converging),
            loss("an excluded flow", soak.converging_unmoved),
        ),
        growth("own memory", "MB", 1.05, |it| it.own_bytes as f64 / 1e6),
        growth("eBPF memory", "MB", 1.0, |it| it.kernel_bytes as f64 / 1e6),
        growth("descriptors", "open", 1.0, |it| it.descriptors as f64),
    ])
}
