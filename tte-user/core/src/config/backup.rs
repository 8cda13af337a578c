//! `[[backup]]`: another path for the traffic of a link.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use super::error::{ConfigError, Place, Result};
use super::table::{Section, Table};
use super::value::Value;
use super::{
    BgpBackup, Link, PceBackup, SameInterface, Scope, SourceKind, bgp_backup, learnt, pcep, prefix, scope,
    tunnel,
};
use crate::backups::Options;
use crate::path::Path;
use crate::text::{guess, quoted};
use crate::tunnel::Tunnel;

/// The most backups that a file may have.
pub const MAX_BACKUPS: usize = 256;

pub(super) const MAX_NAME_BYTES: usize = 64;

pub(super) const SECTION: Section = Section {
    title: "[[backup]]",
    keys: &[
        &["protects", "name", "interface", "via", "ignore-firewall"],
        scope::KEYS,
        tunnel::KEYS,
        learnt::KEYS,
        pcep::BACKUP_KEYS,
        bgp_backup::KEYS,
    ],
};

/// Another path for the traffic of a link.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Backup {
    /// The line that names its interface or its source.
    pub place: Place,
    /// Unique among the backups of its link. By default it is like `eth2 via 10.3.0.2`.
    pub name: String,
    /// The interface of the link that it relieves.
    pub protects: String,
    /// Where its path comes from.
    pub source: BackupSource,
    /// The flows that may use it.
    pub scope: Scope,
    /// Divert even though a firewall rule tells the two interfaces apart.
    pub ignore_firewall: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum BackupSource {
    /// The file gives it.
    Static(Path<String>),
    /// The kernel's routes give it: all of them, or those by this interface.
    Routes(Option<String>),
    /// A source without keys of its own gives it, such as the IGP or FRR.
    Learnt(SourceKind, Options),
    /// A PCE computes it.
    Pce(PceBackup),
    /// The router's BGP daemon has it.
    Bgp(BgpBackup),
}

impl BackupSource {
    /// What supplies its paths, unless the file does.
    pub fn kind(&self) -> Option<SourceKind> {
        match self {
            Self::Static(_) => None,
            Self::Routes(_) => Some(SourceKind::Routes),
            Self::Learnt(kind, _) => Some(*kind),
            Self::Pce(_) => Some(SourceKind::Pce),
            Self::Bgp(_) => Some(SourceKind::Bgp),
        }
    }

    /// The interface that the file names for it.
    pub fn interface(&self) -> Option<&str> {
        match self {
            Self::Static(Path { interface, .. }) | Self::Routes(Some(interface)) => Some(interface),
            _ => None,
        }
    }

    pub fn bgp(&self) -> Option<&BgpBackup> {
        if let Self::Bgp(options) = self { Some(options) } else { None }
    }

    /// Whether a link cannot have both.
    fn repeats(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Static(_) | Self::Routes(_), _) => self == other,
            (Self::Learnt(..) | Self::Bgp(_), _) => self.kind() == other.kind(),
            _ => false,
        }
    }
}

impl Backup {
    /// Whether its name stands for one path, so that a rule can redirect to it.
    pub fn has_one_path(&self) -> bool {
        matches!(self.source, BackupSource::Static(_) | BackupSource::Pce(_))
    }

    /// A fault of this backup, such as `tte.toml:14: backup "eth2 via 10.3.0.2": message`.
    pub fn error(&self, message: impl fmt::Display) -> ConfigError {
        self.place.error(format!("backup \"{}\": {message}", self.name))
    }
}

/// If a redirect cannot lead to `name`: what it should have been, and the remedy.
pub(super) fn lacking(name: &str, backups: &[Backup]) -> Option<String> {
    let names = || backups.iter().filter(|backup| backup.has_one_path()).map(|backup| backup.name.as_str());
    names()
        .all(|known| known != name)
        .then(|| format!("a backup with one path{}; give a [[backup]] that name", guess(name, names())))
}

pub(super) fn read_all(value: Value<'_>, links: &[Link], same: SameInterface<'_>) -> Result<Vec<Backup>> {
    let mut backups: Vec<Backup> = Vec::new();
    for table in value.tables(&SECTION, MAX_BACKUPS)? {
        let backup = read(&table, links, same)?;
        for first in backups.iter().filter(|first| first.protects == backup.protects) {
            let place = &first.place;
            if first.source.repeats(&backup.source) {
                return Err(backup.error(format!("the link already has this path at {place}; merge the two")));
            }
            if first.name == backup.name {
                return Err(backup.error(format!("name: the backup at {place} has it too; choose another")));
            }
        }
        backups.push(backup);
    }
    Ok(backups)
}

fn read(table: &Table<'_>, links: &[Link], same: SameInterface<'_>) -> Result<Backup> {
    let protects = read_protected(table.required("protects", "\"eth1\"")?, links, same)?;
    let (place, name, scope, source) = match learnt::read(table)? {
        Some(BackupSource::Pce(lsp)) => {
            let scope = scope::read(table, &[IpNet::new_assert(lsp.endpoint, 0).trunc()], &Tunnel::None)?;
            let name = format!("{protects}-to-{}", lsp.endpoint);
            (table.required("from", "\"pce\"")?.place(), name, scope, BackupSource::Pce(lsp))
        }
        Some(source) => {
            let from = table.required("from", "\"igp\"")?;
            let is_learnt = matches!(source, BackupSource::Learnt(..));
            let scope = if is_learnt { scope::read_learnt(table) } else { read_routed_scope(table) };
            (from.place(), from.text("igp")?.to_lowercase(), scope?, source)
        }
        None => {
            let (place, interface) = read_exit(table, &protects)?;
            if let Some(via) = table.get("via") {
                let path = Path {
                    via: read_next_hop(via, &interface, same)?,
                    interface,
                    tunnel: tunnel::read(table)?,
                };
                let scope = scope::read(table, &[IpNet::new_assert(path.via, 0).trunc()], &path.tunnel)?;
                (place, path.to_string(), scope, BackupSource::Static(path))
            } else {
                learnt::refuse_any(table, tunnel::KEYS, "a tunnel needs its first hop; add via")?;
                (place, interface.clone(), read_routed_scope(table)?, BackupSource::Routes(Some(interface)))
            }
        }
    };
    Ok(Backup {
        place,
        name: table.read_or("name", name, |v| v.name("transit-b", MAX_NAME_BYTES).map(String::from))?,
        protects,
        scope,
        source,
        ignore_firewall: table.read_or("ignore-firewall", false, |v| v.boolean())?,
    })
}

/// A label means something only to the neighbour of its own route.
fn read_routed_scope(table: &Table<'_>) -> Result<Scope> {
    learnt::refuse_any(table, &["labelled"], "routes are followed for plain IP only; set via, or remove it")?;
    scope::read(table, &prefix::everything(), &Tunnel::None)
}

fn read_exit(table: &Table<'_>, protects: &str) -> Result<(Place, String)> {
    let exit = table.required("interface", "\"eth2\"")?;
    let interface = exit.interface()?;
    if interface == protects {
        return Err(
            exit.error(format!("\"{interface}\" is the link that it protects; name another interface"))
        );
    }
    Ok((exit.place(), interface))
}

/// The name by which the `[[link]]` calls the interface.
fn read_protected(value: Value<'_>, links: &[Link], same: SameInterface<'_>) -> Result<String> {
    let name = value.interface()?;
    let known = links.iter().map(|link| link.interface.as_str());
    let exact = known.clone().find(|&link| link == name);
    if let Some(link) = exact.or_else(|| known.clone().find(|link| same(link, &name))) {
        return Ok(link.to_owned());
    }
    let guess = guess(&name, known);
    Err(value.error(format!("\"{name}\" is not a link{guess}; name one that is, or add a [[link]] for it")))
}

fn read_next_hop(value: Value<'_>, interface: &str, same: SameInterface<'_>) -> Result<IpAddr> {
    let text = value.text("192.0.2.1")?;
    let refuse = |cause: &str| Err(value.error(format!("{} {cause}", quoted(text))));
    // The zone of RFC 4007 section 11 is what ping and ssh need for a link-local address.
    let (address, zone) = text.split_once('%').unwrap_or((text, interface));
    // `ip route` prints the family of a next hop where it is not that of the route.
    let address = ["inet ", "inet6 "].iter().find_map(|word| address.strip_prefix(word)).unwrap_or(address);
    match address.parse().map(|address: IpAddr| address.to_canonical()) {
        Err(_) => refuse("is not an IP address; write the next hop alone, like \"192.0.2.1\" or \"fe80::1\""),
        Ok(_) if zone != interface && !same(zone, interface) => {
            refuse("names another interface than the backup's; remove the part from %")
        }
        Ok(address) if !is_neighbour(address) => {
            refuse("cannot be a next hop; use a neighbour's unicast address")
        }
        Ok(address) => Ok(address),
    }
}

fn is_neighbour(address: IpAddr) -> bool {
    let is_broadcast = matches!(address, IpAddr::V4(v4) if v4.is_broadcast());
    !(is_broadcast || address.is_unspecified() || address.is_loopback() || address.is_multicast())
}
