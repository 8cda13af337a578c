//! The metrics of what links and backups deliver.

use super::exposition::{Exposition, Labels, bytes};
use crate::api::{PathEvidence, ProbeState};

/// A series is left out while it has no value.
type Value = fn(&PathEvidence) -> Option<f64>;

#[rustfmt::skip]
const METRICS: [(&str, &str, Value); 4] = [
    ("measured_capacity_bytes_per_second", "What it can carry, while that is known to be less than stated.",
        |it| it.measured_capacity_bps.map(bytes)),
    ("delivered_bytes_per_second", "What it carries, less what is lost.", |it| Some(bytes(it.delivered_bps))),
    ("loss_ratio", "The share of its traffic that is lost.", |it| Some(it.loss.as_f64())),
    ("probes_answered", "Whether any target answers its probes, while they are sent.", |it| match it.probes? {
        ProbeState::Answered => Some(1.0),
        ProbeState::Unanswered => Some(0.0),
        ProbeState::NotSent | ProbeState::Waiting => None,
    }),
];

/// `subject` is `link` or `backup`.
pub fn write(text: &mut Exposition, subject: &str, all: &[(Labels, PathEvidence)]) {
    for (name, help, value) in METRICS {
        let series = all.iter().filter_map(|(labels, evidence)| Some((labels.clone(), value(evidence)?)));
        text.family(&format!("tte_{subject}_{name}"), help, series);
    }
    let verdicts =
        all.iter().map(|(labels, it)| ([&labels[..], &[("verdict", it.verdict.to_string())]].concat(), 1.0));
    text.family(&format!("tte_{subject}_verdict"), "What the evidence says of it now.", verdicts);
}
