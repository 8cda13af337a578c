//! Network namespaces and traffic for the demo, the tests and the benchmarks.
//!
//! Everything here needs root, and nothing touches the machine's own network: interfaces exist only
//! inside a [`Namespace`], which the kernel removes when this process ends, however it ends.

mod addresses;
mod bgp;
mod bulk;
mod churn;
mod daemon;
mod delay;
mod disk;
mod footprint;
mod foreign;
mod frr;
mod host;
mod label_switch;
mod meter;
mod namespace;
mod network;
mod pacer;
mod process;
mod provider;
mod rate;
mod report;
mod requests;
mod shared_data;
mod shared_port;
mod soak;
mod sockets;
mod tap;
mod tcp;
mod ticker;
mod topology;
mod udp;
mod veth;
mod wait;

pub use addresses::{Family, Link, hosts};
pub use bgp::{ExaBgp, GoBgp, Peering};
pub use bulk::{BulkLoad, BulkTcp, CongestionControl};
pub use churn::Churn;
pub use daemon::{Daemon, Installation, Outcome};
pub use delay::Delay;
pub use footprint::Footprint;
pub use foreign::{ForeignTc, ForeignXdp, xdp_program_id};
pub use frr::{Frr, IsisConfig};
pub use host::{Host, Sshd};
pub use label_switch::LabelSwitch;
pub use meter::{Carried, Meter};
pub use namespace::Namespace;
pub use network::{Cable, Network};
pub use nix::sys::signal::Signal;
pub use pacer::prioritise_this_thread;
pub use process::Process;
pub use provider::Provider;
pub use rate::Rate;
pub use report::Report;
pub use requests::{Request, RequestLoad, Requests};
pub use shared_data::shared_data;
pub use shared_port::{SharedPort, Split};
pub use soak::{Soak, Tally};
pub use tap::Tap;
pub use tcp::TcpStreams;
pub use ticker::Ticker;
pub use topology::Topology;
pub use udp::{UdpLoad, UdpTraffic};
pub use veth::{Mac, veth};
pub use wait::{PATIENCE, wait_for, wait_within};
