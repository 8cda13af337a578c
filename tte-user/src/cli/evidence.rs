//! The evidence for a link or a backup, as people read it.

use tte_core::control::Verdict;
use tte_core::units::Share;

use super::format::{rate, uptime};
use super::table::{Table, list};
use crate::api::PathEvidence;

/// A row for each link or backup of which anything is known.
pub(super) fn table<'a>(all: impl IntoIterator<Item = (&'a str, &'a PathEvidence)>) -> Vec<String> {
    let is_known =
        |it: &PathEvidence| it.verdict != Verdict::Unknown || it.loss > Share::ZERO || it.probes.is_some();
    Table::new(all.into_iter().filter(|(_, evidence)| is_known(evidence)))
        .left("EVIDENCE FOR", |(name, _)| name)
        .left("VERDICT", |(_, it)| it.verdict)
        .right("MEASURED", |(_, it)| list(it.measured_capacity_bps.map(rate)))
        .right("DELIVERED", |(_, it)| rate(it.delivered_bps))
        .right("LOSS", |(_, it)| loss(it))
        .right("ANSWERING", |(_, it)| it.answering_destinations)
        .right("SILENT", |(_, it)| it.silent_destinations)
        .left("PROBES", |(_, it)| list(it.probes))
        .right("RETRY IN", |(_, it)| list(it.retry_in_s.map(uptime)))
        .lines()
}

/// In tenths of a percent, since TCP suffers from less than one.
pub(super) fn loss(evidence: &PathEvidence) -> String {
    format!("{:.1}%", 100.0 * evidence.loss.as_f64())
}
