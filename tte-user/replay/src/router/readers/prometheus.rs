//! The answer of Prometheus to `query_range`, or the list of series that `promtool` prints of it.

use std::collections::BTreeMap;

use serde::Deserialize;
use tte_core::text::quoted;

use super::unit::parse_value;
use super::{MAX_DOCUMENT_BYTES, MISSING_VALUES, Refusal, Sample, Series, Sink};
use crate::Result;
use crate::input::{InputFile, Timestamp};

#[derive(Deserialize)]
struct Answer<'a> {
    error: Option<String>,
    #[serde(borrow)]
    data: Option<Data<'a>>,
}

#[derive(Deserialize)]
struct Data<'a> {
    #[serde(borrow)]
    result: Vec<Range<'a>>,
}

#[derive(Deserialize)]
struct Range<'a> {
    metric: BTreeMap<String, String>,
    /// Seconds since 1970, and the value then.
    #[serde(borrow)]
    values: Option<Vec<(f64, &'a str)>>,
}

pub fn read(file: &InputFile, sink: &mut dyn Sink) -> Result<()> {
    let text = file.text(MAX_DOCUMENT_BYTES)?;
    let ranges = match text.trim_start().starts_with('[') {
        true => serde_json::from_str(&text).map(|result| Answer { error: None, data: Some(Data { result }) }),
        false => serde_json::from_str(&text),
    };
    match ranges.map_err(|error| file.error(format!("this is no answer to query_range: {error}")))? {
        Answer { data: Some(Data { result }), .. } => result
            .into_iter()
            .try_for_each(|range| read_range(range, sink))
            .map_err(|fault| file.error(fault)),
        Answer { error, .. } => {
            Err(file.error(format!("Prometheus refused the query: {}", quoted(&error.unwrap_or_default()))))
        }
    }
}

fn read_range(Range { mut metric, values }: Range<'_>, sink: &mut dyn Sink) -> Refusal<()> {
    let values = values.ok_or("it has one value for each series; ask query_range, not query")?;
    let name = metric.remove("__name__").unwrap_or_default();
    let labels: Vec<_> = metric.iter().map(|(label, value)| format!("{label}=\"{value}\"")).collect();
    let name = format!("{name}{{{}}}", labels.join(","));
    let series = sink.series(Series::Named(&name), 1)?;
    for (place, (seconds, value)) in (1..).zip(values) {
        // Prometheus counts in milliseconds.
        let time = Timestamp(i128::from((seconds * 1e3).round() as i64) * 1_000_000);
        match parse_value(value).map_err(|fault| format!("{} at {time}: {fault}", quoted(&name)))? {
            Some((value, unit)) => sink.sample(Sample { place, series, time, value, unit })?,
            None => sink.leave_out(MISSING_VALUES),
        }
    }
    Ok(())
}
