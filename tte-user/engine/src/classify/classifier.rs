//! From a flow to its class, and from a class to its backups.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tte_core::backups::{BackupTable, Gap, TablePort, Traffic};
use tte_core::config::{self, BgpBackup, MAX_BACKUPS, Scope, SourceKind};
use tte_core::control::{BackupSet, PortUse};
use tte_core::flow::FlowKey;
use tte_core::units::{LinkId, PathId, PortId};

use crate::paths::Ids;
use crate::plan::{Plan, PlannedLink, PlannedPath};
use crate::sources::{Facts, NumberedPath, Numbering, SourcedPath, Sources};
use crate::system::{Family, Primary, RouteSummary};

#[derive(Debug, Default, PartialEq)]
pub struct Classifier {
    /// By interface index.
    links: FxHashMap<u32, Link>,
    tables: Vec<NumberedTable>,
    routes: Arc<RouteSummary>,
    /// Changes with the links, their subnets, their scopes and the covering prefixes. Every flow must then be classified
    /// again.
    pub generation: u32,
}

#[derive(Debug, PartialEq)]
struct Link {
    id: LinkId,
    /// The local ports that the link loads besides its own.
    onward: Vec<PortUse>,
    subnets: Vec<IpNet>,
    neighbours: BTreeSet<IpAddr>,
    backups: Vec<ConfiguredBackup>,
    /// The families of which only the default route moves.
    translated: BTreeSet<Family>,
    /// The paths that take nothing of a family.
    barred: Vec<(Family, PathId)>,
}

#[derive(Debug, PartialEq)]
struct ConfiguredBackup {
    config: Arc<config::Backup>,
    paths: Vec<NumberedPath>,
}

/// The table of a source, with the controller's identifier for each of its ports.
#[derive(Debug)]
struct NumberedTable {
    source: SourceKind,
    table: Arc<BackupTable>,
    ports: Vec<Option<PortId>>,
}

/// All that decides a flow's backups.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Class {
    pub ifindex: u32,
    pub generation: u32,
    /// Why it may have no backup, whatever covers it.
    pinned: Option<Gap>,
    /// Its family, on a link behind NAT.
    family: Option<Family>,
    /// A bit for each of the link's backups that covers it.
    covered: [u64; MAX_BACKUPS.div_ceil(64)],
    facts: Facts,
    /// The backups that have refused its packets.
    refused_by: Vec<PathId>,
}

impl Classifier {
    pub fn next(&self, plan: &Plan, sources: &Sources, ids: &Ids) -> Self {
        let link = |link: &PlannedLink| {
            let number = |it: &PlannedPath| {
                let SourcedPath { place, named, ref path, .. } = it.sourced;
                Some(NumberedPath {
                    id: ids.of_backup(it)?,
                    place,
                    named,
                    ifindex: it.ifindex,
                    via: path.via,
                })
            };
            let backup = |config: &Arc<config::Backup>| ConfiguredBackup {
                paths: plan.paths_of(config).filter_map(number).collect(),
                config: Arc::clone(config),
            };
            let backups =
                plan.backups.iter().filter(|it| it.protects == link.interface).map(backup).collect();
            let (onward, subnets) = (ids.of_ports(&link.ports[1..]), link.subnets.clone());
            let (neighbours, translated) = (link.neighbours.clone(), link.translated.clone());
            let own = plan.paths.iter().filter(|path| path.config.protects == link.interface);
            let barred =
                own.flat_map(|path| path.barred.iter().filter_map(|&it| Some((it, ids.of_backup(path)?))));
            let barred = barred.collect();
            Some((
                link.ifindex?,
                Link {
                    id: ids.of_link(&link.interface)?,
                    onward,
                    subnets,
                    neighbours,
                    backups,
                    translated,
                    barred,
                },
            ))
        };
        let links: FxHashMap<_, _> = plan.links.iter().filter_map(link).collect();
        let is_alike = |(ifindex, new): (&u32, &Link)| {
            self.links.get(ifindex).is_some_and(|old| {
                (old.id, &old.subnets, &old.translated) == (new.id, &new.subnets, &new.translated)
                    && old.scopes().eq(new.scopes())
            })
        };
        // A flow's facts name a default route whether or not there is one.
        let [old_covering, new_covering] = [&self.routes, &plan.routes]
            .map(|it| it.covering.keys().filter(|prefix| prefix.prefix_len() > 0));
        let follows_routes = plan.backups.iter().any(|it| it.source.kind() == Some(SourceKind::Routes));
        let differs = links.len() != self.links.len()
            || !links.iter().all(is_alike)
            || (follows_routes && old_covering.ne(new_covering));
        let tables = sources.tables().map(|(kind, table)| NumberedTable::new(kind, table, plan, ids));
        Self {
            links,
            tables: tables.collect(),
            routes: Arc::clone(&plan.routes),
            generation: self.generation.wrapping_add(differs.into()),
        }
    }

    /// The neighbours of links that have come or gone since `old`. The routes that hold them may have become a link's
    /// own subnet, or ceased to be.
    pub fn changed_neighbours(&self, old: &Self) -> Vec<IpAddr> {
        let pairs = self.links.iter().filter_map(|(ifindex, new)| Some((new, old.links.get(ifindex)?)));
        pairs.flat_map(|(new, old)| new.neighbours.symmetric_difference(&old.neighbours)).copied().collect()
    }

    /// Whether a source's news of a prefix bears on the more specific flows too.
    pub fn follows_covering_paths(&self) -> bool {
        let mut backups = self.links.values().flat_map(|link| &link.backups);
        backups.any(|it| it.config.source.bgp().is_some_and(|options| options.covering_routes))
    }

    pub fn link_on(&self, ifindex: u32) -> Option<LinkId> {
        self.links.get(&ifindex).map(|link| link.id)
    }

    /// The link and the class of a flow, if its link is configured.
    pub fn classify(
        &self,
        (key, primary): (FlowKey, &Primary),
        sources: &Sources,
        refused_by: &[PathId],
    ) -> Option<(LinkId, Class)> {
        let link = self.links.get(&primary.ifindex)?;
        let prefix = plain_prefix(key, primary).filter(|_| !link.translated.is_empty());
        let family = prefix.map(|it| Family::of(it.addr()));
        let is_translated =
            family.is_some_and(|it| link.translated.contains(&it) && prefix != Some(it.default_route()));
        let pinned = link
            .is_own_subnet(key, primary)
            .then_some(Gap::Connected)
            .or(is_translated.then_some(Gap::Translated));
        let (ifindex, mut covered) = (primary.ifindex, [0; _]);
        let mut facts = Facts { ifindex, ..Facts::default() };
        // The link's own subnet holds its neighbours, and with them the routing sessions that keep it up.
        for (at, ConfiguredBackup { config, .. }) in
            link.backups.iter().enumerate().filter(|_| pinned.is_none())
        {
            if !config.scope.covers(key, primary.is_labelled()) {
                continue;
            }
            covered[at / 64] |= 1 << (at % 64);
            if config.source.kind().is_some() {
                (facts.gateway, facts.traffic) = (primary.gateway, Some(traffic_of(key, primary)));
            }
            if let Some((prefix, source)) = plain_prefix(key, primary).zip(sources.of(config)) {
                source.describe(config, (prefix, primary), &self.routes, &mut facts);
            }
        }
        let (generation, refused_by) = (self.generation, refused_by.to_vec());
        Some((link.id, Class { ifindex, generation, pinned, family, covered, facts, refused_by }))
    }

    pub fn backups(&self, class: &Class, sources: &Sources) -> Result<BackupSet, Gap> {
        let link = self.links.get(&class.ifindex).ok_or(Gap::NotCovered)?;
        let mut set = BackupSet { backups: Vec::new(), onward: link.onward.clone() };
        let mut gap = match class.covered.iter().any(|&bits| bits != 0) {
            true => Gap::SourceDown,
            false => class.pinned.unwrap_or(Gap::NotCovered),
        };
        let mut beyond = Vec::new();
        let backups = link.backups.iter().enumerate();
        for (_, backup) in backups.filter(|(at, _)| class.covered[at / 64] & 1 << (at % 64) != 0) {
            let ConfiguredBackup { config, paths } = backup;
            let ports = config.source.kind().map_or(&[][..], |kind| self.ports_of(kind));
            let known = Numbering { paths, ports, routes: &self.routes };
            let source = sources.of(config).ok_or(Gap::SourceDown);
            match source.and_then(|source| source.choose(config, &class.facts, &known)) {
                Ok(found) => {
                    set.backups.extend(found.backups);
                    beyond = std::cmp::max_by_key(beyond, found.onward, Vec::len);
                }
                Err(why) => gap = gap.max(why),
            }
        }
        set.onward.extend(beyond);
        if !set.backups.is_empty() {
            let is_barred = |path| class.family.is_some_and(|family| link.barred.contains(&(family, path)));
            set.backups.retain(|backup| !class.refused_by.contains(&backup.path) && !is_barred(backup.path));
            gap = Gap::Unusable;
        }
        if set.backups.is_empty() { Err(gap) } else { Ok(set) }
    }

    /// The controller's identifier for each port of a source's table.
    pub fn ports_of(&self, source: SourceKind) -> &[Option<PortId>] {
        self.tables.iter().find(|table| table.source == source).map_or(&[], |table| &table.ports)
    }
}

/// The prefix of a flow that has no labels. One that a trace only names is taken to follow the default route.
fn plain_prefix(key: FlowKey, primary: &Primary) -> Option<IpNet> {
    match key {
        FlowKey::Prefix(prefix) if !primary.is_labelled() => Some(prefix),
        FlowKey::UNKNOWN => Some(IpNet::default()),
        _ => None,
    }
}

fn traffic_of(key: FlowKey, primary: &Primary) -> Traffic {
    match (key, primary.labels.first().copied()) {
        (FlowKey::Label(incoming), outgoing) => Traffic::Switched { incoming, outgoing },
        (_, Some(top)) => Traffic::Pushed(Some(top)),
        (FlowKey::Prefix(prefix), None) => Traffic::Unlisted { ipv6: prefix.addr().is_ipv6() },
    }
}

impl Link {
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

    /// What the facts of its flows depend on.
    fn scopes(&self) -> impl Iterator<Item = (&Scope, Option<SourceKind>, Option<&BgpBackup>)> {
        self.backups.iter().map(|it| (&it.config.scope, it.config.source.kind(), it.config.source.bgp()))
    }
}

impl NumberedTable {
    fn new(source: SourceKind, table: &Arc<BackupTable>, plan: &Plan, ids: &Ids) -> Self {
        let port = |port: &TablePort| match port {
            TablePort::Local(ifindex) => ids.of_port(plan.port_names.get(ifindex.as_ref()?)?),
            TablePort::Remote { name, .. } => ids.of_port(name),
        };
        Self { source, table: Arc::clone(table), ports: table.ports.iter().map(port).collect() }
    }
}

/// A source keeps the allocation of a table that has not changed, so the contents need no comparing here.
impl PartialEq for NumberedTable {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.table, &other.table) && self.ports == other.ports
    }
}
