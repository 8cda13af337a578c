//! Lines of UTF-8 or UTF-16, one in memory at a time.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read};

use tte_core::text::{transcoded, utf8};

use super::file::BUFFER_BYTES;
use super::{Error, InputFile, Result};

/// Its fields take many times this in memory.
const MAX_LINE_BYTES: usize = 1 << 20;
/// Enough for a matrix of 2,000 nodes.
const MAX_WIDE_LINE_BYTES: usize = 64 << 20;
/// A row that starts with one of these is no comment, and must not vanish.
const SPREADSHEET_ERRORS: [&str; 7] = ["#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"];

/// A cursor over the lines of a file. A line ends in LF, CRLF or CR.
pub struct Lines {
    file: InputFile,
    reader: Box<dyn BufRead + Send>,
    line: String,
    number: usize,
    after_cr: bool,
    max_bytes: usize,
}

impl Lines {
    pub(super) fn new(file: InputFile, bytes: Box<dyn BufRead + Send>) -> Self {
        let reader = Box::new(BufReader::with_capacity(BUFFER_BYTES, transcoded(bytes)));
        Self { file, reader, line: String::new(), number: 0, after_cr: false, max_bytes: MAX_LINE_BYTES }
    }

    /// Allows lines that hold a whole matrix.
    #[must_use]
    pub fn wide(self) -> Self {
        Self { max_bytes: MAX_WIDE_LINE_BYTES, ..self }
    }

    /// Goes to the next line that is neither blank nor a `#` comment. `false` at the end of the file.
    ///
    /// # Errors
    /// The file is damaged, or is not text.
    pub fn advance(&mut self) -> Result<bool> {
        while self.advance_to_any()? {
            if !self.text().is_empty() && !is_comment(self.text()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Goes to the next line, whatever it holds. `false` at the end of the file.
    ///
    /// # Errors
    /// The file is damaged, or is not text.
    pub fn advance_to_any(&mut self) -> Result<bool> {
        let mut bytes = std::mem::take(&mut self.line).into_bytes();
        bytes.clear();
        if !self.read_line(&mut bytes).map_err(|error| self.file.io_error(&error))? {
            return Ok(false);
        }
        self.number += 1;
        // The start of a binary file may be one long line, and its NUL bytes say more than its length.
        if bytes.len() > self.max_bytes && !bytes.contains(&0) {
            return Err(self.error(format!("the line is over the limit of {} MiB", self.max_bytes >> 20)));
        }
        self.line = utf8(bytes).map_err(|error| self.error(error))?;
        Ok(true)
    }

    fn read_line(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        while line.len() <= self.max_bytes {
            let buffer = self.reader.fill_buf()?;
            let Some(&first) = buffer.first() else { return Ok(!line.is_empty()) };
            if std::mem::take(&mut self.after_cr) && first == b'\n' {
                self.reader.consume(1);
            } else if let Some(end) = memchr::memchr2(b'\n', b'\r', buffer) {
                line.extend_from_slice(&buffer[..end]);
                self.after_cr = buffer[end] == b'\r';
                self.reader.consume(end + 1);
                break;
            } else {
                let length = buffer.len() as u64;
                self.reader.by_ref().take(length).read_to_end(line)?;
            }
        }
        Ok(true)
    }

    /// The line, without a byte-order mark or white space at its ends.
    pub fn text(&self) -> &str {
        self.untrimmed().trim()
    }

    /// The line with its white space, where tabs separate fields.
    pub(super) fn untrimmed(&self) -> &str {
        self.line.trim_start_matches('\u{feff}')
    }

    /// The line's number, from 1.
    pub fn number(&self) -> usize {
        self.number
    }

    pub fn file(&self) -> &InputFile {
        &self.file
    }

    /// A fault of this line. The message should name the value, cause and remedy.
    pub fn error(&self, message: impl fmt::Display) -> Error {
        Error::at(self.file.name(), self.number, message)
    }
}

fn is_comment(line: &str) -> bool {
    line.starts_with('#') && !SPREADSHEET_ERRORS.iter().any(|error| line.starts_with(error))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::Compression;
    use flate2::write::GzEncoder;

    use super::*;
    use crate::input::Progress;

    fn read(bytes: &[u8]) -> Result<Vec<(usize, String)>> {
        let mut lines = InputFile::from_bytes("f", bytes).lines(&Progress::default())?;
        let mut all = Vec::new();
        while lines.advance()? {
            all.push((lines.number(), lines.text().to_owned()));
        }
        Ok(all)
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn every_mix_of_mark_line_end_encoding_and_gzip_reads_like_the_clean_file() {
        let expected = Ok(vec![(1, "Zürich".to_owned()), (4, "b".to_owned())]);
        for (mark, end) in ["", "\u{feff}"].into_iter().flat_map(|m| ["\n", "\r\n", "\r"].map(|e| (m, e))) {
            let text = format!("{mark}Zürich{end}{end}# note{end}b");
            let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
            let wide =
                [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)].into_iter().filter(|_| !mark.is_empty());
            for bytes in wide.chain([text.clone().into()]) {
                assert_eq!(read(&bytes), expected, "{bytes:?}");
                assert_eq!(read(&gzip(&bytes)), expected, "{bytes:?}");
            }
        }
    }

    #[test]
    fn what_is_not_whole_text_is_refused_with_its_cause() {
        let packed = gzip(b"a\nb\n");
        for (bytes, part) in [
            (&b"a\nZ\xfcrich"[..], "f:2: byte 0xfc is not UTF-8"),
            (b"ab\0", "f:1: there is a NUL byte"),
            (b"a\0b\0", "f:1: there is a NUL byte, so this is UTF-16 without a byte order mark"),
            (b"PK\x03\x04", "save it as CSV"),
            (&packed[..packed.len() - 4], "cut short"),
        ] {
            let error = read(bytes).unwrap_err().to_string();
            assert!(error.contains(part), "{error}");
        }
    }
}
