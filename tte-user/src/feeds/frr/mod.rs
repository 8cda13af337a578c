//! What FRR's daemons tell over their vty sockets.

mod routes;
mod vty;

pub use routes::reroutes;
pub use vty::{Overburdened, Vty};

/// Why FRR supplies no backups, with the remedy.
pub fn unavailable(error: &anyhow::Error) -> String {
    let remedy = match error.downcast_ref() {
        Some(Overburdened::NoAnswer) => "check whether the daemon hangs",
        Some(Overburdened::TooLong) => "summarise its routes",
        None => "start FRR, or set directory in [frr]",
    };
    format!("{error:#}; {remedy}")
}
