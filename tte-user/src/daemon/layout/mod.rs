//! What a configuration means on a machine. It does no I/O, so `tte check` and the daemon cannot disagree.

mod backups;
mod exits;
mod feed;
pub mod firewall;
mod ingress;
mod learnt;
pub mod limits;
mod links;
mod ports;
mod stacked;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::sync::Arc;

use tte_core::backups::CataloguePort;
use tte_core::config::{Backup, BackupSource, Config, ConfigError, Hook, StaticBackup};
use tte_core::text::printable;
use tte_core::tunnel::Tunnel;
use tte_core::units::Rate;

pub use self::backups::BackupLayout;
pub use self::ingress::{IngressLayout, driver};
pub use self::links::LinkLayout;
pub use self::ports::{Port, Ports};
use super::learnt::Stocks;
use super::rules::Ruled;
use crate::dataplane::MAX_IFINDEX;
use crate::kernel::{Interface, InterfaceKind, Machine};

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub ports: Ports,
    /// In the order of the configuration.
    pub links: Vec<LinkLayout>,
    /// Each `[[backup]]`.
    pub configured: Vec<Arc<Backup>>,
    /// Their paths, in their order. A learnt one may have many, or none.
    pub backups: Vec<BackupLayout>,
    /// What the learnt paths were taken from.
    pub stocks: Stocks,
    /// The narrowest port of each interface that `stocks` name.
    pub port_names: BTreeMap<u32, String>,
    pub ingress: Vec<IngressLayout>,
    /// The interfaces whose transit traffic the kernel merely forwards, so that a program may do so instead.
    pub unhindered: BTreeSet<u32>,
    /// The interfaces that need the tc program: links, backups, and the ports under them.
    pub measured: BTreeSet<u32>,
    /// The interfaces that accept labelled packets, whose labels the tc ingress program must note.
    pub labelled: BTreeSet<u32>,
    /// With `forward = "all"`: the other interfaces that XDP may send to.
    pub exits: BTreeSet<u32>,
    /// The interfaces that enforce rules. The daemon fills them in while it has any.
    pub ruled: Ruled,
    pub problems: Problems,
}

#[derive(Clone, Debug, Default)]
pub struct Problems {
    /// Reasons not to start. A running daemon works around them, and warns.
    pub faults: Vec<ConfigError>,
    pub warnings: Vec<String>,
    /// What is worth knowing, and needs no remedy.
    pub notes: Vec<String>,
}

impl Layout {
    /// Before anything is learnt.
    pub fn new(config: &Config, machine: &Machine) -> Self {
        Self::with_stocks(config, machine, &Stocks::default())
    }

    pub fn with_stocks(config: &Config, machine: &Machine, stocks: &Stocks) -> Self {
        let mut problems = Problems::default();
        let mut ports = Ports::default();
        let links: Vec<_> = config
            .links
            .iter()
            .map(|link| LinkLayout::new(link, config, machine, &mut ports, &mut problems))
            .collect();
        let configured: Vec<_> = config.backups.iter().cloned().map(Arc::new).collect();
        let mut backups: Vec<_> =
            (configured.iter().flat_map(|backup| learnt::paths(backup, machine, stocks)))
                .map(|path| path.examined(config, machine, &mut ports, &mut problems))
                .collect();
        stacked::bar_loops(&mut backups, machine, &mut problems);
        problems.warnings.extend(config.backups.iter().filter_map(|backup| stocks.warning(backup)));
        let port_names: BTreeMap<_, _> =
            (stocks.interfaces().filter_map(|ifindex| machine.interface(ifindex)))
                .map(|it| (it.index, ports::ports_of(&it.name, config, machine, &mut ports).swap_remove(0)))
                .collect();
        let egress: BTreeSet<u32> = links
            .iter()
            .filter_map(|link| link.ifindex)
            .chain(backups.iter().filter_map(|backup| backup.ifindex))
            .chain(port_names.keys().copied())
            .collect();
        let mut ingress = ingress::plan(config, machine, &egress, &mut problems);
        let unhindered = ingress.iter().filter(|ingress| ingress.hindrance.is_none());
        let unhindered = unhindered.flat_map(|ingress| ingress.served.iter().copied()).collect();
        if config.dataplane.hook == Hook::Tc {
            ingress.clear();
        }
        let measured = ports.values().filter_map(|port| port.ifindex).chain(egress).collect();
        let measured = without_blocked_hooks(measured, config, machine, &mut problems);
        let labelled = machine
            .interfaces
            .values()
            .filter(|interface| interface.mpls_input && interface.kind != InterfaceKind::Loopback);
        let labelled = labelled.map(|interface| interface.index).collect();
        problems.faults.extend(config.igp.as_ref().and_then(|igp| feed::fault(igp, machine)));
        let exits = exits::plan(config, machine, &ingress, &mut problems);
        let stocks = stocks.clone();
        Self {
            ports,
            links,
            configured,
            backups,
            stocks,
            port_names,
            ingress,
            unhindered,
            measured,
            labelled,
            exits,
            ruled: Ruled::default(),
            problems,
        }
    }

    /// The link on the interface that has this name, among others.
    pub fn link(&self, name: &str, machine: &Machine) -> Option<&LinkLayout> {
        let ifindex = machine.interface_named(name).map(|interface| interface.index);
        self.links
            .iter()
            .find(|link| link.interface == name || (ifindex.is_some() && link.ifindex == ifindex))
    }

    /// The paths of one of `configured`.
    pub fn paths_of(&self, backup: &Arc<Backup>) -> impl Iterator<Item = &BackupLayout> {
        self.backups.iter().filter(move |path| Arc::ptr_eq(&path.config, backup))
    }

    /// The ports of other routers that the suppliers know, with their capacities.
    pub fn remote_ports(&self) -> impl Iterator<Item = (&String, Rate)> {
        let ports = self.stocks.catalogues().flat_map(|(_, catalogue)| &catalogue.ports);
        ports.filter_map(|port| match port {
            CataloguePort::Remote { name, capacity } => Some((name, *capacity)),
            CataloguePort::Local(_) => None,
        })
    }
}

/// Takes out, with a fault, the interfaces that cannot have the tc egress program.
fn without_blocked_hooks(
    mut measured: BTreeSet<u32>,
    config: &Config,
    machine: &Machine,
    problems: &mut Problems,
) -> BTreeSet<u32> {
    for Interface { name, index, .. } in
        measured.split_off(&(MAX_IFINDEX + 1)).into_iter().filter_map(|it| machine.interface(it))
    {
        problems.faults.push(config.place.error(format!(
            "{name} has the index {index}, and tte handles none above {MAX_IFINDEX}; create it again with `ip link add ... index N`"
        )));
    }
    let blocked = machine.interfaces.values().filter(|interface| interface.egress_hook_blocked);
    for Interface { name, .. } in blocked.filter(|interface| measured.remove(&interface.index)) {
        problems.faults.push(config.place.error(format!(
            "{name} has an ingress qdisc, which before Linux 6.6 leaves no room for the tc hook; delete it, run \
             `tc qdisc add dev {name} clsact`, and add its filters again"
        )));
    }
    measured
}

/// A fault for each SRv6 backup whose first segment has no route, which `has_route` knows.
pub fn unrouted_segments(config: &Config, has_route: impl Fn(Ipv6Addr) -> bool) -> Vec<ConfigError> {
    let unrouted = |backup: &Backup| {
        let BackupSource::Static(StaticBackup { tunnel: Tunnel::Srv6 { segments, .. }, .. }) = &backup.source
        else {
            return None;
        };
        let first = *segments.first().filter(|&&first| !has_route(first))?;
        Some(backup.error(format!(
            "segments: there is no route to the first segment, {first}; add one, or correct it"
        )))
    };
    config.backups.iter().filter_map(unrouted).collect()
}

/// The message for a configured interface that the machine lacks.
fn no_such_interface(name: &str, machine: &Machine) -> String {
    const LISTED: usize = 12;
    let known = machine.interfaces.values().filter(|interface| interface.kind != InterfaceKind::Loopback);
    let names: Vec<_> = known.take(LISTED).map(|interface| printable(&interface.name)).collect();
    format!(
        "there is no interface {name}; create it, or name one that `ip link` lists ({})",
        names.join(", ")
    )
}
