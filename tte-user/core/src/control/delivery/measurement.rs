//! What the gauges tell the operator.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::history::{History, LEAST_PERIODS};
use crate::units::{Rate, Share};

/// What the evidence says of a link or a backup path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Verdict {
    /// It carries no traffic that gives feedback.
    #[default]
    Unknown,
    /// Traffic has just moved onto it, and the effect is being measured.
    OnTrial,
    /// Its connections make progress.
    Delivers,
    /// A link loses packets below its stated capacity, and no move has yet shown why.
    Suspected,
    /// It has less capacity than stated.
    Limited,
    /// It has done harm, and is out of use.
    Failed,
}

/// The evidence of the last second or so, and what follows from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Measurement {
    pub verdict: Verdict,
    pub delivered: Rate,
    pub loss: Share,
    /// Sampled destinations that answer, and that have stopped answering.
    pub answering: u32,
    pub silent: u32,
    /// If it is known to be less than stated.
    pub capacity: Option<Rate>,
    /// How long until a limited or failed path is tried again.
    pub retry_in: Option<Duration>,
}

impl Measurement {
    pub(super) fn new(
        verdict: Verdict,
        history: &History,
        capacity: Option<Rate>,
        retry_in: Option<Duration>,
    ) -> Self {
        let (mean, latest) = (history.mean(LEAST_PERIODS + 1), history.latest());
        Self {
            verdict,
            delivered: Rate::from_f64(mean.delivered),
            loss: Share::new(mean.loss()),
            answering: latest.answering,
            silent: latest.silence.destinations,
            capacity,
            retry_in: retry_in.filter(|_| capacity.is_some() || verdict == Verdict::Failed),
        }
    }
}
