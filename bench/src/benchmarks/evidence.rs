//! What sampling TCP connections costs a router that only counts.

use std::cell::RefCell;

use anyhow::{Result, ensure};
use tte_bench::rig::{AMPLE_CAPACITY, Baselines, Generator, Popularity, Router, Table, Transport};
use tte_bench::{Benchmark, Figure, SHORT_ROUNDS, Series, Target, interleave};
use tte_lab::{Family, Link};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "evidence",
    about: "The share of the kernel's packet rate that tte leaves to TCP, which it samples, beside UDP, which it does not",
    needs_root: true,
    run,
};

/// Two points less than the 90% that counting leaves.
const TARGET: f64 = 0.978;

/// Each protocol is held against the same protocol without tte, since the kernel itself takes longer over TCP.
fn run() -> Result<Vec<Figure>> {
    let Some(table) = Table::full()? else { return Ok(Vec::new()) };
    let (counting, plain) = (Router::new(&table)?, Router::new(&table)?);
    let daemon = counting.start_tte(&Router::config("diverted", AMPLE_CAPACITY, ""))?;
    let mut baselines = Baselines::load(1)?;
    let compare = |popularity: Popularity| {
        let generator =
            |transport| plain.generator_of(&table, Family::V4, popularity, transport).map(RefCell::new);
        let (tcp, udp) = (generator(Transport::Tcp)?, generator(Transport::Udp)?);
        let share = |generator: &RefCell<Generator>| {
            let rate = |router: &Router| router.throughput(&mut generator.borrow_mut(), 1);
            Ok(100.0 * rate(&counting)? / rate(&plain)?)
        };
        let [tcp, udp]: [Series; 2] = baselines.attached("empty", &plain.namespace, Link::INGRESS, || {
            interleave(SHORT_ROUNDS, [("TCP", &mut || share(&tcp)), ("UDP", &mut || share(&udp))])
        })?;
        ensure!(daemon.status()?["moves"] == 0, "tte diverted traffic");
        Ok(Figure::paired(format!("IPv4, {popularity}"), "%", tcp, udp).target(Target::AtLeast(TARGET)))
    };
    [Popularity::Uniform, Popularity::Zipf, Popularity::Single].into_iter().map(compare).collect()
}
