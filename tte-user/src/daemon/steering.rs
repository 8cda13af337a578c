//! The controller in the daemon: tells it what changed, and carries out what it decides.

use std::collections::BTreeMap;

use anyhow::Result;
use tte_core::config::{Config, Mode};
use tte_core::control::{Controller, Input, Path};
use tte_core::units::{LinkId, PathId, PortId, Rate, Time};

use super::filing::Filing;
use super::ids::Ids;
use super::journal::Journal;
use super::layout::Layout;
use super::recording::{Destination, Recording};
use super::sets::Sets;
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
    Load(PortId),
    Link(LinkId),
    Path(PathId),
}

pub struct Steering {
    controller: Controller,
    ids: Ids,
    filing: Filing,
    sets: Sets,
    /// What the controller was last told, so that it hears only news.
    declared: BTreeMap<Subject, Input>,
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
            sets: Sets::default(),
            declared: BTreeMap::new(),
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

    pub fn filing(&self) -> &Filing {
        &self.filing
    }

    pub fn sets(&self) -> &Sets {
        &self.sets
    }

    pub fn moves(&self) -> u64 {
        self.moves
    }

    pub fn recording_warning(&self) -> Option<String> {
        self.recording.as_ref()?.warning()
    }

    pub fn recycle(&mut self) {
        self.ids.recycle();
        self.sets.recycle();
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
        self.declare_remote_ports(&ended.ports, layout, outlets)?;
        self.declare_links(config, layout, outlets)?;
        self.declare_paths(layout, outlets)?;

        let filing = self.filing.next(layout, &self.ids);
        if filing != self.filing {
            let flows = filing.reclassified(&self.filing, outlets.dataplane);
            self.filing = filing;
            self.file(flows.into_iter().map(FlowChange::Set), outlets)?;
            self.sets.revise(&self.filing).iter().try_for_each(|set| self.apply(set, outlets))?;
        }
        Ok(())
    }

    /// Tells the controller of flows that came, changed or went.
    pub fn file(
        &mut self,
        changes: impl Iterator<Item = FlowChange>,
        outlets: &mut Outlets<'_>,
    ) -> Result<()> {
        for FlowChange::Set(id) | FlowChange::Removed(id) in changes {
            let flow = outlets.dataplane.flow(id);
            match flow.and_then(|(key, primary)| Some((key, self.filing.classify(key, primary)?))) {
                Some((key, (link, class))) => {
                    let (set, declaration) = self.sets.enter(id, &class, &self.filing);
                    declaration.map_or(Ok(()), |set| self.apply(&set, outlets))?;
                    let backups = class.is_covered().then_some(set);
                    self.apply(&Input::Flow { id, key, link, backups }, outlets)?;
                }
                None if self.sets.remove(id) => self.apply(&Input::FlowRemoved { id }, outlets)?,
                None => {}
            }
        }
        Ok(())
    }

    /// Tells the controller the load of another router's port, which shows the moves made before `measured`.
    pub fn advertise(
        &mut self,
        port: PortId,
        load: Rate,
        measured: Time,
        outlets: &mut Outlets<'_>,
    ) -> Result<()> {
        self.declare(Subject::Load(port), Input::Advertised { port, load, measured }, outlets)
    }

    fn declare(&mut self, subject: Subject, input: Input, outlets: &mut Outlets<'_>) -> Result<()> {
        if self.declared.get(&subject) != Some(&input) {
            self.apply(&input, outlets)?;
            self.declared.insert(subject, input);
        }
        Ok(())
    }

    fn declare_remote_ports(
        &mut self,
        ended: &[PortId],
        layout: &Layout,
        outlets: &mut Outlets<'_>,
    ) -> Result<()> {
        for &id in ended {
            // The controller forgets a port's load when the port changes sides.
            self.declared.remove(&Subject::Load(id));
            self.declare(Subject::Port(id), Input::Port { id, capacity: Rate::ZERO, local: true }, outlets)?;
        }
        for (name, capacity) in layout.remote_ports() {
            let Some(id) = self.ids.of_port(name) else { continue };
            self.declare(Subject::Port(id), Input::Port { id, capacity, local: false }, outlets)?;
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
                ports: self.ids.along(backup),
                usable: backup.unusable.is_none(),
            };
            self.declare(Subject::Path(id), Input::Path { id, path }, outlets)?;
        }
        Ok(())
    }
}
