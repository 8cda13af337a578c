//! What benchmarks are made of. `README.md` says how to run and add one.

mod figure;
mod measure;
pub mod rig;
mod runner;
mod table;

pub use figure::{Figure, Series, Target};
pub use measure::{ROUNDS, SHORT_ROUNDS, interleave, peak_memory_bytes, seconds, tte_binary};
pub use runner::{Benchmark, main, own_options};
