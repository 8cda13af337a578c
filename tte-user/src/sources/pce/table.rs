//! The LSPs that are up, as a table.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::backups::{
    BackupTable, Candidate, Destination, Destinations, Entry, Gap, Kind, Listing, Origin, Rule, TablePort,
    Traffic, ports_of, ports_onward,
};
use tte_core::config::{Backup, BackupSource};
use tte_core::control::{self, BackupSet, PortUse};
use tte_core::topology::Routing;
use tte_core::units::{PathId, RouterId};
use tte_proto::pcep::packet::SetupType;
use tte_proto::pcep::pcc::Pcc;

use super::examiner::LspPath;
use super::shared::Needs;
use super::view::{Map, View};
use crate::feeds::{Distrust, Snapshot};
use crate::sources::outbox::Outbox;

#[derive(PartialEq)]
struct TableInput {
    /// Each LSP's name and way, and the index of the link that it relieves.
    lsp_paths: Vec<(String, LspPath, u32)>,
    /// The interfaces of first hops. They are measured before any traffic takes them.
    interfaces: Vec<u32>,
    generation: Option<u64>,
}

#[derive(Default)]
pub(super) struct LspTable {
    table_input: Option<TableInput>,
    table: Arc<BackupTable>,
    snapshot: Option<Arc<Snapshot>>,
}

impl LspTable {
    /// Returns whether the table or its loads may have changed.
    pub fn update(&mut self, view: &View, pcc: &Pcc<LspPath>, needs: &Needs) -> bool {
        let snapshot = &view.facts.input.snapshot;
        let lsp_paths = pcc.lsps().filter_map(|(status, lsp_path)| {
            let lsp_path = lsp_path.filter(|lsp_path| {
                lsp_path.ports.iter().all(|it| snapshot.stale.binary_search(&it.port).is_err())
            })?;
            let link = view.kernel().interface_named(&lsp_path.backup.as_ref()?.protects)?;
            Some((status.name.clone(), lsp_path.clone(), link.index))
        });
        let table_input = TableInput {
            lsp_paths: lsp_paths.collect(),
            interfaces: needs.neighbours.iter().map(|&(ifindex, _)| ifindex).collect(),
            generation: view.map.as_ref().map(|map| map.generation),
        };
        let is_new = self.table_input.as_ref() != Some(&table_input);
        if is_new {
            self.table = Arc::new(table_input.table(view.map.as_ref()));
            self.table_input = Some(table_input);
        }
        self.snapshot.replace(Arc::clone(snapshot)).is_none_or(|old| is_new || !Arc::ptr_eq(&old, snapshot))
    }

    pub fn publish(&self, outbox: &mut Outbox) {
        match self.snapshot.as_ref().and_then(|snapshot| snapshot.distrust.as_ref()) {
            None | Some(Distrust::Off) => {
                outbox.publish(Arc::clone(&self.table), self.snapshot.as_deref(), None)
            }
            // Flows that the topology has kept off a path must not take it now.
            Some(_) => outbox.withdraw("the topology is not trusted; `tte show topology` says why"),
        }
    }
}

impl TableInput {
    fn table(&self, map: Option<&Map>) -> BackupTable {
        let mut table = BackupTable { otherwise: Some(Gap::SourceDown), ..BackupTable::default() };
        let topology = map.map(|map| map.network.plane(SetupType::SR_MPLS).topology());
        table
            .ports
            .extend(topology.zip(map).into_iter().flat_map(|(topology, map)| ports_of(topology, map.own)));
        table.ports.extend(self.interfaces.iter().map(|&ifindex| TablePort::Local(Some(ifindex))));
        let checks: Vec<_> =
            map.into_iter().flat_map(|map| [false, true].map(|ipv6| LoopCheck::new(map, ipv6))).collect();
        let mut sets = BTreeMap::<(u32, IpNet), BackupSet>::new();
        for (name, LspPath { backup, next_hop, tunnel, end, ports }, protects) in &self.lsp_paths {
            let Some(backup) = backup else { continue };
            let place = PathId::from_index(table.paths.len());
            for (check, &end) in checks.iter().flat_map(|check| end.iter().map(move |end| (check, end))) {
                for (prefix, onward) in check.destinations(backup, end) {
                    let Some((primary, onward)) = onward else {
                        table.barred.entry(prefix).or_default().push(place);
                        continue;
                    };
                    let set = sets
                        .entry((*protects, prefix))
                        .or_insert(BackupSet { backups: Vec::new(), onward: primary });
                    set.backups.push(control::Backup { path: place, onward });
                }
            }
            table.paths.push(Candidate {
                protects: *protects,
                name: Some(backup.name.clone()),
                alias: Some(name.clone()),
                path: next_hop.path(tunnel.clone()),
                kind: Kind::Pce,
                end: topology.zip(*end).map(|(topology, end)| topology.router(end).label().to_owned()),
                ports: ports.clone(),
            });
        }
        sets.retain(|_, set| set.backups.iter().any(|it| !it.onward.is_empty()));
        let prefixes = table.barred.keys().chain(sets.keys().map(|(_, prefix)| prefix)).copied().collect();
        let listing = Listing { prefixes, ..Listing::default() };
        for ((ifindex, prefix), set) in sets {
            let entry = Entry { gateways: Vec::new(), offer: Ok(Arc::new(set)) };
            table.entries.insert((ifindex, Traffic::Listed(prefix)), vec![entry]);
        }
        BackupTable { listing: Arc::new(listing), ..table }
    }
}

/// Holds the IGP's prefixes of one family to the rule on loops, and finds the ports on their way.
struct LoopCheck<'a> {
    own: RouterId,
    routing: &'a Routing,
    ipv6: bool,
    destinations: Destinations,
}

/// Other routers' ports on the way to a prefix: from this router, and from an LSP's end.
type Onward = (Vec<PortUse>, Vec<PortUse>);

impl<'a> LoopCheck<'a> {
    fn new(map: &'a Map, ipv6: bool) -> Self {
        let routing = map.network.for_family(ipv6).routing();
        Self { own: map.own, routing, ipv6, destinations: Destinations::new(routing.topology()) }
    }

    /// Each prefix with its ports, or with `None` if it could come back from `end` or may hold another router's tunnel.
    fn destinations(&self, backup: &Backup, end: RouterId) -> impl Iterator<Item = (IpNet, Option<Onward>)> {
        let Self { own, routing, .. } = *self;
        let slack = match &backup.source {
            BackupSource::Pce(lsp) if lsp.rule == Rule::LoopFree => {
                routing.from(end).distance(own).unwrap_or(0)
            }
            _ => 0,
        };
        let check = move |Destination { origins, holds_segments, .. }: &Destination| {
            let distance = |from| Some(Origin::nearest(origins, |it| routing.from(from).distance(it))?.0);
            let onward = |from| {
                let mut ports = ports_onward(routing, from, origins);
                ports.retain(|used| routing.topology().port(used.port).router != own);
                ports
            };
            (!holds_segments && distance(end)? < distance(own)? + slack).then(|| (onward(own), onward(end)))
        };
        let own_family = self.destinations.iter().filter(|(prefix, _)| prefix.addr().is_ipv6() == self.ipv6);
        own_family.map(move |(prefix, destination)| (prefix, check(destination)))
    }
}
