//! One router: a trace of its traffic, replayed through its controller.

mod capacities;
mod commits;
mod connection;
mod csv;
mod dataplane;
mod example;
mod layout;
mod mean;
mod model;
mod mrt;
mod optimum;
mod packets;
mod recorded;
mod routes;
mod rows;
mod rules;
mod senders;
mod simulation;
mod trace;

use std::time::Duration;

use tte_core::config::Config;
use tte_core::control::Settings;
use tte_core::text::quoted;

pub use self::capacities::TrueCapacity;
pub use self::mrt::NextHops;
use self::rules::RuleSet;
use self::simulation::Simulation;
use self::trace::{Summary, Trace};
use crate::capture::is_capture;
use crate::input::{InputFile, Progress, Timestamp};
use crate::recording::is_recording;
use crate::{Error, Outcome, Result, Run, Scenario};

/// Enough of a file to tell its format.
const HEAD_BYTES: u64 = 16;

/// What there is to know besides the trace.
#[derive(Debug, Clone, Copy, Default)]
pub struct Setup<'a> {
    /// The links, backups and rules. A recording has its own links and backups.
    pub config: Option<&'a Config>,
    /// The prefixes that divide a capture into flows, or an MRT file with the paths of any trace.
    pub routes: Option<&'a InputFile>,
    /// The links of an MRT file's next hops.
    pub next_hops: &'a [NextHops],
    /// The link of traffic that the trace gives none for, if that is not the only protected one.
    pub link: Option<&'a str>,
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
}

pub struct Router {
    file: InputFile,
    trace: Box<dyn Trace>,
    summary: Summary,
    rules: RuleSet,
    /// Whether senders back off under loss.
    is_reactive: bool,
}

impl Router {
    /// Reads and checks a CSV file, a capture or a recording, which it tells apart by their contents.
    ///
    /// # Errors
    /// The trace has a fault, or does not fit the setup.
    pub fn open(file: &InputFile, setup: Setup<'_>, progress: &Progress) -> Result<Self> {
        let head = file.head(HEAD_BYTES)?;
        if head.is_empty() {
            return Err(file.error("it is empty; give a CSV file, a capture or a recording"));
        }
        if mrt::is_mrt(&head) && !is_capture(&head) {
            return Err(
                file.error("this is an MRT dump, which has routes and no traffic; give it with --routes")
            );
        }
        if (setup.mrt()?.is_none() || is_recording(&head)) && setup.routes.is_some() && !is_capture(&head) {
            return Err(file.error("this is not a capture, so it names its own flows; leave out --routes"));
        }
        let (trace, mut summary) = match setup.config {
            _ if is_recording(&head) && setup.link.is_some() => {
                return Err(file.error("a recording names the link of each flow; leave out --link"));
            }
            _ if is_recording(&head) => recorded::open(file, setup.config, progress)?,
            None => return Err(file.error("only a recording knows its links; name them with --config FILE")),
            Some(config) if is_capture(&head) => packets::open(file, config, setup, progress)?,
            Some(config) => csv::open(file, config, setup, progress)?,
        };
        let rules = setup.config.map(|config| RuleSet::new(config, &mut summary, is_capture(&head)));
        Ok(Self { file: file.clone(), trace, summary, rules: rules.unwrap_or_default(), is_reactive: false })
    }

    /// An hour of generated traffic, in which a link is overloaded twice.
    ///
    /// # Errors
    /// None, unless the generator and the reader disagree.
    pub fn example(seed: u64) -> Result<Self> {
        let config = Config::parse(example::CONFIG.as_bytes(), "example.toml")?;
        let file = InputFile::from_bytes("example", example::trace(seed));
        Self::open(&file, Setup { config: Some(&config), ..Setup::default() }, &Progress::default())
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
        Ok(Self { is_reactive: true, ..self })
    }

    /// Whether `run` is the very one that the daemon made, so that its measurements still hold.
    fn repeats_recording(&self, run: &Run) -> bool {
        let Summary { is_repeatable, seed, settings, .. } = &self.summary;
        let changes_nothing =
            run.control.is_some_and(|keys| settings.iter().all(|old| keys.apply(old) == *old));
        *is_repeatable && !self.is_reactive && changes_nothing && run.seed == *seed && run.part.is_none()
    }

    fn refusal(&self, error: impl std::fmt::Display) -> Error {
        self.file.error(format!("the controller refuses it: {error}"))
    }
}

impl Scenario for Router {
    fn title(&self) -> String {
        format!("{}: {}", self.file.name(), self.summary.contents)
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
        self.file.size()
    }

    fn run(&self, run: &Run) -> Result<Outcome> {
        // Without tte there are no rules either.
        let rules = if run.control.is_some() { &self.rules } else { &RuleSet::default() };
        let capacities = self.is_reactive.then_some(&self.summary.capacities);
        let mut simulation =
            Simulation::new(run, rules, capacities, self.duration(), self.repeats_recording(run));
        self.trace
            .play(&run.progress, &mut |step| simulation.take(step).map_err(|error| self.refusal(error)))?;
        Ok(simulation.finish())
    }

    fn optimum(&self, progress: &Progress) -> Result<f64> {
        optimum::overload_bytes(&*self.trace, &self.rules, progress)
    }
}
