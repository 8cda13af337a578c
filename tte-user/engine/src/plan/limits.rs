//! What the backups of each link cannot carry.

use std::collections::{BTreeMap, BTreeSet};

use tte_core::path::Path;
use tte_ebpf::{Family, Limits, offload};

use super::links::PlannedLink;
use super::paths::PlannedPath;
use crate::system::{self, KernelState, Selector, encap};

const FAMILIES: [Family; Family::COUNT] = [Family::V4, Family::V6, Family::Label];

/// What keeps traffic on one link although its bucket is diverted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkLimits {
    /// The link's MTU for each family.
    mtu: [u16; Family::COUNT],
    backups: BTreeSet<BackupLimits>,
    /// The traffic that the firewall keeps off its backups.
    pub firewall: Vec<(system::Family, Selector)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct BackupLimits {
    /// For each family that it serves.
    mtu: [Option<u16>; Family::COUNT],
    /// The offloads that it refuses: for packets of this machine, and for forwarded ones.
    refused: [u8; 2],
}

impl LinkLimits {
    /// The limits of a link that has no backup yet.
    pub fn new(kernel: &KernelState, ifindex: u32) -> Self {
        Self { mtu: FAMILIES.map(|family| encap::link_mtu(kernel, ifindex, family)), ..Self::default() }
    }

    /// Adds a backup for the families that it `serves`. With `by_xdp`, XDP sends it transit packets before the
    /// kernel can merge them.
    pub fn add_backup(
        &mut self,
        kernel: &KernelState,
        hop: &Path,
        serves: impl Fn(Family) -> bool,
        by_xdp: bool,
    ) {
        let Some(encap) = encap::of_tunnel(&hop.tunnel, kernel, hop.interface) else { return };
        let room = encap::backup_room(kernel, hop.interface, hop.via, &encap);
        self.backups.insert(BackupLimits {
            mtu: FAMILIES.map(|family| serves(family).then_some(room[family as usize])),
            refused: [encap.refused, if by_xdp { 0 } else { encap.refused }],
        });
    }

    /// Keeps the packets that `selector` selects off every backup.
    pub fn keep(&mut self, family: system::Family, selector: &Selector) {
        let entry = (family, selector.clone());
        if !self.firewall.contains(&entry) {
            self.firewall.push(entry);
        }
    }

    /// The entry for the programs, without its list of the firewall's rules.
    pub fn entry(&self) -> Limits {
        let rooms = |at: usize| self.backups.iter().filter_map(move |backup| backup.mtu[at]);
        let narrower = (0..Family::COUNT).flat_map(|at| rooms(at).filter(move |&room| room < self.mtu[at]));
        let narrowest = narrower.min();
        let refused = |origin: usize| self.backups.iter().map(move |backup| backup.refused[origin]);
        let refused_by_any = refused(0).fold(0, |any, refused| any | refused);
        // A packet that is in a tunnel already shows only when it is tried.
        if narrowest.is_none() && refused_by_any & !offload::TUNNEL == 0 && self.firewall.is_empty() {
            return Limits::default();
        }
        Limits {
            widest: std::array::from_fn(|at| rooms(at).max().unwrap_or(u16::MAX)),
            narrowest: narrowest.unwrap_or(u16::MAX),
            // A handshake must not be taken to announce more than the link lets its family send.
            mtu: self.mtu.into_iter().filter(|&mtu| mtu != 0).min().unwrap_or(u16::MAX),
            refused_by_all: [0, 1]
                .map(|origin| refused(origin).reduce(|all, refused| all & refused).unwrap_or(0)),
            refused_by_any,
            ..Limits::default()
        }
    }
}

/// By the index of each link that has a backup. `by_xdp` says whether XDP sends transit packets to an interface.
pub fn limits_of_links(
    links: &[PlannedLink],
    paths: &[PlannedPath],
    kernel: &KernelState,
    by_xdp: impl Fn(u32) -> bool,
) -> BTreeMap<u32, LinkLimits> {
    let of_link = |link: &PlannedLink| {
        let all =
            paths.iter().filter(|path| path.config.protects == link.interface && path.translated.is_empty());
        // While none is usable, the limits stay those of the backups that may come back.
        let any_usable = all.clone().any(|path| path.unusable.is_none());
        let mut limits = LinkLimits::new(kernel, link.ifindex?);
        for path in all.filter(|path| path.unusable.is_none() || !any_usable) {
            let Some(hop) = path.resolved() else { continue };
            limits.add_backup(kernel, &hop, |family| serves(path, family), by_xdp(hop.interface));
            let distinctions = path.distinctions.iter().filter(|(family, _)| path.takes_packets(*family));
            distinctions.for_each(|(family, it)| limits.keep(*family, &it.selector));
        }
        Some((link.ifindex?, limits))
    };
    links.iter().filter_map(of_link).collect()
}

fn serves(path: &PlannedPath, family: Family) -> bool {
    let scope = &path.config.scope;
    match family {
        Family::V4 => path.takes_packets(system::Family::Ipv4),
        Family::V6 => path.takes_packets(system::Family::Ipv6),
        Family::Label => scope.label_flows || scope.labelled_routes,
    }
}
