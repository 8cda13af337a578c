//! What the backups of each link cannot carry.

use std::collections::BTreeMap;

use tte_ebpf::Family;

use super::{BackupLayout, Layout, LinkLayout};
use crate::dataplane::{LinkLimits, PathHop};
use crate::kernel::Machine;

/// By the index of each link that has a backup. `by_xdp` says whether XDP sends transit packets to an interface.
pub fn of_links(
    layout: &Layout,
    machine: &Machine,
    by_xdp: impl Fn(u32) -> bool,
) -> BTreeMap<u32, LinkLimits> {
    let of_link = |link: &LinkLayout| {
        let all = layout.backups.iter().filter(|path| path.config.protects == link.interface);
        // While none is usable, the limits stay those of the backups that may come back.
        let any_usable = all.clone().any(|path| path.unusable.is_none());
        let mut limits = LinkLimits::new(machine, link.ifindex?);
        for path in all.filter(|path| path.unusable.is_none() || !any_usable) {
            let Some(ifindex) = path.ifindex else { continue };
            let hop = PathHop { ifindex, via: path.via, tunnel: path.tunnel.clone() };
            limits.add_backup(machine, &hop, |family| serves(path, family), by_xdp(ifindex));
            path.distinctions.iter().for_each(|(family, it)| limits.keep(*family, &it.selector));
        }
        Some((link.ifindex?, limits))
    };
    layout.links.iter().filter_map(of_link).collect()
}

fn serves(path: &BackupLayout, family: Family) -> bool {
    let scope = &path.config.scope;
    match family {
        Family::V4 => scope.prefixes.iter().any(|prefix| prefix.addr().is_ipv4()),
        Family::V6 => scope.prefixes.iter().any(|prefix| prefix.addr().is_ipv6()),
        Family::Label => scope.label_flows || scope.labelled_routes,
    }
}
