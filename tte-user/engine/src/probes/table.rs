//! The probes of every link and backup path.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::config::Config;
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;

use super::liveness::Liveness;
use super::probe::{Outcome, Probe, Request};
use crate::api::ProbeState;
use crate::plan::{Plan, PlannedPath};
use crate::system::{Family, InterfaceKind, KernelState, NeighbourKey, RouteTable, encap};

/// The most pairs of a path and a target, which makes 512 packets a second.
const MAX_PROBES: usize = 128;

#[derive(Default)]
pub struct Probes {
    all: BTreeMap<Probe, Liveness>,
    /// The names of the links that have probes, by index.
    links: BTreeMap<u32, String>,
    is_over_limit: bool,
}

impl Probes {
    /// Probes each backup path that leaves by a link with targets, and that link's own next hop.
    pub fn follow(&mut self, config: &Config, plan: &Plan, routes: &dyn RouteTable) {
        let (mut of_backups, mut of_links) = (Vec::new(), Vec::new());
        self.links.clear();
        for (link, configured) in plan.links.iter().zip(&config.links) {
            let Some(ifindex) = link.ifindex.filter(|_| !configured.probe.is_empty()) else { continue };
            self.links.insert(ifindex, link.interface.clone());
            for backup in plan.paths.iter().filter(|backup| backup.ifindex == Some(ifindex)) {
                let targets = configured.probe.iter().filter(|target| backup.serves(Family::of(**target)));
                of_backups
                    .extend(targets.map(|&target| Probe { path: backup.sourced.path.on(ifindex), target }));
            }
            let own = |&target: &IpAddr| Some(Probe { path: routed_path(ifindex, target, routes)?, target });
            of_links.extend(configured.probe.iter().filter_map(own));
        }
        let mut old = std::mem::take(&mut self.all);
        self.is_over_limit = false;
        for probe in of_backups.into_iter().chain(of_links) {
            if self.all.len() < MAX_PROBES || self.all.contains_key(&probe) {
                self.all.entry(probe).or_insert_with_key(|probe| old.remove(probe).unwrap_or_default());
            } else {
                self.is_over_limit = true;
            }
        }
    }

    /// Takes the outcomes of a period. Returns whether the state of any probe has changed.
    pub fn take(&mut self, outcomes: Vec<(Probe, Outcome)>) -> bool {
        let mut has_changed = false;
        for (probe, outcome) in outcomes {
            let Some(liveness) = self.all.get_mut(&probe) else { continue };
            let before = liveness.state;
            liveness.take(outcome);
            has_changed |= liveness.state != before;
        }
        has_changed
    }

    /// The probes whose interface is up and whose next hop is resolved.
    pub fn requests(&self, kernel: &KernelState) -> Vec<Request> {
        let request = |probe: &Probe| {
            let Path { interface: ifindex, via, ref tunnel } = probe.path;
            let interface = kernel.interface(ifindex).filter(|it| kernel.outage(it, via).is_none())?;
            let header = encap::of_tunnel(tunnel, kernel, ifindex)?;
            Some(Request {
                probe: probe.clone(),
                source: source(probe, kernel),
                mac: kernel.mac_of(ifindex, via).filter(|_| interface.ethernet),
                tunnel_header: bytemuck::bytes_of(&header.bytes)[..header.len.into()].to_vec(),
            })
        };
        self.all.keys().filter_map(request).collect()
    }

    /// The neighbours that must be resolved.
    pub fn next_hops(&self, kernel: &KernelState) -> impl Iterator<Item = NeighbourKey> {
        let hops = self.all.keys().filter_map(|probe| Some((probe.path.interface, probe.path.gateway()?)));
        hops.filter(|&(ifindex, _)| kernel.interface(ifindex).is_some_and(|it| it.ethernet))
    }

    /// The best state of any probe that leaves by an interface.
    pub fn of_link(&self, ifindex: u32) -> Option<ProbeState> {
        self.on_link(ifindex).map(|(_, liveness)| liveness.state).max()
    }

    pub fn of_path(&self, backup: &PlannedPath) -> Option<ProbeState> {
        self.on_path(backup).map(|(_, liveness)| liveness.state).max()
    }

    pub fn why_unanswered(&self, backup: &PlannedPath) -> Option<String> {
        (self.of_path(backup)? == ProbeState::Unanswered).then(|| unanswered(self.on_path(backup)))
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (&ifindex, link) in &self.links {
            let unsent = self.on_link(ifindex).filter(|(_, it)| it.state == ProbeState::NotSent);
            for fault in unsent.map(|(_, it)| &it.fault).collect::<BTreeSet<_>>() {
                warnings.push(format!("{link}: probes cannot be sent, and so check nothing: {fault}"));
            }
            if self.of_link(ifindex) == Some(ProbeState::Unanswered) {
                warnings.push(format!("{link}: {}", unanswered(self.on_link(ifindex))));
            }
        }
        warnings.extend(self.is_over_limit.then(|| {
            format!(
                "some paths are not probed, since that takes over {MAX_PROBES} probes; name fewer targets"
            )
        }));
        warnings
    }

    fn on_link(&self, ifindex: u32) -> impl Iterator<Item = (&Probe, &Liveness)> {
        self.all.iter().filter(move |(probe, _)| probe.path.interface == ifindex)
    }

    fn on_path(&self, backup: &PlannedPath) -> impl Iterator<Item = (&Probe, &Liveness)> {
        self.all.iter().filter(|(Probe { path, target }, _)| {
            Some(path.interface) == backup.ifindex
                && (path.via, &path.tunnel) == (backup.sourced.path.via, &backup.sourced.path.tunnel)
                && backup.serves(Family::of(*target))
        })
    }
}

fn unanswered<'a>(probes: impl Iterator<Item = (&'a Probe, &'a Liveness)>) -> String {
    let silent = probes.filter(|(_, liveness)| liveness.state == ProbeState::Unanswered);
    let targets = Vec::from_iter(silent.map(|(probe, _)| probe.target.to_string()).collect::<BTreeSet<_>>());
    format!(
        "probes to {} get no answer; check the provider, and that the targets in probe answer pings",
        targets.join(", ")
    )
}

/// The next hop on an interface of the route to `target`, or else of the default route.
fn routed_path(ifindex: u32, target: IpAddr, routes: &dyn RouteTable) -> Option<Path> {
    let prefixes = [IpNet::from(target), IpNet::new(target, 0).ok()?.trunc()];
    let flows = prefixes.into_iter().filter_map(|it| routes.lookup(it.into())).flat_map(|(_, flows)| flows);
    let (_, hop) = flows.filter_map(|flow| routes.flow(flow)).find(|(_, hop)| hop.ifindex == ifindex)?;
    let tunnel = if hop.labels.is_empty() { Tunnel::None } else { Tunnel::Mpls(hop.labels.clone()) };
    Some(Path { interface: ifindex, via: hop.gateway.unwrap_or(target), tunnel })
}

/// A provider may drop other sources than its own, so the address beside the next hop comes first. Then come the
/// interface's other addresses, the loopback's, and any.
fn source(Probe { path, target }: &Probe, kernel: &KernelState) -> Option<IpAddr> {
    let is_routable = |address: IpAddr| match address {
        IpAddr::V4(address) => target.is_ipv4() && !address.is_loopback() && !address.is_link_local(),
        IpAddr::V6(address) => target.is_ipv6() && !address.is_loopback() && !address.is_unicast_link_local(),
    };
    let all = kernel.interfaces.values().flat_map(|it| it.addresses.iter().map(move |subnet| (it, subnet)));
    let best = all.filter(|(_, subnet)| is_routable(subnet.addr())).min_by_key(|(interface, subnet)| {
        let is_loopback = interface.kind == InterfaceKind::Loopback;
        (interface.index != path.interface, !subnet.contains(&path.via), !is_loopback)
    });
    best.map(|(_, subnet)| subnet.addr())
}
