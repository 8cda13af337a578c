//! From a flow to its class, and from a class to its backups.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;
use tte_core::backups::{BackupTable, Gap, TablePort, Traffic};
use tte_core::config::{self, MAX_BACKUPS, Scope, SourceKind};
use tte_core::control::{Backup, BackupSet, PortUse};
use tte_core::flow::FlowKey;
use tte_core::units::{LinkId, PathId, PortId};

use crate::paths::Ids;
use crate::plan::{Plan, PlannedLink};
use crate::sources::Sources;
use crate::system::Primary;

#[derive(Debug, Default, PartialEq)]
pub struct Classifier {
    /// By interface index.
    links: FxHashMap<u32, Link>,
    tables: Vec<NumberedTable>,
    /// Changes with the links, their subnets and their scopes. Every flow must then be classified again.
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
}

#[derive(Debug, PartialEq)]
struct ConfiguredBackup {
    scope: Scope,
    source: Option<SourceKind>,
    /// The paths that serve all of its scope: a static one, or those that are learnt under its name.
    paths: Vec<PathId>,
}

/// The table of a source, with the controller's identifier for each of its paths and ports.
#[derive(Debug)]
struct NumberedTable {
    source: SourceKind,
    table: Arc<BackupTable>,
    paths: Vec<Option<PathId>>,
    ports: Vec<Option<PortId>>,
}

/// All that decides a flow's backups.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Class {
    pub ifindex: u32,
    pub generation: u32,
    connected: bool,
    /// A bit for each of the link's backups that covers it.
    covered: [u64; MAX_BACKUPS.div_ceil(64)],
    /// Its gateway, and what it is to a source that does not list it. Only a learnt backup needs them.
    route: Option<(Option<IpAddr>, Traffic)>,
    /// Its group in each source that lists it.
    groups: Vec<(SourceKind, u32)>,
    /// The backups that have refused its packets.
    refused_by: Vec<PathId>,
}

impl Classifier {
    pub fn next(&self, plan: &Plan, sources: &Sources, ids: &Ids) -> Self {
        let link = |link: &PlannedLink| {
            let backup = |config: &Arc<config::Backup>| ConfiguredBackup {
                paths: plan
                    .paths_of(config)
                    .filter(|it| it.named)
                    .filter_map(|it| ids.of_backup(it))
                    .collect(),
                scope: config.scope.clone(),
                source: config.source.kind(),
            };
            let backups =
                plan.backups.iter().filter(|it| it.protects == link.interface).map(backup).collect();
            let (onward, subnets) = (ids.of_ports(&link.ports[1..]), link.subnets.clone());
            let neighbours = link.neighbours.clone();
            Some((
                link.ifindex?,
                Link { id: ids.of_link(&link.interface)?, onward, subnets, neighbours, backups },
            ))
        };
        let links: FxHashMap<_, _> = plan.links.iter().filter_map(link).collect();
        let is_alike = |(ifindex, new): (&u32, &Link)| {
            self.links.get(ifindex).is_some_and(|old| {
                (old.id, &old.subnets) == (new.id, &new.subnets) && old.scopes().eq(new.scopes())
            })
        };
        let differs = links.len() != self.links.len() || !links.iter().all(is_alike);
        let tables = sources.tables().map(|(kind, table)| NumberedTable::new(kind, table, plan, ids));
        Self { links, tables: tables.collect(), generation: self.generation.wrapping_add(differs.into()) }
    }

    /// The neighbours of links that have come or gone since `old`. The routes that hold them may have become a link's
    /// own subnet, or ceased to be.
    pub fn changed_neighbours(&self, old: &Self) -> Vec<IpAddr> {
        let pairs = self.links.iter().filter_map(|(ifindex, new)| Some((new, old.links.get(ifindex)?)));
        pairs.flat_map(|(new, old)| new.neighbours.symmetric_difference(&old.neighbours)).copied().collect()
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
        let connected = link.is_own_subnet(key, primary);
        let (mut covered, mut is_learnt) = ([0; _], false);
        // The link's own subnet holds its neighbours, and with them the routing sessions that keep it up.
        for (at, backup) in link.backups.iter().enumerate().filter(|_| !connected) {
            if backup.scope.covers(key, primary.is_labelled()) {
                covered[at / 64] |= 1 << (at % 64);
                is_learnt |= backup.source.is_some();
            }
        }
        let mut groups = Vec::new();
        let traffic = is_learnt.then(|| match (key, primary.labels.first().copied()) {
            (FlowKey::Label(incoming), outgoing) => Traffic::Switched { incoming, outgoing },
            (_, Some(top)) => Traffic::Pushed(Some(top)),
            (FlowKey::Prefix(prefix), None) => {
                groups.extend(sources.groups_of(prefix));
                Traffic::Unlisted { ipv6: prefix.addr().is_ipv6() }
            }
        });
        let (ifindex, generation, refused_by) = (primary.ifindex, self.generation, refused_by.to_vec());
        let route = traffic.map(|traffic| (primary.gateway, traffic));
        Some((link.id, Class { ifindex, generation, connected, covered, route, groups, refused_by }))
    }

    pub fn backups(&self, class: &Class, sources: &Sources) -> Result<BackupSet, Gap> {
        let link = self.links.get(&class.ifindex).ok_or(Gap::NotCovered)?;
        let mut set = BackupSet { backups: Vec::new(), onward: link.onward.clone() };
        let mut gap = match class.covered.iter().any(|&bits| bits != 0) {
            true => Gap::SourceDown,
            false if class.connected => Gap::Connected,
            false => Gap::NotCovered,
        };
        let mut beyond = Vec::new();
        let backups = link.backups.iter().enumerate();
        for (_, backup) in backups.filter(|(at, _)| class.covered[at / 64] & 1 << (at % 64) != 0) {
            let table = backup.source.and_then(|source| self.table(source));
            for &path in &backup.paths {
                match table.is_some_and(|table| table.bars(path, class, sources)) {
                    true => gap = gap.max(Gap::NotDownstream),
                    false => set.backups.push(path.into()),
                }
            }
            match table.map_or(Err(Gap::SourceDown), |table| table.find(class, sources)) {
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

    /// The controller's identifier for each port of a source's table.
    pub fn ports_of(&self, source: SourceKind) -> &[Option<PortId>] {
        self.table(source).map_or(&[], |table| &table.ports)
    }

    fn table(&self, source: SourceKind) -> Option<&NumberedTable> {
        self.tables.iter().find(|table| table.source == source)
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

    fn scopes(&self) -> impl Iterator<Item = (&Scope, Option<SourceKind>)> {
        self.backups.iter().map(|backup| (&backup.scope, backup.source))
    }
}

impl NumberedTable {
    fn new(source: SourceKind, table: &Arc<BackupTable>, plan: &Plan, ids: &Ids) -> Self {
        let mut paths = vec![None; table.paths.len()];
        for path in plan.paths.iter().filter(|path| path.config.source.kind() == Some(source)) {
            path.place.inspect(|&place| paths[place] = ids.of_backup(path));
        }
        let port = |port: &TablePort| match port {
            TablePort::Local(ifindex) => ids.of_port(plan.port_names.get(ifindex.as_ref()?)?),
            TablePort::Remote { name, .. } => ids.of_port(name),
        };
        Self { source, table: Arc::clone(table), paths, ports: table.ports.iter().map(port).collect() }
    }

    fn group_of(&self, class: &Class) -> Option<u32> {
        class.groups.iter().find(|(source, _)| *source == self.source).map(|&(_, group)| group)
    }

    fn bars(&self, path: PathId, class: &Class, sources: &Sources) -> bool {
        let group = self.group_of(class).and_then(|id| sources.group(self.source, id));
        group
            .into_iter()
            .flat_map(|it| &it.barred)
            .any(|place| self.paths.get(place.index()) == Some(&Some(path)))
    }

    fn find(&self, class: &Class, sources: &Sources) -> Result<BackupSet, Gap> {
        let (gateway, traffic) = class.route.ok_or(Gap::NotCovered)?;
        let found = match self.group_of(class) {
            None => self.table.find(class.ifindex, gateway, traffic)?,
            Some(id) => {
                let entries = sources.group(self.source, id).into_iter().flat_map(|group| &group.entries);
                let own = entries.filter(|(ifindex, _)| *ifindex == class.ifindex).map(|(_, entry)| entry);
                self.table.choose(own, class.ifindex, gateway).unwrap_or(Err(Gap::Disagrees))?
            }
        };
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

/// A source keeps the allocation of a table that has not changed, so the contents need no comparing here.
impl PartialEq for NumberedTable {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.table, &other.table) && (&self.paths, &self.ports) == (&other.paths, &other.ports)
    }
}
