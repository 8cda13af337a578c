//! What a source of backups publishes: paths, and which traffic may take them.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv6Net};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::Gap;
use crate::control::{BackupSet, PortUse};
use crate::path::Path;
use crate::tunnel::Tunnel;
use crate::units::{PathId, Rate};

/// The paths of one source at one time. Identifiers of paths and ports are places in its own lists.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BackupTable {
    pub ports: Vec<TablePort>,
    pub paths: Vec<Candidate>,
    /// The prefixes whose routes it has an opinion on.
    pub listing: Arc<Listing>,
    /// By the index of the protected interface.
    pub entries: FxHashMap<(u32, Traffic), Vec<Entry>>,
    /// The protected interfaces that it could not place in its topology.
    pub unknown_links: Vec<u32>,
    /// Why traffic has no entry, where the reason is always the same.
    pub otherwise: Option<Gap>,
    /// The named paths that a listed prefix must keep off, since they end no closer to it.
    pub barred: FxHashMap<IpNet, Vec<PathId>>,
}

/// The prefixes that a source knows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listing {
    pub prefixes: FxHashSet<IpNet>,
    /// The SRv6 locators, sorted.
    pub locators: Vec<Ipv6Net>,
}

impl Listing {
    /// The packets of tunnels may follow a route inside a locator, so it must not pass for an ordinary one.
    pub fn is_in_locator(&self, prefix: IpNet) -> bool {
        matches!(prefix, IpNet::V6(net) if self.locator_of(net.addr()).is_some_and(|it| it.contains(&net)))
    }

    /// The locator that holds an SRv6 segment.
    pub fn locator_of(&self, segment: Ipv6Addr) -> Option<Ipv6Net> {
        let after = self.locators.partition_point(|locator| locator.addr() <= segment);
        self.locators[..after].last().copied().filter(|locator| locator.contains(&segment))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TablePort {
    /// This router's, under the interface with this index if that is known. The daemon measures it, so no path
    /// lists it.
    Local(Option<u32>),
    /// Another router's.
    Remote {
        /// It is the same in every table of the source.
        name: String,
        /// Zero if unknown.
        capacity: Rate,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub ifindex: u32,
    /// The neighbour's address, of either family.
    pub via: IpAddr,
}

impl NextHop {
    pub fn path(self, tunnel: Tunnel) -> Path {
        Path { interface: self.ifindex, via: self.via, tunnel }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    /// The index of the interface that it relieves.
    pub protects: u32,
    /// The name of the `[[backup]]` that asked for it, if one did. It then serves every flow in the scope of that
    /// backup without an entry, and keeps its traffic when its next hop or its tunnel changes.
    pub name: Option<String>,
    /// What it is called, if that backup has several paths.
    pub alias: Option<String>,
    /// Where it leaves this router, and in what.
    pub path: Path,
    pub kind: Kind,
    /// The router at which normal forwarding resumes, for people.
    pub end: Option<String>,
    /// The remote ports up to there.
    pub ports: Vec<PortUse>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Static,
    /// A neighbour takes the packet as it is (RFC 5286).
    Neighbour,
    /// One node segment (RFC 7490).
    RemoteLfa,
    /// Segments along the post-convergence path (RFC 9855).
    TiLfa,
    /// Adjacency segments along the ports with the most room.
    Residual,
    Frr,
    Pce,
    /// A next hop of the kernel's routes.
    Route,
    /// An external neighbour that has announced the prefix.
    Bgp,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Flows that a source cannot tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Traffic {
    /// Plain IP to a listed prefix.
    Listed(IpNet),
    /// Plain IP to any other, such as one from BGP.
    Unlisted {
        /// Otherwise IPv4.
        ipv6: bool,
    },
    /// IP whose route pushes labels, with the top one. `None` stands for any that has no entry of its own.
    Pushed(Option<u32>),
    /// An incoming label.
    Switched {
        /// The label.
        incoming: u32,
        /// The top one of those that replace it.
        outgoing: Option<u32>,
    },
}

/// The backups of some traffic on one interface.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    /// The gateways of the routes that it is meant for. Empty on a link that has only one neighbour.
    pub gateways: Vec<IpAddr>,
    pub offer: Result<Arc<BackupSet>, Gap>,
}

impl BackupTable {
    /// The indexes of the interfaces whose load matters to its paths.
    pub fn interfaces(&self) -> impl Iterator<Item = u32> + '_ {
        let of_port = |port: &TablePort| if let TablePort::Local(ifindex) = port { *ifindex } else { None };
        self.ports.iter().filter_map(of_port).chain(self.paths.iter().map(|it| it.path.interface))
    }

    /// Whether all that it says besides its listed prefixes is the same in `other`.
    pub fn differs_only_in_prefixes(&self, other: &Self) -> bool {
        let is_within = |one: &Self, other: &Self| {
            let mut unlisted =
                one.entries.iter().filter(|((_, traffic), _)| !matches!(traffic, Traffic::Listed(_)));
            unlisted.all(|(key, entries)| other.entries.get(key) == Some(entries))
        };
        (&self.ports, &self.paths, &self.listing.locators)
            == (&other.ports, &other.paths, &other.listing.locators)
            && (&self.unknown_links, self.otherwise) == (&other.unknown_links, other.otherwise)
            && is_within(self, other)
            && is_within(other, self)
    }

    /// The backups of traffic that the kernel sends to `gateway` on an interface.
    pub fn find(
        &self,
        ifindex: u32,
        gateway: Option<IpAddr>,
        traffic: Traffic,
    ) -> Result<&Arc<BackupSet>, Gap> {
        let entries = self.entries.get(&(ifindex, traffic)).into_iter().flatten();
        match traffic {
            Traffic::Listed(_) => self.choose(entries, ifindex, gateway).unwrap_or(Err(Gap::Disagrees)),
            _ if let Some(found) = self.choose(entries, ifindex, gateway) => found,
            Traffic::Pushed(Some(_)) => self.find(ifindex, gateway, Traffic::Pushed(None)),
            Traffic::Switched { .. } => Err(Gap::UnknownLabel),
            Traffic::Unlisted { .. } | Traffic::Pushed(None) => Err(Gap::UnknownLink),
        }
    }

    /// The offer of the entry that is meant for `gateway`, else a gap that holds for all traffic of the interface.
    pub fn choose<'a>(
        &self,
        mut entries: impl Iterator<Item = &'a Entry>,
        ifindex: u32,
        gateway: Option<IpAddr>,
    ) -> Option<Result<&'a Arc<BackupSet>, Gap>> {
        let suits = |entry: &&Entry| {
            gateway.is_some_and(|gateway| entry.gateways.is_empty() || entry.gateways.contains(&gateway))
        };
        match entries.find(suits) {
            Some(entry) => Some(entry.offer.as_ref().map_err(|&gap| gap)),
            None if self.unknown_links.contains(&ifindex) => Some(Err(Gap::UnknownLink)),
            None => self.otherwise.map(Err),
        }
    }
}
