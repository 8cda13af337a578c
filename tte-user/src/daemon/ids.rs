//! The controller's identifiers for the things of a layout, and their names for people.

use std::collections::BTreeMap;
use std::net::IpAddr;

use tte_core::control::{Names, PortUse};
use tte_core::tunnel::Tunnel;
use tte_core::units::{LinkId, PathId, PortId};
use tte_replay::recording::Subject;

use super::layout::{BackupLayout, Layout};
use super::registry::Registry;
use crate::dataplane::FIRST_RULE_PATH;

/// Of links and of ports. A configuration has far fewer, but reloads may replace them faster than they recycle.
const MAX_NAMES: u32 = 1 << 16;

/// What makes a backup the same one after a reload.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct PathKey {
    protects: String,
    name: String,
    path: String,
    /// A learnt path that has a name stays the same one wherever it leads.
    way: Option<(String, IpAddr, Tunnel)>,
}

impl From<&BackupLayout> for PathKey {
    fn from(backup: &BackupLayout) -> Self {
        let (protects, name) = (backup.config.protects.clone(), backup.config.name.clone());
        Self {
            protects,
            name,
            path: backup.name.clone(),
            way: (backup.place.is_none() || !backup.named)
                .then(|| (backup.interface.clone(), backup.via, backup.tunnel.clone())),
        }
    }
}

/// What a new layout no longer has.
pub struct Ended {
    pub ports: Vec<PortId>,
    pub links: Vec<LinkId>,
    pub paths: Vec<PathId>,
}

pub struct Ids {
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
            ports: Registry::new(MAX_NAMES),
            links: Registry::new(MAX_NAMES),
            paths: Registry::new(FIRST_RULE_PATH),
            link_names: BTreeMap::new(),
            path_names: BTreeMap::new(),
        }
    }

    pub fn update(&mut self, layout: &Layout) -> Ended {
        let ports = layout.ports.keys().chain(layout.remote_ports().map(|(name, _)| name));
        let ports = self.ports.update(ports.cloned());
        let links = self.links.update(layout.links.iter().map(|link| link.interface.clone()));
        let paths = self.paths.update(layout.backups.iter().map(PathKey::from));
        self.link_names.extend(self.links.iter().map(|(name, id)| (LinkId(id), name.clone())));
        self.path_names.extend(self.paths.iter().map(|(key, id)| (PathId(id), key.path.clone())));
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
    pub fn along(&self, backup: &BackupLayout) -> Vec<PortUse> {
        let remote = backup.remote_ports.iter().map(|(name, share)| (name, *share));
        let all = backup.ports.iter().zip(backup.shares()).chain(remote);
        all.filter_map(|(name, share)| Some(PortUse { port: self.of_port(name)?, share })).collect()
    }

    pub fn of_link(&self, interface: &str) -> Option<LinkId> {
        self.links.get(interface).map(LinkId)
    }

    pub fn of_backup(&self, backup: &BackupLayout) -> Option<PathId> {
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
