//! The load of each link over time, as CSV.

use std::io::{self, Write};

use tte_core::text::printable;

use crate::Scenario;
use crate::compare::{Findings, Pair};

const HEADINGS: &str = "time,link,capacity_bps,bps,peak_bps,baseline_bps,baseline_peak_bps";

/// A row for each column of the timeline and each link.
pub fn write(scenario: &dyn Scenario, findings: &Findings, mut file: impl Write) -> io::Result<()> {
    let mut ports = findings.worst_ports();
    ports.sort_by_key(|port| port.with.index);
    let names: Vec<_> = ports.iter().map(|port| cell(&port.with.link)).collect();
    let columns = ports.first().map_or(0, |port| port.with.series.len());
    writeln!(file, "{HEADINGS}")?;
    for column in 0..columns {
        let offset = scenario.duration() * column as u32 / columns as u32;
        let date = scenario.start().and_then(|start| start.date().and(start.after(offset).date()));
        let time = date.map_or_else(|| offset.as_secs_f64().to_string(), |date| date.to_string());
        for (Pair { without, with }, name) in ports.iter().zip(&names) {
            let [with_tte, baseline] = [with, without].map(|port| port.series[column]);
            let rates = [with_tte.mean, with_tte.peak, baseline.mean, baseline.peak];
            let rates = rates.map(|share| format!("{:.0}", share * with.capacity_bps as f64));
            writeln!(file, "{time},{name},{},{}", with.capacity_bps, rates.join(","))?;
        }
    }
    file.flush()
}

/// A name in quotes, which no spreadsheet takes for a formula.
fn cell(name: &str) -> String {
    let guard = if name.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("\"{guard}{}\"", printable(name).replace('"', "\"\""))
}
