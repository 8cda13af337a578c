//! Network namespaces and traffic for the demo, the tests and the benchmarks.
//!
//! Everything here needs root, and nothing touches the machine's own network: interfaces exist only
//! inside a [`Namespace`], which the kernel removes when this process ends, however it ends.

mod addresses;
mod bgp;
mod churn;
mod daemon;
mod disk;
mod footprint;
mod foreign;
mod frr;
mod host;
mod label_switch;
mod namespace;
mod network;
mod pacer;
mod process;
mod rate;
mod report;
mod shared_data;
mod shared_port;
mod soak;
mod tap;
mod tcp;
mod topology;
mod udp;
mod veth;
mod wait;

pub use addresses::{Family, Link, hosts};
pub use bgp::{ExaBgp, GoBgp, Peering};
pub use churn::Churn;
pub use daemon::{Daemon, Installation, Outcome};
pub use footprint::Footprint;
pub use foreign::{ForeignTc, ForeignXdp, xdp_program_id};
pub use frr::{Frr, IsisConfig};
pub use host::{Host, Sshd};
pub use label_switch::LabelSwitch;
pub use namespace::Namespace;
pub use network::{Cable, Network};
pub use nix::sys::signal::Signal;
pub use process::Process;
pub use rate::Rate;
pub use report::Report;
pub use shared_data::shared_data;
pub use shared_port::{SharedPort, Split};
pub use soak::{Soak, Tally};
pub use tap::Tap;
pub use tcp::TcpStreams;
pub use topology::Topology;
pub use udp::{UdpLoad, UdpTraffic};
pub use veth::{Mac, veth};
pub use wait::{PATIENCE, wait_for, wait_within};
