//! Which areas and levels make the topology, and which of their prefixes are reached by their paths.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use tte_core::config::RemotePort;
use tte_core::topology::Learnt;

use super::router::Network;
use super::{Nlri, Object, Protocol, Record};

/// The IGP flag of an IS-IS prefix that was leaked from level 2.
const DOWN: u8 = 0x80;

/// How to look at the records.
#[derive(Clone, Copy, Debug, Default)]
pub struct View<'a> {
    /// The identifier or host name of the router whose routes matter.
    pub router: Option<&'a str>,
    /// Failing that, this router is the node that has the most of these addresses.
    pub addresses: &'a [IpAddr],
    /// Ports of routers that do not advertise them.
    pub declared: &'a [RemotePort],
}

/// What shortest paths are computed in: a level of IS-IS or an area of OSPF. The backbone sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    protocol: Protocol,
    area: Option<Ipv4Addr>,
    instance: u64,
}

#[derive(Default)]
struct Domain<'a> {
    /// Each node's identifier, and whether it is a pseudonode.
    nodes: BTreeMap<&'a str, bool>,
    linked: BTreeSet<&'a str>,
    records: Vec<&'a Record>,
}

/// How a prefix was learnt, the preferred first (RFC 2328 section 11, RFC 5302 section 3.3).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    Native,
    Leaked,
    External1,
    /// The lowest metric wins, whatever the distance.
    External2(u32),
}

impl Class {
    pub fn of(record: &Record) -> Option<(IpNet, Self)> {
        let Object::Prefix(prefix) = record.nlri.object else { return None };
        let class = match prefix.ospf_route_type {
            Some(2) => Self::Leaked,
            Some(3 | 5) => Self::External1,
            Some(4 | 6) => Self::External2(record.attribute.metric?),
            _ if record.attribute.flags & DOWN != 0 => Self::Leaked,
            _ => Self::Native,
        };
        Some((prefix.prefix, class))
    }
}

impl View<'_> {
    /// The topology, and the identifier of this router in it. Of records with one identity, the newest counts.
    pub fn learn<'a>(&self, records: impl Iterator<Item = &'a Record>) -> (Learnt, Option<String>) {
        let mut newest: BTreeMap<&Nlri, &Record> = BTreeMap::new();
        for record in records {
            let known = newest.entry(&record.nlri).or_insert(record);
            *known = if record.heard > known.heard { record } else { known };
        }
        let own = self.own(newest.values().copied());
        let (domains, external) = divide(newest.into_values());
        let takes_part = |domain: &Domain<'_>| own.is_some_and(|own| domain.linked.contains(own));
        let mut ranked: Vec<_> = domains.iter().collect();
        ranked.sort_by_key(|(key, domain)| (Reverse(takes_part(domain)), **key));

        let mut network = Network::default();
        for &(key, domain) in &ranked {
            // Shortest paths must not cross from one into another at a router that is in both.
            if domain.nodes.keys().any(|id| network.has(id)) {
                continue;
            }
            let is_sibling = |other: &Key| other != key && other.instance == key.instance;
            let siblings = ranked
                .iter()
                .filter(|(other, its)| is_sibling(other) && takes_part(domain) && takes_part(its));
            let elsewhere = siblings.flat_map(|(_, its)| &its.records).filter_map(|record| Class::of(record));
            let elsewhere = elsewhere.filter(|(_, class)| *class == Class::Native).map(|(prefix, _)| prefix);
            let external = external
                .iter()
                .filter(|it| (it.nlri.protocol, it.nlri.instance) == (key.protocol, key.instance));
            let records = usable(domain, external.copied(), elsewhere.collect());
            network.add(&domain.nodes, &records, key.protocol == Protocol::IsisLevel1);
        }
        (network.assemble(own, self.declared), own.map(String::from))
    }

    fn own<'a>(&self, records: impl Iterator<Item = &'a Record>) -> Option<&'a str> {
        let mut votes: BTreeMap<&str, usize> = BTreeMap::new();
        for Record { nlri, attribute, .. } in records.filter(|record| !record.nlri.node.pseudonode) {
            let is_own = match (self.router, &nlri.object) {
                (Some(router), _) => [Some(&nlri.node.id), attribute.name.as_ref()]
                    .iter()
                    .flatten()
                    .any(|it| it.eq_ignore_ascii_case(router)),
                (None, Object::Link(link)) => {
                    link.local_addresses.iter().any(|it| self.addresses.contains(it))
                }
                (None, Object::Node) => {
                    let id = nlri.node.id.parse().ok();
                    attribute.router_ids.iter().chain(&id).any(|it| self.addresses.contains(it))
                }
                (None, _) => false,
            };
            if is_own {
                *votes.entry(&nlri.node.id).or_default() += 1;
            }
        }
        votes.into_iter().max_by_key(|&(_, count)| count).map(|(id, _)| id)
    }
}

/// The domains, and the external prefixes of OSPF, which belong to every area.
fn divide<'a>(records: impl Iterator<Item = &'a Record>) -> (BTreeMap<Key, Domain<'a>>, Vec<&'a Record>) {
    let (mut domains, mut external) = (BTreeMap::<Key, Domain<'_>>::new(), Vec::new());
    for record in records {
        let Nlri { protocol, instance, ref node, ref object, .. } = record.nlri;
        if node.area.is_none() && Class::of(record).is_some_and(|(_, class)| class >= Class::External1) {
            external.push(record);
            continue;
        }
        // A node without an area, such as that of an external prefix, must not outrank the backbone.
        let area = Some(node.area.unwrap_or(Ipv4Addr::BROADCAST)).filter(|_| protocol.is_ospf());
        let domain = domains.entry(Key { protocol, area, instance }).or_default();
        domain.nodes.insert(&node.id, node.pseudonode);
        if let Object::Link(link) = object {
            domain.nodes.insert(&link.remote.id, link.remote.pseudonode);
            domain.linked.insert(&node.id);
        }
        domain.records.push(record);
    }
    (domains, external)
}

/// The records of `domain`, less the prefixes whose routes its shortest paths do not tell: those of `elsewhere`,
/// those that a better class outranks, and those whose traffic goes to a router outside.
fn usable<'a>(
    domain: &Domain<'a>,
    external: impl Iterator<Item = &'a Record>,
    elsewhere: BTreeSet<IpNet>,
) -> Vec<&'a Record> {
    let mut records: Vec<_> = domain.records.iter().copied().chain(external).collect();
    let mut best: BTreeMap<IpNet, (Class, Reverse<bool>)> = BTreeMap::new();
    for (record, (prefix, class)) in records.iter().filter_map(|record| Some((record, Class::of(record)?))) {
        let leaves = record.attribute.forwarded || !domain.nodes.contains_key(record.nlri.node.id.as_str());
        let rank = (class, Reverse(leaves));
        best.entry(prefix).and_modify(|best| *best = rank.min(*best)).or_insert(rank);
    }
    records.retain(|record| match Class::of(record) {
        Some((prefix, class)) => best[&prefix] == (class, Reverse(false)) && !elsewhere.contains(&prefix),
        None => !matches!(record.nlri.object, Object::Prefix(_)),
    });
    records
}
