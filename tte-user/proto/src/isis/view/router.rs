//! One node's LSPs, in the terms of the shared model.

use std::collections::BTreeMap;
use std::iter;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use tte_core::topology::{
    Advertised, AdvertisedIpv6, AdvertisedLink, Edge, Locator, PrefixSid, Reach, Router, UnusedLink,
};
use tte_core::units::RouterId;

use super::level::Filter;
use super::set::{Entry, Set};
use super::{Network, Node, ports};
use crate::isis::packet::{IPV6_TOPOLOGY, MultiTopology, Neighbor, Prefix, STANDARD_TOPOLOGY, Tlv};
use crate::segments::{self, SHORTEST_PATH};

pub(super) fn advertised<'a>(
    node: &Node<'a>,
    network: &Network<'a>,
    filter: &Filter,
    unused: &mut Vec<UnusedLink>,
) -> Advertised {
    let pseudonode = node.own.node().is_pseudonode();
    let (mut links, mut ipv6_links) = (Vec::new(), Vec::new());
    for entry in network.links(node) {
        let to =
            network.id_of(entry.neighbor.id).filter(|_| entry.neighbor.metric != Neighbor::UNUSABLE_METRIC);
        match (entry.topology, to) {
            (STANDARD_TOPOLOGY, Some(to)) => links.push(link(node.id, to, &entry)),
            (STANDARD_TOPOLOGY, None) => unused.push(node.unused(&entry)),
            (IPV6_TOPOLOGY, Some(to)) => ipv6_links.push(link(node.id, to, &entry)),
            _ => {}
        }
    }
    // A LAN's links hold in every topology (RFC 5120 section 3).
    let ipv6 = match ipv6_membership(&node.own) {
        _ if pseudonode => Some(AdvertisedIpv6 { links: links.clone(), ..AdvertisedIpv6::default() }),
        membership => membership.map(|MultiTopology { overload, .. }| AdvertisedIpv6 {
            overloaded: overload,
            prefixes: prefixes(node, IPV6_TOPOLOGY, filter),
            locators: locators(&node.own, IPV6_TOPOLOGY),
            links: ipv6_links,
        }),
    };
    let mut router = Router {
        overloaded: node.own.first().overload && !pseudonode,
        pseudonode,
        prefixes: prefixes(node, STANDARD_TOPOLOGY, filter),
        locators: locators(&node.own, STANDARD_TOPOLOGY),
        ..Router::new(node.own.node().topology_id())
    };
    node.own.tlvs().for_each(|tlv| describe(&mut router, tlv));
    Advertised { router, links, ports: ports::shared(node, network), ipv6 }
}

fn describe(router: &mut Router, tlv: &Tlv) {
    match tlv {
        Tlv::Hostname(name) if !name.is_empty() => {
            router.name.get_or_insert_with(|| String::from_utf8_lossy(name).into_owned());
        }
        Tlv::RouterId(id) => {
            router.addresses.retain(|address| address != id);
            router.addresses.insert(0, (*id).into());
        }
        Tlv::Ipv4Addresses(addresses) => add_addresses(router, addresses),
        Tlv::Ipv6Addresses(addresses) => add_addresses(router, addresses),
        Tlv::Capability(capability) if !capability.leaked && router.srgb.is_empty() => {
            router.srgb.clone_from(&capability.global_block);
        }
        _ => {}
    }
}

fn add_addresses(router: &mut Router, addresses: &[impl Copy + Into<IpAddr>]) {
    for address in addresses.iter().map(|&address| address.into()) {
        if !router.addresses.contains(&address) {
            router.addresses.push(address);
        }
    }
}

fn ipv6_membership(set: &Set<'_>) -> Option<MultiTopology> {
    let lists = set
        .first()
        .tlvs
        .iter()
        .filter_map(|tlv| if let Tlv::Topologies(list) = tlv { Some(list) } else { None });
    lists.flatten().copied().find(|topology| topology.id == IPV6_TOPOLOGY)
}

fn link(from: RouterId, to: RouterId, entry: &Entry<'_>) -> AdvertisedLink {
    let attributes = &entry.neighbor.attributes;
    // A segment that a LAN or a set of links shares does not name this edge.
    let labels = attributes.adjacency_sids.iter().filter(|sid| sid.neighbor.is_none() && !sid.set);
    let segments = attributes.end_x_sids.iter().filter(|sid| sid.neighbor.is_none());
    let (end_x_sid, end_x_decapsulates) =
        segments::end_x(segments.map(|it| (it.end.behavior, it.algorithm, it.end.sid)));
    let edge = Edge {
        costed_out: entry.costed_out,
        te_metric: attributes.te_metric,
        local_id: attributes.ids.map(|ids| ids.local).filter(|&id| id != 0),
        remote_id: attributes.ids.map(|ids| ids.remote).filter(|&id| id != 0),
        local_addresses: attributes.local_addresses.clone(),
        remote_addresses: attributes.remote_addresses.clone(),
        adjacency_sid: labels
            .min_by_key(|sid| sid.ipv6 != (entry.topology == IPV6_TOPOLOGY))
            .map(|sid| sid.sid),
        end_x_sid,
        end_x_decapsulates,
        ..Edge::new(from, to, entry.neighbor.metric)
    };
    let unavailable =
        attributes.max_bandwidth.zip(attributes.available_bandwidth).map(|(max, free)| max - free);
    let load = attributes.utilized_bandwidth.or(unavailable);
    let port_id = attributes.port.map(|port| port.port);
    AdvertisedLink { edge, port_id, capacity: attributes.max_bandwidth, load, heard: entry.source.received }
}

/// Each prefix once for each of its metrics, in order, so that moving one between fragments changes nothing. A subnet
/// that is also redistributed has two: routing takes the lower, and that of its link tells which link it is on.
fn prefixes(node: &Node<'_>, topology: u16, filter: &Filter) -> Vec<Reach> {
    let sets = iter::once(&node.own).chain(node.extended.iter().filter(|set| node.vouches_for(set)));
    let advertised =
        sets.flat_map(Set::prefixes).filter(|&(its, _)| its == topology).map(|(_, prefix)| prefix);
    let first = node.own.first();
    let defaults = [Ipv4Net::default().into(), Ipv6Net::default().into()]
        .map(|prefix| Prefix { prefix, ..Prefix::default() });
    let implied = defaults.iter().filter(|default| {
        filter.implies_default
            && first.attached
            && !first.overload
            && (topology == STANDARD_TOPOLOGY || matches!(default.prefix, IpNet::V6(_)))
    });
    let mut unique = BTreeMap::new();
    for prefix in advertised.filter(|prefix| filter.keeps(prefix)) {
        let reach = reach(prefix);
        let known = unique.entry((reach.prefix, reach.metric)).or_insert(reach);
        known.sid = known.sid.or(reach.sid);
    }
    for default in implied {
        if unique.keys().all(|&(prefix, _)| prefix != default.prefix) {
            unique.insert((default.prefix, default.metric), reach(default));
        }
    }
    unique.into_values().collect()
}

fn reach(prefix: &Prefix) -> Reach {
    let sid = prefix.sids.iter().find(|sid| sid.algorithm == SHORTEST_PATH[0]).map(|sid| PrefixSid {
        sid: sid.sid,
        // A host prefix of another level names some other router (RFC 8667 section 2.1.1.2).
        node: sid.node && !sid.readvertised && prefix.prefix.prefix_len() == prefix.prefix.max_prefix_len(),
        no_php: sid.no_php,
        explicit_null: sid.explicit_null,
    });
    Reach { prefix: prefix.prefix, metric: prefix.metric, sid }
}

fn locators(set: &Set<'_>, wanted: u16) -> Vec<Locator> {
    let entries = set.tlvs().filter_map(|tlv| match tlv {
        Tlv::Locators { topology, entries } if *topology == wanted => Some(entries),
        _ => None,
    });
    let usable =
        entries.flatten().filter(|locator| SHORTEST_PATH.contains(&locator.algorithm) && !locator.down);
    usable
        .filter_map(|locator| {
            let IpNet::V6(prefix) = locator.prefix else { return None };
            let sids: Vec<_> = locator.sids.iter().map(|end| (end.behavior, end.sid)).collect();
            Some(segments::locator(prefix, locator.metric, &sids))
        })
        .collect()
}
