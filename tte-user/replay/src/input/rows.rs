//! CSV as spreadsheets save it: any separator, title rows, quotes, and headings in any case and order.

use std::borrow::Cow;
use std::fmt;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};
use tte_core::text::quoted;

use super::{Error, InputFile, Lines, Marks, Progress, Result};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How far down the headings may be.
pub const MAX_TITLE_ROWS: usize = 50;
/// As many as a spreadsheet has.
const MAX_COLUMNS: usize = 16_384;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Column {
    index: usize,
    /// Which of the accepted headings it has.
    pub name: &'static str,
}

/// A cursor over the rows of a table, each on one line.
pub struct Rows {
    lines: Lines,
    separator: char,
    /// As they are written.
    titles: Vec<String>,
    /// In lower case.
    headings: Vec<String>,
    cells: Cells,
    marks: Marks,
}

impl Rows {
    /// Finds the first row that has, for each of `required`, one of its headings.
    ///
    /// # Errors
    /// There is none, or it has one of them twice.
    pub fn open(file: &InputFile, required: &[&[&'static str]], progress: &Progress) -> Result<Self> {
        let lines = file.lines(progress)?;
        let (cells, marks) = Default::default();
        let mut rows = Self { lines, separator: ',', titles: Vec::new(), headings: Vec::new(), cells, marks };
        let mut nearest: Option<(usize, Error)> = None;
        while rows.lines.number() < MAX_TITLE_ROWS && rows.lines.advance_to_any()? {
            for separator in SEPARATORS {
                (rows.separator, rows.cells) = (separator.into(), Cells::new(separator));
                rows.cells.split(rows.lines.untrimmed().trim_start_matches('#'));
                if rows.cells.ends.len() > MAX_COLUMNS {
                    return Err(rows.error(format!("there are more than {MAX_COLUMNS} columns; remove some")));
                }
                rows.headings = rows.cells.iter().map(str::to_lowercase).collect();
                rows.titles = rows.cells.iter().map(String::from).collect();
                let missing: Vec<_> = required.iter().filter(|names| rows.column(names).is_none()).collect();
                let Some(first) = missing.first() else { return rows.without_repeats(required) };
                if missing.len() < nearest.as_ref().map_or(required.len(), |(missing, _)| *missing) {
                    let (names, row) = (first[..first.len().min(2)].join(" or "), quoted(rows.lines.text()));
                    let error = rows.error(format!("the headings {row} have no column {names}; add one"));
                    nearest = Some((missing.len(), error));
                }
            }
        }
        let example = required.iter().map(|names| names[0]).collect::<Vec<_>>().join(",");
        let none = || file.error(format!("there is no row of headings; start the file with {example}"));
        Err(nearest.map_or_else(none, |(_, error)| error))
    }

    fn without_repeats(self, required: &[&[&'static str]]) -> Result<Self> {
        let repeated = |name: &&&str| self.headings.iter().filter(|heading| heading == name).count() > 1;
        match required.iter().copied().flatten().find(repeated) {
            Some(name) => Err(self.error(format!("there are two columns {name}; remove or rename one"))),
            None => Ok(self),
        }
    }

    /// The column with the first of these lower-case headings that the file has.
    pub fn column(&self, names: &[&'static str]) -> Option<Column> {
        let position = |name| self.headings.iter().position(|heading| heading == name);
        names.iter().find_map(|&name| Some(Column { index: position(name)?, name }))
    }

    /// Each column but `except` that has a heading, with that heading as it is written. Messages call them `name`.
    pub fn others(&self, except: Column, name: &'static str) -> Vec<(Column, String)> {
        let titles = self.titles.iter().cloned().enumerate();
        let others = titles.filter(|(index, title)| *index != except.index && !title.is_empty());
        others.map(|(index, title)| (Column { index, name }, title)).collect()
    }

    /// Goes to the next row, past empty ones and repeats of the headings. `false` at the end of the file.
    ///
    /// # Errors
    /// The row has an open quote, or more fields than there are headings. At the end, a number was in doubt.
    pub fn advance(&mut self) -> Result<bool> {
        while self.lines.advance()? {
            if !self.cells.split(self.lines.untrimmed()) {
                return Err(
                    self.error(format!("{} has a quote that is not closed", quoted(self.lines.text())))
                );
            }
            if self.cells.iter().skip(self.headings.len()).any(|cell| !cell.is_empty()) {
                let (row, headings) = (quoted(self.lines.text()), self.headings.len());
                return Err(self.error(format!(
                    "{row} has more than {headings} fields; put quotes round a field that contains {:?}",
                    self.separator
                )));
            }
            let is_heading = self.cells.iter().zip(&self.headings).all(|(a, b)| a.eq_ignore_ascii_case(b));
            if !is_heading && !self.cells.iter().all(str::is_empty) {
                return Ok(true);
            }
        }
        self.marks.finish().map(|()| false)
    }

    /// The row's text in a column; empty if the row is too short.
    pub fn get(&self, column: Column) -> &str {
        self.cells.get(column.index)
    }

    /// The text of the row's first field.
    pub fn first(&self) -> &str {
        self.cells.get(0)
    }

    /// The row's value in a column.
    ///
    /// # Errors
    /// The field is empty, or `parse` refuses it.
    pub fn parse<T, E: fmt::Display>(
        &self,
        column: Column,
        parse: impl FnOnce(&str) -> std::result::Result<T, E>,
    ) -> Result<T> {
        let name = column.name;
        match self.get(column) {
            "" => Err(self.error(format!("{} has no {name}; fill it in", quoted(self.lines.text())))),
            text => parse(text).map_err(|error| self.error(format!("{name}: {error}"))),
        }
    }

    /// Like [`Self::parse`], for numbers and times. With semicolons between fields, a comma is a decimal point.
    ///
    /// # Errors
    /// The field is empty, or `parse` refuses it.
    pub fn number<T, E: fmt::Display>(
        &mut self,
        column: Column,
        parse: impl FnOnce(&str) -> std::result::Result<T, E>,
    ) -> Result<T> {
        if self.separator == ';' {
            let error = |fault| self.lines.error(format!("{}: {fault}", column.name));
            self.marks.see(self.cells.get(column.index), error);
        }
        self.parse(column, |text| {
            let has_decimal_comma = self.separator == ';' && text.matches([',', '.']).eq([","]);
            parse(&if has_decimal_comma { Cow::Owned(text.replace(',', ".")) } else { Cow::Borrowed(text) })
        })
    }

    /// The row's line, from 1.
    pub fn line(&self) -> usize {
        self.lines.number()
    }

    pub fn error(&self, message: impl fmt::Display) -> Error {
        self.lines.error(message)
    }
}

/// The fields of one row, end to end.
#[derive(Default)]
struct Cells {
    reader: Reader,
    text: String,
    ends: Vec<usize>,
}

impl Cells {
    fn new(separator: u8) -> Self {
        Self { reader: ReaderBuilder::new().delimiter(separator).build(), ..Self::default() }
    }

    /// Takes the fields of `line`. Returns `false` if a quote stays open.
    fn split(&mut self, line: &str) -> bool {
        let (mut text, mut length) = (std::mem::take(&mut self.text).into_bytes(), 0);
        text.resize(line.len() + 1, 0);
        self.reader.reset();
        self.ends.clear();
        let mut result = ReadFieldResult::InputEmpty;
        for mut rest in [line.as_bytes(), b"\n"] {
            // RFC 4180 would take a quote that follows a space for text, but people type `a, "b"`.
            while let Some(start) = rest.iter().position(|&byte| byte != b' ') {
                let (read, written);
                (result, read, written) = self.reader.read_field(&rest[start..], &mut text[length..]);
                (rest, length) = (&rest[start + read..], length + written);
                self.ends.extend((result != ReadFieldResult::InputEmpty).then_some(length));
            }
        }
        text.truncate(length);
        self.text = String::from_utf8(text).expect("only ASCII was removed");
        result != ReadFieldResult::InputEmpty
    }

    fn get(&self, index: usize) -> &str {
        let start = || index.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.ends.get(index).map_or("", |&end| self.text[start()..end].trim())
    }

    fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.ends.len()).map(|index| self.get(index))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::input::parse_amount;

    fn read(text: &str) -> Result<Vec<(String, f64)>> {
        let file = InputFile::from_bytes("f", text);
        let mut rows = Rows::open(&file, &[&["name"], &["bps", "bytes"]], &Progress::default())?;
        let [name, bps] = [["name"], ["bps"]].map(|names| rows.column(&names).unwrap());
        let mut all = Vec::new();
        while rows.advance()? {
            all.push((rows.get(name).to_owned(), rows.number(bps, parse_amount)?));
        }
        Ok(all)
    }

    #[test]
    fn tables_as_spreadsheets_save_them_read_like_the_clean_one() {
        for text in [
            "name,bps\na,1.5",
            "Traffic, March\n\nBPS;Note;Name\n1,5;x;a\n;;\n",
            "sep=,\n\"name\", \"bps\",\n\"a\", \"1.5\",\nname,bps\n",
            "\tname\tbps\n\ta\t1.5\n",
            "# name,bps\na,1.5",
        ] {
            assert_eq!(read(text), Ok(vec![("a".to_owned(), 1.5)]), "{text}");
        }
    }

    #[test]
    fn a_fault_names_its_line_and_value() {
        for (text, start) in [
            ("", "f: there is no row of headings; start the file with name,bps"),
            ("title\nname,rate\n", "f:2: the headings \"name,rate\" have no column bps or bytes"),
            ("name,bps,bps\n", "f:1: there are two columns bps"),
            ("name,bps\na,1,500", "f:2: \"a,1,500\" has more than 2 fields"),
            ("name,bps\na,\"1,500\"", "f:2: bps: \"1,500\" has a comma"),
            ("name,bps\n\na", "f:3: \"a\" has no bps"),
            ("name,bps\n\"a,1", "f:2: \"\"a,1\" has a quote"),
        ] {
            let error = read(text).unwrap_err().to_string();
            assert!(error.starts_with(start), "{error}");
        }
    }

    #[test]
    fn between_semicolons_the_other_numbers_tell_whether_a_mark_is_decimal() {
        let first = |numbers: &str| {
            let rows: String = numbers.split(' ').map(|number| format!("a;{number}\n")).collect();
            read(&format!("name;bps\n{rows}")).map(|rows| rows[0].1).map_err(|error| error.to_string())
        };
        for numbers in [
            "1.5",
            "1.50",
            "1.5000",
            "1.500 0.250",
            "1.500 1000.000",
            "1.500 1.000E+06",
            "1,500",
            "1,500 2,5",
        ] {
            assert_eq!(first(numbers), Ok(1.5), "{numbers}");
        }
        for numbers in ["1.500", "1.500 900 12.000", "1.500 2,5", "1.500 2,5 2.5", "1.500 2,500", "1,500 2.5"]
        {
            let error = first(numbers).unwrap_err();
            let start = format!("f:2: bps: \"{}\" may have a separator of thousands", &numbers[..5]);
            assert!(error.starts_with(&start) && error.contains("write 1500, or"), "{error}");
        }
        assert_eq!(read("name,bps\na,1.500").unwrap()[0].1, 1.5);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_quoted_name_survives(name in prop::collection::vec(prop::sample::select(&['a', 'ü', '"', ',', ';', '#'][..]), 1..8)) {
            let name = String::from_iter(name);
            let text = format!("name,bps\n\"{}\",1", name.replace('"', "\"\""));
            prop_assert_eq!(read(&text), Ok(vec![(name, 1.0)]));
        }
    }
}
