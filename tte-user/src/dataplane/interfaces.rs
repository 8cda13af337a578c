//! The table of interfaces.

use tte_ebpf::Interface as Entry;

use super::adjacency::Wiring;
use super::tables::Tables;
use crate::kernel::{Interface, InterfaceKind, RpFilter};

/// Drivers whose peer is another kernel, which may hand over packets with unfinished checksums.
const VIRTUAL_DRIVERS: [&str; 5] = ["virtio_net", "vif", "xen-netfront", "hv_netvsc", "vmxnet3"];

pub fn write(tables: &Tables, wiring: &Wiring) {
    for index in 0..tables.interfaces.len() {
        let entry = wiring.machine.interface(index).map(|interface| entry(wiring, interface));
        tables.interfaces.set(index, &entry.unwrap_or_default());
    }
}

fn entry(wiring: &Wiring, interface: &Interface) -> Entry {
    let role = wiring.role(interface.index);
    let is_vrf = |interface: &Interface| interface.kind == InterfaceKind::Vrf;
    let in_vrf = is_vrf(interface)
        || interface.master.and_then(|master| wiring.machine.interface(master)).is_some_and(is_vrf);
    let flags = [
        (Entry::FORWARDS_V4, role.xdp_ingress && interface.forwarding.ipv4),
        (Entry::FORWARDS_V6, role.xdp_ingress && interface.forwarding.ipv6),
        (Entry::LOOSE_RPF, interface.rp_filter == RpFilter::Loose),
        (Entry::STRICT_RPF, interface.rp_filter == RpFilter::Strict),
        (Entry::VIRTUAL, wiring.machine.port_of(interface.index).is_none_or(is_virtual)),
        (Entry::BARE, !interface.ethernet),
        (Entry::OTHER_TABLE, in_vrf),
    ];
    Entry {
        mac: interface.mac.unwrap_or_default(),
        flags: flags.into_iter().filter(|&(_, set)| set).map(|(flag, _)| flag).sum(),
        meter: role.meter,
    }
}

fn is_virtual(port: &Interface) -> bool {
    port.kind != InterfaceKind::Physical
        || port.driver.as_deref().is_some_and(|driver| VIRTUAL_DRIVERS.contains(&driver))
}
