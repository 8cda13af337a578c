//! The router that a configuration describes, and the flows that a trace puts on it.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tte_core::config::{BackupSource, Config};
use tte_core::control::{BackupSet, Input, Path, Settings};
use tte_core::flow::FlowKey;
use tte_core::text::quoted;
use tte_core::units::{BackupSetId, FlowId, LinkId, PathId, PortId, Rate};

use super::trace::Step;
use crate::input::Notes;
use crate::recording::Subject;
use crate::{Error, Result};

/// Several full routing tables.
const MAX_FLOWS: usize = 1 << 22;
/// The key of a flow that has only a name. No `include` or `exclude` can match it.
const NO_KEY: FlowKey = FlowKey::Label(u32::MAX);

/// What a trace calls a flow.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum FlowName {
    Key(FlowKey),
    Text(String),
}

/// Link and port `n` are those of the `n`th `[[link]]`, and path `n` is that of the `n`th `[[backup]]`.
pub struct Catalogue {
    config: Config,
    default_link: Option<LinkId>,
    names: Vec<(Subject, String)>,
    inputs: Vec<Input>,
    sets: FxHashMap<Vec<PathId>, BackupSetId>,
    flows: FxHashMap<(LinkId, FlowName), FlowId>,
    pub notes: Notes,
}

impl Catalogue {
    /// `link` is for traffic of which the trace does not say where it goes.
    pub fn new(config: &Config, link: Option<&str>) -> Result<Self> {
        let mut catalogue = Self {
            config: config.clone(),
            default_link: None,
            names: Vec::new(),
            inputs: Vec::new(),
            sets: FxHashMap::default(),
            flows: FxHashMap::default(),
            notes: Notes::default(),
        };
        catalogue.declare_links(config)?;
        catalogue.declare_paths(config)?;
        let is_candidate = |index: &usize| config.backups.is_empty() || catalogue.is_protected(*index);
        let candidates: Vec<_> = (0..config.links.len()).filter(is_candidate).collect();
        catalogue.default_link = match (link, &candidates[..]) {
            (Some(name), _) => Some(catalogue.link(name).map_err(|fault| Error::new("--link", fault))?),
            (None, &[only]) => Some(LinkId::from_index(only)),
            (None, _) => None,
        };
        Ok(catalogue)
    }

    fn declare_links(&mut self, config: &Config) -> Result<()> {
        for (index, link) in config.links.iter().enumerate() {
            let (id, port) = (LinkId::from_index(index), PortId::from_index(index));
            let capacity = link.capacity.ok_or_else(|| {
                link.error(
                    "replay does not look at this machine's ports; add a line like capacity = \"10Gbit\"",
                )
            })?;
            self.declare_port(port, &link.interface, capacity);
            self.names.push((Subject::Link(id), link.interface.clone()));
            self.inputs.push(Input::Link { id, port, settings: link.settings.clone() });
        }
        Ok(())
    }

    fn declare_paths(&mut self, config: &Config) -> Result<()> {
        for (index, backup) in config.backups.iter().enumerate() {
            let BackupSource::Static(exit) = &backup.source else {
                let fault = "a trace does not say which paths were learnt; give interface and via, or replay a recording";
                return Err(backup.error(fault).into());
            };
            let link = config.links.iter().position(|link| link.interface == exit.interface);
            let port = PortId::from_index(link.unwrap_or(config.links.len() + index));
            if link.is_none() {
                self.declare_port(port, &exit.interface, Rate::ZERO);
                let fault = "its interface is no [[link]], so it counts as having room for anything";
                self.notes.add("unmeasured", || backup.error(fault));
            }
            let path = Path { link: link.map(LinkId::from_index), ports: vec![port.into()], usable: true };
            self.names.push((Subject::Path(PathId::from_index(index)), backup.name.clone()));
            self.inputs.push(Input::Path { id: PathId::from_index(index), path });
        }
        Ok(())
    }

    fn declare_port(&mut self, id: PortId, name: &str, capacity: Rate) {
        self.names.push((Subject::Port(id), name.into()));
        self.inputs.push(Input::Port { id, capacity, local: true });
    }

    fn is_protected(&self, link: usize) -> bool {
        self.config.backups_of(&self.config.links[link].interface).next().is_some()
    }

    /// The link on an interface, in any letter case.
    pub fn link(&self, name: &str) -> std::result::Result<LinkId, String> {
        let known = || self.config.links.iter().map(|link| link.interface.as_str());
        let index = known().position(|link| link == name);
        index
            .or_else(|| known().position(|link| link.eq_ignore_ascii_case(name)))
            .map(LinkId::from_index)
            .ok_or_else(|| {
                let known = known().collect::<Vec<_>>().join(", ");
                format!("{} is not a link of {}; use one of {known}", quoted(name), self.config.place)
            })
    }

    /// The link of traffic that names none, if that is plain.
    pub fn default_link(&self) -> Option<LinkId> {
        self.default_link
    }

    /// The settings of every link, a protected one first.
    pub fn settings(&self) -> Vec<Settings> {
        let mut links: Vec<_> = (0..self.config.links.len()).collect();
        links.sort_by_key(|&link| !self.is_protected(link));
        links.into_iter().map(|link| self.config.links[link].settings.clone()).collect()
    }

    /// The time between the controller's samples.
    pub fn interval(&self) -> Duration {
        self.config
            .links
            .iter()
            .map(|link| link.settings.interval)
            .min()
            .unwrap_or(self.config.control.interval)
    }

    pub fn seed(&self) -> u64 {
        self.config.seed.unwrap_or_default()
    }

    pub fn flow_count(&self) -> usize {
        self.flows.len()
    }

    /// A flow that was added.
    pub fn flow(&self, link: LinkId, name: FlowName) -> Option<FlowId> {
        self.flows.get(&(link, name)).copied()
    }

    /// Adds a flow, unless it is known.
    pub fn add_flow(&mut self, link: LinkId, name: FlowName) -> std::result::Result<(), String> {
        let entry = (link, name);
        if self.flows.contains_key(&entry) {
            return Ok(());
        }
        if self.flows.len() == MAX_FLOWS {
            return Err(format!("there are more than {MAX_FLOWS} flows; gather them into shorter prefixes"));
        }
        let id = FlowId::from_index(self.flows.len());
        let key = match &entry.1 {
            FlowName::Key(key) => *key,
            FlowName::Text(text) => {
                self.names.push((Subject::Flow(id), text.clone()));
                NO_KEY
            }
        };
        let backups = self.backups(link, key);
        self.inputs.push(Input::Flow { id, key, link, backups });
        self.flows.insert(entry, id);
        Ok(())
    }

    fn backups(&mut self, link: LinkId, key: FlowKey) -> Option<BackupSetId> {
        let link = &self.config.links[link.index()];
        let all =
            self.config.backups.iter().enumerate().filter(|(_, backup)| backup.protects == link.interface);
        let covering = all.clone().filter(|(_, backup)| match key {
            NO_KEY => backup.scope.prefixes.iter().any(|prefix| prefix.prefix_len() == 0),
            key => backup.scope.covers(key, false),
        });
        let paths: Vec<_> = covering.map(|(index, _)| PathId::from_index(index)).collect();
        if paths.is_empty() {
            if all.count() > 0 && key != NO_KEY {
                self.notes
                    .add("uncovered", || link.error(format!("no backup covers {key}, so it stays home")));
            }
            return None;
        }
        let id = BackupSetId::from_index(self.sets.len());
        Some(*self.sets.entry(paths).or_insert_with_key(|paths| {
            self.inputs.push(Input::BackupSet { id, set: paths.iter().copied().collect::<BackupSet>() });
            id
        }))
    }

    /// Tells of all that comes before the traffic.
    pub fn declare(&self, take: &mut dyn FnMut(Step<'_>) -> Result<()>) -> Result<()> {
        self.names.iter().try_for_each(|(subject, name)| take(Step::Name(*subject, name)))?;
        self.inputs.iter().try_for_each(|input| take(Step::Input(input)))
    }
}
