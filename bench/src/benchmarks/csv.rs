//! What it costs to read CSV as people save it.

use anyhow::Result;
use tte_bench::{Benchmark, Figure, ROUNDS, seconds};
use tte_replay::input::{InputFile, Progress, Rows, parse_rate};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "csv",
    about: "reading a column of a trace, against splitting clean text at commas",
    needs_root: false,
    run,
};

const ROWS: usize = 1_000_000;

fn run() -> Result<Vec<Figure>> {
    let rows = (0..ROWS).map(|row| format!("{},10.0.{}.0/24,{row}\n", row / 250, row % 250));
    let text = format!("time,flow,bps\n{}", rows.collect::<String>());
    let file = InputFile::from_bytes("trace.csv", text.as_str());
    let per_row = |seconds: f64| seconds * 1e9 / ROWS as f64;
    let reader = ("tte", || seconds(|| sum_by_reader(&file)).map(per_row));
    let split = ("str::split", || seconds(|| Ok(sum_by_splitting(&text))).map(per_row));
    Ok(vec![Figure::compare("a million rows", "ns/row", ROUNDS, reader, split)?])
}

fn sum_by_reader(file: &InputFile) -> Result<f64> {
    let mut rows = Rows::open(file, &[&["bps"]], &Progress::default())?;
    let bps = rows.column(&["bps"]).expect("the column was required");
    let mut sum = 0.0;
    while rows.advance()? {
        sum += rows.number(bps, parse_rate)?;
    }
    Ok(sum)
}

fn sum_by_splitting(text: &str) -> f64 {
    text.lines().filter_map(|line| line.split(',').nth(2)?.parse::<f64>().ok()).sum()
}
