//! Drives the daemon's engine, with a trace in place of the network.

use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashSet;
use tte_core::control::{Input, InputError, Output, Sample, Settings};
use tte_core::units::{FlowId, LinkId, PortId, Rate, Time};
use tte_engine::{Action, Engine, Event, Now};

use super::capacities::Capacities;
use super::commits::Commits;
use super::dataplane::Dataplane;
use super::layout::{Layout, Offer};
use super::mean::Mean;
use super::model::ModelRouter;
use super::rules::{Enforcer, RuleSet, Ruled};
use super::senders::Senders;
use super::trace::{Demand, Step, Summary, Traffic};
use crate::recording::Subject;
use crate::{Diversion, Meter, Outcome, Overrides, Port, Run};

/// Where the controller's samples come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Source {
    /// From the traffic, as its own moves would divide it.
    Model,
    /// From a daemon that made the same moves, or that observed and made none.
    Recording { observing: bool },
}

pub struct Simulation<'a> {
    control: Option<Overrides>,
    /// The link that is down.
    failed: Option<LinkId>,
    /// The flows that it leaves without a link.
    cut_off: FxHashSet<FlowId>,
    source: Source,
    part: Range<Duration>,
    engine: Engine,
    layout: Layout,
    enforcer: Enforcer<'a>,
    dataplane: Dataplane,
    commits: Commits,
    /// Unless the traffic is sent whatever becomes of it.
    senders: Option<Senders<'a>>,
    meter: Meter,
    now: Duration,
    sampled_at: Duration,
    /// The traffic since `sampled_at`, unless it has been steady.
    mean: Mean,
    rates: Sample,
    /// By port: what the recorded daemon's diversions add to it now.
    recorded_shift: Vec<f64>,
}

impl<'a> Simulation<'a> {
    /// With true `capacities`, senders react to loss.
    pub fn new(
        run: &Run,
        rules: &'a RuleSet,
        capacities: Option<&'a Capacities>,
        &Summary { duration, resolution, .. }: &Summary,
        repeats_recording: bool,
    ) -> Self {
        let part = run.part_of(duration);
        Self {
            control: run.control,
            failed: run.failure.map(LinkId::from_index),
            cut_off: FxHashSet::default(),
            source: if repeats_recording { Source::Recording { observing: false } } else { Source::Model },
            engine: Engine::new(run.seed, true),
            layout: Layout::default(),
            enforcer: Enforcer::new(rules),
            dataplane: Dataplane::default(),
            commits: Commits::default(),
            senders: capacities.map(|capacities| Senders::new(capacities, part.start)),
            meter: Meter::new([], run, duration, resolution),
            now: part.start,
            sampled_at: part.start,
            mean: Mean::default(),
            rates: Sample::default(),
            recorded_shift: Vec::new(),
            part,
        }
    }

    pub fn take(&mut self, step: Step<'_>) -> Result<(), InputError> {
        match step {
            _ if self.now == self.part.end && self.source == Source::Model => {}
            _ if self.meter.has_seen_enough() => {}
            Step::Router(router) => self.start(router)?,
            Step::Name(subject, name) => drop(self.layout.names.insert(subject, name.into())),
            // Recorded evidence is that of the recorded moves.
            Step::Input(Input::Evidence(_) | Input::Buckets(_)) if self.source == Source::Model => {}
            Step::Input(input) => self.declare(input)?,
            Step::Traffic(traffic) => {
                let span = traffic.span.start.max(self.part.start)..traffic.span.end.min(self.part.end);
                self.carry_routed(Traffic { span, ..traffic })?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Outcome {
        if let Some(senders) = &self.senders {
            self.meter.set_delivery(senders.delivered_bits, &senders.undelivered_bits);
        }
        let flows = Some(self.dataplane.flows(&self.layout, &self.rates));
        Outcome { flows, notes: self.enforcer.notes.lines(), ..self.meter.finish() }
    }

    fn start(&mut self, router: &ModelRouter) -> Result<(), InputError> {
        router.start(&mut self.engine, self.control, self.failed, &mut |action| {
            drop(self.layout.follow(action))
        })?;
        let flows = (0..router.flow_count()).map(FlowId::from_index);
        self.cut_off =
            flows.filter(|&flow| self.failed.is_some_and(|link| router.is_cut_off(flow, link))).collect();
        // All runs are measured against the thresholds of the configuration.
        for (link, configured) in self.layout.links.values_mut().zip(&router.config.links) {
            link.settings = configured.settings.clone();
        }
        self.commits = Commits::new(&router.config, &self.layout, &self.part);
        let ports = self.layout.ports.iter().enumerate().filter(|(_, port)| port.local);
        ports
            .map(|(id, _)| PortId::from_index(id))
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.measure_port(id));
        Ok(())
    }

    /// Gives the engine an input for its controller, and returns it with the answer.
    fn tell(&mut self, input: Input) -> Result<(Input, Output), InputError> {
        let mut actions = self.engine.handle(Event::Input(input), &(), Now::default())?.into_iter();
        let recorded =
            actions.find_map(|action| if let Action::Record(step) = action { Some(*step) } else { None });
        Ok(recorded.expect("the engine records every input"))
    }

    fn declare(&mut self, input: &Input) -> Result<(), InputError> {
        let (_, output) = self.tell(self.adapt(input).unwrap_or_else(|| input.clone()))?;
        self.carry_out(&output);
        self.layout.learn(input);
        match (input, &mut self.source) {
            (&Input::Port { id: port, .. } | &Input::Link { port, .. }, _) => self.measure_port(port),
            (&Input::FlowRemoved { id }, _) => self.dataplane.forget(id),
            (&Input::Observe(now), Source::Recording { observing }) => *observing = now,
            _ => {}
        }
        Ok(())
    }

    /// The input as this run would have had it, if that differs.
    fn adapt(&self, input: &Input) -> Option<Input> {
        match *input {
            _ if self.source != Source::Model => None,
            Input::Link { id, port, ref settings } => {
                Some(Input::Link { id, port, settings: self.control?.apply(settings) })
            }
            Input::Observe(_) => Some(Input::Observe(false)),
            Input::Advertised { port, load, measured } => {
                let own = *self.layout.shift(&self.rates).get(port.index())?;
                let recorded = self.recorded_shift.get(port.index()).unwrap_or(&0.0);
                Some(Input::Advertised {
                    port,
                    load: Rate::from_f64(load.as_f64() - recorded + own),
                    measured,
                })
            }
            _ => None,
        }
    }

    fn measure_port(&mut self, id: PortId) {
        let port = self.layout.ports[id.index()];
        let link = self.layout.links.values().find(|link| link.port == id);
        let settings = link.map_or_else(Settings::default, |link| link.settings.clone());
        let capacity = if port.local { port.capacity } else { Rate::ZERO };
        let mut measured = Port::new(self.layout.name(Subject::Port(id)), capacity, &settings);
        measured.terms = self.commits.terms_of(id).cloned();
        self.meter.set_port(id.index(), measured);
    }

    fn carry_out(&mut self, output: &Output) {
        self.dataplane.apply(&output.moves);
        self.meter.moved(self.now, 0, &output.moves);
        for event in &output.events {
            self.meter.told(self.now, || event.describe(&self.layout));
        }
    }

    /// Carries the traffic that has a link.
    fn carry_routed(&mut self, traffic: Traffic<'_>) -> Result<(), InputError> {
        let length = traffic.span.end.saturating_sub(traffic.span.start);
        let sum = |demands: &[Demand]| demands.iter().map(|demand| demand.bps).sum::<f64>();
        let links = |sample: &Sample| sample.links.iter().map(|link| link.offered.as_f64()).sum();
        let total = traffic.measured.map_or_else(|| sum(traffic.demands), links);
        if self.cut_off.is_empty() {
            self.meter.offered(length, total, 0.0);
            return self.carry(&traffic);
        }
        let is_routed = |demand: &Demand| !self.cut_off.contains(&demand.flow);
        let (demands, lost): (Vec<Demand>, Vec<Demand>) =
            traffic.demands.iter().partition(|it| is_routed(it));
        let packets =
            traffic.packets.map(|all| all.iter().zip(traffic.demands).filter(|(_, it)| is_routed(it)));
        let packets: Option<Vec<_>> = packets.map(|routed| routed.map(|(&packets, _)| packets).collect());
        self.meter.offered(length, total, sum(&lost));
        self.carry(&Traffic { demands: &demands, packets: packets.as_deref(), ..traffic })
    }

    fn carry(&mut self, traffic: &Traffic<'_>) -> Result<(), InputError> {
        if traffic.span.is_empty() && self.source == Source::Model {
            return Ok(());
        }
        self.dataplane.count(traffic.demands, (traffic.span.end - traffic.span.start).as_secs_f64());
        match (self.source, traffic.measured) {
            (Source::Recording { observing }, Some(measured)) => self.repeat(traffic, measured, observing),
            (_, measured) => {
                self.recorded_shift = measured.map(|sample| self.layout.shift(sample)).unwrap_or_default();
                let mut rest = traffic.clone();
                while let Some(part) = self.enforcer.next(&self.layout, &mut rest) {
                    self.model(part)?;
                }
                Ok(())
            }
        }
    }

    fn repeat(
        &mut self,
        traffic: &Traffic<'_>,
        measured: &Sample,
        observing: bool,
    ) -> Result<(), InputError> {
        self.rates = match observing {
            true => self.dataplane.measure(&self.layout, traffic.demands, &self.layout.offer(traffic)),
            false => measured.clone(),
        };
        self.advance(traffic.span.end);
        let (_, output) = self.tell(Input::Sample(measured.clone()))?;
        self.carry_out(&output);
        Ok(())
    }

    fn model(
        &mut self,
        Ruled { span: Range { start, end }, demands, offer, edges }: Ruled<'_>,
    ) -> Result<(), InputError> {
        edges.into_iter().for_each(|edge| self.meter.told(start, || edge));
        while let Some(change) =
            self.senders.as_ref().and_then(|it| it.next_change(self.now)).filter(|&at| at < end)
        {
            self.model_steady(&demands, &offer, change)?;
        }
        self.model_steady(&demands, &offer, end)
    }

    /// Runs until `end`, before which neither the demand nor a capacity changes.
    fn model_steady(&mut self, demands: &[Demand], offer: &Offer, end: Duration) -> Result<(), InputError> {
        self.measure(demands, offer);
        let interval = self.engine.interval();
        let mut repeats = 0;
        while self.control.is_some() && self.now < end && !self.meter.has_seen_enough() {
            let due = self.now.max(self.sampled_at + interval);
            if due > end || !self.mean.is_empty() {
                self.mean.add(&self.rates, due.min(end) - self.now);
            }
            if due > end {
                break;
            }
            self.advance(due);
            repeats = if self.mean.is_empty() { repeats + 1 } else { 0 };
            for limit in self.commits.news() {
                let (_, output) = self.tell(limit)?;
                self.carry_out(&output);
                repeats = 0;
            }
            let has_recalled = self.give_evidence()?;
            let output = self.sample()?;
            self.carry_out(&output);
            if has_recalled || !output.moves.is_empty() {
                self.measure(demands, offer);
                repeats = 0;
            } else if self.senders.is_none() {
                // Evidence ages from one period to the next, so with it no sample is like the one before.
                self.skip_quiet_samples(repeats, interval, end.min(self.commits.next_check()));
            }
        }
        self.advance(end);
        Ok(())
    }

    fn measure(&mut self, demands: &[Demand], offer: &Offer) {
        self.rates = self.dataplane.measure(&self.layout, demands, offer);
        if let Some(senders) = &mut self.senders {
            senders.react(&mut self.rates, &self.layout, &self.dataplane, self.now);
        }
    }

    /// Returns whether that has moved traffic.
    fn give_evidence(&mut self) -> Result<bool, InputError> {
        let evidence = self.senders.as_mut().and_then(|it| it.evidence(&self.rates, &self.layout, self.now));
        let Some(evidence) = evidence else { return Ok(false) };
        let (_, output) = self.tell(Input::Evidence(evidence))?;
        self.carry_out(&output);
        Ok(!output.moves.is_empty())
    }

    fn advance(&mut self, to: Duration) {
        if let Some(senders) = &mut self.senders {
            senders.count(to.saturating_sub(self.now));
        }
        let loads = self.layout.loads(&self.rates);
        self.commits.measure(self.now..to, &loads);
        self.meter.carried(self.now..to, loads);
        let bps = self.rates.paths.iter().map(|path| path.carried.as_f64()).sum();
        self.meter.diverted(to.saturating_sub(self.now), Diversion { bps, ..Diversion::default() });
        self.now = to;
    }

    fn sample(&mut self) -> Result<Output, InputError> {
        self.sampled_at = self.now;
        self.rates.now = Time::ZERO + self.now;
        if !self.mean.is_empty() {
            let mean = std::mem::take(&mut self.mean).into_sample(self.rates.now);
            return Ok(self.tell(Input::Sample(mean))?.1);
        }
        // Lent rather than copied, since there may be millions of flows.
        let rates = std::mem::take(&mut self.rates);
        let (input, output) = self.tell(Input::Sample(rates))?;
        if let Input::Sample(rates) = input {
            self.rates = rates;
        }
        Ok(output)
    }

    /// The last sample before `end` is always taken, so that the controller knows the time.
    fn skip_quiet_samples(&mut self, repeats: u32, interval: Duration, end: Duration) {
        let Some(quiet) = self.engine.controller().quiescence(repeats) else { return };
        let room = (quiet.until - Time::ZERO).min(end).saturating_sub(self.now);
        let samples = (room.as_nanos() / interval.as_nanos()).saturating_sub(1) as u64;
        let skipped = samples / quiet.stride * quiet.stride;
        self.advance(self.now + Duration::from_nanos(skipped * interval.as_nanos() as u64));
        self.sampled_at = self.now;
    }
}
