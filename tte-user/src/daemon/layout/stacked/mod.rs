//! What follows for links and backups from the devices beneath them.

use std::collections::BTreeSet;

use tte_core::units::Rate;
use tte_ebpf::Count;

use super::ports::{MAX_DEPTH, Port, Weight};
use super::{BackupLayout, Layout, Problems};
use crate::kernel::{Interface, Machine};

/// How far above `high` a link is taken to be while a port beneath it is congested, as a share of its capacity.
const JUST_ABOVE: f64 = 0.02;
/// A sample with fewer packets says little of their lengths.
const LEAST_PACKETS: u64 = 16;
/// A smaller change of the share that a path has on a port is not worth telling the controller.
const LEAST_CHANGE: f64 = 0.03;

/// Makes each tunnel unusable that could be handed its own outer packets: because they leave by the link that it
/// protects, or are diverted into an earlier tunnel whose outer packets do.
pub(super) fn bar_loops(backups: &mut [BackupLayout], machine: &Machine, problems: &mut Problems) {
    // Each tunnel that is accepted, as the link that it protects and the devices beneath it.
    let mut accepted: Vec<(u32, &BTreeSet<u32>)> = Vec::new();
    let is_tunnel = |index: &u32| machine.interface(*index).is_some_and(|device| device.is_tunnel());
    for BackupLayout { config, interface, ifindex, beneath, unusable, .. } in backups {
        let tunnels = ifindex.iter().chain(&*beneath).any(is_tunnel) && unusable.is_none();
        let Some(link) = tunnels.then(|| machine.interface_named(&config.protects)).flatten() else {
            continue;
        };
        let mut reached = beneath.clone();
        while let Some((_, more)) =
            accepted.iter().find(|(link, more)| reached.contains(link) && !more.is_subset(&reached))
        {
            reached.extend(*more);
        }
        if !reached.contains(&link.index) {
            accepted.push((link.index, beneath));
            continue;
        }
        let how = if beneath.contains(&link.index) { "" } else { " once another tunnel has taken them" };
        let cause = format!(
            "not used, because the outer packets of {interface} leave by {} itself{how}; route its remote end \
             over another link",
            config.protects
        );
        problems.warnings.push(config.error(&cause).to_string());
        *unusable = Some(cause);
    }
}

impl Layout {
    /// The index of the first of `ports` that carries all of an interface's traffic, besides those of sub-interfaces.
    pub fn port_under(&self, ifindex: u32, machine: &Machine) -> Option<u32> {
        let only_lower = |upper: &&Interface| match machine.lower_devices(upper, None)[..] {
            [lower] => Some(lower),
            _ => None,
        };
        let stack = std::iter::successors(machine.interface(ifindex), only_lower).take(MAX_DEPTH + 1);
        let mut indexes = stack.filter(|device| device.parent.is_none()).map(|device| device.index);
        indexes.find(|&index| self.ports.values().any(|port| port.ifindex == Some(index)))
    }

    /// The load of a port, as the controller is to take it. The controller watches only a link's first port, so that
    /// one counts as congested while a port beneath it is.
    pub fn apparent_load(&self, name: &str, load_of: impl Fn(&Port) -> Rate) -> Rate {
        let port = &self.ports[name];
        let is_congested = |name: &String| {
            let lower = &self.ports[name];
            !lower.capacity.is_zero() && load_of(lower) > lower.high
        };
        let is_choked = self.links.iter().any(|link| {
            link.ports[0] == name
                && link.ports[1..].iter().any(is_congested)
                && self.configured.iter().any(|backup| backup.protects == link.interface)
        });
        let load = load_of(port);
        if is_choked && !load.is_zero() { load.max(port.high + port.capacity * JUST_ABOVE) } else { load }
    }

    /// Notes how long the frames are that each link is `offered`, since a tunnel weighs more on short ones. Returns
    /// whether the controller must be told.
    pub fn weigh_tunnels(&mut self, offered: impl Fn(Option<u32>) -> Count) -> bool {
        let mut changed = false;
        for backup in self.backups.iter_mut().filter(|backup| !backup.beneath.is_empty()) {
            let Some(link) = self.links.iter().find(|link| link.interface == backup.config.protects) else {
                continue;
            };
            let Count { bytes, packets } = offered(link.ifindex);
            let frame_bytes = bytes as f64 / packets as f64;
            let change = |weight: &Weight| {
                (weight.share(frame_bytes).as_f64() - weight.share(backup.frame_bytes).as_f64()).abs()
            };
            if packets >= LEAST_PACKETS && backup.weights.iter().any(|it| change(it) > LEAST_CHANGE) {
                (backup.frame_bytes, changed) = (frame_bytes, true);
            }
        }
        changed
    }
}

#[cfg(test)]
mod tests;
