//! What the daemon costs: time to start, CPU, memory, and the time of a sample.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use tte_bench::rig::{AMPLE_CAPACITY, Baselines, Pace, Popularity, Router, Table, pin};
use tte_bench::{Benchmark, Figure, ROUNDS, Series, Target, interleave, seconds};
use tte_lab::{Daemon, Family};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "daemon",
    about: "The daemon's start, CPU, memory and sample time, with traffic to 65,536 destinations",
    needs_root: true,
    run,
};

const WINDOW: Duration = Duration::from_secs(3);

/// Every destination gets packets in every sample, and the daemon still has a core to itself.
const PAUSE: Duration = Duration::from_millis(20);

fn run() -> Result<Vec<Figure>> {
    let Some(full) = Table::full()? else { return Ok(Vec::new()) };
    let config = Router::config("all", AMPLE_CAPACITY, "");
    let mut figures = Vec::new();
    for (table, cpu_limit, memory_limit) in [
        (full.thinned(1_000), None, Some(50.0)),
        (full.thinned(200_000), Some(0.03), None),
        (full.clone(), Some(0.05), Some(400.0)),
    ] {
        let title = |what: &str| format!("{} prefixes: {what}", table.0.len());
        let router = Router::new(&table)?;
        let daemon = router.start_tte(&config)?;
        let mut generator = router.generator(&table, Family::V4, Popularity::Uniform)?;
        let [cpu] = router.while_sending(&mut generator, 1, Pace::Resting(PAUSE), || {
            interleave(ROUNDS, [("tte", &mut || cpu_share(&daemon))])
        })?;
        let figure = Figure::new(title("CPU"), "cores", cpu, Series::exact("one core", 1.0));
        figures.extend(cpu_limit.map(|limit| figure.target(Target::AtMost(limit))));
        let memory = Series::exact("tte", Router::memory(&daemon)?);
        let figure =
            |limit: f64| Figure::new(title("memory"), "MB", memory, Series::exact("the limit", limit));
        figures.extend(memory_limit.map(|limit| figure(limit).target(Target::AtMost(1.0))));
        drop(daemon);

        if table.0.len() == full.0.len() {
            let [start] = interleave(ROUNDS, [("tte", &mut || seconds(|| router.start_tte(&config)))])?;
            let load = Series::exact("ip -batch", router.load_seconds);
            figures.push(Figure::new(title("start to ready"), "s", start, load).target(Target::AtMost(0.5)));
            figures.extend(sampling(&router, &table, &title("sample and decision"))?);
        }
    }
    Ok(figures)
}

/// The share of a core that all its threads take.
fn cpu_share(daemon: &Daemon) -> Result<f64> {
    let on_cpu = || -> Result<f64> {
        let nanos = |task: fs::DirEntry| {
            fs::read_to_string(task.path().join("schedstat")).ok()?.split(' ').next()?.parse::<f64>().ok()
        };
        Ok(fs::read_dir(format!("/proc/{}/task", daemon.id()))?
            .filter_map(|task| nanos(task.ok()?))
            .sum::<f64>()
            / 1e9)
    };
    let before = on_cpu()?;
    thread::sleep(WINDOW);
    let taken = on_cpu()? - before;
    ensure!(taken > 0.0, "this kernel keeps no schedstat");
    Ok(taken / WINDOW.as_secs_f64())
}

/// The daemon's own percentiles over some 400 samples, during which the link becomes congested and is relieved.
fn sampling(router: &Router, table: &Table, title: &str) -> Result<Vec<Figure>> {
    const SPAN: Duration = Duration::from_secs(10);
    // The generator would take core 0 from whatever ran there.
    pin(1)?;
    let counters = Baselines::load(table.0.len())?;
    let [key_by_key] =
        interleave(ROUNDS, [("key by key", &mut || Ok(seconds(|| counters.read_key_by_key())? * 1e3))])?;
    let mut figures = Vec::new();
    for popularity in [Popularity::Zipf, Popularity::Uniform] {
        let mut generator = router.generator(table, Family::V4, popularity)?;
        let daemon = router.start_tte(&Router::config("all", AMPLE_CAPACITY, "interval = '50ms'"))?;
        let status = router.while_sending(&mut generator, 1, Pace::FlatOut, || {
            thread::sleep(SPAN);
            let offered = daemon.link("pri")?["offered_bps"].as_u64().context("no offered load")?;
            daemon.installation.configure(&Router::config(
                "all",
                &format!("{offered}bit"),
                "interval = '50ms'",
            ))?;
            daemon.ask(&["reload"])?.success()?;
            thread::sleep(SPAN);
            daemon.status()
        })?;
        ensure!(status["moves"].as_u64() > Some(0), "the link was never relieved");
        let millis = |percentile: &str| {
            let micros = ["sample_latency", "decision_latency"].map(|part| status[part][percentile].as_f64());
            micros
                .into_iter()
                .sum::<Option<f64>>()
                .map(|micros| micros / 1e3)
                .context("no latency in the status")
        };
        let figure = |name: &str, value: f64| {
            Figure::new(
                format!("{title}, {popularity}"),
                "ms",
                Series::exact(name, value),
                key_by_key.clone(),
            )
        };
        figures.push(figure("tte, p99", millis("p99_us")?).target(Target::AtMost(0.01)));
        figures.extend([figure("tte, median", millis("p50_us")?), figure("tte, longest", millis("max_us")?)]);
    }
    Ok(figures)
}
