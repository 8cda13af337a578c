//! Recordings as traces.

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};
use tte_core::config::{Config, Link};
use tte_core::control::{Controller, Input, Sample, Settings};
use tte_core::units::Time;

use super::capacities::Measurements;
use super::trace::{Demand, MAX_DURATION, Step, Summary, Trace, Traffic};
use crate::Result;
use crate::format::count;
use crate::input::{InputFile, Notes, Progress, Timestamp};
use crate::recording::{Entry, Subject, digest, read_entries};

pub fn open(
    file: &InputFile,
    config: Option<&Config>,
    progress: &Progress,
) -> Result<(Box<dyn Trace>, Summary)> {
    let (mut survey, mut notes) =
        (Survey { changes: Changes::new(config), ..Survey::default() }, Notes::default());
    read_entries(file, progress, &mut notes, |entry| survey.take(entry).map_err(|fault| file.error(fault)))?;
    if survey.duration.is_zero() {
        return Err(file.error("it ends before its first sample; record for longer"));
    }
    let name = file.name();
    if let Some(at) = survey.diverged_at {
        let fault = "this tte decides otherwise than the one that recorded, so the traffic was simulated";
        notes.add("diverged", || format!("{name}: from {at:.1?} on, {fault}"));
    }
    if let Some(config) = config.filter(|_| survey.is_changed) {
        let place = &config.place;
        notes.add("changed", || {
            format!("{name}: settings and capacities are those of {place}, and backups as recorded")
        });
    }
    let has_rules = config.is_some_and(|config| !config.rules.is_empty());
    if has_rules {
        notes.add("rules", || format!("{name}: the configuration has rules, so the traffic was simulated"));
    }
    let summary = Summary {
        contents: format!(
            "a recording of {} and {}",
            count(survey.samples, "sample"),
            count(survey.moves, "move")
        ),
        start: survey.start,
        duration: survey.duration,
        settings: survey.settings,
        seed: config.and_then(|config| config.seed).unwrap_or(survey.seed),
        is_repeatable: survey.diverged_at.is_none()
            && !survey.is_changed
            && !has_rules
            && config.and_then(|config| config.seed).is_none_or(|seed| seed == survey.seed),
        interfaces: survey.interfaces,
        capacities: survey.measurements.capacities,
        notes,
        work: file.size(),
        resolution: survey.duration.div_f64(survey.samples as f64),
        caveats: Vec::new(),
        links: Vec::new(),
    };
    Ok((Box::new(Recording { file: file.clone(), config: config.cloned() }), summary))
}

/// Puts a configuration's settings and capacities in place of the recorded ones.
#[derive(Default)]
struct Changes<'a> {
    config: Option<&'a Config>,
    links: FxHashMap<Subject, Option<&'a Link>>,
}

impl<'a> Changes<'a> {
    fn new(config: Option<&'a Config>) -> Self {
        Self { config, links: FxHashMap::default() }
    }

    fn name(&mut self, subject: Subject, name: &str) {
        self.links.insert(subject, self.config.and_then(|config| config.link(name)));
    }

    /// Returns whether the input changed anything.
    fn apply(&self, input: &mut Input) -> bool {
        let Some(config) = self.config else { return false };
        let link = |subject| self.links.get(&subject).copied().flatten();
        match input {
            Input::Port { id, capacity, local: true } => {
                let new = link(Subject::Port(*id)).and_then(|link| link.capacity).unwrap_or(*capacity);
                std::mem::replace(capacity, new) != new
            }
            Input::Link { id, settings, .. } => {
                let new = link(Subject::Link(*id)).map_or(&config.control, |link| &link.settings);
                std::mem::replace(settings, new.clone()) != *new
            }
            _ => false,
        }
    }
}

/// The first reading, which holds today's controller against the recorded moves.
#[derive(Default)]
struct Survey<'a> {
    changes: Changes<'a>,
    controller: Controller,
    /// Every port, link and path so far. A sample that has waited for backups may name one that is gone.
    declared: FxHashSet<Subject>,
    interfaces: BTreeSet<String>,
    measurements: Measurements,
    seed: u64,
    start: Option<Timestamp>,
    duration: Duration,
    samples: u64,
    moves: u64,
    settings: Vec<Settings>,
    is_changed: bool,
    diverged_at: Option<Duration>,
}

impl Survey<'_> {
    fn take(&mut self, entry: Entry) -> std::result::Result<(), String> {
        match entry {
            Entry::Seed(seed) => (self.seed, self.controller) = (seed, Controller::new(seed)),
            Entry::Origin(origin) => self.start = Some(origin),
            Entry::Name(subject, name) => {
                self.changes.name(subject, &name);
                self.interfaces.extend(matches!(subject, Subject::Port(_)).then_some(name));
            }
            Entry::Input(input, recorded) => return self.take_input(input, recorded),
        }
        Ok(())
    }

    fn take_input(&mut self, mut input: Input, recorded: u32) -> std::result::Result<(), String> {
        match input {
            Input::Port { id, .. } => _ = self.declared.insert(Subject::Port(id)),
            Input::Link { id, .. } => _ = self.declared.insert(Subject::Link(id)),
            Input::Path { id, .. } => _ = self.declared.insert(Subject::Path(id)),
            Input::Sample(ref sample) => self.take_sample(sample)?,
            _ => {}
        }
        let output = self.controller.apply(&input).map_err(|error| format!("{error}; record again"))?;
        self.measurements.follow(&input, &output);
        self.moves += output.moves.len() as u64;
        if digest(&output.moves) != recorded {
            self.diverged_at.get_or_insert(self.duration);
        }
        self.is_changed |= self.changes.apply(&mut input);
        if let Input::Link { settings, .. } = input
            && !self.settings.contains(&settings)
        {
            self.settings.push(settings);
        }
        Ok(())
    }

    /// Flows need not be declared: see [`Sample`].
    fn take_sample(&mut self, sample: &Sample) -> std::result::Result<(), String> {
        let now = sample.now - Time::ZERO;
        if !(self.duration..=MAX_DURATION).contains(&now) {
            return Err(format!("a sample at {now:?} follows one at {:?}; record again", self.duration));
        }
        (self.duration, self.samples) = (now, self.samples + 1);
        let ports = sample.ports.iter().map(|it| Subject::Port(it.port));
        let links = sample.links.iter().map(|it| Subject::Link(it.link));
        let paths = sample.paths.iter().map(|it| Subject::Path(it.path));
        let mut all: Vec<_> = ports.chain(links).chain(paths).collect();
        if let Some(unknown) = all.iter().find(|it| !self.declared.contains(it)) {
            return Err(format!("{unknown} is used before it is declared; record again"));
        }
        all.extend(sample.flows.iter().map(|it| Subject::Flow(it.flow)));
        // The stable sort is linear on the runs that a daemon writes.
        all.sort();
        match all.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => Err(format!("the sample at {now:?} has {} twice; record again", pair[0])),
            None => Ok(()),
        }
    }
}

struct Recording {
    file: InputFile,
    config: Option<Config>,
}

impl Trace for Recording {
    fn play(&self, progress: &Progress, take: &mut dyn FnMut(Step<'_>) -> Result<()>) -> Result<()> {
        let (mut changes, mut latest) = (Changes::new(self.config.as_ref()), Duration::ZERO);
        read_entries(&self.file, progress, &mut Notes::default(), |entry| match entry {
            Entry::Seed(_) | Entry::Origin(_) => Ok(()),
            Entry::Name(subject, name) => {
                changes.name(subject, &name);
                take(Step::Name(subject, &name))
            }
            Entry::Input(Input::Sample(sample), _) => {
                let now = sample.now - Time::ZERO;
                let span = std::mem::replace(&mut latest, now)..now;
                let demands = sample.flows.iter().map(|flow| Demand {
                    flow: flow.flow,
                    bucket: None,
                    bps: flow.offered.as_f64(),
                });
                take(Step::Traffic(Traffic {
                    span,
                    demands: &demands.collect::<Vec<_>>(),
                    packets: None,
                    measured: Some(&sample),
                }))
            }
            Entry::Input(mut input, _) => {
                changes.apply(&mut input);
                take(Step::Input(&input))
            }
        })
    }
}
