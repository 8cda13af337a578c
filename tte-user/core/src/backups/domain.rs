//! The parts of a network within which routes follow shortest paths.

use std::net::Ipv4Addr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Adjacency, Attachment, Destinations, Exit, LocalInterface, attach};
use crate::topology::Topology;
use crate::units::RouterId;

/// A topology of IS-IS or an area of OSPF, with the destinations that one router reaches by its shortest paths.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Domain {
    pub topology: Arc<Topology>,
    /// That router.
    pub source: RouterId,
    pub destinations: Arc<Destinations>,
    /// For each address family that it routes, whether that is IPv6.
    pub families: &'static [bool],
    pub area: Option<Ipv4Addr>,
    /// The router's neighbours, if its routing daemon lists them. Otherwise they are told from the topology.
    pub adjacencies: Option<Vec<Adjacency>>,
}

impl Domain {
    /// The domains of a network without areas. `ipv6` is the topology of IPv6 if that has its own, with the same routers
    /// and ports (RFC 5120).
    pub fn whole(topology: &Arc<Topology>, ipv6: Option<&Arc<Topology>>, source: RouterId) -> Vec<Self> {
        let domain = |topology: &Arc<Topology>, families| Self {
            topology: Arc::clone(topology),
            source,
            destinations: Arc::new(Destinations::new(topology)),
            families,
            area: None,
            adjacencies: None,
        };
        match ipv6 {
            None => vec![domain(topology, &[false, true])],
            Some(ipv6) => vec![domain(topology, &[false]), domain(ipv6, &[true])],
        }
    }

    pub fn routes(&self, prefix: IpNet) -> bool {
        self.families.contains(&prefix.addr().is_ipv6())
    }

    /// Whether `other` is the same domain, perhaps at another time.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.families, self.area) == (other.families, other.area)
    }

    /// Whether nothing but the ports' loads differs.
    pub fn has_structure_of(&self, other: &Self) -> bool {
        self.is_same_as(other)
            && (self.source, &self.adjacencies) == (other.source, &other.adjacencies)
            && self.topology.has_structure_of(&other.topology)
            && self.destinations == other.destinations
    }

    /// The router's exits, each with its place on this machine where that can be told.
    pub fn exits(&self, interfaces: &[LocalInterface]) -> (Vec<Exit>, Vec<Option<Attachment>>) {
        let exits = Exit::all(&self.topology, self.source);
        let attachments = match &self.adjacencies {
            Some(adjacencies) => Adjacency::attach(adjacencies, &self.topology, &exits, interfaces),
            None => attach(&self.topology, &exits, interfaces),
        };
        (exits, attachments)
    }
}
