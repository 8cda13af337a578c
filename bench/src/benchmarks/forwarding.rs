//! Forwarding end to end over veth, with the real daemon and a full table.

use std::cell::RefCell;

use anyhow::{Result, ensure};
use tte_bench::rig::{Baselines, Popularity, Router, Table};
use tte_bench::{Benchmark, Figure, Series, Target, interleave};
use tte_lab::{Family, Link};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "forwarding",
    about: "Packets a second from generator to sink over veth, with tte and without, on one core and two",
    needs_root: true,
    run,
};

/// More than any generator here can fill, so that nothing is diverted.
const CAPACITY: &str = "400Gbit";

/// Many short ones, since the machine's speed drifts.
const ROUNDS: usize = 21;

/// From one round to the next, the speed differs by more than counting costs.
const COUNTING_ROUNDS: usize = 101;

const SCALING_TARGET: f64 = 1.8;

fn run() -> Result<Vec<Figure>> {
    let Some(table) = Table::full()? else { return Ok(Vec::new()) };
    let (plain, all, counting) = (Router::new(&table)?, Router::new(&table)?, Router::new(&table)?);
    let daemons = [
        all.start_tte(&Router::config("all", CAPACITY, ""))?,
        counting.start_tte(&Router::config("diverted", CAPACITY, ""))?,
    ];
    let baselines = RefCell::new(Baselines::load(1)?);
    let mut figures = Vec::new();
    for (family, name, popularity) in [
        (Family::V4, "IPv4", Popularity::Uniform),
        (Family::V4, "IPv4", Popularity::Zipf),
        (Family::V6, "IPv6", Popularity::Uniform),
        (Family::V6, "IPv6", Popularity::Zipf),
        (Family::V4, "IPv4", Popularity::Single),
    ] {
        // The ingress has the same index in each router's outside, so one generator serves all three.
        let generator = RefCell::new(plain.generator(&table, family, popularity)?);
        let rate =
            |router: &Router, cores: u32| Ok(router.throughput(&mut generator.borrow_mut(), cores)? / 1e6);
        let with = |program: &str, cores: u32| {
            baselines.borrow_mut().attached(program, &plain.namespace, Link::INGRESS, || rate(&plain, cores))
        };
        let [kernel, fib, empty, empty_on_two, own, own_on_two] = interleave(
            ROUNDS,
            [
                ("the kernel", &mut || rate(&plain, 1)),
                ("bpf_fib_lookup", &mut || with("fib", 1)),
                ("the kernel, after an empty program", &mut || with("empty", 1)),
                ("the same on two cores", &mut || with("empty", 2)),
                ("tte", &mut || rate(&all, 1)),
                ("tte on two cores", &mut || rate(&all, 2)),
            ],
        )?;
        let figure = |subject: &Series, baseline: &Series| {
            Figure::new(format!("{name}, {popularity}"), "Mpps", subject.clone(), baseline.clone())
        };
        if popularity != Popularity::Single {
            figures.push(figure(&own, &kernel).target(Target::AtLeast(2.0)));
            figures.push(figure(&own, &fib));
            let [counted, empty] =
                baselines.borrow_mut().attached("empty", &plain.namespace, Link::INGRESS, || {
                    interleave(
                        COUNTING_ROUNDS,
                        [
                            ("the kernel, with tte counting", &mut || rate(&counting, 1)),
                            ("the kernel, after an empty program", &mut || rate(&plain, 1)),
                        ],
                    )
                })?;
            figures.push(figure(&counted, &empty).target(Target::AtLeast(0.9)));
        }
        let scaling = SCALING_TARGET.min((100.0 * empty_on_two.median / empty.median).floor() / 100.0);
        figures.extend([
            figure(&own_on_two, &own).target(Target::AtLeast(scaling)),
            figure(&empty_on_two, &empty),
        ]);
    }
    let counters = &daemons[0].status()?["counters"];
    ensure!(
        counters["no-xdp-egress"] == 0 && counters["heartbeat"] == 0,
        "tte fell back to the kernel: {counters}"
    );
    Ok(figures)
}
