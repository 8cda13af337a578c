//! The time from the start of an overload to its relief.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tte_bench::rig::{Popularity, Router, Table};
use tte_bench::{Benchmark, Figure, Series, Target};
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
const OVERLOAD: f64 = 1.3;
const FRAME_BITS: f64 = 512.0;

fn run() -> Result<Vec<Figure>> {
    let Some(full) = Table::full()? else { return Ok(Vec::new()) };
    let table = full.thinned(10_000);
    let router = Router::new(&table)?;
    let mut generator = router.generator(&table, Family::V4, Popularity::Uniform)?;
    let config = |capacity: &str| Router::config("all", capacity, "interval = '10ms'\nlow-samples = 2");
    let flat_out =
        router.start_tte(&config("400Gbit")).and_then(|_daemon| router.throughput(&mut generator, 1))?;
    let config = config(&format!("{:.0}bit", flat_out * FRAME_BITS / OVERLOAD));

    let mut times = Vec::new();
    for trial in 0..TRIALS {
        // A fresh daemon each time, since one that saw the link flap so often would rightly back off.
        let daemon = router.start_tte(&config)?;
        thread::sleep(INTERVAL * trial / TRIALS);
        times.push(
            router
                .while_sending(&mut generator, 1, Duration::ZERO, || first_diverted(&router))?
                .as_secs_f64()
                * 1e3,
        );
        wait_for("the move", || {
            (daemon.status()?["moves"].as_u64() > Some(0)).then_some(()).context("none")
        })?;
    }
    times.sort_by(f64::total_cmp);
    let allowed =
        Series::exact("high-samples + 2 intervals", (INTERVAL * (HIGH_SAMPLES + 2)).as_secs_f64() * 1e3);
    let figure = |name: &str, percentile: usize| {
        Figure::new(
            "130% offered",
            "ms",
            Series::exact(name, times[times.len() * percentile / 100 - 1]),
            allowed.clone(),
        )
    };
    Ok(vec![figure("p99", 99).target(Target::AtMost(1.0)), figure("median", 50)])
}

/// How long until the backup takes enough of the traffic for the primary to lose none.
fn first_diverted(router: &Router) -> Result<Duration> {
    const POLL: Duration = Duration::from_millis(1);
    let (start, mut before) = (Instant::now(), router.delivered()?);
    loop {
        thread::sleep(POLL);
        let now = router.delivered()?;
        let gained: Vec<u64> = now.iter().zip(&before).map(|(now, before)| now - before).collect();
        let (all, diverted) = (gained.iter().sum::<u64>(), gained[gained.len() - 1]);
        if diverted > 0 && (all - diverted) as f64 <= all as f64 / OVERLOAD {
            return Ok(start.elapsed());
        }
        ensure!(start.elapsed() < Duration::from_secs(5), "the link was not relieved");
        before = now;
    }
}
