//! A replay as one page of HTML, with no script and nothing to fetch.

mod chart;
mod html;

use std::fmt;

use tte_core::control::Settings;
use tte_core::units::Rate;

use self::chart::{Clock, MovesChart, UtilisationChart};
use self::html::{Text, table};
use crate::Scenario;
use crate::compare::{Findings, Pair, Row};
use crate::format::{HEADINGS, bytes, percent, seconds};
use crate::tune::control_section;

const STYLE: &str = include_str!("style.css");
const CHARTED_LINKS: usize = 4;
const LISTED_LINKS: usize = 12;

/// The page. Its `Display` is the HTML.
pub struct Report<'a> {
    pub scenario: &'a dyn Scenario,
    pub findings: &'a Findings,
    pub settings: &'a Settings,
    pub notes: &'a [String],
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = self.scenario.title();
        writeln!(f, "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">")?;
        writeln!(f, "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">")?;
        writeln!(
            f,
            "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        )?;
        writeln!(
            f,
            "<title>tte replay: {}</title>\n<style>\n{STYLE}</style>\n</head>\n<body>",
            Text(&title)
        )?;
        writeln!(f, "<h1>{}</h1>", Text(&self.findings.verdict()))?;
        writeln!(
            f,
            "<p class=\"aside\">{}, over {}.</p>",
            Text(&title),
            seconds(self.scenario.duration().as_secs_f64())
        )?;
        self.notes.iter().try_for_each(|note| writeln!(f, "<p class=\"note\">{}</p>", Text(note)))?;
        let (ports, clock) = (self.findings.worst_ports(), Clock::of(self.scenario));
        self.comparison(f)?;
        self.charts(f, &ports, clock)?;
        self.links(f, &ports)?;
        self.events(f, clock)?;
        let Settings { interval, split, headroom, .. } = self.settings;
        writeln!(f, "<h2>Settings</h2>\n<pre>{}interval = \"{interval:?}\"", control_section(self.settings))?;
        writeln!(f, "split = \"{split}\"\nheadroom = {headroom}</pre>\n</body>\n</html>")
    }
}

impl Report<'_> {
    fn comparison(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "<h2>Comparison</h2>")?;
        let headings: Vec<_> = ["Replay"].into_iter().chain(HEADINGS).collect();
        table(f, "comparison", &headings, self.findings.rows().iter().map(Row::cells))?;
        writeln!(
            f,
            "<p class=\"aside\">Overload is the traffic offered beyond capacity. It and the time above high are \
             summed over links. A flap is a move reversed within a minute. Relief is how long a link stayed above \
             high.</p>"
        )
    }

    fn charts(&self, f: &mut fmt::Formatter<'_>, ports: &[Pair<'_>], clock: Clock) -> fmt::Result {
        writeln!(f, "<h2>Utilisation</h2>")?;
        writeln!(
            f,
            "<p class=\"legend\"><span class=\"without\">without tte</span> <span class=\"with\">with tte</span> \
             <span class=\"aside\">The shaded area and the line are means. Faint strokes reach up to brief peaks with tte.</span></p>"
        )?;
        for &Pair { without, with } in ports.iter().take(CHARTED_LINKS) {
            writeln!(
                f,
                "<h3>{} <span class=\"aside\">{}</span></h3>",
                Text(&with.link),
                Rate::from_bps(with.capacity_bps)
            )?;
            writeln!(f, "{}", UtilisationChart { without, with, clock })?;
        }
        if let Some(timeline) = &self.findings.outcome.timeline {
            writeln!(f, "<h2>Moves</h2>\n{}", MovesChart { moves: &timeline.moves, clock })?;
        }
        Ok(())
    }

    fn links(&self, f: &mut fmt::Formatter<'_>, ports: &[Pair<'_>]) -> fmt::Result {
        writeln!(f, "<h2>Worst links</h2>")?;
        let headings = [
            "Link",
            "Capacity",
            "Overload without",
            "with tte",
            "Peak without",
            "with tte",
            "Above high without",
            "with tte",
        ];
        let row = |&Pair { without, with }: &Pair<'_>| {
            [
                with.link.clone(),
                Rate::from_bps(with.capacity_bps).to_string(),
                bytes(without.overload_bytes),
                bytes(with.overload_bytes),
                percent(without.peak_utilisation),
                percent(with.peak_utilisation),
                seconds(without.time_above_high_s),
                seconds(with.time_above_high_s),
            ]
        };
        table(f, "links", &headings, ports.iter().take(LISTED_LINKS).map(row))?;
        if ports.iter().any(|it| it.with.commit_bps.is_some()) {
            writeln!(f, "<h2>Billed percentiles</h2>")?;
            table(
                f,
                "percentiles",
                &["Link", "Commit", "Without", "with tte"],
                self.findings.percentiles().into_iter(),
            )?;
        }
        let flows = self.findings.outcome.flows.as_deref().unwrap_or_default();
        if !flows.is_empty() {
            writeln!(f, "<h2>Largest flows at the end</h2>")?;
            let rows = flows.iter().take(LISTED_LINKS).map(|flow| {
                let offered = Rate::from_bps(flow.offered_bps).to_string();
                [
                    flow.flow.clone(),
                    flow.link.clone(),
                    offered,
                    percent(flow.diverted_share),
                    flow.backups.join(", "),
                ]
            });
            table(f, "flows", &["Flow", "Link", "Offered", "Diverted", "Backups"], rows)?;
        }
        Ok(())
    }

    fn events(&self, f: &mut fmt::Formatter<'_>, clock: Clock) -> fmt::Result {
        let Some(timeline) = self.findings.outcome.timeline.as_ref().filter(|t| !t.events.is_empty()) else {
            return Ok(());
        };
        let shown = timeline.events.len() as u64;
        writeln!(f, "<h2>What tte would log</h2>\n<details>")?;
        writeln!(f, "<summary>The first {shown} of {} events</summary>", shown + timeline.omitted_events)?;
        let rows = timeline.events.iter().map(|event| [clock.exactly(event.at), event.text.clone()]);
        table(f, "events", &["Time", "Event"], rows)?;
        writeln!(f, "</details>")
    }
}
