//! Flow records as JSON objects: in a list as nfdump writes them, or one after another as pmacct does.

use std::io::{BufRead, BufReader, Read};

use serde::Deserialize;
use serde_json::{Map, Value};
use strum::{EnumCount, VariantArray};
use tte_core::text::transcoded;

use super::fields::{Field, Fields, read_record};
use super::{Refusal, Sink};
use crate::input::{InputFile, Progress};
use crate::{Error, Result};

const MAX_OBJECT_BYTES: u64 = 1 << 20;

pub fn read(file: &InputFile, progress: &Progress, sink: &mut dyn Sink) -> Result<()> {
    let mut bytes = BufReader::new(transcoded(file.bytes(progress)?));
    let is_between_objects =
        |byte: &&u8| byte.is_ascii_whitespace() || "[],\u{feff}".as_bytes().contains(byte);
    let mut object = Object { file, number: 0, fields: Default::default() };
    loop {
        let buffer = bytes.fill_buf().map_err(|error| file.io_error(&error))?;
        match buffer.iter().take_while(is_between_objects).count() {
            _ if buffer.is_empty() => return Ok(()),
            0 => {
                object.read(&mut bytes)?;
                match object.heading(Field::Amount) {
                    Some(_) => read_record(&mut object, sink)?,
                    None => sink.leave_out(super::NO_BYTES),
                }
            }
            skipped => bytes.consume(skipped),
        }
    }
}

struct Object<'a> {
    file: &'a InputFile,
    number: u64,
    /// The heading and the text of each.
    fields: [Option<(&'static str, String)>; Field::COUNT],
}

impl Object<'_> {
    fn read(&mut self, bytes: impl Read) -> Result<()> {
        self.number += 1;
        let mut json = serde_json::Deserializer::from_reader(bytes.take(MAX_OBJECT_BYTES));
        let members = Map::deserialize(&mut json).map_err(|error| {
            self.error(format!("this is no JSON object of at most 1 MiB ({error} of it); export it again"))
        })?;
        for &field in Field::VARIANTS {
            self.fields[field as usize] =
                field.headings().iter().find_map(|&heading| match members.get(heading)? {
                    Value::Null => None,
                    Value::String(text) => Some((heading, text.clone())),
                    other => Some((heading, other.to_string())),
                });
        }
        Ok(())
    }
}

impl Fields for Object<'_> {
    fn heading(&self, field: Field) -> Option<&'static str> {
        self.fields[field as usize].as_ref().map(|(heading, _)| *heading)
    }

    fn text(&self, field: Field) -> &str {
        self.fields[field as usize].as_ref().map_or("", |(_, text)| text.trim())
    }

    fn number<T>(&mut self, field: Field, parse: fn(&str) -> Refusal<T>) -> Result<T> {
        let absent = || self.error(format!("it has no {}; export that too", field.headings()[0]));
        let heading = self.heading(field).ok_or_else(absent)?;
        parse(self.text(field)).map_err(|fault| self.error(format!("{heading}: {fault}")))
    }

    fn place(&self) -> u64 {
        self.number
    }

    fn error(&self, message: String) -> Error {
        self.file.error(format!("record {}: {message}", self.number))
    }
}
