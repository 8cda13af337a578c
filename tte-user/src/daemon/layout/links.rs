//! Links, and the ports whose capacity they share.

use std::collections::BTreeMap;

use ipnet::IpNet;
use tte_core::config::{Config, Link};
use tte_core::units::Rate;

use super::{Problems, no_such_interface};
use crate::kernel::{BondMode, Interface, InterfaceKind, Machine};

/// By the name of the interface.
pub type Ports = BTreeMap<String, Port>;

/// Something with a capacity: a physical port, or a sub-interface that is limited to less than its port.
#[derive(Clone, Copy, Debug, Default)]
pub struct Port {
    pub ifindex: Option<u32>,
    /// Zero if unknown.
    pub capacity: Rate,
}

#[derive(Clone, Debug)]
pub struct LinkLayout {
    pub interface: String,
    pub ifindex: Option<u32>,
    pub carrier: bool,
    /// Those of its addresses.
    pub subnets: Vec<IpNet>,
    /// Never empty. Thresholds apply to the first.
    pub ports: Vec<String>,
    pub capacity: Rate,
}

impl LinkLayout {
    pub(super) fn new(
        link: &Link,
        config: &Config,
        machine: &Machine,
        all: &mut Ports,
        problems: &mut Problems,
    ) -> Self {
        let interface = machine.interface_named(&link.interface);
        let ports = ports_of(&link.interface, config, machine, all);
        let capacity = all[&ports[0]].capacity;
        match interface {
            None => problems.faults.push(link.error(no_such_interface(&link.interface, machine))),
            Some(interface) if !interface.carrier => {
                problems.warnings.push(format!("{}: the link is down or has no carrier", link.interface));
            }
            Some(_) if capacity.is_zero() => problems
                .faults
                .push(link.error("its speed is not known; state it, for example capacity = \"1Gbit\"")),
            Some(_) => problems.faults.extend(link.check_thresholds(capacity).err()),
        }
        let mut subnets: Vec<_> = interface.iter().flat_map(|it| &it.addresses).map(IpNet::trunc).collect();
        subnets.dedup();
        Self {
            subnets,
            interface: link.interface.clone(),
            ifindex: interface.map(|interface| interface.index),
            carrier: interface.is_some_and(|interface| interface.carrier),
            ports,
            capacity,
        }
    }
}

/// The names of the ports that traffic on an interface loads, the narrowest first. They are added to `all`.
pub(super) fn ports_of(name: &str, config: &Config, machine: &Machine, all: &mut Ports) -> Vec<String> {
    let stated = config.link(name).and_then(|link| link.capacity);
    let interface = machine.interface_named(name);
    let own =
        Port { ifindex: interface.map(|interface| interface.index), capacity: stated.unwrap_or_default() };
    let mut ports = Vec::new();
    match own.ifindex.and_then(|index| machine.port_of(index)) {
        None => ports.push((name.to_owned(), own)),
        Some(port) => {
            let capacity = capacity_of(port, config, machine);
            if stated.is_some_and(|stated| stated < capacity) {
                ports.push((name.to_owned(), own));
            }
            ports.push((port.name.clone(), Port { ifindex: Some(port.index), capacity }));
        }
    }
    let names = ports.iter().map(|(name, _)| name.clone()).collect();
    all.extend(ports);
    names
}

/// What the configuration says of the port, else the most that it says of a sub-interface, else the port's speed.
fn capacity_of(port: &Interface, config: &Config, machine: &Machine) -> Rate {
    let is_on_port = |link: &&Link| {
        let own_port =
            machine.interface_named(&link.interface).and_then(|interface| machine.port_of(interface.index));
        own_port.is_some_and(|own| own.index == port.index)
    };
    let stated = match config.link(&port.name) {
        Some(link) => link.capacity,
        None => config.links.iter().filter(is_on_port).filter_map(|link| link.capacity).max(),
    };
    stated
        .map(|rate| rate * working_share(port, machine))
        .or_else(|| machine.speed_of(port.index))
        .unwrap_or_default()
}

/// A stated capacity is that of a bond with all of its members live.
fn working_share(port: &Interface, machine: &Machine) -> f64 {
    match &port.kind {
        InterfaceKind::Bond { mode: BondMode::ActiveBackup | BondMode::Broadcast, .. } => 1.0,
        InterfaceKind::Bond { live_members, .. } => {
            live_members.len() as f64 / machine.members_of(port.index).count().max(1) as f64
        }
        _ => 1.0,
    }
}
