//! Backups, and whether each can be used now.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tte_core::config::{Backup, BackupSource, Config};
use tte_core::tunnel::Tunnel;

use super::links::ports_of;
use super::{Ports, Problems, no_such_interface};
use crate::dataplane::tunnel_source;
use crate::kernel::{Family, Interface, Machine};

#[derive(Clone, Debug)]
pub struct BackupLayout {
    pub config: Backup,
    pub interface: String,
    pub via: IpAddr,
    pub tunnel: Tunnel,
    pub ifindex: Option<u32>,
    /// The local ports that it loads.
    pub ports: Vec<String>,
    /// Why nothing can be diverted onto it now.
    pub unusable: Option<String>,
}

impl BackupLayout {
    pub(super) fn new(
        backup: &Backup,
        config: &Config,
        machine: &Machine,
        all: &mut Ports,
        problems: &mut Problems,
    ) -> Self {
        let BackupSource::Static(path) = &backup.source;
        let interface = machine.interface_named(&path.interface);
        let mut layout = Self {
            config: backup.clone(),
            interface: path.interface.clone(),
            via: path.via,
            tunnel: path.tunnel.clone(),
            ifindex: interface.map(|interface| interface.index),
            ports: ports_of(&path.interface, config, machine, all),
            unusable: None,
        };
        let Some(interface) = interface else {
            problems.faults.push(backup.error(no_such_interface(&path.interface, machine)));
            layout.unusable = Some(format!("there is no interface {}", path.interface));
            return layout;
        };
        let unsafe_to_use = layout
            .firewall_risk(interface, machine)
            .or_else(|| layout.own_address(machine))
            .or_else(|| layout.tunnel_fault(interface, machine));
        let primary_ports = ports_of(&backup.protects, config, machine, all);
        let doubts = layout.doubts(interface, machine, all, &primary_ports[0]);
        let warnings = unsafe_to_use.iter().chain(&doubts);
        problems.warnings.extend(warnings.map(|warning| backup.error(warning).to_string()));
        layout.unusable = unsafe_to_use.or_else(|| layout.outage(interface, machine));
        layout
    }

    fn outage(&self, interface: &Interface, machine: &Machine) -> Option<String> {
        if !interface.carrier {
            return Some(format!("{} is down or has no carrier", self.interface));
        }
        let unresolved = interface.ethernet && machine.mac_of(interface.index, self.via).is_none();
        unresolved.then(|| format!("its neighbour {} is not resolved", self.via))
    }

    fn own_address(&self, machine: &Machine) -> Option<String> {
        let own =
            machine.interface(self.ifindex?)?.addresses.iter().any(|address| address.addr() == self.via);
        own.then(|| format!("{} is this router's own address; via must name the neighbour", self.via))
    }

    /// The tc hook runs after NAT and the firewall have treated a packet as one for the primary.
    fn firewall_risk(&self, backup: &Interface, machine: &Machine) -> Option<String> {
        let primary =
            machine.interface_named(&self.config.protects).filter(|_| !self.config.ignore_firewall)?;
        let families: BTreeSet<Family> =
            self.config.scope.prefixes.iter().map(|prefix| Family::of(prefix.addr())).collect();
        let distinction =
            families.into_iter().find_map(|family| machine.distinction(primary.index, backup.index, family));
        let skipped_filter = || {
            let filter =
                primary.egress_filters.iter().find(|filter| !backup.egress_filters.contains(filter))?;
            Some(format!("diverted packets would skip the tc filter {filter} on {}", primary.name))
        };
        let risk = distinction.map(|distinction| distinction.to_string()).or_else(skipped_filter)?;
        Some(format!("not used, because {risk}; set ignore-firewall = true to divert all the same"))
    }

    fn tunnel_fault(&self, interface: &Interface, machine: &Machine) -> Option<String> {
        match self.tunnel {
            Tunnel::None => None,
            _ if !interface.ethernet => {
                Some(format!("{} is not Ethernet, so it cannot carry a tunnel", self.interface))
            }
            Tunnel::Srv6 { source: None, .. } if tunnel_source(machine, interface.index).is_none() => Some(
                "this router has no global IPv6 address for the tunnel; add one, or set source".to_owned(),
            ),
            _ => None,
        }
    }

    /// What works, but perhaps not as the operator expects.
    fn doubts(&self, backup: &Interface, machine: &Machine, all: &Ports, primary_port: &str) -> Vec<String> {
        let (name, via) = (&self.interface, self.via);
        let mut doubts = Vec::new();
        let on_link = backup.addresses.iter().any(|subnet| subnet.contains(&via));
        if backup.carrier && backup.ethernet && !on_link && machine.mac_of(backup.index, via).is_none() {
            doubts.push(format!("{via} is in no subnet of {name}; check via and interface"));
        }
        let room = backup.mtu.saturating_sub(self.tunnel.overhead());
        if let Some(primary) =
            machine.interface_named(&self.config.protects).filter(|primary| room < primary.mtu)
        {
            doubts.push(format!(
                "packets over {room} bytes stay on {}, since they would exceed the MTU of {name} ({}); raise that to {}",
                primary.name,
                backup.mtu,
                primary.mtu + self.tunnel.overhead()
            ));
        }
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
