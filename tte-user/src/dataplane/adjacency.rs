//! How a frame gets onto the wire towards a neighbour.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use bytemuck::Zeroable;
use tte_ebpf::{Adjacency, Encap};

use super::encap;
use crate::kernel::{Interface, InterfaceKind, Machine};

/// The VLAN tags that an adjacency has room for.
const MAX_TAGS: usize = 2;

/// The machine, and what tte does on each of its interfaces.
#[derive(Clone, Debug, Default)]
pub struct Wiring {
    /// The machine as last seen.
    pub machine: Arc<Machine>,
    /// By interface index. The others have the default role, which is none.
    pub roles: BTreeMap<u32, Role>,
    /// XDP forwards primary traffic too.
    pub forward_all: bool,
}

/// What tte does on one interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    /// Where its traffic is counted, or 0.
    pub meter: u8,
    /// XDP may forward what arrives here, and so may a rule at the tc ingress.
    pub xdp_ingress: bool,
    /// XDP may redirect to it.
    pub xdp_egress: bool,
}

impl Wiring {
    pub(super) fn role(&self, ifindex: u32) -> Role {
        self.roles.get(&ifindex).copied().unwrap_or_default()
    }

    /// `None` while the interface is down or the neighbour unresolved.
    pub(super) fn adjacency(&self, ifindex: u32, neighbour: IpAddr, encap: Encap) -> Option<Adjacency> {
        let interface = self.machine.interface(ifindex).filter(|interface| interface.carrier)?;
        let role = self.role(ifindex);
        let mtu = encap::room(&self.machine, ifindex, neighbour, &encap);
        let mut adjacency = Adjacency { mtu, meter: role.meter, encap, ..Adjacency::zeroed() };
        if !interface.ethernet {
            return Some(adjacency);
        }
        let mut link = [self.machine.mac_of(ifindex, neighbour)?, interface.mac?].concat();
        if let Some(device) = Self::xdp_device(&self.machine, ifindex).filter(|_| role.xdp_egress) {
            let tags: Vec<[u8; 4]> = self.machine.stack_of(ifindex).filter_map(vlan_tag).collect();
            link.extend(tags.iter().rev().flatten());
            adjacency.xdp_ifindex = device.index;
        }
        adjacency.link[..link.len()].copy_from_slice(&link);
        adjacency.link_len = link.len() as u8;
        Some(adjacency)
    }

    /// The device to which XDP must redirect a frame for it to leave by an interface, if there is one.
    pub fn xdp_device(machine: &Machine, ifindex: u32) -> Option<&Interface> {
        let is_upper = |device: &&Interface| {
            device.parent.is_some()
                && matches!(device.kind, InterfaceKind::Macvlan | InterfaceKind::Vlan { .. })
        };
        let tags = machine.stack_of(ifindex).filter_map(vlan_tag).count();
        let port = machine.stack_of(ifindex).find(|device| !is_upper(device))?;
        let is_plain = port.ethernet && port.parent.is_none() && vlan_tag(port).is_none();
        let has_fixed_tags = machine.stack_of(ifindex).all(|device| !device.maps_priorities);
        (is_plain && has_fixed_tags && tags <= MAX_TAGS).then_some(port)
    }
}

/// The tag of a VLAN interface, as on the wire at priority 0.
pub(super) fn vlan_tag(interface: &Interface) -> Option<[u8; 4]> {
    let InterfaceKind::Vlan { id, protocol } = interface.kind else { return None };
    Some((u32::from(protocol) << 16 | u32::from(id)).to_be_bytes())
}
