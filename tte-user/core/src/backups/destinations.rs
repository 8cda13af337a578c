//! Who advertises each prefix.

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::topology::{Distance, Sid, Topology};
use crate::units::RouterId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin {
    pub router: RouterId,
    /// The cost from that router to the destination.
    pub metric: u32,
}

impl Origin {
    /// The router itself as a destination.
    pub fn at(router: RouterId) -> Self {
        Self { router, metric: 0 }
    }

    /// The nearest origin, and the distance to the destination by it (RFC 5286 section 6.1).
    pub fn nearest(
        origins: &[Self],
        distance: impl Fn(RouterId) -> Option<Distance>,
    ) -> Option<(Distance, Self)> {
        origins.iter().filter_map(|&it| Some((distance(it.router)? + Distance::from(it.metric), it))).min()
    }
}

/// A prefix that one or more routers advertise.
#[derive(Clone, Debug, Default)]
pub struct Destination {
    /// Never empty.
    pub origins: Vec<Origin>,
    /// Its prefix segment, if that is global and no other prefix claims it.
    pub sid: Option<Sid>,
    /// Whether SRv6 segments lie in it.
    pub holds_segments: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Destinations(BTreeMap<IpNet, Destination>);

impl Destinations {
    /// Collects the prefixes and locators of all routers.
    pub fn new(topology: &Topology) -> Self {
        let mut all = BTreeMap::<IpNet, Destination>::new();
        let mut claims = BTreeMap::<u32, Option<IpNet>>::new();
        for (router, known) in topology.routers() {
            for reach in &known.prefixes {
                let prefix = reach.prefix.trunc();
                all.entry(prefix).or_default().origins.push(Origin { router, metric: reach.metric });
                if let Some(Sid::Index(index)) = reach.sid.map(|sid| sid.sid) {
                    claims.entry(index).or_insert(Some(prefix)).take_if(|first| *first != prefix);
                }
            }
        }
        for (index, prefix) in claims {
            if let Some(destination) = prefix.and_then(|prefix| all.get_mut(&prefix)) {
                destination.sid = Some(Sid::Index(index));
            }
        }
        let mut destinations = Self(all);
        destinations.add_locators(topology);
        destinations
    }

    fn add_locators(&mut self, topology: &Topology) {
        for (router, known) in topology.routers() {
            for locator in &known.locators {
                let prefix = IpNet::V6(locator.prefix.trunc());
                let origins = &mut self.0.entry(prefix).or_default().origins;
                // The prefix's own advertisement wins (RFC 9352 section 5).
                if origins.iter().all(|origin| origin.router != router) {
                    origins.push(Origin { router, metric: locator.metric });
                }
                let inside = self.0.range_mut(prefix..=IpNet::from(prefix.broadcast()));
                inside.for_each(|(_, destination)| destination.holds_segments = true);
            }
        }
    }

    pub fn get(&self, prefix: IpNet) -> Option<&Destination> {
        self.0.get(&prefix)
    }

    /// All of them, in order.
    pub fn iter(&self) -> impl Iterator<Item = (IpNet, &Destination)> {
        self.0.iter().map(|(&prefix, destination)| (prefix, destination))
    }
}
