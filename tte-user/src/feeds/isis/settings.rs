//! What the feed needs of a configuration.

use tte_core::config::{CodePoints, Config, Igp, RemotePort};

use crate::feeds::snapshot::Health;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub igp: Igp,
    pub code_points: CodePoints,
    pub declared: Vec<RemotePort>,
}

impl Settings {
    /// `None` if `config` has no `[igp]`.
    pub fn of(config: &Config) -> Option<Self> {
        let igp = config.igp.clone()?;
        Some(Self { igp, code_points: config.code_points, declared: config.remote_ports.clone() })
    }

    pub(super) fn health(&self) -> Health {
        Health { protocol: "isis", source: self.igp.interface.clone(), ..Health::default() }
    }
}
