//! Enough of ospfd's database to tell where a backup ends, and how far that is from a prefix of its area.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use ipnet::IpNet;
use serde::Deserialize;
use tte_core::backups::{LocalInterface, Survey};
use tte_core::topology::{
    Advertised, AdvertisedLink, Edge, LabelRange, Learnt, PrefixSid, Reach, Router, Sid,
};
use tte_core::units::RouterId;

use super::vty::Vty;

/// An LSA of this age is being flushed (RFC 2328 appendix B).
const MAX_AGE: u32 = 3600;

/// The router LSAs of each area, and the segments of each router.
#[derive(Default, PartialEq)]
pub struct Ospf {
    database: Database,
    segments: Segments,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(default, rename_all = "camelCase")]
struct Database {
    router_id: String,
    router_link_states: Areas,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(default)]
struct Areas {
    areas: BTreeMap<String, Vec<Lsa>>,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(default, rename_all = "camelCase")]
struct Lsa {
    lsa_age: u32,
    advertising_router: String,
    router_links: BTreeMap<String, Link>,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(default, rename_all = "camelCase")]
struct Link {
    neighbor_router_id: Option<String>,
    designated_router_address: Option<Ipv4Addr>,
    router_interface_address: Option<IpAddr>,
    network_address: Option<IpAddr>,
    network_mask: Option<IpAddr>,
    tos0_metric: u32,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(default, rename_all = "camelCase")]
struct Segments {
    sr_nodes: Vec<Node>,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(default, rename_all = "camelCase")]
struct Node {
    #[serde(rename = "routerID")]
    router_id: String,
    srgb_label: u32,
    srgb_size: u32,
    extended_prefix: Vec<Segment>,
    extended_link: Vec<Segment>,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(default)]
struct Segment {
    prefix: IpNet,
    sid: u32,
    nexthop: Option<IpAddr>,
}

impl Ospf {
    /// Asks ospfd.
    ///
    /// # Errors
    /// It does not answer, or not as expected.
    pub fn read(ospfd: &mut Vty) -> Result<Self> {
        let mut database: Database = ospfd.show("ip ospf database router")?;
        for lsas in database.router_link_states.areas.values_mut() {
            lsas.retain(|lsa| lsa.lsa_age < MAX_AGE);
            // Growing older is no change.
            lsas.iter_mut().for_each(|lsa| lsa.lsa_age = 0);
        }
        // Without Segment Routing, the answer is not JSON.
        Ok(Self { database, segments: ospfd.show("ip ospf database segment-routing").unwrap_or_default() })
    }

    /// One for each area.
    pub fn surveys(&self, interfaces: &[LocalInterface]) -> Vec<Survey> {
        let survey = |lsas: &Vec<Lsa>| {
            let topology = Learnt::assemble(self.routers(lsas), &[]).topology;
            let mut survey = Survey::new(&topology, topology.find(&self.database.router_id)?, interfaces);
            survey.add_adjacencies(self.segments.sr_nodes.iter().flat_map(|node| {
                node.extended_link.iter().filter_map(|link| Some((&*node.router_id, link.sid, link.nexthop?)))
            }));
            Some(survey)
        };
        self.database.router_link_states.areas.values().filter_map(survey).collect()
    }

    /// A broadcast network becomes a pseudonode that is joined to each router that names it.
    fn routers(&self, lsas: &[Lsa]) -> Vec<Advertised> {
        let lsas: BTreeMap<&str, &Lsa> = lsas.iter().map(|lsa| (&*lsa.advertising_router, lsa)).collect();
        let places: BTreeMap<&str, usize> = lsas.keys().copied().zip(0..).collect();
        let nodes: BTreeMap<&str, &Node> =
            self.segments.sr_nodes.iter().map(|it| (&*it.router_id, it)).collect();
        let advertised = |router| Advertised { router, ..Advertised::default() };
        let mut all: Vec<_> =
            lsas.iter().map(|(id, lsa)| advertised(lsa.router(nodes.get(id).copied()))).collect();
        let mut networks = BTreeMap::new();
        for (from, lsa) in lsas.values().enumerate() {
            for link in lsa.router_links.values() {
                let network = link.designated_router_address.map(|address| {
                    *networks.entry(address).or_insert_with(|| {
                        all.push(advertised(Router {
                            pseudonode: true,
                            ..Router::new(format!("network {address}"))
                        }));
                        all.len() - 1
                    })
                });
                let neighbour = link.neighbor_router_id.as_deref().and_then(|id| places.get(id).copied());
                let Some(to) = network.or(neighbour) else { continue };
                all[from].links.push(edge(from, to, link.tos0_metric, link.router_interface_address));
                all[to].links.extend(network.map(|_| edge(to, from, 0, None)));
            }
        }
        all
    }
}

impl Lsa {
    fn router(&self, node: Option<&Node>) -> Router {
        let stub = |link: &Link| {
            let prefix = IpNet::with_netmask(link.network_address?, link.network_mask?).ok()?;
            let segment = node.and_then(|node| node.extended_prefix.iter().find(|it| it.prefix == prefix));
            let sid = segment.map(|it| PrefixSid {
                sid: Sid::Index(it.sid),
                node: true,
                no_php: false,
                explicit_null: false,
            });
            Some(Reach { prefix, metric: link.tos0_metric, sid })
        };
        Router {
            prefixes: self.router_links.values().filter_map(stub).collect(),
            srgb: node
                .map(|node| LabelRange { first: node.srgb_label, size: node.srgb_size })
                .into_iter()
                .collect(),
            ..Router::new(&self.advertising_router)
        }
    }
}

fn edge(from: usize, to: usize, metric: u32, address: Option<IpAddr>) -> AdvertisedLink {
    let edge = Edge::new(RouterId::from_index(from), RouterId::from_index(to), metric);
    let edge = Edge { local_addresses: address.into_iter().collect(), ..edge };
    AdvertisedLink { edge, ..AdvertisedLink::default() }
}
