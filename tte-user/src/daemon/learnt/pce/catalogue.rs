//! The LSPs that are up, as a catalogue.

use std::sync::Arc;

use ipnet::IpNet;
use tte_core::backups::{
    Candidate, Catalogue, CataloguePort, Destination, Destinations, Gap, Kind, Listing, Origin, Rule,
    ports_of,
};
use tte_core::config::{Backup, BackupSource};
use tte_core::topology::Spf;
use tte_core::units::{PathId, RouterId};
use tte_proto::pcep::packet::SetupType;
use tte_proto::pcep::pcc::Pcc;

use super::Asks;
use super::examiner::Way;
use super::view::{Map, View};
use crate::daemon::learnt::{Supply, igp};
use crate::feeds::{Distrust, Snapshot};

/// All that a catalogue follows from.
#[derive(PartialEq)]
struct Makings {
    /// Each LSP's name and way, and the index of the link that it relieves.
    ways: Vec<(String, Way, u32)>,
    /// Those of first hops. They are measured before any traffic takes them.
    interfaces: Vec<u32>,
    generation: Option<u64>,
}

#[derive(Default)]
pub(super) struct Supplies {
    makings: Option<Makings>,
    catalogue: Arc<Catalogue>,
    snapshot: Option<Arc<Snapshot>>,
}

impl Supplies {
    /// Returns whether the supply may have changed.
    pub fn update(&mut self, view: &View, pcc: &Pcc<Way>, asks: &Asks) -> bool {
        let snapshot = &view.facts.brief.snapshot;
        let ways = pcc.lsps().filter_map(|(status, way)| {
            let way =
                way.filter(|way| way.ports.iter().all(|it| snapshot.stale.binary_search(&it.port).is_err()))?;
            let link = view.machine().interface_named(&way.backup.as_ref()?.protects)?;
            Some((status.name.clone(), way.clone(), link.index))
        });
        let makings = Makings {
            ways: ways.collect(),
            interfaces: asks.neighbours.iter().map(|&(ifindex, _)| ifindex).collect(),
            generation: view.map.as_ref().map(|map| map.generation),
        };
        let is_new = self.makings.as_ref() != Some(&makings);
        if is_new {
            self.catalogue = Arc::new(makings.catalogue(view.map.as_ref()));
            self.makings = Some(makings);
        }
        self.snapshot.replace(Arc::clone(snapshot)).is_none_or(|old| is_new || !Arc::ptr_eq(&old, snapshot))
    }

    pub fn latest(&self) -> Supply {
        let loads = self.snapshot.as_deref().map(igp::loads).unwrap_or_default();
        match self.snapshot.as_ref().and_then(|snapshot| snapshot.distrust.as_ref()) {
            // Flows that the topology has kept off a path must not take it now.
            None | Some(Distrust::Off) => Supply { stock: Ok(Arc::clone(&self.catalogue)), loads },
            Some(_) => Supply {
                stock: Err("the topology is not trusted; `tte show topology` says why".into()),
                loads,
            },
        }
    }
}

impl Makings {
    fn catalogue(&self, map: Option<&Map>) -> Catalogue {
        let mut catalogue = Catalogue { otherwise: Some(Gap::SourceDown), ..Catalogue::default() };
        let topology = map.map(|map| map.network.plane(SetupType::SR_MPLS).topology());
        catalogue
            .ports
            .extend(topology.zip(map).into_iter().flat_map(|(topology, map)| ports_of(topology, map.own)));
        catalogue.ports.extend(self.interfaces.iter().map(|&ifindex| CataloguePort::Local(Some(ifindex))));
        let judges: Vec<_> =
            map.into_iter().flat_map(|map| [false, true].map(|ipv6| Judge::new(map, ipv6))).collect();
        for (name, Way { backup, next_hop, tunnel, end, ports }, protects) in &self.ways {
            let Some(backup) = backup else { continue };
            let place = PathId::from_index(catalogue.paths.len());
            for prefix in
                end.iter().flat_map(|&end| judges.iter().flat_map(move |judge| judge.barred(backup, end)))
            {
                catalogue.barred.entry(prefix).or_default().push(place);
            }
            catalogue.paths.push(Candidate {
                protects: *protects,
                name: Some(backup.name.clone()),
                alias: Some(name.clone()),
                next_hop: *next_hop,
                tunnel: tunnel.clone(),
                kind: Kind::Pce,
                end: topology.zip(*end).map(|(topology, end)| topology.router(end).label().to_owned()),
                ports: ports.clone(),
            });
        }
        let listing = Listing { prefixes: catalogue.barred.keys().copied().collect(), ..Listing::default() };
        Catalogue { listing: Arc::new(listing), ..catalogue }
    }
}

/// Holds the IGP's prefixes of one family to the rule on loops.
struct Judge<'a> {
    map: &'a Map,
    ipv6: bool,
    destinations: Destinations,
    from_here: Spf,
}

impl<'a> Judge<'a> {
    fn new(map: &'a Map, ipv6: bool) -> Self {
        let topology = map.network.for_family(ipv6).topology();
        Self { map, ipv6, destinations: Destinations::new(topology), from_here: Spf::from(topology, map.own) }
    }

    /// Those that could come back from `end`, and those that may hold another router's tunnel.
    fn barred(&self, backup: &Backup, end: RouterId) -> Vec<IpNet> {
        let from_end = Spf::from(self.map.network.for_family(self.ipv6).topology(), end);
        let slack = match &backup.source {
            BackupSource::Pce(lsp) if lsp.rule == Rule::LoopFree => {
                from_end.distance(self.map.own).unwrap_or(0)
            }
            _ => 0,
        };
        let is_safe = |Destination { origins, holds_segments, .. }: &Destination| {
            let distance =
                |spf: &Spf| Origin::nearest(origins, |it| spf.distance(it)).map(|(distance, _)| distance);
            let distances = distance(&from_end).zip(distance(&self.from_here));
            !holds_segments && distances.is_some_and(|(there, here)| there < here + slack)
        };
        let own_family = self.destinations.iter().filter(|(prefix, _)| prefix.addr().is_ipv6() == self.ipv6);
        own_family.filter(|(_, destination)| !is_safe(destination)).map(|(prefix, _)| prefix).collect()
    }
}
