//! What is known of the fate of a link's or a backup's traffic.

use serde::{Deserialize, Serialize};
use tte_core::control::{Measurement, Verdict};
use tte_core::units::{Rate, Share};

/// The evidence of about the last second.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathEvidence {
    /// What follows from it.
    pub verdict: Verdict,
    /// What it carries, less what is lost.
    pub delivered_bps: u64,
    /// The share of its traffic that is lost, from 0 to 1.
    pub loss: Share,
    /// The sampled destinations whose connections make progress on it.
    pub answering_destinations: u32,
    /// Those that have answered lately, and whose connections on it time out.
    pub silent_destinations: u32,
    /// What it can carry, if that is known to be less than stated.
    pub measured_capacity_bps: Option<u64>,
    /// Seconds until a limited or failed path is tried again.
    pub retry_in_s: Option<u64>,
    /// What becomes of its probes, if it has any.
    pub probes: Option<ProbeState>,
}

/// What becomes of probes. Several together have the last of their states in this order.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum ProbeState {
    /// They cannot be sent, and so check nothing.
    NotSent,
    /// No target has answered for a second and a half.
    Unanswered,
    /// They have only just begun, or their next hop has yet to be resolved.
    #[default]
    Waiting,
    /// A target answers.
    Answered,
}

impl From<Measurement> for PathEvidence {
    fn from(measurement: Measurement) -> Self {
        Self {
            verdict: measurement.verdict,
            delivered_bps: measurement.delivered.bps(),
            loss: measurement.loss,
            answering_destinations: measurement.answering,
            silent_destinations: measurement.silent,
            measured_capacity_bps: measurement.capacity.map(Rate::bps),
            retry_in_s: measurement.retry_in.map(|wait| wait.as_secs_f64().ceil() as u64),
            probes: None,
        }
    }
}
