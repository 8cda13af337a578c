//! What is known of each router, link and port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};

use crate::flow::MAX_LABEL;
use crate::units::{PortId, Rate, RouterId};

/// A router, or the pseudonode that stands for a broadcast network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Router {
    /// What its source calls it, such as the system identifier `0000.0000.0001`. Unique in a topology.
    pub id: String,
    /// Its host name. This is a peer's text.
    pub name: Option<String>,
    /// Whether it refuses transit traffic (the overload bit).
    pub overloaded: bool,
    pub pseudonode: bool,
    /// Its router identifiers first, then other addresses of its own.
    pub addresses: Vec<IpAddr>,
    pub prefixes: Vec<Reach>,
    /// Its segment routing global block, in the order advertised.
    pub srgb: Vec<LabelRange>,
    pub locators: Vec<Locator>,
}

impl Router {
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), ..Self::default() }
    }

    /// Its name for people: the host name, or else the identifier.
    pub fn label(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.id)
    }

    /// The label by which this router knows `sid` (RFC 8660 section 2.4), if its block is large enough.
    pub fn label_for(&self, sid: Sid) -> Option<u32> {
        let mut index = match sid {
            Sid::Label(label) => return Some(label),
            Sid::Index(index) => index,
        };
        for range in &self.srgb {
            match index.checked_sub(range.size) {
                Some(rest) => index = rest,
                None => return range.first.checked_add(index).filter(|&label| label <= MAX_LABEL),
            }
        }
        None
    }

    /// The SR-MPLS segment that leads to this router.
    pub fn node_sid(&self) -> Option<PrefixSid> {
        self.prefixes.iter().filter_map(|reach| reach.sid).find(|sid| sid.node)
    }

    /// The SRv6 segment that leads to this router.
    pub fn end_sid(&self) -> Option<Ipv6Addr> {
        self.locators.iter().find_map(|locator| locator.end_sids.first().copied())
    }
}

/// A prefix as one router advertises it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    pub prefix: IpNet,
    /// The cost from that router.
    pub metric: u32,
    /// Its segment for shortest paths (algorithm 0).
    pub sid: Option<PrefixSid>,
}

/// A prefix segment (RFC 8667 section 2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixSid {
    pub sid: Sid,
    /// Whether it names the router itself (the N flag).
    pub node: bool,
    /// Whether the hop before must keep the label (the P flag).
    pub no_php: bool,
    /// Whether the hop before must swap it for explicit null (the E flag).
    pub explicit_null: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sid {
    /// An offset into the global block of whichever router reads it.
    Index(u32),
    Label(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LabelRange {
    pub first: u32,
    pub size: u32,
}

/// An SRv6 locator (RFC 9352 section 7).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Locator {
    /// The prefix that holds the router's segments.
    pub prefix: Ipv6Net,
    /// The cost from that router.
    pub metric: u32,
    /// Its segments with an End behaviour.
    pub end_sids: Vec<Ipv6Addr>,
    /// A segment that decapsulates IPv4 into the main table: End with USD, End.DT4 or End.DT46 (RFC 8986).
    pub ipv4_exit: Option<Ipv6Addr>,
    /// The SID that ends a tunnel of IPv6: End with USD, End.DT6 or End.DT46.
    pub ipv6_exit: Option<Ipv6Addr>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Edge {
    pub from: RouterId,
    pub to: RouterId,
    pub metric: u32,
    /// Whether either direction has the protocol's highest metric, as during maintenance. Routing may still use the
    /// link as a last resort, but no backup does (RFC 5286 section 3.5).
    pub costed_out: bool,
    /// The metric for traffic engineering, if it has one of its own.
    pub te_metric: Option<u32>,
    /// The OSPF area that it is in.
    pub area: Option<Ipv4Addr>,
    /// The port of `from` that carries it, if known. Edges of a pseudonode have none.
    pub port: Option<PortId>,
    /// The link local identifier (RFC 5307 section 1.1).
    pub local_id: Option<u32>,
    pub remote_id: Option<u32>,
    /// The interface addresses of `from`.
    pub local_addresses: Vec<IpAddr>,
    /// The interface addresses of `to`.
    pub remote_addresses: Vec<IpAddr>,
    /// The SR-MPLS segment by which `from` sends on it.
    pub adjacency_sid: Option<Sid>,
    /// The SRv6 segment by which `from` sends on it.
    pub end_x_sid: Option<Ipv6Addr>,
    /// Whether that segment can end a tunnel, as it has the USD flavour (RFC 8986 section 4.16.3).
    pub end_x_decapsulates: bool,
}

impl Edge {
    pub fn new(from: RouterId, to: RouterId, metric: u32) -> Self {
        Self { from, to, metric, ..Self::default() }
    }

    /// Whether `back`, which joins the same routers the other way, is known to be the other direction of this link.
    pub(super) fn is_paired_with(&self, back: &Self) -> bool {
        let names = |one: &Self, other: &Self| match one.remote_id.zip(other.local_id) {
            Some((named, id)) => named == id,
            None => one.remote_addresses.iter().any(|address| other.local_addresses.contains(address)),
        };
        names(self, back) || names(back, self)
    }
}

/// The sending side of a physical port. Several edges of its router may share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port {
    pub router: RouterId,
    /// The identifier that its router advertises. A link that is taken to be its own port has none.
    pub id: Option<u32>,
    /// Zero if unknown.
    pub capacity: Rate,
    /// Its load as last advertised.
    pub load: Option<Rate>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_runs_through_the_ranges_of_the_global_block() {
        let srgb = vec![LabelRange { first: 100, size: 2 }, LabelRange { first: 500, size: 1 }];
        let router = Router { srgb, ..Router::new("a") };
        let labels = [0, 1, 2, 3].map(|index| router.label_for(Sid::Index(index)));
        assert_eq!(labels, [Some(100), Some(101), Some(500), None]);
    }
}
