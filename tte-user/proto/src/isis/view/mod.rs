//! What the databases say of the network.

mod level;
mod parts;
mod ports;
mod router;
mod set;

use std::collections::BTreeMap;

pub(super) use set::Set;
use tte_core::config::RemotePort;
use tte_core::topology::{Learnt, UnusedLink};
use tte_core::units::RouterId;

use super::{Database, Databases, Level, NodeId, SystemId};

/// How to look at the databases.
#[derive(Clone, Copy, Debug, Default)]
pub struct View<'a> {
    /// The router whose routes matter. Prefixes that it reaches by the other level's paths are left out.
    pub router: Option<SystemId>,
    /// `None` means level 2, unless the router has links only at level 1.
    pub level: Option<Level>,
    /// Ports of routers that do not advertise them.
    pub declared: &'a [RemotePort],
}

impl View<'_> {
    pub fn learn(&self, databases: &Databases) -> Learnt {
        let [one, two] = [Level::One, Level::Two].map(|level| Network::new(&databases[level]));
        let (network, filter) = level::choose(self, &one, &two);
        let mut unused = Vec::new();
        let all = network.nodes.values().map(|node| router::advertised(node, network, &filter, &mut unused));
        let mut all: Vec<_> = all.collect();
        parts::join(&mut all);
        let own = self.router.and_then(|router| network.id_of(NodeId::router(router)));
        let mut learnt = Learnt::assemble(all, own, self.declared);
        learnt.unused.extend(unused);
        learnt
    }
}

struct Network<'a> {
    nodes: BTreeMap<NodeId, Node<'a>>,
    /// The systems that only speak for a router, such as tte itself, and are no part of the topology.
    aliases: Vec<NodeId>,
}

struct Node<'a> {
    id: RouterId,
    own: Set<'a>,
    /// The sets that speak for it.
    extended: Vec<Set<'a>>,
}

impl<'a> Network<'a> {
    fn new(database: &'a Database) -> Self {
        let (extended, own): (Vec<_>, Vec<_>) =
            Set::all(database).into_values().partition(|set| set.alias().is_some());
        let node = |(at, own): (usize, Set<'a>)| {
            (own.node(), Node { id: RouterId::from_index(at), own, extended: Vec::new() })
        };
        let mut network = Self {
            nodes: own.into_iter().enumerate().map(node).collect(),
            aliases: extended.iter().map(Set::node).collect(),
        };
        for set in extended {
            if let Some(node) = set.alias().and_then(|system| network.nodes.get_mut(&NodeId::router(system)))
            {
                node.extended.push(set);
            }
        }
        network
    }

    fn id_of(&self, node: NodeId) -> Option<RouterId> {
        self.nodes.get(&node).map(|node| node.id)
    }

    /// A node's links, without those to aliases.
    fn links(&self, node: &Node<'a>) -> impl Iterator<Item = set::Entry<'a>> {
        node.own.links().into_iter().filter(|entry| self.aliases.binary_search(&entry.neighbor.id).is_err())
    }
}

impl<'a> Node<'a> {
    /// Whether the router advertises a link to a set that speaks for it.
    fn vouches_for(&self, extended: &Set<'a>) -> bool {
        self.own.links().iter().any(|entry| entry.neighbor.id == extended.node())
    }

    fn unused(&self, entry: &set::Entry<'_>) -> UnusedLink {
        UnusedLink { from: self.id, to: entry.neighbor.id.topology_id(), metric: entry.neighbor.metric }
    }
}
