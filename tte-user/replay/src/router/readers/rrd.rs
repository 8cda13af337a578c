//! What `rrdtool xport` writes, as XML or as JSON.

use serde::Deserialize;
use serde_json::Value;

use super::unit::parse_value;
use super::{MAX_DOCUMENT_BYTES, MISSING_VALUES, Refusal, Sample, Series, Sink};
use crate::Result;
use crate::input::{InputFile, Timestamp};

const NOT_XPORT: &str = "this is not what rrdtool xport writes";

#[derive(Deserialize)]
struct Export<Legend, Data> {
    meta: Meta<Legend>,
    data: Data,
}

#[derive(Deserialize)]
struct Meta<Legend> {
    /// The time of the first row, in seconds since 1970.
    start: u32,
    step: u32,
    legend: Legend,
}

#[derive(Deserialize)]
struct XmlLegend {
    #[serde(default)]
    entry: Vec<String>,
}

#[derive(Deserialize)]
struct XmlData {
    #[serde(default)]
    row: Vec<XmlRow>,
}

#[derive(Deserialize)]
struct XmlRow {
    /// Each is `v`, or with `--enumds` has its number too. With `--showtime`, the time comes first.
    #[serde(rename = "$value")]
    cells: Vec<String>,
}

pub fn read_xml(file: &InputFile, sink: &mut dyn Sink) -> Result<()> {
    let export: Export<XmlLegend, XmlData> = quick_xml::de::from_str(&file.text(MAX_DOCUMENT_BYTES)?)
        .map_err(|error| file.error(format!("{NOT_XPORT}: {error}")))?;
    let Meta { start, step, legend } = export.meta;
    let rows = export.data.row.into_iter().map(|row| row.cells);
    read(&Meta { start, step, legend: legend.entry }, rows, sink).map_err(|fault| file.error(fault))
}

pub fn read_json(file: &InputFile, sink: &mut dyn Sink) -> Result<()> {
    let export: Export<Vec<String>, Vec<Vec<Value>>> = serde_json::from_str(&file.text(MAX_DOCUMENT_BYTES)?)
        .map_err(|error| file.error(format!("{NOT_XPORT}: {error}")))?;
    let text = |cell: &Value| cell.as_str().map_or_else(|| cell.to_string(), String::from);
    let rows = export.data.iter().map(|row| row.iter().map(text).collect());
    read(&export.meta, rows, sink).map_err(|fault| file.error(fault))
}

fn read(
    meta: &Meta<Vec<String>>,
    rows: impl Iterator<Item = Vec<String>>,
    sink: &mut dyn Sink,
) -> Refusal<()> {
    const SECOND: i128 = 1_000_000_000;
    let declare = |(number, name): (usize, &String)| match name.trim() {
        "" => sink.series(Series::Named(&format!("column {number}")), 1),
        name => sink.series(Series::Named(name), 1),
    };
    let all = (1..).zip(&meta.legend).map(declare).collect::<Refusal<Vec<_>>>()?;
    let step = i128::from(meta.step) * SECOND;
    for (place, row) in (1..).zip(rows) {
        let in_row = |fault| format!("row {place}: {fault}");
        let (end, values) = match &row[..] {
            values if values.len() == all.len() => {
                (i128::from(meta.start) * SECOND + (place - 1) * step, values)
            }
            [time, values @ ..] if values.len() == all.len() => {
                (time.parse::<Timestamp>().map_err(in_row)?.0, values)
            }
            _ => {
                return Err(in_row(format!(
                    "it has {} values for {} names; export it again",
                    row.len(),
                    all.len()
                )));
            }
        };
        // A row is the mean of the step that ends at its time.
        let time = Timestamp(end - step);
        for (&series, value) in all.iter().zip(values) {
            match parse_value(value.trim()).map_err(in_row)? {
                Some((value, unit)) => {
                    sink.sample(Sample { place: place as u64, series, time, value, unit })?
                }
                None => sink.leave_out(MISSING_VALUES),
            }
        }
    }
    Ok(())
}
