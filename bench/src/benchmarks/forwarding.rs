//! Forwarding end to end over veth, with the real daemon and a full table.

use std::cell::RefCell;

use anyhow::{Context, Result, ensure};
use tte_bench::rig::{AMPLE_CAPACITY, Baselines, Generator, Popularity, Router, Table};
use tte_bench::{Benchmark, Figure, SHORT_ROUNDS, Series, Target, interleave};
use tte_lab::{Family, Link};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "forwarding",
    about: "Packets a second from generator to sink over veth, with tte and without, on one core and two",
    needs_root: true,
    run,
};

const SCALING_TARGET: f64 = 1.8;

const AFTER_EMPTY: &str = "the kernel, after an empty program";

const CASES: [(Family, &str, Popularity); 4] = [
    (Family::V4, "IPv4", Popularity::Uniform),
    (Family::V4, "IPv4", Popularity::Zipf),
    (Family::V6, "IPv6", Popularity::Uniform),
    (Family::V6, "IPv6", Popularity::Zipf),
];

fn run() -> Result<Vec<Figure>> {
    let Some(table) = Table::full()? else { return Ok(Vec::new()) };
    let routers = [Router::new(&table)?, Router::new(&table)?];
    let mut figures = forwarding_all(&table, &routers)?;
    figures.extend(only_counting(&table, &routers)?);
    Ok(figures)
}

/// The ingress has the same index in each router's outside, so one generator serves both.
fn mpps(router: &Router, generator: &RefCell<Generator>, cores: u32) -> Result<f64> {
    Ok(router.throughput(&mut generator.borrow_mut(), cores)? / 1e6)
}

fn forwarding_all(table: &Table, [plain, all]: &[Router; 2]) -> Result<Vec<Figure>> {
    let daemon = all.start_tte(&Router::config("all", AMPLE_CAPACITY, ""))?;
    let baselines = RefCell::new(Baselines::load(1)?);
    let mut figures = Vec::new();
    for (family, name, popularity) in CASES.into_iter().chain([(Family::V4, "IPv4", Popularity::Single)]) {
        let generator = RefCell::new(plain.generator(table, family, popularity)?);
        let with = |program: &str, cores: u32| {
            let rate = || mpps(plain, &generator, cores);
            baselines.borrow_mut().attached(program, &plain.namespace, Link::INGRESS, rate)
        };
        let [kernel, fib, empty, empty_on_two, own, own_on_two] = interleave(
            SHORT_ROUNDS,
            [
                ("the kernel", &mut || mpps(plain, &generator, 1)),
                ("bpf_fib_lookup", &mut || with("fib", 1)),
                (AFTER_EMPTY, &mut || with("empty", 1)),
                ("the same on two cores", &mut || with("empty", 2)),
                ("tte", &mut || mpps(all, &generator, 1)),
                ("tte on two cores", &mut || mpps(all, &generator, 2)),
            ],
        )?;
        let figure = |subject: &Series, baseline: &Series| {
            Figure::paired(format!("{name}, {popularity}"), "Mpps", subject.clone(), baseline.clone())
        };
        if popularity != Popularity::Single {
            figures.extend([figure(&own, &kernel).target(Target::AtLeast(2.0)), figure(&own, &fib)]);
        }
        let floor = figure(&empty_on_two, &empty);
        let scaling = floor.ratio.context("the kernel forwarded nothing")?;
        let target = Target::AtLeast(SCALING_TARGET.min((100.0 * scaling).floor() / 100.0));
        figures.extend([figure(&own_on_two, &own).target(target), floor]);
    }
    let counters = &daemon.status()?["counters"];
    ensure!(
        counters["no-xdp-egress"] == 0 && counters["heartbeat"] == 0,
        "tte fell back to the kernel: {counters}"
    );
    Ok(figures)
}

/// The routers swap roles halfway: without tte, one is already a few percent faster than the other.
fn only_counting(table: &Table, [first, second]: &[Router; 2]) -> Result<Vec<Figure>> {
    const COUNTING: &str = "the kernel, with tte counting";
    let mut baselines = Baselines::load(1)?;
    let mut rounds = CASES.map(|_| (Vec::new(), Vec::new()));
    for (counting, plain) in [(first, second), (second, first)] {
        let _daemon = counting.start_tte(&Router::config("diverted", AMPLE_CAPACITY, ""))?;
        for ((family, _, popularity), (counted, empty)) in CASES.into_iter().zip(&mut rounds) {
            let generator = RefCell::new(plain.generator(table, family, popularity)?);
            let [with, without] = baselines.attached("empty", &plain.namespace, Link::INGRESS, || {
                interleave(
                    SHORT_ROUNDS,
                    [
                        (COUNTING, &mut || mpps(counting, &generator, 1)),
                        (AFTER_EMPTY, &mut || mpps(plain, &generator, 1)),
                    ],
                )
            })?;
            counted.extend(with.rounds);
            empty.extend(without.rounds);
        }
    }
    let figures = CASES.into_iter().zip(rounds).map(|((_, name, popularity), (counted, empty))| {
        let (counted, empty) = (Series::new(COUNTING, counted), Series::new(AFTER_EMPTY, empty));
        Figure::paired(format!("{name}, {popularity}"), "Mpps", counted, empty).target(Target::AtLeast(0.9))
    });
    Ok(figures.collect())
}
