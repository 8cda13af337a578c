//! Temporary files, which have no name and which several threads read at once.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// The bytes of a file that are still to be read.
#[derive(Debug, Clone)]
pub struct Section {
    pub file: Arc<File>,
    pub bytes: Range<u64>,
}

impl Read for Section {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.bytes.end - self.bytes.start).min(buffer.len() as u64) as usize;
        let length = self.file.read_at(&mut buffer[..wanted], self.bytes.start)?;
        self.bytes.start += length as u64;
        Ok(length)
    }
}

pub fn temporary_fault(error: io::Error) -> String {
    format!("cannot use a temporary file: {error}; set TMPDIR to a directory with room")
}
