//! Backups, and whether each can be used now.

use std::collections::BTreeSet;
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::config::{Backup, Config, ConfigError};
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_core::units::Share;

use super::firewall;
use super::nat::{self, Translated};
use super::ports::{Ports, Weight, ports_of, weighted_ports_of};
use super::problems::{Problems, no_such_interface};
use crate::sources::{SourcedPath, Sources};
use crate::system::encap::tunnel_source;
use crate::system::{Distinction, Family, Interface, KernelState, route_mtu};

/// Stands for the mean length of frames until that is measured.
pub const USUAL_FRAME_BYTES: f64 = 500.0;

/// A path, with what this machine makes of it.
#[derive(Clone, Debug)]
pub struct PlannedPath {
    pub config: Arc<Backup>,
    pub sourced: SourcedPath,
    /// That of its interface, if that exists.
    pub ifindex: Option<u32>,
    pub ports: Vec<String>,
    /// One for each of `ports`.
    pub(super) weights: Vec<Weight>,
    /// The devices under its interface, by index.
    pub beneath: BTreeSet<u32>,
    /// The traffic that the firewall keeps off it.
    pub distinctions: Vec<(Family, Distinction)>,
    /// The families of which it takes new connections, and no packets.
    pub translated: Vec<Translated>,
    /// The families of which it takes nothing, because the router is behind NAT and it does not translate them.
    pub barred: Vec<Family>,
    /// What stays off it for its MTU, and what to change.
    pub mtu_advice: Option<String>,
    /// Why nothing can be diverted onto it now.
    pub unusable: Option<String>,
}

/// The paths that `backup` has now, with nothing yet known of whether the machine can use them.
pub(super) fn of_backup(backup: &Arc<Backup>, kernel: &KernelState, sources: &Sources) -> Vec<PlannedPath> {
    let found = sources.of(backup).into_iter().flat_map(|source| source.paths(backup, kernel));
    found.map(|found| PlannedPath::new(backup, found)).collect()
}

/// What is wrong with the interface that a backup names.
pub(super) fn interface_fault(backup: &Backup, kernel: &KernelState) -> Option<ConfigError> {
    let name = backup.source.interface()?;
    if kernel.interface_named(name).is_none() {
        return Some(backup.error(no_such_interface(name, kernel)));
    }
    let is_link = kernel.is_same_interface(name, &backup.protects);
    is_link.then(|| backup.error(format!("{name} is the link that it protects; name another interface")))
}

impl PlannedPath {
    fn new(backup: &Arc<Backup>, sourced: SourcedPath) -> Self {
        let (ifindex, ports, weights, beneath, distinctions, mtu_advice, unusable) = Default::default();
        let (config, translated, barred) = (Arc::clone(backup), Vec::new(), Vec::new());
        Self {
            config,
            sourced,
            ifindex,
            ports,
            weights,
            beneath,
            distinctions,
            translated,
            barred,
            mtu_advice,
            unusable,
        }
    }

    /// Holds it against the machine.
    pub(super) fn examined(
        mut self,
        config: &Config,
        kernel: &KernelState,
        all: &mut Ports,
        problems: &mut Problems,
    ) -> Self {
        (self.ports, self.weights) =
            weighted_ports_of(&self.sourced.path.interface, Some(self.sourced.path.via), config, kernel, all);
        let Some(interface) = kernel.interface_named(&self.sourced.path.interface) else {
            self.unusable = Some(format!("there is no interface {}", self.sourced.path.interface));
            return self;
        };
        self.ifindex = Some(interface.index);
        self.beneath = kernel.all_under(interface, Some(self.sourced.path.via));
        self.take_name_of_link(config, kernel);
        let distinctions = firewall::distinctions(&self.config, interface, self.sourced.path.via, kernel);
        let translated = |family| {
            nat::translated(&self.config, (&self.sourced.path, interface), (family, &distinctions), kernel)
        };
        self.translated =
            Family::ALL.into_iter().filter(|&it| self.serves(it)).filter_map(translated).collect();
        self.distinctions =
            distinctions.into_iter().filter(|(family, _)| self.takes_packets(*family)).collect();
        self.mtu_advice = self.mtu_advice(interface, kernel).filter(|_| self.translated.is_empty());
        let unsafe_to_use = (self.sourced.refusal.clone())
            .or_else(|| self.firewall_refusal())
            .or_else(|| self.own_address(kernel))
            .or_else(|| self.tunnel_fault(interface, kernel));
        let primary_ports = ports_of(&self.config.protects, config, kernel, all);
        let doubts = self.doubts(interface, kernel, all, &primary_ports[0]);
        let warnings = unsafe_to_use.iter().chain(&doubts);
        problems.warnings.extend(warnings.map(|warning| self.config.error(warning).to_string()));
        for (family, Distinction { selector, cause }) in
            self.distinctions.iter().filter(|_| unsafe_to_use.is_none())
        {
            let (traffic, link) = (selector.describe(*family, &kernel.interfaces), &self.config.protects);
            let message =
                self.config.error(format!("{traffic} stays on {link}, because {}", firewall::explain(cause)));
            // Containers and guests behind NAT are no fault, unless their traffic is what congests the link.
            let list = if cause.is_nat() { &mut problems.notes } else { &mut problems.warnings };
            list.push(message.to_string());
        }
        self.unusable = unsafe_to_use.or_else(|| kernel.outage(interface, self.sourced.path.via));
        self
    }

    /// For each of `ports`, the load that it gets from one bit of traffic whose frames have this mean length.
    pub fn shares(&self, frame_bytes: f64) -> impl Iterator<Item = Share> {
        self.weights.iter().map(move |weight| weight.share(frame_bytes))
    }

    /// The path as the dataplane takes it, if its interface exists.
    pub fn resolved(&self) -> Option<Path> {
        Some(self.sourced.path.on(self.ifindex?))
    }

    /// Links are known by name, so an interface that is one must be called as its `[[link]]` calls it.
    fn take_name_of_link(&mut self, config: &Config, kernel: &KernelState) {
        let mut links = config.links.iter().map(|link| &link.interface);
        if let Some(link) = links.find(|link| kernel.is_same_interface(link, &self.sourced.path.interface)) {
            self.sourced.path.interface.clone_from(link);
        }
    }

    /// Whether any prefix that it may serve is of this family.
    pub fn serves(&self, family: Family) -> bool {
        self.sourced.prefixes.iter().any(|prefix| Family::of(prefix.addr()) == family)
    }

    /// Whether the programs may divert packets of this family onto it.
    pub fn takes_packets(&self, family: Family) -> bool {
        self.serves(family) && self.translated.is_empty() && !self.barred.contains(&family)
    }

    /// Why the firewall keeps all of its traffic off it. One family may be kept off while the other takes it.
    fn firewall_refusal(&self) -> Option<String> {
        let refusal = |prefix: &IpNet| {
            let mut all = self.distinctions.iter().filter(|(_, it)| it.selector.selects_all());
            all.find(|(family, _)| *family == Family::of(prefix.addr())).map(|(_, it)| &it.cause)
        };
        let causes: Option<Vec<_>> = self.sourced.prefixes.iter().map(refusal).collect();
        Some(format!("not used, because {}", firewall::explain(causes?.first()?)))
    }

    fn mtu_advice(&self, backup: &Interface, kernel: &KernelState) -> Option<String> {
        /// The headers of IPv4 and of IPv6, each with TCP's.
        const HEADERS: [u32; 2] = [40, 60];
        let of_devices = kernel.usable_mtu(backup, self.sourced.path.via);
        let families = Family::ALL.into_iter().filter(|&family| self.serves(family));
        let of_routes =
            families.filter_map(|family| route_mtu(kernel, backup.index, self.sourced.path.via, family));
        let mtu = of_routes.fold(of_devices, u32::min);
        let (name, room) =
            (&self.sourced.path.interface, mtu.saturating_sub(self.sourced.path.tunnel.overhead()));
        let link = kernel.interface_named(&self.config.protects).filter(|link| room < link.mtu)?;
        let [ipv4, ipv6] = HEADERS.map(|headers| room.saturating_sub(headers));
        let limit = match () {
            () if mtu < of_devices => "the MTU of a route by",
            () if mtu < backup.mtu => "the MTU that the devices beneath leave to",
            () => "the MTU of",
        };
        Some(format!(
            "connections with packets over {room} bytes stay on {}, since those would exceed {limit} {name} ({mtu}); \
             clamp the TCP MSS to {ipv4} ({ipv6} for IPv6) in both directions, or raise that MTU to {} if the whole \
             path carries it",
            link.name,
            link.mtu + self.sourced.path.tunnel.overhead()
        ))
    }

    fn own_address(&self, kernel: &KernelState) -> Option<String> {
        let own = kernel
            .interface(self.ifindex?)?
            .addresses
            .iter()
            .any(|address| address.addr() == self.sourced.path.via);
        own.then(|| {
            format!("{} is this router's own address; via must name the neighbour", self.sourced.path.via)
        })
    }

    fn tunnel_fault(&self, interface: &Interface, kernel: &KernelState) -> Option<String> {
        match self.sourced.path.tunnel {
            Tunnel::None => None,
            _ if !interface.ethernet => {
                Some(format!("{} is not Ethernet, so it cannot carry a tunnel", self.sourced.path.interface))
            }
            Tunnel::Srv6 { source: None, .. } if tunnel_source(kernel, interface.index).is_none() => Some(
                "this router has no global IPv6 address for the tunnel; add one, or set source".to_owned(),
            ),
            _ => None,
        }
    }

    /// What works, but perhaps not as the operator expects.
    fn doubts(
        &self,
        backup: &Interface,
        kernel: &KernelState,
        all: &Ports,
        primary_port: &str,
    ) -> Vec<String> {
        let (name, via) = (&self.sourced.path.interface, self.sourced.path.via);
        let mut doubts = Vec::new();
        let on_link = backup.addresses.iter().any(|subnet| subnet.contains(&via));
        if self.sourced.place.is_none()
            && backup.carrier
            && backup.ethernet
            && !on_link
            && kernel.mac_of(backup.index, via).is_none()
        {
            doubts.push(format!("{via} is in no subnet of {name}; check via and interface"));
        }
        doubts.extend(self.mtu_advice.clone());
        if backup.carrier && all[&self.ports[0]].capacity.is_zero() {
            doubts.push(format!(
                "the speed of {name} is not known, so its room is not; add a [[link]] with its capacity"
            ));
        }
        if self.ports.iter().any(|port| port == primary_port) {
            doubts.push(format!("it shares the port {primary_port} with the link, so it cannot relieve it"));
        }
        doubts
    }
}
