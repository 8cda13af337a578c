//! Records, in the terms of the shared model.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use tte_core::config::RemotePort;
use tte_core::topology::{Advertised, AdvertisedLink, Edge, Learnt, PrefixSid, Reach, Router, UnusedLink};
use tte_core::units::RouterId;

use super::domain::Class;
use super::{Attribute, Link, Object, Protocol, Record, TOPOLOGY_MASK};
use crate::isis::packet::{self as isis, IPV6_TOPOLOGY, STANDARD_TOPOLOGY};
use crate::segments::{self, SHORTEST_PATH};

const OVERLOAD: u8 = 0x80;
const ATTACHED: u8 = 0x40;
const TOPOLOGY_OVERLOAD: u16 = 0x8000;
const LOCATOR_DOWN: u8 = 0x80;

/// The routers of the domains that are used.
#[derive(Default)]
pub(super) struct Network<'a> {
    ids: BTreeMap<&'a str, RouterId>,
    all: Vec<Advertised>,
    unused: Vec<UnusedLink>,
}

impl<'a> Network<'a> {
    pub fn has(&self, id: &str) -> bool {
        self.ids.contains_key(id)
    }

    /// Adds a domain. `records` name only its `nodes`. In `level_one`, attached routers stand for a default route.
    pub fn add(&mut self, nodes: &BTreeMap<&'a str, bool>, records: &[&Record], level_one: bool) {
        for (&id, &pseudonode) in nodes {
            self.ids.insert(id, RouterId::from_index(self.all.len()));
            self.all.push(Advertised {
                router: Router { pseudonode, ..Router::new(id) },
                ..Advertised::default()
            });
        }
        let mut segments: BTreeMap<&str, Vec<(u16, Ipv6Addr)>> = BTreeMap::new();
        for Record { nlri, attribute, .. } in records {
            if let (Object::Segment(sid), Some(behavior)) = (&nlri.object, attribute.behavior) {
                segments.entry(&nlri.node.id).or_default().push((behavior.code, *sid));
            }
        }
        for record in
            records.iter().filter(|it| matches!(it.nlri.topology, STANDARD_TOPOLOGY | IPV6_TOPOLOGY))
        {
            let id = record.nlri.node.id.as_str();
            let from = self.ids[id];
            match &record.nlri.object {
                Object::Node => describe(&mut self.all[from.index()], &record.attribute, level_one),
                Object::Link(link) => self.add_link(from, link, record),
                Object::Prefix(_) => {
                    add_prefix(
                        &mut self.all[from.index()],
                        record,
                        segments.get(id).map_or(&[], Vec::as_slice),
                    );
                }
                Object::Segment(_) => {}
            }
        }
    }

    pub fn assemble(mut self, own: Option<&str>, declared: &[RemotePort]) -> Learnt {
        for Advertised { router, links, ipv6, .. } in &mut self.all {
            // An OSPF router's identifier is an address too.
            let id = router.id.parse().ok().filter(|id| !router.addresses.contains(id));
            router.addresses.extend(id);
            // A LAN's links hold in every topology (RFC 5120 section 3).
            if router.pseudonode && ipv6.is_none() {
                ipv6.get_or_insert_default().links.clone_from(links);
            }
        }
        let mut learnt = Learnt::assemble(self.all, own.and_then(|id| self.ids.get(id).copied()), declared);
        learnt.unused.extend(self.unused);
        learnt
    }

    fn add_link(&mut self, from: RouterId, link: &Link, record: &Record) {
        let (advertised, is_ipv6) = (&mut self.all[from.index()], record.nlri.topology == IPV6_TOPOLOGY);
        let metric = record.attribute.metric.or(advertised.router.pseudonode.then_some(0));
        match metric.filter(|&metric| metric < isis::Neighbor::UNUSABLE_METRIC) {
            Some(metric) => {
                let edge = Edge::new(from, self.ids[link.remote.id.as_str()], metric);
                let links = if is_ipv6 {
                    &mut advertised.ipv6.get_or_insert_default().links
                } else {
                    &mut advertised.links
                };
                links.push(advertised_link(edge, link, record));
            }
            None if is_ipv6 => {}
            None => {
                self.unused.push(UnusedLink { from, to: link.remote.id.clone(), metric: metric.unwrap_or(0) })
            }
        }
    }
}

fn describe(advertised: &mut Advertised, attribute: &Attribute, level_one: bool) {
    let Advertised { router, ipv6, .. } = advertised;
    router.name.clone_from(&attribute.name);
    router.overloaded = attribute.flags & OVERLOAD != 0 && !router.pseudonode;
    router.addresses.clone_from(&attribute.router_ids);
    router.srgb.clone_from(&attribute.global_block);
    if let Some(flags) = attribute.topologies.iter().find(|&it| it & TOPOLOGY_MASK == IPV6_TOPOLOGY) {
        ipv6.get_or_insert_default().overloaded = flags & TOPOLOGY_OVERLOAD != 0;
    }
    if level_one && attribute.flags & (ATTACHED | OVERLOAD) == ATTACHED {
        let [v4, v6] = [Ipv4Net::default().into(), Ipv6Net::default().into()].map(|prefix| Reach {
            prefix,
            metric: 0,
            sid: None,
        });
        router.prefixes.extend([v4, v6]);
        ipv6.iter_mut().for_each(|ipv6| ipv6.prefixes.push(v6));
    }
}

fn advertised_link(edge: Edge, link: &Link, record: &Record) -> AdvertisedLink {
    let Record { nlri, attribute, heard } = record;
    // The flags for IPv6 and for a set of links (RFC 8667 section 2.2.1, RFC 8665 section 6.1).
    let (for_ipv6, for_set) = if nlri.protocol.is_ospf() { (0, 0x10) } else { (0x80, 0x08) };
    let labels = attribute.sids.iter().filter(|sid| sid.flags & for_set == 0);
    let label = labels.min_by_key(|sid| (sid.flags & for_ipv6 != 0) != (nlri.topology == IPV6_TOPOLOGY));
    let (end_x_sid, end_x_decapsulates) =
        segments::end_x(attribute.end_x_sids.iter().map(|&(it, sid)| (it.code, it.algorithm, sid)));
    let highest = match nlri.protocol.is_ospf() {
        true => u16::MAX.into(),
        false if attribute.is_narrow => isis::Neighbor::MAX_NARROW_METRIC,
        false => isis::Neighbor::MAX_METRIC,
    };
    let (local_id, remote_id) = link.ids.or(attribute.link_ids).unwrap_or_default();
    let edge = Edge {
        local_id: Some(local_id).filter(|&id| id != 0),
        remote_id: Some(remote_id).filter(|&id| id != 0),
        local_addresses: link.local_addresses.clone(),
        remote_addresses: link.remote_addresses.clone(),
        adjacency_sid: label.map(|label| label.sid),
        end_x_sid,
        end_x_decapsulates,
        costed_out: edge.metric == highest,
        te_metric: attribute.te_metric,
        ..edge
    };
    let unavailable =
        attribute.max_bandwidth.zip(attribute.available_bandwidth).map(|(max, free)| max - free);
    let load = attribute.utilized_bandwidth.or(unavailable);
    AdvertisedLink { edge, port_id: None, capacity: attribute.max_bandwidth, load, heard: *heard }
}

fn add_prefix(advertised: &mut Advertised, record: &Record, sids: &[(u16, Ipv6Addr)]) {
    let Some((prefix, class)) = Class::of(record) else { return };
    let (prefixes, locators) = if record.nlri.topology == IPV6_TOPOLOGY {
        let ipv6 = advertised.ipv6.get_or_insert_default();
        (&mut ipv6.prefixes, &mut ipv6.locators)
    } else {
        (&mut advertised.router.prefixes, &mut advertised.router.locators)
    };
    // Without a metric it is not reachable (RFC 9552 section 5.3.3.4).
    let metric = record.attribute.metric.filter(|&metric| metric <= isis::Prefix::MAX_METRIC);
    let is_own_host = class == Class::Native && prefix.prefix_len() == prefix.max_prefix_len();
    prefixes.extend(metric.map(|metric| Reach { prefix, metric, sid: prefix_sid(record, is_own_host) }));
    if let (IpNet::V6(prefix), Some((flags, algorithm, metric)), Class::Native) =
        (prefix, record.attribute.locator, class)
        && SHORTEST_PATH.contains(&algorithm)
        && flags & LOCATOR_DOWN == 0
    {
        locators.push(segments::locator(prefix, metric, sids));
    }
}

/// The flags are those of RFC 8667 section 2.1, or of RFC 8665 section 5 with RFC 7684 or RFC 8362.
fn prefix_sid(record: &Record, is_own_host: bool) -> Option<PrefixSid> {
    let Record { nlri, attribute, .. } = record;
    let sid = attribute.sids.iter().find(|sid| sid.algorithm == SHORTEST_PATH[0])?;
    let has = |flag: u8| sid.flags & flag != 0;
    let says_node = |flag: u8| attribute.prefix_flags.is_none_or(|flags| flags & flag != 0);
    let (node, no_php) = match nlri.protocol {
        Protocol::Ospfv2 => (says_node(0x40), has(0x40)),
        Protocol::Ospfv3 => (says_node(0x20), has(0x40)),
        _ => (has(0x40) && !has(0x80), has(0x20)),
    };
    Some(PrefixSid { sid: sid.sid, node: node && is_own_host, no_php, explicit_null: has(0x10) })
}
