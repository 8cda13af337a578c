//! `[[remote-port]]`: a physical port of a router that does not advertise it.

use std::net::IpAddr;

use super::error::{Place, Result};
use super::table::{Section, Table};
use super::value::Value;
use crate::text::quoted;
use crate::units::Rate;

pub(super) const SECTION: Section = Section {
    title: "[[remote-port]]",
    keys: &[&["router", "capacity", "load", "addresses", "link-ids", "neighbors"]],
};

const MAX_REMOTE_PORTS: usize = 4096;
/// RFC 5301 section 3.
const MAX_HOSTNAME_BYTES: usize = 255;

/// A physical port of a router that does not advertise it. It carries each link that any of its lists names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RemotePort {
    /// The line that names its router.
    pub place: Place,
    /// The router's identifier or host name.
    pub router: String,
    pub capacity: Rate,
    /// The least that it is taken to carry.
    pub load: Option<Rate>,
    /// The router's addresses on the links.
    pub addresses: Vec<IpAddr>,
    pub link_ids: Vec<u32>,
    /// The identifiers or host names of routers, all links to which it carries.
    pub neighbors: Vec<String>,
}

impl RemotePort {
    /// The warning for a port that carries no known link.
    pub fn unmatched(&self) -> String {
        let router = quoted(&self.router);
        let message =
            format!("the remote-port of {router} carries no known link; compare it with `tte show topology`");
        self.place.error(message).to_string()
    }
}

pub(super) fn read_all(value: Value<'_>) -> Result<Vec<RemotePort>> {
    value.tables(&SECTION, MAX_REMOTE_PORTS)?.iter().map(read).collect()
}

fn read(table: &Table<'_>) -> Result<RemotePort> {
    let router = table.required("router", "\"0000.0000.0004\"")?;
    let capacity = table.required("capacity", "\"10Gbit\"")?;
    let port = RemotePort {
        place: router.place(),
        router: read_router(router)?,
        capacity: capacity.rate("10Gbit")?,
        load: table.optional("load", |v| v.rate("2Gbit"))?,
        addresses: table.optional("addresses", |v| v.list(read_address))?.unwrap_or_default(),
        link_ids: table.optional("link-ids", |v| v.list(|id| id.integer(1..=u32::MAX)))?.unwrap_or_default(),
        neighbors: table.optional("neighbors", |v| v.list(read_router))?.unwrap_or_default(),
    };
    if port.capacity.is_zero() {
        Err(capacity.error("it is zero; give the port's rate"))
    } else if port.addresses.is_empty() && port.link_ids.is_empty() && port.neighbors.is_empty() {
        Err(table.error("it names no link; add addresses, link-ids or neighbors"))
    } else {
        Ok(port)
    }
}

pub(super) fn read_router(value: Value<'_>) -> Result<String> {
    value.name("0000.0000.0004", MAX_HOSTNAME_BYTES).map(String::from)
}

fn read_address(value: Value<'_>) -> Result<IpAddr> {
    let text = value.text("192.0.2.1")?;
    text.parse()
        .map_err(|_| value.error(format!("{} is not an address; write it like \"192.0.2.1\"", quoted(text))))
}
