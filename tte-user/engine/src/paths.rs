//! The controller's identifiers for the ports, links and paths of a plan, and their names for people.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tte_core::control::{Names, PortUse};
use tte_core::path::Path;
use tte_core::units::{FlowId, LinkId, PathId, PortId};
use tte_ebpf::MAX_PATHS;

use crate::plan::{Plan, PlannedPath};
use crate::pool::Registry;

/// The most links, and the most ports. A configuration has far fewer, but reloads may replace them faster than they recycle.
const MAX_NAMES: u32 = 1 << 16;

/// The paths from this one up belong to traffic rules.
pub const FIRST_RULE_PATH: u32 = MAX_PATHS - 512;

/// Something with a name. Recordings hold it, so its layout is fixed.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, strum::Display,
)]
pub enum Subject {
    #[strum(to_string = "port {0}")]
    Port(PortId),
    #[strum(to_string = "link {0}")]
    Link(LinkId),
    #[strum(to_string = "path {0}")]
    Path(PathId),
    /// A flow that its key does not name.
    #[strum(to_string = "flow {0}")]
    Flow(FlowId),
}

/// What makes a backup the same one after a reload.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct PathKey {
    protects: String,
    backup: String,
    name: String,
    /// A learnt path that has a name stays the same one wherever it leads.
    fixed: Option<Path<String>>,
}

impl From<&PlannedPath> for PathKey {
    fn from(backup: &PlannedPath) -> Self {
        Self {
            protects: backup.config.protects.clone(),
            backup: backup.config.name.clone(),
            name: backup.sourced.name.clone(),
            fixed: (backup.sourced.place.is_none() || !backup.sourced.named)
                .then(|| backup.sourced.path.clone()),
        }
    }
}

/// What a new plan no longer has.
pub(crate) struct Ended {
    pub ports: Vec<PortId>,
    pub links: Vec<LinkId>,
    pub paths: Vec<PathId>,
}

pub(crate) struct Ids {
    ports: Registry<String>,
    links: Registry<String>,
    paths: Registry<PathKey>,
    /// Names outlive their things, for the events that a removal causes.
    link_names: BTreeMap<LinkId, String>,
    path_names: BTreeMap<PathId, String>,
}

impl Ids {
    pub fn new() -> Self {
        Self {
            ports: Registry::new(0..MAX_NAMES),
            links: Registry::new(0..MAX_NAMES),
            // In the dataplane, zero stands for the primary.
            paths: Registry::new(1..FIRST_RULE_PATH),
            link_names: BTreeMap::new(),
            path_names: BTreeMap::new(),
        }
    }

    pub fn update(&mut self, plan: &Plan) -> Ended {
        // Reports list ports by identifier, and so in the order of the configuration.
        let of_links = plan.links.iter().flat_map(|link| &link.ports);
        let ports = of_links.chain(plan.ports.keys()).chain(plan.remote_ports.iter().map(|(name, _)| name));
        let ports = self.ports.update(ports.cloned());
        let links = self.links.update(plan.links.iter().map(|link| link.interface.clone()));
        let paths = self.paths.update(plan.paths.iter().map(PathKey::from));
        self.link_names.extend(self.links.iter().map(|(name, id)| (LinkId(id), name.clone())));
        self.path_names.extend(self.paths.iter().map(|(key, id)| (PathId(id), key.name.clone())));
        Ended {
            ports: ports.into_iter().map(PortId).collect(),
            links: links.into_iter().map(LinkId).collect(),
            paths: paths.into_iter().map(PathId).collect(),
        }
    }

    pub fn recycle(&mut self) {
        self.ports.recycle();
        self.links.recycle();
        self.paths.recycle();
    }

    /// What each port, link and backup is called.
    pub fn names(&self) -> impl Iterator<Item = (Subject, &String)> {
        let ports = self.ports.iter().map(|(name, id)| (Subject::Port(PortId(id)), name));
        let links = self.link_names.iter().map(|(&id, name)| (Subject::Link(id), name));
        ports.chain(links).chain(self.path_names.iter().map(|(&id, name)| (Subject::Path(id), name)))
    }

    pub fn of_port(&self, name: &str) -> Option<PortId> {
        self.ports.get(name).map(PortId)
    }

    pub fn of_ports(&self, names: &[String]) -> Vec<PortUse> {
        names.iter().filter_map(|name| self.of_port(name)).map(PortUse::from).collect()
    }

    /// The ports that a path loads, this router's first.
    pub fn along(&self, backup: &PlannedPath, frame_bytes: f64) -> Vec<PortUse> {
        let remote = backup.sourced.remote_ports.iter().map(|(name, share)| (name, *share));
        let all = backup.ports.iter().zip(backup.shares(frame_bytes)).chain(remote);
        all.filter_map(|(name, share)| Some(PortUse { port: self.of_port(name)?, share })).collect()
    }

    pub fn of_link(&self, interface: &str) -> Option<LinkId> {
        self.links.get(interface).map(LinkId)
    }

    pub fn of_backup(&self, backup: &PlannedPath) -> Option<PathId> {
        self.paths.get(&PathKey::from(backup)).map(PathId)
    }
}

impl Names for Ids {
    fn link(&self, link: LinkId) -> String {
        self.link_names.get(&link).cloned().unwrap_or_default()
    }

    fn path(&self, path: PathId) -> String {
        self.path_names.get(&path).cloned().unwrap_or_default()
    }
}
