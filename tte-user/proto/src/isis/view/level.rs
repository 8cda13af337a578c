//! Which level to look at, and which of its prefixes a router really reaches by that level's paths.

use std::collections::HashSet;

use ipnet::IpNet;

use super::{Network, View};
use crate::isis::packet::Prefix;
use crate::isis::{Level, NodeId};

/// The order of preference of RFC 5302 section 3.3: level 1, then level 2, then what was leaked down.
#[derive(Debug, Default)]
pub struct Filter {
    /// Reached by the other level's paths.
    elsewhere: HashSet<IpNet>,
    /// The prefixes that outrank a leaked copy of themselves.
    native: HashSet<IpNet>,
    /// Attached routers stand for a default route (RFC 1195 section 1.2).
    pub implies_default: bool,
}

impl Filter {
    pub fn keeps(&self, prefix: &Prefix) -> bool {
        prefix.metric <= Prefix::MAX_METRIC
            && !self.elsewhere.contains(&prefix.prefix)
            && !(prefix.down && self.native.contains(&prefix.prefix))
    }
}

pub(super) fn choose<'n, 'a>(
    view: &View<'_>,
    one: &'n Network<'a>,
    two: &'n Network<'a>,
) -> (&'n Network<'a>, Filter) {
    let takes_part = |network: &Network<'_>| {
        let own = view.router.and_then(|router| network.nodes.get(&NodeId::router(router)));
        own.is_some_and(|own| network.links(own).next().is_some())
    };
    let (in_one, in_two) = (takes_part(one), takes_part(two));
    let only_one = !in_two && (in_one || two.nodes.is_empty());
    if view.level.map_or(only_one, |level| level == Level::One) {
        let native = native_prefixes(one);
        let outranked = if in_two { &native_prefixes(two) - &native } else { HashSet::new() };
        (one, Filter { elsewhere: outranked, native, implies_default: !in_two })
    } else {
        let paths_differ = in_one && !graph(one).eq(graph(two));
        (
            two,
            Filter {
                elsewhere: if paths_differ { native_prefixes(one) } else { HashSet::new() },
                ..Filter::default()
            },
        )
    }
}

fn native_prefixes(network: &Network<'_>) -> HashSet<IpNet> {
    let prefixes = network.nodes.values().flat_map(|node| node.own.prefixes());
    prefixes.filter(|(_, prefix)| !prefix.down).map(|(_, prefix)| prefix.prefix).collect()
}

/// All that shortest paths depend on.
fn graph(network: &Network<'_>) -> impl Iterator<Item = (NodeId, bool, Vec<(u16, NodeId, u32)>)> {
    network.nodes.iter().map(|(&id, node)| {
        let links =
            network.links(node).map(|entry| (entry.topology, entry.neighbor.id, entry.neighbor.metric));
        (id, node.own.first().overload, links.collect())
    })
}
