//! Where XDP may send primary traffic, with `forward = "all"`.

use std::collections::BTreeSet;

use tte_core::config::{Config, Forward};

use super::ingress::{Ingress, is_waived};
use super::problems::Problems;
use crate::system::{Family, Interface, InterfaceKind, KernelState, xdp_device, xdp_obstacles};

const MAX_WARNINGS: usize = 16;

pub(super) fn plan(
    config: &Config,
    kernel: &KernelState,
    ingress: &[Ingress],
    problems: &mut Problems,
) -> BTreeSet<u32> {
    if config.dataplane.forward != Forward::All {
        return BTreeSet::new();
    }
    let place = config.dataplane.forward_place.as_ref().unwrap_or(&config.place);
    let mut usable = Vec::new();
    let mut unattached = Vec::new();
    for Ingress { ifindex, hindrance, attachment, .. } in ingress {
        let Some(interface) = kernel.interface(*ifindex).filter(|interface| interface.up) else { continue };
        match (hindrance, attachment) {
            (None, Ok(_)) => usable.push(*ifindex),
            (None, Err(cause)) => unattached.push((interface, cause)),
            (Some(cause), _) => problems.faults.push(place.error(format!(
                "forward = \"all\" is refused on {}, because {cause}; use \"diverted\", or see ingress and xdp-may-skip",
                interface.name
            ))),
        }
    }
    // Containers and guests are expected to stay with the kernel, so many of them get no line each.
    let names_all = usable.is_empty() || unattached.len() <= MAX_WARNINGS;
    let is_port = |interface: &Interface| {
        matches!(interface.kind, InterfaceKind::Physical | InterfaceKind::Bond { .. })
    };
    let named = unattached.iter().filter(|(interface, _)| names_all || is_port(interface));
    problems.warnings.extend(named.take(MAX_WARNINGS).map(|(interface, cause)| {
        format!("{}: forward = \"all\" has no effect there, because {cause}", interface.name)
    }));
    // What an exit's own path holds is the same from every ingress, and theirs hold nothing.
    let Some(&from) = usable.first() else { return BTreeSet::new() };
    let mut exits = BTreeSet::new();
    for exit in kernel.interfaces.values().filter(|interface| is_routed(interface)) {
        let Some(device) = xdp_device(kernel, exit.index) else { continue };
        let families = Family::ALL.into_iter();
        let mut obstacles = families.flat_map(|family| xdp_obstacles(kernel, from, exit.index, family));
        match obstacles.find(|obstacle| !is_waived(obstacle, config)) {
            None => exits.extend([exit.index, device.index]),
            Some(obstacle) => problems
                .warnings
                .push(format!("{}: the kernel forwards to it, because XDP would skip {obstacle}", exit.name)),
        }
    }
    exits
}

/// Bridges and tunnels take no redirected frames.
fn is_routed(interface: &Interface) -> bool {
    use InterfaceKind::{Bond, Macvlan, Physical, Tun, Veth, Vlan};
    interface.up
        && interface.master.is_none()
        && matches!(interface.kind, Physical | Veth | Tun | Macvlan | Vlan { .. } | Bond { .. })
}
