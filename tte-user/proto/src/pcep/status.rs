//! What either role tells about itself.

use std::net::IpAddr;

use tte_core::auto_bandwidth::Attributes;
use tte_core::units::Rate;

use super::packet::Route;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionState {
    Down,
    Opening,
    Up,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LspStatus {
    pub name: String,
    pub plsp_id: u32,
    /// The instance of its path.
    pub lsp_id: u16,
    pub endpoint: Option<IpAddr>,
    /// Whether it can carry traffic.
    pub up: bool,
    pub delegated: bool,
    pub initiated: bool,
    /// Its actual path.
    pub route: Route,
    pub bandwidth: Rate,
    /// `None` while the feature is off.
    pub auto_bandwidth: Option<Attributes>,
    /// What last went wrong, until something goes right.
    pub problem: Option<String>,
}
