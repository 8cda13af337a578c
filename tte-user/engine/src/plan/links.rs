//! What each `[[link]]` is on this machine.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::config::{Config, Link};
use tte_core::units::Rate;

use super::ports::{Ports, ports_of};
use super::problems::{Problems, no_such_interface};
use crate::system::{Family, KernelState};

#[derive(Clone, Debug)]
pub struct PlannedLink {
    pub interface: String,
    pub ifindex: Option<u32>,
    pub carrier: bool,
    /// Those that are resolved, if it is Ethernet.
    pub neighbours: BTreeSet<IpAddr>,
    /// Those of its addresses.
    pub subnets: Vec<IpNet>,
    /// Never empty. Thresholds apply to the first.
    pub ports: Vec<String>,
    pub capacity: Rate,
    /// The families of which only new connections move.
    pub translated: BTreeSet<Family>,
}

impl PlannedLink {
    pub(super) fn new(
        link: &Link,
        config: &Config,
        kernel: &KernelState,
        all: &mut Ports,
        problems: &mut Problems,
    ) -> Self {
        let interface = kernel.interface_named(&link.interface);
        let ports = ports_of(&link.interface, config, kernel, all);
        let capacity = all[&ports[0]].capacity;
        let first = config.links.iter().find(|it| kernel.is_same_interface(&it.interface, &link.interface));
        problems.faults.extend(first.filter(|first| first.interface != link.interface).map(|first| {
            let Link { interface, place, .. } = first;
            link.error(format!("the interface is already the link {interface} at {place}; merge the two"))
        }));
        match interface {
            None => problems.faults.push(link.error(no_such_interface(&link.interface, kernel))),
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
            neighbours: (interface.iter().filter(|it| it.ethernet))
                .flat_map(|it| kernel.stations(it.index).map(|(address, _)| address))
                .collect(),
            ports,
            capacity,
            translated: BTreeSet::new(),
        }
    }
}
