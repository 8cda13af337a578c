//! CSV: a row for each flow record, a row for each series and time, or a column for each series.

use strum::{EnumCount, VariantArray};

use super::fields::{Field, Fields, read_record};
use super::unit::{is_blank, parse_value};
use super::{Refusal, Sample, Series, Sink, Unit};
use crate::input::{Column, InputFile, Progress, Rows, parse_amount, parse_rate};
use crate::{Error, Result};

const TIME: &[&str] = Field::Time.headings();
const AMOUNT: &[&str] = Field::Amount.headings();
/// What Grafana heads the names of series with.
const SERIES: &[&str] = &["series", "metric", "field", "name", "interface"];
/// nfdump ends with this word, a row of headings and a row of totals.
const SUMMARY: &str = "Summary";
/// nfdump's answer to a filter that selects nothing starts so.
const NO_FLOWS: &str = "No match";

pub fn read(file: &InputFile, progress: &Progress, sink: &mut dyn Sink) -> Result<()> {
    let mut rows = match Rows::open(file, &[TIME, AMOUNT], progress) {
        Ok(rows) => rows,
        Err(error) => {
            let Ok(rows) = Rows::open(file, &[TIME], progress) else { return Err(error) };
            let names_flows = [Field::Flow.headings(), Field::Destination.headings(), SERIES];
            let is_wide = names_flows.iter().all(|headings| rows.column(headings).is_none());
            return if is_wide { read_wide(rows, sink) } else { Err(error) };
        }
    };
    let columns = std::array::from_fn(|at| rows.column(Field::VARIANTS[at].headings()));
    let mut row = Row { rows: &mut rows, columns };
    let has = |field| row.heading(field).is_some();
    let has_interface = row.heading(Field::Output) == Some("out_iface");
    if has(Field::End)
        || has(Field::Duration)
        || ((has(Field::Destination) || has_interface) && !has(Field::Flow))
    {
        read_records(&mut row, sink)
    } else {
        read_long(&mut row, sink)
    }
}

struct Row<'a> {
    rows: &'a mut Rows,
    columns: [Option<Column>; Field::COUNT],
}

impl Fields for Row<'_> {
    fn heading(&self, field: Field) -> Option<&'static str> {
        self.columns[field as usize].map(|column| column.name)
    }

    fn text(&self, field: Field) -> &str {
        self.columns[field as usize].map_or("", |column| self.rows.get(column))
    }

    fn number<T>(&mut self, field: Field, parse: fn(&str) -> Refusal<T>) -> Result<T> {
        self.rows.number(self.columns[field as usize].expect("it is required, or has text"), parse)
    }

    fn place(&self) -> u64 {
        self.rows.line() as u64
    }

    fn error(&self, message: String) -> Error {
        self.rows.error(message)
    }
}

fn read_records(row: &mut Row<'_>, sink: &mut dyn Sink) -> Result<()> {
    while row.rows.advance()? {
        if [row.rows.first(), row.text(Field::Time)].contains(&SUMMARY) {
            row.rows.advance()?;
            row.rows.advance()?;
        } else if !row.rows.first().starts_with(NO_FLOWS) {
            read_record(row, sink)?;
        }
    }
    Ok(())
}

fn read_long(row: &mut Row<'_>, sink: &mut dyn Sink) -> Result<()> {
    let flow = row.columns[Field::Flow as usize];
    let name = row.rows.column(SERIES).filter(|_| flow.is_none() && row.heading(Field::Link).is_none());
    while row.rows.advance()? {
        let (place, time) = (row.place(), row.number(Field::Time, str::parse)?);
        flow.or(name).map(|column| row.rows.parse(column, |_| Refusal::Ok(()))).transpose()?;
        let series = match name {
            Some(name) => Series::Named(row.rows.get(name)),
            None => Series::Columns { flow: row.text(Field::Flow), link: row.text(Field::Link) },
        };
        let series = sink.series(series, place).map_err(|fault| row.error(fault))?;
        let value = match row.heading(Field::Amount) {
            Some("bps") => Some((row.number(Field::Amount, parse_rate)?, Some(Unit::BPS))),
            Some("value") => row.optional(Field::Amount, parse_value)?.flatten(),
            _ => Some((row.number(Field::Amount, parse_amount)?, Some(Unit::Bytes))),
        };
        match value {
            Some((value, unit)) => {
                sink.sample(Sample { place, series, time, value, unit }).map_err(|fault| row.error(fault))?;
            }
            None => sink.leave_out(super::MISSING_VALUES),
        }
    }
    Ok(())
}

fn read_wide(mut rows: Rows, sink: &mut dyn Sink) -> Result<()> {
    let time = rows.column(TIME).expect("it is required");
    let declare = |(column, title): (Column, String)| {
        let series = sink.series(Series::Named(&title), rows.line() as u64);
        Ok((column, series.map_err(|fault| rows.error(fault))?))
    };
    let columns = rows.others(time, "value").into_iter().map(declare).collect::<Result<Vec<_>>>()?;
    if columns.is_empty() {
        return Err(rows.error("there are only times; add a column for each flow or link"));
    }
    while rows.advance()? {
        let (place, time) = (rows.line() as u64, rows.number(time, str::parse)?);
        for &(column, series) in &columns {
            let value = if is_blank(rows.get(column)) { None } else { rows.number(column, parse_value)? };
            match value {
                Some((value, unit)) => {
                    sink.sample(Sample { place, series, time, value, unit })
                        .map_err(|fault| rows.error(fault))?;
                }
                None => sink.leave_out(super::MISSING_VALUES),
            }
        }
    }
    Ok(())
}
