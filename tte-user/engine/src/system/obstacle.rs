//! What a packet would miss if XDP redirected it.

use std::fmt;

use super::family::Family;
use super::firewall::{Hook, InterfacePattern};
use super::interface::{Interface, InterfaceKind};
use super::kernel_state::KernelState;
use super::rule::PolicyRule;
use super::unread::Unread;

/// Something on the kernel's path that a packet redirected in XDP would miss. It reads well after
/// "XDP would skip".
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Firewall {
        chain: String,
    },
    Shaper {
        interface: String,
        qdisc: String,
    },
    TcFilter {
        interface: String,
        filter: String,
    },
    PolicyRule(PolicyRule),
    Ipsec,
    /// It may hold any of the above.
    Unread(Unread),
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Firewall { chain } => f.write_str(chain),
            Self::Shaper { interface, qdisc } => write!(f, "the {qdisc} qdisc on {interface}"),
            Self::TcFilter { interface, filter } => write!(f, "the tc filter {filter} on {interface}"),
            Self::PolicyRule(rule) => rule.fmt(f),
            Self::Ipsec => f.write_str("the IPsec policies"),
            Self::Unread(unread) => unread.fmt(f),
        }
    }
}

/// What a packet of `family` would miss if XDP took it from `ingress` straight to `egress`.
///
/// Reverse-path filtering is not listed: see [`Interface::source_check`].
pub fn xdp_obstacles(kernel: &KernelState, ingress: u32, egress: u32, family: Family) -> Vec<Obstacle> {
    let (inward, outward) = (kernel.devices_under(ingress), kernel.devices_under(egress));
    let mut obstacles = Vec::new();
    for chain in kernel.firewall.chains.iter().filter(|chain| chain.families.get(family)) {
        let crossed = match &chain.hook {
            Hook::Ingress(devices) => names_any(devices, &inward),
            Hook::Egress(devices) => names_any(devices, &outward),
            Hook::BridgeInput => has_bridge(&inward),
            Hook::BridgeOutput | Hook::BridgePostrouting => has_bridge(&outward),
            Hook::Prerouting | Hook::Forward | Hook::Postrouting => true,
            Hook::Output => false,
        };
        obstacles.extend(crossed.then(|| Obstacle::Firewall { chain: chain.name.clone() }));
    }
    for device in &inward {
        obstacles.extend(tc_filters(device, &device.ingress_filters));
    }
    for device in &outward {
        let shaper = |qdisc| Obstacle::Shaper { interface: device.name.clone(), qdisc };
        obstacles.extend(device.shaper.clone().map(shaper));
        obstacles.extend(tc_filters(device, &device.egress_filters));
        obstacles.extend(tc_filters(device, &device.qdisc_filters));
    }
    obstacles.extend(transit_rules(kernel, ingress, family).cloned().map(Obstacle::PolicyRule));
    obstacles.extend(kernel.ipsec.then_some(Obstacle::Ipsec));
    obstacles.extend(kernel.unread.iter().cloned().map(Obstacle::Unread));
    obstacles
}

/// The policy rules that could match a packet forwarded from `ingress`.
pub fn transit_rules(
    kernel: &KernelState,
    ingress: u32,
    family: Family,
) -> impl Iterator<Item = &PolicyRule> {
    let ingress = kernel.interface(ingress);
    kernel.rules.iter().filter(move |rule| rule.family == family && rule.may_match_transit(ingress))
}

fn names_any(patterns: &[InterfacePattern], devices: &[&Interface]) -> bool {
    patterns.iter().any(|pattern| devices.iter().any(|device| pattern.matches(&device.name)))
}

fn has_bridge(devices: &[&Interface]) -> bool {
    devices.iter().any(|device| device.kind == InterfaceKind::Bridge)
}

fn tc_filters(device: &Interface, filters: &[String]) -> impl Iterator<Item = Obstacle> {
    filters.iter().map(|filter| Obstacle::TcFilter { interface: device.name.clone(), filter: filter.clone() })
}
