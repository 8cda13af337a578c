//! The table of interfaces.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tte_ebpf::{Interface as Entry, VLANS};
use tte_engine::Wiring;
use tte_engine::system::vlan_tag;

use super::tables::Tables;
use crate::kernel::{Interface, InterfaceKind, KernelState, RpFilter};

/// `xdp` has the state of the program on each port that has one.
pub fn write(tables: &Tables, wiring: &Wiring, xdp: &BTreeMap<u32, u8>) {
    for index in 0..tables.interfaces.len() {
        let entry = wiring.kernel.interface(index).map(|interface| Entry {
            xdp: xdp_state(&wiring.kernel, interface, xdp),
            ..entry(wiring, interface)
        });
        tables.interfaces.set(index, &entry.unwrap_or_default());
    }
    let vlan = |interface: &Interface| {
        Some((Entry::vlan_index(interface.parent?, vlan_tag(interface)?), interface.index))
    };
    let vlans: FxHashMap<u32, u32> = wiring.kernel.interfaces.values().filter_map(vlan).collect();
    (0..VLANS).for_each(|at| tables.vlans.set(at, &vlans.get(&at).map_or(0, |&ifindex| ifindex.into())));
}

fn entry(wiring: &Wiring, interface: &Interface) -> Entry {
    let role = wiring.role(interface.index);
    let is_vrf = |interface: &Interface| interface.kind == InterfaceKind::Vrf;
    let in_vrf = is_vrf(interface)
        || interface.master.and_then(|master| wiring.kernel.interface(master)).is_some_and(is_vrf);
    let tag = vlan_tag(interface).filter(|_| interface.parent.is_some());
    let flags = [
        (Entry::FORWARDS_V4, role.xdp_ingress && interface.forwarding.ipv4),
        (Entry::FORWARDS_V6, role.xdp_ingress && interface.forwarding.ipv6),
        (Entry::FORWARDS_LABELS, role.xdp_ingress && interface.mpls_input),
        (Entry::LOOSE_RPF, interface.source_check() == RpFilter::Loose),
        (Entry::STRICT_RPF, interface.source_check() == RpFilter::Strict),
        (
            Entry::VIRTUAL,
            wiring.kernel.port_of(interface.index).is_none_or(|port| wiring.kernel.is_virtual(port)),
        ),
        (Entry::BARE, !interface.ethernet),
        (Entry::OTHER_TABLE, in_vrf),
    ];
    let filters = [
        (Entry::HOOK_FILTERS, !interface.egress_filters.is_empty()),
        (Entry::QDISC_FILTERS, !interface.qdisc_filters.is_empty()),
        (Entry::HANDS_BACK, matches!(&interface.kind, InterfaceKind::Other(kind) if kind == "ifb")),
    ];
    Entry {
        filters: filters.into_iter().filter(|&(_, set)| set).map(|(flag, _)| flag).sum(),
        mac: interface.mac.unwrap_or_default(),
        flags: flags.into_iter().filter(|&(_, set)| set).map(|(flag, _)| flag).sum(),
        meter: role.meter,
        relative: tag.map_or_else(|| live_bond(&wiring.kernel, interface), |_| interface.parent).unwrap_or(0),
        tag: tag.unwrap_or_default(),
        wire: interface.wire(),
        lifts_tags: interface.shows_lifted_tags.into(),
        ..Entry::default()
    }
}

/// A bond's program runs on its members.
fn xdp_state(kernel: &KernelState, device: &Interface, states: &BTreeMap<u32, u8>) -> u8 {
    let master = device.master.and_then(|master| kernel.interface(master));
    let bond = master.filter(|master| matches!(master.kind, InterfaceKind::Bond { .. }));
    let state = states.get(&device.index).or_else(|| states.get(&bond?.index));
    state.copied().unwrap_or(Entry::NO_XDP)
}

/// The bond for which an interface receives. XDP on a bond runs on its members.
fn live_bond(kernel: &KernelState, member: &Interface) -> Option<u32> {
    let bond = kernel.interface(member.master?)?;
    matches!(&bond.kind, InterfaceKind::Bond { live_members, .. } if live_members.contains(&member.index))
        .then_some(bond.index)
}
