//! Everything about the kernel's forwarding except its single routes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::units::Rate;

use super::firewall::state::Firewall;
use super::interface::{BondMode, Interface, InterfaceKind, Mac, Underlay};
use super::route_summary::RouteSummary;
use super::rule::PolicyRule;
use super::unread::Unread;

/// The kernel's limit on stacked devices, `MAX_NEST_DEV`.
const MAX_STACK_DEPTH: usize = 8;

/// Drivers whose peer is another kernel on the same hardware.
const GUEST_DRIVERS: [&str; 5] = ["virtio_net", "vif", "xen-netfront", "hv_netvsc", "vmxnet3"];

/// A snapshot of one network namespace.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KernelState {
    /// By index.
    pub interfaces: BTreeMap<u32, Interface>,
    pub neighbours: BTreeMap<NeighbourKey, Neighbour>,
    /// The rules that can override the main table, in the order tried within each family.
    pub rules: Vec<PolicyRule>,
    /// Prefixes of the local table that are wider than a host, besides 127.0.0.0/8 and ff00::/8. They can win
    /// over more specific routes of the main table.
    pub local_prefixes: Vec<IpNet>,
    pub routes: Arc<RouteSummary>,
    /// There are IPsec policies, besides those of single sockets.
    pub ipsec: bool,
    /// Absent when the kernel does not route MPLS.
    pub mpls: Option<Mpls>,
    pub firewall: Firewall,
    /// What could not be read, usually for lack of privileges.
    pub unread: Vec<Unread>,
}

/// An interface's index and an address on its link.
pub type NeighbourKey = (u32, IpAddr);

/// An entry of the ARP or neighbour discovery cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    /// Present exactly when the kernel would send to it.
    pub mac: Option<Mac>,
    pub state: NeighbourState,
}

/// The kernel's neighbour states, without the cycle that a working entry keeps going through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeighbourState {
    /// Reachable, stale, or being confirmed.
    Learned,
    /// Configured, or on a link without address resolution.
    Permanent,
    /// Being resolved, or failed.
    Unresolved,
}

/// The `net.mpls` settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mpls {
    pub ip_ttl_propagate: bool,
    pub default_ttl: u8,
}

impl KernelState {
    pub fn interface(&self, index: u32) -> Option<&Interface> {
        self.interfaces.get(&index)
    }

    /// The interface that `ip` finds under this name: its own, an alternative one, or a label such as `eth0:1`.
    pub fn interface_named(&self, name: &str) -> Option<&Interface> {
        let find = |name| self.interfaces.values().find(|interface| interface.answers_to(name));
        find(name).or_else(|| find(name.split_once(':')?.0))
    }

    /// Whether two names are equal, or belong to one interface.
    pub fn is_same_interface(&self, one: &str, other: &str) -> bool {
        let index = |name| self.interface_named(name).map(|interface| interface.index);
        one == other || index(one).is_some_and(|found| Some(found) == index(other))
    }

    /// The MAC that the kernel would send to for `address` on an interface.
    pub fn mac_of(&self, index: u32, address: IpAddr) -> Option<Mac> {
        self.neighbours.get(&(index, address))?.mac
    }

    /// The resolved neighbours on an interface, without multicast and broadcast entries.
    pub fn stations(&self, index: u32) -> impl Iterator<Item = (IpAddr, Mac)> {
        let (first, last) = (Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::from_bits(u128::MAX).into());
        self.neighbours
            .range((index, first)..=(index, last))
            .filter_map(|(&(_, address), neighbour)| Some((address, neighbour.mac?)))
            .filter(|(address, mac)| !address.is_multicast() && mac[0] & 1 == 0)
    }

    /// Why nothing can be sent to a neighbour now.
    pub fn outage(&self, interface: &Interface, neighbour: IpAddr) -> Option<String> {
        if let cause @ Some(_) = self.cut_off(interface, MAX_STACK_DEPTH) {
            return cause;
        }
        let unresolved = interface.ethernet && self.mac_of(interface.index, neighbour).is_none();
        unresolved.then(|| format!("its neighbour {neighbour} is not resolved"))
    }

    /// An interface, then its parent, and so on down to its port.
    pub fn stack_of(&self, index: u32) -> impl Iterator<Item = &Interface> {
        std::iter::successors(self.interface(index), |upper| self.interface(upper.parent?))
            .take(MAX_STACK_DEPTH + 1)
    }

    /// The physical port or bond under a sub-interface. Any other interface is its own port.
    pub fn port_of(&self, index: u32) -> Option<&Interface> {
        self.stack_of(index).last()
    }

    /// The interfaces that belong to a bond, bridge or VRF.
    pub fn members_of(&self, index: u32) -> impl Iterator<Item = &Interface> {
        self.interfaces.values().filter(move |interface| interface.master == Some(index))
    }

    /// Whether packets may reach a port without crossing a wire, and so with their checksums unfinished or their
    /// VLAN tags not yet inserted.
    pub fn is_virtual(&self, port: &Interface) -> bool {
        match port.kind {
            InterfaceKind::Physical => {
                port.driver.as_deref().is_some_and(|driver| GUEST_DRIVERS.contains(&driver))
            }
            InterfaceKind::Bond { .. } => self.members_of(port.index).any(|member| self.is_virtual(member)),
            _ => true,
        }
    }

    /// The speed of an interface's port. A bond's follows its live members.
    pub fn speed_of(&self, index: u32) -> Option<Rate> {
        let port = self.port_of(index)?;
        let InterfaceKind::Bond { mode, live_members } = &port.kind else { return port.speed };
        let speeds = live_members.iter().map(|&member| self.interface(member)?.speed);
        let speeds = speeds.collect::<Option<Vec<Rate>>>()?.into_iter();
        match mode {
            // Each of these members carries all of the traffic.
            BondMode::ActiveBackup | BondMode::Broadcast => speeds.reduce(|a, b| if b < a { b } else { a }),
            _ => speeds.reduce(|a, b| a + b),
        }
    }

    /// The devices to which an interface hands its packets: those for `neighbour`, or else any.
    pub fn lower_devices(&self, interface: &Interface, neighbour: Option<Mac>) -> Vec<&Interface> {
        let Underlay { devices, stations, .. } = &interface.underlay;
        let station = neighbour.and_then(|mac| stations.get(&mac));
        let indexes = match (interface.parent.as_ref().or(station), &interface.kind) {
            (Some(only), _) => std::slice::from_ref(only),
            (None, InterfaceKind::Bond { live_members, .. }) => live_members,
            (None, _) => devices,
        };
        indexes.iter().filter_map(|&index| self.interface(index)).collect()
    }

    /// The longest packet for `neighbour` that fits an interface and all devices beneath it. The kernel lets the MTU
    /// of a tunnel exceed that, and then drops or fragments the outer packets.
    pub fn usable_mtu(&self, interface: &Interface, neighbour: IpAddr) -> u32 {
        self.mtu_down_to(MAX_STACK_DEPTH, interface, self.mac_of(interface.index, neighbour))
    }

    fn mtu_down_to(&self, depth: usize, upper: &Interface, neighbour: Option<Mac>) -> u32 {
        let Some(depth) = depth.checked_sub(1) else { return upper.mtu };
        let room = |lower| {
            let mtu = self.mtu_down_to(depth, lower, neighbour.filter(|_| !upper.is_tunnel()));
            mtu.saturating_sub(upper.underlay.least_overhead.into())
        };
        self.lower_devices(upper, neighbour).into_iter().map(room).fold(upper.mtu, u32::min)
    }

    /// Why nothing that an interface sends can leave. A tunnel keeps its carrier when the devices beneath it have none.
    fn cut_off(&self, interface: &Interface, depth: usize) -> Option<String> {
        if !interface.carrier {
            return Some(format!("{} is down or has no carrier", interface.name));
        }
        if interface.underlay.unrouted {
            return Some(format!("the remote end of {} has no route", interface.name));
        }
        let depth = depth.checked_sub(1)?;
        let causes = self.lower_devices(interface, None).into_iter().map(|lower| self.cut_off(lower, depth));
        causes.collect::<Option<Vec<_>>>()?.into_iter().next()
    }

    /// How many live members the bond under an interface has, if `member` is one of them.
    pub fn live_members_with(&self, index: u32, member: u32) -> Option<u64> {
        let InterfaceKind::Bond { live_members, .. } = &self.port_of(index)?.kind else { return None };
        live_members.contains(&member).then_some(live_members.len() as u64)
    }

    /// Every device that a packet may cross after it has left an interface, for `neighbour` or any. By index.
    pub fn all_under(&self, interface: &Interface, neighbour: Option<IpAddr>) -> BTreeSet<u32> {
        let mut found = BTreeSet::new();
        let mut uppers = vec![(interface, neighbour.and_then(|it| self.mac_of(interface.index, it)))];
        while let Some((upper, mac)) = uppers.pop() {
            let new = self.lower_devices(upper, mac).into_iter().filter(|lower| found.insert(lower.index));
            uppers.extend(new.map(|lower| (lower, mac.filter(|_| !upper.is_tunnel()))));
        }
        found
    }

    /// Whether another's tc filter may drop or redirect what an interface sends, there or on a device beneath.
    pub fn is_filtered(&self, index: u32) -> bool {
        let beneath = self.interface(index).into_iter().flat_map(|interface| self.all_under(interface, None));
        let mut devices = beneath.chain([index]).filter_map(|index| self.interface(index));
        devices.any(|device| !device.egress_filters.is_empty() || !device.qdisc_filters.is_empty())
    }

    /// Every device that a packet crosses between an interface and the wire.
    pub(super) fn devices_under(&self, index: u32) -> Vec<&Interface> {
        let mut devices: Vec<_> = self.stack_of(index).collect();
        if let Some(port) = devices.last()
            && matches!(port.kind, InterfaceKind::Bond { .. } | InterfaceKind::Bridge)
        {
            devices.extend(self.members_of(port.index).flat_map(|member| self.devices_under(member.index)));
        }
        devices
    }
}
