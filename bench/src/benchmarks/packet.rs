//! The cost of one packet, through `BPF_PROG_TEST_RUN`.

use std::cell::RefCell;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use aya::programs::ProgramFd;
use tte::dataplane::Dataplane;
use tte::kernel::{self, Interface, InterfaceKind};
use tte_bench::rig::{Baselines, Generator, Popularity, Router, Table, Transport};
use tte_bench::{Benchmark, Figure, ROUNDS, Target, interleave};
use tte_ebpf::Reason;
use tte_engine::{Role, Wiring};
use tte_lab::{Family, Link};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "packet",
    about: "Packets a second through tte's XDP program, forwarding and counting, against other programs",
    needs_root: true,
    run,
};

const PACKETS: u32 = 1 << 19;
const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;

fn run() -> Result<Vec<Figure>> {
    let Some(full) = Table::full()? else { return Ok(Vec::new()) };
    let mut figures = Vec::new();
    for table in [&full.thinned(1_000), &full.thinned(100_000), &full] {
        let router = Router::new(table)?;
        figures.extend(router.namespace.enter(|| measure(table, table.0.len() == full.0.len()))?);
    }
    Ok(figures)
}

fn measure(table: &Table, is_full: bool) -> Result<Vec<Figure>> {
    let mut dataplane = mirrored()?;
    let own = dataplane.programs().context("not loaded")?.xdp()?.fd()?.try_clone()?;
    let mut baselines = Baselines::load(table.0.len())?;
    baselines.fill_tries(table)?;
    let mut program = |name: &str| -> Result<ProgramFd> { Ok(baselines.program(name)?.fd()?.try_clone()?) };
    let (fib, lpm, empty) = (program("fib")?, program("lpm")?, program("empty")?);

    let mut figures = Vec::new();
    for (family, name, target) in [(Family::V4, "IPv4", 2.5), (Family::V6, "IPv6", 2.0)] {
        for popularity in [Popularity::Uniform, Popularity::Zipf] {
            let generator =
                RefCell::new(Generator::new(&table.sequence(family, popularity), Transport::Udp, 0)?);
            let rate = |program: &ProgramFd, verdict: u32| {
                dataplane.beat();
                Ok(generator.borrow_mut().time(program, verdict, PACKETS)? / 1e6)
            };
            let [own, fib, lpm, empty] = interleave(
                ROUNDS,
                [
                    ("tte", &mut || rate(&own, XDP_REDIRECT)),
                    ("bpf_fib_lookup", &mut || rate(&fib, XDP_REDIRECT)),
                    ("LPM trie, counting only", &mut || rate(&lpm, XDP_PASS)),
                    ("empty program", &mut || rate(&empty, XDP_PASS)),
                ],
            )?;
            let figure = |baseline| {
                Figure::new(
                    format!("{} prefixes, {name}, {popularity}", table.0.len()),
                    "Mpps",
                    own.clone(),
                    baseline,
                )
            };
            figures.push(if is_full { figure(fib).target(Target::AtLeast(target)) } else { figure(fib) });
            figures.extend([figure(lpm), figure(empty)]);
        }
    }
    let left = dataplane.tally().find(|&(reason, packets)| reason != Reason::XdpRedirected && packets != 0);
    ensure!(left.is_none(), "tte left packets to the kernel: {left:?}");
    Ok(figures)
}

/// The shipped programs and tables for this namespace, with no daemon. A test run arrives on the loopback interface,
/// which therefore poses as the ingress NIC.
pub(super) fn mirrored() -> Result<Dataplane> {
    const LOOPBACK: u32 = 1;
    let mut kernel = kernel::read_state()?;
    let ingress = kernel.interface_named(Link::INGRESS.name).context("no ingress")?.clone();
    kernel.interfaces.insert(
        LOOPBACK,
        Interface { index: LOOPBACK, kind: InterfaceKind::Physical, shows_lifted_tags: false, ..ingress },
    );
    let role = |(meter, &ifindex): (u8, &u32)| (ifindex, Role { meter, xdp_ingress: true, xdp_egress: true });
    let roles = (1..).zip(kernel.interfaces.keys()).map(role).collect();
    let mut dataplane = Dataplane::new(1, u32::MAX)?;
    dataplane.rewire(Wiring { kernel: Arc::new(kernel), roles, forward_all: true })?;
    for (key, route) in kernel::read_routes()? {
        dataplane.set_route(key, Some(&route), &mut Vec::new());
    }
    dataplane.load()?;
    Ok(dataplane)
}
