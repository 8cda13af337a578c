//! Figures for people.

use crate::{Figure, Series};

pub fn lines(figures: &[Figure]) -> Vec<String> {
    let rows: Vec<_> = figures.iter().map(cells).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let line = |row: &[String; 5]| {
        let padded = row.iter().enumerate().map(|(column, cell)| format!("  {cell:0$}", width(column)));
        padded.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

fn cells(figure: &Figure) -> [String; 5] {
    let verdict = if figure.met == Some(true) { "met" } else { "MISSED" };
    [
        figure.title.clone(),
        series(&figure.subject, &figure.unit),
        series(&figure.baseline, &figure.unit),
        figure.ratio.map(|ratio| format!("ratio {}", number(ratio))).unwrap_or_default(),
        figure.target.map(|target| format!("target {target}: {verdict}")).unwrap_or_default(),
    ]
}

fn series(series: &Series, unit: &str) -> String {
    let spread =
        if series.rounds.len() > 1 { format!(" ±{:.0}%", series.spread * 100.0) } else { String::new() };
    format!("{}: {} {unit}{spread}", series.name, number(series.median))
}

/// At least three significant digits.
fn number(value: f64) -> String {
    let decimals = if value.fract() == 0.0 { 0.0 } else { (2.0 - value.abs().log10().floor()).max(0.0) };
    format!("{value:.0$}", decimals as usize)
}
