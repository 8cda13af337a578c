//! The time from the start of an overload to its relief.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tte_bench::rig::{Popularity, Router, Table, pin};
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
    // A shared machine's speed drifts, so the overload is reckoned from its slowest.
    let daemon = router.start_tte(&config(AMPLE))?;
    let rates = (0..ROUNDS).map(|_| router.throughput(&mut generator, 1)).collect::<Result<Vec<_>>>()?;
    drop(daemon);
    let capacity = rates.into_iter().fold(f64::INFINITY, f64::min) / OVERLOAD;
    let config = config(&format!("{:.0}bit", capacity * FRAME_BITS));

    let mut times = Vec::new();
    for trial in 0..TRIALS {
        // A fresh daemon each time, since one that saw the link flap so often would rightly back off.
        let daemon = router.start_tte(&config)?;
        thread::sleep(INTERVAL * trial / TRIALS);
        let took =
            router.while_sending(&mut generator, 1, Duration::ZERO, || until_relieved(&router, capacity));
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
            "150% or more offered",
            "ms",
            Series::exact(name, times[times.len() * percentile / 100 - 1]),
            allowed.clone(),
        )
    };
    Ok(vec![figure("p99", 99).target(Target::AtMost(1.0)), figure("median", 50)])
}

/// How long until the backup has taken the overload, and the primary has no more than `capacity` packets a second.
fn until_relieved(router: &Router, capacity: f64) -> Result<Duration> {
    const POLL: Duration = Duration::from_millis(1);
    let (start, mut before, mut then) = (Instant::now(), router.delivered()?, Duration::ZERO);
    loop {
        thread::sleep(POLL);
        let (after, now) = (router.delivered()?, start.elapsed());
        let gained: Vec<u64> = after.iter().zip(&before).map(|(after, before)| after - before).collect();
        let (all, diverted) = (gained.iter().sum::<u64>(), gained[gained.len() - 1]);
        let room = (all as f64 / OVERLOAD).min(capacity * (now - then).as_secs_f64());
        if diverted > 0 && (all - diverted) as f64 <= room {
            return Ok(now);
        }
        ensure!(now < Duration::from_secs(5), "the link was not relieved");
        (before, then) = (after, now);
    }
}
