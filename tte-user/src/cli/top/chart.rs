//! A link's load over time, against its thresholds.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::Line;
use ratatui::widgets::{Axis, Block, Chart, Dataset, GraphType};
use tte_core::text::printable;

use super::model::{HISTORY, Model, Point};
use crate::api::LinkStatus;

/// The scale grows in such steps, so that it does not jitter.
const STEP_PERCENT: f64 = 50.0;
/// A scale of more steps is labelled only at its ends.
const MAX_STEPS: f64 = 4.0;

pub fn draw(frame: &mut Frame<'_>, area: Rect, link: &LinkStatus, model: &Model) {
    let block = Block::bordered().title(format!(" {} ", printable(&link.interface)).bold());
    let capacity = link.effective_capacity_bps();
    if capacity == 0 {
        return frame.render_widget(block.title("has no known capacity "), area);
    }
    let (percent, start) = (|bps: u64| 100.0 * bps as f64 / capacity as f64, -HISTORY.as_secs_f64());
    let curve = |bps: fn(&Point) -> u64| -> Vec<_> {
        let points = model.history.get(&link.interface).into_iter().flatten();
        points.map(|point| (-(model.now - point.time).as_secs_f64(), percent(bps(point)))).collect()
    };
    let level = |bps| vec![(start, percent(bps)), (0.0, percent(bps))];
    // Later ones are drawn over earlier ones.
    let curves = [
        (format!("low {:.0}%", percent(link.low_bps)), Color::Blue, level(link.low_bps)),
        (format!("high {:.0}%", percent(link.high_bps)), Color::Red, level(link.high_bps)),
        ("offered".to_owned(), Color::Yellow, curve(|point| point.demand)),
        ("load".to_owned(), Color::Green, curve(|point| point.load)),
    ];
    let peak = curves.iter().flat_map(|(.., points)| points).map(|&(_, y)| y).fold(100.0, f64::max);
    let top = (peak / STEP_PERCENT).ceil() * STEP_PERCENT;
    let legend: Line<'_> =
        curves.iter().rev().map(|(name, colour, _)| format!(" {name} ").fg(*colour)).collect();
    let datasets = curves.iter().map(|(_, colour, points)| {
        Dataset::default().marker(Marker::Braille).graph_type(GraphType::Line).fg(*colour).data(points)
    });
    let steps = if top <= MAX_STEPS * STEP_PERCENT { top / STEP_PERCENT } else { 1.0 };
    let labels = (0..=steps as u8).map(|step| format!("{:.0}%", top * f64::from(step) / steps));
    let chart = Chart::new(datasets.collect())
        .block(block.title(Line::from(format!(" last {HISTORY:?} ")).right_aligned()).title_bottom(legend))
        .x_axis(Axis::default().bounds([start, 0.0]))
        .y_axis(Axis::default().bounds([0.0, top]).labels(labels));
    frame.render_widget(chart, area);
}
