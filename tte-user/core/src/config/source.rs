//! The text of a configuration file, and its TOML syntax.

use std::sync::Arc;

use toml::de::DeTable;

use super::MAX_FILE_BYTES;
use super::error::{ConfigError, Place, Result};
use crate::text::{self, quoted};

/// A decoded file, which turns offsets into places.
pub(super) struct Source {
    file: Arc<str>,
    text: String,
    line_ends: Vec<usize>,
}

impl Source {
    pub fn decode(bytes: &[u8], file: &str) -> Result<Self> {
        let at = |line| Place { file: file.into(), line };
        if bytes.len() > MAX_FILE_BYTES {
            return Err(at(None).error(format!(
                "the file is over the limit of {MAX_FILE_BYTES} bytes; see whether it is the right one"
            )));
        }
        let text = text::decode(bytes).map_err(|error| at(Some(error.line)).error(error))?;
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        Ok(Self { file: file.into(), text, line_ends })
    }

    pub fn parse(&self) -> Result<DeTable<'_>> {
        DeTable::parse(&self.text).map(toml::Spanned::into_inner).map_err(|error| self.syntax_error(&error))
    }

    pub fn whole(&self) -> Place {
        Place { file: self.file.clone(), line: None }
    }

    pub fn place(&self, offset: usize) -> Place {
        Place { line: Some(1 + self.line_index(offset)), ..self.whole() }
    }

    fn line_index(&self, offset: usize) -> usize {
        // A fault at the very end belongs to the last line that has anything on it.
        let offset = offset.min(self.text.trim_end().len());
        self.line_ends.partition_point(|&end| end < offset)
    }

    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let cause = error.message();
        let Some(span) = error.span() else {
            return self.whole().error(format!("{cause}; correct the TOML syntax"));
        };
        let line = self.text.lines().nth(self.line_index(span.start)).unwrap_or_default();
        let line = line.trim_matches([' ', '\t']);
        self.place(span.start).error(format!(
            "cannot read {}: {cause}; {}",
            quoted(line),
            remedy(line, cause)
        ))
    }
}

/// What most often mends a line that is not TOML.
fn remedy(line: &str, cause: &str) -> &'static str {
    let code = line.split('#').next().unwrap_or_default();
    if code.contains(['“', '”', '„', '‘', '’']) {
        "use straight quotes"
    } else if code.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "replace the no-break spaces with plain ones"
    } else if code.starts_with("```") {
        "remove the Markdown fence"
    } else if cause.contains("duplicate") && code.starts_with('[') {
        "write each link as [[link]], each backup as [[backup]], and other sections once"
    } else if cause.contains("duplicate") {
        "give each key once in a section"
    } else {
        "write key = \"value\", with quotes around all but whole numbers, true and false"
    }
}
