//! Network namespaces and traffic for the demo, the tests and the benchmarks.
//!
//! Everything here needs root, and nothing touches the machine's own network: interfaces exist only
//! inside a [`Namespace`], which the kernel removes when this process ends, however it ends.

mod namespace;
mod process;
mod shared_data;
mod veth;
mod wait;

pub use namespace::Namespace;
pub use process::Process;
pub use shared_data::shared_data;
pub use veth::{Mac, veth};
pub use wait::{PATIENCE, wait_for, wait_within};
