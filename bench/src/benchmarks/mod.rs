//! The benchmarks, a file each.

mod csv;

/// In the order in which they run.
#[rustfmt::skip]
pub const ALL: &[tte_bench::Benchmark] = &[
    csv::BENCHMARK,
];
