//! `[[link]]`: an outgoing interface that is measured.

use std::fmt;
use std::net::IpAddr;

use super::address::read_host;
use super::error::{ConfigError, Place, Result};
use super::table::{Section, Table};
use super::value::Value;
use super::{billing, control};
use crate::billing::Terms;
use crate::control::Settings;
use crate::units::Rate;

/// The most links that a file may have.
pub const MAX_LINKS: usize = 64;

/// The most targets that a link may probe.
const MAX_TARGETS: usize = 4;

pub(super) const SECTION: Section = Section {
    title: "[[link]]",
    keys: &[&["interface", "capacity", "capacity-in", "probe", "commit", "billing"], control::KEYS],
};

/// An outgoing interface that is measured.
#[derive(Debug, Clone, PartialEq)]
pub struct Link {
    /// The line that names its interface.
    pub place: Place,
    pub interface: String,
    /// `None` means the port's speed.
    pub capacity: Option<Rate>,
    /// The same for what arrives, which counts only behind NAT.
    pub capacity_in: Option<Rate>,
    /// The hosts that are sent echo requests over it.
    pub probe: Vec<IpAddr>,
    /// Its commit, and how that is billed.
    pub terms: Option<Terms>,
    /// `[control]`, with the link's own keys applied.
    pub settings: Settings,
}

impl Link {
    /// A fault of this link, such as `tte.toml:14: link "eth1": message`.
    pub fn error(&self, message: impl fmt::Display) -> ConfigError {
        self.place.error(format!("{}: {message}", title(&self.interface)))
    }

    /// Checks the thresholds against a `capacity` that the file does not give, such as the port's speed.
    ///
    /// # Errors
    /// At that capacity `low` is not below `high`, or `high` is out of reach.
    pub fn check_thresholds(&self, capacity: Rate) -> Result<()> {
        self.settings.validate(Some(capacity)).map_err(|error| {
            self.error(format!("{error} on this port of {capacity}; change the thresholds, or set capacity"))
        })
    }
}

fn title(interface: &str) -> String {
    format!("link \"{interface}\"")
}

pub(super) fn read_all(value: Value<'_>, control: &Settings) -> Result<Vec<Link>> {
    let mut links: Vec<Link> = Vec::new();
    for table in value.tables(&SECTION, MAX_LINKS)? {
        let link = read(table, control)?;
        if let Some(first) = links.iter().find(|first| first.interface == link.interface) {
            return Err(
                link.error(format!("the interface is already a link at {}; merge the two", first.place))
            );
        }
        links.push(link);
    }
    Ok(links)
}

fn read(table: Table<'_>, control: &Settings) -> Result<Link> {
    let name = table.required("interface", "\"eth1\"")?;
    let (place, interface) = (name.place(), name.interface()?);
    let table = table.called(title(&interface));
    let capacity = table.optional("capacity", read_capacity)?;
    let probe = table.optional("probe", read_targets)?.unwrap_or_default();
    let settings = control::overlay(&table, control, capacity)?;
    Ok(Link {
        place,
        interface,
        capacity,
        capacity_in: table.optional("capacity-in", read_capacity)?,
        probe,
        terms: billing::read(&table, capacity, &settings)?,
        settings,
    })
}

fn read_capacity(value: Value<'_>) -> Result<Rate> {
    match value.rate("100Mbit")? {
        Rate::ZERO => {
            Err(value.error("it is zero; give the link's rate, or remove the key to use the port's speed"))
        }
        capacity => Ok(capacity),
    }
}

fn read_targets(value: Value<'_>) -> Result<Vec<IpAddr>> {
    let mut targets = value.list(read_target)?;
    targets.sort();
    targets.dedup();
    match targets.len() {
        0..=MAX_TARGETS => Ok(targets),
        count => Err(value.error(format!("there are {count} targets; name at most {MAX_TARGETS}"))),
    }
}

fn read_target(value: Value<'_>) -> Result<IpAddr> {
    let target = read_host(value)?;
    let is_local = match target {
        IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    if is_local || target.is_loopback() {
        return Err(
            value.error(format!("{target} is not routed; name a host beyond the link that answers pings"))
        );
    }
    Ok(target)
}
