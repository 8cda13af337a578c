//! Tunnels that could be handed their own outer packets.

use std::collections::BTreeSet;

use super::paths::PlannedPath;
use super::problems::Problems;
use crate::system::KernelState;

/// Makes each tunnel unusable that could be handed its own outer packets: because they leave by the link that it
/// protects, or are diverted into an earlier tunnel whose outer packets do.
pub(super) fn bar_loops(backups: &mut [PlannedPath], kernel: &KernelState, problems: &mut Problems) {
    // Each tunnel that is accepted, as the link that it protects and the devices beneath it.
    let mut accepted: Vec<(u32, &BTreeSet<u32>)> = Vec::new();
    let is_tunnel = |index: &u32| kernel.interface(*index).is_some_and(|device| device.is_tunnel());
    for PlannedPath { config, sourced, ifindex, beneath, unusable, .. } in backups {
        let tunnels = ifindex.iter().chain(&*beneath).any(is_tunnel) && unusable.is_none();
        let Some(link) = tunnels.then(|| kernel.interface_named(&config.protects)).flatten() else {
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
            "not used, because the outer packets of {} leave by {} itself{how}; route its remote end \
             over another link",
            sourced.path.interface, config.protects
        );
        problems.warnings.push(config.error(&cause).to_string());
        *unusable = Some(cause);
    }
}

#[cfg(test)]
mod tests;
