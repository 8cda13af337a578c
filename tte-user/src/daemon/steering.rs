//! The controller in the daemon: tells it what changed, and carries out what it decides.

use std::collections::BTreeMap;

use anyhow::Result;
use rustc_hash::FxHashMap;
use tte_core::config::{Config, Mode};
use tte_core::control::{BackupSet, Controller, Input, Path};
use tte_core::units::{BackupSetId, LinkId, PathId, PortId};

use super::filing::Filing;
use super::ids::Ids;
use super::journal::Journal;
use super::layout::Layout;
use super::recording::{Destination, Recording};
use crate::dataplane::{Dataplane, FlowChange, PathHop};

/// Where decisions take effect.
pub struct Outlets<'a> {
    pub dataplane: &'a mut Dataplane,
    pub journal: &'a mut Journal,
}

/// What an input declares.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Mode,
    Port(PortId),
    Link(LinkId),
    Path(PathId),
}

pub struct Steering {
    controller: Controller,
    ids: Ids,
    filing: Filing,
    /// Only a reload or a change of ports makes new ones, so none is ever dropped.
    sets: FxHashMap<BackupSet, BackupSetId>,
    /// What the controller was last told, so that it hears only news.
    declared: BTreeMap<Subject, Input>,
    /// By flow: whether the controller knows it.
    known: Vec<bool>,
    observing: bool,
    moves: u64,
    recording: Option<Recording>,
}

impl Steering {
    pub fn new(seed: u64, record: Option<Destination>) -> Result<Self> {
        Ok(Self {
            controller: Controller::new(seed),
            ids: Ids::new(),
            filing: Filing::default(),
            sets: FxHashMap::default(),
            declared: BTreeMap::new(),
            known: Vec::new(),
            observing: false,
            moves: 0,
            recording: record.map(|destination| destination.start(seed)).transpose()?,
        })
    }

    pub fn controller(&self) -> &Controller {
        &self.controller
    }

    pub fn ids(&self) -> &Ids {
        &self.ids
    }

    pub fn moves(&self) -> u64 {
        self.moves
    }

    pub fn recording_warning(&self) -> Option<String> {
        self.recording.as_ref()?.warning()
    }

    pub fn recycle(&mut self) {
        self.ids.recycle();
    }

    /// The one way into the controller.
    pub fn apply(&mut self, input: &Input, outlets: &mut Outlets<'_>) -> Result<()> {
        let output = self.controller.apply(input)?;
        if let Some(recording) = &mut self.recording {
            recording.recorder.input(input, &output.moves);
        }
        self.moves += output.moves.len() as u64;
        for change in output.moves.iter().filter(|change| !self.observing || change.split.is_home()) {
            outlets.dataplane.set_split(change.flow, &change.split)?;
        }
        output.events.iter().for_each(|event| outlets.journal.decision(event, &self.ids, self.observing));
        Ok(())
    }

    pub fn reconcile(&mut self, config: &Config, layout: &Layout, outlets: &mut Outlets<'_>) -> Result<()> {
        let ended = self.ids.update(layout);
        if let Some(recording) = &mut self.recording {
            self.ids.names().for_each(|(subject, name)| recording.recorder.name(subject, name));
        }
        self.observing = config.mode == Mode::Observe;
        self.declare(Subject::Mode, Input::Observe(self.observing), outlets)?;
        for id in ended.paths {
            self.declared.remove(&Subject::Path(id));
            self.apply(&Input::PathRemoved { id }, outlets)?;
            outlets.dataplane.set_path(id, None)?;
        }
        for id in ended.links {
            self.declared.remove(&Subject::Link(id));
            self.apply(&Input::LinkRemoved { id }, outlets)?;
        }
        self.declare_links(config, layout, outlets)?;
        self.declare_paths(layout, outlets)?;

        let filing = Filing::new(layout, &self.ids);
        if filing != self.filing {
            self.filing = filing;
            self.file(outlets.dataplane.flows().map(FlowChange::Set), outlets)?;
        }
        Ok(())
    }

    /// Tells the controller of flows that came, changed or went.
    pub fn file(
        &mut self,
        changes: impl Iterator<Item = FlowChange>,
        outlets: &mut Outlets<'_>,
    ) -> Result<()> {
        let mut set = BackupSet::default();
        for FlowChange::Set(id) | FlowChange::Removed(id) in changes {
            let filed = outlets
                .dataplane
                .flow(id)
                .and_then(|(key, primary)| Some((key, self.filing.file(key, primary, &mut set)?)));
            if self.known.len() <= id.index() {
                self.known.resize(id.index() + 1, false);
            }
            let was_known = std::mem::replace(&mut self.known[id.index()], filed.is_some());
            match filed {
                Some((key, link)) => {
                    let backups = self.intern(&set, outlets)?;
                    self.apply(&Input::Flow { id, key, link, backups }, outlets)?;
                }
                None if was_known => self.apply(&Input::FlowRemoved { id }, outlets)?,
                None => {}
            }
        }
        Ok(())
    }

    fn intern(&mut self, set: &BackupSet, outlets: &mut Outlets<'_>) -> Result<Option<BackupSetId>> {
        if set.backups.is_empty() {
            return Ok(None);
        }
        if let Some(&id) = self.sets.get(set) {
            return Ok(Some(id));
        }
        let id = BackupSetId::from_index(self.sets.len());
        self.apply(&Input::BackupSet { id, set: set.clone() }, outlets)?;
        self.sets.insert(set.clone(), id);
        Ok(Some(id))
    }

    fn declare(&mut self, subject: Subject, input: Input, outlets: &mut Outlets<'_>) -> Result<()> {
        if self.declared.get(&subject) != Some(&input) {
            self.apply(&input, outlets)?;
            self.declared.insert(subject, input);
        }
        Ok(())
    }

    fn declare_links(&mut self, config: &Config, layout: &Layout, outlets: &mut Outlets<'_>) -> Result<()> {
        for (name, port) in &layout.ports {
            let Some(id) = self.ids.of_port(name) else { continue };
            self.declare(
                Subject::Port(id),
                Input::Port { id, capacity: port.capacity, local: true },
                outlets,
            )?;
        }
        for (link, plan) in config.links.iter().zip(&layout.links) {
            let Some((id, port)) = self.ids.of_link(&link.interface).zip(self.ids.of_port(&plan.ports[0]))
            else {
                continue;
            };
            self.declare(
                Subject::Link(id),
                Input::Link { id, port, settings: link.settings.clone() },
                outlets,
            )?;
        }
        Ok(())
    }

    fn declare_paths(&mut self, layout: &Layout, outlets: &mut Outlets<'_>) -> Result<()> {
        for backup in &layout.backups {
            let Some(id) = self.ids.of_backup(backup) else { continue };
            outlets.dataplane.set_path(
                id,
                backup.ifindex.map(|ifindex| PathHop {
                    ifindex,
                    via: backup.via,
                    tunnel: backup.tunnel.clone(),
                }),
            )?;
            let path = Path {
                link: self.ids.of_link(&backup.interface),
                ports: self.ids.of_ports(&backup.ports),
                usable: backup.unusable.is_none(),
            };
            self.declare(Subject::Path(id), Input::Path { id, path }, outlets)?;
        }
        Ok(())
    }
}
