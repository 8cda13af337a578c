//! What FRR's daemons tell over their vty sockets: zebra's backups, and ospfd's database.

mod ospf;
mod routes;
mod vty;

pub use ospf::Ospf;
pub use routes::reroutes;
pub use vty::Vty;
