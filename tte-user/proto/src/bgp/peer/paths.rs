//! Passes on the unicast paths of a neighbour, from which the engine takes backups.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use tte_core::bgp::{Community, Nlri, PathAttributes, PathUpdate};

use crate::bgp::Family;
use crate::bgp::packet::{Attributes, Context, Update};

/// What is wanted of a neighbour's paths.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathSettings {
    /// Other communities are dropped.
    pub communities: BTreeSet<Community>,
    /// Whether its routes are also needed to validate rules.
    pub keeps_routes: bool,
}

impl PathSettings {
    /// What `update` says of unicast paths. `sender` is the neighbour's identifier. A path that `has_looped` is passed on
    /// as internal, since it shows that its next hop must not be used by a wider prefix either.
    pub(super) fn read(
        &self,
        (update, context): (&Update<'_>, &Context<'_>),
        sender: Ipv4Addr,
        has_looped: bool,
    ) -> impl Iterator<Item = PathUpdate> + use<> {
        let unicast = |routes: &[(Family, &[u8])]| -> Vec<Nlri> {
            routes.iter().filter_map(|&(family, route)| context.unicast(family, route)).collect()
        };
        let (attributes, (classic, multiprotocol)) =
            (&update.attributes, update.reached.split_at(update.classic));
        let reached = |routes: Vec<Nlri>, next_hop: Option<IpAddr>| {
            let is_ipv4 = routes.first()?.0.addr().is_ipv4();
            // An IPv4 next hop of an IPv6 route stands for a labelled path (RFC 4798).
            Some(
                match next_hop.filter(|next_hop| update.fault.is_none() && (is_ipv4 || next_hop.is_ipv6())) {
                    Some(next_hop) => {
                        let mut path = self.path(attributes, next_hop, sender);
                        path.is_internal |= has_looped;
                        PathUpdate::Announced(Arc::new(path), routes)
                    }
                    None => PathUpdate::Withdrawn(routes),
                },
            )
        };
        [
            Some(unicast(&update.withdrawn)).filter(|routes| !routes.is_empty()).map(PathUpdate::Withdrawn),
            reached(unicast(classic), attributes.classic_next_hop.map(IpAddr::from)),
            reached(unicast(multiprotocol), next_hop(attributes.next_hop)),
        ]
        .into_iter()
        .flatten()
    }

    fn path(&self, attributes: &Attributes<'_>, next_hop: IpAddr, sender: Ipv4Addr) -> PathAttributes {
        let Attributes { origin, path, med, local_preference, originator, .. } = attributes;
        let standard =
            attributes.communities.iter().map(|&[a, b, c, d]| [[a, b], [c, d]].map(u16::from_be_bytes));
        let large = attributes.large_communities.iter().map(|octets| {
            Community::Large(std::array::from_fn(|at| u32::from_be_bytes(octets.as_chunks().0[at])))
        });
        let communities = standard.map(Community::Standard).chain(large);
        PathAttributes {
            length: path.length.try_into().unwrap_or(u16::MAX),
            local_preference: local_preference.unwrap_or(PathAttributes::DEFAULT_PREFERENCE),
            origin: *origin,
            med: med.unwrap_or(0),
            communities: communities.filter(|it| self.communities.contains(it)).collect(),
            // A speaker passes on another internal neighbour's path only by reflecting it (RFC 4456 section 8).
            is_internal: path.is_confederated || originator.is_some_and(|originator| originator != sender),
            ..PathAttributes::new(next_hop, &path.numbers)
        }
    }
}

/// The address in MP_REACH_NLRI. A link-local one may follow a global one (RFC 2545 section 3), or stand in for it.
fn next_hop(field: &[u8]) -> Option<IpAddr> {
    if let Ok(ipv4) = <[u8; 4]>::try_from(field) {
        return Some(ipv4.into());
    }
    let mut addresses = field.as_chunks::<16>().0.iter().map(|&octets| Ipv6Addr::from(octets));
    addresses.find(|address| !address.is_unspecified()).map(|address| address.to_canonical())
}
