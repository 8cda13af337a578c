//! Where XDP may be used.

pub mod driver;

use std::collections::{BTreeMap, BTreeSet};

use tte_core::config::{Bypass, Config, Mode};

use super::problems::{Problems, no_such_interface};
use crate::api::HookKind;
use crate::system::{Family, Interface, InterfaceKind, KernelState, Obstacle, xdp_obstacles};

/// A host may have thousands of containers and guests, and a policy rule for each. Attaching takes a descriptor, and
/// examining one means going through all rules.
const MAX_VIRTUAL_PORTS: usize = 64;

/// An interface on which transit traffic arrives.
#[derive(Clone, Debug)]
pub struct Ingress {
    pub ifindex: u32,
    /// The interface and those of its VLANs whose traffic XDP may take.
    pub served: Vec<u32>,
    /// Why the kernel must forward its traffic, whatever the driver can do.
    pub hindrance: Option<String>,
    /// How its driver takes XDP, or why XDP is not attached to it.
    pub attachment: Result<HookKind, String>,
}

impl Ingress {
    /// How XDP acts there, or why its traffic is left to the tc hook.
    pub fn xdp(&self) -> Result<HookKind, String> {
        self.hindrance.clone().map_or_else(|| self.attachment.clone(), Err)
    }
}

pub(super) fn plan(
    config: &Config,
    kernel: &KernelState,
    egress: &BTreeSet<u32>,
    problems: &mut Problems,
) -> Vec<Ingress> {
    let vlans = vlans_by_lower(kernel);
    let vlans_on = |port: &Interface| vlans.get(&port.index).map_or(&[][..], Vec::as_slice);
    let interfaces: Vec<&Interface> = match &config.dataplane.ingress {
        None => (kernel.interfaces.values())
            .filter(|interface| {
                receives_transit(interface, vlans_on(interface)) && !is_for_feed(interface, config)
            })
            .collect(),
        Some(listed) => (listed.iter())
            .filter_map(|entry| {
                let interface = kernel.interface_named(&entry.interface);
                let missing =
                    || entry.place.error(format!("ingress: {}", no_such_interface(&entry.interface, kernel)));
                problems.faults.extend(interface.is_none().then(missing));
                interface
            })
            .collect(),
    };
    if config.mode == Mode::Observe {
        return Vec::new();
    }
    let hindrance = |interface: &Interface| {
        unfit(interface, kernel).or_else(|| skipped(interface, config, kernel, egress))
    };
    let surplus = surplus_virtual_ports(&interfaces);
    let plan = |port: &Interface| {
        if surplus.contains(&port.index) {
            let attachment = Err(format!("XDP runs on at most {MAX_VIRTUAL_PORTS} veths and taps"));
            return Ingress { ifindex: port.index, served: Vec::new(), hindrance: None, attachment };
        }
        let served = vlans_on(port).iter().filter(|vlan| hindrance(vlan).is_none());
        let is_listed = config.dataplane.ingress.is_some();
        Ingress {
            ifindex: port.index,
            served: served.map(|vlan| vlan.index).chain([port.index]).collect(),
            hindrance: hindrance(port),
            attachment: driver::attachment(port, kernel, config.dataplane.hook, is_listed),
        }
    };
    interfaces.into_iter().map(plan).collect()
}

/// Those that have been set up for XDP come first, and then the oldest.
fn surplus_virtual_ports(interfaces: &[&Interface]) -> BTreeSet<u32> {
    let is_virtual = |port: &&&Interface| matches!(port.kind, InterfaceKind::Veth | InterfaceKind::Tun);
    let mut ports: Vec<_> = interfaces.iter().filter(is_virtual).collect();
    ports.sort_by_key(|port| (port.kind != InterfaceKind::Veth || port.rx_vlan_offload, port.index));
    ports.into_iter().skip(MAX_VIRTUAL_PORTS).map(|port| port.index).collect()
}

/// Sub-interfaces and members are left out: XDP runs on the port under them, or on their master.
fn receives_transit(port: &Interface, vlans: &[&Interface]) -> bool {
    let forwards = |interface: &Interface| {
        interface.forwarding.ipv4 || interface.forwarding.ipv6 || interface.mpls_input
    };
    let is_port = port.up && port.ethernet && port.parent.is_none() && port.master.is_none();
    is_port && port.kind != InterfaceKind::Vrf && (forwards(port) || vlans.iter().copied().any(forwards))
}

/// Whether it is an end of the veth pair that carries nothing but IS-IS.
fn is_for_feed(interface: &Interface, config: &Config) -> bool {
    let pair = config.igp.as_ref().and_then(|igp| Some([&igp.interface, igp.veth_peer.as_ref()?]));
    pair.is_some_and(|ends| ends.contains(&&interface.name))
}

/// The VLANs that are stacked on each interface, at any height.
fn vlans_by_lower(kernel: &KernelState) -> BTreeMap<u32, Vec<&Interface>> {
    let mut vlans = BTreeMap::<u32, Vec<_>>::new();
    for vlan in kernel.interfaces.values().filter(|it| matches!(it.kind, InterfaceKind::Vlan { .. })) {
        kernel
            .stack_of(vlan.index)
            .skip(1)
            .for_each(|lower| vlans.entry(lower.index).or_default().push(vlan));
    }
    vlans
}

fn unfit(interface: &Interface, kernel: &KernelState) -> Option<String> {
    if !interface.up {
        return Some("it is down".to_owned());
    }
    if !interface.ethernet {
        return Some("it is not an Ethernet interface".to_owned());
    }
    if let Some(master) = interface.master.and_then(|master| kernel.interface(master)) {
        return Some(format!("it belongs to the {} {}", master.kind, master.name));
    }
    if interface.kind == InterfaceKind::Vrf {
        return Some("it is a VRF".to_owned());
    }
    let local = kernel.local_prefixes.first()?;
    Some(format!("the local route {local} can win over more specific routes"))
}

fn skipped(
    ingress: &Interface,
    config: &Config,
    kernel: &KernelState,
    egress: &BTreeSet<u32>,
) -> Option<String> {
    let families =
        Family::ALL.into_iter().filter(|&family| ingress.forwarding.get(family) || ingress.mpls_input);
    let mut obstacles = families.flat_map(|family| {
        egress.iter().flat_map(move |&egress| xdp_obstacles(kernel, ingress.index, egress, family))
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
        let kernel =
            KernelState { interfaces: ports.map(|port| (port.index, port)).into(), ..KernelState::default() };
        let config = Config::parse(b"[[link]]\ninterface = 'eth2'", "tte.toml").unwrap();
        let [ingress] = &plan(&config, &kernel, &[2].into(), &mut Problems::default())[..] else { panic!() };
        assert_eq!(ingress.hindrance.as_deref(), Some("XDP would skip the tbf qdisc on eth2"));
    }
}
