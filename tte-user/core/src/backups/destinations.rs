//! Who advertises each prefix.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::Gap;
use crate::topology::{Distance, Sid, Topology};
use crate::units::RouterId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin {
    pub router: RouterId,
    /// The cost from that router to the destination.
    pub metric: u32,
    /// Whether that router is known to deliver what it is handed, even if another origin is nearer to it. It is then an
    /// alternate whatever its metric (RFC 8518 section 3).
    pub delivers: bool,
}

impl Origin {
    pub fn new(router: RouterId, metric: u32) -> Self {
        Self { router, metric, delivers: false }
    }

    /// The router itself as a destination.
    pub fn at(router: RouterId) -> Self {
        Self::new(router, 0)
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
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Destination {
    /// Never empty, unless it has a gap.
    pub origins: Vec<Origin>,
    /// Why it can have no backup, whatever the distances are.
    pub gap: Option<Gap>,
    /// Its prefix segment, if that is global and no other prefix claims it.
    pub sid: Option<Sid>,
    /// Whether SRv6 segments lie in it.
    pub holds_segments: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Destinations(BTreeMap<IpNet, Destination>);

impl Destinations {
    /// Collects the prefixes and locators of all routers.
    pub fn new(topology: &Topology) -> Self {
        let mut all = BTreeMap::<IpNet, Destination>::new();
        for (router, known) in topology.routers() {
            for reach in &known.prefixes {
                all.entry(reach.prefix.trunc()).or_default().origins.push(Origin::new(router, reach.metric));
            }
        }
        Self::with_segments(all, topology)
    }

    /// Takes destinations whose origins are known, and adds the segments and locators that routers advertise.
    pub fn with_segments(mut all: BTreeMap<IpNet, Destination>, topology: &Topology) -> Self {
        let mut claims = BTreeMap::<u32, Option<IpNet>>::new();
        for reach in topology.routers().flat_map(|(_, router)| &router.prefixes) {
            if let Some(Sid::Index(index)) = reach.sid.map(|sid| sid.sid) {
                let prefix = reach.prefix.trunc();
                claims.entry(index).or_insert(Some(prefix)).take_if(|first| *first != prefix);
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
                    origins.push(Origin::new(router, locator.metric));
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
