//! What a configuration means on a machine. It does no I/O, so `tte check` and the daemon cannot disagree.

mod exits;
mod feed;
pub mod firewall;
mod ingress;
mod limits;
mod links;
mod nat;
mod paths;
mod ports;
mod problems;
mod stacked;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::sync::Arc;

use tte_core::backups::TablePort;
use tte_core::config::{Backup, BackupSource, Config, ConfigError, Hook};
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_core::units::Rate;

use crate::sources::Sources;
use crate::system::{Interface, InterfaceKind, KernelState, RouteSummary};

pub use self::ingress::{Ingress, driver};
pub use self::limits::{LinkLimits, limits_of_links};
pub use self::links::PlannedLink;
pub use self::nat::{PlannedUplink, Translated};
pub use self::paths::{PlannedPath, USUAL_FRAME_BYTES};
pub use self::ports::{Port, Ports};
pub use self::problems::Problems;

/// The table of interfaces has a place for every index up to the highest. Traffic of those beyond is the kernel's.
pub const MAX_IFINDEX: u32 = 1_000_000;

/// How far above `high` a link is taken to be while a port beneath it is congested, as a share of its capacity.
const JUST_ABOVE: f64 = 0.02;

/// The ports, links, paths and hooks of a router. The engine makes a new one for each change, and never edits one in force.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub ports: Ports,
    /// In the order of the configuration.
    pub links: Vec<PlannedLink>,
    pub backups: Vec<Arc<Backup>>,
    /// The paths of `backups`, in the same order. A learnt backup may have many, or none.
    pub paths: Vec<PlannedPath>,
    /// The links and backups behind NAT, by index.
    pub uplinks: BTreeMap<u32, PlannedUplink>,
    /// The ports of other routers that the sources know, with their capacities.
    pub remote_ports: Vec<(String, Rate)>,
    /// The narrowest port of each interface that a source has named.
    pub port_names: BTreeMap<u32, String>,
    pub ingress: Vec<Ingress>,
    /// The interfaces whose transit traffic the kernel merely forwards, so that a program may do so instead.
    pub unhindered: BTreeSet<u32>,
    /// The interfaces that need the tc program: links, backups, and the ports under them.
    pub measured: BTreeSet<u32>,
    /// The interfaces that accept labelled packets, whose labels the tc ingress program must note.
    pub labelled: BTreeSet<u32>,
    /// With `forward = "all"`: the other interfaces that XDP may send to.
    pub exits: BTreeSet<u32>,
    pub routes: Arc<RouteSummary>,
    pub problems: Problems,
}

impl Plan {
    /// Before anything is learnt.
    pub fn new(config: &Config, kernel: &KernelState) -> Self {
        Self::with_sources(config, kernel, &Sources::default())
    }

    pub fn with_sources(config: &Config, kernel: &KernelState, sources: &Sources) -> Self {
        let mut problems = Problems::default();
        let mut ports = Ports::default();
        let mut links: Vec<_> = config
            .links
            .iter()
            .map(|link| PlannedLink::new(link, config, kernel, &mut ports, &mut problems))
            .collect();
        let backups: Vec<_> = config.backups.iter().cloned().map(Arc::new).collect();
        let mut paths: Vec<_> = (backups.iter().flat_map(|backup| paths::of_backup(backup, kernel, sources)))
            .map(|path| path.examined(config, kernel, &mut ports, &mut problems))
            .collect();
        stacked::bar_loops(&mut paths, kernel, &mut problems);
        let uplinks = nat::settle(&mut links, &mut paths, (config, kernel), &mut problems);
        problems.warnings.extend(config.backups.iter().filter_map(|backup| sources.warning(backup, kernel)));
        problems
            .faults
            .extend(config.backups.iter().filter_map(|backup| paths::interface_fault(backup, kernel)));
        let port_names: BTreeMap<_, _> =
            (sources.interfaces().filter_map(|ifindex| kernel.interface(ifindex)))
                .map(|it| (it.index, ports::ports_of(&it.name, config, kernel, &mut ports).swap_remove(0)))
                .collect();
        let egress: BTreeSet<u32> = links
            .iter()
            .filter_map(|link| link.ifindex)
            .chain(paths.iter().filter_map(|path| path.ifindex))
            .chain(port_names.keys().copied())
            .collect();
        let mut ingress = ingress::plan(config, kernel, &egress, &mut problems);
        let unhindered = ingress.iter().filter(|ingress| ingress.hindrance.is_none());
        let unhindered = unhindered.flat_map(|ingress| ingress.served.iter().copied()).collect();
        if config.dataplane.hook == Hook::Tc {
            ingress.clear();
        }
        let measured = ports.values().filter_map(|port| port.ifindex).chain(egress).collect();
        let measured = without_blocked_hooks(measured, config, kernel, &mut problems);
        let labelled = kernel
            .interfaces
            .values()
            .filter(|interface| interface.mpls_input && interface.kind != InterfaceKind::Loopback);
        let labelled = labelled.map(|interface| interface.index).collect();
        problems.faults.extend(config.igp.as_ref().and_then(|igp| feed::fault(igp, kernel)));
        let exits = exits::plan(config, kernel, &ingress, &mut problems);
        let remote_ports =
            sources.tables().flat_map(|(_, table)| &table.ports).filter_map(|port| match port {
                TablePort::Remote { name, capacity } => Some((name.clone(), *capacity)),
                TablePort::Local(_) => None,
            });
        Self {
            ports,
            links,
            backups,
            paths,
            uplinks,
            remote_ports: remote_ports.collect(),
            port_names,
            ingress,
            unhindered,
            measured,
            labelled,
            exits,
            routes: Arc::clone(&kernel.routes),
            problems,
        }
    }

    /// The link on the interface that has this name, among others.
    pub fn link(&self, name: &str, kernel: &KernelState) -> Option<&PlannedLink> {
        let ifindex = kernel.interface_named(name).map(|interface| interface.index);
        self.links
            .iter()
            .find(|link| link.interface == name || (ifindex.is_some() && link.ifindex == ifindex))
    }

    pub fn paths_of(&self, backup: &Arc<Backup>) -> impl Iterator<Item = &PlannedPath> {
        self.paths.iter().filter(move |path| Arc::ptr_eq(&path.config, backup))
    }

    /// The index of the first of `ports` that carries all of an interface's traffic, besides those of sub-interfaces.
    pub fn port_under(&self, ifindex: u32, kernel: &KernelState) -> Option<u32> {
        let only_lower = |upper: &&Interface| match kernel.lower_devices(upper, None)[..] {
            [lower] => Some(lower),
            _ => None,
        };
        let stack = std::iter::successors(kernel.interface(ifindex), only_lower).take(ports::MAX_DEPTH + 1);
        let mut indexes = stack.filter(|device| device.parent.is_none()).map(|device| device.index);
        indexes.find(|&index| self.ports.values().any(|port| port.ifindex == Some(index)))
    }

    /// The load of a port, as the controller is to take it. The controller watches only a link's first port, so that
    /// one counts as congested while a port beneath it is.
    pub fn apparent_load(&self, name: &str, load_of: impl Fn(&Port) -> Rate) -> Rate {
        let port = &self.ports[name];
        let is_congested = |name: &String| {
            let lower = &self.ports[name];
            !lower.capacity.is_zero() && load_of(lower) > lower.high
        };
        let is_choked = self.links.iter().any(|link| {
            link.ports[0] == name
                && link.ports[1..].iter().any(is_congested)
                && self.backups.iter().any(|backup| backup.protects == link.interface)
        });
        let load = load_of(port);
        if is_choked && !load.is_zero() { load.max(port.high + port.capacity * JUST_ABOVE) } else { load }
    }

    /// Makes the paths unusable for which `cause` gives a reason.
    pub(crate) fn without_paths(mut self, cause: impl Fn(&Self, &PlannedPath) -> Option<String>) -> Self {
        for at in 0..self.paths.len() {
            if self.paths[at].unusable.is_none() {
                self.paths[at].unusable = cause(&self, &self.paths[at]);
            }
        }
        self
    }

    pub fn link_on(&self, ifindex: u32) -> Option<&PlannedLink> {
        self.links.iter().find(|link| link.ifindex == Some(ifindex))
    }
}

/// Takes out, with a fault, the interfaces that cannot have the tc egress program.
fn without_blocked_hooks(
    mut measured: BTreeSet<u32>,
    config: &Config,
    kernel: &KernelState,
    problems: &mut Problems,
) -> BTreeSet<u32> {
    for Interface { name, index, .. } in
        measured.split_off(&(MAX_IFINDEX + 1)).into_iter().filter_map(|it| kernel.interface(it))
    {
        problems.faults.push(config.place.error(format!(
            "{name} has the index {index}, and tte handles none above {MAX_IFINDEX}; create it again with `ip link add ... index N`"
        )));
    }
    let blocked = kernel.interfaces.values().filter(|interface| interface.egress_hook_blocked);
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
        let BackupSource::Static(Path { tunnel: Tunnel::Srv6 { segments, .. }, .. }) = &backup.source else {
            return None;
        };
        let first = *segments.first().filter(|&&first| !has_route(first))?;
        Some(backup.error(format!(
            "segments: there is no route to the first segment, {first}; add one, or correct it"
        )))
    };
    config.backups.iter().filter_map(unrouted).collect()
}
