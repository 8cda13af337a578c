//! Where XDP may be used.

use std::collections::BTreeSet;

use tte_core::config::{Bypass, Config, Hook, Mode};

use super::{Problems, no_such_interface};
use crate::kernel::{Family, Interface, InterfaceKind, Machine, Obstacle};

/// An interface on which transit traffic arrives.
#[derive(Clone, Debug)]
pub struct IngressLayout {
    pub ifindex: u32,
    /// Why its traffic must be left to the tc hook.
    pub hindrance: Option<String>,
}

pub(super) fn plan(
    config: &Config,
    machine: &Machine,
    egress: &BTreeSet<u32>,
    problems: &mut Problems,
) -> Vec<IngressLayout> {
    let interfaces: Vec<&Interface> = match &config.dataplane.ingress {
        None => machine.interfaces.values().filter(|interface| receives_transit(interface)).collect(),
        Some(listed) => (listed.iter())
            .filter_map(|entry| {
                let interface = machine.interface_named(&entry.interface);
                let missing = || {
                    entry.place.error(format!("ingress: {}", no_such_interface(&entry.interface, machine)))
                };
                problems.faults.extend(interface.is_none().then(missing));
                interface
            })
            .collect(),
    };
    if config.dataplane.hook == Hook::Tc || config.mode == Mode::Observe {
        return Vec::new();
    }
    let layout = |interface: &Interface| IngressLayout {
        ifindex: interface.index,
        hindrance: unfit(interface, machine).or_else(|| skipped(interface, config, machine, egress)),
    };
    interfaces.into_iter().map(layout).collect()
}

/// Sub-interfaces and members are left out: XDP runs on the port under them, or on their master.
fn receives_transit(interface: &Interface) -> bool {
    let forwards = interface.forwarding.ipv4 || interface.forwarding.ipv6;
    interface.up && interface.ethernet && forwards && interface.parent.is_none() && interface.master.is_none()
}

fn unfit(interface: &Interface, machine: &Machine) -> Option<String> {
    if !interface.ethernet {
        return Some("it is not an Ethernet interface".to_owned());
    }
    if let Some(master) = interface.master.and_then(|master| machine.interface(master)) {
        return Some(format!("it belongs to the {} {}", master.kind, master.name));
    }
    if interface.kind == InterfaceKind::Vrf {
        return Some("it is a VRF".to_owned());
    }
    let local = machine.local_prefixes.first()?;
    Some(format!("the local route {local} can win over more specific routes"))
}

fn skipped(
    ingress: &Interface,
    config: &Config,
    machine: &Machine,
    egress: &BTreeSet<u32>,
) -> Option<String> {
    let families = Family::ALL.into_iter().filter(|&family| ingress.forwarding.get(family));
    let mut obstacles = families.flat_map(|family| {
        egress.iter().flat_map(move |&egress| machine.xdp_obstacles(ingress.index, egress, family))
    });
    let obstacle = obstacles.find(|obstacle| !is_waived(obstacle, config))?;
    Some(format!("XDP would skip {obstacle}"))
}

fn is_waived(obstacle: &Obstacle, config: &Config) -> bool {
    let bypass = match obstacle {
        Obstacle::Firewall { .. } => Bypass::Firewall,
        Obstacle::Shaper { .. } | Obstacle::TcFilter { .. } => Bypass::Shaper,
        Obstacle::PolicyRule(_) | Obstacle::Ipsec | Obstacle::Unread(_) => return false,
    };
    config.dataplane.xdp_may_skip.contains(&bypass)
}
