//! What FRR's daemons tell over their vty sockets.

mod routes;
mod vty;

pub use routes::reroutes;
pub use vty::Vty;

/// Why FRR supplies no backups, with the remedy.
pub fn unavailable(error: &anyhow::Error) -> String {
    format!("{error:#}; start FRR, or set directory in [frr]")
}
