//! Which of a prefix's paths may be backups, by what BGP says of them.

use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::bgp::{Community, PathAttributes, in_order_of_preference};
use tte_core::config::BgpBackup;

use super::ribs::Ribs;
use crate::system::is_private;

/// A path that the traffic of a flow might take.
pub struct Offer<'a> {
    /// That of the flow, or a wider one.
    pub prefix: IpNet,
    pub path: &'a PathAttributes,
    pub refusal: Option<Refusal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Refusal {
    #[strum(to_string = "it leads to a router of this AS, so the traffic could come back")]
    Internal,
    #[strum(to_string = "it is marked {0}")]
    Marked(&'static str),
    #[strum(to_string = "its neighbour is in exclude-neighbors")]
    Neighbor,
    #[strum(to_string = "AS {0} is in exclude-as")]
    As(u32),
    #[strum(to_string = "{0} is in exclude-communities")]
    Community(Community),
}

/// The paths for `flow`, the best first. Those of wider prefixes follow, for the next hops that have no longer one.
pub fn offers<'a>(ribs: &'a Ribs, flow: IpNet, options: &BgpBackup) -> Vec<Offer<'a>> {
    // No provider's default route leads to a private network.
    let covers = |wider: &IpNet| options.covering_routes && is_private(*wider) == is_private(flow);
    let mut offers: Vec<Offer<'a>> = Vec::new();
    for prefix in std::iter::successors(Some(flow), |prefix| prefix.supernet().filter(covers)) {
        let is_new = |path: &&PathAttributes| offers.iter().all(|it| it.path.next_hop != path.next_hop);
        let paths = in_order_of_preference(ribs.paths_of(prefix).filter(is_new));
        offers.extend(paths.into_iter().map(|path| Offer { prefix, path, refusal: refusal(path, options) }));
    }
    // A neighbour forwards by one of its paths, and that may be the refused one.
    for at in 0..offers.len() {
        let same_next_hop = offers.iter().filter(|it| it.path.next_hop == offers[at].path.next_hop);
        let of_others = same_next_hop.filter_map(|it| it.refusal).find(|&it| it != Refusal::Internal);
        offers[at].refusal = offers[at].refusal.or(of_others);
    }
    offers
}

pub fn is_excluded(next_hop: IpAddr, options: &BgpBackup) -> bool {
    options.exclude_neighbors.iter().any(|neighbors| neighbors.contains(&next_hop))
}

fn refusal(path: &PathAttributes, options: &BgpBackup) -> Option<Refusal> {
    let mark = Community::UNUSABLE.into_iter().find(|(community, _)| path.communities.contains(community));
    let asn = || options.exclude_as.iter().find(|asn| path.as_path.contains(asn));
    let community = || options.exclude_communities.iter().find(|it| path.communities.contains(it));
    (mark.map(|(_, name)| Refusal::Marked(name)))
        .or((!path.is_external()).then_some(Refusal::Internal))
        .or_else(|| is_excluded(path.next_hop, options).then_some(Refusal::Neighbor))
        .or_else(|| asn().map(|&asn| Refusal::As(asn)))
        .or_else(|| community().map(|&community| Refusal::Community(community)))
}
