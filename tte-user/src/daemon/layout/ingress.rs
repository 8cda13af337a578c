//! Where XDP may be used.

use std::collections::BTreeSet;

use tte_core::config::{Bypass, Config, Mode};

use super::{Problems, no_such_interface};
use crate::kernel::{Family, Interface, InterfaceKind, Machine, Obstacle, RpFilter};

/// An interface on which transit traffic arrives.
#[derive(Clone, Debug)]
pub struct IngressLayout {
    pub ifindex: u32,
    /// The interface and those of its VLANs whose traffic XDP may take.
    pub served: Vec<u32>,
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
        None => (machine.interfaces.values())
            .filter(|interface| receives_transit(interface, machine) && !is_for_feed(interface, config))
            .collect(),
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
    if config.mode == Mode::Observe {
        return Vec::new();
    }
    let hindrance = |interface: &Interface| {
        unfit(interface, machine).or_else(|| skipped(interface, config, machine, egress))
    };
    let layout = |port: &Interface| {
        let (served, unserved): (Vec<&Interface>, Vec<&Interface>) =
            vlans_on(port, machine).partition(|vlan| hindrance(vlan).is_none());
        let mistaken = || {
            let vlan = unserved.first().or_else(|| served.iter().find(|vlan| !is_alike(vlan, port)))?;
            hides_tags(port, machine).then(|| {
                format!(
                    "XDP cannot see VLAN tags there, and would take the traffic of {} for its own",
                    vlan.name
                )
            })
        };
        IngressLayout {
            ifindex: port.index,
            served: served.iter().map(|vlan| vlan.index).chain([port.index]).collect(),
            hindrance: hindrance(port).or_else(mistaken),
        }
    };
    interfaces.into_iter().map(layout).collect()
}

/// Sub-interfaces and members are left out: XDP runs on the port under them, or on their master.
fn receives_transit(port: &Interface, machine: &Machine) -> bool {
    let forwards = |interface: &Interface| {
        interface.forwarding.ipv4 || interface.forwarding.ipv6 || interface.mpls_input
    };
    let is_port = port.up && port.ethernet && port.parent.is_none() && port.master.is_none();
    is_port && port.kind != InterfaceKind::Vrf && (forwards(port) || vlans_on(port, machine).any(forwards))
}

/// Whether it is an end of the veth pair that carries nothing but IS-IS.
fn is_for_feed(interface: &Interface, config: &Config) -> bool {
    let pair = config.igp.as_ref().and_then(|igp| Some([&igp.interface, igp.veth_peer.as_ref()?]));
    pair.is_some_and(|ends| ends.contains(&&interface.name))
}

fn vlans_on<'a>(port: &'a Interface, machine: &'a Machine) -> impl Iterator<Item = &'a Interface> {
    machine.interfaces.values().filter(move |vlan| {
        matches!(vlan.kind, InterfaceKind::Vlan { .. })
            && machine.stack_of(vlan.index).skip(1).any(|lower| lower.index == port.index)
    })
}

/// Whether a frame's tag may be beside it rather than in it, where XDP does not see it.
fn hides_tags(port: &Interface, machine: &Machine) -> bool {
    machine.is_virtual(port)
        || machine.members_of(port.index).chain([port]).any(|device| device.rx_vlan_offload)
}

/// Whether the kernel forwards the same packets from a VLAN as from its port.
fn is_alike(vlan: &Interface, port: &Interface) -> bool {
    let treatment = |interface: &Interface| (interface.up, interface.forwarding, interface.source_check());
    // With MPLS input on the VLAN alone, its labelled frames are merely left to the kernel.
    treatment(vlan) == treatment(port)
        && port.source_check() != RpFilter::Strict
        && (vlan.mpls_input || !port.mpls_input)
}

fn unfit(interface: &Interface, machine: &Machine) -> Option<String> {
    if !interface.up {
        return Some("it is down".to_owned());
    }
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
    let families =
        Family::ALL.into_iter().filter(|&family| ingress.forwarding.get(family) || ingress.mpls_input);
    let mut obstacles = families.flat_map(|family| {
        egress.iter().flat_map(move |&egress| machine.xdp_obstacles(ingress.index, egress, family))
    });
    let obstacle = obstacles.find(|obstacle| !is_waived(obstacle, config))?;
    Some(format!("XDP would skip {obstacle}"))
}

pub(super) fn is_waived(obstacle: &Obstacle, config: &Config) -> bool {
    let bypass = match obstacle {
        Obstacle::Firewall { .. } => Bypass::Firewall,
        Obstacle::Shaper { .. } | Obstacle::TcFilter { .. } => Bypass::Shaper,
        Obstacle::PolicyRule(_) | Obstacle::Ipsec | Obstacle::Unread(_) => return false,
    };
    config.dataplane.xdp_may_skip.contains(&bypass)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interface_that_takes_only_labels_does_not_skip_a_shaper() {
        let port = |index| Interface {
            index,
            name: format!("eth{index}"),
            up: true,
            ethernet: true,
            ..Interface::default()
        };
        let ports =
            [Interface { mpls_input: true, ..port(1) }, Interface { shaper: Some("tbf".into()), ..port(2) }];
        let machine =
            Machine { interfaces: ports.map(|port| (port.index, port)).into(), ..Machine::default() };
        let config = Config::parse(b"[[link]]\ninterface = 'eth2'", "tte.toml").unwrap();
        let [ingress] = &plan(&config, &machine, &[2].into(), &mut Problems::default())[..] else { panic!() };
        assert_eq!(ingress.hindrance.as_deref(), Some("XDP would skip the tbf qdisc on eth2"));
    }
}
