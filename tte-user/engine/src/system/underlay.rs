//! The devices that carry the packets of a tunnel or a bridge.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::machine::MAX_STACK_DEPTH;
use super::{Interface, InterfaceKind, Mac, Machine};

/// What lies beneath an interface that does more than add a tag.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Underlay {
    /// A bridge's members, or the devices by which a tunnel's remote ends are routed. By index, sorted.
    pub devices: Vec<u32>,
    /// Where there are several, the one that leads to each neighbour, as far as the kernel has learnt that.
    pub stations: BTreeMap<Mac, u32>,
    /// The bytes that a tunnel adds to each frame. Zero for anything else.
    pub overhead: u16,
    /// The part of `overhead` that is certain. A tunnel's MTU is held against this, so that a right one is not lowered.
    pub least_overhead: u16,
    /// A tunnel's remote ends.
    pub remotes: Vec<IpAddr>,
    /// It is a tunnel with remote ends, none of which has a route.
    pub unrouted: bool,
}

impl Interface {
    /// Whether it wraps its packets in others.
    pub fn is_tunnel(&self) -> bool {
        self.underlay.overhead > 0
    }
}

impl Machine {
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
    pub(super) fn cut_off(&self, interface: &Interface, depth: usize) -> Option<String> {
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
}
