//! Backups, and whether each can be used now.

use std::net::IpAddr;
use std::sync::Arc;

use tte_core::backups::Kind;
use tte_core::config::{Backup, Config, StaticBackup};
use tte_core::tunnel::Tunnel;
use tte_core::units::Share;

use super::links::ports_of;
use super::{Ports, Problems, firewall, no_such_interface};
use crate::dataplane::tunnel_source;
use crate::kernel::{Distinction, Family, Interface, Machine};

#[derive(Clone, Debug)]
pub struct BackupLayout {
    pub config: Arc<Backup>,
    pub name: String,
    /// Whether it is the path of its `[[backup]]`, and so has its name and serves all of its scope.
    pub named: bool,
    pub kind: Kind,
    /// The place of a learnt path in its catalogue.
    pub place: Option<usize>,
    /// The router at which normal forwarding resumes, if that is known.
    pub end: Option<String>,
    pub interface: String,
    pub via: IpAddr,
    pub tunnel: Tunnel,
    pub ifindex: Option<u32>,
    /// The local ports that it loads.
    pub ports: Vec<String>,
    /// Those of other routers, each with the share of its traffic that crosses it.
    pub remote_ports: Vec<(String, Share)>,
    /// The traffic that the firewall keeps off it.
    pub distinctions: Vec<(Family, Distinction)>,
    /// Why nothing can be diverted onto it now.
    pub unusable: Option<String>,
}

impl BackupLayout {
    pub(super) fn new(backup: &Arc<Backup>, path: StaticBackup, kind: Kind) -> Self {
        Self {
            config: Arc::clone(backup),
            name: backup.name.clone(),
            named: true,
            kind,
            place: None,
            end: None,
            interface: path.interface,
            via: path.via,
            tunnel: path.tunnel,
            ifindex: None,
            ports: Vec::new(),
            remote_ports: Vec::new(),
            distinctions: Vec::new(),
            unusable: None,
        }
    }

    /// Holds it against the machine.
    pub(super) fn examined(
        mut self,
        config: &Config,
        machine: &Machine,
        all: &mut Ports,
        problems: &mut Problems,
    ) -> Self {
        self.ports = ports_of(&self.interface, config, machine, all);
        let Some(interface) = machine.interface_named(&self.interface) else {
            problems.faults.push(self.config.error(no_such_interface(&self.interface, machine)));
            self.unusable = Some(format!("there is no interface {}", self.interface));
            return self;
        };
        self.ifindex = Some(interface.index);
        self.distinctions = firewall::distinctions(&self.config, interface, self.via, machine);
        let unsafe_to_use = (self.distinctions.iter().find(|(_, it)| it.selector.selects_all()))
            .map(|(_, it)| format!("not used, because {}", firewall::explain(&it.cause)))
            .or_else(|| self.own_address(machine))
            .or_else(|| self.tunnel_fault(interface, machine));
        let primary_ports = ports_of(&self.config.protects, config, machine, all);
        let doubts = self.doubts(interface, machine, all, &primary_ports[0]);
        let warnings = unsafe_to_use.iter().chain(&doubts);
        problems.warnings.extend(warnings.map(|warning| self.config.error(warning).to_string()));
        self.unusable = unsafe_to_use.or_else(|| machine.outage(interface, self.via));
        self
    }

    fn own_address(&self, machine: &Machine) -> Option<String> {
        let own =
            machine.interface(self.ifindex?)?.addresses.iter().any(|address| address.addr() == self.via);
        own.then(|| format!("{} is this router's own address; via must name the neighbour", self.via))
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
        if self.place.is_none()
            && backup.carrier
            && backup.ethernet
            && !on_link
            && machine.mac_of(backup.index, via).is_none()
        {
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
