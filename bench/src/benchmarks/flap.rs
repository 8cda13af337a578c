//! 100,000 prefixes of a full table are withdrawn and announced again, under traffic.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use tte_bench::rig::{GATEWAYS, Generator, Pace, Popularity, Router, Table};
use tte_bench::{Benchmark, Figure, Series, Target};
use tte_lab::{Daemon, Family, wait_for};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "flap",
    about: "Misrouted packets, missed samples and kept memory when 100,000 prefixes flap under traffic",
    needs_root: true,
    run,
};

const FLAPPING: usize = 100_000;
const FLAPS: usize = 4;
const PAUSE: Duration = Duration::from_millis(20);

/// Freed entries rest for up to two seconds before they are reused.
const REST: Duration = Duration::from_secs(3);

fn run() -> Result<Vec<Figure>> {
    let Some(table) = Table::full()? else { return Ok(Vec::new()) };
    let flapping = table.thinned(FLAPPING);
    let router = Router::new(&table)?;
    let daemon = router.start_tte(&Router::config("all", "400Gbit", ""))?;
    let routes = number(&daemon, "routes")?;
    let settle = |expected: f64| {
        wait_for("the mirror", || (number(&daemon, "routes")? == expected).then_some(()).context("behind"))
    };

    let mut memory = Vec::new();
    let mut generator = router.generator(&table, Family::V4, Popularity::Uniform)?;
    router.while_sending(&mut generator, 1, Pace::Resting(PAUSE), || {
        for flap in 0..FLAPS {
            let withdrawals: String =
                flapping.0.iter().map(|prefix| format!("route del {prefix}\n")).collect();
            router.namespace.ip(&withdrawals)?;
            settle(routes - FLAPPING as f64)?;
            // Each flap brings a route back through another gateway, so that a stale entry would show.
            let gateway = |index: usize| GATEWAYS.start + ((index + flap + 1) % GATEWAYS.len()) as u8;
            router.namespace.ip(&Router::commands("add", &flapping.0, gateway))?;
            settle(routes)?;
            thread::sleep(REST);
            memory.push(Router::memory(&daemon)?);
        }
        Ok(())
    })?;
    let (samples, missed) = (number(&daemon, "samples")?, number(&daemon, "missed_samples")?);

    let mut probes = Family::ALL
        .into_iter()
        .map(|family| router.generator(&flapping, family, Popularity::Uniform))
        .collect::<Result<Vec<_>>>()?;
    let mut spread = || probes.iter_mut().map(|probe| deliveries(&router, probe)).collect::<Result<Vec<_>>>();
    let by_tte = spread()?.concat();
    drop(daemon);
    let by_kernel = spread()?.concat();
    let misrouted: u64 = by_tte.iter().zip(&by_kernel).map(|(own, kernel)| own.abs_diff(*kernel)).sum();

    let figure = |title: &str, unit: &str, subject: (&str, f64), baseline: (&str, f64), limit: f64| {
        Figure::new(title, unit, Series::exact(subject.0, subject.1), Series::exact(baseline.0, baseline.1))
            .target(Target::AtMost(limit))
    };
    let delivered = by_kernel.iter().sum::<u64>() as f64;
    Ok(vec![
        figure(
            "once settled",
            "packets",
            ("at another gateway than by the kernel", misrouted as f64),
            ("sent", delivered),
            0.0,
        ),
        figure("during the flaps", "samples", ("missed", missed), ("taken", samples), 0.0),
        figure(
            "memory",
            "MB",
            ("after the last flap", memory[FLAPS - 1]),
            ("after the first", memory[0]),
            1.01,
        ),
    ])
}

fn number(daemon: &Daemon, field: &str) -> Result<f64> {
    daemon.status()?[field].as_f64().with_context(|| format!("the status has no {field}"))
}

/// How many packets of one pass through the sequence reach each gateway.
fn deliveries(router: &Router, generator: &mut Generator) -> Result<Vec<u64>> {
    let before = router.delivered()?;
    router.send_once(generator)?;
    Ok(router.delivered()?.iter().zip(before).map(|(after, before)| after - before).collect())
}
