//! Charts over time, as inline SVG.

use std::fmt;
use std::time::Duration;

use super::html::Text;
use crate::format::{percent, seconds};
use crate::input::Timestamp;
use crate::{PortOutcome, Run, Scenario, Utilisation};

const WIDTH: f64 = 960.0;
const LEFT: f64 = 48.0;
const RIGHT: f64 = WIDTH - 84.0;
const TOP: f64 = 10.0;
const BOTTOM_MARGIN: f64 = 26.0;
const LINE_HEIGHT: f64 = 13.0;
const MAX_TIME_TICKS: f64 = 8.0;
const MAX_VALUE_TICKS: f64 = 4.0;
const DAY: f64 = 86_400.0;
/// In seconds. Longer ones are round numbers of days.
const TIME_STEPS: [f64; 17] = [
    0.1, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1800.0, 3600.0, 7200.0, 10_800.0,
    21_600.0, 43_200.0,
];

/// Tells the time within a trace: as a date in UTC if it has one.
#[derive(Clone, Copy)]
pub struct Clock {
    start: Option<Timestamp>,
    length: f64,
}

impl Clock {
    pub fn of(scenario: &dyn Scenario) -> Self {
        let start = scenario.start().filter(|start| start.date().is_some());
        Self { start, length: scenario.duration().as_secs_f64() }
    }

    fn date(self, at: Duration, pattern: &str) -> Option<String> {
        Some(self.start?.after(at).date()?.strftime(pattern).to_string())
    }

    /// The start, to the minute.
    pub fn roughly(self) -> String {
        self.date(Duration::ZERO, "%F %R UTC").unwrap_or_default()
    }

    pub fn exactly(self, at: Duration) -> String {
        self.date(at, "%F %T%.2f UTC").unwrap_or_else(|| format!("{:.2}s", at.as_secs_f64()))
    }

    /// Round times, each as a share of the trace and with its label.
    fn ticks(self) -> impl Iterator<Item = (f64, String)> {
        let least = self.length / MAX_TIME_TICKS;
        let step = TIME_STEPS
            .into_iter()
            .find(|&step| step >= least)
            .unwrap_or_else(|| round_up(least / DAY).max(1.0) * DAY);
        let pattern = match step {
            ..1.0 => "%T%.1f",
            ..60.0 => "%T UTC",
            ..10_800.0 => "%R UTC",
            ..DAY => "%b %-d %R",
            _ => "%b %-d",
        };
        let step = Duration::from_secs_f64(step);
        let first = self.start.map_or(0, |start| (-start.0).rem_euclid(step.as_nanos() as i128));
        let times = (0..).map(move |tick| Duration::from_nanos(first as u64) + step * tick);
        times.take_while(move |at| at.as_secs_f64() <= self.length).map(move |at| {
            (
                at.as_secs_f64() / self.length,
                self.date(at, pattern).unwrap_or_else(|| seconds(at.as_secs_f64())),
            )
        })
    }
}

/// The next of 1, 2, 5, 10, 20 and so on.
fn round_up(value: f64) -> f64 {
    let decade = 10_f64.powf(value.log10().floor());
    [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * decade)
        .find(|&round| round >= value)
        .unwrap_or(10.0 * decade)
}

/// The axes of a chart whose values go from zero to `ceiling`.
struct Frame {
    height: f64,
    ceiling: f64,
    columns: usize,
}

impl Frame {
    fn x(&self, column: usize) -> f64 {
        LEFT + (RIGHT - LEFT) * column as f64 / self.columns as f64
    }

    fn y(&self, value: f64) -> f64 {
        let floor = self.height - BOTTOM_MARGIN;
        floor - (floor - TOP) * (value / self.ceiling).min(1.0)
    }

    fn open(
        &self,
        f: &mut fmt::Formatter<'_>,
        name: &str,
        clock: Clock,
        label: fn(f64) -> String,
    ) -> fmt::Result {
        writeln!(
            f,
            "<div class=\"scroll\"><svg class=\"chart\" viewBox=\"0 0 {WIDTH} {}\" role=\"img\" aria-label=\"{}\">",
            self.height,
            Text(name)
        )?;
        let step = round_up(self.ceiling / MAX_VALUE_TICKS);
        for value in (0..).map(|tick| f64::from(tick) * step).take_while(|&value| value <= self.ceiling) {
            let y = self.y(value);
            writeln!(f, "<path class=\"grid\" d=\"M{LEFT} {y:.1}H{RIGHT}\"/>")?;
            writeln!(f, "<text class=\"value\" x=\"{}\" y=\"{y:.1}\">{}</text>", LEFT - 6.0, label(value))?;
        }
        for (share, label) in clock.ticks() {
            let (x, floor) = (LEFT + (RIGHT - LEFT) * share, self.y(0.0));
            writeln!(f, "<path class=\"grid\" d=\"M{x:.1} {TOP}V{:.1}\"/>", floor + 4.0)?;
            writeln!(f, "<text class=\"time\" x=\"{x:.1}\" y=\"{:.1}\">{label}</text>", floor + LINE_HEIGHT)?;
        }
        Ok(())
    }

    /// A path that is level across each column.
    fn steps(&self, values: impl Iterator<Item = f64>) -> String {
        let step = |(column, value): (usize, f64)| format!("V{:.1}H{:.1}", self.y(value), self.x(column + 1));
        values.enumerate().map(step).collect()
    }

    /// A path of a stroke in each column, from one value up to another.
    fn strokes(&self, ranges: impl Iterator<Item = (f64, f64)>) -> String {
        let visible = ranges.enumerate().filter(|(_, (from, to))| self.y(*from) - self.y(*to) > 0.1);
        let middle = |column| self.x(column).midpoint(self.x(column + 1));
        visible
            .map(|(column, (from, to))| {
                format!("M{:.1} {:.1}V{:.1}", middle(column), self.y(from), self.y(to))
            })
            .collect()
    }
}

/// The columns of a timeline, merged into no more than a chart shows.
fn coarse<T>(columns: &[T], merge: fn(&[T]) -> T) -> Vec<T> {
    let count = columns.len().min(Run::COLUMNS);
    (0..count)
        .map(|at| merge(&columns[at * columns.len() / count..(at + 1) * columns.len() / count]))
        .collect()
}

fn merged(columns: &[Utilisation]) -> Utilisation {
    Utilisation {
        mean: columns.iter().map(|column| column.mean).sum::<f64>() / columns.len() as f64,
        peak: columns.iter().map(|column| column.peak).fold(0.0, f64::max),
    }
}

/// A port's load with and without tte, and its thresholds.
pub struct UtilisationChart<'a> {
    pub without: &'a PortOutcome,
    pub with: &'a PortOutcome,
    pub clock: Clock,
}

impl fmt::Display for UtilisationChart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { without, with, clock } = *self;
        let ceiling = without.peak_utilisation.max(with.peak_utilisation).max(1.0) * 1.05;
        let [series, baseline] = [with, without].map(|port| coarse(&port.series, merged));
        let frame = Frame { height: 220.0, ceiling, columns: series.len() };
        frame.open(f, &format!("Utilisation of {}", with.link), clock, percent)?;
        let means = |series: &[Utilisation]| frame.steps(series.iter().map(|column| column.mean));
        let (floor, first) = (frame.y(0.0), frame.y(series.first().map_or(0.0, |column| column.mean)));
        writeln!(f, "<path class=\"without\" d=\"M{LEFT} {floor}{}V{floor}Z\"/>", means(&baseline))?;
        let peaks = frame.strokes(series.iter().map(|column| (column.mean, column.peak)));
        writeln!(f, "<path class=\"peaks\" d=\"{peaks}\"/>")?;
        writeln!(f, "<path class=\"with\" d=\"M{LEFT} {first:.1}{}\"/>", means(&series))?;

        let [low, high] = with.thresholds;
        let mut label_y = f64::INFINITY;
        for (name, level) in [("low", low), ("high", high), ("capacity", 1.0)] {
            let y = frame.y(level);
            label_y = y.min(label_y - LINE_HEIGHT);
            let figure = if level == 1.0 { String::new() } else { percent(level) };
            writeln!(f, "<path class=\"threshold {name}\" d=\"M{LEFT} {y:.1}H{RIGHT}\"/>")?;
            writeln!(f, "<text x=\"{}\" y=\"{label_y:.1}\">{name} {figure}</text>", RIGHT + 6.0)?;
        }
        write!(f, "</svg></div>")
    }
}

pub struct MovesChart<'a> {
    pub moves: &'a [u64],
    pub clock: Clock,
}

impl fmt::Display for MovesChart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let moves = coarse(self.moves, |columns| columns.iter().sum());
        let most = moves.iter().copied().max().unwrap_or_default() as f64;
        let frame = Frame { height: 120.0, ceiling: most.max(MAX_VALUE_TICKS), columns: moves.len() };
        frame.open(f, "Moves over time", self.clock, |value| format!("{value:.0}"))?;
        let bars = frame.strokes(moves.iter().map(|&moves| (0.0, moves as f64)));
        writeln!(f, "<path class=\"moves\" d=\"{bars}\"/>")?;
        let column = seconds(self.clock.length / moves.len() as f64);
        write!(f, "<text x=\"{}\" y=\"{TOP}\">per {column}</text>\n</svg></div>", RIGHT + 6.0)
    }
}
