//! One router: a trace of its traffic, replayed through its controller.

mod capacities;
mod commits;
mod connection;
mod dataplane;
mod example;
mod files;
mod gather;
mod layout;
mod mean;
mod model;
mod mrt;
mod optimum;
mod packets;
mod rates;
mod readers;
mod recorded;
mod routes;
mod rules;
mod scaled;
mod senders;
mod simulation;
mod spool;
mod trace;

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use tte_core::config::Config;
use tte_core::control::Settings;
use tte_core::text::quoted;

pub use self::capacities::TrueCapacity;
use self::files::Files;
pub use self::gather::Alias;
use self::model::ModelRouter;
pub use self::mrt::NextHops;
use self::readers::Format;
pub use self::readers::Unit;
use self::rules::RuleSet;
use self::scaled::Scaled;
use self::simulation::Simulation;
use self::trace::{Summary, Trace};
use crate::input::{InputFile, Notes, Progress, Timestamp, check_scale};
use crate::scenario::scale_condition;
use crate::{Error, Outcome, Result, Run, Scenario};

/// Enough of a file to tell its format.
const HEAD_BYTES: u64 = 16;

/// What there is to know besides the trace.
#[derive(Debug, Clone, Copy, Default)]
pub struct Setup<'a> {
    /// The links, backups and rules. A recording has its own links and backups.
    pub config: Option<&'a Config>,
    /// The prefixes that divide packets or flow records into flows, or an MRT file with the paths of any trace.
    pub routes: Option<&'a InputFile>,
    /// The links of an MRT file's next hops.
    pub next_hops: &'a [NextHops],
    /// The link of traffic that the trace gives none for, if that is not the only protected one.
    pub link: Option<&'a str>,
    /// The links that the trace calls otherwise.
    pub aliases: &'a [Alias],
    /// The only one whose records count.
    pub exporter: Option<IpAddr>,
    /// In place of the sampling rate that flow records state.
    pub sampling: Option<NonZeroU32>,
    /// That of the values of series.
    pub unit: Option<Unit>,
    /// The time from one poll to the next.
    pub poll: Option<Duration>,
}

impl<'a> Setup<'a> {
    /// The routes, if they are an MRT file.
    fn mrt(&self) -> Result<Option<&'a InputFile>> {
        match self.routes {
            Some(file) if mrt::is_mrt(&file.head(HEAD_BYTES)?) => Ok(Some(file)),
            Some(file) if !self.next_hops.is_empty() => {
                Err(file.error("it is no MRT dump, and --next-hop is only for one"))
            }
            _ => Ok(None),
        }
    }

    /// Tells of an option that is only for flow records or series.
    fn note_unused(&self, notes: &mut Notes) {
        let given = [
            ("--interface", !self.aliases.is_empty()),
            ("--exporter", self.exporter.is_some()),
            ("--sampling", self.sampling.is_some()),
            ("--unit", self.unit.is_some()),
            ("--poll", self.poll.is_some()),
        ];
        for (option, _) in given.into_iter().filter(|&(_, is_given)| is_given) {
            notes.add(option, || {
                format!("{option} is not used, since the trace has neither flow records nor series")
            });
        }
    }
}

pub struct Router {
    name: String,
    trace: Box<dyn Trace>,
    summary: Summary,
    rules: RuleSet,
    /// Whether senders back off under loss.
    is_reactive: bool,
    /// Multiplies all traffic.
    scale: f64,
    /// The true capacities, as the operator gave them.
    given: Vec<TrueCapacity>,
}

impl Router {
    /// Reads and checks the files of a trace, whose formats it tells from their contents.
    ///
    /// # Errors
    /// The trace has a fault, or does not fit the setup.
    pub fn open(files: &[InputFile], setup: Setup<'_>, progress: &Progress) -> Result<Self> {
        let files = Files::new(files)?;
        let (file, format) = files.first();
        let (trace, mut summary) = match (format, setup.config) {
            (Format::Recording, _) if setup.routes.is_some() => {
                return Err(
                    file.error("this is not a capture, so it names its own flows; leave out --routes")
                );
            }
            (Format::Recording, _) if setup.link.is_some() => {
                return Err(file.error("a recording names the link of each flow; leave out --link"));
            }
            (Format::Recording, config) => recorded::open(file, config, progress)?,
            (_, None) => {
                return Err(file.error("only a recording knows its links; name them with --config FILE"));
            }
            (Format::Packets, Some(config)) => {
                packets::open(&files, ModelRouter::with_paths(config, setup)?, setup, progress)?
            }
            (_, Some(config)) => {
                gather::open(&files, ModelRouter::with_paths(config, setup)?, setup, progress)?
            }
        };
        if matches!(format, Format::Recording | Format::Packets) {
            setup.note_unused(&mut summary.notes);
        }
        let rules = setup.config.map(|config| RuleSet::new(config, &mut summary, *format == Format::Packets));
        let rules = rules.unwrap_or_default();
        Ok(Self {
            name: files.name(),
            trace,
            summary,
            rules,
            is_reactive: false,
            scale: 1.0,
            given: Vec::new(),
        })
    }

    /// Multiplies all traffic.
    ///
    /// # Errors
    /// The factor is not above zero.
    pub fn scaled(self, scale: f64) -> Result<Self> {
        check_scale(scale).map(|()| Self { scale, ..self })
    }

    /// An hour of generated traffic, in which a link is overloaded twice.
    ///
    /// # Errors
    /// None, unless the generator and the reader disagree.
    pub fn example(seed: u64) -> Result<Self> {
        let config = Config::parse(example::CONFIG.as_bytes(), "example.toml")?;
        let file = InputFile::from_bytes("example", example::trace(seed));
        Self::open(&[file], Setup { config: Some(&config), ..Setup::default() }, &Progress::default())
    }

    /// Has the traffic sent by senders that back off under loss, across ports with these capacities.
    ///
    /// # Errors
    /// A capacity names an interface that the router does not have.
    pub fn with_reactive_senders(mut self, capacities: &[TrueCapacity]) -> Result<Self> {
        let known = &self.summary.interfaces;
        if let Some(stray) = capacities.iter().find(|it| !known.contains(&it.interface)) {
            let known = known.iter().map(|name| quoted(name).to_string()).collect::<Vec<_>>().join(", ");
            let fault =
                format!("{} is not a port of this router; use one of {known}", quoted(&stray.interface));
            return Err(Error::new("--true-capacity", fault));
        }
        capacities.iter().for_each(|capacity| self.summary.capacities.give(capacity));
        Ok(Self { is_reactive: true, given: capacities.to_vec(), ..self })
    }

    /// Whether `run` is the very one that the daemon made, so that its measurements still hold.
    fn repeats_recording(&self, run: &Run) -> bool {
        let Summary { is_repeatable, seed, settings, .. } = &self.summary;
        let changes_nothing =
            run.control.is_some_and(|keys| settings.iter().all(|old| keys.apply(old) == *old));
        let is_as_recorded = !self.is_reactive && self.scale * run.growth == 1.0 && run.part.is_none();
        *is_repeatable && is_as_recorded && changes_nothing && run.seed == *seed
    }

    fn refusal(&self, error: impl std::fmt::Display) -> Error {
        Error::new(&self.name, format!("the controller refuses it: {error}"))
    }
}

impl Scenario for Router {
    fn title(&self) -> String {
        format!("{}: {}", self.name, self.summary.contents)
    }

    fn duration(&self) -> Duration {
        self.summary.duration
    }

    fn start(&self) -> Option<Timestamp> {
        self.summary.start
    }

    fn settings(&self) -> Settings {
        self.summary.settings.first().cloned().unwrap_or_default()
    }

    fn link_settings(&self) -> Vec<Settings> {
        self.summary.settings.clone()
    }

    fn seed(&self) -> u64 {
        self.summary.seed
    }

    fn notes(&self) -> Vec<String> {
        self.summary.notes.lines()
    }

    fn work(&self) -> u64 {
        self.summary.work
    }

    fn resolution(&self) -> Duration {
        self.summary.resolution
    }

    fn assumptions(&self) -> Vec<String> {
        self.summary.caveats.clone()
    }

    fn conditions(&self) -> Vec<String> {
        let senders = self.is_reactive.then(|| "Senders back off under loss, as TCP does.".into());
        let capacities = self.given.iter().map(|capacity| format!("{capacity}."));
        scale_condition(self.scale).into_iter().chain(senders).chain(capacities).collect()
    }

    fn failures(&self) -> Result<Vec<String>> {
        let recording = || {
            Error::new("--fail-each", "a recording does not say where a link's traffic would go; use a trace")
        };
        Some(self.summary.links.clone()).filter(|links| !links.is_empty()).ok_or_else(recording)
    }

    fn run(&self, run: &Run) -> Result<Outcome> {
        // Without tte there are no rules either.
        let rules = if run.control.is_some() { &self.rules } else { &RuleSet::default() };
        let capacities = self.is_reactive.then_some(&self.summary.capacities);
        let mut simulation =
            Simulation::new(run, rules, capacities, &self.summary, self.repeats_recording(run));
        let trace = Scaled { trace: &*self.trace, factor: self.scale * run.growth };
        trace.play(&run.progress, &mut |step| simulation.take(step).map_err(|error| self.refusal(error)))?;
        Ok(simulation.finish())
    }

    fn optimum(&self, progress: &Progress) -> Result<f64> {
        optimum::overload_bytes(&Scaled { trace: &*self.trace, factor: self.scale }, &self.rules, progress)
    }
}
