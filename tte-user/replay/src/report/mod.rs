//! A replay as one page of HTML, with no script and nothing to fetch.

mod chart;
mod html;
mod layout;
mod links;
mod map;
mod tuning;

use std::fmt;

use tte_core::control::Settings;
use tte_core::units::Rate;

use self::chart::{Clock, MovesChart, UtilisationChart};
use self::html::{Text, list, table};
use self::map::Map;
use crate::compare::{Findings, Pair, Row};
use crate::format::{HEADINGS, seconds};
use crate::tune::{Tuning, control_section};
use crate::{Scenario, summary, sustained};

const STYLE: &str = include_str!("style.css");
const CHARTED_LINKS: usize = 4;

/// The page. Its `Display` is the HTML.
pub struct Report<'a> {
    pub scenario: &'a dyn Scenario,
    pub findings: &'a Findings,
    pub settings: &'a Settings,
    pub notes: &'a [String],
    /// How the settings were found, if they were.
    pub tuning: Option<&'a Tuning>,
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
        let (ports, clock) = (self.findings.worst_ports(), Clock::of(self.scenario));
        self.opening(f, clock)?;
        links::percentiles(f, self.findings, &ports)?;
        self.harm(f)?;
        self.maps(f)?;
        self.findings.failures.iter().try_for_each(|failures| links::failures(f, failures))?;
        self.charts(f, &ports, clock)?;
        self.tuning.iter().try_for_each(|tuning| tuning::section(f, tuning, &self.scenario.settings()))?;
        self.comparison(f)?;
        writeln!(f, "<h2>Worst links</h2>")?;
        links::overloads(f, "links", &ports)?;
        links::flows(f, self.findings)?;
        self.events(f, clock)?;
        let Settings { interval, split, headroom, .. } = self.settings;
        writeln!(f, "<h2>Settings</h2>\n<pre>{}interval = \"{interval:?}\"", control_section(self.settings))?;
        writeln!(f, "split = \"{split}\"\nheadroom = {headroom}</pre>\n</body>\n</html>")
    }
}

impl Report<'_> {
    fn opening(&self, f: &mut fmt::Formatter<'_>, clock: Clock) -> fmt::Result {
        let Self { scenario, findings, settings, .. } = *self;
        writeln!(f, "<h1>{}</h1>", Text(&summary::verdict(findings)))?;
        let start =
            scenario.start().and_then(|start| start.date()).map(|_| format!(", from {}", clock.roughly()));
        let length = seconds(scenario.duration().as_secs_f64());
        let traffic = format!("{}, over {length}{}.", scenario.title(), start.unwrap_or_default());
        let origin =
            if self.tuning.is_some() { "the settings that tuning recommends" } else { "these settings" };
        let control = format!(
            "With {origin}, tte relieves a link above {}, and moves traffic back below {}.",
            settings.high, settings.low
        );
        list(f, "scenario", "Scenario", &[vec![traffic], scenario.conditions(), vec![control]].concat())?;
        list(
            f,
            "summary",
            "Summary",
            &[vec![summary::overload(findings)], summary::details(scenario, findings)].concat(),
        )?;
        list(f, "caveats", "What the trace cannot show", &summary::caveats(scenario))?;
        self.notes.iter().try_for_each(|note| writeln!(f, "<p class=\"note\">{}</p>", Text(note)))
    }

    fn harm(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "<h2>Links that tte harms</h2>")?;
        match &self.findings.harmed_ports()[..] {
            [] => writeln!(f, "<p>None: no link has more overload with tte than without.</p>"),
            harmed => links::overloads(f, "harmed", harmed),
        }
    }

    fn maps(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(map) = self.scenario.graph().map(Map::new) else { return Ok(()) };
        writeln!(
            f,
            "<h2>Map</h2>\n<p class=\"legend\"><span class=\"overloaded\">overloaded</span> <span class=\"hot\">above high</span> \
             <span class=\"calm\">below high</span> <span class=\"aside\">Each link shows the highest load that it keeps for {}, \
             in its busier direction.</span></p>\n<div class=\"maps\">",
            seconds(sustained(self.scenario.resolution()).as_secs_f64())
        )?;
        map.draw(f, "without tte", &self.findings.baseline)?;
        map.draw(f, "with tte", &self.findings.outcome)?;
        writeln!(f, "</div>")
    }

    fn comparison(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "<h2>Comparison</h2>")?;
        runs(f, "comparison", &self.findings.rows())?;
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

/// A table with the figures of some runs.
fn runs(f: &mut fmt::Formatter<'_>, id: &str, rows: &[Row<'_>]) -> fmt::Result {
    let headings: Vec<_> = ["Replay"].into_iter().chain(HEADINGS).collect();
    table(f, id, &headings, rows.iter().map(Row::cells))
}
