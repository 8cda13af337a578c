//! The controller in the daemon: tells it what changed, and carries out what it decides.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use anyhow::Result;
use tte_core::config::{Config, Mode};
use tte_core::control::{self, Controller, Input, LinkMode, Names, Path};
use tte_core::text::count;
use tte_core::units::{FlowId, LinkId, PathId, PortId, Rate, Time};

use super::filing::Filing;
use super::ids::Ids;
use super::journal::Journal;
use super::layout::Layout;
use super::recording::{Destination, Recording};
use super::refusals::Refusals;
use super::relief;
use super::sampler::Sampler;
use super::sets::Sets;
use crate::api::EventKind;
use crate::dataplane::{Dataplane, FlowChange, LinkLimits, PathHop};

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
    refusals: Refusals,
    /// The links that a `[[backup]]` protects. The others are only measured.
    protected: BTreeSet<LinkId>,
    /// What the controller was last told, so that it hears only news.
    declared: BTreeMap<Subject, Input>,
    /// The limits have changed during the sample under way.
    is_sample_mixed: bool,
    skipped_sample: bool,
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
            refusals: Refusals::default(),
            protected: BTreeSet::new(),
            declared: BTreeMap::new(),
            is_sample_mixed: false,
            skipped_sample: false,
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

    pub fn refusals(&self) -> &Refusals {
        &self.refusals
    }

    /// Whether a link is only measured, and so needs no relief.
    pub fn is_only_measured(&self, link: LinkId) -> bool {
        let is_draining = self.controller.link_status(link).is_some_and(|it| it.mode == LinkMode::Draining);
        !self.protected.contains(&link) && !is_draining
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

    /// Tells the controller something, and the journal what comes of it.
    pub fn apply(&mut self, input: &Input, outlets: &mut Outlets<'_>) -> Result<()> {
        for event in self.apply_silently(input, outlets.dataplane)? {
            if !(matches!(event.kind, control::EventKind::Blocked(_)) && self.is_only_measured(event.link)) {
                outlets.journal.decision(&event, &self.ids, self.observing);
            }
        }
        Ok(())
    }

    /// The one way into the controller.
    fn apply_silently(&mut self, input: &Input, dataplane: &mut Dataplane) -> Result<Vec<control::Event>> {
        let output = self.controller.apply(input)?;
        if let Some(recording) = &mut self.recording {
            recording.recorder.input(input, &output.moves);
        }
        self.moves += output.moves.len() as u64;
        for change in output.moves.iter().filter(|change| !self.observing || change.split.is_home()) {
            dataplane.set_split(change.flow, &change.split)?;
        }
        Ok(output.events)
    }

    /// Puts new limits in force. Diverted flows whose traffic could not move come home first, or all of that traffic
    /// might follow them at once.
    pub fn set_limits(
        &mut self,
        limits: BTreeMap<u32, LinkLimits>,
        sampler: &Sampler,
        outlets: &mut Outlets<'_>,
    ) -> Result<()> {
        let old = outlets.dataplane.limits();
        if *old == limits {
            return Ok(());
        }
        let has_changed = |flow: &FlowId| {
            let link = outlets.dataplane.flow(*flow).map(|(_, primary)| primary.ifindex);
            link.is_some_and(|link| old.get(&link) != limits.get(&link))
        };
        let held_back =
            sampler.reading().flows.iter().filter(|it| it.unmovable_bytes > it.diverted_bytes / 8);
        let flows: Vec<_> = held_back.map(|it| it.flow).filter(has_changed).collect();
        self.recall(&flows, "what their backups can carry has changed", outlets)?;
        outlets.dataplane.set_limits(limits);
        self.is_sample_mixed |= sampler.reading().flows.iter().any(|flow| flow.unmovable_bytes > 0);
        let flows = self.refusals.expire(None);
        self.file(flows.into_iter().map(FlowChange::Set), outlets)
    }

    /// Whether to keep a sample from the controller. One that began under other limits understates what its flows
    /// would now move. Two in a row are never skipped.
    pub fn skips_sample(&mut self) -> bool {
        self.skipped_sample = std::mem::take(&mut self.is_sample_mixed) && !self.skipped_sample;
        self.skipped_sample
    }

    /// Brings home the flows that their backups refused in the latest sample, and keeps them off those for a while.
    pub fn follow_refusals(
        &mut self,
        sampler: &Sampler,
        now: Instant,
        outlets: &mut Outlets<'_>,
    ) -> Result<()> {
        let reading = sampler.reading();
        let carried = |path: &PathId| reading.paths.iter().find(|it| it.0 == *path).map(|it| it.1.bytes);
        for &flow in &reading.refused {
            // Refusals are not counted for each backup of a flow. The one that carries least is the likeliest.
            let path = self.controller.split(flow).legs().map(|(path, _)| path).min_by_key(carried);
            let reason =
                outlets.dataplane.flow(flow).and_then(|(_, it)| relief::refusal(sampler, it.ifindex));
            path.zip(reason).inspect(|&(path, reason)| self.refusals.add(flow, path, reason, now));
        }
        self.recall(&reading.refused, "the backup cannot take their packets", outlets)?;
        let flows = self.refusals.expire(Some(now));
        self.file(flows.into_iter().map(FlowChange::Set), outlets)
    }

    /// Brings flows home, with one event for each link.
    fn recall(&mut self, flows: &[FlowId], cause: &str, outlets: &mut Outlets<'_>) -> Result<()> {
        let mut recalled = BTreeMap::<LinkId, u64>::new();
        for &id in flows {
            let Some((key, primary)) = outlets.dataplane.flow(id) else { continue };
            let Some((link, _)) = self.filing.classify(key, primary, &[]) else { continue };
            if !self.controller.split(id).is_home() {
                self.apply_silently(&Input::Flow { id, key, link, backups: None }, outlets.dataplane)?;
                self.file([FlowChange::Set(id)].into_iter(), outlets)?;
                *recalled.entry(link).or_default() += 1;
            }
        }
        for (link, flows) in recalled {
            let name = self.ids.link(link);
            let message = format!("{name}: brought {} home, because {cause}", count(flows, "flow"));
            outlets.journal.note_move(EventKind::Withdraw, Some(name), &message, (flows, 0));
        }
        Ok(())
    }

    pub fn reconcile(&mut self, config: &Config, layout: &Layout, outlets: &mut Outlets<'_>) -> Result<()> {
        let ended = self.ids.update(layout);
        if let Some(recording) = &mut self.recording {
            self.ids.names().for_each(|(subject, name)| recording.recorder.name(subject, name));
        }
        self.protected =
            config.backups.iter().filter_map(|backup| self.ids.of_link(&backup.protects)).collect();
        self.observing = config.mode == Mode::Observe;
        self.declare(Subject::Mode, Input::Observe(self.observing), outlets)?;
        for id in ended.paths {
            self.declared.remove(&Subject::Path(id));
            self.apply(&Input::PathRemoved { id }, outlets)?;
            outlets.dataplane.set_path(id, None);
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
            if flow.is_none() {
                self.refusals.forget(id);
            }
            let refused_by = self.refusals.paths(id);
            match flow.and_then(|(key, primary)| Some((key, self.filing.classify(key, primary, refused_by)?)))
            {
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
            );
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
