//! What the benchmarks of the dataplane stand on: routing tables, routers that hold them, and traffic.

mod baselines;
mod circuit;
mod generator;
mod router;
mod table;

pub use baselines::Baselines;
pub use circuit::{Pace, pin};
pub use generator::{Generator, Transport};
pub use router::{AMPLE_CAPACITY, GATEWAYS, Router};
pub use table::{Popularity, Table};
