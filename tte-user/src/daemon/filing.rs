//! Which link a flow belongs to, and which backups it may use.
//!
//! Flows that no backup tells apart form a [`Class`], and share a backup set. When paths come and go, the few sets
//! are declared again, and the many flows are not.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tte_core::backups::{Catalogue, CataloguePort, Gap, Listing, Traffic};
use tte_core::config::{self, MAX_BACKUPS, Scope, Supplier};
use tte_core::control::{Backup, BackupSet, PortUse};
use tte_core::flow::FlowKey;
use tte_core::units::{FlowId, LinkId, PathId, PortId};

use super::ids::Ids;
use super::layout::{Layout, LinkLayout};
use crate::dataplane::{Dataplane, Primary};

#[derive(Debug, Default, PartialEq)]
pub struct Filing {
    /// By interface index.
    links: FxHashMap<u32, LinkFiling>,
    shelves: Vec<Shelf>,
    /// Changes with the links, their subnets and their scopes, and so with the meaning of a class.
    edition: u32,
}

#[derive(Debug, PartialEq)]
struct LinkFiling {
    link: LinkId,
    /// The local ports that the link loads besides its own.
    onward: Vec<PortUse>,
    subnets: Vec<IpNet>,
    neighbours: BTreeSet<IpAddr>,
    offers: Vec<Offer>,
}

/// A `[[backup]]`.
#[derive(Debug, PartialEq)]
struct Offer {
    scope: Scope,
    supplier: Option<Supplier>,
    /// The paths that serve all of its scope: a static one, or those that are learnt under its name.
    paths: Vec<PathId>,
}

/// A catalogue, with the controller's identifier for each of its paths and ports.
#[derive(Debug)]
struct Shelf {
    supplier: Supplier,
    catalogue: Arc<Catalogue>,
    paths: Vec<Option<PathId>>,
    ports: Vec<Option<PortId>>,
}

/// All that decides a flow's backups.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Class {
    pub ifindex: u32,
    edition: u32,
    connected: bool,
    /// A bit for each of the link's offers that covers it.
    covered: [u64; MAX_BACKUPS.div_ceil(64)],
    /// Its gateway and kind, if a supplier is to be asked.
    route: Option<(Option<IpAddr>, Traffic)>,
    /// The backups that have refused its packets.
    refused_by: Vec<PathId>,
}

impl Class {
    /// Whether any `[[backup]]` is meant for it.
    pub fn is_covered(&self) -> bool {
        self.covered.iter().any(|&bits| bits != 0)
    }
}

impl Filing {
    /// The filing that follows this one.
    pub fn next(&self, layout: &Layout, ids: &Ids) -> Self {
        let filing = |link: &LinkLayout| {
            let configured = layout.configured.iter().filter(|backup| backup.protects == link.interface);
            let offer = |config: &Arc<config::Backup>| Offer {
                paths: (layout.paths_of(config).filter(|path| path.named))
                    .filter_map(|path| ids.of_backup(path))
                    .collect(),
                scope: config.scope.clone(),
                supplier: config.source.supplier(),
            };
            let (onward, offers) = (ids.of_ports(&link.ports[1..]), configured.map(offer).collect());
            let (subnets, neighbours) = (link.subnets.clone(), link.neighbours.clone());
            Some((
                link.ifindex?,
                LinkFiling { link: ids.of_link(&link.interface)?, onward, subnets, neighbours, offers },
            ))
        };
        let shelves = layout.stocks.catalogues().map(|(supplier, it)| Shelf::new(supplier, it, layout, ids));
        let links: FxHashMap<_, _> = layout.links.iter().filter_map(filing).collect();
        let is_alike = |(ifindex, new): (&u32, &LinkFiling)| {
            self.links.get(ifindex).is_some_and(|old| {
                (old.link, &old.subnets) == (new.link, &new.subnets) && old.scopes().eq(new.scopes())
            })
        };
        let differs = links.len() != self.links.len() || !links.iter().all(is_alike);
        Self { links, shelves: shelves.collect(), edition: self.edition.wrapping_add(differs.into()) }
    }

    /// The link and the class of a flow, if its link is configured.
    pub fn classify(
        &self,
        key: FlowKey,
        primary: &Primary,
        refused_by: &[PathId],
    ) -> Option<(LinkId, Class)> {
        let filing = self.links.get(&primary.ifindex)?;
        let (ifindex, connected) = (primary.ifindex, filing.is_own_subnet(key, primary));
        let mut class = Class {
            ifindex,
            edition: self.edition,
            connected,
            covered: Default::default(),
            route: None,
            refused_by: refused_by.to_vec(),
        };
        // The link's own subnet holds its neighbours, and with them the routing sessions that keep it up.
        for (at, offer) in filing.offers.iter().enumerate().filter(|_| !connected) {
            if offer.scope.covers(key, primary.is_labelled()) {
                class.covered[at / 64] |= 1 << (at % 64);
                if offer.supplier.is_some() {
                    class.route.get_or_insert_with(|| (primary.gateway, self.traffic(key, primary)));
                }
            }
        }
        Some((filing.link, class))
    }

    fn traffic(&self, key: FlowKey, primary: &Primary) -> Traffic {
        match (key, primary.labels.first().copied()) {
            (FlowKey::Label(incoming), outgoing) => Traffic::Switched { incoming, outgoing },
            (_, Some(top)) => Traffic::Pushed(Some(top)),
            (FlowKey::Prefix(prefix), None) => {
                let mut opinions = self.shelves.iter().map(|shelf| shelf.catalogue.listing.traffic(prefix));
                let listed = opinions.find(|traffic| matches!(traffic, Traffic::Listed(_)));
                listed.unwrap_or(Traffic::Unlisted { ipv6: prefix.addr().is_ipv6() })
            }
        }
    }

    /// The backups of a class, or why it has none.
    pub fn backups(&self, class: &Class) -> Result<BackupSet, Gap> {
        let filing = self.links.get(&class.ifindex).ok_or(Gap::NotCovered)?;
        let mut set = BackupSet { backups: Vec::new(), onward: filing.onward.clone() };
        let mut gap = if class.connected { Gap::Connected } else { Gap::NotCovered };
        let mut beyond = Vec::new();
        let offers = filing.offers.iter().enumerate();
        for (_, offer) in offers.filter(|(at, _)| class.covered[at / 64] & 1 << (at % 64) != 0) {
            let asked = offer.supplier.zip(class.route);
            for &path in &offer.paths {
                match asked
                    .and_then(|(supplier, (_, traffic))| Some(self.shelf(supplier)?.bars(path, traffic)))
                {
                    Some(true) => gap = gap.max(Gap::NotDownstream),
                    _ => set.backups.push(path.into()),
                }
            }
            let Some((supplier, route)) = asked else { continue };
            let shelf = self.shelf(supplier).ok_or(Gap::SourceDown);
            match shelf.and_then(|shelf| shelf.find(class.ifindex, route)) {
                Ok(found) => {
                    set.backups.extend(found.backups);
                    beyond = std::cmp::max_by_key(beyond, found.onward, Vec::len);
                }
                Err(why) => gap = gap.max(why),
            }
        }
        set.onward.extend(beyond);
        if !set.backups.is_empty() {
            set.backups.retain(|backup| !class.refused_by.contains(&backup.path));
            gap = Gap::Unusable;
        }
        if set.backups.is_empty() { Err(gap) } else { Ok(set) }
    }

    /// The controller's identifier for each port of a supplier's catalogue.
    pub fn ports_of(&self, supplier: Supplier) -> &[Option<PortId>] {
        self.shelf(supplier).map_or(&[], |shelf| &shelf.ports)
    }

    fn shelf(&self, supplier: Supplier) -> Option<&Shelf> {
        self.shelves.iter().find(|shelf| shelf.supplier == supplier)
    }

    /// The flows whose class may be another than it was under `old`.
    pub fn reclassified(&self, old: &Self, dataplane: &Dataplane) -> Vec<FlowId> {
        if self.edition != old.edition {
            return dataplane.flows().collect();
        }
        let (mut flows, mut locators) = (Vec::new(), Vec::new());
        for (new, old) in self.links.iter().filter_map(|(index, new)| Some((new, old.links.get(index)?))) {
            for &neighbour in new.neighbours.symmetric_difference(&old.neighbours) {
                let mut around = Some(IpNet::from(neighbour));
                while let Some((FlowKey::Prefix(prefix), found)) =
                    around.and_then(|it| dataplane.lookup(it.into()))
                {
                    flows.extend(found);
                    around = prefix.supernet();
                }
            }
        }
        for (one, other) in [(self, old), (old, self)] {
            for Shelf { supplier, catalogue, .. } in &one.shelves {
                let nothing = Arc::<Listing>::default();
                let theirs = other.shelf(*supplier).map_or(&nothing, |shelf| &shelf.catalogue.listing);
                if Arc::ptr_eq(&catalogue.listing, theirs) {
                    continue;
                }
                let Listing { prefixes, locators: own } = &*catalogue.listing;
                let routes = prefixes
                    .difference(&theirs.prefixes)
                    .filter_map(|&it| dataplane.lookup(it.into()).filter(|(key, _)| *key == it.into()));
                flows.extend(routes.flat_map(|(_, flows)| flows));
                locators.extend(own.iter().filter(|it| theirs.locators.binary_search(it).is_err()));
            }
        }
        if !locators.is_empty() {
            locators.sort_unstable();
            let changed = Listing { locators, ..Listing::default() };
            flows.extend(dataplane.flows().filter(|&flow| {
                matches!(dataplane.flow(flow), Some((FlowKey::Prefix(IpNet::V6(net)), _)) if changed.locator_of(net.addr()).is_some())
            }));
        }
        flows
    }
}

impl LinkFiling {
    /// A DHCP client or an operator may have put a route of their own in the place of the kernel's, and the address may
    /// be a /32 or /128.
    fn is_own_subnet(&self, key: FlowKey, primary: &Primary) -> bool {
        let is_on_link = |prefix: IpNet| {
            let len = prefix.prefix_len();
            let mut within = self.neighbours.range(prefix.network()..=prefix.broadcast());
            let holds_neighbours = len == prefix.max_prefix_len() || (len > 0 && within.next().is_some());
            (holds_neighbours && !primary.is_labelled())
                || self.subnets.iter().any(|subnet| subnet.contains(&prefix))
        };
        primary.connected
            || (primary.gateway.is_none() && matches!(key, FlowKey::Prefix(prefix) if is_on_link(prefix)))
    }

    fn scopes(&self) -> impl Iterator<Item = (&Scope, Option<Supplier>)> {
        self.offers.iter().map(|offer| (&offer.scope, offer.supplier))
    }
}

impl Shelf {
    fn new(supplier: Supplier, catalogue: &Arc<Catalogue>, layout: &Layout, ids: &Ids) -> Self {
        let mut paths = vec![None; catalogue.paths.len()];
        for path in layout.backups.iter().filter(|path| path.config.source.supplier() == Some(supplier)) {
            path.place.inspect(|&place| paths[place] = ids.of_backup(path));
        }
        let port = |port: &CataloguePort| match port {
            CataloguePort::Local(ifindex) => ids.of_port(layout.port_names.get(ifindex.as_ref()?)?),
            CataloguePort::Remote { name, .. } => ids.of_port(name),
        };
        Self {
            supplier,
            catalogue: Arc::clone(catalogue),
            paths,
            ports: catalogue.ports.iter().map(port).collect(),
        }
    }

    fn bars(&self, path: PathId, traffic: Traffic) -> bool {
        let Traffic::Listed(prefix) = traffic else { return false };
        let mut barred = self.catalogue.barred.get(&prefix).into_iter().flatten();
        barred.any(|place| self.paths[place.index()] == Some(path))
    }

    fn find(&self, ifindex: u32, (gateway, traffic): (Option<IpAddr>, Traffic)) -> Result<BackupSet, Gap> {
        let traffic = match traffic {
            // It may be another supplier that lists it.
            Traffic::Listed(prefix) => self.catalogue.listing.traffic(prefix),
            other => other,
        };
        let found = self.catalogue.find(ifindex, gateway, traffic)?;
        let ports = |uses: &[PortUse]| -> Vec<PortUse> {
            let known =
                |used: &PortUse| Some(PortUse { port: (*self.ports.get(used.port.index())?)?, ..*used });
            uses.iter().filter_map(known).collect()
        };
        let backup = |it: &Backup| {
            Some(Backup { path: (*self.paths.get(it.path.index())?)?, onward: ports(&it.onward) })
        };
        let backups: Vec<_> = found.backups.iter().filter_map(backup).collect();
        if backups.is_empty() {
            Err(Gap::Unusable)
        } else {
            Ok(BackupSet { backups, onward: ports(&found.onward) })
        }
    }
}

/// Comparing two catalogues is the supplier's work, on its own thread.
impl PartialEq for Shelf {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.catalogue, &other.catalogue)
            && (&self.paths, &self.ports) == (&other.paths, &other.ports)
    }
}
