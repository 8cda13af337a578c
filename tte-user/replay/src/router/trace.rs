//! What every kind of trace comes down to.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use tte_core::control::{Input, Sample, Settings};
use tte_core::units::FlowId;

use super::capacities::Capacities;
use super::model::ModelRouter;
use crate::Result;
use crate::input::{Notes, Progress, Timestamp};
use crate::recording::Subject;

/// A longer trace has a wrong time in it, and stepping through the gap could take days.
pub const MAX_DURATION: Duration = Duration::from_secs(1000 * 24 * 3600);

/// A router's story, which can be told again and again.
pub trait Trace: Sync {
    /// Gives each step to `take`, in order.
    fn play(&self, progress: &Progress, take: &mut dyn FnMut(Step<'_>) -> Result<()>) -> Result<()>;
}

pub enum Step<'a> {
    /// The router of a trace that is no recording. It comes first.
    Router(&'a ModelRouter),
    Name(Subject, &'a str),
    /// From a recording: anything but a sample.
    Input(&'a Input),
    Traffic(Traffic<'a>),
}

#[derive(Clone)]
pub struct Traffic<'a> {
    /// From the start of the trace.
    pub span: Range<Duration>,
    /// Those of one flow are adjacent.
    pub demands: &'a [Demand],
    /// For each demand, if the trace has packets.
    pub packets: Option<&'a [Packets<'a>]>,
    /// What a daemon measured, which includes its own diversions and traffic of no flow.
    pub measured: Option<&'a Sample>,
}

/// Traffic of a flow.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Demand {
    pub flow: FlowId,
    /// `None` stands for equal parts in every bucket.
    pub bucket: Option<u8>,
    pub bps: f64,
}

#[derive(Debug, Clone, Copy)]
pub struct Packets<'a> {
    /// The rules that they match.
    pub matched: &'a [u16],
    pub per_second: f64,
}

pub struct Summary {
    /// Such as `48 flows, 7200 rows`.
    pub contents: String,
    pub start: Option<Timestamp>,
    pub duration: Duration,
    /// Those of every link, a protected one first.
    pub settings: Vec<Settings>,
    pub seed: u64,
    /// Whether it is a recording, and the controller still makes the moves that it records.
    pub is_repeatable: bool,
    /// The names of the ports.
    pub interfaces: BTreeSet<String>,
    /// What a recorded daemon measured.
    pub capacities: Capacities,
    pub notes: Notes,
    /// What a replay adds to a [`Progress`].
    pub work: u64,
    /// The time over which its rates are means.
    pub resolution: Duration,
    /// What was assumed about it.
    pub caveats: Vec<String>,
    /// The links that can fail, in order. A recording has none.
    pub links: Vec<String>,
}

impl Summary {
    /// That of a trace which is no recording.
    pub fn of_model(model: &ModelRouter, start: Timestamp, duration: Duration, work: u64) -> Self {
        Self {
            contents: String::new(),
            start: Some(start),
            duration,
            settings: model.settings(),
            seed: model.seed(),
            is_repeatable: false,
            interfaces: model.interfaces(),
            capacities: Capacities::default(),
            notes: model.notes.clone(),
            work,
            resolution: model.interval(),
            caveats: Vec::new(),
            links: model.config.links.iter().map(|link| link.interface.clone()).collect(),
        }
    }
}
