//! A router's physical ports, from either encoding, in its own LSPs or in those that speak for it.

use std::collections::BTreeMap;
use std::time::Duration;

use tte_core::topology::{Member, SharedPort};
use tte_core::units::Time;

use super::set::Set;
use super::{Network, Node};
use crate::isis::packet::{Neighbor, PortLoad, Tlv};
use crate::isis::{LIFETIME, NodeId, Stored};

pub(super) fn shared<'a>(node: &Node<'a>, network: &Network<'a>) -> Vec<SharedPort> {
    let mut ports = BTreeMap::new();
    let is_abandoned = |set: &Set<'a>| is_from_tte(set) && !node.vouches_for(set);
    let (abandoned, current): (Vec<_>, Vec<_>) = node.extended.iter().partition(|set| is_abandoned(set));
    // What a tte left behind still tells which links share a port, until a successor speaks.
    let abandoned = abandoned.into_iter().filter(|_| !current.iter().any(|set| is_from_tte(set)));
    for set in abandoned.chain(current.iter().copied()).chain([&node.own]) {
        collect(&mut ports, set, is_abandoned(set), network);
    }
    ports.into_values().collect()
}

/// RFC 5311 forbids the overload bit in an extended LSP. tte sets it, being a system of its own.
fn is_from_tte(set: &Set<'_>) -> bool {
    set.alias().is_some() && set.first().overload
}

fn collect(ports: &mut BTreeMap<u32, SharedPort>, set: &Set<'_>, abandoned: bool, network: &Network<'_>) {
    let mut add = |id: u32, load: PortLoad, source: &Stored, member: Option<Member>| {
        let port = ports.entry(id).or_insert_with(|| SharedPort { id: Some(id), ..SharedPort::default() });
        port.capacity = load.max_bandwidth.unwrap_or(port.capacity);
        let heard = Some(measured_at(source, set));
        if load.utilized_bandwidth.is_some() && heard >= port.heard {
            (port.load, port.heard, port.abandoned) = (load.utilized_bandwidth, heard, abandoned);
            port.periodic = is_from_tte(set);
        }
        if let Some(member) = member.filter(|member| !port.members.contains(member)) {
            port.members.push(member);
        }
    };
    let member = |link: &Neighbor| Member {
        neighbor: network.id_of(link.id),
        local_id: link.attributes.ids.map(|ids| ids.local),
        addresses: link.attributes.local_addresses.clone(),
    };
    let by_id: BTreeMap<_, _> = set
        .tlvs()
        .flat_map(described_links)
        .filter_map(|link| Some(((link.attributes.ids?.local, link.id), link)))
        .collect();
    for (tlv, source) in set.sourced_tlvs() {
        if let Tlv::Port(port) = tlv {
            add(port.port.local, port.load, source, None);
            for &id in &port.members {
                let bare = || Member {
                    neighbor: network.id_of(port.neighbor),
                    local_id: Some(id),
                    addresses: Vec::new(),
                };
                // The sub-interfaces of a trunk lead to several neighbours, of which the TLV names one.
                let elsewhere = || {
                    let mut links = by_id.range((id, NodeId::default())..).take_while(|(key, _)| key.0 == id);
                    links.next().filter(|_| links.next().is_none()).map(|(_, link)| link)
                };
                let described = by_id.get(&(id, port.neighbor)).or_else(elsewhere).map(|link| member(link));
                add(port.port.local, port.load, source, Some(described.unwrap_or_else(bare)));
            }
        }
        for link in described_links(tlv) {
            link.attributes.port.inspect(|port| add(port.port, port.load, source, Some(member(link))));
        }
    }
}

fn described_links(tlv: &Tlv) -> &[Neighbor] {
    match tlv {
        Tlv::Neighbors { entries, .. } | Tlv::NeighborAttributes { entries, .. } => entries,
        _ => &[],
    }
}

/// The first copy of an LSP may have lain in the neighbour's database for long. Only tte's are known to have
/// started with a certain lifetime, which tells how long.
fn measured_at(source: &Stored, set: &Set<'_>) -> Time {
    let age = if source.is_update || !is_from_tte(set) {
        0
    } else {
        LIFETIME.saturating_sub(source.lsp.entry.lifetime)
    };
    Time::ZERO + (source.received - Time::ZERO).saturating_sub(Duration::from_secs(age.into()))
}
