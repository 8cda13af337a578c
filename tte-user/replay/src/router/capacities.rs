//! What ports and backups can really carry, where that is not what is stated.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use tte_core::control::{EventKind, Input, Output};
use tte_core::text::quoted;
use tte_core::units::{LinkId, PathId, PortId, Rate, Time};

use super::layout::Layout;
use crate::format::seconds;
use crate::input::parse_duration;
use crate::recording::Subject;

/// An interface's capacity from some time on, written `eth2=100Mbit` or `eth2=0@5m`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TrueCapacity {
    pub interface: String,
    pub rate: Rate,
    /// From the start of the trace.
    pub from: Duration,
}

impl FromStr for TrueCapacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (interface, rest) = text.rsplit_once('=').ok_or_else(|| {
            format!("{} has no rate; write it like eth2=100Mbit or eth2=0@5m", quoted(text))
        })?;
        let (rate, from) = rest.split_once('@').map_or((rest, None), |(rate, from)| (rate, Some(from)));
        Ok(Self {
            interface: interface.into(),
            rate: rate.parse::<Rate>().map_err(|error| error.to_string())?,
            from: from
                .map(parse_duration)
                .transpose()
                .map_err(|error| error.to_string())?
                .unwrap_or_default(),
        })
    }
}

impl fmt::Display for TrueCapacity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} really carries {}, from {} on",
            self.interface,
            self.rate,
            seconds(self.from.as_secs_f64())
        )
    }
}

/// Capacities by the time from which they hold. `None` is the stated one.
type Course = BTreeMap<Duration, Option<Rate>>;

#[derive(Debug, Clone, Default)]
pub struct Capacities {
    /// The operator's, by interface. They take the place of the measured ones.
    given: BTreeMap<String, Course>,
    measured: BTreeMap<Subject, Course>,
    /// The times at which any of them changes.
    changes: BTreeSet<Duration>,
}

impl Capacities {
    pub fn give(&mut self, TrueCapacity { interface, rate, from }: &TrueCapacity) {
        self.given.entry(interface.clone()).or_default().insert(*from, Some(*rate));
        self.changes.insert(*from);
    }

    pub fn next_change(&self, now: Duration) -> Option<Duration> {
        self.changes.range(now + Duration::from_nanos(1)..).next().copied()
    }

    /// In bit/s. A port of unknown capacity has room for anything.
    pub fn of_port(&self, id: PortId, layout: &Layout, now: Duration) -> f64 {
        let (port, subject) = (layout.ports[id.index()], Subject::Port(id));
        let course = self.given_for(id, layout).or_else(|| self.measured.get(&subject));
        let stated = Some(port.capacity).filter(|stated| port.local && !stated.is_zero());
        at(course, now).or(stated).map_or(f64::INFINITY, Rate::as_f64)
    }

    /// The limit that a backup has beyond its ports, in bit/s.
    pub fn of_path(&self, id: PathId, layout: &Layout, now: Duration) -> f64 {
        let mut ports = layout.paths.get(&id).into_iter().flat_map(|path| &path.ports);
        let is_given = ports.any(|used| self.given_for(used.port, layout).is_some());
        at(self.measured.get(&Subject::Path(id)).filter(|_| !is_given), now)
            .map_or(f64::INFINITY, Rate::as_f64)
    }

    fn given_for(&self, port: PortId, layout: &Layout) -> Option<&Course> {
        self.given.get(layout.names.get(&Subject::Port(port))?)
    }

    fn measure(&mut self, subject: Subject, time: Time, capacity: Option<Rate>) {
        self.measured.entry(subject).or_default().insert(time - Time::ZERO, capacity);
        self.changes.insert(time - Time::ZERO);
    }

    fn is_dead(&self, path: PathId) -> bool {
        at(self.measured.get(&Subject::Path(path)), Duration::MAX) == Some(Rate::ZERO)
    }
}

fn at(course: Option<&Course>, now: Duration) -> Option<Rate> {
    *course?.range(..=now).next_back()?.1
}

/// Gathers what a controller concludes from the evidence of a recording.
#[derive(Default)]
pub struct Measurements {
    pub capacities: Capacities,
    ports: BTreeMap<LinkId, PortId>,
    now: Time,
}

impl Measurements {
    pub fn follow(&mut self, input: &Input, output: &Output) {
        match *input {
            Input::Link { id, port, .. } => _ = self.ports.insert(id, port),
            Input::Sample(ref sample) => self.now = sample.now,
            // Its identifier may be given to another.
            Input::PathRemoved { id } => self.capacities.measure(Subject::Path(id), self.now, None),
            // A failed backup is dead until it answers, however often it is tried.
            Input::Evidence(ref evidence) => {
                for &(id, delivery) in &evidence.paths {
                    if delivery.answering > 0 && self.capacities.is_dead(id) {
                        self.capacities.measure(Subject::Path(id), evidence.now, None);
                    }
                }
            }
            _ => {}
        }
        for event in &output.events {
            let (subject, capacity) = match (&event.kind, self.ports.get(&event.link)) {
                (&EventKind::Failed { path, .. }, _) => (Subject::Path(path), Some(Rate::ZERO)),
                (&EventKind::Measured { path: Some(path), capacity }, _)
                    if !self.capacities.is_dead(path) =>
                {
                    (Subject::Path(path), capacity)
                }
                (&EventKind::Measured { path: None, capacity }, Some(&port)) => {
                    (Subject::Port(port), capacity)
                }
                _ => continue,
            };
            self.capacities.measure(subject, event.time, capacity);
        }
    }
}
