//! The benchmarks, a file each.

mod backups;
mod bgp;
mod commits;
mod csv;
mod daemon;
mod evidence;
mod exports;
mod flap;
mod forwarding;
mod groups;
mod mirror;
mod nat;
mod network;
mod ospf;
mod packet;
mod paths;
mod pcep;
mod relief;
mod rules;
mod slots;
mod soak;
mod storm;
mod strategies;
mod trace;

/// In the order in which they run.
#[rustfmt::skip]
pub const ALL: &[tte_bench::Benchmark] = &[
    packet::BENCHMARK,
    forwarding::BENCHMARK,
    evidence::BENCHMARK,
    daemon::BENCHMARK,
    flap::BENCHMARK,
    mirror::BENCHMARK,
    storm::BENCHMARK,
    backups::BENCHMARK,
    ospf::BENCHMARK,
    groups::BENCHMARK,
    bgp::TABLES,
    bgp::WITHDRAWAL,
    bgp::PROVIDER,
    commits::BENCHMARK,
    pcep::BENCHMARK,
    relief::BENCHMARK,
    paths::BENCHMARK,
    paths::RANDOM_LOSS,
    nat::RELIEF,
    nat::CONNECTIONS,
    nat::COST,
    rules::BENCHMARK,
    slots::BENCHMARK,
    csv::BENCHMARK,
    trace::BENCHMARK,
    exports::BENCHMARK,
    strategies::BENCHMARK,
    network::BENCHMARK,
    soak::BENCHMARK,
];
