//! How a frame gets onto the wire towards a neighbour.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use tte_ebpf::Adjacency;

use crate::kernel::{Family, Interface, InterfaceKind, Machine};

/// The machine, and what tte does on each of its interfaces.
#[derive(Clone, Debug, Default)]
pub struct Wiring {
    /// The machine as last seen.
    pub machine: Arc<Machine>,
    /// By interface index. The others have the default role, which is none.
    pub roles: BTreeMap<u32, Role>,
}

/// What tte does on one interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    /// Where its traffic is counted, or 0.
    pub meter: u8,
    /// XDP may forward what arrives here.
    pub xdp_ingress: bool,
    /// XDP may redirect to it.
    pub xdp_egress: bool,
}

impl Wiring {
    pub(super) fn role(&self, ifindex: u32) -> Role {
        self.roles.get(&ifindex).copied().unwrap_or_default()
    }

    /// The longest IP packet that an interface sends, or 0 if it is gone or lacks that family.
    pub(super) fn mtu(&self, ifindex: u32, family: Family) -> u16 {
        let mtu = self.machine.interface(ifindex).and_then(|interface| match family {
            Family::Ipv4 => Some(interface.mtu),
            Family::Ipv6 => interface.ipv6_mtu,
        });
        mtu.map_or(0, |mtu| u16::try_from(mtu).unwrap_or(u16::MAX))
    }

    /// `None` while the interface is down or the neighbour unresolved.
    pub(super) fn adjacency(&self, ifindex: u32, neighbour: IpAddr) -> Option<Adjacency> {
        let interface = self.machine.interface(ifindex).filter(|interface| interface.carrier)?;
        let role = self.role(ifindex);
        let mtu = Family::ALL.map(|family| self.mtu(ifindex, family));
        let common = Adjacency { mtu, meter: role.meter.into(), ..Adjacency::default() };
        if !interface.ethernet {
            return Some(Adjacency { bare: 1, ..common });
        }
        let xdp_device = Self::xdp_device(&self.machine, ifindex).filter(|_| role.xdp_egress);
        Some(Adjacency {
            destination: self.machine.mac_of(ifindex, neighbour)?,
            source: interface.mac?,
            xdp_ifindex: xdp_device.map_or(0, |device| device.index),
            ..common
        })
    }

    /// The device to which XDP must redirect a frame for it to leave by an interface, if there is one.
    pub fn xdp_device(machine: &Machine, ifindex: u32) -> Option<&Interface> {
        let mut stack = machine.stack_of(ifindex);
        stack
            .find(|device| device.kind != InterfaceKind::Macvlan)
            .filter(|port| port.parent.is_none() && port.ethernet)
    }
}
