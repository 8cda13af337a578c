//! What is wrong with a configuration on a machine.

use tte_core::config::ConfigError;
use tte_core::text::printable;

use crate::system::{InterfaceKind, KernelState};

#[derive(Clone, Debug, Default)]
pub struct Problems {
    /// Reasons not to start. A running daemon works around them, and warns.
    pub faults: Vec<ConfigError>,
    pub warnings: Vec<String>,
    /// What is worth knowing, and needs no remedy.
    pub notes: Vec<String>,
}

pub(super) fn no_such_interface(name: &str, kernel: &KernelState) -> String {
    const LISTED: usize = 12;
    let known = kernel.interfaces.values().filter(|interface| interface.kind != InterfaceKind::Loopback);
    let names: Vec<_> = known.take(LISTED).map(|interface| printable(&interface.name)).collect();
    format!(
        "there is no interface {name}; create it, or name one that `ip link` lists ({})",
        names.join(", ")
    )
}
