//! `cargo xtask bench`.

mod benchmarks;

fn main() -> std::process::ExitCode {
    tte_bench::main(benchmarks::ALL)
}
