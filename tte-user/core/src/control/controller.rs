//! The controller's tables: inputs update them, and diversions that are no longer valid end.

use std::time::Duration;

use super::buckets::Buckets;
use super::decision::{Decision, Measured};
use super::flows::{Flow, FlowTable, MAX_FLOWS, MAX_LINKS};
use super::link::{Limits, Link, Streak, Streaks, uncount};
use super::network::{KnownPath, Network, slot};
use super::review::review;
use super::{
    Commit, Event, EventKind, Evidence, Explanation, Input, InputError, LinkMode, LinkStatus, Measurement,
    Need, Path, Policy, Quiescence, Recall, Sample, Settings, Split, observe, remote,
};
use crate::flow::FlowKey;
use crate::units::{BackupSetId, FlowId, LinkId, PathId, PortId, Rate, Time};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Move {
    pub flow: FlowId,
    /// Where its buckets are to be.
    pub split: Split,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use = "moves must reach the dataplane"]
pub struct Output {
    /// To be applied in order, before the next sample begins.
    pub moves: Vec<Move>,
    /// The reasons for the moves.
    pub events: Vec<Event>,
}

impl Output {
    pub fn is_empty(&self) -> bool {
        self.moves.is_empty() && self.events.is_empty()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Controller {
    seed: u64,
    observing: bool,
    network: Network,
    links: Vec<Option<Link>>,
    flows: FlowTable,
    buckets: Buckets,
    /// The time of the latest sample or evidence.
    now: Time,
    /// The time of the latest sample.
    sampled: Time,
    /// Samples since the last output, or the last input that changed something.
    calm: u32,
}

impl Controller {
    pub fn new(seed: u64) -> Self {
        Self { seed, ..Self::default() }
    }

    /// Takes one input.
    ///
    /// # Errors
    /// If it refers to something undeclared, exceeds a limit or contradicts itself. Nothing has changed then.
    pub fn apply(&mut self, input: &Input) -> Result<Output, InputError> {
        let mut out = Output::default();
        match *input {
            Input::Sample(ref sample) => return Ok(self.sample(sample)),
            Input::Advertised { port, load, measured } => {
                self.network.check_port(port)?;
                let port = &mut self.network.ports[port.index()];
                if port.local || !port.advertise(load.as_f64(), measured) {
                    return Ok(out);
                }
            }
            Input::Port { id, capacity, local } => {
                self.network.set_port(id, capacity, local)?;
                if self.links.iter().flatten().any(|link| link.port == id) {
                    self.derive_limits();
                }
            }
            Input::Link { id, port, ref settings } => self.set_link(id, port, settings, &mut out)?,
            Input::LinkRemoved { id } => self.remove_link(id, &mut out),
            Input::LinkMode { id, mode } => self.set_mode(id, mode, &mut out)?,
            Input::Path { id, ref path } => self.set_path(id, path.clone(), &mut out)?,
            Input::PathRemoved { id } => {
                self.set_path(id, Path::default(), &mut out)?;
                self.network.gauges.remove(&id);
                self.network.routes.paths[id.index()].failed = false;
            }
            Input::BackupSet { id, ref set } => {
                self.network.set_backups(id, set)?;
                if self.links.iter().flatten().any(|link| link.sets.contains_key(&id)) {
                    self.recall_invalid(Recall::RouteChanged, &mut out);
                }
            }
            Input::Flow { id, key, link, backups } => self.set_flow(id, key, link, backups, &mut out)?,
            Input::FlowRemoved { id } => self.remove_flow(id, &mut out),
            Input::Evidence(ref evidence) => self.take_evidence(evidence, &mut out),
            Input::Buckets(ref samples) => self.buckets.measure(samples),
            Input::Commit { port, commit } => self.set_commit(port, commit)?,
            Input::Observe(observing) => self.set_observing(observing, &mut out),
        }
        self.calm = 0;
        Ok(out)
    }

    /// Takes a sample: [`Input::Sample`], for a caller that keeps its buffers.
    pub fn sample(&mut self, sample: &Sample) -> Output {
        let modelled = if self.observing {
            observe::model(&mut self.network, &self.links, &self.flows, sample)
        } else {
            None
        };
        let sample = modelled.as_ref().unwrap_or(sample);
        self.network.measure(sample);
        if self.network.ports.iter().any(|port| !port.local) {
            let diverted = remote::diverted(&self.network.routes, &self.links, &self.flows, sample);
            self.network.measure_remote(&diverted, self.sampled);
        }
        self.now = self.now.max(sample.now);
        self.sampled = self.now;
        let high = self.links.iter().flatten().map(|link| link.limits.curve.high()).fold(1.0, f64::min);
        self.network.count_competitors(high, sample, self.calm == 0);

        // Every link reads the ports before any link's decision touches them.
        let mut due = Vec::new();
        for measured in &sample.links {
            let Some(Some(link)) = self.links.get_mut(measured.link.index()) else { continue };
            let port = &self.network.ports[link.port.index()];
            due.extend(link.add_sample(port, measured, sample, &self.flows).map(|flows| (link.id, flows)));
        }

        let mut out = Output::default();
        for link in self.links.iter_mut().flatten() {
            if !std::mem::take(&mut link.due) {
                continue;
            }
            let averaged = due.iter().find(|(id, _)| *id == link.id).map(|(_, flows)| &flows[..]);
            if averaged.is_some() {
                self.network.ports[link.port.index()].assume(link.window.means.load.as_f64());
            }
            let measured = Measured {
                flows: &self.flows,
                rates: averaged.unwrap_or(&sample.flows),
                carried: &sample.paths,
                buckets: &self.buckets,
            };
            let has_doubts = self.network.gauges.values().any(|it| it.link == link.id && it.is_doubtful());
            let is_checked =
                !self.observing && link.settings.headroom && (link.gauge.has_feedback() || has_doubts);
            Decision::new(link, &mut self.network, measured, is_checked, self.seed, self.now, &mut out).run();
        }
        self.calm = if out.is_empty() { self.calm.saturating_add(1) } else { 0 };
        out
    }

    /// The time between samples: the shortest `interval` of any link.
    pub fn interval(&self) -> Duration {
        let intervals = self.links.iter().flatten().map(|link| link.settings.interval);
        intervals.min().unwrap_or_else(|| Settings::default().interval)
    }

    /// Whether new backups could help a link: it is above `high` or draining, or a backup in use is above `high`.
    pub fn need(&self, id: LinkId) -> Option<Need> {
        Need::of(self.link(id)?, &self.network)
    }

    /// The mean price that a link's traffic would pay for adding `rate` to a port. A port that is undeclared or
    /// of unknown capacity is free.
    pub fn price(&self, link: LinkId, port: PortId, rate: Rate) -> f64 {
        let port = self.network.ports.get(port.index()).filter(|port| port.capacity > 0.0);
        self.link(link).zip(port).map_or(0.0, |(link, port)| port.price(rate.as_f64(), &link.limits.curve))
    }

    /// Whether any flow of `link` and `set` has buckets on `path`.
    pub fn is_in_use(&self, link: LinkId, set: BackupSetId, path: PathId) -> bool {
        self.link(link).is_some_and(|link| link.active.is_used(set, path))
    }

    /// The paths on which any flow of `link` has buckets. One may come more than once.
    pub fn paths_in_use(&self, link: LinkId) -> impl Iterator<Item = PathId> {
        self.link(link).into_iter().flat_map(|link| link.active.uses()).map(|(_, path)| path)
    }

    /// The paths of a set that can take traffic now, in its order.
    pub fn usable_paths(&self, set: BackupSetId) -> impl Iterator<Item = PathId> {
        self.network.check_set(set).into_iter().flat_map(move |()| self.network.routes.usable(set))
    }

    /// Where a flow's buckets are. An unknown flow is home.
    pub fn split(&self, flow: FlowId) -> Split {
        let link = self.flows.get(flow).and_then(|known| self.link(known.link));
        link.map_or(Split::HOME, |link| link.active.split(flow).clone())
    }

    /// A link's flows that have buckets on backups, in order.
    pub fn active_flows(&self, link: LinkId) -> impl Iterator<Item = (FlowId, &Split)> {
        let active = self.link(link).into_iter().map(|link| &link.active);
        active.flat_map(|active| active.sorted().into_iter().map(move |(flow, _)| (flow, active.split(flow))))
    }

    pub fn link_status(&self, link: LinkId) -> Option<LinkStatus> {
        self.link(link).map(LinkStatus::of)
    }

    /// What the evidence says of a link. One that is a backup has the capacity that was measured through it, too.
    pub fn link_measurement(&self, id: LinkId) -> Option<Measurement> {
        let link = self.link(id)?;
        let port = &self.network.ports[link.port.index()];
        let own = link.gauge.measurement(port.stated, self.now);
        let leaves_here = |path: &PathId| self.network.routes.paths[path.index()].path.link == Some(id);
        let through =
            self.network.gauges.iter().filter(|(path, _)| leaves_here(path)).filter_map(|(&path, gauge)| {
                let others = Rate::from_f64(port.latest() - gauge.port.latest());
                Some(self.path_measurement(path).capacity? + others)
            });
        Some(Measurement { capacity: own.capacity.or(through.max()), ..own })
    }

    /// What the evidence says of a backup path.
    pub fn path_measurement(&self, id: PathId) -> Measurement {
        self.network.gauges.get(&id).map_or_else(Measurement::default, |gauge| {
            let trial = self.link(gauge.link).and_then(|link| link.trial.as_ref());
            let is_on_trial = trial.is_some_and(|trial| trial.gains().any(|(place, _)| place == Some(id)));
            gauge.measurement(self.network.room_on(id) + gauge.port.load(), is_on_trial, self.now)
        })
    }

    /// Whether it has measured buckets of any flow.
    pub fn has_buckets(&self) -> bool {
        !self.buckets.is_empty()
    }

    /// Whether a link has traffic on backups, or may soon have.
    pub fn is_busy(&self, id: LinkId) -> bool {
        let is_hot = |link: &Link| {
            link.congested || [link.streaks.above_high, link.streaks.over_commit] != [Streak::Broken; 2]
        };
        self.link(id)
            .is_some_and(|link| is_hot(link) || !link.active.is_empty() || link.mode == LinkMode::Draining)
    }

    /// Why a flow was or was not moved, if it is declared.
    pub fn explain(&self, id: FlowId) -> Option<Explanation> {
        let flow = self.flows.get(id)?;
        let has_backup = flow.backups.is_some_and(|set| self.network.routes.usable(set).next().is_some());
        Some(Explanation::of(id, &self.flows.key(id)?, self.link(flow.link)?, has_backup))
    }

    /// Whether further identical samples would change nothing, given that the last `repeats` samples differed only in
    /// their time. Advertisements that repeat a port's load may be skipped with them, unless it
    /// [awaits one](Self::awaits_advertisement). The last sample before an advertisement is never skipped.
    pub fn quiescence(&self, repeats: u32) -> Option<Quiescence> {
        Quiescence::of(&self.links, self.calm.min(repeats))
    }

    /// Whether a move, or a change of the diverted traffic, has yet to show in the load of a remote port.
    pub fn awaits_advertisement(&self) -> bool {
        self.network.ports.iter().any(|port| port.awaits_advertisement())
    }

    fn link(&self, id: LinkId) -> Option<&Link> {
        self.links.get(id.index())?.as_ref()
    }

    fn link_mut(&mut self, id: LinkId) -> Result<&mut Link, InputError> {
        let link = self.links.get_mut(id.index()).and_then(Option::as_mut);
        link.ok_or(InputError::Unknown { kind: "link", id: id.index() })
    }

    fn link_ids(&self) -> Vec<LinkId> {
        self.links.iter().flatten().map(|link| link.id).collect()
    }

    fn take_evidence(&mut self, evidence: &Evidence, out: &mut Output) {
        self.now = self.now.max(evidence.now);
        let (events, failed) = review(evidence, &mut self.links, &mut self.network, self.observing);
        out.events.extend(events);
        self.derive_limits();
        failed.into_iter().for_each(|path| self.recall_invalid(Recall::PathUnusable(path), out));
    }

    fn set_commit(&mut self, port: PortId, commit: Option<Commit>) -> Result<(), InputError> {
        self.network.check_port(port)?;
        let old = std::mem::replace(&mut self.network.ports[port.index()].commit, commit);
        if old.map(|it| it.rank) != commit.map(|it| it.rank) {
            // Another link takes the burst now, so moves that undo the last ones are no flaps.
            for link in self.links.iter_mut().flatten() {
                (link.activation, link.release, link.caution) = Default::default();
            }
        }
        self.derive_limits();
        Ok(())
    }

    fn set_observing(&mut self, observing: bool, out: &mut Output) {
        if std::mem::replace(&mut self.observing, observing) != observing {
            self.network.ports.iter_mut().for_each(|port| port.modelled = 0.0);
            self.link_ids().into_iter().for_each(|id| self.recall_all(id, Recall::Reconfigured, out));
        }
    }

    fn set_link(
        &mut self,
        id: LinkId,
        port: PortId,
        new: &Settings,
        out: &mut Output,
    ) -> Result<(), InputError> {
        InputError::check_limit("link", id.index(), MAX_LINKS)?;
        self.network.check_port(port)?;
        new.validate(None)?;
        let link = slot(&mut self.links, id.index()).get_or_insert_with(|| Link::new(id, port, new.clone()));
        link.port = port;
        let old = std::mem::replace(&mut link.settings, new.clone());
        if old != *new {
            link.streaks = Streaks::default();
        }
        if (&old.include, &old.exclude) != (&new.include, &new.exclude) {
            for (flow_id, flow) in self.flows.on_link(id).collect::<Vec<_>>() {
                if let Some(key) = self.flows.key(flow_id) {
                    self.insert_flow(flow_id, key, id, flow.backups)?;
                }
            }
            self.recall_link(id, Recall::Reconfigured, out);
        }
        self.derive_limits();
        Ok(())
    }

    fn remove_link(&mut self, id: LinkId, out: &mut Output) {
        if self.set_mode(id, LinkMode::Running, out).is_ok() {
            self.recall_all(id, Recall::Reconfigured, out);
            let flows: Vec<_> = self.flows.on_link(id).collect();
            flows.into_iter().for_each(|(flow, _)| self.flows.remove(flow));
            let link = self.links[id.index()].take();
            link.inspect(|link| self.network.ports[link.port.index()].limit_to(None));
            self.derive_limits();
        }
    }

    /// Works out all that follows from the links' settings and the ports' capacities.
    fn derive_limits(&mut self) {
        let shortest = self.interval();
        self.network.ports.iter_mut().for_each(|port| port.curve = None);
        for link in self.links.iter_mut().flatten() {
            let port = &mut self.network.ports[link.port.index()];
            link.limits = Limits::new(&link.settings, port);
            link.window.set_length(link.settings.interval.div_duration_f64(shortest).round() as u32);
            if port.curve.is_none_or(|stricter| link.limits.curve.high() < stricter.high()) {
                port.curve = Some(link.limits.curve);
            }
        }
    }

    fn set_mode(&mut self, id: LinkId, mode: LinkMode, out: &mut Output) -> Result<(), InputError> {
        let link = self.link_mut(id)?;
        if std::mem::replace(&mut link.mode, mode) == mode {
            return Ok(());
        }
        (link.streaks, link.obstacle, link.undrained) = (Streaks::default(), None, None);
        (link.activation, link.release) = Default::default();
        if mode == LinkMode::Paused {
            self.recall_all(id, Recall::Paused, out);
        }
        let leaving = self.network.routes.paths.iter().enumerate().filter(|(_, p)| p.path.link == Some(id));
        let leaving: Vec<_> =
            leaving.map(|(at, known)| (PathId::from_index(at), known.path.clone())).collect();
        leaving.into_iter().try_for_each(|(id, path)| self.set_path(id, path, out))
    }

    fn set_path(&mut self, id: PathId, path: Path, out: &mut Output) -> Result<(), InputError> {
        let drained = path.link.and_then(|id| self.link(id)).is_some_and(|l| l.mode == LinkMode::Draining);
        let failed = self.network.gauges.get(&id).is_some_and(|gauge| gauge.is_failed());
        self.network.set_path(id, KnownPath { path, drained, failed })?;
        self.recall_invalid(Recall::PathUnusable(id), out);
        Ok(())
    }

    fn set_flow(
        &mut self,
        id: FlowId,
        key: FlowKey,
        link: LinkId,
        backups: Option<BackupSetId>,
        out: &mut Output,
    ) -> Result<(), InputError> {
        InputError::check_limit("flow", id.index(), MAX_FLOWS)?;
        backups.map_or(Ok(()), |set| self.network.check_set(set))?;
        self.link_mut(link)?;
        if self.flows.get(id).is_some_and(|old| old.link != link || self.flows.key(id) != Some(key)) {
            self.remove_flow(id, out);
        }
        self.insert_flow(id, key, link, backups)?;
        self.recall(link, [id], false, Recall::RouteChanged, out);
        Ok(())
    }

    /// Enters a flow that is new, or stays on its link.
    fn insert_flow(
        &mut self,
        id: FlowId,
        key: FlowKey,
        link_id: LinkId,
        backups: Option<BackupSetId>,
    ) -> Result<(), InputError> {
        let old = self.flows.get(id).and_then(|old| old.movable());
        let link = self.link_mut(link_id)?;
        let flow = Flow { link: link_id, backups, allowed: link.settings.policy(&key) == Policy::Allowed };
        old.inspect(|set| uncount(&mut link.sets, set));
        flow.movable().inspect(|&set| *link.sets.entry(set).or_default() += 1);
        link.undrained.iter_mut().for_each(|flows| _ = flows.insert(id));
        self.flows.insert(id, key, flow);
        Ok(())
    }

    fn remove_flow(&mut self, id: FlowId, out: &mut Output) {
        let Some(flow) = self.flows.get(id) else { return };
        self.recall(flow.link, [id], true, Recall::RouteChanged, out);
        self.flows.remove(id);
        self.buckets.forget(id);
        if let Ok(link) = self.link_mut(flow.link) {
            flow.movable().inspect(|set| uncount(&mut link.sets, set));
            link.profiles.remove(&id);
        }
    }

    fn active_ids(&self, link: LinkId) -> Vec<FlowId> {
        self.link(link).into_iter().flat_map(|link| link.active.sorted()).map(|(flow, _)| flow).collect()
    }

    fn recall_all(&mut self, link: LinkId, cause: Recall, out: &mut Output) {
        self.recall(link, self.active_ids(link), true, cause, out);
    }

    fn recall_link(&mut self, link: LinkId, cause: Recall, out: &mut Output) {
        self.recall(link, self.active_ids(link), false, cause, out);
    }

    /// Ends the diversions that a change of paths or backup sets has made invalid.
    fn recall_invalid(&mut self, cause: Recall, out: &mut Output) {
        for index in 0..self.links.len() {
            let Some(link) = &mut self.links[index] else { continue };
            link.undrained = None;
            let routes = &self.network.routes;
            if link.active.uses().any(|(set, path)| routes.usable(set).all(|usable| usable != path)) {
                self.recall_link(LinkId::from_index(index), cause, out);
            }
        }
    }

    /// Sends home `all` buckets of these flows, or else those on paths that they may no longer use.
    fn recall(
        &mut self,
        link: LinkId,
        flows: impl IntoIterator<Item = FlowId>,
        all: bool,
        cause: Recall,
        out: &mut Output,
    ) {
        let Some(Some(link)) = self.links.get_mut(link.index()) else { return };
        let before = out.moves.len();
        for flow in flows {
            link.undrained.iter_mut().for_each(|flows| _ = flows.insert(flow));
            let old = link.active.split(flow).clone();
            if old.is_home() {
                continue;
            }
            let set = self.flows.get(flow).and_then(|flow| flow.movable()).filter(|_| !all);
            let valid = |path| set.is_some_and(|set| self.network.routes.usable(set).any(|p| p == path));
            let invalid = old.legs().map(|(path, _)| path).filter(|&path| !valid(path));
            let split = invalid.fold(old.clone(), |split, path| split.replace(Some(path), None));
            link.active.set(flow, set.unwrap_or_default(), split.clone());
            if split != old {
                link.profiles.remove(&flow);
                out.moves.push(Move { flow, split });
            }
        }
        if let flows @ 1.. = out.moves.len() - before {
            link.trial = None;
            link.gauge.disturb();
            let load = self.network.ports[link.port.index()].load();
            out.events.push(link.event(self.now, load, EventKind::Recalled { cause, flows }));
        }
    }
}
