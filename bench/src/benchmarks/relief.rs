//! The time from the start of an overload to its relief.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tte_bench::rig::{Pace, Popularity, Router, Table, pin};
use tte_bench::{Benchmark, Figure, ROUNDS, Series, Target};
use tte_lab::{Family, wait_for};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "relief",
    about: "From an overload's start to its relief, at interval = \"10ms\" with 10,000 prefixes",
    needs_root: true,
    run,
};

const INTERVAL: Duration = Duration::from_millis(10);
const HIGH_SAMPLES: u32 = 3;
const TRIALS: u32 = 100;
const OVERLOAD: f64 = 1.5;
const AMPLE: &str = "400Gbit";
const FRAME_BITS: f64 = 512.0;

fn run() -> Result<Vec<Figure>> {
    let Some(full) = Table::full()? else { return Ok(Vec::new()) };
    // The daemon and the stopwatch must not slow the generator on core 0.
    pin(1)?;
    let table = full.thinned(10_000);
    let router = Router::new(&table)?;
    let mut generator = router.generator(&table, Family::V4, Popularity::Uniform)?;
    let config = |capacity: &str| {
        // Only the first capacity is the primary's. The backup has room for all.
        Router::config("all", AMPLE, "interval = '10ms'\nlow-samples = 2").replacen(AMPLE, capacity, 1)
    };
    // A shared machine's speed drifts, so the steady load is well within its slowest.
    let daemon = router.start_tte(&config(AMPLE))?;
    let rates = (0..ROUNDS).map(|_| router.throughput(&mut generator, 1)).collect::<Result<Vec<_>>>()?;
    drop(daemon);
    let offered = rates.into_iter().fold(f64::INFINITY, f64::min) / 2.0;
    let config = config(&format!("{:.0}bit", offered / OVERLOAD * FRAME_BITS));

    let mut times = Vec::new();
    for trial in 0..TRIALS {
        // A fresh daemon each time, since one that saw the link flap so often would rightly back off.
        let daemon = router.start_tte(&config)?;
        thread::sleep(INTERVAL * trial / TRIALS);
        let took = router.while_sending(&mut generator, 1, Pace::Steady(offered), || until_relieved(&router));
        let told = |what: &[&str]| daemon.ask(what).and_then(|outcome| outcome.success()).unwrap_or_default();
        let took = took.with_context(|| told(&["status"]) + &told(&["show", "events"]))?;
        times.push(took.as_secs_f64() * 1e3);
        wait_for("the move", || {
            (daemon.status()?["moves"].as_u64() > Some(0)).then_some(()).context("none")
        })?;
    }
    times.sort_by(f64::total_cmp);
    let allowed =
        Series::exact("high-samples + 2 intervals", (INTERVAL * (HIGH_SAMPLES + 2)).as_secs_f64() * 1e3);
    let figure = |name: &str, percentile: usize| {
        Figure::new(
            format!("150% offered, {:.2} Mpps", offered / 1e6),
            "ms",
            Series::exact(name, times[times.len() * percentile / 100 - 1]),
            allowed.clone(),
        )
    };
    Ok(vec![figure("p99", 99).target(Target::AtMost(1.0)), figure("median", 50)])
}

/// From the last poll that saw no packet, until the primary's share of them is within its capacity.
fn until_relieved(router: &Router) -> Result<Duration> {
    const POLL: Duration = Duration::from_micros(500);
    /// Fewer say too little about shares.
    const ENOUGH: u64 = 200;
    let (called, idle) = (Instant::now(), router.delivered()?);
    let (mut start, mut before) = (called, idle.clone());
    loop {
        thread::sleep(POLL);
        let (polled, after) = (Instant::now(), router.delivered()?);
        ensure!(polled - called < Duration::from_secs(5), "the link was not relieved");
        if after == idle {
            start = polled;
        }
        let gained: Vec<u64> = after.iter().zip(&before).map(|(after, before)| after - before).collect();
        let (all, diverted) = (gained.iter().sum::<u64>(), gained[gained.len() - 1]);
        if all >= ENOUGH {
            if (all - diverted) as f64 <= all as f64 / OVERLOAD {
                return Ok(start.elapsed());
            }
            before = after;
        }
    }
}
