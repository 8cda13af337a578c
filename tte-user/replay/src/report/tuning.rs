//! The settings that `tte tune` tried, and why one won.

use std::fmt;

use tte_core::control::Settings;

use super::html::{Text, table};
use crate::format::{bytes, count, seconds};
use crate::tune::Tuning;

/// `base` is the settings as they are.
pub fn section(f: &mut fmt::Formatter<'_>, tuning: &Tuning, base: &Settings) -> fmt::Result {
    writeln!(f, "<h2>Tuning</h2>")?;
    writeln!(
        f,
        "<p>tte ran {} on the first {}, where the overload without tte is {}. {}</p>",
        count(tuning.trials.len() as u64, "trial"),
        seconds(tuning.boundary.as_secs_f64()),
        bytes(tuning.baseline.overload_bytes),
        Text(&tuning.reason())
    )?;
    let mut trials: Vec<_> = tuning.trials.iter().enumerate().collect();
    trials.sort_by_key(|&(index, trial)| {
        (index != tuning.winner, index != 0, !tuning.is_tied(index), trial.outcome.moves)
    });
    let rows = trials.into_iter().map(|(index, trial)| {
        let Settings { high, low, high_samples, low_samples, strategy, .. } = trial.control.apply(base);
        let is_tied = index != tuning.winner && tuning.is_tied(index);
        let notes = [(index == tuning.winner, "winner"), (index == 0, "current"), (is_tied, "tied")];
        [
            notes
                .iter()
                .filter(|(applies, _)| *applies)
                .map(|(_, note)| *note)
                .collect::<Vec<_>>()
                .join(", "),
            bytes(trial.outcome.overload_bytes),
            trial.outcome.moves.to_string(),
            high.to_string(),
            low.to_string(),
            high_samples.to_string(),
            low_samples.to_string(),
            strategy.to_string(),
        ]
    });
    table(
        f,
        "trials",
        &["Trial", "Overload", "Moves", "high", "low", "high-samples", "low-samples", "strategy"],
        rows,
    )?;
    writeln!(f, "<h3>The rest of the trace</h3>\n<p>{}</p>", tuning.verdict)?;
    super::runs(f, "check", &tuning.check.rows())
}
