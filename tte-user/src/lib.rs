//! The inside of the `tte` binary. It is a library only so that tests and benchmarks can reach it.

pub mod announcer;
pub mod api;
pub mod claims;
pub mod cli;
mod clock;
pub mod config_file;
pub mod daemon;
pub mod dataplane;
pub mod error;
pub mod feeds;
pub mod heap;
mod init;
pub mod kernel;
pub mod monitor;
pub mod pce;
mod probes;
mod sources;
