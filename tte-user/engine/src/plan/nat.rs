//! Which backups take new connections rather than packets, because NAT gives a connection its uplink's address.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::config::{Backup, Config};
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_core::units::Rate;

use super::firewall;
use super::links::PlannedLink;
use super::paths::PlannedPath;
use super::problems::Problems;
use crate::nat::{FORCED, MARK_MASK, MAX_UPLINKS, Slot};
use crate::system::{
    Distinction, Family, Interface, InterfaceKind, KernelState, Origin, Selector, Translatable, Unread,
    is_link_local, translatable,
};

/// The new connections of one family that a path takes.
#[derive(Clone, Debug)]
pub struct Translated {
    pub family: Family,
    pub gateway: Option<IpAddr>,
    pub connections: Translatable,
}

/// A link or a backup behind NAT.
#[derive(Clone, Debug)]
pub struct PlannedUplink {
    /// Never empty.
    pub ports: Vec<String>,
    /// Zero if unknown.
    pub capacity_in: Rate,
}

/// What a path takes of a family, if the link has its default route and NAT leaves no packets worth moving. `distinctions`
/// keep packets off the path.
pub(super) fn translated(
    config: &Backup,
    (path, backup): (&Path<String>, &Interface),
    (family, distinctions): (Family, &[(Family, Distinction)]),
    kernel: &KernelState,
) -> Option<Translated> {
    let link = kernel.interface_named(&config.protects)?;
    let defaults = kernel.routes.defaults(family);
    let mut by_nat = distinctions.iter().filter(|(own, it)| *own == family && it.cause.is_nat()).peekable();
    let has_default = kernel.routes.default_links.contains(&(family, link.index));
    let is_plain = path.tunnel == Tunnel::None && config.scope.prefixes.contains(&family.default_route());
    let is_all_read = kernel.unread.iter().all(|it| it.part == Unread::IPSEC);
    if by_nat.peek().is_none() || !has_default || !is_plain || !is_all_read {
        return None;
    }
    let gateway = if Family::of(path.via) == family || family == Family::Ipv4 {
        path.gateway()
    } else {
        let mut hops = defaults.iter().chain(&kernel.routes.policy_defaults);
        hops.find(|hop| hop.ifindex == backup.index && hop.family == family)?.gateway
    };
    let mut connections = translatable(kernel, [link, backup], gateway, family)?;
    connections.staying.retain(|it| it.cause.is_nat() || !config.ignore_firewall);

    let is_inside = |it: &&Interface| {
        let is_uplink = it.index == backup.index || defaults.iter().any(|hop| hop.ifindex == it.index);
        it.ethernet && it.forwarding.get(family) && !is_uplink && !holds_only_guests(it, kernel)
    };
    let subnets = kernel.interfaces.values().filter(is_inside).flat_map(|interface| {
        let addresses = interface.addresses.iter().filter(|it| Family::of(it.addr()) == family);
        addresses.filter(|it| !is_link_local(&it.addr())).map(|it| (it.trunc(), interface.index))
    });
    let subnets: Vec<(IpNet, u32)> = subnets.collect();
    let is_all_translated =
        !subnets.is_empty() && subnets.iter().all(|&(net, on)| connections.includes(net, on));
    (is_all_translated || by_nat.any(|(_, it)| it.selector.selects_all())).then_some(Translated {
        family,
        gateway,
        connections,
    })
}

/// Whether it is a bridge of containers or virtual machines. Their NAT does not make a host a NAT router.
fn holds_only_guests(interface: &Interface, kernel: &KernelState) -> bool {
    let is_guest = |it: &Interface| matches!(it.kind, InterfaceKind::Veth | InterfaceKind::Tun);
    interface.kind == InterfaceKind::Bridge && kernel.members_of(interface.index).all(is_guest)
}

/// Keeps the packets of a family that a link moves by connection off its other backups. Returns the uplinks, by index.
pub(super) fn settle(
    links: &mut [PlannedLink],
    paths: &mut [PlannedPath],
    (config, kernel): (&Config, &KernelState),
    problems: &mut Problems,
) -> BTreeMap<u32, PlannedUplink> {
    let (mut uplinks, mut gateways) = (BTreeMap::new(), BTreeMap::new());
    let uplink = |ifindex: u32, ports: &[String]| {
        let name = kernel.interface(ifindex).map_or("", |it| &it.name);
        let link = config.links.iter().find(|link| kernel.is_same_interface(&link.interface, name));
        let capacity_in = link.and_then(|link| link.capacity_in).or_else(|| kernel.speed_of(ifindex));
        (ifindex, PlannedUplink { ports: ports.to_vec(), capacity_in: capacity_in.unwrap_or_default() })
    };
    for link in links {
        let mut own: Vec<_> =
            paths.iter_mut().filter(|path| path.config.protects == link.interface).collect();
        for path in own.iter_mut().filter(|path| !path.translated.is_empty()) {
            let (Some(from), Some(onto)) = (link.ifindex, path.ifindex) else { continue };
            let has_other_gateway = path
                .translated
                .iter()
                .any(|it| *gateways.entry((onto, it.family)).or_insert(it.gateway) != it.gateway);
            let new = [from, onto].iter().filter(|it| !uplinks.contains_key(*it)).count();
            let refusal = match rule_with_own_marks(kernel) {
                Some(rule) => {
                    Some(format!("{rule} tests the bits {MARK_MASK:#x} of the mark, which tte needs"))
                }
                None if has_other_gateway => {
                    Some("another backup has another gateway on its interface".to_owned())
                }
                None if uplinks.len() + new > MAX_UPLINKS => {
                    Some(format!("there are over {MAX_UPLINKS} uplinks"))
                }
                None => None,
            };
            link.translated.extend(path.translated.iter().map(|it| it.family));
            match refusal {
                Some(refusal) => {
                    problems
                        .warnings
                        .push(path.config.error(format!("not used, because {refusal}")).to_string());
                    (path.translated, path.unusable) = (Vec::new(), Some(refusal));
                }
                None => uplinks.extend([uplink(from, &link.ports), uplink(onto, &path.ports)]),
            }
        }
        let providers: Vec<_> =
            own.iter().filter(|it| !it.translated.is_empty()).map(|it| it.ifindex).collect();
        for path in own {
            // A provider that gives one IPv4 address takes only the IPv6 sources from its own prefix.
            let is_barred = |family: &Family| {
                (link.translated.contains(family) || providers.contains(&path.ifindex))
                    && path.translated.iter().all(|it| it.family != *family)
            };
            path.barred = Family::ALL.into_iter().filter(is_barred).collect();
            describe(path, kernel, problems);
        }
    }
    uplinks
}

fn rule_with_own_marks(kernel: &KernelState) -> Option<String> {
    let selects_slot = |value: u32, mask: u32| {
        value & MARK_MASK != 0 && Slot::all().any(|slot| (slot.mark() ^ value) & mask & !FORCED == 0)
    };
    kernel
        .rules
        .iter()
        .find(|rule| rule.mark.is_some_and(|it| selects_slot(it.value, it.mask)))
        .map(ToString::to_string)
}

fn describe(path: &mut PlannedPath, kernel: &KernelState, problems: &mut Problems) {
    let (link, backup) = (&path.config.protects, &path.sourced.path.interface);
    let mut notes = Vec::new();
    for Translated { family, connections, .. } in &path.translated {
        let sources =
            connections.sources.iter().filter(|it| it.prefix_len() > 0).map(|it| format!(" from {it}"));
        let sources = sources.collect::<Vec<_>>().join(" and");
        notes.push(format!(
            "behind NAT, {backup} takes new {family} connections{sources}, for uploads and downloads"
        ));
        for Distinction { selector, cause } in &connections.staying {
            let traffic = selector.describe(*family, &kernel.interfaces);
            notes.push(format!("{traffic} stays on {link}, because {cause}"));
        }
    }
    let keeps_all = |it: &&Distinction| {
        Selector { origin: None, ..it.selector.clone() }.selects_all()
            && !matches!(it.selector.origin, Some(Origin::Interface(_)))
    };
    let causes: Option<Vec<_>> =
        path.translated.iter().map(|it| it.connections.staying.iter().find(keeps_all)).collect();
    if let Some(Distinction { cause, .. }) = causes.and_then(|all| all.first().copied()) {
        let refusal = format!("not used, because {}", firewall::explain(cause));
        problems.warnings.push(path.config.error(&refusal).to_string());
        return path.unusable = Some(refusal);
    }
    let barred: Vec<_> = path.barred.iter().filter(|&&family| path.serves(family)).collect();
    let has_route = |family: &&Family| !kernel.routes.defaults(**family).is_empty();
    let why = |family: &Family| format!("no rule gives {family} connections an address of {backup}");
    if Family::ALL.iter().all(|family| path.barred.contains(family) || !path.serves(*family)) {
        path.unusable = path.unusable.take().or(barred.first().copied().map(why));
    }
    notes.extend(
        barred.into_iter().filter(has_route).map(|it| format!("{it} stays on {link}, because {}", why(it))),
    );
    problems.notes.extend(notes.iter().map(|note| path.config.error(note).to_string()));
}
