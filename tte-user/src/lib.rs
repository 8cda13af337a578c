//! The inside of the `tte` binary. It is a library only so that tests and benchmarks can reach it.

pub mod kernel;
