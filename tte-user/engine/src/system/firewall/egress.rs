//! What rules can see of the way by which a packet leaves this machine.

use std::net::IpAddr;

use super::path::{Device, Path};
use crate::system::family::Family;
use crate::system::interface::Interface;
use crate::system::kernel_state::KernelState;

pub fn path_by(
    kernel: &KernelState,
    interface: &Interface,
    next_hop: Option<IpAddr>,
    family: Family,
) -> Path {
    let lower = kernel.stack_of(interface.index).skip(1);
    let stack: Vec<_> = std::iter::once(interface).chain(lower).map(Device::new).collect();
    let members = kernel.devices_under(interface.index).into_iter().skip(stack.len());
    let usable = |interface: &Interface| {
        let addresses = interface.addresses.iter().map(|address| address.addr());
        addresses
            .filter(|it| Family::of(*it) == family && !it.is_loopback() && !is_link_local(it))
            .collect::<Vec<_>>()
    };
    let mut addresses = usable(interface);
    if addresses.is_empty() {
        addresses.extend(kernel.interfaces.values().flat_map(usable));
    }
    Path {
        members: members.map(Device::new).collect(),
        stack,
        addresses,
        next_hop: next_hop.filter(|&address| Family::of(address) == family && !address.is_unspecified()),
    }
}

pub fn is_link_local(address: &IpAddr) -> bool {
    matches!(address, IpAddr::V6(it) if it.is_unicast_link_local())
}
